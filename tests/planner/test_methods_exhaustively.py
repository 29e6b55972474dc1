"""Each method, and each model's bound, against exhaustive search on small seeded networks."""

import random
from functools import cache
from typing import NamedTuple

import pytest

from feedermend import api
from feedermend.agent.grid.flow.limits import excesses, worsened
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.grid.topology import lockout, trace
from feedermend.agent.restoration.feasibility.problem import RestorationProblem
from feedermend.agent.restoration.milp.compiled import Compiled
from feedermend.agent.restoration.milp.export import whole_network_model
from feedermend.agent.restoration.request import Options, after_faults
from feedermend.sim.random_networks import random_network
from tests.support.exhaustive import allowance, loaded, reachable_optimum, score, settings_optimum

AMPLE_S = 60
METHODS = ["auto", "routes", "relaxed", "exact", "two-stage", "two-level", "fuzzy"]
CASES = [(kind, seed) for kind in ("passive", "protected", "active", "fixed", "substation") for seed in range(24)]


class Case(NamedTuple):
    grid: api.Grid
    fault: str
    optimum: tuple[float, int]


def tightened(data, draw):
    """With limits so near the normal state that most faults leave a choice to make. Some are exceeded already."""
    grid = api.from_dict(data)
    flow = power_flow(grid, grid.normal)
    heaviest_a = max(flow.branch_a(line["id"]) for line in data["lines"])
    for line in data["lines"]:
        rating_a = flow.branch_a(line["id"]) + heaviest_a * draw.uniform(0.3, 1.2)
        if draw.random() < 0.08:
            rating_a = 0.98 * flow.branch_a(line["id"]) + 0.1
        line["i_max_a"] = rating_a if draw.random() < 0.6 else None
    for unit in data.get("transformers", ()):
        unit["s_max_kva"] = abs(flow.branch_kva[unit["id"]][0]) * draw.uniform(1.1, 2) + 100
    low, high = min(flow.v_pu.values()), max(flow.v_pu.values())
    return data | {
        "v_min_pu": low - draw.choice((-0.001, 0.003, 0.01, 0.05)),
        "v_max_pu": high + draw.choice((0.003, 0.03)),
    }


def active_network(seed, draw):
    """With transformers, generators, taps, capacitors, charging and voltage-dependent loads, all of them countable."""
    data = random_network(seed, 6, active=True, ties=3)
    for key in ("cold_load", "profiles"):
        data.pop(key, None)
    for load in data["loads"]:
        load |= {"breaker": False, "sheddable": 0, "profile": None, "q_kvar": load["q_kvar"] * draw.choice((1, 2, -1))}
    for unit in data["generators"]:
        unit |= {"dispatchable": False, "reconnect_s": 0, "profile": None, "s_max_kva": None}
        unit |= {"p_kw": unit["p_kw"] * draw.choice((1, 3)), "q_kvar": unit["p_kw"] * draw.uniform(-0.3, 0.3)}
    for unit in data["transformers"]:
        unit |= {"no_load_kw": 5, "i0_percent": 0.5, "to_kv": draw.choice((11, 11.3))}
    for unit in (*data["transformers"], *data["regulators"]):
        unit["tap"] |= {"min": -1, "max": 1}
    for line in data["lines"]:
        line |= {"r_ohm": 3 * line["r_ohm"], "x_ohm": 3 * line["x_ohm"], "b_us": draw.choice((0, 0, 500))}
    for switch in data["switches"]:
        switch["make_break_a"] = 2000  # the search of settings does not look for a sequence
    return data


def fixed_network(seed, draw):
    """The same with nothing to set, and loads of constant power: as most converted networks are."""
    data = active_network(seed, draw)
    for device in (*data["capacitors"], *(unit["tap"] for unit in (*data["transformers"], *data["regulators"]))):
        device["controllable"] = False
    data["loads"] = [{key: x for key, x in load.items() if not key.endswith("_share")} for load in data["loads"]]
    return data


def substation_network(seed, draw):
    """Each source becomes a busbar behind two transformers in parallel."""
    data = random_network(seed, 7, ties=3)
    data["buses"].append({"id": "hv", "kv": 110})
    size = {"s_kva": 4000, "uk_percent": 8, "ur_percent": 0.5, "no_load_kw": 5, "i0_percent": 0.3}
    data["transformers"] = [
        {"id": f"T{source['bus']}{unit}", "from": "hv", "to": source["bus"], **size}
        for source in data["sources"]
        for unit in "ab"
    ]
    data["sources"] = [{"bus": "hv", "v_pu": 1.02}]
    data["generators"] = [
        {
            "id": f"G{load['id']}",
            "bus": load["bus"],
            "p_kw": load["p_kw"] * draw.uniform(0, 3),
            "q_kvar": 0,
            "reconnect_s": 0,
        }
        for load in draw.sample(data["loads"], 2)
    ]
    for switch in data["switches"]:
        switch["make_break_a"] = 2000
    return data


