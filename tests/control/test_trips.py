"""From the devices' reports to a located fault, for devices that send little and in any order."""

import pytest

from feedermend.agent.control.effects import Command, FindPlan, Notice
from feedermend.agent.control.events import SwitchReport
from tests.support.machine import CUI9_SEQUENCE, Desk


def test_a_lockout_is_healed_and_the_flags_are_reset_afterwards():
    desk = Desk()
    desk.fault("bus:5")
    desk.run(20)
    actions = [f"{command.action} {command.device.id}" for command in desk.of(Command)]
    assert actions == ["open S4", "reset S2", *CUI9_SEQUENCE[1:], "reset S1", "reset S3", "reset S4"]
    assert (desk.dark, desk.view.phase, desk.view.unserved_kw) == (["5"], "restored", 5000)
    assert len({command.id for command in desk.of(Command)}) == len(actions)


def test_isolation_begins_with_the_last_flag_that_matters_and_the_plan_is_asked_for_next():
    desk = Desk()
    desk.say("S2", closed=False, fault=True, lockout=True)
    desk.say("S4", fault=True)
    desk.say("S3", fault=True)
    assert (desk.view.phase, desk.view.reason) == ("locating", "waiting for flags from S5")
    assert [effect.device.id for effect in desk.say("S5") if isinstance(effect, Command)] == ["S4"]
    assert desk.of(FindPlan) == []
    assert desk.run(0).request.faults == ("bus:5",)


def test_flags_may_all_come_before_the_trip():
    desk = Desk()
    for name in ("S2", "S3", "S4"):
        desk.say(name, fault=True)
    desk.now += 0.1
    desk.say("S5")
    desk.now += 0.1
    assert any(isinstance(effect, Command) for effect in desk.say("S2", closed=False, lockout=True))


def test_a_report_that_was_held_up_from_before_the_fault_clears_nothing():
    desk = Desk()
    desk.give(SwitchReport(desk.now, "S3", True, ts=500.0, fault=False))
    desk.now += 1.5
    desk.say("S2", closed=False, fault=True, lockout=True)
    desk.give(SwitchReport(desk.now, "S3", True, ts=500.2, fault=False))
    assert desk.view.reason == "waiting for flags from S3"


def test_a_successful_reclose_needs_no_switching():
    desk = Desk()
    desk.fault("bus:5", lockout=False)
    desk.run(2).say("S2", closed=True)
    desk.run(120)
    assert (desk.operations, desk.view.phase, desk.view.incident) == ([], "watching", None)
    assert not any(fields["fault"] for fields in desk.fields.values())


def test_with_no_lockout_field_it_waits_out_the_dead_time():
    desk = Desk()
    desk.fault("bus:5", lockout=None)
    assert desk.run(14).operations == []
    assert desk.run(10).moves == CUI9_SEQUENCE


def test_a_device_that_denies_lockout_is_held_for_until_it_admits_it():
    desk = Desk()
    desk.fault("bus:5", lockout=False)
    desk.run(100)
    assert (desk.operations, desk.view.phase) == ([], "holding")
    assert "S2 tripped" in desk.view.reason
    desk.say("S2", lockout=True)
    assert desk.run(20).dark == ["5"]


@pytest.mark.parametrize("lockout", [True, None])
def test_a_lockout_found_at_the_start_is_planned_for_and_waits_for_a_person(lockout):
    desk = Desk(start=False)
    desk.fault("bus:5", lockout=lockout)
    desk.start()
    assert (desk.run(60).operations, desk.view.plan.awaits_approval) == ([], True)
    assert "did not see the outage begin" in desk.view.reason
    assert desk.operate("approve", plan_id=desk.plan_id) is None
    assert desk.run(30).moves == CUI9_SEQUENCE


def test_a_flagged_recloser_beyond_a_lockout_that_nobody_heard_may_hide_a_second_fault():
    desk = Desk(start=False)
    desk.fault("bus:5")
    desk.fields["S5"]["fault"] = True
    desk.start()
    assert desk.run(30).suspects == ["3", "4", "5", "6"]


@pytest.mark.parametrize(("absent_is_clear", "suspects"), [(False, ["5", "6", "7"]), (True, ["5"])])
def test_devices_that_send_the_flag_only_when_it_is_set(absent_is_clear, suspects):
    desk = Desk(start=False, absent_flag_is_clear=absent_is_clear)
    for fields in desk.fields.values():
        fields["fault"] = None
    desk.start()
    desk.run(5).fault("bus:5")
    assert desk.suspects == suspects


def test_a_silent_device_widens_the_area_after_a_bounded_wait_and_is_not_operated():
    desk = Desk()
    desk.silent = {"S5"}
    desk.fault("bus:5")
    assert desk.run(7).operations == []
    desk.run(20)
    assert desk.suspects == desk.dark == ["5", "6"]
    assert "open S5" not in desk.operations
    desk.silent = set()
    assert desk.run(30).suspects == ["5", "6"]


