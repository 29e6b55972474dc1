"""Operators' actions where there is more than one incident, or time to change one's mind."""

import pytest

from feedermend.sim import stimuli as do
from tests.support.district import District

FEEDER_A, FEEDER_C = "a1 a2 a3", "c1 c2 c3"
by_either_name = pytest.mark.parametrize("named", ["incident", "feeder"])


def scope(site, head, named):
    return {"incident": site.incident(head).id} if named == "incident" else {"feeder": head}


def test_an_approval_releases_its_own_incident_alone():
    site = District(mode="approve").fault("a2", "c2").run(5)
    assert site.approve("C1") is None
    assert (site.run(10).dark, site.incident("A1").plan.awaits_approval) == (f"{FEEDER_A} c2", True)


@by_either_name
def test_an_abort_and_a_resume_touch_only_the_incident_that_they_name(named):
    site = District(sim={"operate_s": 2}).fault("a2", "c2").run(1.5)
    assert site.operate("abort", **scope(site, "A1", named)) is None
    assert site.run(15).restart().run(10).dark == f"{FEEDER_A} c2"
    assert (site.incident("A1").needs_resume, site.incident("C1").needs_resume) == (True, False)
    assert site.operate("resume", **scope(site, "C1", named)) is None
    assert site.run(10).dark == f"{FEEDER_A} c2"
    assert site.operate("resume", **scope(site, "A1", named)) is None
    assert site.run(15).dark == "a2 c2"


@pytest.mark.parametrize(("head", "dark"), [("A1", FEEDER_A), ("B1", "a2 a3")])
def test_an_abort_of_a_feeder_at_rest_keeps_later_incidents_off_it(head, dark):
    site = District()
    assert site.operate("abort", feeder=head) is None
    assert site.fault("a2", "c2").run(10).dark == f"{dark} c2"
    assert site.operate("resume", feeder=head) is None
    assert site.run(10).dark == "a2 c2"


def test_an_abort_outlives_the_incident_that_it_named():
    site = District(mode="approve").fail("A1 A2", "self_resetting", 30).fault("a2").run(5)
    site.operate("abort", incident=site.incident("A1").id)
    site.happen(do.Repair(), do.HandClose("A1")).run(80).operate("set_mode", mode="automatic")
    assert (site.view().incidents, site.fault("a2").run(10).commands) == ((), [])
    site.operate("resume", feeder="A1")
    assert site.run(20).dark == "a2"


@by_either_name
def test_an_abort_of_everything_is_not_lifted_for_one_incident(named):
    site = District()
    site.operate("abort")
    site.fault("a2").run(5)
    assert "resume with no incident named" in site.operate("resume", **scope(site, "A1", named))
    assert site.run(10).commands == []
    assert (site.operate("resume"), site.run(10).dark) == (None, "a2")


@pytest.mark.parametrize("verb", ["abort", "resume", "return_to_normal"])
def test_a_name_that_fits_no_incident_is_refused_and_changes_nothing(verb):
    site = District(mode="approve").fault("a2").run(5)
    before = site.incident("A1")
    assert "is not open" in site.operate(verb, incident="another")
    assert "not the head of a feeder" in site.operate(verb, feeder="A2")
    assert "not in that incident" in site.operate(verb, incident=before.id, feeder="C1")
    assert site.run(1).incident("A1") == before


def test_a_feeders_repair_is_not_taken_for_that_of_another_fault_of_the_same_incident():
    site = District().fault("a2", "b2").run(20).happen(do.Repair("bus:a2"))
    assert site.operate("return_to_normal", feeder="A1") is None
    assert (site.run(30).dark in ("b2", "b2 b3"), site.feeder.counts["lockout"]) == (True, 2)


def test_a_helping_feeder_cannot_be_named_for_the_repair_of_the_faulted_one():
    site = District().fault("a2").run(10)
    assert "no fault on feeder B1" in site.operate("return_to_normal", feeder="B1")
    assert site.run(10).dark == "a2"


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_an_approval_of_some_steps_releases_no_more_even_after_a_restart(steps):
    site = District(mode="approve").fault("a2").run(5)
    plan = site.incident("A1").plan
    sequence = [str(step) for step in plan.plan.sequence]
    assert site.approve("A1", steps=steps) is None
    assert site.run(10).restart().run(10).operations == sequence[:steps]
    assert site.operate("approve", plan_id=plan.id) is None
    assert (site.run(10).operations, site.dark) == (sequence, "a2")


def test_a_step_released_in_automatic_mode_does_not_set_the_agent_going_by_itself():
    site = District(start=False).fault("a2").run(5)
    site.start()
    assert site.run(10).approve("A1", steps=1) is None
    assert (len(site.run(20).operations), site.incident("A1").plan.awaits_approval) == (1, True)
    assert (site.approve("A1", steps=99), site.run(10).dark) == (None, "a2")


@pytest.mark.parametrize("steps", [0, -1])
def test_an_approval_of_no_steps_is_refused(steps):
    site = District(mode="approve").fault("a2").run(5)
    assert (site.approve("A1", steps=steps), site.run(10).commands) == ("steps should be at least 1", [])


def test_a_click_that_is_sent_twice_releases_one_step():
    site = District(mode="approve").fault("a2").run(5)
    seen = site.incident("A1").revision
    assert site.approve("A1", steps=1, revision=seen) is None
    assert "has changed" in site.run(5).approve("A1", steps=1, revision=seen)
    assert len(site.run(5).operations) == 1


