"""What is kept of each device, and what a report can change."""

from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import Self

from ...grid.model import Grid
from ...grid.state import Device, Setting
from ..events import SwitchReport
from ..outbox import NEVER
from .clocks import DeviceClock

DEAD_PU = 0.3
LIVE_PU = 0.7


class Change(IntEnum):
    MOVED = auto()
    FLAG_ROSE = auto()
    FLAG_CLEARED = auto()
    LOCKED_OUT = auto()
    MARKED = auto()
    """A tag, local control, load shedding or an open pole came or went."""
    RETURNED = auto()
    """It is back in touch."""
    UNWATCHED = auto()
    """Whatever else it shows happened at an unknown time."""


@dataclass(frozen=True)
class Tag:
    by: str
    reason: str
    at: float


@dataclass(slots=True, kw_only=True)
class DeviceRecord:
    heard_at: float = NEVER
    sampled_at: float = NEVER
    """The earliest that its last report can have been made."""
    sampled_before: float = NEVER
    made_at: float = NEVER
    """When its last report was made, as far as its time stamp shows."""
    clock: DeviceClock = field(default_factory=DeviceClock)
    cut_off: bool = True
    """It has not reported since the agent started, or since its link was lost."""
    called_at: float = NEVER
    """When it was last in a roll call."""
    polled_at: float = NEVER
    unanswered_since: float | None = None
    """The first poll that no report has followed."""
    tagged: bool = False
    tagged_at: float = NEVER
    local: bool = False
    failed: str | None = None
    unknown: bool = False
    """It has not reported since a command that it left unanswered."""
    proven_operate_s: float = 0.0


@dataclass(slots=True, kw_only=True)
class SwitchRecord(DeviceRecord):
    closed: bool
    """A switch whose position is unknown counts as closed, since that leaves the most of the network live."""
    report: SwitchReport | None = None
    moved_at: float = NEVER
    seen_closed_at: float = NEVER
    seen_live_at: float = NEVER
    lockout_at: float = NEVER
    flag: bool = False
    flag_changed_at: float = NEVER
    resets: int = 0
    """Sent since its flag rose."""
    operator_tag: Tag | None = None
    proven_flag_delay_s: float | None = None
    """0 once it has flagged a fault at once."""
    pole_opened_at: float = NEVER
    pole_opened_ts: float | None = None
    """By its own clock."""
    first_open_poles: str = ""
    """The phases that opened then."""
    poles_agreed_at: float = NEVER

    @property
    def lost_touch_since_closed(self) -> bool:
        return self.called_at > self.seen_closed_at

    @property
    def shows_lockout(self) -> bool:
        return bool(self.report and self.report.lockout)


@dataclass(slots=True, kw_only=True)
class SettingRecord(DeviceRecord):
    device: Device
    setting: Setting | None = None
    connected: bool | None = None
    commanded: Setting | None = None
    """The agent's last. A load shed beyond it was shed by someone else."""


def control_key(device: Device) -> str:
    return f"{device.kind}/{device.id}"


@dataclass(slots=True, kw_only=True)
class TelemetryState:
    switches: dict[str, SwitchRecord]
    controls: dict[str, SettingRecord]
    """By kind and id, as in "tap/T1"."""
    links: dict[str, bool] = field(default_factory=dict)
    link_alarms: dict[str, str] = field(default_factory=dict)
    heard_at: float = NEVER
    """The last report from any switch."""
    heard_until: float = NEVER
    """By when some switch must have reported again."""
    out_of_touch: set[Device] = field(default_factory=set)
    disputed: dict[str, float] = field(default_factory=dict)
    """Since when each switch has told of a move, a tag or local control, in reports that seemed too old to believe."""
    announced: set[str] = field(default_factory=set)
    """The switches that the timeline has named as not reporting."""
    roll_call: set[Device] = field(default_factory=set)
    """Those to hear from after a start or a lost link, so that a half-heard network is not taken for the whole."""
    awaited: list[set[Device]] = field(default_factory=list)
    """The machine thinks again once all of any one set have reported."""

    @classmethod
    def of(cls, grid: Grid) -> Self:
        devices = dict.fromkeys([*grid.controls(), *(Device("generator", name) for name in grid.generators)])
        devices |= dict.fromkeys(Device("tap", branch.id) for branch in grid.branches.values() if branch.tap)
        devices |= dict.fromkeys(Device("capacitor", name) for name in grid.capacitors)
        return cls(
            switches={name: SwitchRecord(closed=element.closed) for name, element in grid.switches.items()},
            controls={control_key(device): SettingRecord(device=device) for device in devices},
        )
