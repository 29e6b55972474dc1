import random

import pytest

from feedermend import api
from feedermend.agent.grid.demand import at_hour
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.grid.topology import lockout, trace
from feedermend.agent.restoration.planner import plan_restoration
from feedermend.agent.restoration.request import Options, after_faults
from feedermend.sim.random_networks import random_network
from tests.support.exhaustive import settings_optimum
from tests.support.pandapower_check import bus_voltages, solved_net
from tests.support.tpc_active import CONTROLS, PERIOD, tpc_active

AMPLE_S = 60
NEEDING_A_SETTING = (7, 28, 38, 40, 47, 54)
HOURS = (12, 13, 14)


def small_active_network(seed):
    """Every choice in it is a switch, a tap or a capacitor step, so all can be listed. Its limits are tight."""
    data, draw = random_network(seed, 6, active=True, ties=2), random.Random(seed)
    data.pop("cold_load", None)
    for load in data["loads"]:
        load |= {"breaker": False, "sheddable": 0}
    for unit in data["generators"]:
        unit |= {"dispatchable": False, "reconnect_s": 0, "p_kw": unit["p_kw"] * draw.choice((1, 3)), "s_max_kva": None}
    for switch in data["switches"]:
        switch["make_break_a"] = 2000
    for source in data["sources"]:
        source["reverse_max_kw"] = draw.choice((None, 200))
    for line in data["lines"]:
        line |= {"r_ohm": 4 * line["r_ohm"], "x_ohm": 4 * line["x_ohm"], "i_max_a": draw.choice((None, None, 90))}
    grid = api.from_dict(data)
    voltages = power_flow(grid, at_hour(grid, grid.normal, HOURS[0])).v_pu.values()
    return data | {"v_min_pu": min(voltages) - 0.003, "v_max_pu": max(voltages) + draw.choice((0.003, 0.03))}


def worst_by_pandapower(grid, state):
    """How far past a limit each element is."""
    net = solved_net(grid, state)
    over = {}
    for bus, v in bus_voltages(net).items():
        low, high = grid.v_limits_pu[grid.bus_node[bus]]
        over[bus] = max(low - v, v - high)
    rated = {line.id for line in grid.network.lines if line.i_max_a}
    for name, percent in zip(net.line.feedermend_id, net.res_line.loading_percent.fillna(0), strict=True):
        over[name] = percent / 100 - 1 if name in rated else -1
    return over


def assert_pandapower_confirms_each_step(grid, plan, hour):
    state = at_hour(grid, lockout(grid, grid.normal, plan.faults), hour)
    inherited = worst_by_pandapower(grid, state)
    for step in plan.sequence:
        state = step.applied_to(state)
        assert not trace(grid, state).loops
        assert grid.fault_zone(plan.faults[0]) not in trace(grid, state).feed
        for element, over in worst_by_pandapower(grid, state).items():
            assert over <= max(inherited.get(element, 0), 0) + 3e-4, (str(step), element)


@pytest.mark.parametrize("seed", [*range(4), *NEEDING_A_SETTING])
def test_small_active_networks_get_the_optimum_of_exhaustive_search(seed):
    grid = api.from_dict(small_active_network(seed))

    def scenarios(state):
        return [at_hour(grid, state, hour) for hour in (HOURS if grid.profiles else HOURS[:1])]

    heads = [switch for switch in grid.network.switches if switch.kind == "breaker" and switch.closed]
    adjusted = False
    for fault in [f"line:{switch.line}" for switch in heads[:2]]:
        plan = api.plan(grid, fault, budget_s=AMPLE_S, hour=HOURS[0], policy=api.Policy(period_h=len(HOURS)))
        weights = {
            x.id: sum(grid.demand_kva(s, x).real for s in scenarios(grid.normal)) / len(scenarios(grid.normal))
            for x in grid.network.loads
        }
        assert (plan.weighted_unserved_kw, len(plan.changes)) == pytest.approx(
            settings_optimum(grid, fault, scenarios, weights), abs=1e-2
        )
        assert plan.optimal
        assert_pandapower_confirms_each_step(grid, plan, HOURS[0])
        adjusted |= plan.sequence != plan.steps
    assert adjusted == (seed in NEEDING_A_SETTING)


