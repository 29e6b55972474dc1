"""Many faults at once, and feeders that are given more load."""

import pytest

from feedermend.agent.grid.validation import build_grid
from feedermend.sim import stimuli as do
from tests.support.district import District, district

METERED = {"metered_share": 1}
SECOND_TIE = {"AD": ("a3", "d2")}


def closes(site):
    return [command.removeprefix("close ") for command in site.operations if command.startswith("close")]


def test_faults_on_unrelated_feeders_are_separate_incidents_that_switch_side_by_side():
    site = District(sim={"operate_s": 3}).fault("a2", "c2").run(4)
    assert {site.incident(head).command.device.id[0] for head in ("A1", "C1")} == {"A", "C"}
    incidents = site.run(30).view().incidents
    assert site.dark == "a2 c2"
    assert sorted((i.feeders, i.phase, i.unserved_kw) for i in incidents) == [
        (("A1", "B1"), "restored", 500),
        (("C1", "D1"), "restored", 500),
    ]


@pytest.mark.parametrize(
    "delay", ["reclosing", "approval", "rejection", "abort", "a stuck switch", "slow flags", "a silent breaker"]
)
def test_one_incident_is_not_delayed_by_another_that_waits_on(delay):
    grid = district(C2={"flag_delay_s": 70}) if delay == "slow flags" else district(C2={"kind": "recloser"})
    modes = {"C1": "approve"} if delay in ("approval", "rejection", "abort") else {}
    site = District(grid, sim={"recloser_dead_s": (45,) if delay == "reclosing" else (0.5,)}, feeder_modes=modes)
    if delay == "a stuck switch":
        site.fail("C3", "stuck")
    elif delay == "a silent breaker":
        site.fail("D1", "silent")
    site.fault("c2").run(3)
    if delay == "rejection":
        assert site.operate("reject", plan_id=site.incident("C1").plan.id) is None
    elif delay == "abort":
        assert site.operate("abort", feeder="C1") is None
    assert site.fault("a2").run(4).dark == ("a2 c1 c2 c3" if delay == "slow flags" else "a2 c2 c3")
    assert site.incident("A1").phase == "restored"


@pytest.mark.parametrize("named", ["incident", "feeder"])
def test_each_incident_is_returned_to_normal_by_itself(named):
    site = District().fault("a2", "c2").run(20).happen(do.Repair("bus:c2"))
    scope = {"incident": site.incident("C1").id} if named == "incident" else {"feeder": "C1"}
    assert site.operate("return_to_normal", **scope) is None
    assert (site.run(20).dark, site.opened) == ("a2", ["A2", "A3", "CD"])
    assert [incident.feeders for incident in site.view().incidents] == [("A1", "B1")]


def test_an_abort_with_nothing_named_stops_every_incident_and_those_to_come():
    site = District(sim={"operate_s": 2}).fault("a2", "c2")
    site.until(lambda: len(site.operations) == 2).operate("abort")
    site.run(10).fault("b2").run(20)
    assert (len(site.commands), {incident.phase for incident in site.view().incidents}) == (2, {"holding"})
    assert site.operate("resume") is None
    assert site.run(40).dark == "a2 a3 b2 b3 c2"


@pytest.mark.parametrize("overload_s", [15, 40, 120])
def test_a_feeder_that_trips_after_taking_load_ends_the_permit_and_the_fault_walks_no_further(overload_s):
    site = District(district(ties=SECOND_TIE | {"BC": ("b2", "c3")}), sim={"overload_s": overload_s})
    site.happen(do.SetRelay("B1", 100), do.SetRelay("D1", 100)).fault("a1").run(overload_s + 40)
    incident = site.incident("A1")
    assert (site.feeder.counts["overload"], len(closes(site)), incident.permit_until) == (1, 1, None)
    assert "may be overloaded" in incident.no_permit
    site.happen(do.SetRelay("B1", 400), do.SetRelay("D1", 400))
    assert site.approve("A1") is None
    assert "a3" not in site.run(30).dark


@pytest.mark.parametrize("failure", ["missing_flag", "no_flag"])
def test_a_fault_that_an_indicator_hid_is_closed_onto_from_one_feeder_at_most(failure):
    site = District(district(ties=SECOND_TIE)).fail("A3", failure).run(5).fault("a3").run(90)
    assert len(set(closes(site)) & {"AB", "AD"}) == (failure == "missing_flag")
    assert "a1" not in site.dark


def test_a_fault_on_the_helping_feeder_long_afterwards_is_restored_without_a_person():
    site = District(restore_within_s=60, sim={"report_s": 7}).fault("a2").run(330)
    assert site.fault("b3").run(30).dark == "a2 a3 b3"


def test_load_goes_only_to_a_feeder_whose_breaker_is_heard():
    site = District().fail("B1", "silent").run(20).fault("a2").run(30)
    assert site.dark == "a2 a3"
    assert site.recover("B1").run(20).dark == "a2"


@pytest.mark.parametrize(("silent", "tie"), [("B1", "AD"), ("D1", "AB")])
def test_a_breaker_that_falls_silent_with_the_fault_sends_the_load_to_another_feeder(silent, tie):
    site = District(district(ties=SECOND_TIE)).fail(silent, "silent").fault("a2").run(40)
    assert (site.dark, sorted(closes(site))) == ("a2", ["A1", tie])


