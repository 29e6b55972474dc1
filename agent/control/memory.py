"""All that the state machine remembers. It is plain data, so that a snapshot holds the whole of it."""

from dataclasses import dataclass, field
from typing import Literal

from ..grid.limits import Limit
from ..grid.state import Device, Setting
from ..location.flags import Flag
from ..location.locate import Area
from ..restoration.plan import Plan
from ..restoration.request import Goal
from ..switching.steps import Step
from .effects import Command, PublishStatus
from .events import Mode, SwitchReport
from .transitions import Phase

NEVER = -1e18
"""Before any time, and still a JSON number."""


@dataclass(slots=True, kw_only=True)
class DeviceMemory:
    heard_at: float = NEVER
    cut_off: bool = True
    """It has not reported since the agent started, or since its link was lost."""
    tagged: bool = False
    local: bool = False
    failed: str | None = None
    unknown: bool = False


@dataclass(slots=True, kw_only=True)
class SwitchMemory(DeviceMemory):
    closed: bool
    """A switch whose position is unknown counts as closed, since that leaves the most of the network live."""
    report: SwitchReport | None = None
    sampled_at: float = NEVER
    """When the last report was made: its arrival, less any delay that the device's clock shows."""
    lags_s: tuple[float, ...] = ()
    moved_at: float = NEVER
    seen_closed_at: float = NEVER
    lockout_at: float = NEVER
    flag_at: float | None = None
    """When its flag was first seen set. None while it is clear."""
    flag_rose: bool = False
    """It was seen clear before that."""
    flag_old: bool = False
    """A flag that it shows belongs to an earlier event. True until it is seen clear."""
    cleared_at: float = NEVER
    resets: int = 0
    operator_tag: bool = False
    tagged_at: float = NEVER
    unanswered: bool | None = None
    """The position that an unconfirmed command asked for, which it may yet take."""


@dataclass(slots=True, kw_only=True)
class SettingMemory(DeviceMemory):
    device: Device
    setting: Setting | None = None
    connected: bool | None = None
    commanded: Setting | None = None
    """The agent's last. A load shed beyond it was shed by someone else."""


@dataclass(slots=True)
class Opening:
    """A switch that opened uncommanded, or a source that was lost, until it is known why."""

    name: str
    at: float
    supplied_at: float
    """The last time it was known to give supply. NEVER if it was found open."""
    is_source: bool = False
    cut_off: set[int] = field(default_factory=set)
    """The dark zones beyond it."""
    after_another: bool = False
    """A device beyond it had tripped earlier, so there may be two faults."""
    locked_out_at: float | None = None
    left_open: str | None = None
    """Why it is not taken for a fault. Nothing beyond it is then restored."""

    @property
    def is_alarming(self) -> bool:
        return self.left_open is not None and self.left_open.startswith("tripped")


@dataclass(slots=True)
class Fault:
    at: float
    tripped: str | None
    source: str | None
    suspects: set[int]
    doubts: tuple[str, ...]
    area: Area | None = None
    head: Flag = "missing"
    flags: dict[str, Flag] = field(default_factory=dict)
    never_energised: set[int] = field(default_factory=set)
    """The zones of its area that have been dark ever since. A flag that rises there is late, not new."""
    opened_at: float = NEVER
    """The last shot. Nothing is closed until the area has reported since, or `report_by` has passed."""
    report_by: float = NEVER


@dataclass(slots=True)
class Incident:
    id: str
    opened_at: float
    opened_before: frozenset[str]
    changed_at: float
    """Its last fault, or an operator's last word."""
    goal: Goal = "restore"
    faults: list[Fault] = field(default_factory=list)
    affected: set[int] = field(default_factory=set)
    plans: int = 0
    planner_failures: int = 0
    commands: int = 0
    announced: bool = False
    """A plan has been published since the last fault. After that, one with no steps is no news."""
    released: bool = False
    refused: list[Device] = field(default_factory=list)
    """One entry for each time that an interlock stopped a step."""
    refusal: str = ""
    allowed: list[tuple[Limit, float]] = field(default_factory=list)
    """Excesses that were there before the agent switched."""
    overloads: int = 0
    """Estimates in a row that showed one."""
    overload: str | None = None