def two_feeders(*, line_a=100, **extra):
    """After a fault at bus f, the loads at a and b can only be fed over line "tie"."""
    line = {"r_ohm": 0.5, "x_ohm": 0.5}
    spans = [("head", "s", "f", "breaker"), ("fa", "f", "a", "load_break"), ("ab", "a", "b", "load_break")]
    return {
        "format": 1,
        "name": "two",
        "base_kv": 10,
        "v_min_pu": 0.9,
        "v_max_pu": 1.05,
        "buses": [{"id": bus} for bus in "sfabt"],
        "sources": [{"bus": "s"}, {"bus": "t"}],
        "lines": [
            *({"id": name, "from": a, "to": b, **line} for name, a, b, _ in spans),
            {"id": "tie", "from": "t", "to": "a", "i_max_a": line_a, **line},
        ],
        "switches": [
            *({"id": name, "bus": a, "line": name, "kind": kind, "closed": True} for name, a, _, kind in spans),
            {"id": "tie", "bus": "t", "line": "tie", "kind": "breaker", "closed": False},
        ],
        "loads": [{"id": bus, "bus": bus, "p_kw": 1000, "q_kvar": 0} for bus in "ab"],
        **extra,
    }


def actions(plan):
    return [(step.wait_s, str(step)) for step in plan.sequence]


def test_load_that_a_generator_was_masking_waits_for_it():
    unit = {"id": "g", "bus": "a", "p_kw": 600, "q_kvar": 0, "reconnect_s": 120}
    plan = api.plan(api.from_dict(two_feeders(generators=[unit])), "bus:f")
    assert actions(plan) == [(0, "open fa"), (0, "open ab"), (0, "close tie"), (120, "close ab")]
    assert (plan.unserved_kw, plan.optimal) == (0, True)


def test_a_generator_that_is_back_at_once_needs_no_wait():
    unit = {"id": "g", "bus": "a", "p_kw": 600, "q_kvar": 0, "reconnect_s": 0}
    plan = api.plan(api.from_dict(two_feeders(generators=[unit])), "bus:f")
    assert actions(plan) == [(0, "open fa"), (0, "close tie")]


def test_load_is_not_planned_on_a_generator_that_it_would_have_to_light_first():
    unit = {"id": "g", "bus": "b", "p_kw": 600, "q_kvar": 0, "reconnect_s": 120}
    plan = api.plan(api.from_dict(two_feeders(generators=[unit])), "bus:f")
    assert plan.unserved_kw == 1000
    assert (plan.optimal, plan.gap_kw) == (True, 0)


def test_cold_load_is_restored_in_stages():
    grid = api.from_dict(two_feeders(line_a=160, cold_load={"peak": 1.6, "rise_s": 600, "decay_s": 300}))
    assert not any(wait_s for wait_s, _ in actions(api.plan(grid, "bus:f")))
    plan = api.plan(grid, "bus:f", out_s=3600)
    assert actions(plan)[-1] == (600, "close ab")
    assert plan.unserved_kw == 0


def test_a_rejected_load_is_still_cold_when_it_is_reconnected():
    data = two_feeders(line_a=160, cold_load={"peak": 1.6, "rise_s": 600, "decay_s": 300})
    data["loads"][1] |= {"bus": "a", "breaker": True}
    plan = api.plan(api.from_dict(data), "bus:f", out_s=3600)
    assert actions(plan)[-1] == (600, "reconnect load b")


@pytest.mark.parametrize(
    ("limit", "change"),
    [
        ("overvoltage", {"v_max_pu": 1.01}),
        ("reverse_flow", {"sources": [{"bus": "s"}, {"bus": "t", "reverse_max_kw": 0}]}),
    ],
)
def test_a_zone_stays_dark_if_its_generator_would_pass_a_limit(limit, change):
    unit = {"id": "g", "bus": "b", "p_kw": 4000, "q_kvar": 0}
    plan = api.plan(api.from_dict(two_feeders(line_a=400, generators=[unit]) | change), "bus:f")
    assert (plan.unserved_kw, plan.bottleneck.kind, plan.optimal) == (1000, limit, True)


def test_a_dispatchable_generator_is_turned_down_before_its_zone_is_lit():
    unit = {"id": "g", "bus": "b", "p_kw": 4000, "q_kvar": 0, "dispatchable": True, "reconnect_s": 0}
    plan = api.plan(api.from_dict(two_feeders(line_a=400, generators=[unit]) | {"v_max_pu": 1.01}), "bus:f")
    [turned] = [step for step in plan.sequence if step.device.kind == "generator"]
    assert (plan.unserved_kw, plan.optimal) == (0, True)
    assert turned.setting.p_kw < 4000
    assert plan.margins.v_max_pu <= 1.01


