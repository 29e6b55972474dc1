"""Crews may be on any de-energised line: permits, tags, other people's switching, and load shedding."""

import pytest

from feedermend.agent.control.events import InhibitReport
from feedermend.sim import stimuli as do
from tests.support.district import A2_HEALED, District, district

FEEDER_A = "a1 a2 a3"
WITHIN_S = 60


def test_an_outage_that_the_agent_saw_begin_with_a_fault_is_restored_under_its_own_permit():
    site = District()
    began_at = site.now
    incident = site.fault("a2").run(20).incident("A1")
    assert (site.dark, sorted(site.operations), incident.phase) == ("a2", A2_HEALED, "restored")
    assert began_at + 880 < incident.permit_until <= began_at + 900


@pytest.mark.parametrize("place", ["bus:a2", "source:west"])
@pytest.mark.parametrize("blind", ["not yet started", "stopped", "link down", "link down unnoticed", "feeder silent"])
def test_an_outage_of_unknown_age_gets_a_plan_and_waits_for_a_person(blind, place):
    site = District(start=blind != "not yet started", sim={"metered_share": place == "source:west"})
    if blind == "stopped":
        site.kill()
    elif blind == "feeder silent":
        site.fail("A1 A2 A3 C1 C2 C3 AB CD", "silent")
    elif blind.startswith("link"):
        site.set_link(up=False, noticed=blind == "link down")
    site.run(30).happen(do.Fault(place)).run(30).start()
    site.recover("A1 A2 A3 C1 C2 C3 AB CD").set_link(up=True, noticed=blind == "link down")
    incident = site.run(40).incident("A1")
    assert (site.operations, incident.plan.awaits_approval, incident.permit_until) == ([], True, None)
    assert "did not see the outage begin" in incident.no_permit
    assert len(site.alarms("no_permit")) == 1
    assert site.approve("A1") is None
    assert site.run(20).dark == ("a2" if place == "bus:a2" else "west")


def test_a_supply_that_the_agent_saw_fail_earns_a_permit():
    site = District(sim={"metered_share": 1}).happen(do.Fault("source:west"))
    assert site.run(30).dark == "west"


def with_the_tie_away(seconds):
    """a3 is left de-energised for this long, since the tie that could supply it is under local control."""
    site = District(district(A2={"kind": "recloser"}), restore_within_s=WITHIN_S).happen(do.Local("AB")).run(1)
    assert site.fault("a2").run(seconds).dark == "a2 a3"
    return site


@pytest.mark.parametrize(("seconds", "dark"), [(WITHIN_S - 15, "a2"), (WITHIN_S + 1, "a2 a3")])
def test_a_device_that_comes_back_is_used_only_while_the_permit_lasts(seconds, dark):
    assert with_the_tie_away(seconds).happen(do.Local("AB", on=False)).run(20).dark == dark


@pytest.mark.parametrize("word", ["approve", "resume"])
@pytest.mark.parametrize("since", ["a fault elsewhere", "a fault on the feeder", "a change of mode", "a restart"])
def test_only_an_operators_word_renews_a_permit_that_has_run_out(since, word):
    site = with_the_tie_away(WITHIN_S + 1)
    if since == "a change of mode":
        site.operate("set_mode", mode="off")
        site.run(5).operate("set_mode", mode="automatic")
    elif since == "a restart":
        site.restart()
    else:
        site.fault("c2" if since == "a fault elsewhere" else "a1")
    site.happen(do.Local("AB", on=False)).run(20)
    assert "a3" in site.dark
    assert site.incident("A1").plan.awaits_approval
    assert (site.approve("A1") if word == "approve" else site.operate("resume", feeder="A1")) is None
    assert "a3" not in site.run(20).dark


@pytest.mark.parametrize(("after_s", "dark"), [(5, "a1 a2"), (20, FEEDER_A)])
def test_a_second_fault_does_not_lengthen_the_permit_of_the_first_outage(after_s, dark):
    site = with_the_tie_away(WITHIN_S - 15).fault("a1").run(after_s).happen(do.Local("AB", on=False))
    assert site.run(20).dark == dark


