"""Every operation from its sending to its end: sent once, then confirmed by the device's own state or given up."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from math import isclose
from typing import NamedTuple

from ..grid.state import Device, Setting
from ..switching.steps import Step
from .effects import Command
from .events import CommandResult
from .known import Known
from .outbox import NEVER, Wait

_MOST_CLOCK_ALLOWANCE_S = 120.0
_READ_BACK_S = 1.0


@dataclass(slots=True)
class Sent:
    command: Command
    step: Step
    incident: str
    at: float
    confirm_by: float
    may_move_until: float
    """A command that has timed out may still be carried out."""
    energises: frozenset[int]
    excused: bool = False
    """It may never have arrived, through no failure of the device."""
    overdue: bool = False


class Ending(Enum):
    """Of a command that was not confirmed in time."""

    UNSENT = auto()
    LOST = auto()
    """It may never have arrived, and may be sent again."""
    FAILED = auto()
    UNANSWERED = auto()
    """The position is unknown."""


class Ended(NamedTuple):
    sent: Sent
    how: Ending
    tripped: str | None = None
    """Why a fault is suspected in what it would have energised."""


@dataclass(slots=True)
class CommandsState:
    pending: list[Sent] = field(default_factory=list)


def is_set(asked: Setting | None, reported: Setting) -> bool:
    """Within what a register's scaling, or a generator's regulation, leaves."""
    if asked is None or asked.position != reported.position:
        return False
    pairs = (asked.p_kw, reported.p_kw, 1.0), (asked.q_kvar, reported.q_kvar, 1.0), (asked.shed, reported.shed, 0.001)
    return all(a is None or isclose(a, b or 0.0, rel_tol=0.002, abs_tol=tolerance) for a, b, tolerance in pairs)


def expiry(known: Known, device: Device) -> float:
    """By the device's own clock, if that is a little ahead."""
    ahead_s = known.telemetry.records[device].clock.ahead_s
    allowance_s = ahead_s if _READ_BACK_S < ahead_s <= _MOST_CLOCK_ALLOWANCE_S else 0.0
    return known.now + known.telemetry.timing(device).expiry_s + allowance_s


