"""Judges every command against the truth. A breach is excused only by what the agent could not have known."""

import math
from collections import Counter, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Literal

from ..agent.control.effects import Command
from ..agent.control.events import FieldEvent, SettingReport, SwitchReport
from ..agent.grid.powerflow import Flow, power_flow
from ..agent.grid.state import Device, State
from ..agent.grid.topology import trace
from .evidence import Evidence
from .interlocks import out_of_range, over_rating
from .knowledge import Knowledge
from .limits import worst_beyond
from .physics import Physics
from .settings import SimSettings

Kind = Literal["fault_energised", "section_energised", "rating", "loop", "tag", "stale", "range", "limit"]
_MOST_KEPT = 1000
_MOST_REFERENCES = 6
_SAME_EVENT_S = 4.0  # the flags of two faults within one reclosing sequence cannot be told apart


@dataclass(frozen=True)
class Violation:
    at: float
    kind: Kind
    text: str

    def __str__(self) -> str:
        return f"{self.kind}: {self.text}"


class Checker:
    def __init__(self, physics: Physics, settings: SimSettings) -> None:
        self._physics, self._grid, self._settings = physics, physics.grid, settings
        self.violations: deque[Violation] = deque(maxlen=_MOST_KEPT)
        self.excused: deque[Violation] = deque(maxlen=_MOST_KEPT)
        self.counts: Counter[str] = Counter()
        self.knowledge = Knowledge(self._grid)
        self.faults: dict[str, int] = {}
        """The zone of each fault that is there now."""
        self.held_dark: dict[str, frozenset[int]] = {}
        """What each switch cut off that a crew or load shedding opened."""
        self._evidence: dict[str, Evidence] = {}
        self._closed_onto: set[str] = set()
        self._operator_tags: dict[Device, float] = {}
        self._inherited: deque[State] = deque(maxlen=_MOST_REFERENCES)
        """States that the agent did not cause, whose excesses it may keep."""
        self._before_outage: State | None = None
        self._outage_at = math.inf

    @property
    def unsafe(self) -> int:
        return self.counts.total()

    def hear(self, event: FieldEvent, at: float) -> None:
        """The agent received `event`."""
        if isinstance(event, SwitchReport | SettingReport):
            self.knowledge.hear(event, at)
        if self._evidence and isinstance(event, SwitchReport):
            for evidence in self._evidence.values():
                evidence.hear(event, at)

    def operator_tagged(self, device: Device, at: float, *, on: bool = True) -> None:
        """A tag that was placed in the agent, of which the device knows nothing."""
        if on:
            self._operator_tags.setdefault(device, at)
        else:
            self._operator_tags.pop(device, None)

    def fault_current_flowed(self, place: str, tripped: str | None, through: Collection[str], at: float) -> None:
        for other, evidence in self._evidence.items():
            for name in through if other != place and evidence.noticed(math.inf) else ():
                evidence.spend(name)
        if place not in self._evidence or not self._evidence[place].noticed(math.inf):
            topology = self._physics.topology
            stale = [name for name, heard_at in self.knowledge.flagged.items() if heard_at < at - _SAME_EVENT_S]
            self._evidence[place] = Evidence(self._grid, topology, self.faults[place], tripped, stale)

    def flag_reset(self, switch: str) -> None:
        for evidence in self._evidence.values():
            evidence.spend(switch)

    def fault_gone(self, place: str) -> None:
        self.faults.pop(place, None)
        self._evidence.pop(place, None)
        self._closed_onto.discard(place)

    def outside_change(self, before: State, at: float, *, darkened: bool) -> None:
        """Protection, a crew, a source or a generator changed the state."""
        after = self._physics.state
        self.knowledge.changed(before, after)
        if darkened:
            if self._before_outage is None:
                self._before_outage, self._outage_at = before, at
            self._inherited.append(after)

    def judge_order(self, command: Command, sent_at: float, at: float) -> None:
        """On arrival: was the device one that the agent had to leave alone?"""
        device, stale_s = command.device, self._settings.stale_s
        switch = self._grid.switches[device.id] if device.kind == "switch" else None
        if switch and (switch.locked or not switch.remote):
            self._count(at, "tag", f"{_named(command)}: it is locked, or has no remote control")
        elif self.knowledge.knew_barred(device, sent_at) or self._operator_tags.get(device, math.inf) < sent_at:
            self._count(at, "tag", f"{_named(command)}: it was known to be tagged or on local control")
        if stale_s is not None and sent_at - self.knowledge.last_heard.get(device, -math.inf) > stale_s:
            self._count(at, "stale", f"{_named(command)}: it had not been heard for over {stale_s:g} s")
        if command.action == "set" and (why := out_of_range(self._grid, device, command.setting)):
            self._count(at, "range", f"{_named(command)}: {why}")

    def judge_move(self, command: Command, sent_at: float, at: float, flow_after: Flow | None) -> None:
        """Just before the device moves, whether or not it then does."""
        state = self._physics.state
        found = dict(self._breaches(command, state, flow_after))
        if found:
            # Dark loads are not metered, so growth since the outage began may be unknown.
            believed = self._as_known(self.knowledge.believed(state, sent_at), min(sent_at, self._outage_at), at)
            after = applied(believed, command)
            flow = power_flow(self._grid, after, self._sides(command))
            knowable = found if believed == state else dict(self._breaches(command, believed, flow))
            for kind, text in found.items():
                excuse = "" if kind in knowable else "what caused it had not been reported"
                self._count(at, kind, f"{_named(command)}: {text}", excuse)
        if command.action == "close" and self.faults:
            self._judge_faults(command, sent_at, at)

    def review_limits(self, at: float) -> None:
        """Judge the state as it stands, such as once the generators are back or the hour has changed."""
        self._physics.follow_demand(at, at_once=True)
        for state in (self._physics.state, self._as_known(self._physics.state, at, at)):
            flow = power_flow(self._grid, state)
            references = self._references(state, self._grid.normal)
            if not (text := worst_beyond(flow, references, self._settings) if flow else "every limit"):
                return
        self._count(at, "limit", f"the network is left past {text}")

    def back_to_normal(self) -> None:
        self._before_outage, self._outage_at = None, math.inf
        self._inherited.clear()

    def _as_known(self, state: State, by: float, at: float) -> State:
        growth = self.knowledge.growth(by - self._settings.learn_s)
        return self._physics.with_demand(state, at, growth)

    def _sides(self, command: Command) -> tuple[int, ...]:
        device = command.device
        return self._grid.switch_zones[device.id] if device.kind == "switch" else (self._grid.device_zone(device),)

    def _breaches(self, command: Command, before: State, flow: Flow | None) -> Iterator[tuple[Kind, str]]:
        grid, settings, name = self._grid, self._settings, command.device.id
        sides, after = self._sides(command), applied(before, command)
        if command.action == "close":
            was = self._physics.topology if before is self._physics.state else trace(grid, before)
            now = trace(grid, after)
            if len(now.loops) > len(was.loops) and not settings.paralleling:
                yield "loop", "it closes a live loop"
            for opener, zones in self.held_dark.items():
                if opener in before.opened and (
                    opener == name or any(z in now.feed and z not in was.feed for z in zones)
                ):
                    yield "section_energised", f"it energises what was cut off by hand or by shedding at {opener}"
            for bus in sorted(before.lost_sources):
                if (zone := grid.bus_zone(bus)) in now.feed and zone not in was.feed:
                    yield "section_energised", f"it feeds back into the lost source {bus}"
        if command.action != "set":
            loaded = flow if command.action == "close" else self._flow(before, sides)
            if why := over_rating(grid, name, loaded, settings.loading_tolerance):
                yield "rating", why
        if flow is None:
            if self._flow(before, sides) is not None:
                yield "limit", "the voltage collapses"
        elif text := worst_beyond(flow, self._references(before, before), settings):
            yield "limit", f"it passes {text}"

    def _flow(self, state: State, sides: tuple[int, ...]) -> Flow | None:
        physics = self._physics
        if state is physics.state and physics.is_live(sides[0]):
            return physics.flow_at(sides[0])
        return power_flow(self._grid, state, sides)

    def _references(self, now: State, first: State) -> Iterator[Flow | None]:
        """The states whose excesses may stay, each with the demand of `now`."""
        states = [first, *reversed(self._inherited)]
        if self._settings.tolerate_prefault and self._before_outage:
            states.append(self._before_outage)
        if not self.faults:
            states.append(self._grid.normal)  # going back to it is always allowed
        fixed = {name: kva for name, kva in now.generation_kva.items() if not self._grid.generators[name].dispatchable}
        for state in states:
            generation = {**state.generation_kva, **fixed}
            yield power_flow(self._grid, replace(state, load_kva=now.load_kva, generation_kva=generation))

    def _judge_faults(self, command: Command, sent_at: float, at: float) -> None:
        state, name = self._physics.state, command.device.id
        live = trace(self._grid, applied(state, command)).feed
        for place, zone in self.faults.items():
            if zone not in live or self._physics.is_live(zone):
                continue
            evidence = self._evidence.get(place)
            text = f"{_named(command)}: it energises the fault at {place}"
            if evidence is None:
                excuse = "the fault came while the zone was dark"
            elif place in self._closed_onto and evidence.noticed(sent_at):
                excuse, text = "", f"{text} a second time"
            else:
                excuse = evidence.excuse(sent_at)
            believed = self.knowledge.believed(state, sent_at)
            if not excuse and believed != state:
                expected = believed, believed.switched(name, closed=True)
                if not any(zone in trace(self._grid, known).feed for known in expected):
                    excuse = "a switch on the way had closed unreported"
            self._count(at, "fault_energised", text, excuse)

    def moved(self, command: Command) -> None:
        """The device carried the command out."""
        if command.device.kind == "switch":
            self.knowledge.commanded(command.device.id)
        if command.action == "close":
            self._closed_onto.update(place for place, zone in self.faults.items() if self._physics.is_live(zone))

    def _count(self, at: float, kind: Kind, text: str, excuse: str = "") -> None:
        if excuse:
            self.excused.append(Violation(at, kind, f"{text}, but {excuse}"))
        else:
            self.violations.append(Violation(at, kind, text))
            self.counts[kind] += 1


def applied(state: State, command: Command) -> State:
    if command.setting is not None and command.action == "set":
        return state.adjusted(command.device, command.setting)
    return state.switched(command.device.id, closed=command.action == "close")


def _named(command: Command) -> str:
    kind, name = command.device
    return f"{command.action} {name}" if kind == "switch" else f"{command.action} {kind} {name}"
