"""Estimates, overload and active networks, against the simulator's physics."""

import pytest

from feedermend.agent.control.settings import ControlSettings
from feedermend.agent.grid.state import Device
from feedermend.agent.grid.validation import build_grid
from feedermend.agent.restoration.request import Options, Policy
from feedermend.sim import stimuli as do
from feedermend.sim.campaign.rig import Rig
from feedermend.sim.settings import SimSettings
from tests.support.shared import network_data

NOON_UTC = 1_767_225_600.0 + 12 * 3600


def cui9(rating_a=None, **tables):
    """With a rating on the helping feeder's first line. Each bus draws about 230 A."""
    data = network_data("cui9") | tables
    if rating_a:
        data["lines"][-1]["i_max_a"] = rating_a
    return data


def started(data, sim=None, **control):
    settings = ControlSettings(mode="automatic", planner=Options(effort=300), estimate_every_s=10, **control)
    sim = SimSettings(report_s=4, utc_offset_h=settings.utc_offset_h, **(sim or {}))
    rig = Rig(build_grid(data, "test"), settings, sim, start=NOON_UTC)
    rig.start()
    rig.requests = []
    planner = rig.agent.planner
    rig.agent.planner = lambda request: rig.requests.append(request) or planner(request)
    return rig


def after_fault(rig, seconds=40):
    rig.run(18)
    rig.feeder.inject(do.Fault("bus:5"))
    rig.run(seconds)
    assert not rig.feeder.checker.violations
    return rig.feeder.dark_buses()


@pytest.mark.parametrize(("growth", "dark"), [(1.0, ["5"]), (1.25, ["5", "6"])])
def test_plans_use_the_loads_estimated_before_the_fault(growth, dark):
    rig = started(cui9(1050))
    rig.feeder.inject(do.LoadGrowth(growth))
    assert after_fault(rig) == dark
    assert rig.requests[0].state.load_kva["L6"].real == pytest.approx(5000 * growth, rel=0.03)


def test_an_outage_that_is_reported_late_does_not_spoil_the_estimate():
    rig = started(cui9())
    rig.feeder.inject(do.Fail(Device("switch", "S2"), "mute"), at=NOON_UTC + 17)
    rig.feeder.inject(do.Recover(Device("switch", "S2")), at=NOON_UTC + 60)
    assert after_fault(rig, 80) == ["3", "4", "5", "6", "7"]
    assert rig.requests[0].state.load_kva["L6"].real == pytest.approx(5000, rel=0.03)


def test_grown_load_is_remembered_though_the_breaker_was_last_heard_before_every_estimate_that_is_kept():
    data = cui9(1050)
    next(switch for switch in data["switches"] if switch["id"] == "S2")["report_s"] = 3600
    rig = started(data)
    rig.feeder.inject(do.LoadGrowth(1.25))
    rig.run(55)
    assert after_fault(rig) == ["5", "6"]
    assert rig.requests[0].state.load_kva["L6"].real == pytest.approx(6250, rel=0.03)


def test_an_overload_of_the_new_configuration_is_relieved():
    data = cui9(1050)
    data["loads"][5]["sheddable"] = 1
    rig = started(data)
    assert after_fault(rig) == ["5"]
    rig.feeder.inject(do.LoadGrowth(1.2))
    rig.run(60)
    assert "overload" in {notice.kind for notice in rig.notices}
    assert rig.feeder.state.shed["L7"] > 0
    assert rig.status.phase == "restored"


def test_an_overload_that_cannot_be_relieved_is_held_with_its_reason():
    rig = started(cui9(1050))
    after_fault(rig)
    rig.feeder.inject(do.LoadGrowth(1.2))
    rig.run(90)
    assert (rig.status.phase, len(rig.requests)) == ("holding", 2)
    assert "the rating of 1-9" in rig.status.reason