def protected_network(seed, draw):
    """Its relays only just reach, and its switchgear is rated for little more than it has to be."""
    data = random_network(seed, 7, ties=3)
    for source in data["sources"]:
        source["short_circuit_mva"] = draw.choice((40, 100))
    for switch in data["switches"]:
        switch["fault_rating_ka"] = draw.choice((2.5, 4, 16, 16))
        if switch["kind"] == "breaker":
            switch["trip_a"] = draw.uniform(700, 1500)
    return data


NETWORKS = {
    "protected": protected_network,
    "passive": lambda seed, _: random_network(seed, 7, ties=3),
    "active": active_network,
    "fixed": fixed_network,
    "substation": substation_network,
}


@cache
def case(kind, seed):
    draw = random.Random(seed)
    data = NETWORKS[kind](seed, draw)
    grid = api.from_dict(tightened(data, draw))
    fault = f"line:{data['switches'][0]['line']}"
    if kind in ("passive", "protected"):
        return Case(grid, fault, reachable_optimum(grid, [fault]))
    return Case(grid, fault, settings_optimum(grid, fault, lambda state: [state], None))


def safely_reached(grid, plan):
    """The end state, once every step has been checked by the plain power flow."""
    start = state = lockout(grid, grid.normal, plan.faults)
    allowed = allowance(grid, start)
    for step in plan.sequence:
        before, state = state, step.applied_to(state)
        topology, flow = trace(grid, state), power_flow(grid, state)
        assert not topology.loops
        assert grid.fault_zone(plan.faults[0]) not in topology.feed
        assert not worsened(excesses(flow), allowed(state))
        if step.device.kind == "switch":
            carrying = flow if step.action == "close" else power_flow(grid, before)
            assert carrying.switch_a(step.device.id) <= grid.switches[step.device.id].rating_a * 1.0001 + 1e-6
    assert loaded(grid, start) <= loaded(grid, state)
    return state


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("kind", "seed"), CASES)
def test_a_method_is_safe_and_claims_no_more_than_is_true(kind, seed, method):
    grid, fault, optimum = case(kind, seed)
    plan = api.plan(grid, fault, method=method, budget_s=AMPLE_S)
    reached = score(grid, safely_reached(grid, plan), {grid.fault_zone(fault)})
    assert reached == (round(plan.weighted_unserved_kw, 3), len(plan.changes))
    assert reached >= optimum
    assert plan.weighted_unserved_kw - plan.gap_kw <= optimum[0] + 1e-3
    if plan.optimal:
        assert reached == optimum
    if method == "routes":
        assert reached == optimum
    if method == "auto" or (method in ("relaxed", "exact") and kind != "substation"):  # they are radial
        assert plan.optimal


def least_cost(grid, fault, method):
    """The optimum of the model alone, with no plan in hand and no AC check."""
    model = whole_network_model(grid, after_faults(grid, [fault], options=Options(method=method)))
    assert model.relaxes
    compiled = Compiled(model)
    point = compiled.program.solve().values
    for _ in range(20):
        if not compiled.cut_cones(point, 1e-5):
            break
        point = compiled.program.solve().values
    unserved_kw, changes = compiled.values([model.unserved, model.changes], point)
    return round(unserved_kw, 3), round(changes)


@pytest.mark.parametrize("kind", ["passive", "active"])
def test_each_models_own_optimum_is_a_bound_and_often_a_tight_one(kind):
    tight = {"relaxed": 0, "exact": 0}
    for grid, fault, optimum in (case(*key) for key in CASES if key[0] == kind):
        problem = RestorationProblem(grid, after_faults(grid, [fault]))
        limited = optimum[0] > problem.weight(problem.unreachable) + 1e-3
        for method in tight:
            bound = least_cost(grid, fault, method)
            assert bound <= optimum
            tight[method] += limited and bound == optimum
    assert 2 <= tight["relaxed"] <= tight["exact"]


def test_the_active_networks_have_transformers_and_generators():
    networks = [case(*key).grid.network for key in CASES if key[0] == "active"]
    assert all(network.generators for network in networks)
    assert sum(bool(network.transformers) for network in networks) >= len(networks) / 3
