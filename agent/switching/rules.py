"""What the sequence search is told: the rules of the network, and where to go."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from ..grid.flow.limits import Limit
from ..grid.model import Grid
from ..grid.state import Device, Setting, State
from ..grid.subnetworks import Subnetwork, Subnetworks


class LimitCheck(Protocol):
    opening_is_safe: bool

    def exceeded(self, subnetwork: Subnetwork, state: State, *, final: bool = False) -> dict[Limit, float]: ...

    def can_switch(self, subnetwork: Subnetwork, state: State, switch: str) -> bool: ...


@dataclass(frozen=True)
class Rules:
    grid: Grid
    subnetworks: Subnetworks
    physics: LimitCheck
    start: State
    barred: frozenset[int]
    inoperable: Container[str]
    zone_kw: Sequence[float]
    uninterruptible: Callable[[int], bool]
    paralleling: bool = False
    soft_limits: bool = False
    generators_trip: bool = True
    restoring: frozenset[int] = frozenset()
    """Zones whose customers lost supply with the fault. Once they have it back, a plan interrupts them once at most."""
    interrupted: frozenset[int] = frozenset()
    """Those of them for which an earlier stage has used that up."""


@dataclass(frozen=True)
class Target:
    opened: frozenset[str]
    settings: Mapping[Device, Setting] = field(default_factory=dict)
    """Only those that differ from the start."""
