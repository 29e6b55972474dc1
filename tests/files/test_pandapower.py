import copy
import json
import subprocess
import sys
from dataclasses import replace

import pandapower as pp
import pandapower.io_utils
import pandas as pd
import pytest

from feedermend import api
from feedermend.adapters.files.formats.draft import Choices
from feedermend.adapters.files.networks import read_network, write_network
from feedermend.agent.errors import InputError
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.grid.validation import build_grid
from tests.files.examples import RADIAL_EXAMPLES, difference_pu
from tests.support.active_network import active_network
from tests.support.end_states import end_state_faults
from tests.support.pandapower_check import bus_voltages, losses_kw, solve, solved_net

pytestmark = pytest.mark.filterwarnings("ignore")

ACTIVE = build_grid(active_network())


@pytest.fixture(scope="module")
def plain_net():
    """A 110/20 kV transformer, then cables from bus 1 to 2 to 3 to 4, with no switch."""
    net = pp.create_empty_network(f_hz=60)
    for index, kv in enumerate((110, 20, 20, 20, 20)):
        pp.create_bus(net, kv, name=f"Bus {index}", geodata=(index, 2.5))
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=-2)
    for bus in (2, 3, 4):
        add_cable(net, bus - 1, bus)
        pp.create_load(net, bus, 1.5, 0.4, scaling=0.8)
    return net


@pytest.fixture
def net(plain_net):
    return copy.deepcopy(plain_net)


def add_cable(net, near, far, km=3, **options):
    return pp.create_line(net, near, far, km, "NA2XS2Y 1x185 RM/25 12/20 kV", **options)


