"""How long the live load estimate takes and how well it finds the flows, beside one power flow and nominal loads.

python -m benchmarks.estimation [--switches N]
"""

import argparse
import random
import time
from dataclasses import replace

from feedermend.agent.control.effects import EstimateLoads
from feedermend.agent.control.events import SwitchReport
from feedermend.agent.estimation.loads import estimate_loads
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.grid.validation import build_grid
from tests.support.metering import PQV, meter_values, with_loads

SWITCHES_A_FEEDER = 50
# Quantities, the share of switches that measure, and the share of those whose flows are spoiled.
CASES = [(PQV, 1.0, 0.0), (PQV, 1.0, 0.02), (PQV, 0.1, 0.0), (("i_a",), 1.0, 0.0), (("i_a", "v_pu"), 0.1, 0.0)]


def network(switches, rng, *, one_substation):
    """With `one_substation`, a transformer couples all the feeders, and they must be solved as one."""
    busbar = "busbar" if one_substation else "grid"
    data = {"format": 1, "name": "benchmark", "base_kv": 20, "v_min_pu": 0.9, "v_max_pu": 1.1}
    data |= {"buses": [{"id": "grid"}], "sources": [{"bus": "grid"}], "lines": [], "switches": [], "loads": []}
    if one_substation:
        data["buses"].append({"id": busbar})
        data["transformers"] = [{"id": "T", "from": "grid", "to": busbar, "s_kva": 200 * switches, "uk_percent": 10}]
    for index in range(switches):
        depth, bus = index % SWITCHES_A_FEEDER, str(index)
        before = str(index - rng.randint(1, min(depth, 3))) if depth else busbar
        kind = "load_break" if depth else "breaker"
        data["buses"].append({"id": bus})
        data["lines"].append({"id": bus, "from": before, "to": bus, "r_ohm": 0.2, "x_ohm": 0.15})
        data["switches"].append({"id": bus, "bus": before, "line": bus, "kind": kind, "closed": True})
        data["loads"].append({"id": bus, "bus": bus, "p_kw": (p_kw := rng.uniform(40, 160)), "q_kvar": p_kw / 3})
    return build_grid(data)


def timed(function):
    function()
    started = time.process_time()
    return function(), time.process_time() - started


def current_error(grid, truth, state):
    true, found = power_flow(grid, truth), power_flow(grid, state)
    return sum(abs(true.switch_a(s) - found.switch_a(s)) for s in grid.switches) / sum(
        map(true.switch_a, grid.switches)
    )


def measure(grid, truth, rng, quantities, metered_share, spoiled_share):
    metered = [s.id for s in grid.network.switches if s.clears_faults or rng.random() < metered_share]
    values = meter_values(grid, truth, quantities, metered, rng)
    spoiled = set(rng.sample(metered, int(spoiled_share * len(metered))))
    for name in spoiled:
        values[name]["p_kw"] = 3 * values[name]["p_kw"] + 500
    effect = EstimateLoads(
        0, grid.normal, tuple(SwitchReport(0, name, True, **found) for name, found in values.items())
    )
    result, seconds = timed(lambda: estimate_loads(grid, effect, 0))
    error = current_error(grid, truth, replace(grid.normal, load_kva=result.load_kva))
    print(
        f"  {'+'.join(quantities):18} at {metered_share:4.0%} of switches: {seconds:5.2f} s, currents off by"
        f" {error:5.1%}; named {len(spoiled & set(result.bad))} of {len(spoiled)} spoiled"
        f" and {len(set(result.bad) - spoiled)} sound"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--switches", type=int, default=2000)
    switches = parser.parse_args().switches
    for one_substation in (False, True):
        rng = random.Random(1)
        grid = network(switches, rng, one_substation=one_substation)
        truth = with_loads(grid, lambda rng=rng: 0.7 * rng.uniform(0.5, 1.5))
        _, seconds = timed(lambda grid=grid: power_flow(grid, grid.normal))
        print(f"{switches} switches, {'behind one transformer' if one_substation else 'in separate feeders'}")
        error = current_error(grid, truth, grid.normal)
        print(f"  one power flow: {seconds:.3f} s; nominal loads: currents off by {error:.1%}")
        for case in CASES:
            measure(grid, truth, rng, *case)


if __name__ == "__main__":
    main()
