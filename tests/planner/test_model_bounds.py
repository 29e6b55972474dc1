"""Networks on which a careless model would leave out the best plan, and so prove a worse one."""

from dataclasses import replace
from itertools import pairwise

import pytest

from feedermend import api
from feedermend.agent.grid.topology import lockout
from feedermend.agent.restoration.planner import plan_restoration
from feedermend.agent.restoration.request import Options, Request
from tests.planner.test_active_networks import two_feeders

AMPLE_S = 60
MODELS = ["relaxed", "exact"]


def plan_for(data, method):
    return api.plan(api.from_dict(data), "bus:f", method=method, budget_s=AMPLE_S)


def behind_a_transformer(data, **size):
    data["buses"].append({"id": "hv", "kv": 60})
    data["sources"][1] = {"bus": "hv"}
    return data | {"transformers": [{"id": "T", "from": "hv", "to": "t", "uk_percent": 4, **size}]}


def with_loads(data, **fields):
    return data | {"loads": [load | fields for load in data["loads"]]}


def with_tie(data, **fields):
    data["lines"][-1] |= fields
    return data


def with_charging():
    data = with_loads(two_feeders(line_a=118), q_kvar=1000)
    data["lines"][2]["b_us"] = 20_000
    return data


def with_a_long_chain_of_regulators():
    """Each makes up for its own drop, so the losses are far more than the narrow voltage band suggests."""
    data = with_loads(two_feeders(line_a=None), p_kw=10) | {"v_min_pu": 0.98, "v_max_pu": 1.02}
    chain = ["hv", "r1", "r2", "t"]
    data["buses"] += [{"id": bus} for bus in chain[:-1]]
    data["sources"][1] = {"bus": "hv"}
    data["loads"].append({"id": "t", "bus": "t", "p_kw": 2000, "q_kvar": 0})
    tap = {"step_percent": 4.5, "min": 1, "max": 1, "position": 1}
    return data | {"regulators": [{"id": b, "from": a, "to": b, "r_ohm": 2, "tap": tap} for a, b in pairwise(chain)]}


def with_an_idle_transformer():
    """Its open end stands at 1.2 per unit, which no limit forbids."""
    data = two_feeders(line_a=200)
    data["buses"].append({"id": "spare", "kv": 0.4})
    data["transformers"] = [{"id": "T", "from": "b", "to": "spare", "s_kva": 400, "uk_percent": 4, "to_kv": 0.48}]
    data["switches"].append({"id": "idle", "bus": "spare", "line": "T", "kind": "breaker", "closed": False})
    return data


def with_a_feeder_just_inside_the_tolerance():
    """Bus x is 0.00005 below its limit whatever is done. Only load elsewhere can be shed."""
    data = two_feeders(line_a=200)
    data["buses"].append({"id": "x", "v_min_pu": 0.99005})
    data["lines"].append({"id": "tx", "from": "t", "to": "x", "r_ohm": 0.99, "x_ohm": 0})
    data["loads"][0]["sheddable"] = 0.1
    data["loads"].append({"id": "x", "bus": "x", "p_kw": 1000, "q_kvar": 0})
    return data


GENERATOR = {"id": "g", "bus": "b", "q_kvar": 0, "reconnect_s": 0}
# In each, both loads can be supplied, though only just.
JUST_FITTING = {
    "a generator": lambda: two_feeders(generators=[GENERATOR | {"p_kw": 300}]),
    "losses that absorb reverse flow": lambda: with_tie(
        two_feeders(generators=[GENERATOR | {"p_kw": 3880}]) | {"v_max_pu": 1.03}, r_ohm=0.01, i_max_a=106.5
    ),
    "a capacitor": lambda: with_loads(
        two_feeders(line_a=118, capacitors=[{"id": "C", "bus": "a", "step_kvar": 500, "steps": 4}]), q_kvar=1000
    ),
    "charging": with_charging,
    "loads that fall with the voltage": lambda: with_loads(
        with_tie(two_feeders(line_a=109), r_ohm=4), p_z_share=0.8, p_i_share=0.2
    ),
    "a tap": lambda: behind_a_transformer(
        two_feeders(line_a=113), s_kva=2500, tap={"step_percent": 2, "min": -2, "max": 2}
    ),
    "leading loads": lambda: with_loads(two_feeders(line_a=142), q_kvar=-700),
    "a chain of regulators": with_a_long_chain_of_regulators,
    "an idle transformer": with_an_idle_transformer,
    "a feeder just inside the tolerance": with_a_feeder_just_inside_the_tolerance,
}


