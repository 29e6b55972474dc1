"""OpenDSS as the judge of the converter, the power flow and the plans."""

import json

import pytest

from feedermend import api
from feedermend.adapters.files.networks import load_grid, write_network
from feedermend.agent.grid.flow.powerflow import power_flow
from tests.support.cli import cli_json
from tests.support.opendss import TAP_STEP_PU, end_state_breaches, referee, worst_voltage_error
from tests.support.shared import CHECKOUT, shared_file

ODDITIES = CHECKOUT / "tests/files/samples/oddities.dss"


def master(name):
    return shared_file(f"foreign/opendss/{name}/Master.dss")


@pytest.fixture(scope="module")
def ieee123():
    return load_grid(master("ieee123"))


@pytest.mark.parametrize("name", ["oddities", "ieee13", "ieee123", "epri_ckt5", "ieee9500"])
def test_every_node_has_the_voltage_that_opendss_finds(name, tmp_path):
    path = ODDITIES if name == "oddities" else master(name)
    write_network(load_grid(path), tmp_path / "saved.json")
    grid = load_grid(tmp_path / "saved.json")
    assert worst_voltage_error(path, power_flow(grid, grid.normal).v_pu_by_node) < 5e-5


def planned(grid, faults, regulators):
    return api.plan(grid, faults, budget_s=30, policy=api.Policy(regulators=regulators)).to_json()


def test_with_frozen_taps_every_step_for_every_fault_of_ieee123_is_accepted():
    dss = referee()
    judged = dss["Grid"](master("ieee123"))
    plans = cli_json("study", master("ieee123"), "--regulators", "frozen", "--jobs", 1)["plans"]
    assert any(step["action"] == "close" for plan in plans for step in plan["steps"])
    assert [dss["judge"](judged, p["faults"], p["steps"], p["lockout"])["broken"] for p in plans] == [[]] * len(plans)


def test_with_regulators_acting_every_end_state_of_ieee123_is_accepted():
    judged = referee()["Grid"](master("ieee123"), 0.95 - TAP_STEP_PU, 1.05 + TAP_STEP_PU, controls="act")
    plans = cli_json("study", master("ieee123"), "--jobs", 1)["plans"]
    assert [end_state_breaches(judged, plan) for plan in plans] == [[]] * len(plans)


def test_the_reference_faults_of_ieee123_restore_as_much_as_the_best_known(ieee123):
    for best in json.loads(shared_file("foreign/opendss/ieee123/best_frozen.json").read_text())["plans"]:
        assert planned(ieee123, best["faults"], "frozen")["unserved_kw"] <= best["unserved_kw"] + 0.5


def test_the_demo_heals_ieee123_from_its_master_file():
    done = cli_json("demo", master("ieee123"))
    assert {"switch": "sw7", "action": "close"} in done["steps"]
    assert done["violations"] == []
