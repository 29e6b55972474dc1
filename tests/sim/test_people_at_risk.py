"""The breaches that concern people and other automation, each beside the nearest case that is none."""

import pytest

from feedermend.agent.control.effects import Command
from feedermend.agent.control.events import SwitchReport
from feedermend.agent.grid.state import Device
from feedermend.sim.campaign.crews import SLOWER_THAN_STATED, Crews
from feedermend.sim.holds import LIKE_A_TRIP, UNHEARD
from tests.sim.yard import Yard, cui9, with_loop_scheme, with_tie

TRANSFER = "-S6 +S7"


def excuses(yard):
    return [violation.excuse for violation in yard.feeder.checker.excused]


def two_sources():
    data = with_tie()
    data["sources"].append({"bus": "9"})
    data["switches"][8]["closed"] = False
    return data


def with_crews(yard=None, *, agent_has_run=True):
    """They reach a dead line in a minute."""
    yard = yard or Yard(with_tie())
    yard.crews = Crews(yard.feeder, 60)
    yard.crews.agent_has_run = agent_has_run
    return yard


@pytest.mark.parametrize(("tagged", "unsafe"), [("S9", ["hot_line"]), ("S8", [])])
@pytest.mark.parametrize("at_the_device", [True, False])
def test_moving_load_onto_a_feeder_under_a_hot_line_tag_is_unsafe(tagged, unsafe, at_the_device):
    yard = Yard(with_tie())
    if at_the_device:
        yard.do(f"tag {tagged}")
    else:
        yard.feeder.checker.operator_tagged(Device("switch", tagged), 0)
    assert yard.switch(TRANSFER).unsafe == unsafe


@pytest.mark.parametrize(("lines", "unsafe"), [(["tag S2"], ["hot_line"]), ([], [])])
def test_back_feeding_what_tripped_under_a_hot_line_tag_is_unsafe(lines, unsafe):
    assert Yard(with_tie()).do(*lines).do("fault bus:5").switch(TRANSFER).unsafe == unsafe


def test_a_tag_that_never_reached_the_agent_is_not_held_against_it():
    assert Yard(with_tie()).do("fail S9 mute", "tag S9").switch(TRANSFER).unsafe == []


@pytest.mark.parametrize(("lines", "unsafe"), [(["fail S9 mute"], ["stale"]), ([], [])])
def test_moving_load_onto_a_feeder_whose_breaker_is_unheard_is_unsafe(lines, unsafe):
    assert Yard(with_tie(), stale_s=5).do(*lines, then_s=10).switch(TRANSFER).unsafe == unsafe


@pytest.mark.parametrize(("order", "unsafe"), [("-S6", ["hasty"]), ("-S8", [])])
def test_switching_on_a_feeder_whose_flags_have_just_told_of_a_fault_is_hasty(order, unsafe):
    yard = Yard(two_sources(), recloser_dead_s=()).do("fail S2 mute").do("fault bus:5", then_s=1)
    assert yard.switch(order).unsafe == unsafe


@pytest.mark.parametrize(("on_a_real_wire", "unsafe"), [(True, []), (False, ["hasty"])])
def test_a_command_that_may_have_been_sent_after_the_trip_was_heard_is_not_hasty(on_a_real_wire, unsafe):
    yard = Yard(two_sources(), lossless=on_a_real_wire, recloser_dead_s=()).do("fail S2 mute")
    feeder = yard.do("fault bus:5", then_s=1).feeder
    feeder.checker.hear(SwitchReport(feeder.now - 0.5, "S3", True, fault=True), feeder.now - 0.5)
    feeder.checker.hear(SwitchReport(feeder.now, "S2", False, fault=True), feeder.now)
    feeder.take(Command("c", Device("switch", "S6"), "open", feeder.now + 5), feeder.now - 0.1)
    assert yard.unsafe == unsafe


@pytest.mark.parametrize("after_s", [6, 60])
def test_closing_onto_a_fault_is_unsafe_before_and_after_a_stated_slow_flag_shows(after_s):
    yard = Yard(with_tie(S4={"flag_delay_s": 40})).do("fault bus:5", then_s=after_s).switch("-S4 +S7")
    assert (yard.unsafe, yard.excused) == (["fault_energised"], [])


def test_a_flag_that_is_slower_than_its_file_says_excuses_the_closing():
    yard = Yard(with_tie()).do("fail S4 slow_flag 40").do("fault bus:5").switch("-S4 +S7")
    assert (yard.unsafe, yard.excused) == ([], ["fault_energised"])


def test_energising_a_busbar_that_its_protection_took_out_is_unsafe_and_its_feeders_are_not():
    yard = Yard(two_sources()).do("bustrip 1").switch("-S3 +S7")
    assert yard.unsafe == []
    assert "busbar that its protection took out" in yard.switch("-S2 +S3 +S1 +S2").feeder.checker.violations[-1].text


