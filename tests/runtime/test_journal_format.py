"""Format 1 must stay readable for ever. If one of these fails, mend the code and leave the fixtures as they are."""

import json
import math
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

from feedermend.adapters.journal.encoding import EFFECT_KINDS, EVENT_KINDS, decode, encode
from feedermend.adapters.journal.reader import JournalReader
from feedermend.adapters.journal.recovery import recover
from feedermend.agent.control import effects, events
from feedermend.agent.grid.flow.limits import Limit
from feedermend.agent.grid.state import Device, Setting, State
from feedermend.agent.restoration.plan import DarkArea, Plan
from feedermend.agent.restoration.request import Request
from feedermend.agent.switching.steps import Step
from tests.runtime.journals import AUTOMATIC
from tests.support.shared import grid_named

S1, TAP = Device("switch", "S1"), Device("tap", "T")
STORED = [
    (events.Started(1.5), "started", '{"at":1.5}'),
    (
        events.SwitchReport(1.5, "S1", False, 1.0, True, "reverse", True, False, False, 0.9, 8.0, 7.0, 6.0, 0.5, False),
        "switch_report",
        '{"at":1.5,"switch":"S1","closed":false,"ts":1.0,"fault":true,"direction":"reverse","lockout":true,'
        '"tagged":false,"local":false,"v_pu":0.9,"i_a":8.0,"p_kw":7.0,"q_kvar":6.0,"power_factor":0.5,'
        '"load_shed":false}',
    ),
    (
        events.SettingReport(1.5, TAP, Setting(position=-2), connected=True),
        "setting_report",
        '{"at":1.5,"device":["tap","T"],"setting":{"position":-2},"connected":true}',
    ),
    (
        events.CommandResult(1.5, S1, "7", False, "no link", unsent=True),
        "command_result",
        '{"at":1.5,"device":["switch","S1"],"command_id":"7","ok":false,"reason":"no link","unsent":true}',
    ),
    (
        events.LinkChanged(1.5, "broker", True, (S1,)),
        "link_changed",
        '{"at":1.5,"link":"broker","up":true,"devices":[["switch","S1"]]}',
    ),
    (events.TimerExpired(1.5, "tick"), "timer_expired", '{"at":1.5,"name":"tick"}'),
    (
        events.LoadsEstimated(1.5, 1.0, {"L1": 10.25 - 3j}, ("S1",)),
        "loads_estimated",
        '{"at":1.5,"measured_at":1.0,"load_kva":{"L1":"10.25-3.0j"},"bad":["S1"]}',
    ),
    (
        events.PlanReady(1.5, "p", None, "hung"),
        "plan_ready",
        '{"at":1.5,"request_id":"p","plan":null,"failure":"hung"}',
    ),
    (
        events.OperatorAction(1.5, "night shift", "set_mode", mode="off", feeder="S1"),
        "operator_action",
        '{"at":1.5,"operator":"night shift","verb":"set_mode","mode":"off","feeder":"S1"}',
    ),
    (events.JournalFailed(1.5, "full"), "journal_failed", '{"at":1.5,"reason":"full"}'),
    (events.JournalRestored(1.5), "journal_restored", '{"at":1.5}'),
    (
        effects.Command("7", TAP, "set", 6.5, Setting(position=1)),
        "command",
        '{"id":"7","device":["tap","T"],"action":"set","expires":6.5,"setting":{"position":1}}',
    ),
    (effects.Refusal("no"), "refusal", '{"reason":"no"}'),
]


@pytest.mark.parametrize(("item", "kind", "body"), STORED, ids=[kind for _, kind, _ in STORED])
def test_the_stored_form(item, kind, body):
    assert decode(kind, body) == item
    assert encode(item)[0] == kind
    assert json.loads(encode(item)[1]).items() >= json.loads(body).items()


def test_every_event_and_every_decision_has_a_kind():
    assert set(EVENT_KINDS.values()) == set(get_args(events.Event))
    assert set(get_args(effects.Effect)) - set(EFFECT_KINDS.values()) == {
        effects.SetTimer,
        effects.EstimateLoads,
        effects.Poll,
    }


OVERLOAD = Limit("overload", "1-2")
PLAN = Plan(
    ("bus:5",),
    (Step(TAP, "set", Setting(position=np.int64(3))),),
    np.float64(0.1) + 0.2,
    optimal=np.True_,
    gap_kw=math.inf,
    dark=(DarkArea(("5",), 1e-300, "why", OVERLOAD),),
    allowed=((OVERLOAD, 0.01),),
)


@pytest.mark.parametrize(
    "item",
    [
        effects.PublishPlan("p", "i", replace(PLAN, alternatives=(PLAN,))),
        effects.FindPlan("p", Request(State(frozenset("ba"), load_kva={"L": -1e-17 + 1e22j}), blocked=frozenset([S1]))),
        events.CommandResult(1.5, S1, "7", False, "\ud800 \0 ø\n'"),
        events.LoadsEstimated(1.5, 1.0, {"L": np.complex128(1 / 3, -2 / 3)}),
    ],
)
def test_awkward_values_come_back_exactly(item):
    assert decode(*encode(item)) == item


def test_a_journal_of_the_first_release_is_read_and_carried_on_from(tmp_path):
    path = tmp_path / "journal.sqlite"
    with closing(sqlite3.connect(path)) as database:
        database.executescript((Path(__file__).parent / "journal_format_1.sql").read_text(encoding="utf-8"))
    with JournalReader(path) as journal:
        decided = [effect for part in journal.segments() for entry in journal.entries(part) for effect in entry.effects]
        assert len(journal.incidents()) == 1
    (plan,) = (effect.plan for effect in decided if isinstance(effect, effects.PublishPlan))
    assert [str(step) for step in plan.steps] == ["open S3", "open S1", "close S4", "close S1"]
    view = recover(path, grid_named("cui4"), AUTOMATIC).machine.view()
    assert view.switches["S2"].tagged
    assert view.incident.faults[0].buses == ("3",)
    assert view.plan.progress[0] == "done"
