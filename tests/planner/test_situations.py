"""Policies, locks, crews, lost sources, and requests from a live network."""

from dataclasses import replace

import pytest

from feedermend import api
from feedermend.agent.grid.state import Device
from feedermend.agent.grid.topology import lockout
from feedermend.agent.restoration.planner import plan_restoration
from feedermend.agent.restoration.request import Options, Request, after_faults
from feedermend.agent.switching.isolation import shared_steps
from tests.planner.test_active_networks import two_feeders
from tests.planner.test_papers import order
from tests.support.shared import grid_named, network_data

AMPLE = Options(budget_s=60)


def with_switch(name, switch, **change):
    data = network_data(name)
    next(each for each in data["switches"] if each["id"] == switch).update(change)
    return api.from_dict(data)


def end_of(request, plan):
    state = request.state
    for step in plan.sequence:
        state = step.applied_to(state)
    return state


def needing_a_transfer():
    """Bus t's own load has to move to source u before the tie can take the dark loads."""
    data = two_feeders(line_a=400)
    line, switch = {"r_ohm": 0.1, "x_ohm": 0.1}, {"kind": "load_break"}
    data["buses"] += [{"id": "h"}, {"id": "u"}]
    data["sources"] = [{"bus": "s"}, {"bus": "t", "s_max_kva": 2500}, {"bus": "u"}]
    data["lines"] += [{"id": "th", "from": "t", "to": "h", **line}, {"id": "uh", "from": "u", "to": "h", **line}]
    data["switches"] += [
        {"id": "th", "bus": "t", "line": "th", "closed": True, **switch},
        {"id": "uh", "bus": "u", "line": "uh", "closed": False, **switch},
    ]
    data["loads"].append({"id": "h", "bus": "h", "p_kw": 900, "q_kvar": 0})
    return data


def test_healthy_load_is_moved_to_make_room():
    plan = api.plan(api.from_dict(needing_a_transfer()), "bus:f")
    assert (plan.changes, plan.unserved_kw) == (("th", "tie", "uh"), 0)
    assert order(plan).index("-th") < order(plan).index("+uh")


def test_brief_paralleling_moves_it_with_no_interruption():
    policy = api.Policy(brief_paralleling=True, interrupt_healthy=False)
    plan = api.plan(api.from_dict(needing_a_transfer()), "bus:f", policy=policy)
    assert "+uh -th" in order(plan)
    assert plan.unserved_kw == 0
    assert all(step.restores_kw >= 0 for step in plan.steps)


def test_with_no_interruption_allowed_some_load_stays_dark_and_the_plan_names_the_limit():
    plan = api.plan(api.from_dict(needing_a_transfer()), "bus:f", policy=api.Policy(interrupt_healthy=False))
    assert (plan.unserved_kw, plan.optimal) == (1000, True)
    assert [(area.buses, area.bottleneck) for area in plan.dark if area.cause == "limit"] == [(("b",), ("source", "t"))]


def test_healthy_customers_are_dropped_only_if_allowed_and_for_more_important_ones():
    data = needing_a_transfer()
    data["loads"][1]["priority"] = 10
    grid = api.from_dict(data)
    kept, dropped = (api.plan(grid, "bus:f", locked=["uh"], policy=api.Policy(drop_healthy=d)) for d in (False, True))
    assert (kept.unserved_kw, dropped.unserved_kw) == (1000, 900)


def test_a_load_margin_leaves_room():
    grid = api.from_dict(two_feeders(line_a=125))
    assert [api.plan(grid, "bus:f", policy=api.Policy(load_margin=m)).unserved_kw for m in (0, 0.1)] == [0, 1000]


def test_a_locked_switch_moves_the_isolation_one_switch_out():
    plan = api.plan(with_switch("cui9", "S4", locked=True), "bus:5")
    assert {bus for area in plan.dark for bus in area.buses} == {"4", "5"}
    assert "-S3" in order(plan)
    assert plan.optimal


