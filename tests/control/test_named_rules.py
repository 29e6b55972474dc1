"""For each rule of the guard and of the permit, a case in which it alone says no.

Each case is played twice. With every rule the command is not sent, and without that one rule it is. Where the planner
would not ask for the step in the first place, a reckless one takes its place.
"""

from dataclasses import replace

import pytest

from feedermend.agent.control import permit
from feedermend.agent.control.events import SwitchReport
from feedermend.agent.control.guard import rules
from feedermend.agent.grid.state import Device
from feedermend.agent.switching.steps import Step
from feedermend.sim import stimuli as do
from tests.support.district import District, district

CASES = {}
RECLOSER = {"kind": "recloser"}


def case(rule, forbidden):
    def register(play):
        CASES[rule] = play, forbidden
        return play

    return register


def reckless(site, *steps):
    """Its planner's first answer is these steps, whatever it was told."""
    planner, answers = site.agent.planner, [steps]

    def plan(request):
        found = planner(request)
        if not answers:
            return found
        words = (step.split() for step in answers.pop())
        return replace(found, sequence=tuple(Step(Device("switch", name), action) for action, name in words))

    site.agent.planner = plan
    return site


def measuring(site, name, **readings):
    def tamper(event):
        return [replace(event, **readings) if isinstance(event, SwitchReport) and event.switch == name else event]

    site.tamper = tamper
    return site


@case("journal", "open A2")
def the_journal_cannot_be_written():
    site = District()
    site.set_journal(up=False)
    return site.fault("a2").run(10)


@case("abort", "open A2")
def an_operator_has_aborted():
    site = District()
    site.operate("abort")
    return site.fault("a2").run(10)


@case("inhibit", "open A2")
def scada_inhibits():
    return District().happen(do.Inhibit()).fault("a2").run(10)


@case("mode", "reset A2")
def an_old_flag_on_a_feeder_in_advisory_mode():
    return District(feeder_modes={"A1": "advisory"}).fail("A2", "stale_flag").run(20)


@case("load shedding", "close A1")
def load_is_shed_elsewhere():
    return District().happen(do.LoadShed("D1")).fault("a2").run(10)


@case("permit", "close AB")
def the_permit_ends_while_the_motors_run():
    return District(district(every={"operate_s": 10}), restore_within_s=38).fault("a2").run(50)


@case("other incident", "close BC")
def the_helping_feeder_belongs_to_an_incident_that_awaits_approval():
    site = District(district(ties={"BC": ("b1", "c3")}, B2=RECLOSER), start=False)
    site.happen(do.Local("CD")).fault("b3").run(5).start()
    return site.run(10).fault("c2").run(10)


@case("tag", "open A2")
def the_isolating_switch_is_tagged():
    return District().happen(do.DeviceTag("A2")).fault("a2").run(10)


@case("hot-line tag", "close AB")
def the_helping_breaker_is_tagged():
    return District().happen(do.DeviceTag("B1")).fault("a2").run(10)


@case("local control", "open A2")
def the_isolating_switch_is_under_local_control():
    return District().happen(do.Local("A2")).fault("a2").run(10)


@case("opened on purpose", "close B3")
def people_have_moved_the_open_point():
    return District().happen(do.HandClose("AB")).run(2).happen(do.HandOpen("B3")).run(20).fault("a2").run(10)


@case("loop scheme", "close AB")
def the_tie_will_close_by_itself():
    return District(district(AB=RECLOSER | {"loop_scheme_s": 20})).fault("a1").run(15)


@case("failed device", "close AB")
def the_tie_has_refused_before():
    site = District().fail("AB", "refusing").fault("a2")
    site.until(lambda: "close AB" in site.sent).commands.clear()
    return site.run(10)


@case("open pole", "close AB")
def the_tie_would_feed_from_beyond_an_open_pole():
    site = District(district(B2={"single_pole": True})).happen(do.OpenPole("B2", "b")).run(10)
    return reckless(site, "open A2", "open A3", "close AB").fault("a2").run(20)


@case("fresh word", "close AB")
def the_tie_is_silent():
    return District().fail("AB", "mute").run(20).fault("a2").run(20)


@case("supply heard", "close AB")
def the_helping_breaker_is_silent():
    return District().fail("B1", "mute").run(20).fault("a2").run(20)