def add_transformer_of_another_vector_group(net):
    net.trafo.loc[pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV"), "shift_degree"] = 30.0


@pytest.fixture
def convert(net, tmp_path):
    def convert(**choices):
        pp.to_json(net, str(tmp_path / "net.json"))
        return read_network(tmp_path / "net.json", Choices(**choices))

    return convert


def assert_same_solution(grid, net, within=1e-5):
    flow, theirs = power_flow(grid, grid.normal), bus_voltages(solve(net))
    assert {bus: v for bus, v in flow.v_pu.items() if bus.isdigit()} == pytest.approx(theirs, abs=within)


def remarks(listed):
    return "\n".join(f"{remark.text}: {' '.join(remark.elements)}" for remark in listed)


def test_every_kind_of_element_that_can_be_represented(net, convert):
    pp.create_sgen(net, 3, 2, 0.1, scaling=0.5, sn_mva=2.5)
    pp.create_storage(net, 2, -0.3, 1, q_mvar=0.1)
    pp.create_storage(net, 2, 0.2, 1)
    pp.create_motor(net, 4, 0.4, 0.85, efficiency_percent=90, loading_percent=70)
    pp.create_shunt(net, 3, -0.3, 0.001, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, 2, 0.1, 0.2, 0.3, 0.4)
    pp.create_asymmetric_load(net, 3, 0.1, 0.2, 0.3, 0.1)
    pp.create_impedance(net, 4, far := pp.create_bus(net, 20), 0.01, 0.02, 2)
    pp.create_switch(net, far, last := pp.create_bus(net, 20), "b", z_ohm=2)
    pp.create_load(net, last, 0.5, 0.1, const_z_p_percent=40, const_i_q_percent=60)
    net.line.loc[0, ["parallel", "df"]] = 2, 0.8
    net.trafo.loc[0, ["parallel", "vn_lv_kv", "tap_side"]] = 2, 21, "lv"
    grid = convert().grid
    assert_same_solution(grid, net)
    assert grid.network.lines[0].i_max_a == pytest.approx(362 * 2 * 0.8)
    assert (grid.network.buses[3].name, grid.network.buses[3].x, grid.network.buses[3].y) == ("Bus 3", 3, 2.5)


def test_defaults_for_a_source_with_no_switches(net, convert):
    add_cable(net, 1, 4, in_service=False)
    conversion = convert()
    assert_same_solution(conversion.grid, net)
    assert {s.id: (s.bus, s.kind, s.closed) for s in conversion.grid.network.switches} == {
        "S-T0": ("0", "breaker", True),
        "S-0": ("1", "breaker", True),
        "S-1": ("2", "load_break", True),
        "S-2": ("3", "load_break", True),
        "S-3": ("1", "breaker", False),
        "S-3b": ("4", "load_break", False),
    }
    assert "head of each feeder (--breakers): S-T0 S-0" in remarks(conversion.assumed)
    assert convert(kind="sectionalizer").grid.switches["S-1"].kind == "sectionalizer"
    bare = convert(switches="as-given", breakers="as-given", out_of_service="locked").grid
    assert [(s.id, s.locked) for s in bare.network.switches] == [("S-3", True), ("S-3b", True)]


def test_a_source_with_switches_gets_only_its_feeder_breakers(net, convert):
    pp.create_switch(net, 3, 1, "l", type="DS")
    pp.create_switch(net, 3, 1, "l", type="LBS", closed=False)
    conversion = convert()
    assert_same_solution(conversion.grid, net)
    kinds = {s.id: s.kind for s in conversion.grid.network.switches}
    assert kinds == {"S0": "sectionalizer", "S1": "load_break", "S-0": "breaker"}
    assert "S-2" in convert(switches="every-line").grid.switches


def test_what_is_out_of_service_is_kept_and_takes_no_part(net, convert, tmp_path):
    pp.create_switch(net, 1, 0, "l", type="CB")
    pp.create_sgen(net, 2, 3, in_service=False)
    add_cable(net, 1, 3, in_service=False)
    net.bus.loc[4, "in_service"] = False
    grid = convert().grid
    assert_same_solution(grid, net)
    idle = grid.network.out_of_service
    assert [(e.id, e.p_kw) for e in (*idle.loads, *idle.generators)] == [("L2", 1200), ("G0", 3000)]
    assert all(grid.switches[name].locked for name in grid.normal.opened)
    for name in ("a.pp.json", "a.xlsx"):
        write_network(grid, tmp_path / name)
        assert read_network(tmp_path / name).grid.network == grid.network
    assert pp.from_json(str(tmp_path / "a.pp.json")).sgen.in_service.tolist() == [False]


def test_parallel_cables_become_one_and_a_loop_is_named(net, convert):
    add_cable(net, 2, 1, km=6)
    grid = convert().grid
    assert_same_solution(grid, net)
    assert grid.network.lines[0].i_max_a == pytest.approx(362 * 1.5)
    add_cable(net, 2, 4)
    with pytest.raises(InputError, match=r"(?s)switch 'S-\d'.*live loop.*--open"):
        convert()
    assert convert(opened=("S-4",)).grid.normal.opened == {"S-4"}


def test_taps(net, convert):
    assert not convert().grid.controls()
    assert convert(move_taps=True).grid.controls() == [("tap", "T0")]
    net.trafo["tap_changer_type"] = None
    conversion = convert()
    assert_same_solution(conversion.grid, net)
    assert "pandapower ignores it: trafo 0" in remarks(conversion.assumed)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda net: pp.create_gens(net, [3, 3], 1, vm_pu=[1.0, 1.02]), "gen 1: no power flow holds this voltage"),
        (lambda net: net.load.rename(columns={"p_mw": "P"}, inplace=True), "json: load: has no column p_mw .*'P'"),
        (lambda net: pp.create_dcline(net, 1, 4, 1, 1, 0, 1, 1), "dcline 0: cannot"),
        (lambda net: pp.create_impedance(net, 1, 4, 0.1, 0.1, 1, rtf_pu=0.2), "impedance 0: cannot"),
        (lambda net: net.trafo.__setitem__("tap_step_degree", 30.0), "trafo 0, tap_pos: a phase-shifting"),
        (lambda net: net.load.__setitem__("p_mw", float("nan")), "load 2, p_mw: is missing"),
        (lambda net: net.bus.drop(4, inplace=True), "line 2, to_bus: there is no usable bus 4"),
        (add_transformer_of_another_vector_group, "'T1': closes a loop through transformers"),
    ],
)
def test_refusals_name_the_element(net, convert, spoil, message):
    spoil(net)
    with pytest.raises(InputError, match=message):
        convert()


def test_the_layout_of_pandapower_2(net, tmp_path):
    solve(net)
    old = copy.deepcopy(net)
    old.trafo = old.trafo.drop(columns="tap_changer_type").assign(tap_phase_shifter=False)
    old.load = old.load.loc[:, ~old.load.columns.str.startswith("const")].assign(const_z_percent=0.0)
    old["bus_geodata"] = old.bus[[]].assign(x=7.0, y=8.0)
    old.bus = old.bus.drop(columns="geo")
    pp.to_json(old, str(tmp_path / "old.json"))
    conversion = read_network(tmp_path / "old.json")
    assert power_flow(conversion.grid, conversion.grid.normal).v_pu == pytest.approx(conversion.saved_v_pu, abs=1e-5)
    assert conversion.grid.network.buses[0].y == 8