def test_a_manual_switch_is_left_to_a_crew_after_all_that_remote_control_can_do():
    grid = with_switch("cui9", "S4", remote=False)
    plan = api.plan(grid, "bus:5")
    remote = [step for step in plan.sequence if not step.crew]
    assert plan.sequence[: len(remote)] == tuple(remote)
    assert "S4" not in [step.device.id for step in remote]
    assert (remote[-1].unserved_kw, plan.unserved_kw, plan.optimal) == (10_000, 5000, True)
    assert api.plan(grid, "bus:5", policy=api.Policy(crew_stage=False)).sequence == tuple(remote)


@pytest.mark.parametrize("fault", ["source:s", "bus:s"])
def test_a_lost_source_is_cut_off_before_its_feeder_is_fed_from_elsewhere(fault):
    plan = api.plan(api.from_dict(two_feeders(line_a=400)), fault)
    assert (order(plan), plan.unserved_kw, plan.optimal) == ("-head +tie", 0, True)


@pytest.mark.parametrize(("rating_a", "cost", "taken"), [(100, 2, "strong"), (400, 2, "tie"), (400, 0.5, "strong")])
def test_of_two_parallel_ties_the_cheaper_that_can_carry_the_load_is_taken(rating_a, cost, taken):
    data = two_feeders(line_a=rating_a)
    data["lines"].append(data["lines"][-1] | {"id": "strong", "i_max_a": 400})
    data["switches"].append(data["switches"][-1] | {"id": "strong", "line": "strong", "cost": cost})
    plan = api.plan(api.from_dict(data), "bus:f")
    assert (plan.changes, plan.optimal) == ((taken,), True)


def test_alternatives_are_distinct_and_ranked():
    plan = api.plan(grid_named("baran33"), "bus:8", alternatives=4, budget_s=60)
    plans = [plan, *plan.alternatives]
    scores = [(each.weighted_unserved_kw, len(each.changes)) for each in plans]
    assert len({each.changes for each in plans}) == 5
    assert scores == sorted(scores)
    assert [each.optimal for each in plans] == [score == scores[0] for score in scores]


def test_a_zone_to_keep_dark_is_gone_round():
    grid = grid_named("cui9")
    plan = plan_restoration(grid, replace(after_faults(grid, ["bus:5"]), keep_dark=("bus:6",)))
    assert {bus for area in plan.dark for bus in area.buses} == {"5", "6"}


def test_switching_done_before_the_fault_is_left_alone():
    grid = grid_named("cui9")
    before = grid.normal.with_opened(frozenset({"S6"}))
    request = Request(lockout(grid, before, ["bus:3"]), ("bus:3",), opened_before=before.opened)
    assert order(plan_restoration(grid, request)) == "-S3 +S6"


def test_a_blocked_switch_is_not_among_the_shared_steps():
    grid = grid_named("cui9")
    request = after_faults(grid, ["bus:5"])
    assert [step.device.id for step in shared_steps(grid, request)] == ["S4", "S5"]
    assert len(shared_steps(grid, replace(request, blocked=frozenset({Device("switch", "S4")})))) == 1
    assert shared_steps(grid, replace(request, state=grid.normal)) == ()


@pytest.mark.parametrize(("name", "fault"), [("cui9", "bus:5"), ("cui14", "bus:6"), ("cui49", "bus:4")])
def test_there_is_a_safe_way_back_to_normal(name, fault):
    grid = grid_named(name)
    request = after_faults(grid, [fault], options=AMPLE)
    back = Request(end_of(request, plan_restoration(grid, request)), goal="normal", options=AMPLE)
    assert end_of(back, plan_restoration(grid, back)).opened == grid.normal.opened


def test_an_overload_is_relieved_by_a_transfer():
    grid = api.from_dict(needing_a_transfer())
    state = replace(grid.normal, load_kva={"h": 3000 + 0j})
    assert order(plan_restoration(grid, Request(state, goal="relieve"))) == "-th +uh"


def test_planning_by_effort_is_repeatable():
    grid = grid_named("baran33")
    request = after_faults(grid, ["bus:2"], options=Options(effort=400))
    assert plan_restoration(grid, request) == plan_restoration(grid, request)


def test_a_safe_plan_is_reported_before_the_solver_starts():
    grid, seen = grid_named("baran33"), []
    plan = plan_restoration(grid, after_faults(grid, ["bus:28"], options=Options(60, "exact")), seen.append)
    assert seen[0].unserved_kw >= plan.unserved_kw
    assert not seen[0].optimal
