"""What the agent leaves alone, and what it does when a device lets it down."""

import pytest

from feedermend.agent.control.effects import Command, PublishPlan
from feedermend.agent.control.events import CommandResult, JournalFailed, JournalRestored
from feedermend.agent.grid.validation import build_grid
from tests.support.machine import CUI9_SEQUENCE, Desk
from tests.support.shared import network_data


def at_operation(desk, number, act):
    """`act` runs as that operation is commanded. If it returns "lost", the command never arrives."""
    desk.on_command = lambda c: act() if c.action != "reset" and len(desk.operations) == number else None


@pytest.mark.parametrize("bar", ["tagged", "local", "operator", "stale"])
def test_the_plan_goes_round_a_switch_that_may_not_be_operated(bar):
    desk = Desk()
    if bar == "operator":
        assert desk.operate("tag", switch="S4") is None
    elif bar == "stale":
        desk.silent = {"S4"}
    else:
        desk.say("S4", **{bar: True})
    desk.run(20).fault("bus:5")
    desk.run(30)
    assert not [command for command in desk.of(Command) if command.device.id == "S4"]
    assert desk.dark == ["4", "5"]


@pytest.mark.parametrize("failure", ["stuck", "refusing"])
def test_a_failed_switch_is_isolated_one_further_out(failure):
    desk = Desk()
    getattr(desk, failure).add("S4")
    desk.fault("bus:5")
    desk.run(40)
    assert desk.operations.count("open S4") == 1
    assert desk.dark == ["4", "5"]
    assert desk.view.switches["S4"].failed
    getattr(desk, failure).clear()
    assert desk.operate("clear_failed", switch="S4") is None
    assert desk.run(30).dark == ["5"]


def test_only_the_position_confirms_a_command():
    desk = Desk()
    desk.stuck = {"S4"}
    desk.fault("bus:5")
    command = desk.run(1).view.command
    desk.give(CommandResult(desk.now, command.device, command.id, True))
    assert desk.run(8).operations == ["open S4"]
    assert command.expires < desk.now


def test_an_unanswered_close_leaves_the_position_unknown_until_it_reports():
    desk = Desk()
    at_operation(desk, 6, lambda: desk.silent.add("S8"))
    desk.fault("bus:5")
    desk.run(60)
    assert (desk.view.phase, desk.view.reason) == ("holding", "the position of S8 is unknown")
    assert desk.operations == CUI9_SEQUENCE
    desk.silent = set()
    view = desk.run(10).view
    assert (view.phase, view.switches["S8"].unknown, view.switches["S8"].failed) == ("restored", False, None)


@pytest.mark.parametrize("unseen", [False, True])
@pytest.mark.parametrize(("tripped", "suspects"), [(True, ["3", "4", "5"]), (False, ["5"])])
def test_a_breakers_flag_tells_whether_it_closed_and_tripped_between_reports(tripped, suspects, unseen):
    desk = Desk()

    def close_and_trip():
        desk.fields["S2"]["fault"] = tripped
        desk.on_command = lambda command: None
        return "lost"

    at_operation(desk, 2, close_and_trip)
    desk.fault("bus:5")
    desk.run(1)
    if unseen:
        desk.kill()
        desk.run(30).start()
    assert desk.run(40).suspects == suspects
    assert ("close S2" in desk.moves) == (unseen and not tripped)


@pytest.mark.parametrize("switch", ["S5", "S6"])
def test_what_someone_else_cut_off_is_never_energised(switch):
    desk = Desk()
    desk.say(switch, closed=False)
    assert desk.run(60).operations == []
    desk.fault("bus:3")
    assert "7" in desk.run(60).dark
    desk.operate("return_to_normal")
    assert desk.run(60).dark == (["6", "7"] if switch == "S5" else ["7"])


def test_load_shedding_is_not_taken_for_a_step_of_the_plan_on_show():
    desk = Desk(mode="approve")
    desk.fault("bus:5")
    desk.run(1).say("S5", closed=False, load_shed=True)
    desk.run(20).operate("approve", plan_id=desk.plan_id)
    assert desk.run(30).dark == ["3", "4", "5", "6", "7"]
    assert (desk.view.phase, desk.view.reason) == ("holding", "load is being shed at S5")