def test_settings_are_sent_confirmed_and_put_back():
    data = cui9(900)
    data["loads"][4]["sheddable"] = 0.8
    rig = started(data)
    assert after_fault(rig) == ["5"]
    assert 0 < rig.feeder.state.shed["L6"] <= 0.8
    rig.feeder.inject(do.Repair(None))
    assert rig.operate("return_to_normal") is None
    rig.run(40)
    assert (rig.feeder.unserved_kw(), rig.view().incident, list(rig.feeder.checker.violations)) == (0, None, [])


def test_load_that_a_generator_masked_waits_for_its_return():
    generator = {"id": "G", "bus": "7", "p_kw": 4000, "q_kvar": 1500, "reconnect_s": 120}
    rig = started(cui9(850, generators=[generator]))
    rig.feeder.devices.switches["S5"].directional = rig.feeder.devices.switches["S6"].directional = True
    assert after_fault(rig) == ["5", "6"]
    assert rig.requests[0].state.tripped_generators == {"G"}
    assert rig.requests[0].state.load_kva["L7"].real == pytest.approx(5000, rel=0.05)
    assert rig.status.phase == "switching"
    rig.run(150)
    assert (rig.feeder.dark_buses(), list(rig.feeder.checker.violations)) == (["5"], [])


def test_cold_load_is_restored_in_stages():
    rig = started(cui9(1050, cold_load={"peak": 1.35, "rise_s": 1, "decay_s": 100}))
    assert after_fault(rig) == ["5", "6"]
    rig.run(320)
    assert (rig.feeder.dark_buses(), list(rig.feeder.checker.violations)) == (["5"], [])


def test_a_brief_outage_leaves_the_cold_load_of_an_earlier_one():
    rig = started(cui9(cold_load={"peak": 2, "rise_s": 300, "decay_s": 1000}), sim={"metered_share": 0})
    rig.run(10)
    for off_s, on_s in (600, 100), (2, 100), (2, 10):
        rig.feeder.inject(do.HandOpen("S1"))
        rig.run(off_s)
        rig.feeder.inject(do.HandClose("S1"))
        rig.run(on_s)
    rig.feeder.inject(do.Fault("bus:5"))
    rig.run(10)
    true_kw = rig.feeder.state.load_kva["L2"].real
    assert true_kw > 1.5 * rig.grid.loads["L2"].p_kw
    assert rig.requests[0].state.load_kva["L2"].real == pytest.approx(true_kw, rel=0.02)


def test_the_hour_comes_from_the_event_time_and_the_configured_zone():
    rig = started(cui9(), utc_offset_h=-5)
    after_fault(rig)
    assert rig.requests[0].hour == pytest.approx(7, abs=0.02)


def test_an_emergency_rating_is_used_live_and_relieved_when_it_runs_out():
    data = cui9(900)
    data["loads"][5]["sheddable"] = 1
    policy = Policy(emergency=1.2, emergency_s=600, relief_s=600)
    rig = started(data, sim={"emergency": 1.2}, policy=policy)
    assert after_fault(rig, 300) == ["5"]
    assert not rig.feeder.state.shed.get("L7")
    assert "within its emergency rating until 12:1" in rig.status.reason
    rig.run(500)
    assert rig.feeder.state.shed["L7"] > 0
    assert not rig.feeder.checker.violations


@pytest.mark.parametrize(("strict", "dark"), [(False, ["7"]), (True, ["6", "7"])])
def test_a_feeder_that_was_overloaded_before_the_fault_is_put_back_as_it_was(strict, dark):
    data = cui9()
    data["loads"][5] |= {"p_kw": 10, "q_kvar": 0}
    data["lines"][1]["i_max_a"] = 900
    rig = started(data, policy=Policy(strict_limits=strict))
    rig.run(18)
    rig.feeder.inject(do.Fault("bus:7"))
    rig.run(60)
    assert (rig.feeder.dark_buses(), list(rig.feeder.checker.violations)) == (dark, [])