def test_a_word_for_one_incident_renews_no_other_permit():
    site = District(restore_within_s=WITHIN_S, mode="advisory").fault("a2", "c2").run(WITHIN_S + 1)
    site.operate("set_mode", mode="automatic")
    assert site.run(10).operations == []
    site.operate("resume", incident=site.incident("C1").id)
    assert site.run(20).dark == f"{FEEDER_A} c2"


def test_an_operators_permit_runs_out_too():
    site = with_the_tie_away(WITHIN_S + 1)
    assert site.operate("resume", feeder="A1") is None
    site.run(WITHIN_S + 1).happen(do.Local("AB", on=False))
    assert (site.run(20).dark, site.incident("A1").plan.awaits_approval) == ("a2 a3", True)


@pytest.mark.parametrize(("operate_s", "dark"), [(5, "a2"), (30, "a2 a3")])
def test_no_close_is_sent_that_could_land_after_the_permit_has_run_out(operate_s, dark):
    site = District(district(AB={"operate_s": operate_s}), restore_within_s=WITHIN_S).happen(do.Local("AB")).run(1)
    site.fault("a2").run(WITHIN_S - 25).happen(do.Local("AB", on=False))
    assert site.run(60).dark == dark


def tag(site, name, by, *, on=True):
    if by == "the device":
        site.happen(do.DeviceTag(name, on))
    else:
        assert site.operate("tag" if on else "untag", switch=name) is None
    return site.run(1)


by_either = pytest.mark.parametrize("by", ["the device", "an operator"])


@by_either
@pytest.mark.parametrize("bus", ["a1", "a2"])
def test_all_that_a_breaker_fed_stays_dead_when_it_trips_under_a_hot_line_tag(bus, by):
    site = tag(District(), "A1", by).fault(bus, "c2").run(30)
    assert site.dark == f"{FEEDER_A} c2"
    site.operate("resume")
    assert site.run(20).dark == f"{FEEDER_A} c2"
    assert not [command for command in site.operations if "A" in command]


@by_either
def test_lifting_a_hot_line_tag_after_the_trip_still_leaves_the_line_to_a_person(by):
    site = tag(District(), "A1", by).fault("a2").run(20)
    assert tag(site, "A1", by, on=False).run(20).dark == FEEDER_A
    assert site.approve("A1") is None
    assert site.run(20).dark == "a2"


@by_either
def test_a_tagged_reclosers_section_is_not_back_fed_when_the_breaker_above_it_trips(by):
    site = tag(District(district(A3={"kind": "recloser"})), "A3", by)
    assert "a3" in site.fault("a1").run(30).dark
    tag(site, "A3", by, on=False).operate("resume")
    assert site.run(20).dark == "a1"


@by_either
@pytest.mark.parametrize("name", ["B1", "B2"])
def test_no_load_is_moved_onto_a_feeder_under_a_hot_line_tag(name, by):
    site = tag(District(district(B2={"kind": "recloser"})), name, by)
    assert site.fault("a2").run(20).dark == "a2 a3"
    assert tag(site, name, by, on=False).run(20).dark == "a2"


def test_no_load_is_moved_off_a_feeder_under_a_hot_line_tag():
    site = tag(District().fault("a2").run(20), "B1", "the device").happen(do.Repair())
    site.operate("return_to_normal")
    assert "open AB" not in site.run(30).operations
    tag(site, "B1", "the device", on=False).run(30)
    assert (site.dark, site.opened) == ("", ["AB", "CD"])


def test_a_tag_on_a_plain_switch_of_the_helping_feeder_is_no_hot_line_tag():
    assert tag(District(), "B2", "the device").fault("a2").run(20).dark == "a2"


