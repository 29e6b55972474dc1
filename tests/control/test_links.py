"""Devices that say little, say it late, or keep the wrong time."""

from dataclasses import replace

import pytest

from feedermend.agent.control.events import SwitchReport
from feedermend.agent.grid.state import Device
from feedermend.sim import stimuli as do
from tests.support.district import A2_HEALED, START, District, district

BY_EXCEPTION = {"report_s": 1800}
FEEDER_A = "a1 a2 a3"


def quiet(**control):
    """Its devices report by exception, and have had nothing to say for some minutes."""
    return District(district(every=BY_EXCEPTION), **control).run(200)


def test_the_silence_of_devices_that_report_by_exception_is_no_news():
    site = quiet().run(600)
    view = site.view()
    assert (view.phase, view.reason, view.alarms, site.said("stale")) == ("watching", "", (), [])
    assert not any(switch.stale for switch in view.switches.values())
    assert site.fault("a2").run(5).dark == "a2"


def test_every_device_is_polled_at_the_start():
    site = quiet()
    site.kill()
    site.happen(do.HandOpen("D3"), do.DeviceTag("B1")).run(60)
    started_at = site.now
    site.start()
    view = site.run(1).view()
    assert site.polled(started_at) == set(site.grid.switches)
    assert (view.switches["D3"].closed, view.switches["B1"].tagged) == (False, True)


def test_every_device_is_polled_when_its_link_comes_back():
    site = quiet()
    site.set_link(up=False)
    site.run(60).set_link(up=True)
    assert site.polled(site.now) == set(site.grid.switches)


def test_a_trip_has_its_area_polled_and_no_other_feeder():
    site = quiet(mode="advisory")
    site.fail("A2 A3", "mute")
    tripped_at = site.now
    site.fault("a1").run(2)
    assert {"A2", "A3"} <= site.polled(tripped_at) <= {"A1", "A2", "A3", "AB"}


def test_polls_narrow_the_suspect_area_to_the_fault():
    assert quiet().fault("a1").run(5).incident("A1").faults[0].buses == ("a1",)


def test_the_tie_and_the_helping_breaker_are_polled_before_the_close():
    site = quiet(mode="approve").fault("a2").run(100)
    approved_at = site.now
    site.approve("A1")
    site.until(lambda: "close AB" in site.operations)
    assert {"AB", "B1"} <= site.polled(approved_at)
    assert site.polled(approved_at).isdisjoint({"C2", "C3", "D2", "D3", "CD"})


@pytest.mark.parametrize(
    "unheard", [do.DeviceTag("B1"), do.DeviceTag("AB"), do.Local("AB"), do.HandOpen("B1")], ids=repr
)
def test_the_poll_before_a_close_finds_what_a_lost_report_would_have_told(unheard):
    site = quiet().fail("AB B1", "mute").run(1).happen(unheard).run(1)
    for name in ("AB", "B1"):
        site.feeder.devices.switches[name].failures.clear()
    assert site.fault("a2").run(30).dark.startswith("a2 a3")
    assert "close AB" not in site.operations


def test_a_device_that_reports_by_exception_and_does_not_answer_is_not_operated():
    site = quiet().fail("AB", "silent").fault("a2").run(40)
    assert (site.dark, site.view().switches["AB"].stale) == ("a2 a3", True)
    assert site.recover("AB").run(10).dark == "a2"


def test_a_trip_whose_reports_were_lost_is_found_by_a_routine_poll():
    site = quiet().fail("A1 A2 A3 AB", "mute").fault("a2").run(5)
    for controller in site.feeder.devices.switches.values():
        controller.failures.clear()
    assert site.run(120).incident("A1").faults[0].buses == ("a2",)


@pytest.mark.parametrize("bus", ["a1", "a2", "a3"])
def test_a_site_that_never_answers_a_poll_is_healed_by_the_same_steps(bus):
    answering, older = District(), District(start=False)
    older.fail(" ".join(older.grid.switches), "no_polls").start()
    for site in (answering, older.run(6)):
        assert site.fault(bus).run(30).dark == bus
    assert (older.operations, older.alarm_kinds, older.said("stale")) == (answering.operations, ["fault"], [])


def test_devices_that_report_often_are_not_polled_at_rest():
    assert District().run(60).polled(START + 6) == set()


@pytest.mark.parametrize("stated_in", ["the network", "the configuration"])
@pytest.mark.parametrize("delay_s", [5, 70, 111])
def test_a_slow_indicators_clear_is_not_believed_until_it_has_had_its_time(delay_s, stated_in):
    if stated_in == "the network":
        site = District(district(A2={"flag_delay_s": delay_s}, A3={"flag_delay_s": delay_s}))
    else:
        site = District(flag_delay_s=delay_s).fail("A2 A3", "slow_flag", delay_s)
    assert site.fault("a2").run(delay_s).dark == FEEDER_A
    assert (site.run(20).dark, site.feeder.counts["lockout"], site.alarms("slow")) == ("a2", 1, [])