def test_the_plan_holds_at_the_worst_hour_of_the_period():
    data = two_feeders(profiles=[{"id": "day", "hourly": [0.5] * 18 + [1.0] * 6}])
    grid = api.from_dict(data | {"loads": [load | {"profile": "day"} for load in data["loads"]]})
    short, long = (api.plan(grid, "bus:f", hour=10, policy=api.Policy(period_h=hours)) for hours in (8, 9))
    assert (short.unserved_kw, long.unserved_kw) == (0, 500)


def test_a_load_breaker_rejects_the_lesser_load_before_it_is_lit():
    data = two_feeders()
    data["loads"] = [data["loads"][0] | {"breaker": True}, data["loads"][1] | {"priority": 5}]
    plan = api.plan(api.from_dict(data), "bus:f")
    assert [text for _, text in actions(plan)][-1] == "close tie"
    assert (plan.shed_kw, plan.optimal) == ({"a": 1000}, True)
    assert {"load": "a", "shed": 1.0}.items() <= next(s for s in plan.to_json()["sequence"] if "load" in s).items()
    assert all("switch" in step for step in plan.to_json()["steps"])


def test_a_tap_moves_no_further_than_it_must():
    data = two_feeders(line_a=400) | {"v_min_pu": 0.995}
    data["buses"].append({"id": "hv"})
    data["sources"][1] = {"bus": "hv"}
    data["regulators"] = [{"id": "R", "from": "hv", "to": "t", "tap": {"step_percent": 0.625, "min": -8, "max": 8}}]
    plan = api.plan(api.from_dict(data), "bus:f")
    assert "set tap R to 2" in [text for _, text in actions(plan)]
    assert plan.unserved_kw == 0


def test_one_of_two_parallel_transformers_is_isolated_and_the_other_carries_on():
    size = {"s_kva": 3000, "uk_percent": 6, "ur_percent": 0.5}
    data = two_feeders(transformers=[{"id": name, "from": "hv", "to": "s", **size} for name in ("T1", "T2")])
    data["buses"].append({"id": "hv", "kv": 60})
    data["sources"][0] = {"bus": "hv"}
    breaker = {"kind": "breaker", "closed": True}
    data["switches"] += [
        {"id": f"{t}{bus}", "bus": bus, "line": t, **breaker} for t in ("T1", "T2") for bus in ("hv", "s")
    ]
    grid = api.from_dict(data)
    assert lockout(grid, grid.normal, ["line:T1"]).opened == {"tie", "T1hv", "T1s"}
    assert (api.plan(grid, "line:T1").unserved_kw, api.plan(grid, "bus:b").unserved_kw) == (0, 1000)
    assert api.plan(grid, "bus:s").unserved_kw == 1000


def test_the_tap_changer_restores_what_switching_alone_cannot_on_the_taiwan_network():
    plan = api.plan(tpc_active(*CONTROLS), "bus:47", budget_s=AMPLE_S, **PERIOD)
    assert (plan.weighted_unserved_kw, plan.optimal) == (0, True)
    assert any(step.device.kind == "tap" for step in plan.sequence)


def test_the_search_alone_finds_a_plan_that_leaves_one_zone_dark_and_rejects_a_load_in_the_next():
    data = two_feeders(line_a=20)
    data["buses"].append({"id": "c"})
    data["lines"].append({"id": "bc", "from": "b", "to": "c", "r_ohm": 0.1, "x_ohm": 0.1})
    data["switches"].append({"id": "bc", "bus": "b", "line": "bc", "kind": "load_break", "closed": True})
    data["loads"] = [
        {"id": "kept", "bus": "a", "p_kw": 300, "q_kvar": 0},
        {"id": "rejected", "bus": "a", "p_kw": 200, "q_kvar": 0, "breaker": True},
        {"id": "c", "bus": "c", "p_kw": 1000, "q_kvar": 0},
    ]
    grid = api.from_dict(data)
    plan = plan_restoration(grid, after_faults(grid, ["bus:f"], options=Options(effort=2000)))
    assert (plan.unserved_kw, plan.optimal) == (1200, True)
