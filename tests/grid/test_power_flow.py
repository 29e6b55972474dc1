import random
from dataclasses import replace

import numpy as np
import pytest

from feedermend import api
from feedermend.agent.grid.flow.batchflow import draws_kva
from feedermend.agent.grid.flow.limits import TOLERANCE, excesses
from feedermend.agent.grid.flow.meshed_batch import MeshedBatch
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.grid.flow.radial_batch import RadialBatch
from feedermend.agent.grid.flow.sweep import burden, first_sweep, sweep, tree_after, tree_of
from feedermend.agent.grid.state import Device, Setting
from feedermend.agent.grid.subnetworks import Subnetworks
from feedermend.agent.grid.topology import lockout
from feedermend.agent.restoration.feasibility.facts import facts
from feedermend.agent.switching.interlocks import StepRules, check_step
from feedermend.agent.switching.steps import Step
from feedermend.sim.random_networks import random_grid, random_network
from tests.support.active_network import active_network
from tests.support.pandapower_check import bus_voltages, solved_net
from tests.support.shared import grid_named

PUBLISHED = [
    ("baran33", 202.68, 0.9131),
    ("cavalcante44", 79.39, 0.9683),
    ("tpc84", 531.99, 0.9285),
    ("mantovani136", 320.36, 0.9307),
    ("bernal417", 708.94, 0.9301),
    ("kraftringen533", 534.16, 0.9585),
    ("reds880", 1496.44, 0.9561),
]


@pytest.mark.parametrize(("name", "losses_kw", "v_min_pu"), PUBLISHED)
def test_normal_states_have_the_published_losses(name, losses_kw, v_min_pu):
    flow = power_flow(grid_named(name), grid_named(name).normal)
    assert flow.losses_kw == pytest.approx(losses_kw, abs=0.01)
    assert min(flow.v_pu.values()) == pytest.approx(v_min_pu, abs=1e-4)


def test_every_active_element_agrees_with_pandapower():
    grid = api.from_dict(active_network())
    taps = {branch.id: branch.tap.max for branch in grid.branches.values() if branch.tap}
    for state in (grid.normal, replace(grid.normal, taps=taps)):
        assert power_flow(grid, state).v_pu == pytest.approx(bus_voltages(solved_net(grid, state)), abs=2e-5)


def test_power_through_a_switch_is_counted_from_its_own_bus():
    grid = grid_named("cui9")
    flow = power_flow(grid, grid.normal)
    assert flow.switch_kva["S6"].real == pytest.approx(5000, rel=0.01)
    assert flow.switch_kva["S8"] == pytest.approx(-5000 - 2000j)
    assert flow.source_kva["1"].real == pytest.approx(40_000 + flow.losses_kw)
    assert flow.switch_a("S7") == 0


def test_the_nearest_breaker_or_recloser_upstream_locks_out():
    grid = grid_named("cui9")
    tripped = {fault: lockout(grid, grid.normal, [fault]).opened - {"S7"} for fault in ("bus:2", "bus:5", "line:5-6")}
    assert tripped == {"bus:2": {"S1"}, "bus:5": {"S2"}, "line:5-6": {"S5"}}


