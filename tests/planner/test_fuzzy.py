"""The 1999 paper's trapezoidal loads, its fuzzy load flow and its test of a basic variant."""

import json
import random
from dataclasses import replace
from itertools import product

import pytest

from feedermend import api
from feedermend.agent.budget import Budget
from feedermend.agent.grid.branches import base_a
from feedermend.agent.grid.flow.limits import excesses
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.restoration.feasibility.passive_judge import judge_for
from feedermend.agent.restoration.feasibility.problem import RestorationProblem
from feedermend.agent.restoration.methods.fuzzy import FuzzyHeuristic
from feedermend.agent.restoration.methods.fuzzy_flow import fuzzy_flow
from feedermend.agent.restoration.methods.fuzzy_loads import FuzzyLoads
from feedermend.agent.restoration.methods.fuzzy_numbers import LEVELS, Fuzzy, least
from feedermend.agent.restoration.methods.workbench import Workbench
from feedermend.agent.restoration.planner import plan_restoration
from feedermend.agent.restoration.request import Options, after_faults
from feedermend.agent.restoration.search.incumbent import Incumbent
from feedermend.sim.random_networks import random_network
from tests.support.cli import cli_json

AMPLE_S = 60
KEYS = [*(f"p{corner}_kw" for corner in "1234"), *(f"q{corner}_kvar" for corner in "1234")]
TABLE_I_NODE_1 = dict(zip(KEYS, (1080, 1100, 1120, 1130, 400, 415, 420, 425), strict=True))


def trapezoid(*p_kw):
    return dict(zip(KEYS, (*p_kw, 0, 0, 0, 0), strict=True))


def two_backups():
    """After a fault at f, the load at a can go to the feeder of x, or to that of y, which has less to spare."""
    spans = [("head", "s", "f"), ("fa", "f", "a"), ("X", "s", "x"), ("Y", "s", "y"), ("xa", "x", "a"), ("ya", "y", "a")]
    ratings = {"X": {"i_max_a": 150}, "Y": {"i_max_a": 135}}
    return {
        "format": 1,
        "name": "two backups",
        "base_kv": 10,
        "v_min_pu": 0.9,
        "v_max_pu": 1.05,
        "buses": [{"id": bus} for bus in "sfaxy"],
        "sources": [{"bus": "s"}],
        "lines": [{"id": n, "from": a, "to": b, "r_ohm": 0.5, "x_ohm": 0.5, **ratings.get(n, {})} for n, a, b in spans],
        "switches": [{"id": n, "bus": a, "line": n, "kind": "breaker", "closed": a not in "xy"} for n, a, _ in spans],
        "loads": [{"id": bus, "bus": bus, "p_kw": 1000, "q_kvar": 0} for bus in "axy"],
    }


def accepted_ties(data, spread=0.1, **request):
    """Best first, and none if it fell back on the model."""
    grid = api.from_dict(data)
    options = Options(AMPLE_S, "fuzzy", alternatives=5, ranking="reserve", load_spread=spread)
    plan = plan_restoration(grid, replace(after_faults(grid, ["bus:f"], options=options), **request))
    assert plan.unserved_kw == 0
    return [] if plan.notes else [each.changes[0] for each in (plan, *plan.alternatives)]


def ties_that_hold(data, ranges_kw):
    """By enumeration: those within the limits with each load at either end of its range."""
    grid = api.from_dict(data)
    corners = [dict(zip("axy", map(complex, kw), strict=True)) for kw in product(*map(ranges_kw.get, "axy"))]
    states = {tie: grid.normal.with_opened(frozenset({"head", "fa", "xa", "ya"} - {tie})) for tie in ("xa", "ya")}
    return [
        tie
        for tie, state in states.items()
        if not any(excesses(power_flow(grid, replace(state, load_kva=kva))) for kva in corners)
    ]


def test_one_fuzzy_number_exceeds_another_only_when_they_overlap_by_a_half_at_most():
    needed = Fuzzy.trapezoid(80, 90, 110, 120)
    assert Fuzzy.trapezoid(110, 140, 150, 200).overlap(needed) == pytest.approx(0.25)
    assert Fuzzy.trapezoid(111, 121, 130, 131).exceeds(needed)
    assert not Fuzzy.trapezoid(109, 119, 130, 131).exceeds(needed)
    assert not Fuzzy.crisp(10).exceeds(needed)
    assert (Fuzzy.crisp(2).exceeds(Fuzzy.crisp(1)), Fuzzy.crisp(1).exceeds(Fuzzy.crisp(1))) == (True, False)


def test_the_least_of_two_is_taken_cut_by_cut():
    found = least([Fuzzy.trapezoid(0, 6, 6, 12), Fuzzy.crisp(10) - Fuzzy.trapezoid(4, 5, 5, 6)])
    assert (found.low.tolist(), found.high.tolist()) == ([0, 3, 5], [6, 5.5, 5])


def test_a_load_has_the_papers_corners_unless_it_states_its_own():
    data = two_backups() | {"profiles": [{"id": "day", "hourly": [0.5] * 24}]}
    data["loads"][0]["q_kvar"] = 400
    data["loads"][1] |= {"trapezoid": TABLE_I_NODE_1, "profile": "day"}
    grid = api.from_dict(data)
    loads = FuzzyLoads(
        RestorationProblem(grid, after_faults(grid, ["bus:f"], options=Options(load_spread=0.2), hour=3))
    )
    assert loads.corners_kva(grid.loads["a"]) == pytest.approx([800 + 320j, 900 + 360j, 1100 + 440j, 1200 + 480j])
    assert loads.corners_kva(grid.loads["x"]) == pytest.approx([540 + 200j, 550 + 207.5j, 560 + 210j, 565 + 212.5j])


