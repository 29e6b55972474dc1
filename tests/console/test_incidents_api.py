"""Several incidents at once, and the tags, alarms and inhibit, over HTTP."""

from dataclasses import replace

import pytest

from feedermend.adapters.console.assets import page_files
from feedermend.adapters.journal.reader import JournalReader
from feedermend.agent.control.events import InhibitReport, OperatorAction
from feedermend.agent.control.incidents.phases import AWAITS_APPROVAL
from feedermend.sim.stimuli import DeviceTag, Repair
from tests.console.desk import MARKUP, desk_in
from tests.support.shared import grid_named


@pytest.fixture
async def desk(tmp_path):
    async with desk_in(tmp_path, grid_named("cui49")) as desk:
        yield desk


async def status_of(desk):
    return (await desk.ask("status", who="victor"))[1]


async def stopped(desk):
    return {incident["id"] for incident in (await status_of(desk))["incidents"] if incident["needs_resume"]}


def journalled(desk):
    with JournalReader(desk.agent.journal_path) as journal:
        events = [entry.event for segment in journal.segments() for entry in journal.entries(segment)]
    return [replace(event, at=0) for event in events if isinstance(event, OperatorAction)]


def olga(verb, **details):
    return OperatorAction(0, "olga", verb, **details)


async def test_the_status_lists_each_incident_with_the_most_urgent_first(desk):
    older, newer = await desk.two_incidents()
    status = await status_of(desk)
    assert [(one["id"], one["feeders"], one["phase"], one["reason"]) for one in status["incidents"]] == [
        (newer.id, ["S15"], "proposed", "the plan awaits approval"),
        (older.id, ["S9"], "proposed", "the plan awaits approval"),
    ]
    for one, place in zip(status["incidents"], ("bus:26", "bus:15"), strict=True):
        assert [(fault["places"], fault["feeders"]) for fault in one["faults"]] == [([place], one["feeders"])]
        assert (one["plan"]["faults"], one["no_permit"]) == ([place], None)
        assert one["permit_until"] > status["at"]
        assert (await desk.ask(f"preview?plan_id={one['plan']['id']}&step=4"))[1]["figures"]
    assert sum(one["unserved_kw"] for one in status["incidents"]) == pytest.approx(status["unserved_kw"], abs=0.2)

    await desk.act("reject", plan_id=older.plan.id)
    status = await status_of(desk)
    first, second = status["incidents"]
    assert (first["id"], first["permit_until"], second["phase"]) == (older.id, None, "proposed")
    assert first["no_permit"] == f"olga rejected plan {older.plan.id}"
    assert (status["incident"], status["plan"]) == (first, first["plan"])
    assert (status["phase"], status["reason"]) == ("holding", first["reason"])


async def test_abort_and_resume_cover_an_incident_a_feeder_or_everything(desk):
    one, other = await desk.two_incidents()
    course = (
        ("abort", {"incident": one.id}, {one.id}),
        ("abort", {"feeder": "S15"}, {one.id, other.id}),
        ("resume", {"feeder": "S9"}, {other.id}),
        ("resume", {"incident": other.id}, set()),
        ("abort", {}, {one.id, other.id}),
        ("resume", {}, set()),
    )
    for action, scope, expected in course:
        await desk.act(action, **scope)
        assert await stopped(desk) == expected
    assert journalled(desk) == [olga(action, **scope) for action, scope, _ in course]

    await desk.act("abort")
    status, answer = await desk.ask("actions", {"action": "resume", "incident": one.id})
    assert (status, await stopped(desk)) == (409, {one.id, other.id})
    assert "resume with no incident named" in answer["error"]


@pytest.mark.parametrize("scope", ["incident", "feeder", "everything"])
async def test_a_return_to_normal_declares_only_what_it_names_repaired(desk, scope):
    one, other = await desk.two_incidents()
    details = {"incident": {"incident": one.id}, "feeder": {"feeder": "S9"}, "everything": {}}[scope]
    await desk.act("return_to_normal", **details)
    still_faulted = [incident["id"] for incident in (await status_of(desk))["incidents"] if incident["faults"]]
    assert still_faulted == ([other.id] if details else [])
    assert journalled(desk) == [olga("return_to_normal", **details)]