def test_a_flag_that_resets_itself_while_a_slower_one_is_awaited_still_counts():
    site = District(district(A3={"flag_delay_s": 40})).fail("A1 A2", "self_resetting", 10)
    assert (site.fault("a2").run(60).dark, site.feeder.counts["lockout"]) == ("a2", 1)


def test_a_flag_that_resets_itself_while_the_plan_awaits_approval_still_counts():
    site = District(mode="approve").fail("A1 A2", "self_resetting", 10).fault("a2").run(30).restart().run(10)
    assert site.approve("A1") is None
    assert (site.run(10).dark, site.feeder.counts["lockout"]) == ("a2", 1)


def after_a_slow_flag():
    """A2's flag came 30 s late, while the plan was on show. All is back to normal."""
    site = District(mode="approve").fail("A2 C2", "slow_flag", 30).fault("a2").run(40)
    assert "a2" in site.incident("A1").faults[0].buses
    site.happen(do.Repair(), do.HandClose("A1")).run(20).operate("set_mode", mode="automatic")
    return site.run(60)


@pytest.mark.parametrize("bus", ["a2", "c2"])
def test_an_indicator_that_proved_slow_raises_an_alarm_and_its_like_are_waited_for_even_after_a_restart(bus):
    site = after_a_slow_flag().restart().run(10)
    [alarm] = site.alarms("slow")
    assert "A2 is slower than flag_delay_s" in alarm
    assert (site.fault(bus).run(60).dark, site.feeder.counts["lockout"]) == (bus, 2)


def test_an_operator_can_have_a_proven_slowness_forgotten():
    site = after_a_slow_flag().recover("A2 C2")
    assert site.operate("clear_failed", switch="A2") is None
    assert (site.alarms("slow"), site.fault("a1").run(10).dark) == ([], "a1")


@pytest.mark.parametrize("report_s", [4, 1800])
@pytest.mark.parametrize(("latency_s", "operate_s"), [(2, 5), (20, 5), (2, 45), (20, 45)])
def test_slow_links_and_motors_get_their_time_and_each_command_is_sent_once(latency_s, operate_s, report_s):
    site = District(district(every={"latency_s": latency_s, "operate_s": operate_s, "report_s": report_s}))
    site.fault("a2").until(lambda: site.status.phase == "restored", within_s=800).run(4 * latency_s)
    assert (site.dark, sorted(site.sent)) == ("a2", [*A2_HEALED, "reset A1", "reset A2"])
    assert (site.feeder.counts["expired"], site.alarm_kinds) == (0, ["fault"])


def test_one_slow_device_lengthens_no_wait_of_another():
    site = District(district(C2={"latency_s": 20, "operate_s": 45})).fail("A2", "stuck")
    assert site.fault("a2").run(15).view().switches["A2"].failed


def test_a_command_expires_by_the_link_of_its_own_device():
    site = District(district(A2={"latency_s": 20}))
    lives = {}
    site.before_command.append(lambda command: lives.setdefault(command.device.id, command.expires - site.now))
    site.fault("a2").run(150)
    assert lives["A3"] <= 5 < 20 < lives["A2"] <= 40


def test_a_tie_that_closes_after_its_command_timed_out_closes_no_loop():
    site = District(district(ties={"AD": ("a3", "d2")})).fail("AB AD", "slow", 40).fault("a2").run(120)
    assert (site.dark, site.alarms("loop"), site.incident("A1").phase) == ("a2", [], "restored")
    assert len({"close AB", "close AD"}.intersection(site.operations)) == 1


def test_a_switch_that_opens_after_its_command_timed_out_is_not_taken_for_someones_hand():
    site = District().fail("A3", "slow", 30).fault("a2").run(90)
    assert (site.dark, site.said("left_open"), site.view().switches["A3"].failed) == ("a2", [], None)


def test_a_motor_that_proved_slow_raises_an_alarm_and_is_given_its_time_from_then_on():
    site = District().fail("A3", "slow", 30).fault("a2").run(90).happen(do.Repair())
    [alarm] = site.alarms("slow")
    assert "A3 moves more slowly than operate_s" in alarm
    failures = len(site.said("failed"))
    site.operate("return_to_normal")
    assert (site.run(90).opened, len(site.said("failed"))) == (["AB", "CD"], failures)


def test_a_link_that_proves_slow_raises_an_alarm_and_its_device_is_waited_for():
    site = District().fail("A2", "late", 12).run(60)
    [alarm] = site.alarms("slow")
    assert "A2 come 12 s late" in alarm
    assert (site.fault("a2").run(90).dark, site.feeder.counts["lockout"]) == ("a2", 1)


def test_a_backlog_that_tells_of_a_fault_long_since_repaired_causes_no_switching():
    site = District().fail("A1 A2 A3 AB", "backlog").run(5).fault("a2").run(30)
    site.happen(do.Repair(), do.HandClose("A1")).run(60).recover("A1 A2 A3 AB").run(40)
    assert (site.operations, site.view().incidents) == ([], ())
    assert site.run(60).fault("a2").run(20).dark == "a2"


def resend(site, name, *, age_s=86_400, **fields):
    site.arrive(SwitchReport(site.now, name, ts=site.now - age_s, **{"closed": True, "fault": False} | fields))


