"""All that one incident remembers. It is plain data, so that a snapshot holds the whole of it."""

from dataclasses import dataclass, field
from typing import Literal

from ...grid.flow.limits import Limit
from ...grid.state import Device, Setting
from ...restoration.plan import Plan
from ...restoration.request import Goal
from ...switching.steps import Step
from ..detection.openings import LocatedFault
from ..events import Mode
from ..outbox import NEVER
from ..permit import Permit
from .phases import Phase


@dataclass(frozen=True)
class Reach:
    """What a plan may not use, on and near the incident's feeders."""

    authority: Mode
    """`automatic` for what the agent may do alone, `approve` with a person's release, `advisory` for advice."""
    devices: frozenset[Device] = frozenset()
    zones: frozenset[int] = frozenset()

    def covers(self, other: "Reach") -> bool:
        """Whether all that the other allows, this allows too."""
        return self.devices <= other.devices and self.zones <= other.zones


@dataclass(slots=True)
class PlanRequest:
    id: str
    at: float
    reach: Reach
    shared: list[Step] | None = None
    """The steps that every plan will hold."""
    done: list[Step] = field(default_factory=list)
    is_sent: bool = True
    """False while it waits for the first isolating command to leave."""


@dataclass(slots=True, kw_only=True)
class PlanInHand:
    id: str
    plan: Plan
    goal: Goal
    reach: Reach
    energises: list[frozenset[int]]
    """For each step."""
    stepped_at: float
    done: set[int] = field(default_factory=set)
    released: int = 0
    """How many steps, from the first, a person has released."""
    approved_by: str | None = None

    @property
    def remaining(self) -> list[Step]:
        return [step for index, step in enumerate(self.plan.sequence) if index not in self.done]

    @property
    def zones_ahead(self) -> frozenset[int]:
        return frozenset().union(*(zones for index, zones in enumerate(self.energises) if index not in self.done))

    @property
    def is_released(self) -> bool:
        """Whether the agent may take its next step."""
        return self.reach.authority == "automatic" or len(self.done) < self.released


@dataclass(frozen=True)
class Hold:
    """One that waits for an operator."""

    cause: Literal["abort", "reject", "surprise"]
    reason: str
    at: float = NEVER
    """When an operator aborted. A surprise stays the cause, so that lifting the abort does not end it."""

    @property
    def is_aborted(self) -> bool:
        return self.cause == "abort" or self.at > NEVER


@dataclass(slots=True, kw_only=True, eq=False)
class Incident:
    """The outages of one group of feeders, from the first lockout until the switches are back where they were."""

    id: str
    opened_at: float
    feeders: set[str] = field(default_factory=set)
    """Those that it has claimed. No other incident has any of them."""
    phase: Phase = "locating"
    reason: str = ""
    revision: int = 0
    """Rises with all that an operator's word rests on: a fault, a merger, a permit ended by news, a release."""
    goal: Goal = "restore"
    faults: list[LocatedFault] = field(default_factory=list)
    outage: set[int] = field(default_factory=set)
    """The de-energised zones that are its own to restore."""
    interrupted: set[int] = field(default_factory=set)
    """Those of them that its own switching de-energised."""
    positions_before: dict[str, bool] = field(default_factory=dict)
    settings_before: list[tuple[Device, Setting]] = field(default_factory=list)
    """These two hold what it has changed, and so what a return to normal undoes."""
    moved_by_others: dict[str, bool] = field(default_factory=dict)
    """Their switching stands. Each switch is listed with whether it was closed when the incident began."""
    permit: Permit = field(default_factory=Permit)
    unflagged_trips: set[str] = field(default_factory=set)
    """Breakers that showed no fault current of their own. Someone may have opened them."""
    stepwise: bool = False
    """An operator releases its steps a few at a time."""
    hold: Hold | None = None
    way_back: bool = False
    """An operator has stopped it, and then asked for a plan that re-energises only what it had interrupted."""
    asked: PlanRequest | None = None
    plan: PlanInHand | None = None
    exhausted: list[Reach] = field(default_factory=list)
    """Those within which nothing more can be done remotely."""
    look_again: bool = False
    """Someone has switched nearby since the plan was made, so another may do better."""
    plans: int = 0
    planner_failures: int = 0
    commands: int = 0
    announced: bool = False
    """A plan has been published since the last fault. After that, one with no steps is no news."""
    has_commanded: bool = False
    finished: bool = False
    """The timeline has said that the switching is complete."""
    refused: list[Device] = field(default_factory=list)
    """One entry for each time that the guard stopped a step that the planner had no reason to avoid."""
    refusal: str = ""
    allowed: list[tuple[Limit, float]] = field(default_factory=list)
    """Excesses that were there before the agent switched."""
    overload: str | None = None
    pause_until: float = NEVER

    @property
    def suspects(self) -> frozenset[int]:
        return frozenset().union(*(fault.suspects for fault in self.faults))

    def opened_before(self, opened: frozenset[str]) -> frozenset[str]:
        """The open switches, were all that it has changed undone."""
        return _moved_to(opened, self.positions_before)

    def opened_at_fault(self, opened: frozenset[str], by_other_incidents: dict[str, bool]) -> frozenset[str]:
        """With the switching of people and of other incidents since undone too."""
        return _moved_to(self.opened_before(_moved_to(opened, by_other_incidents)), self.moved_by_others)

    def start_over(self) -> None:
        """Plan again from where things stand."""
        self.asked = self.plan = None
        self.exhausted = []

    def outdate(self) -> None:
        """Something has changed that a plan with steps still to go did not reckon with."""
        if self.asked or (self.plan and self.plan.remaining):
            self.start_over()

    def try_afresh(self) -> None:
        self.commands = self.planner_failures = 0
        self.refused, self.way_back = [], False
        self.start_over()

    def end_way_back(self) -> None:
        """What stopped it is in force again."""
        if self.way_back:
            self.way_back = False
            self.start_over()

    def note_refusal(self, device: Device, why: str) -> None:
        self.refused.append(device)
        self.refusal = why

    def note_move(self, name: str, *, closed: bool) -> None:
        if self.positions_before.setdefault(name, not closed) == closed:
            del self.positions_before[name]

    def note_move_by_others(self, name: str, *, closed: bool) -> None:
        self.moved_by_others.setdefault(name, self.positions_before.pop(name, not closed))


def _moved_to(opened: frozenset[str], positions: dict[str, bool]) -> frozenset[str]:
    return opened.difference(positions) | {name for name, closed in positions.items() if not closed}


@dataclass(slots=True)
class IncidentsState:
    open: list[Incident] = field(default_factory=list)
    """Oldest first."""
