import math

import numpy as np
import pytest
from pandapower.converter.pypower import from_ppc

from feedermend.adapters.files.formats.draft import Choices
from feedermend.adapters.files.formats.matlab import Script
from feedermend.adapters.files.networks import read_network
from feedermend.agent.errors import InputError
from feedermend.agent.grid.flow.powerflow import power_flow
from tests.support.pandapower_check import bus_voltages, solve

CASE = """function mpc = small
% Réseau d'essai
mpc.version = '2';
mpc.baseMVA = 100/10;
mpc.bus = [
    1 3 0 0 0 0 1 1 0 66 1 1 1;
    2 1 900 0 0 0.5 1 1 0 11 1 1.05 0.95
    3, 1, 1200, 0, 0, 0, 1, 1, 0, 11, 1, ...
        1.05, 0.95;  % a comment; with [ in it
    4 1 -100 0 0 0 1 1 0 11 1 1.05 0.95;
];
mpc.gen = [1 0 0 Inf -Inf 1.03 10 1 10 0; 3 0.2 0.1 1 -1 1 10 1 1 0];
mpc.branch = [
    1 2 0.004 0.08 0 10 0 0 0.975 0 1 -360 360;
    3 2 0.05 0.04 0.002 5 0 0 0 0 1 -360 360;
    3 4 0.05 0.04 0 0 0 0 0 0 1 -360 360;
    2 4 0.05 0.04 0 0 0 0 0 0 0 -360 360;
];
mpc.bus_name = {'Grid'; 'O''Hare'; '50% c'; 'd'};
%{
mpc.baseMVA = 1;
%}
define_constants;
pf = 0.8;
mpc.bus(:, QD) = mpc.bus(:, PD) * tan(acos(pf));
mpc.bus(1:end, [PD, QD]) = mpc.bus(:, [PD QD]) / 1e3;
"""


def read(tmp_path, text, encoding="utf-8", **choices):
    (tmp_path / "case.m").write_text(text, encoding=encoding)
    return read_network(tmp_path / "case.m", Choices(**choices))


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("[1 -2 + 5, 3 - 1, 4-1 +2]", [[1, 3, 2, 3, 2]]),
        ("[-2^2 2^-1 2^3^2 8/2/2 1-2-3]", [[-4, 0.5, 64, 2, -4]]),
        ("[1. .5 1e-1; (1 + 2)*3 sqrt(4) pi]", [[1, 0.5, 0.1], [9, 2, math.pi]]),
        ("[2 4]./[1 2] .^ 2", [[2, 1]]),
        ("[1:3 7]", [[1, 2, 3, 7]]),
    ],
)
def test_arithmetic_is_read_as_matlab_reads_it(expression, value):
    assert Script(f"x = {expression};", "f", {}).variables["x"].tolist() == value


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_a_case_with_a_transformer_shunts_and_conversions(tmp_path, encoding):
    grid = read(tmp_path, CASE, encoding).grid
    demand = {1: (0, 0), 2: (0.9, 0.675), 3: (1.0, 0.8), 4: (-0.1, -0.075)}
    bus = [
        [n, 1 + 2 * (n == 1), *demand[n], 0, 0.5 * (n == 2), 1, 1, 0, 11 + 55 * (n == 1), 1, 1.1, 0.9] for n in demand
    ]
    ends = [
        [1, 2, 0.004, 0.08, 0, 10, 0, 0, 0.975],
        [3, 2, 0.05, 0.04, 0.002, 5, 0, 0, 0],
        [3, 4, 0.05, 0.04, *[0] * 5],
    ]
    tables = {
        "bus": bus,
        "gen": [[1, 0, 0, 9, -9, 1.03, 10, 1, 10, 0]],
        "branch": [[*r, 0, 1, -360, 360] for r in ends],
    }
    net = from_ppc({"version": "2", "baseMVA": 10} | {key: np.array(rows, float) for key, rows in tables.items()})
    assert power_flow(grid, grid.normal).v_pu == pytest.approx(bus_voltages(solve(net)), abs=1e-6)
    assert [bus.name for bus in grid.network.buses] == ["Grid", "O'Hare", "50% c", "d"]
    assert (grid.switches["S-3-2"].bus, grid.switches["S-3-2"].kind) == ("2", "breaker")
    assert grid.normal.opened == {"S-2-4"}
    assert grid.network.lines[0].i_max_a == pytest.approx(5000 / math.sqrt(3) / 11)


