"""Carrying out the next step, or finding out why not. This is the only place from which a device is operated."""

from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

from ...grid.state import Device, State
from ...switching.isolation import shared_steps
from ...switching.steps import Step
from ..events import Mode
from ..guard import evidence, rules
from ..guard.scene import Move, Objection, Response
from ..outbox import Wait
from ..resets import Resets
from .incident import Hold, Incident, PlanInHand, PlanRequest
from .phases import COMMANDING, Trigger
from .planning import Planning
from .register import Register

_REPORT_S = 1.0  # for a generator that has just returned to say so


class Turn(NamedTuple):
    """What has become true of an incident, and the reason to show."""

    trigger: Trigger
    reason: str = ""


class _Isolation(NamedTuple):
    state: State
    faults: tuple[str, ...]
    blocked: frozenset[Device]


class Execution:
    """Puts an incident's next step to the guard, and sends it if the guard agrees."""

    def __init__(self, register: Register, planning: Planning, resets: Resets) -> None:
        self._register, self._planning, self._resets, self._known = register, planning, resets, register.known

    def carry_out(self, incident: Incident, held: PlanInHand) -> Turn:
        step, *later = held.remaining
        if self._known.now < (until := held.stepped_at + step.wait_s + _REPORT_S * bool(step.wait_s)):
            reason = f"waiting {step.wait_s:.0f} s for generators to return or cold load to decay, before {step}"
            return self._wait(Wait(reason, until))
        stage = list(takewhile(lambda ahead: not (ahead.crew or ahead.wait_s), later))
        return self._attempt(incident, "automatic" if held.reach.authority == "automatic" else "approve", step, stage)

    def run_ahead(self, incident: Incident, asked: PlanRequest) -> None:
        """Before the plan has come, take the steps that any plan will hold."""
        known = self._known
        if incident.goal != "restore" or asked.reach.authority != "automatic" or incident.plan:
            return
        if not self._isolates_at_once(incident) and known.now < (until := asked.at + known.settings.plan_wait_s):
            known.outbox.expect(Wait("", until))
            return
        if asked.shared is None:
            faults, blocked = self._planning.faults(incident), asked.reach.devices
            asked.shared = list(shared_steps(known.grid, _Isolation(known.demand.warm_state(), faults, blocked)))
        if step := next((step for step in asked.shared if step not in asked.done), None):
            self._attempt(incident, "automatic", step, ())

    def _isolates_at_once(self, incident: Incident) -> bool:
        """Later steps go in the plan's order. A lone trip may be load shedding, which the next report would show."""
        is_first = not (incident.commands or incident.announced)
        return self._known.settings.isolate_at_once and is_first and not any(f.like_shedding for f in incident.faults)

    def _attempt(self, incident: Incident, authority: Mode, step: Step, ahead: Sequence[Step]) -> Turn:
        known = self._known
        if incident.phase not in COMMANDING or self._register.commands.in_flight(incident.id):
            raise AssertionError(f"{step} cannot be commanded while {incident.phase}")
        if known.now < incident.pause_until:
            return self._wait(Wait("waiting a moment before the next command", incident.pause_until))
        if incident.commands >= known.settings.most_commands:
            return self._halt(incident, f"{incident.commands} commands have not ended the incident")
        scene = self._register.scene(incident, authority)
        move = Move(scene, step, ahead)
        known.outbox.expect(evidence.words_ahead(scene, ahead))
        if objection := rules.judge(scene, move):
            return self._give_way(incident, step, objection)
        if wait := self._resets.before_operating(step):
            return self._wait(wait)
        self.note_sent(incident, step)
        self._register.commands.send(incident.id, step, move.energises)
        return Turn("release", f"waiting for {step.device.id} to confirm")

    def note_sent(self, incident: Incident, step: Step) -> None:
        known = self._known
        incident.commands += 1
        incident.has_commanded, incident.finished = True, False
        if step.setting and step.device not in dict(incident.settings_before):
            incident.settings_before.append((step.device, known.grid.setting(known.demand.warm_state(), step.device)))

    def _give_way(self, incident: Incident, step: Step, objection: Objection) -> Turn:
        match objection.response:
            case Response.WAIT if objection.wait:
                return self._wait(objection.wait)
            case Response.HALT:
                return self._halt(incident, objection.text)
            case Response.PLAN_AGAIN:
                # A permit that has ended is renewed by an approval. One that is too narrow would be granted again.
                is_approved = incident.plan is not None and incident.plan.approved_by is not None
                if objection.rule != "permit" or (is_approved and self._known.now < incident.permit.ends_at):
                    incident.note_refusal(step.device, f"{step}: {objection.text}")
                text = f"{step}: {objection}; planning again"
                self._known.outbox.note("interlock", text, "warning", incident.id)
                incident.start_over()
                return Turn("plan", text)
        return Turn("hold", objection.text)

    def _wait(self, wait: Wait) -> Turn:
        self._known.outbox.expect(wait)
        return Turn("hold" if self._known.is_open_ended(wait) else "release", wait.reason)

    @staticmethod
    def _halt(incident: Incident, why: str) -> Turn:
        incident.hold = Hold("surprise", why)
        incident.end_way_back()
        return Turn("hold", why)
