"""What is found of one live island."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..grid.limits import Limit
from ..grid.state import Device, Setting


@dataclass(frozen=True, slots=True)
class Verdict:
    holds: bool
    """Some settings keep it within its limits."""
    worst: Limit | None = None
    """The limit that fails it, or that makes it shed load."""
    excess: float = 0.0
    settings: Mapping[Device, Setting] = field(default_factory=dict)
    shed: float = 0.0
    """kW weighted by priority."""
    breakers: int = 0
    """Load breakers open."""
    moves: float = 0.0
    """Tap positions and capacitor steps moved."""
    strain: float = 0.0
    """Only breaks ties: less leaves more room."""
    certain: bool = True
    """No settings do better on load or breakers."""

    @property
    def clean(self) -> bool:
        return self.holds and not self.shed and not self.breakers


class Remedy(NamedTuple):
    """A switch whose move may mend an island. At least one of an island's remedies has to move."""

    switch: str
    least_moves: int
    """How many must move, if no remedy listed earlier does."""
    likely_moves: int
    size: float
    """How much it shifts. Small is tried first."""
    strands: float = 0.0
    """The weighted kW that it cuts off for good."""
