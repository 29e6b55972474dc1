import copy
import json
import subprocess
import sys
from dataclasses import replace

import pandapower as pp
import pandapower.networks
import pytest

from feedermend.adapters.files.formats.draft import Choices
from feedermend.adapters.files.networks import read_network, write_network
from feedermend.agent.errors import InputError
from feedermend.agent.grid.powerflow import power_flow
from feedermend.agent.grid.validation import build_grid
from tests.support.active_network import active_network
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


def assert_same_solution(grid, net):
    flow, theirs = power_flow(grid, grid.normal), bus_voltages(solve(net))
    assert {bus: v for bus, v in flow.v_pu.items() if bus.isdigit()} == pytest.approx(theirs, abs=1e-5)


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
        (lambda net: pp.create_gen(net, 3, 1), "gen 0: cannot be represented"),
        (lambda net: pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV"), "trafo3w 0: cannot"),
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
    "make",
    [
        lambda: pandapower.networks.create_cigre_network_mv("all"),
        pandapower.networks.create_cigre_network_lv,
        pandapower.networks.simple_mv_open_ring_net,
    ],
)
def test_other_networks_that_pandapower_ships(make, tmp_path):
    pp.to_json(net := make(), str(tmp_path / "net.json"))
    assert_same_solution(read_network(tmp_path / "net.json").grid, net)
