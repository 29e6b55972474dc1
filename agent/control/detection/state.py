"""What detection keeps across a restart."""

from dataclasses import dataclass, field

from .backfeed import BackfeedState
from .flags import FlagsState
from .openings import Closing, Opening
from .voltage import VoltageState


@dataclass(slots=True)
class DetectionState:
    openings: dict[str, Opening] = field(default_factory=dict)
    lost_sources: dict[str, Opening] = field(default_factory=dict)
    """Until they are located."""
    closings: list[Closing] = field(default_factory=list)
    opened_by_hand: dict[str, float] = field(default_factory=dict)
    """When people took each recent opening step of a plan."""
    lone_trips: dict[str, float] = field(default_factory=dict)
    """Breakers that tripped once with no flag beyond them, for as long as they stay open."""
    shed_suspects: set[str] = field(default_factory=set)
    """Those of them that tripped together, or during load shedding."""
    by_loop_scheme: set[str] = field(default_factory=set)
    """Switches that stand where a loop scheme put them."""
    flags: FlagsState = field(default_factory=FlagsState)
    voltage: VoltageState = field(default_factory=VoltageState)
    backfeed: BackfeedState = field(default_factory=BackfeedState)