@pytest.mark.parametrize("lockout", [False, True])
@pytest.mark.parametrize(("name", "dark"), [("A1", FEEDER_A), ("A2", "a2 a3"), ("A3", "a3")])
def test_a_switch_opened_by_hand_is_no_fault_even_if_it_shows_lockout(name, dark, lockout):
    site = District(district(A2={"kind": "recloser"}), sim={"lockout_on_manual_trip": lockout})
    site.happen(do.HandOpen(name)).run(30).fault("c2").run(20)
    assert (site.dark, [incident.feeders for incident in site.view().incidents]) == (f"{dark} c2", [("C1", "D1")])


@pytest.mark.parametrize("after_s", [5, 30, 200])
@pytest.mark.parametrize("flagged", ["A1", "A2", "A1 A2"])
def test_flags_that_show_after_a_manual_trip_do_not_turn_it_into_a_fault(flagged, after_s):
    site = District(sim={"lockout_on_manual_trip": True}).happen(do.HandOpen("A1")).run(after_s)
    site.fail(flagged, "stale_flag").run(30).fault("c2").run(20)
    assert site.dark == f"{FEEDER_A} c2"


def test_a_planned_outage_stays_dead_through_a_fault_above_it_a_restart_and_a_return_to_normal():
    site = District().happen(do.HandOpen("A3")).run(20).fault("a1").run(20).restart().run(20)
    site.operate("resume")
    assert site.run(20).dark == FEEDER_A
    site.happen(do.Repair()).operate("return_to_normal")
    assert (site.run(30).dark, site.opened, site.view().incidents) == ("a3", ["A3", "AB", "CD"], ())


def with_the_open_point_moved(**control):
    """People have put b3 on feeder A, with no interruption."""
    return District(**control).happen(do.HandClose("AB")).run(2).happen(do.HandOpen("B3")).run(20)


def test_a_switch_whose_opening_de_energised_nothing_stays_open():
    site = with_the_open_point_moved().fault("a2").run(30)
    assert (site.dark, site.incident("A1").phase) == ("a2 a3 b3", "restored")


def test_a_return_to_normal_undoes_only_what_the_incident_did():
    site = with_the_open_point_moved().happen(do.HandOpen("D3")).run(20).fault("a2").run(30).happen(do.Repair())
    assert site.operate("return_to_normal") is None
    assert (site.run(30).dark, site.opened, site.view().incidents) == ("d3", ["B3", "CD", "D3"], ())
    assert "other people's switching stands" in site.operate("return_to_normal")


def test_an_open_point_that_people_moved_on_other_feeders_is_not_tidied_up():
    site = with_the_open_point_moved().fault("c2").run(30)
    assert (site.dark, sorted(site.operations)) == ("c2", ["close C1", "close CD", "open C2", "open C3"])


def test_a_fault_is_located_along_the_path_that_people_have_made():
    site = with_the_open_point_moved().fault("b3").run(30)
    assert (site.dark, site.operations) == ("b3", ["open AB", "close A1"])


def test_a_switch_that_a_person_moves_after_the_restoration_is_not_put_back():
    site = District().fault("a2").run(20).happen(do.HandOpen("AB")).run(20)
    site.operate("resume")
    assert (site.run(20).dark, site.operations.count("close AB")) == ("a2 a3", 1)


STOPS = {
    "load shedding": (do.LoadShed("D1"), do.HandClose("D1")),
    "load shedding at a line switch": (do.LoadShed("D3"), do.HandClose("D3")),
    "the inhibit": (do.Inhibit(), do.Inhibit(on=False)),
}


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("stop", STOPS)
def test_nothing_is_closed_anywhere_for_as_long_as_this_lasts(stop, restart):
    begin, end = STOPS[stop]
    site = District().happen(begin).run(10).fault("a2").run(20)
    if restart:
        site.restart()
    site.operate("resume")
    assert site.run(20).dark.startswith(FEEDER_A)
    assert site.incident("A1").phase == "holding"
    assert site.happen(end).run(20).dark == "a2"


