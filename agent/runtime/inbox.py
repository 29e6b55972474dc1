"""The bounded queue between the field and the state machine. It has no I/O and no clock."""

from collections import OrderedDict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from itertools import count

from pydantic import BaseModel, ConfigDict, Field

from ..control.events import (
    CommandResult,
    Event,
    FieldEvent,
    InhibitReport,
    LinkAlarm,
    LinkChanged,
    SettingReport,
    SwitchReport,
)
from ..grid.state import Device
from .ordering import ReportOrder
from .ports import CountDrop


class InboxLimits(BaseModel):
    """Each limit is per device, so that no device can crowd out another."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    reports_per_s: float = Field(default=20, ge=1, le=10_000)
    """The highest rate of command results, and of reports that change nothing but readings."""
    burst: int = Field(default=40, ge=1, le=100_000)
    """How many of those messages may come at once."""
    waiting_changes: int = Field(default=64, ge=2, le=10_000)
    """How many changes may wait to be handled. Past that, a newer one takes the place of the last."""


@dataclass(slots=True)
class _Sender:
    """One stream of messages: a device's reports, its results, or a link's ups and downs."""

    allowance: float
    allowed_at: float
    order: ReportOrder = field(default_factory=ReportOrder)
    status: Hashable = None
    routine: int | None = None
    changes: list[int] = field(default_factory=list)


class Inbox:
    """Events leave in the order in which they came. Only a device's own newer report ever displaces one."""

    def __init__(self, devices: Iterable[Device], limits: InboxLimits, count_drop: CountDrop) -> None:
        self._devices = frozenset(devices)
        self._limits = limits
        self._count_drop = count_drop
        self._senders: dict[Hashable, _Sender] = {device: _Sender(limits.burst, 0.0) for device in self._devices}
        self._tickets = count()
        self._waiting: OrderedDict[int, tuple[Event, _Sender | None]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._waiting)

    def holds_changes(self) -> bool:
        return any(sender and sender.changes for _, sender in self._waiting.values())

    def put(self, event: FieldEvent) -> None:
        """`event.at` is the time of arrival."""
        match event:
            case SwitchReport() if sender := self._senders.get(("switch", event.switch)):
                self._put_report(event, sender)
            case SettingReport() if sender := self._senders.get(event.device):
                self._put_report(event, sender)
            case CommandResult() if event.device in self._devices:
                self._put_result(event, self._sender((event.device, "result"), event.at))
            case SwitchReport() | SettingReport() | CommandResult():
                self._count_drop("unknown_device")
            case LinkChanged():
                self._queue_change(event, self._sender(event.link, event.at))
            case InhibitReport():
                self._queue_change(event, self._sender(InhibitReport, event.at))
            case LinkAlarm():
                self._queue_change(event, self._sender((event.device, LinkAlarm), event.at))

    def put_own(self, event: Event) -> None:
        """Queue one of the agent's own events, such as a timer. There is at most one for each thing it asked for."""
        self._waiting[next(self._tickets)] = event, None

    def take(self) -> Event | None:
        if not self._waiting:
            return None
        ticket, (event, sender) = self._waiting.popitem(last=False)
        if sender is not None:
            if ticket == sender.routine:
                sender.routine = None
            else:
                sender.changes.pop(0)
        return event

    def _sender(self, key: Hashable, at: float) -> _Sender:
        if key not in self._senders:
            self._senders[key] = _Sender(self._limits.burst, at)
        return self._senders[key]

    def _put_report(self, report: SwitchReport | SettingReport, sender: _Sender) -> None:
        status, readings = _status_and_readings(report)
        changed = status != sender.status
        content = hash((status, readings))
        if report.ts is not None and (doubt := sender.order.doubt(report.ts, report.at, content, changed=changed)):
            self._count_drop(doubt)
        elif changed:
            sender.status = status
            self._queue_change(report, sender)
        elif self._within_rate(sender, report.at):
            if sender.routine is not None:
                del self._waiting[sender.routine]
                self._count_drop("superseded")
            sender.routine = next(self._tickets)
            self._waiting[sender.routine] = report, sender

    def _put_result(self, result: CommandResult, sender: _Sender) -> None:
        status = result.command_id, result.ok
        if status == sender.status:
            self._count_drop("duplicate")
        elif self._within_rate(sender, result.at):
            sender.status = status
            self._queue_change(result, sender)

    def _within_rate(self, sender: _Sender, at: float) -> bool:
        earned = max(at - sender.allowed_at, 0.0) * self._limits.reports_per_s
        sender.allowance, sender.allowed_at = min(sender.allowance + earned, self._limits.burst), at
        if sender.allowance < 1:
            self._count_drop("flood")
            return False
        sender.allowance -= 1
        return True

    def _queue_change(self, event: FieldEvent, sender: _Sender) -> None:
        if len(sender.changes) >= self._limits.waiting_changes:
            del self._waiting[sender.changes.pop()]
            self._count_drop("chatter")
        sender.changes.append(next(self._tickets))
        self._waiting[sender.changes[-1]] = event, sender


def _status_and_readings(report: SwitchReport | SettingReport) -> tuple[Hashable, Hashable]:
    if isinstance(report, SettingReport):
        return (report.setting, report.connected, report.tagged, report.local), None
    flags = report.fault, report.direction, report.lockout, report.tagged, report.local, report.load_shed
    return (report.closed, report.open_poles, flags), (
        report.poles,
        report.v_pu,
        report.i_a,
        report.p_kw,
        report.q_kvar,
        report.power_factor,
    )