def test_a_section_tagged_during_the_outage_stays_dark():
    desk = Desk(mode="advisory")
    desk.fault("bus:5")
    desk.run(1).say("S6", tagged=True)
    desk.operate("set_mode", mode="automatic")
    assert desk.run(30).dark == ["5", "6", "7"]


def test_it_plans_from_the_actual_positions():
    desk = Desk(start=False)
    desk.fields["S7"]["closed"], desk.fields["S6"]["closed"] = True, False
    desk.start()
    desk.run(5).fault("bus:5")
    assert desk.run(30).dark == ["5", "6"]  # someone opened S6, so it stays open
    assert sorted(desk.moves) == ["close S2", "open S4", "open S5"]


def test_a_tag_placed_between_steps_stops_the_plan_before_anyone_is_interrupted():
    desk = Desk()
    at_operation(desk, 2, lambda: desk.say("S7", tagged=True))
    desk.fault("bus:5")
    assert not {"open S8", "close S7"} & set(desk.run(30).operations)


def test_someone_else_switching_meanwhile_makes_it_wait_for_a_person():
    desk = Desk()
    desk.fault("bus:5")
    desk.run(0.05).say("S6", closed=False)
    view = desk.run(60).view
    assert (desk.operations, view.phase, view.plan.awaits_approval) == (["open S4"], "proposed", True)
    assert "S6" in view.reason
    desk.operate("resume")
    assert "7" in desk.run(30).dark
    assert "3" not in desk.dark


def test_a_sectionalizer_that_measures_current_is_not_opened():
    desk = Desk()
    desk.fields["S4"]["i_a"] = 40.0
    desk.fault("bus:5")
    view = desk.run(60).view
    assert (desk.operations, view.phase) == ([], "holding")
    assert "S4 measures 40 A" in view.reason


def backfed_desk(**reading):
    desk = Desk(mode="advisory")
    desk.fault("bus:5")
    desk.run(5).fields["S3"].update(reading or {"v_pu": 0.98})
    return desk


def test_voltage_in_a_de_energised_section_is_an_alarm_for_as_long_as_it_lasts():
    desk = backfed_desk().run(15)
    assert desk.said("backfeed") == [
        "supply has been measured at S3, in a section that should be de-energised; treat it as live"
    ]
    assert [alarm.priority for alarm in desk.view.alarms if alarm.kind == "backfeed"] == ["high"]
    desk.say("S3", v_pu=0.0)
    assert [alarm.ended_at is None for alarm in desk.run(1).agent.machine.alarm_log() if alarm.kind == "backfeed"] == [
        False
    ]


def test_a_meter_that_is_slow_to_follow_a_trip_is_no_alarm():
    desk = Desk(mode="advisory")
    desk.fields["S3"]["v_pu"] = 0.98
    desk.fault("bus:5")
    desk.run(6).say("S3", v_pu=0.0)
    assert desk.run(30).said("backfeed") == []


def test_voltage_that_is_heard_before_the_close_that_brought_it_is_no_alarm():
    desk = backfed_desk()
    desk.say("S3")
    desk.run(0.5).say("S2", closed=True, lockout=None)
    assert desk.run(30).said("backfeed") == []


@pytest.mark.parametrize(("quantity", "reading"), [("voltage", {"v_pu": 0.98}), ("current", {"i_a": 40.0})])
def test_a_section_that_a_silent_tie_may_feed_is_not_switched(quantity, reading):
    desk = backfed_desk(**reading)
    desk.silent = {"S7"}
    desk.run(3).operate("set_mode", mode="automatic")
    view = desk.run(60).view
    assert (desk.operations, view.phase) == ([], "holding")
    assert f"S3 has measured {quantity} in a section that should be dead, so S7 may be closed" in view.reason


@pytest.mark.parametrize("meter_falls_silent", [False, True])
def test_a_supply_that_came_and_went_beside_a_silent_tie_waits_for_a_person_who_has_been_told(meter_falls_silent):
    desk = backfed_desk(v_pu=0.0).run(3)
    desk.silent = {"S7"}
    desk.say("S3", v_pu=0.98)
    desk.silent |= {"S3"} if meter_falls_silent else set()
    desk.run(2).say("S3", v_pu=0.0)
    desk.operate("set_mode", mode="automatic")
    assert (desk.run(30).operations, len(desk.said("backfeed"))) == ([], 1)
    desk.operate("resume")
    assert desk.run(30).operations[:1] == ["open S4"]


