"""Cui's dynamic program as a shortest path over switch states, each made only when it is reached."""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

from ..budget import Budget
from ..grid.flow.limits import Limit
from ..grid.state import Device, Setting, State
from ..grid.subnetworks import Subnetwork
from .interlocks import in_phase
from .rules import Rules, Target
from .sections import SUPPLY, Sections, bits
from .steps import Step

STEP_KW = 1e-3
"""What a step costs when nobody is waiting, so that the shorter of two equal sequences wins."""
_WORK_PER_STATE = 0.25  # a passive network's states mostly share their power flows
_STEPS_PER_REPEAT = 10  # to be switched off a second time is as bad as to wait this many steps
_PENALTY_KW = 10 * 100_000  # the thesis's: ten times the excess, in per unit on 100 MVA


@dataclass(frozen=True)
class SwitchingPath:
    steps: tuple[Step, ...]
    cost: float
    """The kW still waiting after each step, summed, with more for customers who are interrupted twice."""


class _Point(NamedTuple):
    closed: int
    settings: tuple[Setting, ...]
    tripped: int
    """Sections whose generators went off along the way."""
    interrupted: int = 0
    """Restored sections that may not go dark again."""


@dataclass(slots=True)
class _Visit:
    point: _Point
    cost: float
    before: "_Visit | None" = None
    moved: int = 0
    """A switch's index, or a device's after the switches."""
    loop: Sequence[str] = ()
    darkened: int = 0
    """The sections that went dark on the way here."""


