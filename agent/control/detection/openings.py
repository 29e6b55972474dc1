"""Switches that moved with no command from the agent, and what detection makes of them."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal, Self

from ...location.flags import Flag
from ...location.locate import Area
from ..outbox import NEVER

CLEARING_S = 3.0
"""The longest that protection is taken to let fault current flow."""
TOGETHER_S = 2.0
"""Breakers that one relay opens, for a busbar or to shed load, report within this of each other."""
ONE_FAULT_S = 0.05
"""Two relays that trip on one fault do so within this."""


class OpenCause(StrEnum):
    LOCKED_OUT = "locked_out"
    SECTIONALIZED = "sectionalized"
    SUPPLY_LOST = "supply_lost"
    LOOP_SCHEME = "loop_scheme"
    ON_PURPOSE = "on_purpose"
    LOAD_SHED = "load_shed"
    UNEXPLAINED = "unexplained"
    NO_LOCKOUT = "no_lockout"
    SILENT_AFTER_TRIP = "silent_after_trip"


FAULTS = frozenset({OpenCause.LOCKED_OUT, OpenCause.SECTIONALIZED, OpenCause.SUPPLY_LOST})
"""The causes that are located and restored."""
ALARMING = frozenset({OpenCause.NO_LOCKOUT, OpenCause.SILENT_AFTER_TRIP})
"""Those that the device itself may still put right."""
MEANT = frozenset({OpenCause.ON_PURPOSE, OpenCause.LOAD_SHED, OpenCause.UNEXPLAINED})
"""Those that may be someone's decision. Only a person's close releases what such an opening cut off."""
LEFT_OPEN = {
    OpenCause.ON_PURPOSE: "was opened on purpose",
    OpenCause.LOAD_SHED: "was opened by load shedding",
    OpenCause.UNEXPLAINED: "opened with no sign of a fault",
    OpenCause.NO_LOCKOUT: "tripped, and has neither reclosed nor locked out",
    OpenCause.SILENT_AFTER_TRIP: "tripped, and has not reported since",
}
"""The agent never closes such a switch, nor energises what it cut off."""


@dataclass(slots=True, kw_only=True)
class Opening:
    """A switch that opened uncommanded, or a source that was lost."""

    name: str
    is_source: bool = False
    at: float
    """When its first trip was heard of."""
    earliest: float
    """A flag from well before this belongs to something else."""
    supplied_at: float
    """The last time it is known to have given supply."""
    seen: bool
    """The agent was listening when it happened."""
    after_a_gap: bool = False
    """It was out of touch for a while, so it may have made more trips than were heard."""
    last_trip_at: float
    stamp: float | None = None
    """Of the report of its last trip or its lockout, if its clock can be trusted."""
    first_stamp: float | None = None
    locked_out_at: float = NEVER
    """A shot can be too brief to be reported, so a slow indicator's time runs from here."""
    trips: int = 1
    reclosed_at: float = NEVER
    """When the report of its last reclose was made."""
    first_sequence_trips: int = 0
    """Its trips when its reclosing may first have been over, if it may. A later one may be on another fault."""
    after_another: bool = False
    """A device beyond it had tripped earlier, so there may be two faults."""
    after_a_pole: bool = False
    """One of its poles had locked out or been open for a while, so there may be two faults."""
    in_dead_time: bool = False
    """It opened straight after a device above it had tripped."""
    seemed_unsupplied: bool = False
    """Both sides were thought dark, with no trip above it. A close that is not yet heard may have fed either."""
    tagged: bool = False
    """It was under a tag when it tripped, though that may have come off since."""
    cause: OpenCause | None = None
    """None until it is settled."""
    cut_off: set[int] = field(default_factory=set)

    @classmethod
    def settled(cls, name: str, at: float, cause: OpenCause) -> Self:
        return cls(name=name, at=at, earliest=at, supplied_at=at, seen=False, last_trip_at=at, cause=cause)

    @property
    def is_left_open(self) -> bool:
        return self.cause in LEFT_OPEN

    def __str__(self) -> str:
        return f"{self.name} {LEFT_OPEN[self.cause]}" if self.cause in LEFT_OPEN else self.name


Closer = Literal["agent", "person", "loop_scheme"]


@dataclass(frozen=True)
class Closing:
    """A close that was no reclose, to be blamed if protection then trips."""

    switch: str
    at: float
    energised: frozenset[int]
    by: Closer
    transfer: bool = False
    """It supplied those zones over a tie."""
    stamp: float | None = None
    """Of the report of it, if the switch's clock can be trusted."""


@dataclass(frozen=True, kw_only=True)
class LocatedFault:
    """A suspect area, which can only grow until it is repaired."""

    at: float
    tripped: str | None
    source: str | None = None
    suspects: frozenset[int]
    doubts: tuple[str, ...]
    area: Area | None = None
    head: Flag = "missing"
    flags: dict[str, Flag] = field(default_factory=dict)
    never_energised: frozenset[int] = frozenset()
    """The zones of its area that have been dark ever since. A flag that rises there is late, not new."""
    last_trip_at: float | None = None
    """Nothing is closed until the area has reported since."""
    stamp: float | None = None
    locked_out_at: float = NEVER
    like_shedding: bool = False
    """One trip, and no flag but the breaker's own: a load-shedding relay may show no more."""


@dataclass(frozen=True, kw_only=True)
class PermitFacts:
    """All about an outage that decides whether the agent may restore it by itself."""

    began_at: float = 0.0
    seen: bool = True
    denied_by: str | None = None
    """A switch that tripped once, and says that it carried no fault current."""
    tagged: str | None = None
    loaded_by: str | None = None
    """A recent close that may have overloaded, or faulted, the feeder that tripped."""
    switched_by_hand: str | None = None


@dataclass(frozen=True)
class LockedOut:
    switch: str
    text: str
    zones: frozenset[int]
    kind: str = "lockout"


@dataclass(frozen=True)
class Located:
    fault: LocatedFault
    outage: frozenset[int]
    moved: tuple[str, ...]
    """The switches that protection opened."""
    facts: PermitFacts


@dataclass(frozen=True)
class Disturbed:
    """An opening with no fault to locate."""

    switch: str
    loaded_by: str | None
    by_hand: bool = False
    """It stays open, and may be someone's doing."""


@dataclass(frozen=True)
class FlagInTheDark:
    switch: str
    flag_at: float


Finding = LockedOut | Located | Disturbed | FlagInTheDark