def test_reading_needs_no_pandapower_and_loads_nothing_that_the_file_names(net, tmp_path):
    document = json.loads(pp.to_json(net))
    document["_object"]["extra"] = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    document["_object"]["load"]["_module"] = "planted"
    (tmp_path / "net.json").write_text(json.dumps(document))
    (tmp_path / "planted.py").write_text("")
    code = "import sys; from feedermend.adapters.files.networks import load_grid; grid = load_grid('net.json');"
    code += "print(len(grid.loads), {'planted', 'pandapower', 'pandas', 'openpyxl'} & sys.modules.keys())"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout == "3 set()\n"
    assert "converted from pandapower with defaults" in done.stderr


def test_a_state_goes_to_pandapower_whole():
    state = replace(
        ACTIVE.normal.switched("Sb", closed=False).switched("St", closed=True),
        taps={"T1": 2, "R": -5},
        capacitors={"C": 3},
        generation_kva={"G": 300 - 200j},
        load_kva={"Lc": 1500 + 100j},
        shed={"La": 0.3},
    )
    for changed in (state, replace(state, tripped_generators=frozenset("G")).switched("Kr", closed=False)):
        flow, net = power_flow(ACTIVE, changed), solved_net(ACTIVE, changed)
        assert bus_voltages(net) == pytest.approx(flow.v_pu, abs=2e-5)
        assert losses_kw(net) == pytest.approx(flow.losses_kw, rel=1e-3)


def test_a_round_trip_through_pandapower_itself_keeps_ours_and_takes_its_edits(tmp_path):
    write_network(ACTIVE, tmp_path / "a.pp.json")
    net = pp.from_json(str(tmp_path / "a.pp.json"))
    pp.to_json(net, str(tmp_path / "same.json"))
    assert read_network(tmp_path / "same.json").grid.network == ACTIVE.network
    net.load.loc[0, "p_mw"] = 2.0
    pp.create_load(net, 1, 0.1)
    pp.to_json(net, str(tmp_path / "edited.json"))
    loads = read_network(tmp_path / "edited.json").grid.loads
    assert (loads["La"].p_kw, loads["La"].priority, loads["L4"].bus) == (2000, 3, "a")


@pytest.mark.parametrize(
    "name", ["example_simple", "create_cigre_network_lv", "create_kerber_landnetz_kabel_1", "simple_mv_open_ring_net"]
)
def test_radial_networks_that_pandapower_ships(name, tmp_path):
    """`python -m benchmarks.conversions --examples` tries them all."""
    assert difference_pu(RADIAL_EXAMPLES[name](), tmp_path) < 1e-5


def assert_written_and_read_back(grid, folder):
    for name in ("a.json", "a.pp.json", "a.xlsx"):
        write_network(grid, folder / name)
        assert read_network(folder / name).grid.network == grid.network
    written = bus_voltages(solve(pp.from_json(str(folder / "a.pp.json"))))
    assert written == pytest.approx(power_flow(grid, grid.normal).v_pu, abs=1e-5)


def test_what_holds_a_voltage_gets_its_normal_reactive_power(net, convert):
    pp.create_gens(net, [4, 4, 0], [2, 1, 1], vm_pu=[1.03, 1.03, 1.02], scaling=0.5)
    pp.create_gen(net, 3, 5, vm_pu=0.9, in_service=False)
    pp.create_xward(net, 2, 0.4, 0.1, -0.6, 0.2, r_ohm=3, x_ohm=9, vm_pu=1.01)
    conversion = convert()
    assert_same_solution(conversion.grid, net)
    units = conversion.grid.generators
    assert [units[name].q_kvar for name in ("gen0", "gen1")] == pytest.approx(
        [500 * net.res_gen.q_mvar[:2].sum()] * 2, rel=1e-3
    )
    assert "does so in the normal state: gen 0 gen 1 gen 2 gen 3 xward 0" in remarks(conversion.assumed)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tap_side": "mv", "tap_pos": 2.5},
        {"tap_side": "hv", "tap_pos": -3, "tap_at_star_point": True, "tap_step_degree": 0.0},
        {"tap_side": "lv", "tap_pos": 4, "tap_at_star_point": True, "tap_step_degree": 0.0},
        {"tap_side": "lv", "tap_pos": 4, "tap_at_star_point": True},
        {"vk_mv_percent": 4.0, "vk_lv_percent": 22.0, "vkr_lv_percent": 1.5, "tap_side": "mv", "tap_pos": 3},
        {"vk_mv_percent": 30.0, "vkr_mv_percent": 1.5, "tap_side": "hv", "tap_pos": -2},
    ],
)
def test_a_three_winding_transformer_is_a_star(net, convert, options, tmp_path):
    net.trafo = net.trafo.drop(0)
    pp.create_load(net, third := pp.create_bus(net, 10), 9, 4)
    ratings = {"vn_hv_kv": 112, "vn_mv_kv": 21, "vn_lv_kv": 10.5, "sn_hv_mva": 40, "sn_mv_mva": 25, "sn_lv_mva": 16}
    usual = {f"{key}_{w}_percent": value for w in ("hv", "mv", "lv") for key, value in (("vk", 10.0), ("vkr", 0.3))}
    usual |= {"tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_step_percent": 1.2, "tap_changer_type": "Ratio"}
    pp.create_transformer3w_from_parameters(net, 0, 1, third, pfe_kw=30, i0_percent=0.1, **ratings, **usual | options)
    pp.create_switch(net, third, 0, "t3", type="CB")
    conversion = convert(switches="every-line")
    # Beside a negative leg, the magnetising branch stands a little off pandapower's place for it.
    assert_same_solution(grid := conversion.grid, net, 1e-4 if options.get("vk_mv_percent") == 30 else 1e-5)
    assert "meet at a bus of its own: trafo3w 0" in remarks(conversion.assumed)
    assert (grid.switches["S0"].line, grid.network.v_min_pu, bool(grid.network.regulators)) == (
        "T3W0-lv",
        0.9,
        "vk_mv_percent" in options,
    )
    if grid.network.regulators:
        assert_written_and_read_back(grid, tmp_path)
        plan = api.plan(grid, "line:1").to_json()
        assert (plan["unserved_kw"], end_state_faults(grid, plan)) == (2400, [])