def test_load_does_not_go_to_a_feeder_that_another_incident_is_still_at_work_on():
    site = District(district(ties={"BC": ("b1", "c3")})).happen(do.Local("CD")).run(1).fault("a2")
    site.until(lambda: "close AB" in site.operations).operate("abort", feeder="A1")
    assert site.run(5).fault("c2").run(20).dark == "a2 c2 c3"
    site.operate("resume", feeder="A1")
    assert site.run(20).dark == "a2 c2"


def test_load_does_not_go_to_a_feeder_that_is_reclosing():
    site = District(district(B2={"kind": "recloser"}), sim={"recloser_dead_s": (20,)})
    site.fault("b2", clears_after=1).run(1).fault("a2").run(18)
    assert "AB" not in closes(site)
    assert site.run(30).dark == "a2"


def test_spare_capacity_is_not_promised_to_two_incidents():
    grid = district(ties={"BC": ("b3", "c3")}, ratings={"B1": 120})
    site = District(grid).happen(do.Local("CD")).run(1).fault("a2", "c2")
    assert site.run(40).dark in ("a2 a3 c2", "a2 c2 c3")


@pytest.mark.parametrize("stated_in", ["the network", "the configuration"])
@pytest.mark.parametrize(("trip_a", "dark"), [(100, "a1 a2 a3"), (120, "a1 a2"), (150, "a1")])
def test_a_feeder_is_given_no_more_than_its_protection_can_carry(trip_a, dark, stated_in):
    site = District(district(B1={"trip_a": trip_a})) if stated_in == "the network" else District(trip_a=trip_a)
    site.happen(do.SetRelay("B1", trip_a)).fault("a1").run(50)
    assert (site.dark, site.feeder.counts["overload"]) == (dark, 0)


def test_the_trip_setting_of_a_recloser_on_the_way_counts_too():
    site = District(district(B3={"kind": "recloser", "trip_a": 70})).fault("a1").run(50)
    assert (site.dark, site.feeder.counts["overload"]) == ("a1 a2", 0)


def test_a_loop_that_people_close_raises_an_alarm_until_they_open_it():
    site = District().happen(do.HandClose("AB")).run(10)
    assert (len(site.alarms("loop")), site.operations) == (1, [])
    assert "live loop" in site.status.reason
    assert site.happen(do.HandOpen("AB")).run(10).alarms("loop") == []


@pytest.mark.parametrize("cause", ["growth", "a transfer by hand"])
def test_an_overload_with_no_incident_raises_an_alarm_while_it_lasts(cause):
    site = District(district(ratings={"B1": 95}), sim=METERED).run(15)
    assert site.alarms("overload") == []
    begin, end = {
        "growth": ([do.LoadGrowth(1.4)], [do.LoadGrowth(1.0)]),
        "a transfer by hand": ([do.HandClose("AB"), do.HandOpen("A3")], [do.HandClose("A3"), do.HandOpen("AB")]),
    }[cause]
    [alarm] = site.happen(*begin).run(25).alarms("overload")
    assert "east-b1" in alarm
    assert (site.happen(*end).run(25).alarms("overload"), site.operations) == ([], [])


def test_restored_is_not_said_over_a_live_loop():
    site = District(district(ties={"BD": ("b2", "d2")})).fault("a2").run(20)
    assert site.status.phase == "restored"
    site.happen(do.HandClose("BD")).run(10)
    assert (site.status.phase, len(site.alarms("loop"))) == ("holding", 1)
    assert site.happen(do.HandOpen("BD")).run(10).status.phase == "restored"


def test_restored_is_not_said_over_an_overload():
    site = District(district(ratings={"B1": 120}), sim=METERED).fault("a2").run(20)
    assert site.status.phase == "restored"
    site.happen(do.LoadGrowth(1.4)).run(30)
    assert (site.status.phase, len(site.alarms("overload"))) == ("holding", 1)
    assert site.happen(do.LoadGrowth(1.0)).run(30).status.phase == "restored"


@pytest.mark.parametrize("trouble", ["loop", "overload"])
def test_the_agents_one_status_does_not_hide_a_trouble_on_other_feeders_behind_restored(trouble):
    site = District(district(ratings={"D1": 95}), sim=METERED).fault("a2").run(20)
    site.happen(do.HandClose("CD") if trouble == "loop" else do.LoadGrowth(1.4, ("Ld1", "Ld2", "Ld3"))).run(25)
    assert (len(site.alarms(trouble)), site.incident("A1").phase) == (1, "restored")
    assert site.status.phase != "restored" or site.alarms(trouble)[0].partition(" by ")[0] in site.status.reason


def test_feeders_on_a_busbar_whose_incomer_is_a_line_have_incidents_of_their_own():
    data = district().network.model_dump(by_alias=True, exclude_none=True, mode="json")
    data |= {"buses": [*data["buses"], {"id": "grid"}], "sources": [{"bus": "grid"}, {"bus": "east"}]}
    data["lines"].append({"id": "incomer", "from": "grid", "to": "west", "r_ohm": 0.01, "x_ohm": 0.02})
    data["switches"].append({"id": "IN", "bus": "grid", "line": "incomer", "kind": "breaker", "closed": True})
    site = District(build_grid(data, "switchboard"), mode="approve").fault("a2").run(10).fault("c2").run(10)
    assert [incident.feeders for incident in site.view().incidents] == [("C1",), ("A1",)]
    assert (site.approve("C1"), site.run(15).dark) == (None, "a1 a2 a3 c2")
