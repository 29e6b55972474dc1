"""All that can happen to the state machine. `at` is the agent's own clock, in Unix seconds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

from ..grid.state import Device, Setting
from ..restoration.plan import Plan

Mode = Literal["off", "advisory", "approve", "automatic"]
Direction = Literal["forward", "reverse"]
OperatorVerb = Literal[
    "approve",
    "reject",
    "abort",
    "resume",
    "set_mode",
    "tag",
    "untag",
    "clear_failed",
    "return_to_normal",
    "mark_open",
    "mark_closed",
    "acknowledge",
    "restore_interrupted",
]


@dataclass(frozen=True)
class Started:
    """The agent's process started. After a restart, all it knew of the field is stale."""

    at: float


@dataclass(frozen=True)
class PoleReport:
    """What a switch says of one phase. The powers are that phase's own."""

    phase: str
    closed: bool | None = None
    fault: bool | None = None
    v_pu: float | None = None
    i_a: float | None = None
    p_kw: float | None = None
    q_kvar: float | None = None


@dataclass(frozen=True)
class SwitchReport:
    """A switch's whole state. None means that the device did not say. It is `closed` if any pole is."""

    at: float
    switch: str
    closed: bool
    ts: float | None = None
    """The device's own clock, which may be wrong."""
    fault: bool | None = None
    direction: Direction | None = None
    """`forward` is from the switch's own bus to its far side."""
    lockout: bool | None = None
    tagged: bool | None = None
    local: bool | None = None
    v_pu: float | None = None
    """At the switch's own bus."""
    i_a: float | None = None
    p_kw: float | None = None
    q_kvar: float | None = None
    power_factor: float | None = None
    """Negative when leading."""
    load_shed: bool | None = None
    """It was opened by a load-shedding scheme."""
    poles: tuple[PoleReport, ...] | None = None

    @property
    def open_poles(self) -> str:
        """The phases that are open while others are closed."""
        return "".join(pole.phase for pole in self.poles if pole.closed is False) if self.poles and self.closed else ""


@dataclass(frozen=True)
class SettingReport:
    """The state of a tap changer, capacitor bank, generator or controllable load."""

    at: float
    device: Device
    setting: Setting
    ts: float | None = None
    connected: bool | None = None
    """False for a generator that has tripped."""
    tagged: bool | None = None
    local: bool | None = None


@dataclass(frozen=True)
class InhibitReport:
    """SCADA's input that stops the agent's switching everywhere."""

    at: float
    active: bool
    ts: float | None = None
    reason: str = ""


@dataclass(frozen=True)
class CommandResult:
    """A device's answer. `ok` confirms nothing; not `ok` means that it certainly did not act."""

    at: float
    device: Device
    command_id: str
    ok: bool
    reason: str = ""
    unsent: bool = False
    """The link could not send it, which is no failure of the device."""


@dataclass(frozen=True)
class LinkChanged:
    """A broker or a Modbus connection came or went."""

    at: float
    link: str
    up: bool
    devices: tuple[Device, ...] = ()
    """All that it carries."""


@dataclass(frozen=True)
class LinkAlarm:
    """Something at a device needs a person, such as a pulsed output that was not released; or it no longer does."""

    at: float
    device: Device
    text: str
    active: bool


@dataclass(frozen=True)
class TimerExpired:
    at: float
    name: str


@dataclass(frozen=True)
class LoadsEstimated:
    """The answer to `EstimateLoads`. No loads means that the estimate failed."""

    at: float
    measured_at: float
    load_kva: Mapping[str, complex] = field(default_factory=dict)
    bad: tuple[str, ...] = ()


@dataclass(frozen=True)
class PlanReady:
    """The answer to `FindPlan`. `plan` is None, with a `failure`, if there is not even a partial one."""

    at: float
    request_id: str
    plan: Plan | None
    failure: str = ""


@dataclass(frozen=True)
class OperatorAction:
    at: float
    operator: str
    verb: OperatorVerb
    plan_id: str | None = None
    """For approve and reject: the plan that the operator saw."""
    switch: str | None = None
    """For tag, untag and clear_failed; and for mark_open and mark_closed, of a switch that does not report."""
    mode: Mode | None = None
    feeder: str | None = None
    """A feeder's head switch: for set_mode, abort, resume and return_to_normal. None is the whole system."""
    incident: str | None = None
    """For abort, resume, return_to_normal and restore_interrupted."""
    steps: int | None = None
    """For approve: release only this many."""
    reason: str | None = None
    """For tag."""
    alarm: str | None = None
    """For acknowledge."""
    revision: int | None = None
    """For approve, resume and return_to_normal: the incident as the operator saw it."""
    alternative: int | None = None
    """For approve: this one of the plan's alternatives, counted from 1, in place of the plan."""


@dataclass(frozen=True)
class JournalFailed:
    """The journal cannot be written, so nothing may be commanded."""

    at: float
    reason: str


@dataclass(frozen=True)
class JournalRestored:
    at: float


FieldEvent = SwitchReport | SettingReport | InhibitReport | CommandResult | LinkChanged | LinkAlarm
Event = (
    FieldEvent | Started | TimerExpired | LoadsEstimated | PlanReady | OperatorAction | JournalFailed | JournalRestored
)
_Event = TypeVar("_Event", bound=Event)


def assembled(kind: type[_Event], fields: dict[str, Any]) -> _Event:
    """From all its fields, and it keeps that dictionary. A frozen class's own way is a tenth of a report's cost."""
    event = object.__new__(kind)
    object.__setattr__(event, "__dict__", fields)
    return event
