"""After an abort in mid-transfer, and with a plan other than the best."""

import pytest

from feedermend.agent.restoration.request import Options
from feedermend.sim import stimuli as do
from tests.support.district import District, district

# The tie cannot switch load, so feeder B is switched off while it closes.
WEAK_TIE = {"AB": {"kind": "sectionalizer"}}


def stopped_in_mid_transfer(scope="everything", after="open B3", **control):
    site = District(district(**WEAK_TIE), sim={"operate_s": 1}, **control).fault("a2")
    if control.get("mode") == "approve":
        site.run(10).approve("A1")
    site.until(lambda: after in site.operations)
    site.operate("abort", **({} if scope == "everything" else {"incident": site.incident("A1").id}))
    return site


def ask(site):
    return site.operate("restore_interrupted", incident=site.incident("A1").id)


def test_the_view_says_who_is_about_to_be_off_and_an_alarm_who_was_left_off():
    site = stopped_in_mid_transfer()
    b3 = (site.grid.bus_zone("b3"),)
    assert ("b3" in site.dark, site.incident("A1").interrupting) == (False, b3)
    assert ("b3" in site.run(10).dark, site.incident("A1").interrupting) == (True, b3)
    assert site.alarms("interrupted") == ["1 customer is switched off for a transfer that has stopped"]


@pytest.mark.parametrize("mode", ["automatic", "approve"])
@pytest.mark.parametrize("scope", ["everything", "incident"])
@pytest.mark.parametrize("after", ["open B3", "close AB"])
def test_the_way_back_moves_nothing_unapproved_restores_only_the_interrupted_and_leaves_the_abort(mode, scope, after):
    site = stopped_in_mid_transfer(scope, after, mode=mode)
    assert ask(site) is None
    sent, dark = site.operations, site.run(30).dark.split()
    assert (site.operations, site.incident("A1").plan.awaits_approval) == (sent, True)
    assert (site.alarms("hold"), site.alarms("no_permit")) == (["holding: aborted by operator"], [])
    assert site.restart().run(10).approve("A1") is None
    assert site.run(60).dark.split() == [bus for bus in dark if bus != "b3"]
    incident = site.incident("A1")
    assert (incident.phase, incident.reason, incident.way_back) == ("holding", "aborted by operator", False)
    assert (site.alarms("interrupted"), ask(site)) == ([], f"incident {incident.id} has interrupted nobody")
    site.operate("resume")
    if mode == "approve":
        site.run(5).approve("A1")
    assert site.run(60).dark == "a2"


def test_an_abort_of_everything_still_holds_the_other_incidents():
    site = stopped_in_mid_transfer().fault("c2").run(10)
    assert (ask(site), site.run(5).approve("A1")) == (None, None)
    assert "b3" not in site.run(30).dark
    assert ("c1 c2 c3" in site.dark, site.incident("C1").phase) == (True, "holding")


@pytest.mark.parametrize(
    "news",
    [
        lambda site: site.operate("abort"),
        lambda site: site.operate("abort", incident=site.incident("A1").id),
        lambda site: site.operate("reject", plan_id=site.incident("A1").plan.id),
        lambda site: site.fault("b2"),
    ],
)
def test_a_second_stop_or_a_new_fault_ends_it(news):
    site = stopped_in_mid_transfer().run(10)
    ask(site)
    plan_id, sent = site.run(5).incident("A1").plan.id, site.operations
    news(site)
    assert (site.run(30).incident("A1").way_back, site.incident("A1").phase) == (False, "holding")
    assert site.operate("approve", plan_id=plan_id)
    assert site.run(30).operations == sent


def test_it_never_energises_what_a_crew_has_tagged_since():
    site = stopped_in_mid_transfer().run(10).happen(do.DeviceTag("B3")).run(5)
    sent = site.operations
    assert ask(site) is None
    while (plan := site.run(15).incident("A1").plan) and plan.awaits_approval:
        site.approve("A1")
    assert ("b3" in site.dark, site.incident("A1").phase) == (True, "holding")
    assert not any(step.startswith("close") for step in site.operations[len(sent) :])
    assert "no_way_back" in [alarm.kind for alarm in site.view().unseen_alarms]


def test_an_abort_does_not_take_the_place_of_a_hold_for_a_surprise():
    site = District(district(**WEAK_TIE), most_commands=4).fault("a2").run(30)
    why, sent = site.incident("A1").reason, site.operations
    assert site.operate("abort", incident=site.incident("A1").id) is None
    assert ask(site) == f"the network may not be as the agent believes: {why}"
    assert site.operate("resume") is None
    assert (site.run(30).operations, site.incident("A1").reason) == (sent, why)


def test_it_is_refused_where_nothing_is_stopped_or_no_incident_is_named():
    site = District(mode="approve").fault("a2").run(10)
    assert ask(site).endswith("is not stopped")
    assert site.operate("restore_interrupted") == "no incident is named"


def with_two_ties(**control):
    grid = district(ties={"AD": ("a3", "d3")})
    return District(grid, mode="approve", planner=Options(effort=300, alternatives=1), **control).fault("a2").run(10)


def test_an_alternative_is_approved_in_place_of_the_plan_under_an_id_of_its_own():
    site = with_two_ties()
    shown = site.incident("A1").plan
    [other] = shown.plan.alternatives
    assert site.approve("A1", alternative=1) is None
    assert site.incident("A1").plan.id != shown.id
    assert (site.restart().run(30).dark, site.operations[0]) == ("a2", str(other.sequence[0]))
    assert set(site.operations) == set(map(str, other.sequence)) != set(map(str, shown.plan.sequence))


def test_an_alternative_is_checked_like_any_plan():
    site = with_two_ties()
    plan = site.incident("A1").plan.plan
    assert "has no alternative 2" in site.approve("A1", alternative=2)
    [tie] = {step.device for step in plan.alternatives[0].sequence} - {step.device for step in plan.sequence}
    site.happen(do.Local(tie.id)).run(1)
    assert "is under local control" in site.approve("A1", alternative=1)
    assert site.run(10).operations == []


def test_an_alternative_cannot_be_taken_once_the_plan_has_begun():
    site = with_two_ties()
    site.approve("A1", steps=1)
    assert "has begun" in site.run(10).approve("A1", alternative=1)
