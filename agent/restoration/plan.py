"""What the planner answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from ..grid.flow.limits import Limit
from ..switching.steps import Step

Cause = Literal["faulted", "held", "no_route", "limit"]
StageName = Literal["bound", "search", "relaxed", "exact"]


@dataclass(frozen=True)
class DarkArea:
    """Connected zones that a plan leaves de-energised, and why."""

    buses: tuple[str, ...]
    kw: float
    reason: str
    bottleneck: Limit | None = None
    """The limit that supplying its first load would pass."""
    cause: Cause = "limit"
    switches: tuple[str, ...] = ()
    """The switches round it, beginning with those that end open."""
    customers: int = 0
    """A load that states no number counts as one."""
    priority_loads: tuple[str, ...] = ()
    """The names, or else the ids, of its loads with a priority above 1, the highest first."""


@dataclass(frozen=True)
class StageResult:
    """What one part of the planner took and achieved. Both figures are unserved kW, weighted by priority."""

    name: StageName
    seconds: float = 0.0
    model: str | None = None
    found_better: bool = False
    """It improved on the plan in hand."""
    best_kw: float | None = None
    """What the best plan left unserved when this part last achieved something."""
    bound_kw: float = 0.0
    """What no plan could beat, as far as was proven by then."""


@dataclass(frozen=True)
class Remedy:
    """An option that would restore more."""

    option: str
    kw: float
    """How much more it would restore at least, weighted by priority."""
    has_priorities: bool = False

    def __str__(self) -> str:
        more = f"{self.kw:,.1f} kW more{', weighted by priority,' if self.has_priorities else ''}"
        return f"With {self.option}, {more} could be restored.".replace("With leaving", "By leaving")


@dataclass(frozen=True)
class EmergencyUse:
    """A normal limit that the plan passes on the strength of an emergency rating."""

    limit: Limit
    excess: float
    """The share by which the normal limit is passed."""
    duration_s: float
    """How long the emergency rating holds."""
    ends_s: float | None = None
    """When the excess is over by itself, as generators return or cold load decays. None if it lasts."""

    def __str__(self) -> str:
        passed = f"It passes {self.limit} by {self.excess:.1%}, within the emergency rating"
        if self.ends_s is None or self.ends_s > self.duration_s:
            return f"{passed}. That must be relieved within {self.duration_s / 60:,.0f} minutes."
        return f"{passed}, for {self.ends_s:,.0f} s at most."


@dataclass(frozen=True)
class Margins:
    """The end state of the feeders that the plan touches, at their worst hour."""

    v_min_pu: float | None = None
    v_min_bus: str | None = None
    v_max_pu: float | None = None
    loading: float | None = None
    """The highest current as a share of its rating."""
    loading_element: str | None = None


@dataclass(frozen=True)
class Plan:
    """A switching order, with what it restores, what it leaves de-energised, and how far that is proven."""

    faults: tuple[str, ...]
    """As they were given."""
    sequence: tuple[Step, ...]
    """Every action in order: switches, taps, capacitors, generators and loads."""
    unserved_kw: float
    """At the end of the plan. It includes the faulted zones and `shed_kw`."""
    weighted_unserved_kw: float = 0.0
    """The unserved load, weighted by priority. With profiles, it is the mean over the period."""
    shed_kw: Mapping[str, float] = field(default_factory=dict)
    """What is shed, by load."""
    changes: tuple[str, ...] = ()
    """Switches that end away from their normal position, the faulted zones' own aside."""
    optimal: bool = False
    """Proven over the whole network: no plan serves more, and none that serves as much has fewer changes."""
    gap_kw: float = 0.0
    """How much more, weighted by priority, could at best be restored."""
    proof: str = ""
    """What is proven, and how."""
    method: str = "auto"
    seconds: float = 0.0
    """The time that planning took, without start-up."""
    dark: tuple[DarkArea, ...] = ()
    margins: Margins = field(default_factory=Margins)
    """The end state's extremes of voltage and loading, on the feeders that the plan touches."""
    allowed: tuple[tuple[Limit, float], ...] = ()
    """Limits that were exceeded at the start, and the excess that the plan stays within."""
    notes: tuple[str, ...] = ()
    alternatives: tuple["Plan", ...] = ()
    shed_for: Limit | None = None
    """The limit that `shed_kw` is shed for."""
    lockout: tuple[str, ...] = ()
    """The switches that had tripped."""
    stages: tuple[StageResult, ...] = ()
    """Each part of the method that ran, and what it achieved."""
    customers_off: int = 0
    """At the end. A load that states no number counts as one customer."""
    remedies: tuple[Remedy, ...] = ()
    """Each option that would restore more."""
    emergency: tuple[EmergencyUse, ...] = ()
    """Each use of an emergency rating."""
    unchecked: tuple[str, ...] = ()
    """What could not be checked of the protection in the new configuration, for want of data."""

    @property
    def remarks(self) -> tuple[str, ...]:
        """All that its reader should be told besides the steps, as sentences."""
        return (*self.notes, *map(str, self.emergency), *map(str, self.remedies), *self.unchecked)

    @property
    def steps(self) -> tuple[Step, ...]:
        """The switch operations alone."""
        return tuple(step for step in self.sequence if step.device.kind == "switch")

    @property
    def energy_lost(self) -> float:
        """The kW de-energised after each step beyond the end state's, summed."""
        return sum(max(step.unserved_kw - self.unserved_kw, 0.0) for step in self.sequence)

    def dark_kw(self, *causes: Cause) -> float:
        return sum(area.kw for area in self.dark if area.cause in causes)

    @property
    def limited_kw(self) -> float:
        """De-energised or shed, though there is a route to it."""
        return self.dark_kw("limit") + sum(self.shed_kw.values())

    @property
    def bottleneck(self) -> Limit | None:
        """The limit that keeps the most load de-energised."""
        stopped = max((area for area in self.dark if area.bottleneck), key=lambda area: area.kw, default=None)
        return stopped.bottleneck if stopped else self.shed_for

    def to_json(self) -> dict[str, object]:
        return {
            "faults": list(self.faults),
            "steps": [step.to_json() for step in self.steps],
            "sequence": [step.to_json() for step in self.sequence],
            "lockout": list(self.lockout),
            "unserved_kw": round(self.unserved_kw, 3),
            "customers_off": self.customers_off,
            "weighted_unserved_kw": round(self.weighted_unserved_kw, 3),
            "shed_kw": {load: round(kw, 3) for load, kw in self.shed_kw.items()},
            "changes": list(self.changes),
            "optimal": self.optimal,
            "gap_kw": round(self.gap_kw, 3),
            "proof": self.proof,
            "method": self.method,
            "stages": [{**vars(stage), "seconds": round(stage.seconds, 6)} for stage in self.stages],
            "seconds": round(self.seconds, 6),
            "dark": [
                {
                    "buses": list(area.buses),
                    "kw": round(area.kw, 3),
                    "switches": list(area.switches),
                    "customers": area.customers,
                    "priority_loads": list(area.priority_loads),
                    "cause": area.cause,
                    "reason": area.reason,
                    "bottleneck": area.bottleneck and area.bottleneck._asdict(),
                }
                for area in self.dark
            ],
            "bottleneck": self.bottleneck and self.bottleneck._asdict(),
            "margins": dict(vars(self.margins)),
            "remedies": [{"option": remedy.option, "kw": remedy.kw} for remedy in self.remedies],
            "emergency": [
                {**use.limit._asdict(), "excess": use.excess, "duration_s": use.duration_s, "ends_s": use.ends_s}
                for use in self.emergency
            ],
            "unchecked": list(self.unchecked),
            "notes": list(self.remarks),
            "alternatives": [plan.to_json() for plan in self.alternatives],
        }