class Commands:
    """The one owner of the commands in flight."""

    def __init__(self, known: Known, state: CommandsState) -> None:
        self._known, self.state = known, state

    @property
    def pending(self) -> list[Sent]:
        return self.state.pending

    def in_flight(self, incident: str) -> Sent | None:
        return next((sent for sent in self.pending if sent.incident == incident and not sent.overdue), None)

    def in_doubt(self) -> set[int]:
        """The zones that an unanswered close may have energised."""
        unknown = self._known.telemetry.unknown
        return {zone for sent in self.pending if sent.step.device in unknown for zone in sent.energises}

    def send(self, incident: str, step: Step, energises: frozenset[int], recorded: Command | None = None) -> None:
        """`recorded` is one that a journal shows to have been sent."""
        known, device, now = self._known, step.device, self._known.now
        timing = known.telemetry.timing(device)
        command = recorded or Command(known.outbox.new_id(), device, step.action, expiry(known, device), step.setting)
        # The clock that judges the expiry may not be the one that stamps the reports.
        late_s = max(command.expires - now - timing.expiry_s, 0.0)
        by, until = now + timing.confirm_s, now + late_s + timing.may_move_s
        self.pending.append(Sent(command, step, incident, now, by, until, energises))
        if step.setting:
            known.telemetry.note_commanded(device, step.setting, confirmed=False)
        known.outbox.put(command)
        known.outbox.note("command", f"{step}: {step.reason}" if step.reason else str(step), about=incident)

    def give_up(self, sent: Sent) -> None:
        """A journal shows that its sender went on without it."""
        sent.overdue = True

    def hand_over(self, incident: str, to: str) -> None:
        for sent in self.pending:
            if sent.incident == incident:
                sent.incident = to

    def excuse(self, devices: tuple[Device, ...] | None = None) -> None:
        """Their link was lost, or with None the agent restarted."""
        for sent in self.pending:
            sent.excused |= devices is None or sent.step.device in devices

    def answered_by_position(self, name: str, *, closed: bool, watched: bool) -> Sent | None:
        """The command that a switch's new position carries out."""
        action = "close" if closed else "open"
        own = [sent for sent in self.pending if sent.step.device == ("switch", name) and sent.step.action == action]
        return self._carried_out(own, watched=watched)

    def answered_by_setting(self, device: Device, setting: Setting) -> Sent | None:
        own = [sent for sent in self.pending if sent.step.device == device and is_set(sent.step.setting, setting)]
        if (sent := self._carried_out(own, watched=False)) and sent.step.setting:
            self._known.telemetry.note_commanded(device, sent.step.setting, confirmed=True)
        return sent

    def answered_unmoved(self, name: str) -> Ended | None:
        """A switch whose position was unknown reports that it is where it was."""
        sent = next((sent for sent in reversed(self.pending) if sent.step.device == ("switch", name)), None)
        return Ended(sent, Ending.FAILED, self._unseen_trip(sent)) if sent else None

    def on_result(self, result: CommandResult) -> Ended | None:
        sent = next((sent for sent in self.pending if sent.command.id == result.command_id), None)
        if sent is None:
            return None
        if result.ok:
            sent.excused = False  # it did arrive
            return None
        self.pending.remove(sent)
        if sent.overdue:
            return None
        if result.unsent or self._known.orders.state.journal_failure:
            self._known.outbox.note("unsent", f"{sent.step}: not sent ({result.reason})", "warning", sent.incident)
            return Ended(sent, Ending.UNSENT)
        return self._fail(sent, f"it refused to {sent.step.action}" + (f" ({result.reason})" if result.reason else ""))

    def on_lockout(self, name: str) -> Ended | None:
        """A switch that was told to close reports a new lockout instead."""
        sent = next((s for s in self.pending if s.step.device == ("switch", name) and s.step.action == "close"), None)
        if sent is None:
            return None
        self.pending.remove(sent)
        return self._fail(sent, "it closed and tripped again")._replace(
            tripped=f"{name} closed onto a fault and tripped"
        )

    def review(self) -> Iterator[Ended]:
        """Give up on the commands that are overdue."""
        known, now = self._known, self._known.now
        for sent in list(self.pending):
            if not sent.overdue and now >= sent.confirm_by:
                yield self._time_out(sent)
            elif sent.overdue and now >= sent.may_move_until and sent.step.device not in known.telemetry.unknown:
                self.pending.remove(sent)

    def waits(self) -> Iterator[Wait]:
        """Each position is read back just before its time is up."""
        for sent in self.pending:
            device, until = sent.step.device, sent.may_move_until if sent.overdue else sent.confirm_by
            if self._known.now < until:
                yield Wait(
                    "", until, {device: until - 2 * self._known.telemetry.timing(device).latency_s - _READ_BACK_S}
                )

    def _time_out(self, sent: Sent) -> Ended:
        known, device = self._known, sent.step.device
        record, sent.overdue = known.telemetry.records[device], True
        # Only a report made after the command expired shows that it was not carried out.
        if not record.cut_off and record.sampled_at > sent.at + known.telemetry.timing(device).expiry_s:
            tripped = self._unseen_trip(sent)
            if not sent.excused:
                return self._fail(sent, f"it did not {sent.step.action}")._replace(tripped=tripped)
            known.outbox.note("unsent", f"{sent.step}: it may never have arrived", "warning", sent.incident)
            return Ended(sent, Ending.LOST, tripped)
        if not sent.excused:
            self._fail(sent, "it did not answer")
        known.telemetry.mark_unknown(device)
        known.outbox.note("unknown", f"the position of {device.id} is unknown until it reports", "alarm", sent.incident)
        return Ended(sent, Ending.UNANSWERED)

    def _carried_out(self, own: list[Sent], *, watched: bool) -> Sent | None:
        if not own:
            return None
        known, sent = self._known, own[-1]
        self.state.pending = [other for other in self.pending if other.step.device != sent.step.device]
        if own[0].overdue:
            known.telemetry.mark_failed(sent.step.device, None)
            if watched and not own[0].excused and known.now < own[0].may_move_until:
                known.telemetry.prove_operate(sent.step.device, known.now - own[0].at)
        return sent

    def _fail(self, sent: Sent, why: str) -> Ended:
        self._known.telemetry.mark_failed(sent.step.device, why)
        return Ended(sent, Ending.FAILED)

    def _unseen_trip(self, sent: Sent) -> str | None:
        """A breaker can close and trip between two reports. A denied lockout or a proven flag rules that out."""
        known, name = self._known, sent.step.device.id
        if sent.step.action != "close" or not known.grid.switches[name].has_relay:
            return None
        record = known.telemetry.switches[name]
        denies = bool(record.report and record.report.lockout is False)
        if record.flag:
            sound = record.flag_changed_at < sent.at and denies
        else:
            sound = denies or record.flag_changed_at != NEVER
        return None if sound else f"{name} may have closed onto a fault and tripped"
