"""A frozen picture of what the agent knows, for consoles, status and metrics."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from ..grid.state import Device, Setting, State
from ..location.flags import Flag
from ..restoration.plan import Plan
from ..restoration.request import Goal
from .alarms import Priority
from .effects import Command
from .events import Mode, SwitchReport
from .incidents.phases import Phase

Progress = Literal["done", "sent", "pending"]
OffCause = Literal["faulted", "barred", "interrupted", "planned", "limit", "no_route", "shed", "undecided", "unknown"]


@dataclass(frozen=True)
class SwitchView:
    closed: bool
    """As last reported; the normal position if it has never reported."""
    report: SwitchReport | None
    """The last one, with its flag, lockout and measurements."""
    stale: bool
    """Never true of a manual switch that has never reported."""
    tagged: bool
    """At the device or by an operator."""
    local: bool
    failed: str | None
    """Why it is marked failed."""
    unknown: bool
    """It has not reported since a command that it left unanswered."""
    old_flag: bool
    """Its flag is latched from an earlier event."""


@dataclass(frozen=True)
class SettingView:
    device: Device
    setting: Setting
    heard_at: float | None
    stale: bool
    tagged: bool
    local: bool
    failed: str | None


@dataclass(frozen=True)
class FaultView:
    at: float
    tripped: str | None
    """None where a source was lost."""
    lost_source: str | None
    zones: tuple[int, ...]
    """The suspect area, as indices of `Grid.zones`."""
    buses: tuple[str, ...]
    evidence: Mapping[str, Flag]
    """What each switch beyond the tripped one said."""
    doubts: tuple[str, ...]
    """Why the area is wider than one zone."""


@dataclass(frozen=True)
class PlanView:
    id: str
    plan: Plan
    goal: Goal
    progress: tuple[Progress, ...]
    """One for each step of `plan.sequence`."""
    awaits_approval: bool
    approved_by: str | None


@dataclass(frozen=True)
class IncidentView:
    id: str
    opened_at: float
    faults: tuple[FaultView, ...]
    revision: int
    feeders: tuple[str, ...]
    """Those that it has claimed, by their head switches."""
    phase: Phase
    reason: str
    needs_resume: bool
    plan: PlanView | None
    command: Command | None
    dark: tuple[int, ...]
    """The de-energised zones that are its own to restore."""
    unserved_kw: float
    permit_until: float | None
    """When its permit first runs out. None if it has none, or none for some of its healthy zones."""
    no_permit: str | None
    """Why not."""
    interrupting: tuple[int, ...] = ()
    """The zones that its own switching has de-energised, or is about to by a command already sent."""
    way_back: bool = False
    """It is stopped, but for a plan that re-energises those zones alone."""


@dataclass(frozen=True)
class OffArea:
    """Neighbouring zones that are de-energised for one reason, or one load that is shed."""

    zones: tuple[int, ...]
    switches: tuple[str, ...]
    """Those that bound it, the open ones first."""
    cause: OffCause
    reason: str
    kw: float
    customers: int
    """A load that states no number counts as one."""
    priority_loads: tuple[str, ...]
    since: float | None
    incident: str | None
    load: str | None = None


@dataclass(frozen=True)
class TagView:
    """A tag, which stops the agent from operating a switch."""

    switch: str
    by: str
    """An operator, or "the device"."""
    reason: str
    """It may be empty."""
    at: float


@dataclass(frozen=True)
class AlarmView:
    """An alarm that stands, or has ended."""

    id: str
    at: float
    kind: str
    text: str
    incident: str | None
    acknowledged_by: str | None
    priority: Priority
    acknowledged_at: float | None
    ended_at: float | None


@dataclass(frozen=True)
class FeederView:
    head: str
    mode: Mode
    """In force: the strictest of its own, the system's and that of any feeder it branches from."""
    own_mode: Mode | None
    zones: tuple[int, ...]
    """In the normal state."""


@dataclass(frozen=True)
class EstimateView:
    measured_at: float
    load_kva: Mapping[str, complex]
    bad: tuple[str, ...]


@dataclass(frozen=True)
class View:
    at: float
    """The time of the last event."""
    mode: Mode
    phase: Phase
    reason: str
    """Why it holds, or what it waits for."""
    needs_resume: bool
    """Somewhere it commands nothing until an operator resumes."""
    state: State
    """Positions, settings and loads as the agent believes them: ready for `power_flow` and `trace`."""
    unserved_kw: float
    kept_dark: tuple[int, ...]
    """Dark zones, not suspected of a fault, that the agent will not energise."""
    switches: Mapping[str, SwitchView]
    settings: tuple[SettingView, ...]
    feeders: tuple[FeederView, ...]
    links: Mapping[str, bool]
    incident: IncidentView | None
    """The one that most needs attention."""
    plan: PlanView | None
    """That incident's."""
    command: Command | None
    """One that is sent and not yet confirmed."""
    estimate: EstimateView | None
    incidents: tuple[IncidentView, ...]
    """What needs a person comes first."""
    tripping: tuple[str, ...]
    """What is waited for wherever protection is still at work. It may have no incident yet."""
    tags: tuple[TagView, ...]
    alarms: tuple[AlarmView, ...]
    abort: str | None
    """Who aborted everything, or some feeders that had no incident."""
    inhibit: str | None
    """The reason that SCADA gave, while it inhibits the agent."""
    off: tuple[OffArea, ...] = ()
    unseen_alarms: tuple[AlarmView, ...] = ()
    """Those that ended with nobody having acknowledged them, other than of low priority."""
