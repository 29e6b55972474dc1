"""The planner's figures: `python -m benchmarks.planner [PART ...]`. It reads the shared networks and referee."""

import argparse
import random
import resource
import subprocess
import sys
import time
import warnings
from statistics import geometric_mean, median

from benchmarks.gaps import gap_share
from feedermend.adapters.workers import map_tasks
from feedermend.agent.budget import Budget
from feedermend.agent.grid.topology import unserved_kw
from feedermend.agent.restoration.feasibility.passive_judge import judge_for
from feedermend.agent.restoration.feasibility.problem import RestorationProblem
from feedermend.agent.restoration.milp.formulations import EXACT
from feedermend.agent.restoration.milp.scope import Scope
from feedermend.agent.restoration.milp.solving import Solver
from feedermend.agent.restoration.planner import plan_restoration
from feedermend.agent.restoration.request import Options, after_faults
from feedermend.agent.restoration.search.incumbent import Incumbent
from feedermend.cli.planning import make_ready
from tests.support.shared import grid_named, network_data, referee_verdict

NETWORKS = ("baran33", "tpc84", "mantovani136", "bernal417", "kraftringen533")
PAPERS = [
    *(("cui4", "bus:3", 25), ("cui9", "bus:5", 70), ("cui14", "bus:6", 86), ("cui49", "bus:4", 71)),
    *((name, "bus:33", None) for name in ("cavalcante44", "cavalcante44_shed", "cavalcante44_dg")),
    *(("bernal417", fault, None) for fault in ("bus:91", "bus:222", "bus:345")),
]
BUDGET_S, LONG_S, BASELINE_CAP_S, SAMPLE = 2.0, 60.0, 20.0, 500


def planned(budget_s, case):
    name, fault = case
    grid = grid_named(name)
    make_ready(grid)
    return plan_restoration(grid, after_faults(grid, [fault], options=Options(budget_s)))


def single_faults(name):
    return [(name, zone.label) for zone in grid_named(name).zones if not zone.sources]


def papers():
    for name, fault, thesis_mw in PAPERS:
        plan = planned(BUDGET_S, (name, fault))
        lost = f", {plan.energy_lost / 1000:.0f} MW-steps lost (thesis {thesis_mw})" if thesis_mw else ""
        result = f"{plan.unserved_kw:,.1f} kW unserved, {len(plan.changes)} changes, optimal {plan.optimal}"
        print(f"{name} {fault}: {result}, {plan.seconds * 1000:.0f} ms{lost}")


def every_fault():
    plans = {}
    for name in NETWORKS:
        ours = {case: planned(BUDGET_S, case) for case in single_faults(name)}
        data, seconds = network_data(name), [plan.seconds for plan in ours.values()]
        verdicts = [(referee_verdict(data, plan.to_json()), plan) for plan in ours.values()]
        accepted = sum(
            v["safe"] and not v["healthy_dropped"] and abs(v["unserved_kw"] - p.unserved_kw) < 0.01 for v, p in verdicts
        )
        counts = f"{len(ours)} faults, {accepted} accepted, {sum(plan.optimal for plan in ours.values())} proven"
        counts += f", largest gap {max(gap_share(grid_named(name), plan.to_json()) for plan in ours.values()):.2%}"
        print(f"{name}: {counts}, median {median(seconds) * 1000:.1f} ms, longest {max(seconds):.2f} s")
        plans |= ours
    print(f"Proven: {sum(plan.optimal for plan in plans.values()) / len(plans):.2%} of {len(plans)}")
    return plans


def against_a_long_run(plans):
    cases = [case for case, plan in plans.items() if not plan.optimal]
    shares = []
    for case, long in zip(cases, map_tasks(planned, cases, shared=LONG_S), strict=True):
        short, grid = plans[case], grid_named(case[0])
        dark_kw = unserved_kw(grid, after_faults(grid, [case[1]]).state)
        restored = [dark_kw - plan.unserved_kw for plan in (short, long)]
        shares.append(restored[0] / restored[1])
        figures = ", ".join(
            f"{kw:,.1f} kW with {len(p.changes)} changes" for kw, p in zip(restored, (short, long), strict=True)
        )
        print(f"{' '.join(case)}, short and long: {figures}; proven then: {long.optimal}")
    if shares:
        print(f"Share of the long run's restored load: median {median(shares):.1%}, least {min(shares):.1%}")


def whole_network_model(_, case):
    """Ours, then one exact model of the whole network with no search, start or repair, in the same process."""
    ours, grid = planned(BUDGET_S, case), grid_named(case[0])
    began, budget = time.perf_counter(), Budget(1e6)
    problem = RestorationProblem(grid, after_faults(grid, [case[1]]))
    incumbent = Incumbent(judge_for(problem, budget), budget)
    scope = Scope(problem, problem.base_subnetworks(range(len(grid.zones))))
    finished = Solver(incumbent, EXACT, scope).run(Budget(BASELINE_CAP_S))
    agree = not (finished and ours.optimal) or incumbent.score == (ours.weighted_unserved_kw, len(ours.changes))
    return ours, min(time.perf_counter() - began, BASELINE_CAP_S), finished, agree


def against_one_model(plans):
    cases = [case for case, plan in plans.items() if "graph bound" not in plan.proof]
    results = list(map_tasks(whole_network_model, cases, shared=None))
    for name in (*NETWORKS, None):
        if chosen := [result for case, result in zip(cases, results, strict=True) if name in (case[0], None)]:
            ratio = geometric_mean(seconds / ours.seconds for ours, seconds, _, _ in chosen)
            done, agreed = (sum(result[column] for result in chosen) for column in (2, 3))
            print(f"{name or 'All'}: {len(chosen)} faults, {ratio:.1f} times faster;", end=" ")
            print(f"the model finished {done} within {BASELINE_CAP_S:.0f} s, and {len(chosen) - agreed} disagree")


def against_pandapower():
    import pandapower
    from pandapower.networks import case33bw

    net, flows, plans = case33bw(), [], []
    for case in single_faults("kraftringen533"):
        plans.append(planned(0.2, case).seconds)
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            pandapower.runpp(net, numba=False)
        flows.append(time.perf_counter() - began)
    print(f"Median on kraftringen533 {median(plans) * 1000:.1f} ms; pandapower, 33 buses {median(flows) * 1000:.1f} ms")


def scale():
    samples = [random.Random(1).sample(single_faults(name), SAMPLE) for name in ("reds880", "reds10560")]
    seconds = [[planned(BUDGET_S, case).seconds for case in pair] for pair in zip(*samples, strict=True)]
    small, large = (median(column) * 1000 for column in zip(*seconds, strict=True))
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"Median: reds880 {small:.1f} ms, reds10560 {large:.1f} ms, {large / small:.2f} times; peak {peak_mb:.0f} MB")


def main():
    parts = ["papers", "scale", "pandapower", "faults", "model", "long"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    asked = parser.parse_args().part or parts
    sys.stdout.reconfigure(line_buffering=True)
    if asked == ["scale"]:
        scale()
    elif "scale" in asked:  # in a process of its own, for its peak memory
        subprocess.run([sys.executable, "-m", "benchmarks.planner", "scale"], check=True)
    if "papers" in asked:
        papers()
    if "pandapower" in asked:
        against_pandapower()
    plans = every_fault() if {"faults", "model", "long"}.intersection(asked) else {}
    if "model" in asked:
        against_one_model(plans)
    if "long" in asked:
        against_a_long_run(plans)


if __name__ == "__main__":
    main()