@pytest.mark.parametrize("verb", ["resume", "return_to_normal"])
@pytest.mark.parametrize("since", ["a second fault", "a merger", "someone's switching"])
def test_a_word_for_an_incident_that_has_changed_since_is_refused(since, verb):
    site = District().happen(do.Local("AB")).run(1).fault("a2").run(10)
    seen = site.incident("A1")
    if since == "a merger":
        site.fault("b2").run(10).happen(do.HandClose("AB"))
    else:
        site.happen(do.Fault("bus:a1") if since == "a second fault" else do.HandOpen("A1"))
    sent = site.run(20).sent
    assert "has changed" in site.operate(verb, incident=seen.id, revision=seen.revision)
    assert site.run(5).sent == sent
    assert site.operate(verb, incident=seen.id, revision=site.incident("A1").revision) is None


def test_neither_time_nor_a_restart_nor_a_fault_elsewhere_changes_an_incidents_revision():
    site = District(mode="approve").fault("a2").run(5)
    seen = site.incident("A1").revision
    site.fault("c2").run(20).restart().run(10)
    assert (site.approve("A1", revision=seen), site.run(10).dark) == (None, f"a2 {FEEDER_C}")


def test_lifting_an_abort_of_everything_renews_a_permit_that_the_abort_held_up():
    site = District(restore_within_s=40, sim={"operate_s": 2}).fault("a2").run(1.5)
    site.operate("abort")
    site.run(60).operate("resume")
    assert site.run(15).dark == "a2"


@pytest.mark.parametrize("why", ["it ran out", "it was never granted", "it was ended"])
def test_lifting_an_abort_of_everything_grants_no_permit_that_was_not_in_force(why):
    site = District(restore_within_s=40).happen(do.Local("AB")).run(1)
    if why == "it was never granted":
        site.kill()
    site.fault("a2").run(20).start()
    if why == "it was ended":
        site.happen(do.HandOpen("A1")).run(1).happen(do.HandClose("A1"))
    site.run(25 if why == "it ran out" else 8).operate("abort")
    site.happen(do.Local("AB", on=False)).run(5).operate("resume")
    assert "a3" in site.run(15).dark
    site.operate("resume", feeder="A1")
    assert site.run(15).dark == "a2"


def test_a_tag_keeps_who_placed_it_when_and_why():
    site = District().happen(do.DeviceTag("A2")).run(1)
    placed_at = site.now
    site.operate("tag", switch="A2", reason="tree cutting")
    own, at_the_device = site.run(5).restart().run(5).view().tags
    assert (own.switch, own.by, own.reason, own.at) == ("A2", "operator", "tree cutting", placed_at)
    assert "tree cutting" in site.said("operator")[0]
    assert (site.operate("untag", switch="A2"), site.view().tags) == (None, (at_the_device,))
    assert "at the device itself" in site.operate("untag", switch="A2")


CHANGES = {
    "a tag on the tie": (lambda s: s.operate("tag", switch="AB"), lambda s: s.operate("untag", switch="AB")),
    "a hot-line tag": (lambda s: s.happen(do.DeviceTag("B1")), lambda s: s.happen(do.DeviceTag("B1", on=False))),
    "local control": (lambda s: s.happen(do.Local("AB")), lambda s: s.happen(do.Local("AB", on=False))),
    "a silent tie": (lambda s: s.fail("AB", "silent"), lambda s: s.recover("AB")),
    "a silent breaker": (lambda s: s.fail("B1", "silent"), lambda s: s.recover("B1")),
    "the helping feeder cut": (lambda s: s.happen(do.HandOpen("B2")), lambda s: s.happen(do.HandClose("B2"))),
}


@pytest.mark.parametrize("mode", ["approve", "advisory"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_plan_on_show_follows_what_is_possible_both_ways(change, mode):
    bar, free = CHANGES[change]
    site = District(mode=mode).fault("a2").run(5)
    assert "close AB" in site.shown("A1")
    bar(site)
    assert {"close A1", "close AB"}.intersection(site.run(25).shown("A1")) == {"close A1"}
    free(site)
    assert ("close AB" in site.run(10).shown("A1"), site.commands) == (True, [])


def test_a_plan_on_show_keeps_its_id_through_changes_that_do_not_bear_on_it():
    site = District(mode="approve").fault("a2").run(5)
    shown = site.incident("A1").plan.id
    site.happen(do.DeviceTag("C1"), do.DeviceTag("B2"), do.HandOpen("D3")).run(5).happen(
        do.DeviceTag("B2", on=False)
    ).run(5)
    assert (site.operate("approve", plan_id=shown), site.run(10).dark) == (None, "a2 d3")


@pytest.mark.parametrize(("after_s", "dark"), [(10, "a2"), (120, FEEDER_A)])
def test_lifting_an_abort_does_not_renew_the_permit_of_an_outage_that_began_under_it(after_s, dark):
    site = District(restore_within_s=40)
    site.operate("abort")
    site.run(10).fault("a2").run(after_s).operate("resume")
    assert site.run(15).dark == dark


def test_lifting_an_abort_of_everything_does_not_lift_the_rejection_of_a_plan():
    site = District(mode="approve").fault("a2", "c2").run(5)
    site.operate("reject", plan_id=site.incident("A1").plan.id)
    site.operate("abort")
    site.run(1).operate("resume")
    assert [site.run(1).incident(head).phase for head in ("A1", "C1")] == ["holding", "proposed"]
