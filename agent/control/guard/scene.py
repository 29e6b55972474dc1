"""What the guard is shown, and what it answers."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from itertools import chain

from ...grid.flow.limits import Limit, excesses_while_regulating
from ...grid.flow.powerflow import power_flow
from ...grid.state import Device, State
from ...grid.topology import trace
from ...switching.interlocks import Breach, StepRules, check_step
from ...switching.steps import Step
from ..commands import Commands
from ..detection.detection import Detection
from ..detection.openings import LocatedFault
from ..events import Mode
from ..known import Known
from ..outbox import Wait
from ..permit import Permit


@dataclass(frozen=True, kw_only=True)
class Scene:
    """Telemetry, and the standing of the incident that wants to command. The guard changes none of it."""

    known: Known
    detection: Detection
    commands: Commands
    authority: Mode = "automatic"
    """The least mode that a device must be in: `approve` for a plan that a person releases."""
    permit: Permit = field(default_factory=Permit)
    hold: str | None = None
    way_back: bool = False
    """An operator has asked, since the abort or the hold, for what it interrupted to be re-energised."""
    feeders: frozenset[str] = frozenset()
    faults: Sequence[LocatedFault] = ()
    interrupted: frozenset[int] = frozenset()
    """What its own switching has de-energised."""
    allowed: Mapping[Limit, float] = field(default_factory=dict)
    """Excesses that were there before it switched."""
    opened_at_fault: frozenset[str] | None = None
    suspects: frozenset[int] = frozenset()
    outages: frozenset[int] = frozenset()
    """These two are of every incident."""
    claimed: Mapping[str, str] = field(default_factory=dict)
    """Feeders on which another incident is at work, with its id."""
    in_transfer: frozenset[int] = frozenset()
    """The zones of feeders on which another incident has interrupted customers."""


class Response(Enum):
    """What the incident does about an objection."""

    WAIT = auto()
    PLAN_AGAIN = auto()
    HOLD = auto()
    """For as long as the objection stands."""
    HALT = auto()
    """Until an operator resumes: the network is not as the agent believes."""


@dataclass(frozen=True)
class Objection:
    text: str
    response: Response = Response.PLAN_AGAIN
    wait: Wait | None = None
    rule: str = ""
    device: Device | None = None
    """The one that the rule bars."""

    def __str__(self) -> str:
        return f"{self.text} (rule: {self.rule})" if self.rule else self.text


def waiting(wait: Wait | None) -> Objection | None:
    return Objection(wait.reason, Response.WAIT, wait) if wait else None


def widest(*allowances: Iterable[tuple[Limit, float]]) -> dict[Limit, float]:
    """Each limit with the largest excess that any of these allows."""
    return dict(sorted(chain(*allowances)))


class Move:
    """One step, with what it would do from where things stand. `ahead` are the steps that must follow it."""

    def __init__(self, scene: Scene, step: Step, ahead: Sequence[Step] = ()) -> None:
        self._scene, self.step, self.ahead, self.device = scene, step, ahead, step.device
        supply = scene.known.supply
        self.sides = scene.known.grid.sides(step.device)
        self.is_live = any(map(supply.is_live, self.sides))
        self.energises = frozenset(
            supply.dark_beside(step.device.id) if step.action == "close" and self.is_live else ()
        )
        opens_live = step.action == "open" and self.is_live
        self.interrupts = frozenset(supply.beyond(step.device.id, across=()) if opens_live else ())
        self.commits = step.action != "open" or opens_live
        """It is more than the opening of a dead switch, which can harm nobody."""

    @cached_property
    def circuit(self) -> set[int]:
        return self._scene.known.supply.circuit(self.sides)

    @cached_property
    def may_energise(self) -> frozenset[int]:
        """Also what a dead close joins to a section that a silent switch may have been closed onto."""
        known = self._scene.known
        if self.step.action != "close" or self.is_live:
            return self.energises
        pieces = [known.supply.circuit([side]) for side in self.sides]
        exposed = (far for near, far in (pieces, pieces[::-1]) if any(map(self._may_feed, known.switches_at(near))))
        return frozenset().union(*exposed)

    def _may_feed(self, name: str) -> bool:
        known, device = self._scene.known, Device("switch", name)
        is_silent = known.telemetry.reports(device) and not known.telemetry.is_in_touch(device)
        return is_silent and not known.supply.is_dark_on_both_sides(name)

    @cached_property
    def state(self) -> State:
        return expected_state(self._scene)

    @cached_property
    def breaches(self) -> list[Breach]:
        return breaches_of(self._scene, self.state, self.step)


def expected_state(scene: Scene) -> State:
    """With cold load, and with the load of every close that another command may yet make."""
    known = scene.known
    state = known.demand.present_state(dark_too=True)
    for sent in scene.commands.pending:
        if sent.energises and sent.step.device.id in state.opened and known.now < sent.may_move_until:
            taken = known.supply.circuit(known.grid.sides(sent.step.device))
            if scene.feeders.isdisjoint(known.feeders.of(taken)):
                state = sent.step.applied_to(state)
    return state


def breaches_of(scene: Scene, state: State, step: Step) -> list[Breach]:
    """By full AC power flow."""
    known, grid, policy = scene.known, scene.known.grid, scene.known.settings.policy
    guards = StepRules(
        scene.suspects,
        allowed=scene.allowed,
        paralleling=policy.brief_paralleling,
        short_time_pu=policy.until_regulated_pu,
    )
    breaches = check_step(grid, state, step, guards)
    if any(breach.rule in ("limit", "protection") for breach in breaches):
        # Loads have moved since the plan was made. A limit that is passed already must only get no worse.
        flow = power_flow(grid, state, grid.sides(step.device))
        already = (flow and excesses_while_regulating(flow, guards.short_time_pu)) or {}
        allowed = widest(scene.allowed.items(), already.items(), known.loading.emergency_room().items())
        opened = known.supply.opened if scene.opened_at_fault is None else scene.opened_at_fault
        before_fault = replace(
            known.demand.warm_state(), opened=opened, lost_sources=frozenset(), tripped_generators=frozenset()
        )
        guards = replace(guards, allowed=allowed, before_fault=before_fault, strict=policy.strict_limits)
        breaches = check_step(grid, state, step, guards)
    return breaches


def first_breach(scene: Scene, steps: Sequence[Step]) -> Objection | None:
    """Why these steps, taken in order from where things stand, would not pass the interlocks."""
    grid, state = scene.known.grid, expected_state(scene)
    for step in steps:
        if breaches := breaches_of(scene, state, step):
            return Objection(f"{step}: {breaches[0].text}", device=step.device)
        state = step.applied_to(state)
        if grid.generators:
            live = trace(grid, state).feed
            dark = {u.id for u in grid.network.generators if u.reconnect_s and grid.bus_zone(u.bus) not in live}
            state = replace(state, tripped_generators=state.tripped_generators | dark)
    return None