@pytest.mark.parametrize("radial", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_a_batch_gives_the_excesses_of_single_flows(seed, radial):
    data = random_network(seed, 14, active=True)
    for line in data["lines"]:
        line |= {"b_us": 200, "g_us": 5}
    for transformer in data["transformers"]:
        transformer |= {"to_kv": 11.3, "i0_percent": 1, "s_max_kva": 500}
        transformer["tap"]["side"] = ("from", "to")[seed % 2]
    grid = api.from_dict(data | {"v_min_pu": 0.99, "v_max_pu": 1.0})
    tapped = [branch.id for branch in grid.branches.values() if branch.tap]
    states = [
        replace(
            grid.normal,
            load_kva={load.id: times * complex(load.p_kw, load.q_kvar) for load in grid.network.loads},
            taps=dict.fromkeys(tapped, times),
            capacitors=dict.fromkeys(grid.capacitors, 1),
        )
        for times in (2, -1)
    ]
    found = [{}, {}]
    for subnetwork in Subnetworks(grid, ()).around(grid.normal.opened, range(len(grid.zones))):
        live = {*subnetwork.roots, *subnetwork.zones}
        batch = (
            RadialBatch(grid, grid.normal, live, tree_of(grid, subnetwork))
            if radial
            else MeshedBatch(grid, grid.normal, live)
        )
        kva = np.array([draws_kva(grid, state)[batch.draws] for state in states])
        for case, row in zip(found, batch.excess(dict.fromkeys(tapped, np.array([2, -1])), kva), strict=True):
            case |= {limit: excess for limit, excess in zip(batch.limits, row, strict=True) if excess > TOLERANCE}
    for case, state in zip(found, states, strict=True):
        assert case
        assert case == pytest.approx(excesses(power_flow(grid, state)), abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_sweeps_of_trees_made_move_by_move_agree_with_the_power_flow(seed):
    grid, draw = random_grid(seed, 30, ties=8), random.Random(seed)
    subnetworks, opened = Subnetworks(grid, ()), grid.normal.opened
    demand, derived = facts(grid).nominal.node_pu, 0
    for name in draw.choices(list(grid.switches), k=80):
        before = subnetworks.around(opened, grid.switch_zones[name])
        after = subnetworks.after_moving(name, opened ^ {name}, before)
        assert set(after) == set(subnetworks.around(opened ^ {name}, grid.switch_zones[name]))
        if any(subnetwork.loop for subnetwork in after):
            continue
        opened ^= {name}
        for subnetwork in (each for each in after if each.made_from):
            tree = tree_after(grid, tree_of(grid, subnetwork.made_from[0]), subnetwork.made_from[1], subnetwork)
            solved = sweep(tree, demand[tree.nodes], first_sweep(tree, demand[tree.nodes]))
            flow = power_flow(grid, grid.normal.with_opened(opened))
            assert np.sqrt(solved.v2) == pytest.approx([abs(flow.node_v[node]) for node in tree.nodes], abs=1e-7)
            derived += 1
    assert derived


def test_burdens_never_understate_what_removing_load_gains():
    grid, draw = grid_named("baran33"), np.random.default_rng(1)
    tree = tree_of(grid, Subnetworks(grid, ()).at(grid.normal.opened, 1))
    demand = 2 * facts(grid).nominal.node_pu[tree.nodes]
    flow = sweep(tree, demand, first_sweep(tree, demand))
    low = int(flow.v2.argmin())
    on_voltage, on_current = burden(tree, flow, demand, "undervoltage", low), burden(tree, flow, demand, "overload", 1)
    for share in (0.05, 0.3, 0.8) * 10:
        off = draw.random(len(demand)) < share
        lighter = sweep(tree, demand * ~off, first_sweep(tree, demand * ~off))
        assert on_voltage[off].sum() * 0.7 <= lighter.v2[low] - flow.v2[low] <= on_voltage[off].sum()
        assert flow.i2[1] - lighter.i2[1] <= on_current[off].sum()


@pytest.mark.parametrize(
    ("opened", "action", "switch", "rules"),
    [
        ({"S2", "S7"}, "open", "S4", []),
        ({"S2", "S7"}, "close", "S2", ["energises"]),
        ({"S2", "S7"}, "open", "S2", ["position"]),
        ({"S2", "S7"}, "open", "S6", ["blocked"]),
        ({"S2", "S5", "S7"}, "close", "S7", ["rating"]),
        ({"S7"}, "open", "S4", ["rating"]),
        ({"S3"}, "close", "S3", ["loop"]),
        ({"S1", "S8"}, "close", "S8", ["energises", "rating", "limit"]),
    ],
)
def test_the_interlocks_name_each_rule_broken(opened, action, switch, rules):
    grid = grid_named("cui9")
    guards = StepRules(frozenset({grid.bus_zone("5")}), frozenset({Device("switch", "S6")}))
    step = Step(Device("switch", switch), action)
    found = check_step(grid, grid.normal.with_opened(frozenset(opened)), step, guards)
    assert list(dict.fromkeys(breach.rule for breach in found)) == rules


def test_a_setting_out_of_range_is_refused():
    grid = api.from_dict(active_network())
    wrong = Setting(position=150, p_kw=1e9, shed=1.5)
    for device in grid.controls():
        assert [b.rule for b in check_step(grid, grid.normal, Step(device, "set", wrong), StepRules())] == ["range"]