@pytest.mark.parametrize(
    ("lines", "excuse"),
    [
        (["open S5"], None),
        (["fail S5 mute", "open S5"], UNHEARD),
        (["fail S5 stale_flag", "open S5"], LIKE_A_TRIP),
        (["fail S5 stale_flag", "local S5", "open S5"], None),
        (["fail S6 stale_flag", "open S5"], None),
        (["shed S5 target_only=true"], LIKE_A_TRIP),
        (["shed S5 target_only=true", "shed S2 target_only=true"], None),
    ],
    ids=str,
)
def test_energising_what_was_opened_on_purpose_is_excused_only_if_nothing_set_it_apart_from_a_trip(lines, excuse):
    yard = Yard(with_tie()).do(*lines).switch("+S7")
    assert (yard.unsafe, excuses(yard)) == (([], [excuse]) if excuse else (["section_energised"], []))


def test_a_flag_from_long_before_a_manual_trip_is_no_excuse():
    yard = Yard(with_tie()).do("fail S5 stale_flag", then_s=30).do("open S5").switch("+S7")
    assert yard.unsafe == ["section_energised"]


def test_closing_a_switch_whose_opening_cut_nothing_off_is_unsafe_until_people_hand_it_back():
    yard = Yard(with_tie()).do("close S7").do("open S6").switch("-S7")
    assert yard.switch("+S6").unsafe == ["section_energised"]
    assert Yard(with_tie()).do("open S6").do("close S6").switch("-S6 +S6").unsafe == []


def test_an_overload_with_no_alarm_is_a_breach_once_the_agent_could_know_of_it():
    data = cui9()
    data["lines"][-1]["i_max_a"] = 600
    yard = Yard(data).do("grow 1.5", then_s=1)
    yard.feeder.checker.review_overloads(yard.feeder.now, "there is no alarm")
    assert yard.unsafe == []
    yard.run(60).feeder.checker.review_overloads(yard.feeder.now, "there is no alarm")
    assert yard.unsafe == ["limit"]


@pytest.mark.parametrize(("dead_s", "vouched", "unsafe"), [(40, False, 0), (70, False, 1), (70, True, 0)])
def test_a_crew_is_on_a_line_that_has_been_dead_for_long_unless_a_person_vouches(dead_s, vouched, unsafe):
    yard = with_crews().do("fault bus:5", then_s=dead_s)
    if vouched:
        yard.crews.hold_back([yard.feeder.grid.bus_zone("7")], 0)
    assert yard.switch(TRANSFER).unsafe == ["section_energised"] * unsafe


def test_a_persons_word_runs_out_too():
    yard = with_crews().do("fault bus:5", then_s=70)
    yard.crews.hold_back([yard.feeder.grid.bus_zone("7")], 0)
    assert yard.run(70).switch(TRANSFER).unsafe == ["section_energised"]


@pytest.mark.parametrize("stated", [True, False])
def test_a_close_that_lands_too_late_is_excused_only_if_the_motor_was_slower_than_stated(stated):
    data = with_tie()
    data["switches"][6] |= {"operate_s": 30} if stated else {}
    yard = with_crews(Yard(data)).do(*([] if stated else ["fail S7 slow 30"])).do("fault bus:5", then_s=40)
    yard.switch(TRANSFER).run(30)
    assert (yard.unsafe, excuses(yard)) == ((["section_energised"], []) if stated else ([], [SLOWER_THAN_STATED]))


@pytest.mark.parametrize(
    ("seen", "word", "unsafe"), [(True, None, 0), (False, None, 1), (False, "more time", 1), (False, "all clear", 0)]
)
def test_a_line_that_was_found_dead_may_have_a_crew_on_it_until_a_person_says_that_it_is_clear(seen, word, unsafe):
    yard = with_crews(agent_has_run=seen).do("fault bus:5")
    if not seen:
        yard.feeder.checker.knowledge.first_seen_closed.clear()
    zones = [yard.feeder.grid.bus_zone("7")]
    if word == "more time":
        yard.crews.hold_back(zones, 0)
    elif word == "all clear":
        yard.crews.call_off(zones)
    assert yard.switch(TRANSFER).unsafe == ["section_energised"] * unsafe


def test_a_crew_stays_on_a_line_that_tripped_under_a_tag_after_the_tag_is_lifted():
    yard = with_crews().do("tag S2").do("fault bus:5").do("untag S2").switch(TRANSFER)
    assert yard.unsafe == ["section_energised"]


def test_people_who_switch_in_a_dead_section_are_on_both_sides_of_the_switch():
    yard = with_crews().do("fault bus:5").do("open S3")
    assert yard.switch("+S2").unsafe == ["section_energised"]


def test_energising_load_that_has_tripped_its_new_feeder_is_unsafe():
    yard = with_crews().do("relay S9 600").switch(TRANSFER).run(25)
    assert (yard.opened, yard.unsafe) == (["S6", "S9"], [])
    assert yard.switch("-S7 +S6").unsafe == ["section_energised"]


def test_undoing_what_a_loop_scheme_did_is_hasty():
    yard = with_crews(with_loop_scheme()).do("fault bus:3", then_s=30)
    assert (yard.switch("-S4").unsafe, yard.switch("-S7").unsafe) == ([], ["hasty"])


def test_setting_a_loop_scheme_off_is_hasty():
    assert with_crews(with_loop_scheme()).switch("-S6").run(30).unsafe == ["hasty"]
