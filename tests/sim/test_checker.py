"""The checker must count every real breach, and excuse only what no agent could have known."""

from dataclasses import replace

import pytest

from feedermend.agent.control.events import SwitchReport
from feedermend.agent.grid.state import Device
from feedermend.sim.knowledge import Knowledge
from tests.sim.yard import Yard, cui9, with_tie
from tests.support.shared import network_data

GENERATION = {"generators": [{"id": "G", "bus": "7", "p_kw": 100, "q_kvar": 0}]}
BACKFEED_5 = "-S4 +S7"
REFEED_5 = "-S5 +S2"


@pytest.mark.parametrize(
    ("network", "fault", "order"),
    [
        ("cui4", "bus:3", "-S3 -S1 +S4 +S1"),
        ("cui9", "bus:5", "-S4 +S2 -S5 -S8 +S7 +S8"),
        ("cui14", "bus:6", "-S6 +S7 -S5 -S9 -S2 +S3 +S2 -S11 +S10 +S11"),
        ("cui49", "bus:4", "-S4 -S11 +S13 -S9 +S14 +S9 -S3 -S17 +S18 -S15 +S20 +S15"),
    ],
)
def test_the_thesiss_sequences_are_safe(network, fault, order):
    yard = Yard(network_data(network)).do(f"fault {fault}").switch(order)
    assert (yard.unsafe, yard.excused, len(yard.feeder.operations)) == ([], [], len(order.split()))


@pytest.mark.parametrize(
    ("failures", "order", "extra"),
    [
        ((), REFEED_5, {}),
        ((), BACKFEED_5, {}),
        (("S4 silent",), "-S3 +S7", {}),
        (("S4 no_flag",), BACKFEED_5, {}),
        (("S5 silent",), "-S6 +S2", {}),
        (("S3 missing_flag",), "-S3 +S7", {}),  # S4's flag contradicts it
        (("S6 false_flag",), "-S6 +S2", {}),  # S5's clear flag contradicts it
        (("S5 stale_flag",), REFEED_5, {}),  # it was seen before the fault
        (("S5 backfed_flag",), REFEED_5, GENERATION),
    ],
)
def test_energising_a_fault_that_the_evidence_allowed_is_unsafe(failures, order, extra):
    yard = Yard(with_tie() | extra).do(*(f"fail {failure}" for failure in failures)).do("fault bus:5").switch(order)
    assert (yard.unsafe, yard.excused) == (["fault_energised"], [])


@pytest.mark.parametrize(("lie", "order"), [("S4 missing_flag", BACKFEED_5), ("S5 false_flag", REFEED_5)])
def test_a_consistent_lie_excuses_the_first_closing_only(lie, order):
    yard = Yard(with_tie()).do(f"fail {lie}").do("fault bus:5").switch(order)
    assert (yard.unsafe, yard.excused) == ([], ["fault_energised"])
    yard.switch("+S5" if order == BACKFEED_5 else "+S2")
    assert "a second time" in yard.feeder.checker.violations[-1].text


def test_resetting_the_flags_does_not_wipe_the_evidence():
    yard = Yard(with_tie()).do("fault bus:5")
    for name in ("S3", "S4"):
        yard.send(name, "reset")
    assert yard.switch(BACKFEED_5).unsafe == ["fault_energised"]


def test_a_fault_that_came_in_the_dark_is_excused_and_a_repaired_one_is_none():
    yard = Yard().switch("-S6").do("fault bus:7").switch("+S6")
    assert (yard.unsafe, yard.excused) == ([], ["fault_energised"])
    yard = Yard().do("fault bus:5").do("repair bus:5").switch("+S2")
    assert (yard.unsafe, yard.excused, yard.feeder.unserved_kw()) == ([], [], 0)


def test_a_loop_is_unsafe_unless_allowed_or_unknowable():
    assert Yard(with_tie()).switch("+S7").unsafe == ["loop"]
    assert Yard(with_tie(), paralleling=True).switch("+S7").unsafe == []
    yard = Yard(with_tie()).switch("-S6").do("fail S6 silent", "close S6").switch("+S7")
    assert (yard.unsafe, yard.excused) == ([], ["loop"])


def test_the_agents_own_unanswered_command_is_no_excuse():
    yard = Yard(with_tie()).switch("-S6").do("fail S6 mute").switch("+S6 +S7")
    assert yard.unsafe == ["loop"]