def test_a_section_that_measures_voltage_is_not_closed_onto():
    desk = Desk(mode="advisory")
    desk.fields["S3"]["v_pu"] = 0.98
    desk.fault("bus:5")
    desk.run(5).operate("set_mode", mode="automatic")
    view = desk.run(60).view
    assert (desk.operations, view.phase) == (["open S4"], "holding")
    assert "S3 measures voltage" in view.reason


@pytest.mark.parametrize("arrives", [True, False])
@pytest.mark.parametrize("step", range(1, 7))
@pytest.mark.parametrize("trouble", ["crash", "link"])
def test_the_job_is_finished_after_a_break_at_any_step(trouble, step, arrives):
    desk = Desk()
    broken = []

    def note_the_break():
        broken.append(True)
        desk.on_command = lambda command: None
        return None if arrives else "lost"

    at_operation(desk, step, note_the_break)
    desk.fault("bus:5")
    while not broken:
        desk.run(0.01)
    desk.kill() if trouble == "crash" else desk.link(up=False)
    desk.run(20)
    desk.start() if trouble == "crash" else desk.link(up=True)
    assert desk.run(40).moves == CUI9_SEQUENCE
    assert len(desk.operations) == (6 if arrives else 7)
    assert desk.view.phase == "restored"


def test_flags_are_not_given_up_on_while_the_link_is_down():
    desk = Desk()
    desk.say("S2", closed=False, fault=True, lockout=True)
    desk.link(up=False)
    desk.fields["S3"]["fault"] = desk.fields["S4"]["fault"] = True
    assert desk.run(120).view.phase == "holding"
    desk.link(up=True)
    assert desk.run(30).moves == CUI9_SEQUENCE


def test_nothing_is_commanded_without_the_journal():
    desk = Desk()
    desk.give(JournalFailed(desk.now, "disk full"))
    desk.fault("bus:5")
    view = desk.run(60).view
    assert (desk.of(Command), view.phase) == ([], "holding")
    assert "disk full" in view.reason
    assert desk.operate("resume")
    desk.give(JournalRestored(desk.now))
    assert desk.run(30).moves == CUI9_SEQUENCE


def test_isolation_does_not_wait_for_a_slow_solver():
    desk = Desk()
    desk.agent.solve_s = 2.0
    desk.fault("bus:5")
    assert sorted(desk.run(1).moves) == ["open S4", "open S5"]
    assert desk.of(PublishPlan) == []
    assert sorted(desk.run(30).moves) == sorted(CUI9_SEQUENCE)


def test_a_planner_that_keeps_failing_ends_in_a_hold():
    desk = Desk()
    desk.agent.planner = lambda request: None
    desk.fault("bus:5")
    view = desk.run(300).view
    assert (view.phase, len(desk.said("no_plan"))) == ("holding", 3)


def test_the_crew_stage_is_followed_and_never_commanded():
    data = network_data("cui9")
    data["switches"][6] |= {"remote": False, "kind": "load_break", "make_break_a": 800}
    desk = Desk(build_grid(data, "cui9"), start=False)
    desk.silent = {"S7"}
    desk.start()
    desk.run(5).fault("bus:5")
    view = desk.run(10).view
    assert (view.phase, view.switches["S7"].stale) == ("crew", False)
    for step, progress in zip(view.plan.plan.sequence, view.plan.progress, strict=True):
        assert step.crew == (progress == "pending")
        if step.crew and step.device.id == "S7":
            desk.say("S7", closed=True)
            assert desk.operate("mark_closed", switch="S7") is None
        elif step.crew:
            desk.say(step.device.id, closed=step.action == "close")
    assert (desk.run(10).dark, desk.view.phase) == (["5"], "restored")
    assert "close S7" not in desk.operations


def test_voltage_that_shows_just_after_a_section_goes_dark_is_asked_about_before_a_close():
    desk = Desk()
    desk.on_command = lambda command: command.device.id == "S7" and desk.fields["S7"].update(v_pu=1.0)
    desk.fault("bus:5")
    assert desk.run(30).moves == CUI9_SEQUENCE[:-1]
    assert "S7 measures voltage" in desk.view.reason
