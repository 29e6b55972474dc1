"""What makes a plan one that an engineer would use, and what it tells its reader."""

import json
from collections import Counter

import pytest

from feedermend import api
from feedermend.agent.grid.topology import lockout, trace
from feedermend.sim.random_networks import random_network
from tests.planner.test_active_networks import two_feeders
from tests.planner.test_situations import needing_a_transfer
from tests.support.cli import cli_json, run_cli
from tests.support.shared import grid_named

AMPLE_S = 60


def planned(data, fault="bus:f", **policy):
    return api.plan(api.from_dict(data), fault, budget_s=AMPLE_S, policy=api.Policy(**policy))


def remedies(plan):
    return {remedy.option: remedy.kw for remedy in plan.remedies}


@pytest.mark.parametrize(("price_kw", "changes", "unserved_kw"), [(600, 3, 0), (700, 0, 2000)])
def test_each_change_must_win_back_its_price(price_kw, changes, unserved_kw):
    data = needing_a_transfer()
    data["loads"][1]["p_kw"], data["loads"][0]["p_kw"] = 0, 2000
    plan = planned(data, switching_price_kw=price_kw)
    assert (len(plan.changes), plan.unserved_kw, plan.gap_kw) == (changes, unserved_kw, 0)
    assert plan.optimal == (not unserved_kw)
    assert remedies(plan).get("leaving out --switching-price", 0) == unserved_kw


def test_a_policy_that_keeps_load_off_is_named_with_its_cost():
    plan = planned(needing_a_transfer(), interrupt_healthy=False)
    assert {"leaving out --never-interrupt": 1000, "--brief-paralleling": 1000}.items() <= remedies(plan).items()
    assert remedies(planned(two_feeders(line_a=125), load_margin=0.1))["leaving out --load-margin"] == 1000


def test_a_large_excess_has_no_remedy():
    plan = planned(two_feeders(line_a=70))
    assert (plan.unserved_kw, plan.remedies) == (1000, ())


def interruptions(grid, plan):
    """How often each loaded zone that the fault put out goes off again."""
    state, counts = lockout(grid, grid.normal, plan.faults), Counter()
    live = at_lockout = set(trace(grid, state).feed)
    for step in plan.sequence:
        state = step.applied_to(state)
        before, live = live, set(trace(grid, state).feed)
        counts.update(zone for zone in before - live - at_lockout if grid.zones[zone].loads)
    return counts


@pytest.mark.parametrize("active", [False, True])
def test_no_restored_customer_is_interrupted_twice(active):
    interrupted = 0
    for seed in range(25):
        data = random_network(seed, 12, active=active, ties=3)
        for switch in data["switches"]:
            if switch["kind"] != "breaker":
                switch |= {"kind": "sectionalizer", "make_break_a": 0}
        grid = api.from_dict(data)
        counts = interruptions(grid, api.plan(grid, f"line:{data['switches'][0]['line']}", budget_s=0.5))
        assert max(counts.values(), default=0) <= 1, seed
        interrupted += bool(counts)
    assert interrupted < 25


def test_the_stages_say_what_ran_and_what_it_achieved():
    easy = api.plan(grid_named("cui9"), "bus:7", budget_s=AMPLE_S).to_json()
    assert [stage["name"] for stage in easy["stages"]] == ["bound", "search"]
    hard = api.plan(grid_named("baran33"), "bus:2", budget_s=AMPLE_S).to_json()
    bound, search, relaxed = hard["stages"]
    assert (relaxed["name"], relaxed["model"], hard["optimal"]) == ("relaxed", "the model of supply routes", True)
    assert bound["bound_kw"] <= search["bound_kw"] < relaxed["bound_kw"] == relaxed["best_kw"] == hard["unserved_kw"]


def test_a_plan_names_sections_by_their_switches_and_important_loads_by_name(tmp_path):
    data = two_feeders()
    data["loads"][0] |= {"priority": 20, "customers": 1}
    data["loads"][1] |= {"priority": 10, "name": "County hospital", "customers": 40}
    (path := tmp_path / "net.json").write_text(json.dumps(data))
    plan = cli_json("plan", path, "--fault", "bus:f")
    off = next(area for area in plan["dark"] if area["cause"] == "limit")
    assert (off["switches"], off["customers"], off["priority_loads"]) == (["ab"], 40, ["County hospital"])
    assert (plan["lockout"], plan["customers_off"]) == (["head"], 40)
    printed = " ".join(run_cli("plan", path, "--fault", "bus:f").stdout.split())
    assert all(text in printed for text in ("bounded by ab", "County hospital", "40 customers"))


def test_a_study_counts_the_load_and_customers_of_faulted_zones(tmp_path):
    data = two_feeders()
    data["switches"] = [switch for switch in data["switches"] if switch["kind"] == "breaker"]
    data["loads"] = [load | {"customers": 25} for load in data["loads"]]
    (path := tmp_path / "net.json").write_text(json.dumps(data))
    summary = cli_json("study", path)["summary"]
    assert (summary["cases"], summary["restored_in_full"], summary["healthy_load_restored"]) == (1, 0, 1)
    assert (summary["mean_faulted_kw"], summary["mean_faulted_customers"]) == (2000, 50)
    assert "0 restored in full" in run_cli("study", path).stdout