async def test_one_incident_goes_step_by_step_and_into_history_while_the_other_waits(desk):
    one, other = await desk.two_incidents()
    steps = [str(step) for step in one.plan.plan.sequence]
    await desk.act("approve", plan_id=one.plan.id, steps=2)
    await desk.bench.until(lambda: (plan := desk.incident("S9").plan) and plan.awaits_approval)
    assert desk.bench.operations() == steps[:2]
    assert journalled(desk) == [olga("approve", plan_id=one.plan.id, steps=2)]
    await desk.act("approve", plan_id=desk.incident("S9").plan.id)
    await desk.reaches("S9", "restored")
    assert desk.bench.operations() == steps

    desk.bench.feeder.inject(Repair("bus:16"))
    await desk.act("return_to_normal", incident=one.id)
    await desk.act("approve", plan_id=(await desk.reaches("S9", "proposed")).plan.id)
    await desk.bench.until(lambda: desk.incident("S9") is None)
    assert desk.bench.feeder.state.opened == desk.bench.grid.normal.opened | {"S15"}

    assert [listed["id"] for listed in (await desk.ask("incidents"))[1]["incidents"]] == [other.id, one.id]
    over, waiting = [(await desk.ask(f"incidents/{incident.id}"))[1] for incident in (one, other)]
    assert (over["faults"], over["ongoing"], over["left_kw"]) == (["bus:15"], False, 0)
    assert (waiting["faults"], waiting["ongoing"]) == (["bus:26"], True)
    assert {done["switch"] for done in waiting["operations"]} == {"S15"}


@pytest.mark.parametrize("action", ["approve", "resume", "return_to_normal"])
async def test_a_word_with_a_revision_holds_only_for_the_incident_as_it_was_shown(tmp_path, action):
    async with desk_in(tmp_path) as desk:
        await desk.act("approve", plan_id=await desk.offered_plan("bus:5"))
        await desk.reaches("S1", "restored")
        seen, done = (await status_of(desk))["incident"]["revision"], desk.bench.operations()
        plan_id = await desk.offered_plan("bus:7")
        now = (await status_of(desk))["incident"]
        named = {"plan_id": plan_id} if action == "approve" else {"incident": now["id"]}
        status, answer = await desk.ask("actions", {"action": action, "revision": seen, **named})
        assert (status, answer["error"]) == (409, f"incident {now['id']} has changed; look again")
        assert (len(desk.incident("S1").faults), desk.bench.operations()) == (2, done)
        await desk.act(action, revision=now["revision"], **named)
        assert journalled(desk)[-1] == olga(action, revision=now["revision"], **named)


async def test_tags_alarms_and_the_inhibit(desk):
    await desk.act("tag", switch="S4", reason=MARKUP)
    await desk.act("tag", switch="S5")
    desk.bench.feeder.inject(DeviceTag("S6"))
    desk.bench.deliver(InhibitReport(0, active=True, reason="storm"))
    await desk.bench.until(lambda: desk.agent.view().inhibit and desk.agent.view().switches["S6"].tagged)
    status = await status_of(desk)
    assert [(tag["switch"], tag["by"], tag["reason"]) for tag in status["tags"]] == [
        ("S4", "olga", MARKUP),
        ("S5", "olga", ""),
        ("S6", "the device", ""),
    ]
    told = next(notice for notice in desk.bench.notices if notice.text.startswith("olga: tag S4"))
    assert status["tags"][0]["at"] == told.at
    (alarm,) = status["alarms"]
    assert (status["inhibit"], alarm["acknowledged_by"], "storm" in alarm["text"]) == ("storm", None, True)

    await desk.act("acknowledge", alarm=alarm["id"])
    (seen,) = (await status_of(desk))["alarms"]
    assert seen == alarm | {"acknowledged_by": "olga", "acknowledged_at": seen["acknowledged_at"]}
    assert journalled(desk) == [
        olga("tag", switch="S4", reason=MARKUP),
        olga("tag", switch="S5"),
        olga("acknowledge", alarm=alarm["id"]),
    ]
    desk.bench.deliver(InhibitReport(0, active=False))
    await desk.bench.until(lambda: not desk.agent.view().inhibit)
    status = await status_of(desk)
    assert (status["inhibit"], status["alarms"]) == (None, [])
    assert [(await desk.ask("alarms", who=who))[0] for who in ("victor", "nobody")] == [200, 401]
    (ended,) = (await desk.ask("alarms"))[1]["alarms"]
    assert (ended["id"], ended["acknowledged_by"], ended["ended_at"] > alarm["at"]) == (alarm["id"], "olga", True)


