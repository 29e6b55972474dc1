"""Troubles of the agent's own process, its broker, its journal and its planner."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ....agent.control.events import FieldEvent, SwitchReport
from ....agent.grid.state import Device
from ....agent.restoration.plan import Plan
from ....agent.restoration.request import Request
from ....agent.switching.steps import Step
from ..stage import StagedScenario

_FLOOD = 150


def _crash(stage: StagedScenario) -> None:
    rig, down_s = stage.rig, stage.draw.choice((0.5, 3, 12, 40))

    def crash() -> None:
        rig.kill()
        rig.after(down_s, rig.start)

    stage.meanwhile(crash)


def _late_start(stage: StagedScenario) -> None:
    stage.start_s = stage.fault_at_s + stage.draw.uniform(0, 20)


def _link_loss(stage: StagedScenario) -> None:
    rig, down_s, noticed = stage.rig, stage.draw.choice((1, 6, 20, 45)), stage.draw.random() < 0.7

    def lose() -> None:
        rig.link_up = False
        rig.after(0.2, partial(rig.set_link, up=False, noticed=noticed))
        rig.after(down_s, partial(rig.set_link, up=True, noticed=noticed))

    stage.meanwhile(lose)


def _bad_messages(stage: StagedScenario) -> None:
    """Duplicates, old reports delivered again, and a device that does not exist."""
    draw, earlier = stage.draw, deque[FieldEvent](maxlen=30)

    def tamper(message: FieldEvent) -> list[FieldEvent]:
        earlier.append(message)
        luck = draw.random()
        if luck < 0.02 and isinstance(message, SwitchReport):
            return [message, replace(message, switch="nobody", closed=False, lockout=True)]
        return [message, draw.choice(earlier)] if luck < 0.15 else [message]

    stage.rig.tamper = tamper


def _flood(stage: StagedScenario) -> None:
    rig, name = stage.rig, stage.near_switch().id

    def flood() -> None:
        report = rig.view().switches[name].report if rig.agent else None
        if report and report.at > rig.now - 0.5:
            for _ in range(_FLOOD):
                rig.arrive(report)

    stage.meanwhile(lambda: rig.after(0, flood))


def _solver(stage: StagedScenario) -> None:
    """Slow, dead for one request, or hung."""
    rig, kind = stage.rig, stage.draw.choice(("slow", "slow", "dead", "hung"))

    def spoil() -> None:
        if (agent := rig.agent) is None:
            return
        sound = agent.planner

        def once(_: object) -> None:
            agent.planner = sound

        if kind == "dead":
            agent.planner = once
        else:
            agent.solve_s = 2.0 if kind == "slow" else 300.0
            rig.after(25, partial(setattr, agent, "solve_s", 0.02))

    rig.after(stage.fault_at_s, spoil)


def _wrong_plan(stage: StagedScenario) -> None:
    """The planner has a bug, once. Only the guard stands between its plan and the field."""
    rig, draw, grid = stage.rig, stage.draw, stage.grid
    flaw = draw.choice(("no isolation", "no bars", "no limits", "any order", "any switch", "any switch", "every tie"))

    def spoil() -> None:
        if (agent := rig.agent) is None:
            return
        sound = agent.planner

        def once(request: Request) -> Plan | None:
            agent.planner = sound
            if flaw == "no bars":
                request = replace(request, blocked=frozenset(), keep_dark=())
            elif flaw == "no limits":
                loads = {name: grid.demand_kva(request.state, load) / 10 for name, load in grid.loads.items()}
                request = replace(request, state=replace(request.state, load_kva=loads))
            if (plan := sound(request)) is None:
                return None
            steps = [step for step in plan.sequence if not step.crew]
            if flaw == "no isolation":
                steps = [step for step in steps if step.action == "close"]
            elif flaw == "any order":
                draw.shuffle(steps)
            elif flaw == "every tie":
                moved = {step.device.id for step in steps}
                steps += (Step(Device("switch", name), "close") for name in sorted(request.state.opened - moved))
            elif flaw == "any switch":
                name = draw.choice([name for name in stage.nearby if grid.switches[name].locked] or stage.nearby)
                steps.insert(
                    draw.randint(0, len(steps)),
                    Step(Device("switch", name), "close" if name in request.state.opened else "open"),
                )
            stage.people.distrusted.append(tuple(steps))
            return replace(plan, sequence=tuple(steps))

        agent.planner = once

    rig.after(stage.fault_at_s, spoil)


def _journal(stage: StagedScenario) -> None:
    rig, down_s = stage.rig, stage.draw.choice((3, 20))

    def fail() -> None:
        rig.set_journal(up=False)
        rig.after(down_s, partial(rig.set_journal, up=True))

    stage.meanwhile(lambda: rig.after(0, fail))


TROUBLES: dict[str, Callable[[StagedScenario], None]] = {
    "crash": _crash,
    "late start": _late_start,
    "link loss": _link_loss,
    "bad messages": _bad_messages,
    "flood": _flood,
    "solver trouble": _solver,
    "wrong plan": _wrong_plan,
    "journal failure": _journal,
}