@dataclass(slots=True)
class Asked:
    """A request to the planner."""

    id: str
    at: float
    blocked: tuple[Device, ...]
    kept_dark: frozenset[int]
    advice: bool
    """It may use feeders on which the agent only advises."""
    shared: list[Step] | None = None
    done: list[Step] = field(default_factory=list)


@dataclass(slots=True)
class Job:
    """A plan in hand."""

    asked: Asked
    plan: Plan
    goal: Goal
    stepped_at: float
    done: set[int] = field(default_factory=set)
    approved_by: str | None = None

    @property
    def remaining(self) -> list[Step]:
        return [step for index, step in enumerate(self.plan.sequence) if index not in self.done]


@dataclass(slots=True)
class Sent:
    command: Command
    step: Step
    confirm_by: float
    energises: frozenset[int]
    excused: bool = False
    """It may never have arrived, through no failure of the device."""


@dataclass(slots=True)
class Closing:
    """A recent close by the agent, to be blamed if protection trips."""

    switch: str
    at: float
    energised: frozenset[int]


@dataclass(slots=True)
class Estimate:
    measured_at: float
    load_kva: dict[str, complex]
    bad: tuple[str, ...] = ()


@dataclass(slots=True)
class Halt:
    """A hold that waits for an operator."""

    cause: Literal["abort", "reject", "surprise"]
    reason: str


@dataclass(slots=True, kw_only=True)
class Memory:
    switches: dict[str, SwitchMemory]
    controls: dict[str, SettingMemory]
    """By kind and id, as in "tap/T1"."""
    now: float = 0.0
    started_at: float = 0.0
    serial: int = 0
    phase: Phase = "watching"
    reason: str = ""
    status: PublishStatus | None = None
    operator_mode: Mode | None = None
    operator_feeder_modes: dict[str, Mode] = field(default_factory=dict)
    halt: Halt | None = None
    journal_failure: str | None = None

    links: dict[str, bool] = field(default_factory=dict)
    heard_at: float = NEVER
    """The last report from any switch that is still in touch."""
    roll_call: set[str] = field(default_factory=set)
    """The switches to hear from after a start or a lost link, until `roll_call_ends`."""
    roll_call_ends: float = NEVER
    stale: set[str] = field(default_factory=set)
    awaited: set[str] = field(default_factory=set)
    wake_at: float | None = None

    switched_at: float = NEVER
    """When a switch, a setting or a generator last changed the flows."""
    lost_sources: set[str] = field(default_factory=set)
    latched: set[str] = field(default_factory=set)
    no_voltage: dict[str, float] = field(default_factory=dict)
    """Closed switches that should be live and measure no voltage, and since when."""
    openings: list[Opening] = field(default_factory=list)
    dark_since: dict[int, float] = field(default_factory=dict)
    last_fed_by: dict[int, str] = field(default_factory=dict)
    restorable: dict[int, Literal["fault", "agent"]] = field(default_factory=dict)
    """The only dark zones that the agent may energise, with what made them dark."""
    opened_by_people: set[int] = field(default_factory=set)
    """Dark zones that people have switched off by a plan. The agent energises them only with an operator's approval."""
    back_since: dict[int, tuple[float, float]] = field(default_factory=dict)
    """When a zone came back, and how long it had been out."""

    rejected_since: dict[str, float] = field(default_factory=dict)
    """Loads whose own breaker is open go on cooling, whatever their zone does."""
    reconnected: dict[str, tuple[float, float]] = field(default_factory=dict)

    estimates: list[Estimate] = field(default_factory=list)
    first_estimate_due: bool = True
    estimating: Estimate | None = None
    """The estimate asked for, holding the loads that it must not change."""

    incident: Incident | None = None
    replan: bool = False
    asked: Asked | None = None
    job: Job | None = None
    sent: Sent | None = None
    doubted_at: float | None = None
    """Since when the next step has waited for a device."""
    overdue: list[Sent] = field(default_factory=list)
    """Commands given up on, for as long as they may yet be carried out or their switch is unheard."""
    pause_until: float = NEVER
    closings: list[Closing] = field(default_factory=list)
    resetting: tuple[str, float] | None = None


def control_key(device: Device) -> str:
    return f"{device.kind}/{device.id}"