def test_corners_out_of_order_are_refused():
    data = two_backups()
    data["loads"][0]["trapezoid"] = TABLE_I_NODE_1 | {"q3_kvar": 410}
    with pytest.raises(api.InputError, match=r"load 'a', trapezoid: .* rising order"):
        api.from_dict(data)


def test_a_trapezoid_is_kept_in_a_workbook(tmp_path):
    data = two_backups()
    data["loads"][0]["trapezoid"] = TABLE_I_NODE_1
    (tmp_path / "first.json").write_text(json.dumps(data))
    cli_json("convert", tmp_path / "first.json", tmp_path / "network.xlsx")
    assert api.load(tmp_path / "network.xlsx").network.loads == api.from_dict(data).network.loads


def test_each_cut_of_the_flow_is_the_range_of_the_ac_flow_over_that_cut_of_the_loads():
    grid, draw = api.from_dict(random_network(3, 8)), random.Random(0)
    loads = FuzzyLoads(RestorationProblem(grid, after_faults(grid, [], options=Options(load_spread=0.4))))
    flow = fuzzy_flow(grid, grid.normal, loads, grid.bus_zone("1"))
    ours = [load for load in grid.network.loads if load.bus in flow.buses]
    assert len(ours) > 2
    for level, alpha in enumerate(LEVELS):
        width = 0.4 * (1 - alpha / 2)
        shares = [*product((-1, 1), repeat=len(ours)), *([draw.uniform(-1, 1) for _ in ours] for _ in range(10))]
        demands = (
            {x.id: complex(x.p_kw, x.q_kvar) * (1 + width * share) for x, share in zip(ours, each, strict=True)}
            for each in shares
        )
        flows = [power_flow(grid, replace(grid.normal, load_kva=kva)) for kva in demands]
        figures = [(flow.voltage(bus), [each.v_pu[bus] for each in flows]) for bus in flow.buses]
        for line in (line for line in grid.network.lines if {line.from_bus, line.to_bus} <= set(flow.buses)):
            figures.append((flow.branch_current(line.id), [each.branch_a(line.id) / base_a(11) for each in flows]))
        for fuzzy, values in figures:
            assert (fuzzy.low[level], fuzzy.high[level]) == pytest.approx((min(values), max(values)), abs=1e-6)


@pytest.mark.parametrize(("spread", "ties"), [(0, ["xa", "ya"]), (0.3, ["xa"]), (0.5, [])])
def test_the_more_doubt_the_fewer_variants(spread, ties):
    half_possible = 1000 * (1 - 0.75 * spread), 1000 * (1 + 0.75 * spread)
    assert accepted_ties(two_backups(), spread) == ties
    assert ties_that_hold(two_backups(), dict.fromkeys("axy", half_possible)) == ties


def test_a_load_that_may_well_be_much_higher_rules_out_its_feeder():
    data = two_backups()
    assert accepted_ties(data, 0) == ["xa", "ya"]
    data["loads"][1]["trapezoid"] = trapezoid(900, 950, 1050, 2500)
    assert accepted_ties(data, 0) == ["ya"]
    assert ties_that_hold(data, {"a": [1000], "x": [925, 1775], "y": [1000]}) == ["ya"]
    # One that may only be much lower does not.
    data["loads"][1]["trapezoid"] = trapezoid(0, 950, 1050, 1100)
    assert accepted_ties(data, 0) == ["xa", "ya"]


def test_the_spare_current_counts_the_voltage_drop_of_the_ac_flow():
    # At nominal voltage the load at x takes 58 A. Behind the long line it takes 65.
    data = two_backups() | {"v_min_pu": 0.7}
    data["lines"][2] |= {"r_ohm": 10, "i_max_a": 120}
    grid = api.from_dict(data)
    budget, problem = Budget(AMPLE_S), RestorationProblem(grid, after_faults(grid, ["bus:f"]))
    bench = Workbench(Incumbent(judge_for(problem, budget), budget), lambda: None)
    [variants] = FuzzyHeuristic(bench).variants.values()
    [spare] = [variant.spare for variant in variants if variant.tie == "xa"]
    carried_a = power_flow(grid, grid.normal).branch_a("X")
    assert carried_a > 64
    assert spare.most_possible * base_a(10) == pytest.approx(120 - carried_a, abs=0.1)


def test_a_low_voltage_on_a_feeder_rules_it_out():
    # Equation 7 charges the lowest bus with the drop of the whole path, so it refuses a tie that would hold.
    data = two_backups()
    data["buses"][3]["v_min_pu"] = 0.988
    assert ties_that_hold(data, dict.fromkeys("axy", (1000,))) == ["xa", "ya"]
    assert accepted_ties(data, 0) == ["ya"]


def test_a_relay_that_would_trip_rules_out_its_feeder():
    # The breaker joins two buses, so it is in series with no one line that could be rated for it.
    data = two_backups()
    data["buses"].append({"id": "bar"})
    data["lines"][2]["from"] = data["switches"][2]["bus"] = "bar"
    data["switches"].append({"id": "K", "bus": "s", "to_bus": "bar", "kind": "breaker", "closed": True})
    assert accepted_ties(data) == ["xa", "ya"]
    data["switches"][-1]["trip_a"] = 125
    assert accepted_ties(data) == ["ya"]


def test_a_measured_current_changes_the_choice():
    assert accepted_ties(two_backups(), feeder_current_a={"X": 100.0}) == ["ya"]


def test_a_feeder_whose_voltage_may_collapse_is_ruled_out():
    data = two_backups()
    data["loads"][1]["trapezoid"] = trapezoid(1000, 1000, 1000, 1e6)
    assert accepted_ties(data) == ["ya"]