@pytest.mark.filterwarnings("ignore")
def test_a_generator_at_a_pv_bus_gets_the_reactive_power_that_holds_it(tmp_path):
    bus = [
        [n, kind, 0.3 * (n > 1), 0.1 * (n > 1), 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9] for n, kind in ((1, 3), (2, 1), (7, 2))
    ]
    gen = [[n, p_mw, 0, 99, -99, v_pu, 100, 1, 99, 0] for n, p_mw, v_pu in ((1, 0, 1.04), (7, 0.1, 1.02))]
    branch = [[a, b, 0.01, 0.02, 0, 0, 0, 0, ratio, 0, 1, -360, 360] for a, b, ratio in ((1, 2, 0), (7, 1, 1.02))]
    tables = {"bus": bus, "gen": gen, "branch": branch}
    text = "".join(f"mpc.{key} = [{'; '.join(' '.join(map(str, r)) for r in rows)}];\n" for key, rows in tables.items())
    conversion = read(tmp_path, f"mpc.baseMVA = 1;\n{text}")
    net = from_ppc({"version": "2", "baseMVA": 1} | {key: np.array(rows, float) for key, rows in tables.items()})
    v_pu = power_flow(conversion.grid, conversion.grid.normal).v_pu
    assert v_pu == pytest.approx(bus_voltages(solve(net)), abs=1e-6)
    assert v_pu["7"] == pytest.approx(1.02)
    assert any("holds its voltage" in r.text and r.elements == ("gen row 2",) for r in conversion.assumed)


def test_per_phase_units_are_seen_or_stated(tmp_path):
    text = CASE.replace(" 66 ", " 66/sqrt(3) ").replace(" 11 ", " 11/sqrt(3) ")
    with pytest.raises(InputError, match="ambiguous"):
        read(tmp_path, text)
    text = text.replace(" 11,", " 11/sqrt(3),")
    seen, literal = read(tmp_path, text), read(tmp_path, text, phases="three-phase")
    assert (seen.grid.network.base_kv, seen.grid.loads["L2"].p_kw) == (11, 2700)
    assert "per-phase" in seen.assumed[0].text
    assert literal.grid.loads["L2"].p_kw == 900
    v_pu = [power_flow(found.grid, found.grid.normal).v_pu for found in (seen, literal)]
    assert v_pu[0] == pytest.approx(v_pu[1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CASE + "mpc = scale_load(2, mpc);", "line 27: scale_load is not known"),
        (CASE + "if pf > 0\nend", "line 27: only assignments"),
        (CASE + "disp('hello')", "line 27: only assignments"),
        (CASE + "mpc.bus(9, 1) = 1;", "from 1 to 4"),
        (CASE + "x = mpc.bus * mpc.bus;", "element by element"),
        (CASE + "x = [1 2]';", "not understood"),
        (CASE + "x = " + "(" * 5000, "nested deeper"),
        (CASE + "x = 1:1e12;", "range"),
        (CASE + "mpc.bus(3, BUS_TYPE) = PV; mpc.gen(2, VG) = 0.05;", "gen row 2: no power flow holds this voltage"),
        (CASE + "mpc.bus(3, PD) = 1/0;", "bus row 3, PD"),
        (CASE + "mpc.branch(1, T_BUS) = 7;", "branch row 1: there is no bus 7"),
        (CASE.replace("4 1 -100 0", "4 1 -100"), "line 10: the row has 12 values"),
        (CASE[:200], "ends too soon"),
        (CASE.replace("'2'", "'1'"), "version 2"),
    ],
    ids=range(14),
)
def test_what_is_not_understood_is_refused_by_place(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
