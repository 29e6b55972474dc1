"""The planner's proofs, held against brute force and a second solver."""

import random

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pyomo.core import value

from feedermend import api
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.restoration.milp.formulations import EXACT
from feedermend.agent.restoration.milp.scope import Scope
from feedermend.sim.random_networks import random_network
from tests.planner.test_papers import workbench
from tests.support.exhaustive import reachable_optimum
from tests.support.shared import grid_named, network_data, referee_verdict

AMPLE_S = 60
POLICIES = [{}, {}, {"interrupt_healthy": False}, {"drop_healthy": True}]
POLICIES += [{"strict_limits": True}, {"tolerate_prefault": True}, {"switching_price_kw": 150}]


def awkward_network(seed):
    """With weak and locked switches, loads that count for nothing, and a voltage limit close to the normal state."""
    draw = random.Random(seed)
    data = random_network(seed, draw.randint(6, 9), ties=draw.randint(2, 3), locked_share=draw.choice((0, 0.15)))
    for switch in data["switches"]:
        if switch["kind"] != "breaker" and draw.random() < 0.2:
            switch["make_break_a"] = draw.choice((0, 20, 60))
    for load in data["loads"]:
        load["priority"] *= draw.random() > 0.05
    grid = api.from_dict(data)
    lowest = min(power_flow(grid, grid.normal).v_pu.values())
    return data | {"v_min_pu": round(lowest - draw.uniform(-0.001, 0.008), 4)}


@settings(max_examples=160)
@given(
    st.integers(0, 10**6), st.sampled_from(POLICIES), st.sampled_from(["auto", "routes", "exact"]), st.integers(1, 2)
)
def test_the_optimum_is_that_of_exhaustive_search_of_all_reachable_states(seed, policy, method, fault_count):
    grid = api.from_dict(awkward_network(seed))
    assume(len(grid.switches) <= 12)
    upstream = [zone.label for zone in grid.zones if not zone.sources][:4]
    faults = random.Random(seed).sample(upstream, min(fault_count, len(upstream)))
    plan = api.plan(grid, faults, budget_s=AMPLE_S, method=method, policy=api.Policy(**policy))
    assert (round(plan.weighted_unserved_kw, 3), len(plan.changes)) == reachable_optimum(grid, faults, **policy)
    assert plan.optimal or ("switching_price_kw" in policy and not plan.gap_kw)


def test_a_list_of_all_reachable_states_has_those_that_need_another_isolation_first():
    grid, faults, policy = api.from_dict(awkward_network(50)), ["bus:2", "bus:3"], {"interrupt_healthy": False}
    plan = api.plan(grid, faults, budget_s=AMPLE_S, method="exact", policy=api.Policy(**policy))
    assert "listing" in plan.proof
    assert (plan.weighted_unserved_kw, len(plan.changes)) == reachable_optimum(grid, faults, **policy)


@pytest.mark.parametrize("method", ["auto", "routes", "relaxed", "exact", "two-stage", "two-level", "fuzzy"])
def test_every_method_is_safe_and_claims_no_more_than_is_true(method):
    for seed in range(8):
        data = awkward_network(seed)
        grid = api.from_dict(data)
        fault = f"line:{data['switches'][0]['line']}"
        plan, best = api.plan(grid, fault, method=method, budget_s=AMPLE_S), api.plan(grid, fault, budget_s=AMPLE_S)
        assert referee_verdict(data, plan.to_json())["safe"]
        assert plan.weighted_unserved_kw - plan.gap_kw <= best.weighted_unserved_kw + 1e-3
        if plan.optimal:
            assert (plan.weighted_unserved_kw, len(plan.changes)) == (best.weighted_unserved_kw, len(best.changes))


@pytest.mark.parametrize(("name", "fault"), [("cui14", "bus:6"), ("cavalcante44", "bus:33"), ("cui9", "bus:2")])
def test_tangent_cuts_on_highs_agree_with_true_cones_on_scip(name, fault):
    from pyomo.environ import SolverFactory

    bench = workbench(name, fault)
    problem = bench.problem
    scope = Scope(problem, problem.base_subnetworks(range(len(problem.grid.zones))))
    model = EXACT.build(scope, bench.incumbent.judge, [0])
    SolverFactory("scip_direct").solve(model.pyomo)
    plan = api.plan(grid_named(name), fault, method="exact", budget_s=AMPLE_S)
    assert plan.optimal
    assert value(model.unserved) == pytest.approx(plan.weighted_unserved_kw, abs=0.1)
    assert value(model.changes) == pytest.approx(len(plan.changes), abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "exact", "two-level"])
def test_with_no_time_there_is_still_a_safe_plan_that_claims_nothing(method):
    plan = api.plan(grid_named("cui49"), "bus:4", budget_s=0, method=method)
    assert referee_verdict(network_data("cui49"), plan.to_json())["safe"]
    assert "S3" in [step.device.id for step in plan.steps]
    assert not plan.optimal
    assert plan.unserved_kw - plan.gap_kw == 1000


@pytest.mark.parametrize(("name", "fault"), [("tpc84", "bus:48"), ("tpc84", "bus:77"), ("kraftringen533", "bus:83")])
def test_deep_transfers_and_partial_restoration_are_proven(name, fault):
    plan = api.plan(grid_named(name), fault, budget_s=AMPLE_S)
    verdict = referee_verdict(network_data(name), plan.to_json())
    assert (plan.optimal, verdict["broken"], verdict["healthy_dropped"]) == (True, [], [])


@pytest.mark.parametrize("method", ["auto", "routes", "relaxed", "exact", "two-stage", "two-level", "fuzzy"])
def test_with_its_only_source_lost_every_method_leaves_all_dark(method):
    plan = api.plan(grid_named("baran33"), "source:0", method=method)
    assert (plan.unserved_kw, plan.gap_kw) == (3715, 0)
