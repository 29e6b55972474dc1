"""The agent on valley16, in virtual time."""

import pytest

from feedermend import api
from feedermend.adapters.points import Dropped, merge_points, report_from
from feedermend.agent.control.events import PoleReport
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.grid.state import Device
from feedermend.sim import stimuli as do
from feedermend.sim.campaign.scenario import run_scenario
from feedermend.sim.campaign.stage import FIRST_UNBALANCED_SEED
from feedermend.sim.campaign.tally import Tally
from tests.support.district import District
from tests.support.machine import Desk
from tests.support.shared import grid_named, network_data


def valley(**settings):
    return District(grid_named("valley16"), **settings)


def test_a_single_phase_fault_is_flagged_on_its_phase_and_healed():
    site = valley().fault("s2", phases="b").run(2)
    assert [pole.phase for pole in site.view().switches["S2"].report.poles if pole.fault] == ["b"]
    assert site.run(120).dark == "s2 mill"


def test_a_single_pole_lockout_is_an_alarm_and_nothing_is_switched():
    site = valley().fault("n4", phases="a").run(120)
    [text] = site.alarms("open_pole")
    assert text.startswith("N3 has tripped on phase A only")
    assert site.operations == []
    assert site.happen(do.Repair(None)).run(10).alarms("open_pole") == []


def test_nothing_is_fed_from_beyond_an_open_pole_until_it_is_mended():
    site = valley().happen(do.OpenPole("N5", "c")).run(10).fault("s2").run(60)
    assert "close Tie" not in site.operations
    assert "s4" in site.dark
    assert site.happen(do.HandClose("N5")).run(120).dark == "s2 mill"


def test_an_open_pole_is_remembered_over_a_restart():
    site = valley().happen(do.OpenPole("S3", "a")).run(10).fail("S3", "silent").restart().run(5)
    assert len(site.alarms("open_pole")) == 1


def test_poles_that_part_for_a_moment_raise_no_alarm():
    site = valley().fault("n4", phases="a", clears_after=1).run(60)
    assert not [notice for notice in site.notices if "phase missing" in notice.text]


@pytest.mark.parametrize(
    ("open_for_s", "flagged", "suspects"),
    [(1.5, "abc", ["3", "4", "5"]), (1.5, "a", ["5"]), (0.2, "abc", ["3", "4", "5"]), (0.02, "abc", ["5"])],
)
def test_a_lockout_on_other_phases_in_the_dead_time_of_one_pole_may_be_a_second_fault(open_for_s, flagged, suspects):
    def poles(opened, flags):
        return tuple(PoleReport(phase, phase not in opened, phase in flags) for phase in "abc")

    desk = Desk(mode="advisory")
    desk.say("S2", fault=True, poles=poles("a", "a"))
    desk.run(open_for_s).fields["S2"]["poles"] = poles("abc", flagged)
    desk.say("S3", fault=True)
    desk.say("S4", fault=True)
    desk.say("S2", closed=False, lockout=True)
    assert desk.run(10).suspects == suspects


def test_the_estimate_finds_the_phase_whose_load_has_grown(tmp_path):
    data = network_data("valley16")
    for load in data["loads"]:
        if load["id"] in ("s2a", "s3a", "s4a"):
            load |= {"p_kw": 1.6 * load["p_kw"], "q_kvar": 1.6 * load["q_kvar"]}
    actual = api.from_dict(data)
    flow = power_flow(actual, actual.normal)
    rows = [
        f"{name},{phase.upper()},{pole.kva.real},{pole.kva.imag}"
        for name in ("South", "S2", "S3", "S4")
        for phase, pole in flow.at_poles(name).items()
    ]
    (tmp_path / "readings.csv").write_text("\n".join(["switch,phase,p_kw,q_kvar", *rows]))
    found = api.estimate(grid_named("valley16"), tmp_path / "readings.csv")
    assert found.load_kva["s4a"].real == pytest.approx(1.6 * 91, rel=0.05)
    assert found.load_kva["s4b"].real == pytest.approx(70, rel=0.05)


def test_no_unbalanced_scenario_is_unsafe_or_stuck():
    tally = Tally.of(run_scenario(None, FIRST_UNBALANCED_SEED + number) for number in range(40))
    assert tally.failures == []
    assert tally.restored_share > 0.6


def report(fields):
    return report_from(Device("switch", "S"), 0, fields)


@pytest.mark.parametrize(
    "fields",
    [
        {"closed": [True, False, True], "fault": [False, True, False], "i_a": [10, 0, 30]},
        {"closed": {"L1": 1, "L2": 0, "L3": 1}, "fault": {"B": True}, "i_a": {"1": 10, "2": 0, "3": 30}},
        {
            "phases": {
                "a": {"closed": True, "i_a": 10},
                "b": {"closed": False, "fault": True, "i_a": 0},
                "c": {"closed": True, "i_a": 30},
            }
        },
        merge_points([*(("closed", on) for on in (1, 0, 1)), ("fault.b", 1), ("i_a", 30)], 12.47),
    ],
)
def test_an_open_pole_is_heard_however_it_is_told(fields):
    heard = report(fields)
    assert (heard.closed, heard.open_poles, heard.fault, heard.i_a) == (True, "b", True, 30)


@pytest.mark.parametrize(
    "fields",
    [
        {"closed": [True, False]},
        {"closed": [False, None, False]},
        {"closed": False, "phases": {phase: {"closed": True} for phase in "abc"}},
        {"closed": {"x": True}},
    ],
)
def test_poles_that_make_no_position_are_dropped(fields):
    with pytest.raises(Dropped):
        report(fields)


def test_an_earth_flag_counts_though_no_phase_has_one():
    assert report({"closed": True, "fault": {"a": False, "b": False, "c": False, "ground": True}}).fault