@case("protection at work", "close AB")
def a_flag_has_just_risen_on_the_helping_feeder():
    site = District().fault("a2")
    return site.until(lambda: "open A3" in site.sent).fail("B2", "stale_flag").run(2.5)


@case("all flags in", "close AB")
def a_slow_indicator_further_on_has_not_had_its_time():
    return District(district(A3={"flag_delay_s": 40})).fault("a1").run(30)


@case("pending command", "close AD")
def the_first_tie_may_still_close():
    site = District(district(ties={"AD": ("a3", "d2")})).fail("AB", "stuck")
    return reckless(site, "open A2", "close A1", "open A3", "close AB").fault("a2").run(30)


@case("suspect section", "close A1")
def the_plan_closes_onto_the_fault():
    site = reckless(District(isolate_at_once=False), "open A3", "close A1").fault("a2")
    return site.until(lambda: {"open A2", "close A1"}.intersection(site.sent))


@case("operable", "open A2")
def the_plan_opens_a_locked_switch():
    return (
        reckless(District(district(A2={"locked": True}), isolate_at_once=False), "open A2", "close A1")
        .fault("a2")
        .run(10)
    )


@case("measured current", "open A2")
def current_flows_in_a_dead_section():
    return measuring(District(sim={"operate_s": 3}), "A2", i_a=700.0).run(5).fault("a2").run(20)


@case("measured voltage", "close AB")
def a_dead_section_has_voltage():
    return measuring(District(sim={"operate_s": 3}), "A3", v_pu=1.0).fault("a1").run(20)


@case("no loop", "close CD")
def the_plan_closes_a_loop():
    return reckless(District(isolate_at_once=False), "open A2", "close CD").fault("a2").run(10)


@case("switch rating", "close AB")
def the_plan_makes_more_than_the_tie_is_rated_for():
    site = reckless(District(district(AB={"make_break_a": 10}), isolate_at_once=False), "open A3", "close AB").fault(
        "a2"
    )
    return site.until(lambda: len(site.operations) == 2)


@case("limits", "close AB")
def the_plan_overloads_the_helping_feeder():
    return (
        reckless(District(district(ratings={"B1": 95}), isolate_at_once=False), "open A3", "close AB")
        .fault("a2")
        .run(10)
    )


@case("seen to begin", "close A1")
def the_outage_is_found_at_the_start():
    site = District(start=False).fault("a2").run(5)
    site.start()
    return site.run(15)


@case("evidence of a fault", "close AB")
def a_flag_shows_beyond_a_breaker_that_was_opened_by_hand():
    site = District(sim={"lockout_on_manual_trip": True})
    return site.happen(do.HandOpen("A1")).fail("A2", "stale_flag").run(15)


@case("tripped under a tag", "close A1")
def the_tag_is_lifted_after_the_trip():
    return District().happen(do.DeviceTag("A1")).run(1).fault("a2").run(5).happen(do.DeviceTag("A1", on=False)).run(10)


@case("tripped after loading", "close AD")
def the_helping_feeder_trips_on_overload():
    site = District(district(ties={"AD": ("a3", "d2")})).happen(do.SetRelay("B1", 100))
    return reckless(site, "open A2", "close AB").fault("a1").run(40)


@case("people are switching", "close A1")
def someone_has_begun_to_isolate_by_hand():
    site = District(mode="advisory").fault("a2").run(5).happen(do.HandOpen("A2")).run(5)
    site.operate("set_mode", mode="automatic")
    return site.run(10)


@case(permit.TIME_LIMIT, "close AB")
def the_tie_comes_back_late():
    site = District(restore_within_s=30).happen(do.Local("AB")).fault("a2").run(31)
    return site.happen(do.Local("AB", on=False)).run(10)


def test_no_rule_is_without_a_case_and_no_two_share_a_name():
    assert sorted(CASES) == sorted([*(rule.name for rule in (*rules.RULES, *permit.RULES)), permit.TIME_LIMIT])


@pytest.mark.parametrize("name", CASES)
def test_this_rule_is_what_says_no(name, monkeypatch):
    play, forbidden = CASES[name]
    assert forbidden not in play().sent
    for table in (rules, permit):
        monkeypatch.setattr(table, "RULES", tuple(rule for rule in table.RULES if rule.name != name))
    if name == permit.TIME_LIMIT:
        monkeypatch.setattr(permit, "deadline", lambda began_at, within_s: began_at + 1e6)
    assert forbidden in play().sent