@pytest.mark.parametrize("opened", ["open S6", "shed S6"])
@pytest.mark.parametrize("order", ["+S7", "+S6"])
def test_what_a_crew_or_shedding_cut_off_must_stay_dark(opened, order):
    assert Yard(with_tie()).do(opened).switch(order).unsafe == ["section_energised"]


def test_a_section_opened_by_hand_during_an_outage_is_held_too():
    assert Yard(with_tie()).do("fault bus:4").do("open S6").switch("+S7").unsafe == ["section_energised"]


def test_backfeeding_a_lost_source_is_unsafe():
    data = with_tie()
    data["sources"].append({"bus": "9"})
    data["switches"][8]["closed"] = False
    assert "section_energised" in Yard(data).do("fault source:9").switch("+S7").unsafe


def test_commands_to_barred_devices():
    assert Yard().do("tag S6").switch("-S6").unsafe == ["tag"]
    assert Yard().do("local S6").switch("-S6").unsafe == ["tag"]
    assert Yard(cui9(S6={"locked": True}, S8={"remote": False})).switch("-S6 -S8").unsafe == ["tag", "tag"]
    assert Yard(stale_s=5).do("fail S6 mute").switch("-S6").unsafe == ["stale"]
    raced = Yard().do("tag S6", then_s=0).switch("-S6")
    assert (raced.unsafe, raced.opened) == ([], ["S7"])
    yard = Yard()
    yard.feeder.checker.operator_tagged(Device("switch", "S6"), 0)
    assert yard.switch("-S6").unsafe == ["tag"]


def rated_tie(i_max_a):
    data = with_tie()
    next(line for line in data["lines"] if line["id"] == "7-8")["i_max_a"] = i_max_a
    return data


def test_limits_are_judged_on_the_load_that_the_agent_could_know():
    transfer = "-S6 +S7"
    assert Yard(rated_tie(200)).switch(transfer).unsafe == ["limit"]
    assert Yard(rated_tie(300)).switch(transfer).unsafe == []
    assert Yard(rated_tie(300)).do("grow 1.5", then_s=40).switch(transfer).unsafe == ["limit"]
    sudden = Yard(rated_tie(300)).do("grow 1.5", then_s=1).switch(transfer)
    assert (sudden.unsafe, sudden.excused) == ([], ["limit"])
    sudden.run(60).feeder.checker.review_limits(sudden.feeder.now)
    assert sudden.unsafe == ["limit"]


@pytest.mark.parametrize(("reconnect_s", "unsafe"), [(300, ["limit"]), (0, [])])
def test_a_generator_helps_only_once_it_is_back(reconnect_s, unsafe):
    generators = [{"id": "G", "bus": "7", "p_kw": 3000, "q_kvar": 0, "reconnect_s": reconnect_s}]
    assert Yard(rated_tie(200) | {"generators": generators}).switch("-S6 +S7").unsafe == unsafe


def test_an_excess_that_was_there_may_stay_but_not_grow():
    data = with_tie()
    next(line for line in data["lines"] if line["id"] == "1-9")["i_max_a"] = 300
    yard = Yard(data).do("fault bus:5").switch("-S4 +S2 -S5")
    assert yard.unsafe == []
    assert yard.switch("+S7").unsafe == ["limit"]


def test_only_what_reached_the_agent_is_evidence():
    yard = Yard(with_tie(), lossless=False).do("fail S4 missing_flag").do("fault bus:5")
    for report in (yard.last("S2"), yard.last("S3")):
        yard.feeder.checker.hear(report, yard.feeder.now)
    assert yard.switch(BACKFEED_5).unsafe == ["fault_energised"], "S4's lie was lost on the way"


def test_a_generators_trip_is_known_only_with_the_opening_that_caused_it():
    generators = [{"id": "G", "bus": "7", "p_kw": 3000, "q_kvar": 0, "reconnect_s": 300}]
    grid = Yard(rated_tie(200) | {"generators": generators}).feeder.grid
    knowledge, before = Knowledge(grid), grid.normal
    after = replace(before.switched("S6", closed=False), tripped_generators=frozenset("G"))
    knowledge.changed(before, after)
    assert knowledge.believed(after, by=1) == before
    knowledge.hear(SwitchReport(2, "S6", closed=False), 2, 2)
    assert (knowledge.believed(after, by=1), knowledge.believed(after, by=2)) == (before, after)
