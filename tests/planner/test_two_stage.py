"""Cavalcante's loss term, against enumeration."""

from itertools import combinations

import pytest

from feedermend import api
from feedermend.agent.grid.flow.limits import excesses
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.grid.topology import lockout, trace
from feedermend.sim.random_networks import random_network
from tests.support.exhaustive import loaded, score

AMPLE_S = 60


def losses_of_equals(grid, plan):
    """By its changes: each end state within the limits that serves as much as the plan, with as many changes."""
    faulted = {grid.fault_zone(plan.faults[0])}
    own, start, found = set(grid.boundary(faulted)), lockout(grid, grid.normal, plan.faults), {}
    for changes in combinations(sorted(grid.switches.keys() - own), len(plan.changes)):
        state = start.with_opened(grid.normal.opened.symmetric_difference(changes) | own)
        serves_as_much = score(grid, state, faulted)[0] == round(plan.weighted_unserved_kw, 3)
        if serves_as_much and not trace(grid, state).loops and loaded(grid, start) <= loaded(grid, state):
            flow = power_flow(grid, state)
            if flow and not excesses(flow):
                found[changes] = flow.losses_kw
    return found


def test_among_equal_plans_it_takes_the_one_of_least_losses_where_the_default_does_not():
    differing = 0
    for seed in range(12):
        grid = api.from_dict(random_network(seed, 10, ties=5))
        default, plan = (api.plan(grid, "bus:1", method=name, budget_s=AMPLE_S) for name in ("auto", "two-stage"))
        losses = losses_of_equals(grid, plan)
        assert losses[plan.changes] == min(losses.values()), seed
        differing += losses.get(default.changes, 0) > losses[plan.changes]
    assert differing >= 2


def two_ties(lossy_ohm, **fields):
    """Line "lossy" has by far the most room to its rating, and line "lean" the lower resistance."""
    spans = [("head", "s", "f", 1), ("fa", "f", "a", 1), ("lossy", "t", "a", lossy_ohm), ("lean", "t", "a", 0.3)]
    ratings = {"lean": {"i_max_a": 130}}
    return {
        "format": 1,
        "name": "two ties",
        "base_kv": 10,
        "v_min_pu": 0.7,
        "v_max_pu": 1.05,
        "buses": [{"id": bus} for bus in "sfat"],
        "sources": [{"bus": "s"}, {"bus": "t"}],
        "lines": [
            {"id": n, "from": a, "to": b, "r_ohm": r, "x_ohm": 0.3, **ratings.get(n, {})} for n, a, b, r in spans
        ],
        "switches": [
            {"id": n, "bus": a, "line": n, "kind": "breaker", "closed": a != "t", **fields.get(n, {})}
            for n, a, _, _ in spans
        ],
        "loads": [{"id": "a", "bus": "a", "p_kw": 2000, "q_kvar": 0}],
    }


def test_the_choice_survives_the_last_polish_and_the_runner_up_is_still_listed():
    grid = api.from_dict(two_ties(0.31))
    assert api.plan(grid, "bus:f").changes == ("lossy",)
    plan = api.plan(grid, "bus:f", method="two-stage", budget_s=AMPLE_S, alternatives=1)
    assert [each.changes for each in (plan, *plan.alternatives)] == [("lean",), ("lossy",)]
    assert plan.optimal


@pytest.mark.parametrize(("cost", "tie"), [(1, "lean"), (1.1, "lossy")])
def test_no_saving_of_losses_buys_a_dearer_switching_operation(cost, tie):
    grid = api.from_dict(two_ties(3, lean={"cost": cost}))
    assert api.plan(grid, "bus:f", method="two-stage", budget_s=AMPLE_S).changes == (tie,)
