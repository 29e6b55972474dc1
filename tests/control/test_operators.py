import pytest

from feedermend.agent.control.effects import Command, PublishPlan
from feedermend.agent.control.settings import ControlSettings
from feedermend.agent.errors import InputError
from tests.support.machine import CUI9_SEQUENCE, Desk


def faulted(**settings):
    desk = Desk(**settings)
    desk.fault("bus:5")
    return desk.run(30)


def test_the_default_mode_advises_and_commands_nothing():
    desk = faulted(mode=ControlSettings().mode)
    assert [str(step) for step in desk.of(PublishPlan)[0].plan.sequence] == CUI9_SEQUENCE
    assert (desk.of(Command), desk.view.phase) == ([], "proposed")
    assert "does not call for approval" in desk.operate("approve", plan_id=desk.plan_id)


def test_advice_that_is_followed_by_hand_is_ticked_off():
    desk = faulted(mode="advisory")
    for done, step in enumerate(CUI9_SEQUENCE, 1):
        action, name = step.split()
        desk.say(name, closed=action == "close", lockout=None)
        assert desk.run(3).view.plan.progress.count("done") == done
    assert (desk.view.phase, len(desk.of(PublishPlan))) == ("restored", 1)


@pytest.mark.parametrize("in_its_turn", [False, True])
def test_a_breaker_that_recloses_was_not_following_the_advice(in_its_turn):
    desk = Desk("cui4", mode="advisory")
    desk.fault("bus:3")
    assert list(map(str, desk.run(5).view.plan.plan.sequence))[:2] == ["open S3", "open S1"]
    desk.say("S3", closed=not in_its_turn)
    for closed in (False, True, False):
        desk.say("S1", closed=closed, lockout=False)
        desk.run(0.5)
    assert desk.view.phase == "locating"
    desk.say("S1", lockout=True)
    assert "2" in desk.run(10).suspects


def test_what_people_switched_off_is_taken_over_only_with_approval():
    desk = faulted(mode="advisory")
    desk.say("S4", closed=False)
    desk.operate("set_mode", mode="automatic")
    assert (desk.run(30).operations, desk.view.plan.awaits_approval) == ([], True)
    desk.operate("approve", plan_id=desk.plan_id)
    assert desk.run(30).dark == ["5"]


def test_advice_that_is_followed_just_before_a_change_of_mode_is_not_taken_for_the_agents_own_step():
    desk = faulted(mode="advisory")
    desk.operate("set_mode", mode="automatic")
    desk.run(0.3).say("S4", closed=False)
    assert (desk.run(30).operations, desk.view.plan.awaits_approval) == ([], True)


def test_off_plans_nothing_until_it_is_switched_on():
    desk = faulted(mode="off")
    assert (desk.of(PublishPlan), desk.view.reason) == ([], "the mode is off")
    desk.operate("set_mode", mode="automatic")
    assert desk.run(30).moves == CUI9_SEQUENCE


@pytest.mark.parametrize(
    ("system", "feeder"), [("automatic", "advisory"), ("advisory", "automatic"), ("approve", "off")]
)
def test_the_stricter_mode_wins(system, feeder):
    assert faulted(mode=system, feeder_modes={"S1": feeder}).of(Command) == []


def test_a_neighbour_in_advisory_mode_is_left_to_the_operator():
    desk = faulted(feeder_modes={"S9": "advisory"})
    assert desk.dark == ["5", "6", "7"]
    assert desk.view.phase == "proposed"
    assert "close S7" in map(str, desk.view.plan.plan.sequence)


def test_a_mode_for_no_feeder_is_refused():
    with pytest.raises(InputError, match=r"'S3'.*S1, S9"):
        Desk(feeder_modes={"S3": "off"})
    assert "not the head of a feeder" in Desk().operate("set_mode", mode="off", feeder="S3")


def test_an_approval_names_the_plan_that_was_shown():
    desk = faulted(mode="approve")
    assert desk.operate("approve") == "no plan is named"
    assert "not the current one" in desk.operate("approve", plan_id="another")
    assert desk.run(30).of(Command) == []
    assert desk.operate("approve", plan_id=desk.plan_id) is None
    assert desk.run(30).moves == CUI9_SEQUENCE
    assert desk.view.plan.approved_by == "ann"


def test_a_plan_that_no_longer_holds_cannot_be_released():
    desk = faulted(mode="approve")
    shown = desk.plan_id
    desk.say("S7", local=True)
    assert desk.operate("approve", plan_id=shown) == "the plan is being made again"
    assert "S7 is under local control" in desk.said("interlock")[-1]
    assert desk.run(30).of(Command) == []
    assert "not the current one" in desk.operate("approve", plan_id=shown)


def test_a_plan_made_after_a_failure_needs_its_own_approval():
    desk = faulted(mode="approve")
    desk.refusing = {"S4"}
    desk.operate("approve", plan_id=desk.plan_id)
    assert (desk.run(30).operations, desk.view.plan.awaits_approval) == (["open S4"], True)


def test_a_rejected_plan_is_not_run():
    desk = faulted(mode="approve")
    assert desk.operate("reject", plan_id=desk.plan_id) is None
    assert desk.operate("approve", plan_id=desk.plan_id)
    assert (desk.run(30).of(Command), desk.view.phase) == ([], "holding")


def test_an_abort_takes_effect_before_the_next_command_and_outlives_a_restart():
    desk = Desk()
    desk.fault("bus:5")
    desk.run(0.05).operate("abort")
    desk.run(30).kill()
    desk.start()
    assert (desk.run(30).operations, desk.view.reason) == (["open S4"], "aborted by ann")
    desk.operate("resume")
    assert desk.run(30).dark == ["5"]


def test_return_to_normal_closes_the_incident():
    desk = faulted()
    assert desk.operate("return_to_normal") is None
    view = desk.run(30).view
    assert (desk.state, view.phase, view.incident) == (desk.grid.normal, "watching", None)
    assert "normal state" in desk.operate("return_to_normal")


def test_a_fault_repaired_and_closed_in_by_hand_ends_the_incident():
    desk = faulted(mode="advisory")
    desk.say("S2", closed=True, lockout=False)
    assert desk.run(30).view.incident is None


@pytest.mark.parametrize(
    ("verb", "what", "why"),
    [
        ("tag", {"switch": "S99"}, "no switch 'S99'"),
        ("untag", {"switch": "S1"}, "not tagged"),
        ("clear_failed", {"switch": "S1"}, "not marked failed"),
        ("mark_open", {"switch": "S1"}, "reports its own position"),
        ("set_mode", {}, "no mode"),
        ("resume", {}, "nothing to resume"),
        ("reject", {"plan_id": "x"}, "no plan is waiting"),
    ],
)
def test_an_action_that_makes_no_sense_is_refused_with_the_reason(verb, what, why):
    assert why in Desk().operate(verb, **what)
