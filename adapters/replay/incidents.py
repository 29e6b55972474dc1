"""What a replay finds."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Literal

from ...agent.control.effects import Notice
from ...agent.grid.model import Grid
from ...agent.grid.state import State
from ...agent.restoration.plan import Plan
from ...agent.switching.steps import Step
from .times import iso_time


@dataclass(frozen=True)
class Moment:
    """The network from `at` until the next one. Only what the incident cut off is counted."""

    at: float
    state: State
    unserved_kw: float
    customers: float


@dataclass(frozen=True)
class Finding:
    """Where the agent took the faults to be, from `at` until the next one."""

    at: float
    faults: tuple[str, ...]
    tripped: tuple[str, ...]
    evidence: Mapping[str, str]


@dataclass(frozen=True)
class FlagChange:
    at: float
    switch: str
    flag: str | None
    """`set`, `forward` or `reverse`; None once it is reset."""


@dataclass(frozen=True)
class LoggedOperation:
    """Something that really moved."""

    at: float
    step: Step
    by: Literal["protection", "agent", "others"]


@dataclass(frozen=True)
class OutageCost:
    """What one course of events cost."""

    energy_not_supplied_kwh: float
    customer_minutes: float
    peak_kw: float
    left_kw: float
    """Still de-energised at the end."""


@dataclass(frozen=True)
class Comparison:
    """What the agent would have done, beside what was done."""

    agent: OutageCost
    agent_done_s: float
    """From the trip to its last step."""
    actual_done_s: float | None
    """From the trip until as much was really restored. None if that never happened."""
    same_steps: bool
    remarks: tuple[str, ...]


@dataclass(frozen=True)
class ReplayedIncident:
    id: str
    began_at: float
    ended_at: float
    ongoing: bool
    """The record ends before the incident does."""
    faults: tuple[str, ...]
    """Each suspect zone, as `bus:ID`, `line:ID` or `source:BUS`."""
    faulted_buses: tuple[str, ...]
    tripped: tuple[str, ...]
    evidence: Mapping[str, str]
    doubts: tuple[str, ...]
    plan: Plan | None
    """The one made at lockout."""
    steps: tuple[Step, ...]
    """What the agent commanded to restore supply, or if it commanded nothing, its plan."""
    operations: tuple[LoggedOperation, ...]
    timeline: tuple[Notice, ...]
    course: tuple[Moment, ...]
    outage: OutageCost
    comparison: Comparison | None
    """None where the agent itself did the switching."""
    findings: tuple[Finding, ...] = ()
    flag_changes: tuple[FlagChange, ...] = ()
    """On its feeders, beginning with the last of each switch before the incident."""

    def to_json(self) -> dict[str, object]:
        return {
            "id": self.id,
            "began": iso_time(self.began_at),
            "began_at": self.began_at,
            "ended_at": self.ended_at,
            "ongoing": self.ongoing,
            "faults": list(self.faults),
            "faulted_buses": list(self.faulted_buses),
            "tripped": list(self.tripped),
            "evidence": dict(self.evidence),
            "doubts": list(self.doubts),
            "steps": [step.to_json() for step in self.steps if step.device.kind == "switch"],
            "sequence": [step.to_json() for step in self.steps],
            "unserved_kw": self.plan and round(self.plan.unserved_kw, 3),
            "operations": [
                {"at": done.at, done.step.device.kind: done.step.device.id, "action": done.step.action, "by": done.by}
                for done in self.operations
            ],
            "timeline": [{"at": n.at, "kind": n.kind, "level": n.level, "text": n.text} for n in self.timeline],
            "course": [{"at": m.at, "unserved_kw": m.unserved_kw, "customers": m.customers} for m in self.course],
            **asdict(self.outage),
            "comparison": self.comparison and asdict(self.comparison),
        }


@dataclass(frozen=True)
class Difference:
    """Where a rerun parted from the journal."""

    at: float
    recorded: str
    rerun: str


@dataclass(frozen=True)
class WhatIf:
    """One incident under other settings."""

    incident: str
    parted: Difference | None
    """None if the rerun commanded the same, at about the same time."""
    rerun: ReplayedIncident | None
    """None if it saw no incident."""
    remarks: tuple[str, ...]


@dataclass(frozen=True)
class Replay:
    grid: Grid
    source: Literal["journal", "log"]
    events: int
    incidents: tuple[ReplayedIncident, ...]
    momentary: tuple[Notice, ...] = ()
    """Trips that a reclose cured."""
    differences: tuple[Difference, ...] = ()
    """Of a journal, rerun with its own settings. There should be none."""
    what_if: tuple[WhatIf, ...] = ()
    notes: tuple[str, ...] = ()

    def to_json(self) -> dict[str, object]:
        return {
            "network": self.grid.name,
            "source": self.source,
            "events": self.events,
            "incidents": [incident.to_json() for incident in self.incidents],
            "momentary": [{"at": notice.at, "text": notice.text} for notice in self.momentary],
            "same_decisions": not self.differences if self.source == "journal" else None,
            "differences": [asdict(difference) for difference in self.differences],
            "what_if": [
                {
                    "incident": other.incident,
                    "parted": other.parted and asdict(other.parted),
                    "rerun": other.rerun and other.rerun.to_json(),
                    "remarks": list(other.remarks),
                }
                for other in self.what_if
            ],
            "notes": list(self.notes),
        }
