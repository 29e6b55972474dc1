"""Alarms from when they are raised until they have ended and been seen."""

import pytest

from feedermend.agent.control import alarms
from feedermend.sim import stimuli as do
from tests.support.district import District, district

HOSPITAL = {"a3": {"name": "Hospital", "priority": 10, "customers": 40}}


def standing(site):
    return [(alarm.id, alarm.kind, alarm.acknowledged_by) for alarm in site.view().alarms]


def test_an_acknowledged_alarm_stands_with_the_operators_name_until_its_cause_ends():
    site = District().happen(do.HandClose("AB"), do.HandClose("CD")).run(5)
    first, second = site.view().alarms
    assert site.operate("acknowledge", alarm=first.id) is None
    assert standing(site.restart().run(10)) == [(first.id, "loop", "operator"), (second.id, "loop", None)]
    site.happen(do.HandOpen("AB"), do.HandOpen("CD")).run(5)
    assert standing(site) == []
    [(again, _, by)] = standing(site.happen(do.HandClose("AB")).run(5))
    assert (again == first.id, by) == (False, None)
    assert "there is no alarm" in site.operate("acknowledge", alarm="none")


def test_one_that_ends_unseen_waits_for_an_acknowledgement_and_stays_one_alarm_if_it_returns():
    site = District()
    for _ in range(3):
        site.happen(do.HandClose("AB")).run(5).happen(do.HandOpen("AB")).run(5)
    [unseen] = site.restart().run(10).view().unseen_alarms
    assert (unseen.kind, unseen.ended_at > unseen.at, standing(site)) == ("loop", True, [])
    assert site.operate("acknowledge", alarm=unseen.id) is None
    [logged] = (alarm for alarm in site.agent.machine.alarm_log() if alarm.kind == "loop")
    assert (site.view().unseen_alarms, logged.acknowledged_by, logged.acknowledged_at) == ((), "operator", site.now)


def test_the_record_is_bounded(monkeypatch):
    monkeypatch.setattr(alarms, "MOST_ENDED", 2)
    site = District()
    for _ in range(4):
        [alarm] = site.happen(do.HandClose("AB")).run(5).view().alarms
        site.operate("acknowledge", alarm=alarm.id)
        site.happen(do.HandOpen("AB")).run(5)
    log = site.agent.machine.alarm_log()
    assert (len(log), log[0].id) == (2, alarm.id)


@pytest.mark.parametrize("mode", ["automatic", "approve"])
def test_the_alarms_of_an_incident_keep_their_ids_and_acknowledgements_through_a_restart(mode):
    site = District(district(loads=HOSPITAL, AB={"locked": True}), mode=mode).fault("a2").run(20)
    for alarm in site.view().alarms:
        site.operate("acknowledge", alarm=alarm.id)
    before = standing(site)
    assert {"fault", "priority_load"} <= set(site.alarm_kinds)
    assert sorted(standing(site.restart(down_s=30).run(20))) == sorted(before)
    assert site.view().unseen_alarms == ()


def test_a_partial_restoration_raises_alarms_that_name_who_is_off():
    site = District(district(loads=HOSPITAL, AB={"locked": True})).fault("a2").run(20)
    assert site.status.phase == "restored"
    assert [(alarm.priority, alarm.text) for alarm in site.view().alarms] == [
        ("medium", "a fault is in the section bounded by A2, A3"),
        ("high", "priority load is off: Hospital"),
        ("medium", "40 customers are left off outside the faulted section"),
    ]


def acknowledge_all(site):
    for alarm in site.view().alarms:
        site.operate("acknowledge", alarm=alarm.id)


def unacknowledged(site):
    view = site.view()
    return [alarm.text for alarm in (*view.alarms, *view.unseen_alarms) if not alarm.acknowledged_by]


def test_an_acknowledgement_lasts_from_step_to_step_but_does_not_cover_a_load_that_goes_off_later():
    loads = {"a2": HOSPITAL["a3"], "b3": {"name": "Waterworks", "priority": 5}}
    site = District(district(loads=loads), mode="approve").fault("a2").run(10)
    acknowledge_all(site)
    while site.incident("A1").plan.awaits_approval:
        site.approve("A1", steps=1)
        assert unacknowledged(site.run(10)) == []
    assert "priority load is off: Hospital, Waterworks" in unacknowledged(site.happen(do.HandOpen("B3")).run(15))


def test_load_shedding_with_no_incident_raises_alarms():
    site = District(district(loads=HOSPITAL)).happen(do.LoadShed("A1")).run(10)
    assert unacknowledged(site) == ["priority load is off: Hospital", "load is being shed at A1"]


def test_a_fuse_that_may_have_blown_waits_to_be_acknowledged():
    site = District(district(loads=HOSPITAL, A3={"kind": "fuse"})).fault("a3").run(60)
    assert unacknowledged(site.restart().run(10)) == [
        "A2 saw fault current and nothing tripped, so a fuse may have blown: A3; priority load may be off: Hospital"
    ]


def test_a_priority_load_that_is_back_within_the_switching_raises_none():
    site = District(district(loads=HOSPITAL)).fault("a2").run(20)
    assert (site.dark, site.said("priority_load")) == ("a2", [])


def test_of_two_incidents_that_wait_the_one_with_a_priority_load_off_comes_first():
    site = District(district(loads=HOSPITAL), mode="approve").fault("a2").run(10).fault("c2").run(10)
    assert [incident.feeders for incident in site.view().incidents] == [("A1",), ("C1",)]


def test_an_acknowledgement_releases_nothing():
    site = District(start=False).fault("a2").run(5)
    site.start()
    assert site.run(10).alarm_kinds == ["fault", "no_permit"]
    assert site.operate("acknowledge") == "no alarm is named"
    for alarm in site.view().alarms:
        assert site.operate("acknowledge", alarm=alarm.id) is None
    assert site.run(10).commands == []