def test_nothing_is_closed_before_a_late_flag_that_contradicts():
    desk = Desk()
    desk.silent = {"S6"}
    desk.fault("bus:4")
    desk.run(3)
    assert desk.operations
    assert all(step.startswith("open") for step in desk.operations)
    desk.silent = set()
    desk.say("S6", fault=True)
    desk.run(30)
    assert {"4", "7"} <= set(desk.suspects) <= set(desk.dark)


def test_a_flag_left_from_an_earlier_event_proves_nothing():
    desk = Desk(mode="advisory")
    desk.say("S5", fault=True)
    desk.run(30).fault("bus:5")
    assert desk.suspects == ["5", "6"]


def test_a_stray_flag_is_reset_but_not_while_its_breaker_is_silent():
    desk = Desk()
    desk.silent = {"S2"}
    desk.say("S3", fault=True)
    desk.run(60)
    assert (desk.of(Command), desk.view.phase) == ([], "holding")
    desk.silent = set()
    desk.run(10)
    assert (desk.fields["S3"]["fault"], desk.view.phase) == (False, "watching")


def test_an_upstream_breaker_that_trips_out_of_turn_is_closed_again():
    desk = Desk()
    for name in ("S2", "S3", "S4"):
        desk.say(name, fault=True)
    desk.say("S1", closed=False, fault=True, lockout=True)
    assert desk.run(30).dark == ["5"]


def test_two_devices_that_trip_on_one_fault():
    desk = Desk()
    desk.say("S1", closed=False, fault=True, lockout=True)
    desk.say("S2", closed=False, fault=True, lockout=True)
    desk.say("S3", fault=True)
    desk.say("S4", fault=True)
    assert desk.run(30).dark == ["5"]


def test_a_breaker_that_locks_out_above_a_reclosed_device_may_have_a_fault_of_its_own():
    desk = Desk()
    desk.say("S1", closed=False, fault=True, lockout=True)
    desk.say("S2", closed=False, fault=True, lockout=False)
    desk.say("S3", fault=True)
    desk.say("S4", fault=True)
    desk.run(1).say("S2", closed=True)
    assert {"2", "5"} <= set(desk.run(30).suspects)
    assert "close S1" not in desk.operations


def test_a_fault_not_yet_located_keeps_its_flags_when_the_breaker_above_locks_out():
    desk = Desk(report_wait_s=30)
    desk.silent = {"S5"}
    desk.fault("bus:5")
    for name in ("S1", "S3", "S4"):
        desk.say(name, fault=False)
    desk.run(10).say("S1", closed=False, fault=True, lockout=True)
    desk.run(5).silent = set()
    assert "5" in desk.run(30).suspects
    assert "5" in desk.dark


def test_a_second_fault_after_restoration():
    desk = Desk()
    desk.fault("bus:5")
    desk.run(30).fault("bus:7")
    desk.run(30)
    assert desk.suspects == ["5", "7"]
    assert desk.dark == ["5", "6", "7"]


@pytest.mark.parametrize("flagged", [True, False])
def test_a_close_that_trips_is_never_repeated_from_any_side(flagged):
    desk = Desk()
    desk.fault("bus:5")
    desk.on_command = lambda command: "lost" if command.action == "close" else None
    desk.run(1)
    assert desk.operations == ["open S4", "close S2"]
    desk.on_command = lambda command: None
    desk.say("S2", closed=True, lockout=False)
    desk.say("S2", closed=False, lockout=True, fault=flagged)
    assert desk.run(60).dark == ["3", "4", "5", "6", "7"]
    assert desk.operate("approve", plan_id=desk.plan_id) is None
    assert desk.run(60).operations.count("close S2") == 1
    assert (desk.dark, desk.suspects) == (["3", "4", "5"], ["3", "4", "5"] if flagged else ["5"])


def test_a_lost_source_is_isolated_and_its_load_transferred():
    desk = Desk("cui49")
    zone = next(z for z in desk.grid.zones if z.sources and any(name == "S1" for name, _ in z.switches))
    desk.say("S1", v_pu=1.0)
    desk.say("S1", v_pu=0.0)
    assert desk.run(4).operations == []
    desk.run(30)
    assert desk.request.faults == (f"source:{zone.sources[0]}",)
    assert "open S1" in desk.moves
    [lost] = (notice for notice in desk.of(Notice) if notice.kind == "source_lost")
    assert desk.view.unserved_kw < lost.unserved_kw


def test_one_dead_voltage_sensor_is_no_lost_source():
    desk = Desk()
    desk.say("S3", v_pu=1.0)
    desk.say("S1", v_pu=0.0)
    desk.run(60)
    assert (desk.operations, desk.view.incident) == ([], None)