@pytest.mark.parametrize("every", [{}, BY_EXCEPTION], ids=["periodic", "by exception"])
def test_day_old_states_that_a_bridge_sends_again_are_no_fault(every):
    site = District(district(every=every)).run(30)
    for _ in range(2):
        resend(site, "A1", closed=False, fault=True, lockout=True)
        resend(site, "A2", fault=True)
        resend(site, "A3")
        site.run(20)
    assert (site.commands, site.view().incidents, site.view().switches["A1"].closed) == ([], (), True)
    assert site.fault("a2").run(10).dark == "a2"


def test_a_day_old_state_does_not_lift_a_tag():
    site = quiet().happen(do.DeviceTag("B1")).run(5).fail("B1", "silent")
    resend(site, "B1", tagged=False)
    assert site.view().switches["B1"].tagged


def test_a_day_old_lockout_that_is_the_first_word_after_a_start_is_not_acted_on():
    site = District(start=False).fail("A1 A2 A3", "silent")
    site.start()
    resend(site, "A1", closed=False, fault=True, lockout=True)
    resend(site, "A2", fault=True)
    resend(site, "A3")
    site.run(30).recover("A1 A2 A3").run(80)
    assert (site.operations, site.view().incidents) == ([], ())
    assert site.fault("a2").run(10).dark == "a2"


@pytest.mark.parametrize("every", [{}, BY_EXCEPTION], ids=["periodic", "by exception"])
def test_a_clock_that_is_ahead_is_told_of_before_there_is_a_fault_and_is_allowed_for(every):
    site = District(district(every=every), start=False).fail("AB", "wrong_clock", 10)
    site.start()
    [alarm] = site.run(10).alarms("clock")
    assert "AB is 10 s ahead" in alarm
    assert alarm in site.status.reason
    assert (site.fault("a2").run(20).dark, site.feeder.counts["expired"]) == ("a2", 0)


def test_the_alarm_for_a_clock_ends_when_it_is_set_right():
    site = District().fail("AB", "wrong_clock", 10).run(10)
    assert site.alarms("clock")
    assert site.recover("AB").run(30).view().alarms == ()


@pytest.mark.parametrize(
    ("failure", "seconds", "told"),
    [
        ("wrong_clock", -3600, "3,600 s behind"),
        ("wrong_clock", 3600, "3,600 s ahead"),
        ("frozen_clock", 0, "stands still"),
    ],
)
def test_a_breaker_with_a_bad_clock_is_told_of_and_its_trip_is_still_news(failure, seconds, told):
    site = District().fail("A1", failure, seconds).run(40)
    assert told in site.alarms("clock")[0]
    assert "a3" not in site.fault("a2").run(40).dark


@pytest.mark.parametrize(
    "stamp", [lambda at: None, lambda at: at - START, lambda at: at + 0.8], ids=["none", "uptime", "near"]
)
def test_time_stamps_that_are_absent_or_no_date_or_nearly_right_raise_no_alarm(stamp):
    site = District(start=False)
    site.tamper = lambda event: [replace(event, ts=stamp(event.at)) if isinstance(event, SwitchReport) else event]
    site.start()
    assert (site.run(20).view().alarms, site.fault("a2").run(10).dark) == ((), "a2")


@pytest.mark.parametrize("report_s", [4, 1800])
def test_a_lockout_that_comes_in_a_backlog_is_as_old_as_its_time_stamp(report_s):
    site = District(district(every={"report_s": report_s}), restore_within_s=60).fail("A1 A2 A3 AB", "backlog")
    site.run(5).fault("a2").run(100).recover("A1 A2 A3 AB").run(40)
    assert (site.dark, site.operations) == (FEEDER_A, [])
    assert site.approve("A1") is None
    assert site.run(20).dark == "a2"


def test_a_flag_that_proves_slow_after_a_close_onto_its_fault_is_told_of_and_condemns_no_other_feeder():
    site = District(district(ties={"AD": ("a3", "d2")})).fail("A2", "slow_flag", 60).fault("a2").run(90)
    assert (site.feeder.counts["lockout"], len(site.alarms("slow"))) == (2, 1)
    assert site.approve("A1") is None
    assert site.run(20).dark == FEEDER_A


def test_the_alarm_for_a_clock_that_stood_still_ends_when_it_runs_again():
    site = District().fail("A1", "frozen_clock").run(40)
    assert site.alarms("clock")
    assert site.recover("A1").run(60).alarms("clock") == []


def test_flags_that_are_read_in_turn_before_their_breaker_belong_to_its_trip():
    site = District(district(every={"report_s": 10}))

    def read_in_turn(message):
        """With no time stamps, as over Modbus, and with the breaker's turn some seconds after the others'."""
        if not isinstance(message, SwitchReport):
            return [message]
        if message.switch == "A1" and tripped_at <= site.now < tripped_at + 5:
            return []
        return [replace(message, ts=None)]

    site.tamper, tripped_at = read_in_turn, site.now + 1
    site.run(0.5).feeder.poll(Device("switch", "A1"))
    assert site.run(0.5).fault("a2").run(60).dark == "a2"
