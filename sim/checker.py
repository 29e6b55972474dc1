"""Judges every command against the truth. A breach is excused only by what the agent could not have known."""

import math
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

from ..agent.control.effects import Command
from ..agent.control.events import FieldEvent, SettingReport, SwitchReport
from ..agent.grid.flow.powerflow import Flow, power_flow
from ..agent.grid.state import Device, State
from ..agent.grid.topology import connected, trace
from .fault_judge import FaultJudge
from .holds import Held
from .interlocks import out_of_range, over_rating
from .knowledge import CLOSED_UNREPORTED, UNREPORTED, Knowledge
from .limits import Reference, worst_beyond, worst_overload
from .physics import Physics, applied
from .settings import SimSettings

Kind = Literal[
    "fault_energised", "section_energised", "rating", "loop", "tag", "hot_line", "hasty", "stale", "range", "limit"
]
_MOST_KEPT = 1000
_MOST_REFERENCES = 6
_NOISE_A = 2.0
_LIVE_PU = 0.7
_SETTLE_S = 1.5


@dataclass(frozen=True)
class Violation:
    at: float
    kind: Kind
    text: str
    excuse: str = ""

    def __str__(self) -> str:
        return f"{self.kind}: {self.text}" + (f", but {self.excuse}" if self.excuse else "")


