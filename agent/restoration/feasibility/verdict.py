"""What is found of one live subnetwork."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ...grid.flow.limits import Limit
from ...grid.state import Device, Setting

VOLTAGE_URGENCY = 10.0
"""A percent of voltage is about as hard to win back as ten percent of a rating."""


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
    distress: float = 0.0
    """All its excesses in one figure, to steer by."""
    scenario: int = 0
    """The one in which `worst` is worst."""

    @property
    def clean(self) -> bool:
        return self.holds and not self.shed and not self.breakers
