"""Real networks of other tools, against pandapower's solution of the source."""

import json

import pandapower
import pytest
from typer.testing import CliRunner

from feedermend.adapters.files.networks import load_grid, read_network, write_network
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.grid.topology import lockout, trace
from feedermend.agent.grid.validation import build_grid
from feedermend.cli.main import build_app
from tests.support.end_states import end_state_faults
from tests.support.foreign_networks import MATPOWER, PANDAPOWER, foreign_network
from tests.support.pandapower_check import bus_voltages, solve
from tests.support.shared import network_data


@pytest.fixture(scope="module", params=[*PANDAPOWER, *MATPOWER])
def source(request, tmp_path_factory):
    path, v_pu, losses_kw = foreign_network(request.param, tmp_path_factory.mktemp("source"))
    return path, load_grid(path), v_pu, losses_kw


def test_it_solves_as_the_source_does(source):
    _, grid, v_pu, losses_kw = source
    flow = power_flow(grid, grid.normal)
    assert flow.v_pu == pytest.approx(v_pu, abs=1e-5)
    assert flow.losses_kw == pytest.approx(losses_kw, rel=1e-3)


def test_a_fault_on_a_line_trips_a_breaker_and_no_source(source):
    grid = source[1]
    live = trace(grid, grid.normal).feed
    for line in grid.network.lines[::5]:
        if grid.fault_zone(f"line:{line.id}") in live:
            state = lockout(grid, grid.normal, [f"line:{line.id}"])
            assert (len(state.opened - grid.normal.opened), state.lost_sources) == (1, set())


def test_study_runs_on_it_and_pandapower_confirms_the_end_states(source):
    """A sample. benchmarks/conversions.py takes every fault."""
    path, grid, *_ = source
    zones = [zone for zone in grid.zones if zone.loads and not zone.sources]
    faults = [f"--fault={zone.label}" for zone in zones[1 :: len(zones) // 2]]
    arguments = ["study", str(path), "--budget=0.3", "--jobs=1", "--json", *faults]
    plans = json.loads(CliRunner().invoke(build_app(arguments), arguments, catch_exceptions=False).stdout)["plans"]
    assert [end_state_faults(grid, plan) for plan in plans] == [[]] * len(faults)


@pytest.mark.parametrize("name", ["out.pp.json", "tables"])
def test_round_trips_lose_nothing(source, tmp_path, name):
    grid = source[1]
    write_network(grid, tmp_path / name)
    back = read_network(tmp_path / name)
    assert back.grid.network == grid.network
    assert back.assumed == back.left_out == ()
    if name == "out.pp.json":
        assert bus_voltages(solve(pandapower.from_json(str(tmp_path / name)))) == pytest.approx(source[2], abs=1e-6)


def test_pandapower_refutes_a_plan_that_overloads_or_feeds_the_fault():
    data = network_data("cui4")
    plan = {"faults": ["bus:3"], "sequence": [{"switch": "S4", "action": "close", "wait_s": 0}], "unserved_kw": 0}
    assert "bus 3 is live" in end_state_faults(build_grid(data), plan)
    data["lines"] = [line | {"i_max_a": 1} for line in data["lines"]]
    assert any("past its limit" in found for found in end_state_faults(build_grid(data), plan))