@pytest.mark.parametrize("method", MODELS)
@pytest.mark.parametrize("case", JUST_FITTING)
def test_a_model_admits_a_plan_that_only_just_fits(case, method):
    plan = plan_for(JUST_FITTING[case](), method)
    assert (plan.unserved_kw, plan.changes, plan.optimal) == (0, ("tie",), True)


TOO_SMALL = {
    "a line, despite a generator": lambda: two_feeders(generators=[GENERATOR | {"p_kw": 100}]),
    "a line, despite a dispatchable generator": lambda: two_feeders(
        generators=[GENERATOR | {"p_kw": 0, "dispatchable": True, "p_max_kw": 900, "s_max_kva": 100}]
    ),
    "a transformer": lambda: behind_a_transformer(two_feeders(line_a=None), s_kva=1500, no_load_kw=5),
}


@pytest.mark.parametrize("case", TOO_SMALL)
def test_the_relaxed_model_proves_that_a_rating_keeps_load_dark_on_an_active_network(case):
    plan = plan_for(TOO_SMALL[case](), "relaxed")
    assert (plan.unserved_kw, plan.optimal) == (1000, True)
    assert "the relaxed model" in plan.proof


def test_the_relaxed_model_claims_nothing_where_a_branch_can_give_power():
    # The series capacitor gives all the reactive power that the loads take, so the source's limit is met.
    data = with_loads(with_tie(two_feeders(line_a=None), x_ohm=-20), q_kvar=400) | {"v_max_pu": 1.2}
    data["sources"][1]["s_max_kva"] = 2035
    assert plan_for(data, "exact").unserved_kw == 0
    relaxed = plan_for(data, "relaxed")
    assert (relaxed.unserved_kw, relaxed.gap_kw, relaxed.optimal) == (1000, 1000, False)


@pytest.mark.parametrize("method", MODELS)
def test_no_model_claims_a_bound_where_a_coupler_could_parallel_two_transformers(method):
    data = behind_a_transformer(two_feeders(line_a=None), s_kva=1500)
    data["buses"].append({"id": "u"})
    data["transformers"].append(data["transformers"][0] | {"id": "U", "to": "u"})
    data["switches"].append({"id": "coupler", "bus": "t", "to_bus": "u", "kind": "breaker", "closed": False})
    assert plan_for(data, "auto").changes == ("coupler", "tie")
    plan = plan_for(data, method)
    assert plan.unserved_kw - plan.gap_kw == 0


@pytest.mark.parametrize("method", MODELS)
def test_a_lost_source_that_is_fed_from_elsewhere_is_an_ordinary_bus(method):
    data = two_feeders(line_a=None)
    data["buses"].append({"id": "u"})
    data["sources"].append({"bus": "u"})
    data["lines"].append({"id": "ut", "from": "u", "to": "t", "r_ohm": 0.1, "x_ohm": 0.1, "b_us": 1})
    data["switches"].append({"id": "ut", "bus": "u", "line": "ut", "kind": "breaker", "closed": False})
    data["sources"][1]["v_pu"] = 1.04
    grid = api.from_dict(data)
    before = replace(grid.normal.switched("ut", closed=True), lost_sources=frozenset("t"))
    state, options = lockout(grid, before, ["bus:f"]), Options(AMPLE_S, method)
    plan = plan_restoration(grid, Request(state, ("bus:f",), opened_before=before.opened, options=options))
    assert (plan.unserved_kw, plan.optimal) == (0, True)


@pytest.mark.parametrize("method", MODELS)
def test_an_overloaded_feeder_that_is_not_to_be_relieved_spoils_no_proof(method):
    data = two_feeders(line_a=200)
    data["lines"][0]["i_max_a"] = 100
    data["buses"].append({"id": "x"})
    data["lines"].append({"id": "tx", "from": "t", "to": "x", "r_ohm": 1, "x_ohm": 1, "i_max_a": 10})
    data["switches"].append({"id": "tx", "bus": "t", "line": "tx", "kind": "breaker", "closed": True})
    data["switches"].append({"id": "xb", "bus": "x", "to_bus": "b", "kind": "breaker", "closed": False, "cost": 9})
    data["loads"].append({"id": "x", "bus": "x", "p_kw": 300, "q_kvar": 0})
    grid = api.from_dict(data)
    best, plan = (
        plan_restoration(grid, Request(grid.normal, goal="relieve", around=("bus:f",), options=Options(AMPLE_S, name)))
        for name in ("auto", method)
    )
    assert best.changes == ("fa", "tie")
    assert not plan.optimal or plan.changes == best.changes