def test_a_tap_between_two_positions(net, convert):
    net.trafo["tap_pos"] = -1.3
    conversion = convert()
    assert_same_solution(conversion.grid, net)
    assert conversion.grid.network.transformers[0].tap.position == -1
    assert "makes up the rest: trafo 0" in remarks(conversion.assumed)


def test_closed_switches_in_parallel_are_one_that_no_plan_relies_on(net, convert):
    pp.create_load(net, far := pp.create_bus(net, 20), 0.5)
    pp.create_switches(net, [4, far], [far, 4], "b", type=["CB", "LBS"])
    conversion = convert()
    assert_same_solution(conversion.grid, net)
    assert {s.id: (s.kind, s.locked) for s in conversion.grid.network.switches if s.to_bus} == {
        "S1": ("load_break", True)
    }
    assert "would isolate nothing: S0+S1" in remarks(conversion.assumed)
    assert not any(switch.locked for switch in convert(opened=("S0",)).grid.network.switches)


def test_parallel_couplers_between_two_transformers_stay_as_they_are(net, convert):
    pp.create_transformer(net, 0, other := pp.create_bus(net, 20), "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_switches(net, [1, 1], [other, other], "b", type="CB")
    assert [(s.id, s.locked) for s in convert().grid.network.switches if s.to_bus] == [("S0", False), ("S1", False)]


def test_a_fuse_is_a_fuse_and_an_unknown_type_is_named(net, convert):
    pp.create_switches(net, [1, 2, 3], [0, 1, 2], "l", type=["fuse", "Recloser", "XQ"])
    conversion = convert()
    assert [(s.kind, s.remote) for s in conversion.grid.network.switches] == [
        ("fuse", False),
        ("recloser", True),
        ("load_break", True),
    ]
    assert "not known: switch 2 (XQ)" in remarks(conversion.left_out)


def test_a_workbook_of_pandapower_reads_as_its_json_does(net, convert, tmp_path):
    pp.create_switch(net, 3, 2, "l", type="LBS", closed=False)
    pp.create_sgen(net, 2, 0.4, in_service=False)
    solve(net)
    # The steps of `to_excel`, which itself needs one more package.
    with pd.ExcelWriter(tmp_path / "net.xlsx") as writer:
        for name, frame in pandapower.io_utils.to_dict_of_dfs(net, True, include_empty_tables=False).items():
            frame.to_excel(writer, sheet_name=name[:31])
    from_json, from_workbook = convert(), read_network(tmp_path / "net.xlsx")
    assert from_workbook.grid.network == from_json.grid.network
    assert from_workbook.saved_v_pu == pytest.approx(from_json.saved_v_pu)


def test_a_file_of_pandapower_1_gets_one_message(net, convert):
    net.version = "1.6.1"
    net.load = net.load.rename(columns={"p_mw": "p_kw", "q_mvar": "q_kvar"})
    net.trafo = net.trafo.rename(columns={"sn_mva": "sn_kva", "vk_percent": "vsc_percent"})
    with pytest.raises(InputError, match=r"^\S+: is from pandapower 1\.6\.1, a version that is not read; open it with"):
        convert()