async def test_only_an_operator_may_act_and_bad_input_changes_nothing(desk):
    one, _ = await desk.two_incidents()
    scoped = ("abort", "resume", "return_to_normal")
    for body in (
        *({"action": action, **scope} for action in scoped for scope in ({"incident": one.id}, {"feeder": "S9"})),
        {"action": "approve", "plan_id": one.plan.id, "steps": 1},
        {"action": "approve", "plan_id": one.plan.id, "alternative": 1},
        {"action": "restore_interrupted", "incident": one.id},
        {"action": "tag", "switch": "S4", "reason": "crew"},
        {"action": "acknowledge", "alarm": "1"},
    ):
        assert [(await desk.ask("actions", body, who=who))[0] for who in ("victor", "nobody")] == [403, 401]
    assert journalled(desk) == []

    bad_scopes = (
        ({"incident": "gone"}, 409, "incident 'gone' is not open"),
        ({"incident": ""}, 400, "incident"),
        ({"feeder": "S4"}, 409, "'S4' is not the head of a feeder"),
        ({"incident": one.id, "feeder": "S15"}, 409, "feeder S15 is not in that incident"),
        ({"steps": 1}, 400, "takes optionally feeder, optionally incident"),
    )
    for action, details, status, reason in (
        *((action, *bad) for action in scoped for bad in bad_scopes),
        *(("approve", {"plan_id": one.plan.id, "steps": n}, 400, "steps") for n in (0, -1, 1.5, "1", True)),
        *(("resume", {"incident": one.id, "revision": n}, 400, "revision") for n in (-1, 1.5, "1", True)),
        ("abort", {"incident": one.id, "revision": one.revision}, 400, "abort takes"),
        ("approve", {"incident": one.id}, 400, "approve takes plan_id, optionally alternative, optionally"),
        ("tag", {"switch": "S4", "reason": "two\nlines"}, 400, "reason"),
        ("tag", {"switch": "S4", "reason": "x" * 501}, 400, "reason"),
        ("untag", {"switch": "S4", "reason": "done"}, 400, "untag takes switch"),
        *(("approve", {"plan_id": one.plan.id, "alternative": n}, 400, "alternative") for n in (0, "1", True)),
        ("approve", {"plan_id": one.plan.id, "alternative": 1}, 409, "has no alternative 1"),
        ("restore_interrupted", {}, 400, "restore_interrupted takes incident"),
        ("restore_interrupted", {"incident": one.id}, 409, "is not stopped"),
        ("acknowledge", {}, 400, "acknowledge takes alarm"),
        ("acknowledge", {"alarm": "none"}, 409, "there is no alarm 'none'"),
    ):
        found, answer = await desk.ask("actions", {"action": action, **details})
        assert (found, reason in answer["error"]) == (status, True), (action, details, answer)
    status = await status_of(desk)
    assert [(one["phase"], len(one["faults"])) for one in status["incidents"]] == [("proposed", 1)] * 2
    assert (status["tags"], status["needs_resume"], desk.bench.operations()) == ([], False, [])


def test_the_page_knows_the_reason_that_only_repeats_an_incidents_title():
    assert f'const AWAITS_APPROVAL = "{AWAITS_APPROVAL}";' in page_files()["incident-list.js"]
