"""All that the state machine can ask of whatever drives it."""

from dataclasses import dataclass
from typing import Literal

from ..grid.state import Device, Setting, State
from ..restoration.plan import Plan
from ..restoration.request import Request
from .events import Mode, SwitchReport


@dataclass(frozen=True)
class Command:
    """Send once, or not at all: never queue it, retry it or let it arrive after `expires`."""

    id: str
    device: Device
    action: Literal["open", "close", "reset", "set"]
    expires: float
    setting: Setting | None = None


@dataclass(frozen=True)
class Poll:
    """Ask these devices for their state. One that cannot be asked is passed over."""

    id: str
    devices: tuple[Device, ...]
    routine: bool = False
    """Only to keep in touch, so a read that has already begun will do."""


@dataclass(frozen=True)
class SetTimer:
    """Deliver `TimerExpired` at `due`. It replaces any pending timer of the same name."""

    name: str
    due: float


@dataclass(frozen=True)
class FindPlan:
    """Answer with `PlanReady`. A newer one of the same incident supersedes it."""

    request_id: str
    request: Request
    weighted_kw: float = 0.0
    """The load that waits for it, weighted by priority. The most is planned for first."""

    @property
    def incident(self) -> str:
        return self.request_id.rpartition(".")[0]


@dataclass(frozen=True)
class EstimateLoads:
    """Answer with `LoadsEstimated`."""

    measured_at: float
    state: State
    reports: tuple[SwitchReport, ...]
    hour: float | None = None


@dataclass(frozen=True)
class PublishPlan:
    plan_id: str
    incident: str
    plan: Plan


@dataclass(frozen=True)
class PublishStatus:
    mode: Mode
    phase: str
    reason: str = ""


@dataclass(frozen=True)
class Notice:
    """One line of the timeline. `kind` is for programs and `text` for people."""

    at: float
    kind: str
    text: str
    level: Literal["info", "warning", "alarm"] = "info"
    incident: str | None = None
    unserved_kw: float | None = None


@dataclass(frozen=True)
class Refusal:
    """The `OperatorAction` just given was not carried out."""

    reason: str


Effect = Command | Poll | SetTimer | FindPlan | EstimateLoads | PublishPlan | PublishStatus | Notice | Refusal