class SequenceSearch:
    """`needed` switches only move to their target. `spare` ones move freely, and must end on target too."""

    def __init__(
        self, rules: Rules, target: Target, needed: Sequence[str], spare: Sequence[str], *, by_one: bool = False
    ) -> None:
        self._rules, self._by_one = rules, by_one
        grid = rules.grid
        self._devices: list[Device] = list(target.settings)
        zones = [grid.device_zone(device) for device in self._devices]
        self._sections = sections = Sections(rules, list(dict.fromkeys([*spare, *needed])), zones)
        self._device_sections = [sections.of(zone) for zone in zones]
        self._spare = (1 << len(spare)) - 1
        self._goal = _Point(sections.closed_in(target.opened), tuple(target.settings.values()), 0)
        self._start = _Point(
            sections.closed_in(rules.start.opened), tuple(grid.setting(rules.start, d) for d in self._devices), 0
        )
        self._wanted = wanted = sections.live(self._goal.closed)
        # A switch between two sections that end dark can be put right last, when nobody is waiting.
        self._matters = sum(bool(wanted & (1 << a | 1 << b)) << i for i, (a, b) in enumerate(sections.ends))
        pieces = sections.pieces
        self._protected = wanted & sections.where([any(map(rules.uninterruptible, p.zones)) for p in pieces])
        self._units = [
            [unit.id for zone in piece.zones for unit in grid.zones[zone].generators if unit.reconnect_s]
            for piece in (pieces if grid.generators and rules.generators_trip else ())
        ]
        self._generating = sections.where([bool(units) for units in self._units])
        self._restoring = sections.where([not rules.restoring.isdisjoint(p.zones) for p in pieces])
        spent = sections.where([not rules.interrupted.isdisjoint(p.zones) for p in pieces])
        self._start = self._start._replace(interrupted=spent)
        self._waiting: dict[int, tuple[float, float]] = {}
        self._reached: set[_Point] = set()
        self.exhausted = False
        """Whether the last run reached every state that can be, and the target was not among them."""

    def reached(self) -> Iterator[frozenset[str]]:
        return (self._sections.opened(closed) for closed in sorted({point.closed for point in self._reached}))

    def run(
        self, budget: Budget, most_states: int, *, haste: float = 0.0, below: float = math.inf
    ) -> SwitchingPath | None:
        """A route that costs less than `below`: the cheapest if there is no `haste`, and any if it is infinite.

        In between, it guesses that each step still to come keeps that share of the present load waiting.
        """
        order = count()
        # To restore what is left dark after all counts like a repeat, though not in the thesis's costs.
        teased = 0 if self._rules.soft_limits else self._restoring & ~self._wanted
        heap = [((0.0, 0.0), next(order), _Visit(self._start, 0.0), False)]
        self._reached, self.exhausted = set(), False
        while heap:
            (guess, bound), _, visit, checked = heapq.heappop(heap)
            if visit.point in self._reached:
                continue
            if visit.before is not None and not checked:
                penalty = self._check(visit, visit.before)
                if penalty == math.inf or bound + penalty >= below:
                    continue
                if penalty:
                    visit.cost += penalty
                    heapq.heappush(heap, ((guess + penalty, bound + penalty), next(order), visit, True))
                    continue
            self._reached.add(visit.point)
            if not self._wrong(visit.point) and not visit.loop and self._holds(visit.point):
                return self._route(visit)
            if len(self._reached) > most_states or not budget.spend(
                _WORK_PER_STATE if self._rules.physics.opening_is_safe else 1
            ):
                return None
            for moved, point in self._moves(visit):
                if point not in self._reached:
                    now, later = self._waiting_kw(point)
                    darkened = self._sections.live(visit.point.closed) & ~self._sections.live(point.closed)
                    again = sum(self._sections.kw[section] for section in bits(darkened & (visit.darkened | teased)))
                    cost, wrong = visit.cost + now + _STEPS_PER_REPEAT * again + STEP_KW, self._wrong(point)
                    if (bound := cost + later + wrong * STEP_KW) < below:
                        onward = _Visit(point, cost, visit, moved, darkened=visit.darkened | darkened)
                        guess = (
                            wrong + self._put_off(visit.point, moved)
                            if haste == math.inf
                            else bound + haste * wrong * now
                        )
                        heapq.heappush(heap, ((guess, bound), next(order), onward, False))
        self.exhausted = below == math.inf
        return None

    def _put_off(self, before: _Point, moved: int) -> float:
        """Where power flows are dear, what needs none is done first: the opening of switches that are dead."""
        sections = self._sections
        if not self._rules.grid.unbalanced or moved >= len(sections.switches):
            return 0.0
        a, b = sections.ends[moved]
        return 0.0 if before.closed >> moved & 1 and not sections.live(before.closed) & (1 << a | 1 << b) else 0.5

    def _wrong(self, point: _Point) -> int:
        switches = ((point.closed ^ self._goal.closed) & self._matters).bit_count()
        if point.settings == self._goal.settings:
            return switches
        return switches + sum(now != goal for now, goal in zip(point.settings, self._goal.settings, strict=True))

    def _moves(self, visit: _Visit) -> Iterator[tuple[int, _Point]]:
        """Those that the topology alone does not rule out."""
        sections, point = self._sections, visit.point
        live = sections.live(point.closed)
        # Load that is to stay off is shed while dark, not lit and then dropped.
        unready = 0
        for section, now, goal in zip(self._device_sections, point.settings, self._goal.settings, strict=True):
            unready |= ((goal.shed or 0) > (now.shed or 0)) << section
        for index in bits(self._spare | (point.closed ^ self._goal.closed) & self._matters):
            name, (a, b) = sections.switches[index], sections.ends[index]
            closed = point.closed ^ 1 << index
            if visit.loop and name not in visit.loop:
                continue
            may_loop = (self._rules.paralleling or name in self._rules.grid.station_switches) and (a or b) != SUPPLY
            if closed > point.closed and live >> a & live >> b & 1 and not may_loop:
                continue
            now_live = sections.live(closed)
            darkened = live & ~now_live
            if not (now_live & ~live & (sections.barred | unready) or darkened & (self._protected | point.interrupted)):
                tripped, spent = darkened & self._generating, darkened & self._restoring
                yield index, _Point(closed, point.settings, point.tripped | tripped, point.interrupted | spent)
        for index, (now, goal) in enumerate(zip(point.settings, self._goal.settings, strict=True)):
            options = [goal] if now != goal and not visit.loop else []
            if options and self._by_one and now.position is not None and goal.position is not None:
                options.append(Setting(position=now.position + (1 if goal.position > now.position else -1)))
            for setting in options:
                settings = (*point.settings[:index], setting, *point.settings[index + 1 :])
                yield len(sections.switches) + index, point._replace(settings=settings)

    def _waiting_kw(self, point: _Point) -> tuple[float, float]:
        """The kW that are dark now and will not be, and a lower bound on those of the steps to come."""
        sections = self._sections
        if point.closed not in self._waiting:
            dark = self._wanted & ~sections.live(point.closed)
            areas, behind_a_fault = [], 0.0
            while dark:
                area, _ = sections.spread(point.closed, dark & -dark)
                areas.append(sum(sections.kw[section] for section in bits(area & dark)))
                behind_a_fault += areas[-1] if area & sections.barred else 0.0
                dark &= ~area
            # One step restores one area at most.
            queued = sum(turn * kw for turn, kw in enumerate(sorted(areas, reverse=True)))
            # With no paralleling, whoever changes supply is dark for a step at least.
            moving = self._wanted & sections.live(point.closed) & ~sections.live(point.closed & self._goal.closed)
            transfers = 0.0 if self._rules.paralleling else sum(sections.kw[section] for section in bits(moving))
            self._waiting[point.closed] = sum(areas), queued + behind_a_fault + transfers
        return self._waiting[point.closed]

    def _state(self, point: _Point) -> State:
        state = replace(self._rules.start, opened=self._sections.opened(point.closed))
        for device, setting in zip(self._devices, point.settings, strict=True):
            state = state.adjusted(device, setting)
        if point.tripped:
            off = (unit for section in bits(point.tripped) for unit in self._units[section - 1])
            state = replace(state, tripped_generators=state.tripped_generators.union(off))
        return state

    def _live_subnetworks(self, closed: int, among: Sequence[int]) -> list[Subnetwork]:
        live = self._sections.live(closed)
        return list(dict.fromkeys(self._sections.subnetwork(closed, s) for s in among if s != SUPPLY and live >> s & 1))

    def _check(self, visit: _Visit, before: _Visit) -> float:
        """The step's penalty: none if it is safe, and infinite if it is forbidden."""
        rules, sections, point = self._rules, self._sections, visit.point
        is_switch = visit.moved < len(sections.switches)
        sides = sections.ends[visit.moved] if is_switch else [self._device_sections[visit.moved - len(sections.ends)]]
        closing = point.closed > before.point.closed
        carrying = self._live_subnetworks(max(point.closed, before.point.closed), sides)
        if not carrying:
            return 0.0
        state = self._state(point)
        if is_switch:
            name = sections.switches[visit.moved]
            if closing and carrying[0].loop and not self._may_parallel(name, before, carrying[0]):
                return math.inf
            if not rules.physics.can_switch(carrying[0], state if closing else self._state(before.point), name):
                return math.inf
            if not closing and rules.physics.opening_is_safe and not (carrying[0].meshed or rules.soft_limits):
                return 0.0
        after = self._live_subnetworks(point.closed, sides)
        if before.loop and any(subnetwork.loop for subnetwork in after):
            return math.inf
        visit.loop = carrying[0].loop if closing else ()
        if rules.soft_limits:
            after = self._live_subnetworks(point.closed, range(len(sections.kw)))
        exceeded = [item for subnetwork in after for item in rules.physics.exceeded(subnetwork, state).items()]
        if exceeded and not rules.soft_limits:
            return math.inf
        return sum(self._penalty_kw(limit, excess) for limit, excess in exceeded)

    def _may_parallel(self, switch: str, before: _Visit, subnetwork: Subnetwork) -> bool:
        grid = self._rules.grid
        if not self._rules.paralleling or switch not in subnetwork.loop:
            return False
        return in_phase(grid, self._state(before.point), switch)

    def _penalty_kw(self, limit: Limit, excess: float) -> float:
        if limit.kind == "overload":
            excess *= self._rules.grid.branches[limit.element].i_max_pu[0] / 100
        return excess * _PENALTY_KW

    def _holds(self, point: _Point) -> bool:
        """The end state was chosen without knowing which generators the sequence would trip."""
        if not point.tripped:
            return True
        state = self._state(point)
        subnetworks = self._live_subnetworks(point.closed, list(bits(point.tripped)))
        return not any(self._rules.physics.exceeded(subnetwork, state, final=True) for subnetwork in subnetworks)

    def _route(self, last: _Visit) -> SwitchingPath:
        names, steps, visit = self._sections.switches, [], last
        while visit.before is not None:
            if visit.moved < len(names):
                closes = visit.point.closed >> visit.moved & 1
                steps.append(Step(Device("switch", names[visit.moved]), "close" if closes else "open"))
            else:
                index = visit.moved - len(names)
                steps.append(Step(self._devices[index], "set", visit.point.settings[index]))
            visit = visit.before
        steps.reverse()
        left = last.point.closed ^ self._goal.closed
        steps += [Step(Device("switch", names[index]), "open") for index in bits(left & last.point.closed)]
        steps += [Step(Device("switch", names[index]), "close") for index in bits(left & self._goal.closed)]
        return SwitchingPath(tuple(steps), last.cost)
