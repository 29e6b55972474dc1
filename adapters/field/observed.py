"""What a survey of a site's links and devices has shown."""

from dataclasses import dataclass, field

from ...agent.control.events import InhibitReport
from ...agent.grid.state import Device
from ..points import Dropped, Report


@dataclass(frozen=True)
class ReadFailure:
    text: str
    is_unknown_register: bool = False
    """A Modbus device answered that it has no such address."""


@dataclass
class Observed:
    """What one device showed. None is what could not be told."""

    where: str
    actions: frozenset[str]
    """The commands that its profiles can send."""
    has_trip_target: bool = False
    report: Report | None = None
    previous: Report | None = None
    silence_s: float = 0.0
    """The longest on MQTT, while it was not polled."""
    period_s: float | None = None
    """The longest time between two reports that nobody asked for."""
    by_exception: bool | None = None
    """It sent nothing unasked for longer than the agent would wait."""
    answers_polls: bool | None = None
    round_trips_s: list[float] = field(default_factory=list)
    stamped_ahead_s: float | None = None
    """The most by which a report's `ts` was ahead of its arrival."""
    failures: list[ReadFailure] = field(default_factory=list)
    """Why it could not be reached."""
    dropped: dict[str, str] = field(default_factory=dict)
    """The last detail for each cause."""
    gaps: list[str] = field(default_factory=list)
    """The points of its profiles that it does not have."""

    @property
    def round_trip_s(self) -> float | None:
        return max(self.round_trips_s, default=None)

    @property
    def clock_offset_s(self) -> float | None:
        """Positive if its clock is ahead. The way back is taken as half of the quickest round trip."""
        if self.stamped_ahead_s is None:
            return None
        return self.stamped_ahead_s + min(self.round_trips_s, default=0.0) / 2


@dataclass(frozen=True)
class ObservedEndpoint:
    """One Modbus link."""

    period_s: float
    """How often the agent would read each of its devices."""
    devices: tuple[Device, ...]
    needs: dict[str, float | bool] = field(default_factory=dict)
    """As keys of [modbus]."""


@dataclass
class SiteSurvey:
    devices: dict[Device, Observed] = field(default_factory=dict)
    dead_links: dict[str, str] = field(default_factory=dict)
    """Each with why. Their devices are in `cut_off`."""
    cut_off: set[Device] = field(default_factory=set)
    endpoints: dict[str, ObservedEndpoint] = field(default_factory=dict)
    junk: dict[str, int] = field(default_factory=dict)
    """How many frames could not be read, by link."""
    stray_topics: set[str] = field(default_factory=set)
    listened_s: float = 0.0
    inhibit: InhibitReport | Dropped | None = None
    polls_sent: int = 0
    polls_blocked: dict[str, str] = field(default_factory=dict)
    """The broker, with the sign that it did not pass polls on."""