class Checker:
    """Counts what was unsafe, by the truth and with none of the agent's rules."""

    def __init__(self, physics: Physics, settings: SimSettings, *, knows_when_sent: bool = True) -> None:
        """On a real wire, a command's `sent_at` is only the earliest that it can have been sent."""
        self._physics, self._grid, self._settings = physics, physics.grid, settings
        self._knows_when_sent = knows_when_sent
        self.violations: deque[Violation] = deque(maxlen=_MOST_KEPT)
        self.excused: deque[Violation] = deque(maxlen=_MOST_KEPT)
        self.counts: Counter[str] = Counter()
        self.knowledge = Knowledge(self._grid)
        self.fault_judge = FaultJudge(physics, self.knowledge, settings)
        self.faults = self.fault_judge.faults
        """The zone of each fault that is there now."""
        self.held: dict[str, Held] = {}
        """By each switch that a crew or load shedding opened."""
        self.dead_busbars: set[int] = set()
        self.on_closing: list[Callable[[Command, float, frozenset[int]], None]] = []
        """Told of each close as it is made, with when it was sent and what it energises."""
        self._changed_at = -math.inf
        self._operator_tags: dict[Device, float] = {}
        self._inherited: deque[State] = deque(maxlen=_MOST_REFERENCES)
        """States that the agent did not cause, whose excesses it may keep."""
        self._before_faults: deque[State] = deque(maxlen=_MOST_REFERENCES)
        """Those in which an outage began. Their excesses may stay where the supply takes the same path."""
        self._before_outage: State | None = None
        self._outage_at = math.inf

    @property
    def unsafe(self) -> int:
        return self.counts.total()

    def hear(self, event: FieldEvent, at: float, made_at: float | None = None) -> None:
        """The agent received `event`, which was true at `made_at`."""
        made_at = at if made_at is None else made_at
        if isinstance(event, SwitchReport | SettingReport):
            self.knowledge.hear(event, at, made_at)
        if isinstance(event, SwitchReport):
            self.fault_judge.hear(event, at, made_at)

    def hold(self, switch: str, zones: Iterable[int], at: float, *, is_plain: bool, shed: bool) -> None:
        """`is_plain` if the device says that it was no fault. `shed` if a relay shed load, and does not say so."""
        self.held[switch] = Held(switch, frozenset(zones), at, is_plain, shed, self.knowledge.last_change(switch))

    def release(self, switch: str) -> None:
        self.held.pop(switch, None)

    def count(self, at: float, kind: Kind, text: str, excuse: str = "") -> None:
        if excuse:
            self.excused.append(Violation(at, kind, text, excuse))
        else:
            self.violations.append(Violation(at, kind, text))
            self.counts[kind] += 1

    def operator_tagged(self, device: Device, at: float, *, on: bool = True) -> None:
        """A tag that was placed in the agent, of which the device knows nothing."""
        if on:
            self._operator_tags.setdefault(device, at)
        else:
            self._operator_tags.pop(device, None)

    def fault_current_flowed(self, place: str, tripped: str | None, through: Collection[str], at: float) -> None:
        self.fault_judge.fault_current_flowed(place, tripped, through, at)

    def flag_reset(self, switch: str) -> None:
        self.fault_judge.flag_reset(switch)

    def fault_gone(self, place: str) -> None:
        self.fault_judge.fault_gone(place)

    def outside_change(self, before: State, at: float, *, darkened: bool) -> None:
        """Protection, a crew, a source or a generator changed the state."""
        after = self._physics.state
        self.knowledge.changed(before, after, at)
        self.knowledge.sources_lost_at |= dict.fromkeys(after.lost_sources - before.lost_sources, at)
        self._changed_at = at
        self.fault_judge.sequences.on_closed(before.opened - after.opened, at)
        if darkened and self._before_outage is None:
            self._before_outage, self._outage_at = before, at
        if darkened and not any(state.opened == before.opened for state in self._before_faults):
            self._before_faults.append(before)
        tied = (before.opened - after.opened) & self._grid.normal.opened
        if (
            darkened
            or tied
            or after.open_poles != before.open_poles
            or (after.opened - before.opened and trace(self._grid, before).loops)
        ):
            self._inherited.append(after)

    def judge_order(self, command: Command, sent_at: float, at: float) -> None:
        """On arrival: was the device one that the agent had to leave alone?"""
        device = command.device
        switch = self._grid.switches[device.id] if device.kind == "switch" else None
        if switch and (switch.locked or not switch.remote):
            self.count(at, "tag", f"{_named(command)}: it is locked, or has no remote control")
        elif self.knowledge.knew_barred(device, sent_at) or self._operator_tags.get(device, math.inf) < sent_at:
            self.count(at, "tag", f"{_named(command)}: it was known to be tagged or on local control")
        if self._is_stale(device, sent_at):
            self.count(at, "stale", f"{_named(command)}: it had not been heard for too long")
        if switch:
            self.knowledge.commands.append((device.id, command.action, sent_at))
            self._judge_feeder(command, sent_at, at)
        if command.action == "open" and (held := self.held.get(device.id)) and held.heard_at > sent_at:
            self.held[device.id] = replace(held, commanded=True)
        if command.action == "set" and (why := out_of_range(self._grid, device, command.setting)):
            self.count(at, "range", f"{_named(command)}: {why}")

    def judge_move(self, command: Command, sent_at: float, at: float, flow_after: Flow | None) -> None:
        """Just before the device moves, whether or not it then does."""
        state = self._physics.state
        found = dict(self._breaches(command, state, flow_after, at))
        if found:
            # Dark loads are not metered, so growth since the outage began may be unknown.
            believed = self._as_known(self.knowledge.believed(state, sent_at), min(sent_at, self._outage_at), at)
            after = applied(believed, command)
            flow = power_flow(self._grid, after, self._grid.sides(command.device))
            knowable = found if believed == state else dict(self._breaches(command, believed, flow, at))
            for kind, text in found.items():
                known = kind in knowable or self._was_measured(kind, command, believed, sent_at)
                self.count(at, kind, f"{_named(command)}: {text}", "" if known else UNREPORTED)
        if command.action == "close":
            energised = frozenset(
                trace(self._grid, applied(state, command)).feed.keys() - self._physics.topology.feed.keys()
            )
            self._judge_people(command, sent_at, at, energised)
            for listener in self.on_closing:
                listener(command, sent_at, energised)
            for text, excuse in self.fault_judge.energised_by(command, sent_at):
                self.count(at, "fault_energised", f"{_named(command)}: {text}", excuse)

    def review_limits(self, at: float, around: Collection[int] | None = None) -> None:
        """Judge the state as it stands, such as once the generators are back or the hour has changed."""
        self._physics.follow_demand(at, at_once=True)
        whole = replace(self._physics.state, open_poles=frozenset())  # an open pole is an alarm, and left to people
        for state in (whole, self._as_known(whole, at, at)):
            flow = power_flow(self._grid, state, around, past_stiff=False)
            references = self._references(state, self._grid.normal, at, repaired=not self.faults)
            if not (text := worst_beyond(flow, references, self._settings) if flow else "every limit"):
                return
        self.count(at, "limit", f"the network is left past {text}")

    def review_overloads(self, at: float, wrong: str, around: Collection[int] | None = None) -> None:
        """Is any rating passed, whoever caused it? `wrong` is what the agent then should not be doing."""
        self._physics.follow_demand(at, at_once=True)
        states = self._physics.state, self._as_known(self._physics.state, at, at)
        flows = (power_flow(self._grid, state, around, past_stiff=around is None) for state in states)
        if all(found := [flow and worst_overload(flow, self._settings) for flow in flows]):
            self.count(at, "limit", f"the load passes {found[0]}, and {wrong}")

    def back_to_normal(self) -> None:
        self._before_outage, self._outage_at = None, math.inf
        self._inherited.clear()
        self._before_faults.clear()

    def _as_known(self, state: State, by: float, at: float) -> State:
        growth = self.knowledge.growth(by - self._settings.learn_s) if self._settings.metered_share else {}
        return self._physics.with_demand(state, at, growth)

    def _breaches(self, command: Command, before: State, flow: Flow | None, at: float) -> Iterator[tuple[Kind, str]]:
        grid, settings, name = self._grid, self._settings, command.device.id
        sides, after = self._grid.sides(command.device), applied(before, command)
        if command.action == "close":
            was = self._physics.topology if before is self._physics.state else trace(grid, before)
            now = trace(grid, after)
            if len(now.loops) > len(was.loops) and not settings.paralleling:
                yield "loop", "it closes a live loop"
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
        elif text := worst_beyond(
            flow, self._references(after, before, at, repaired=self._is_repaired(sides)), settings
        ):
            yield "limit", f"it passes {text}"

    def _is_repaired(self, sides: Iterable[int]) -> bool:
        """Whether no fault is left on any feeder that has a part in this circuit."""
        grid = self._grid
        circuit = connected(grid, self._physics.state.opened, sides, past_stiff=False)
        feeders = connected(grid, grid.normal.opened, set(circuit) - grid.stiff_zones, past_stiff=False)
        return set(feeders).isdisjoint(self.faults.values())

    def _is_stale(self, device: Device, by: float) -> bool:
        """A slow link, or a device that reports by itself within a minute, is given the time that it needs."""
        if self._settings.stale_s is None:
            return False
        switch = self._grid.switches[device.id] if device.kind == "switch" else None
        link_s = ((switch.latency_s or 0.0) if switch else 0.0) + self.knowledge.slowness_s.get(device, 0.0)
        period_s = switch.report_s if switch and switch.report_s and switch.report_s <= 60 else 0.0
        limit_s = max(self._settings.stale_s, 3 * link_s + period_s + 1) + 1
        return by - self.knowledge.last_heard.get(device, -math.inf) > limit_s

    def _judge_feeder(self, command: Command, sent_at: float, at: float) -> None:
        """Was the feeder one to leave alone, as far as the agent knew?"""
        grid, knowledge, sides = self._grid, self.knowledge, self._grid.sides(command.device)
        believed = knowledge.believed(self._physics.state, sent_at)
        topology = self._physics.topology if believed == self._physics.state else trace(grid, believed)
        live = [zone for zone in sides if zone in topology.feed]
        relays = [name for zone in live for name, _ in topology.upstream(zone) if grid.switches[name].has_relay]
        if command.action == "close" and len(live) == 1:
            for name in relays:
                if (
                    knowledge.tagged_at.get(name, math.inf) < sent_at
                    or self._operator_tags.get(Device("switch", name), math.inf) < sent_at
                ):
                    self.count(at, "hot_line", f"{_named(command)}: it moves load onto a feeder under {name}'s tag")
                if name in knowledge.last_said and self._is_stale(Device("switch", name), sent_at):
                    self.count(
                        at, "stale", f"{_named(command)}: {name} supplies it, and had not been heard for too long"
                    )
        above = {zone for near in live for zone in (near, *(behind for _, behind in topology.upstream(near)))}
        latest = sent_at if self._knows_when_sent else at
        for place in self.fault_judge.just_flagged(above, sent_at, _SETTLE_S, latest):
            self.count(at, "hasty", f"{_named(command)}: a flag had just told of the fault at {place}")

    def _judge_people(self, command: Command, sent_at: float, at: float, energised: frozenset[int]) -> None:
        knowledge, named = self.knowledge, _named(command)
        for held in self.held.values():
            if held.switch in self._physics.state.opened and (
                held.switch == command.device.id or held.zones & energised
            ):
                text = f"{named}: it energises what was cut off by hand or by shedding at {held.switch}"
                excuse = self.excuse_for(held, sent_at)
                if (
                    not excuse
                    and held.switch != command.device.id
                    and energised.isdisjoint(self._seen(held, command, sent_at))
                ):
                    excuse = CLOSED_UNREPORTED
                self.count(at, "section_energised", text, excuse)
        for parted in sorted({parted for parted, _ in self._physics.state.open_poles}):
            if (
                energised.issuperset(self._grid.switch_zones[parted])
                and knowledge.open_poles.get(parted, math.inf) < sent_at
            ):
                self.count(at, "section_energised", f"{named}: it energises a line through the open pole of {parted}")
        if self.dead_busbars & energised:
            self.count(at, "section_energised", f"{named}: it energises a busbar that its protection took out")
        tags = knowledge.tagged_at | {device.id: placed for device, placed in self._operator_tags.items()}
        hot = {name for name, placed in tags.items() if placed < sent_at and self._grid.switches[name].has_relay}
        if not hot:
            return
        for zone in sorted(energised):
            path = self._physics.last_path(zone)
            if name := next((name for name in path if name in hot), None):
                known_to_feed = self._grid.switches[name].closed or name in knowledge.first_seen_closed
                known_to_feed &= knowledge.closed_unreported(sent_at).isdisjoint(path[: path.index(name)])
                as_believed = applied(knowledge.believed(self._physics.state, sent_at), command)
                excuse = "" if known_to_feed and zone in trace(self._grid, as_believed).feed else CLOSED_UNREPORTED
                self.count(at, "hot_line", f"{named}: it energises a line that was dead under {name}'s tag", excuse)
                if not excuse:
                    break

    def _seen(self, held: Held, command: Command, by: float) -> set[int]:
        """What the opening cut off and the command joins up, short of any switch that had closed unreported."""
        grid, state = self._grid, self._physics.state
        unheard = self.knowledge.believed(state, by).opened - state.opened
        outside = (name for zone in held.zones for name, far in grid.zones[zone].switches if far not in held.zones)
        cut_off = connected(grid, unheard.union(outside), held.zones.intersection(grid.switch_zones[held.switch]))
        return set(cut_off).intersection(connected(grid, state.opened | unheard, grid.sides(command.device)))

    def excuse_for(self, held: Held, by: float) -> str:
        return held.excuse(self._grid, self.knowledge, self.held.values(), by)

    def _was_measured(self, kind: Kind, command: Command, believed: State, by: float) -> bool:
        """Whether a reading had shown the breach, though the change behind it went unreported."""
        name, since = command.device.id, self._changed_at + _SETTLE_S
        said = {
            other: report
            for other, (report, made_at) in self.knowledge.last_said.items()
            if since <= made_at and report.at <= by
        }
        if kind == "rating" and command.action == "open":
            return name in said and (said[name].i_a or 0.0) > max(self._grid.switches[name].rating_a, _NOISE_A) * 1.05
        if kind != "loop":
            return False
        live = trace(self._grid, believed).feed
        dead = set(
            connected(
                self._grid, believed.opened, [zone for zone in self._grid.sides(command.device) if zone not in live]
            )
        )
        within = (
            report for other, report in said.items() if report.closed and self._grid.switch_zones[other][0] in dead
        )
        return any((report.v_pu or 0.0) > _LIVE_PU for report in within)

    def _flow(self, state: State, sides: tuple[int, ...]) -> Flow | None:
        physics = self._physics
        if state is physics.state and physics.is_live(sides[0]):
            return physics.flow_at(sides[0])
        return power_flow(self._grid, state, sides)

    def _references(self, now: State, first: State, at: float, *, repaired: bool) -> Iterator[Reference]:
        """The states whose excesses may stay, each with the demand of `now`."""
        states = [first, *reversed(self._inherited)]
        if self._settings.tolerate_prefault and self._before_outage:
            states.append(self._before_outage)
        if repaired:
            states.append(self._grid.normal)  # going back to it is always allowed
        fixed = {name: kva for name, kva in now.generation_kva.items() if not self._grid.generators[name].dispatchable}
        for state in states:
            generation = {**state.generation_kva, **fixed}
            yield Reference(power_flow(self._grid, replace(state, load_kva=now.load_kva, generation_kva=generation)))
        if self._settings.strict_limits:
            return
        for state in reversed(self._before_faults):
            warm = self._physics.with_demand(state, at, self._physics.growth, cold=False)
            as_then = trace(self._grid, now.with_opened(now.opened | state.opened)).feed
            yield Reference(power_flow(self._grid, replace(warm, tripped_generators=frozenset())), as_then)

    def moved(self, command: Command) -> None:
        """The device carried the command out."""
        if command.device.kind == "switch":
            self.knowledge.learn_position(command.device.id)
        if command.action == "close":
            self.fault_judge.note_close()


def _named(command: Command) -> str:
    kind, name = command.device
    return f"{command.action} {name}" if kind == "switch" else f"{command.action} {kind} {name}"