@pytest.mark.parametrize("stop", STOPS)
def test_a_sequence_under_way_stops_before_its_next_close(stop):
    begin, end = STOPS[stop]
    site = District().fault("a2")
    site.until(lambda: "close A1" in site.operations).happen(begin).run(20)
    assert "close AB" not in site.operations
    assert site.happen(end).run(20).dark == "a2"


@pytest.mark.parametrize("stop", STOPS)
def test_a_stop_that_outlasts_the_permit_leaves_the_rest_to_a_person(stop):
    begin, end = STOPS[stop]
    site = District(restore_within_s=WITHIN_S).happen(begin).run(5).fault("a2").run(WITHIN_S + 1).happen(end)
    assert site.run(20).dark == FEEDER_A
    assert site.approve("A1") is None
    assert site.run(20).dark == "a2"


def test_an_old_release_does_not_lift_a_newer_inhibit():
    site = District().happen(do.Inhibit()).run(5)
    site.arrive(InhibitReport(site.now, active=False, ts=site.now - 3600))
    assert site.fault("a2").run(20).operations == []
    assert site.happen(do.Inhibit(on=False)).run(20).dark == "a2"


@pytest.mark.parametrize("apart_s", [0, 1])
def test_breakers_that_trip_together_with_only_a_target_are_taken_to_shed_load(apart_s):
    site = District().happen(do.LoadShed("A1", target_only=True)).run(apart_s)
    site.happen(do.LoadShed("C1", target_only=True)).run(30)
    assert not [command for command in site.operations if command.startswith("close")]
    assert all("shed load" in incident.reason for incident in site.view().incidents)
    site.happen(do.HandClose("A1"), do.HandClose("C1")).run(20)
    assert "d1" not in site.fault("d2").run(20).dark


def test_suspected_load_shedding_stops_the_closing_for_a_real_fault_elsewhere():
    site = District().happen(do.LoadShed("C1", target_only=True), do.LoadShed("D1", target_only=True)).run(10)
    assert site.fault("a2").run(20).dark.startswith(FEEDER_A)
    assert site.happen(do.HandClose("C1"), do.HandClose("D1")).run(30).dark == "a2"


def test_a_lone_target_during_load_shedding_is_not_restored_when_the_rest_is():
    site = District().happen(do.LoadShed("D1")).run(10).happen(do.LoadShed("A1", target_only=True)).run(20)
    assert site.happen(do.HandClose("D1")).run(20).dark == FEEDER_A
    assert site.fault("c2").happen(do.HandClose("A1")).run(30).dark == "c2"


def test_breakers_that_lock_out_together_after_reclosing_are_faults():
    assert District().fault("a1", "c1").run(30).dark == "a1 c1"


def test_a_hot_line_tag_that_comes_off_while_the_flags_are_awaited_still_counts():
    site = District(district(A3={"flag_delay_s": 20})).happen(do.DeviceTag("A1")).run(1).fault("a2").run(5)
    assert site.happen(do.DeviceTag("A1", on=False)).run(40).dark == FEEDER_A
    assert (site.approve("A1"), site.run(10).dark) == (None, "a2")


def test_a_feeder_under_a_hot_line_tag_stays_dead_when_its_supply_is_lost_and_its_neighbour_does_not():
    site = District(sim={"metered_share": 1}).happen(do.DeviceTag("A1")).run(1).happen(do.Fault("source:west"))
    assert site.run(30).dark == f"west {FEEDER_A}"


@pytest.mark.parametrize("stop", STOPS)
def test_a_return_to_normal_waits_for_it_too(stop):
    begin, end = STOPS[stop]
    site = District().fault("a2").run(10).happen(begin, do.Repair()).run(1)
    site.operate("return_to_normal")
    assert site.run(20).dark.startswith("a2")
    assert (site.happen(end).run(20).dark, site.opened) == ("", ["AB", "CD"])
