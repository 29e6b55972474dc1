"""From a target to a safe order of steps, widening the choice of switches only as far as it has to."""

import math
from dataclasses import dataclass

from ..budget import Budget
from .rules import Rules, Target
from .search import STEP_KW, SequenceSearch, SwitchingPath

_STATES_PER_SWITCH = 60
_MOST_STATES = 4000
_FEW_MOVES = 4  # so few that the exact search is as quick as any
_HASTE = 0.6
_MOST_STATES_FOR_PROOF = 40_000
_MOST_SWITCHES_FOR_PROOF = 24
_MOST_SPARE_SWITCHES = 40


@dataclass(frozen=True)
class NoSafeSequence:
    everything_else: tuple[frozenset[str], ...] = ()
    """Every state that can be reached, where the network is small enough to list them."""


class Sequencer:
    """Orders the switching steps that lead to a target state."""

    def __init__(self, rules: Rules, target: Target) -> None:
        self._rules, self._target = rules, target
        self._needed = sorted(rules.start.opened ^ target.opened)
        self._search: SequenceSearch | None = None

    def quick(self, budget: Budget) -> SwitchingPath | NoSafeSequence:
        """Some safe route."""
        rules, target = self._rules, self._target
        self._search = SequenceSearch(rules, target, self._needed, self._helpers(self.underrated()))
        states = _STATES_PER_SWITCH * (len(self._needed) + len(target.settings) + 1)
        if route := self._search.run(budget, states, haste=math.inf):
            return route
        self._search = SequenceSearch(rules, target, self._needed, self._helpers(self._needed), by_one=True)
        if route := self._search.run(budget, states, haste=math.inf):
            return route
        whole = len(rules.grid.switches) <= _MOST_SWITCHES_FOR_PROOF
        # To list every state, even an isolation that this target could leave until last has to be free to come first.
        spare = sorted({*self._operable(list(rules.grid.switches)), *self._needed}) if whole else self._nearby()
        self._search = SequenceSearch(rules, target, self._needed, spare, by_one=True)
        most = _MOST_STATES_FOR_PROOF if whole and budget.timed and rules.physics.opening_is_safe else states * 2
        if route := self._search.run(budget, most, haste=math.inf):
            return route
        return NoSafeSequence(tuple(self._search.reached()) if whole and self._search.exhausted else ())

    def cheaper(self, budget: Budget, below: float, *, hasty: bool = False) -> SwitchingPath | None:
        """A route that costs less than `below`. Unless `hasty`, the cheapest over the switches that it needs."""
        if self._search is None:
            self._search = SequenceSearch(self._rules, self._target, self._needed, self._helpers(self.underrated()))
        moves = len(self._needed) + len(self._target.settings)
        haste = _HASTE if hasty and moves > _FEW_MOVES else 0.0
        most = _STATES_PER_SWITCH * moves // 2 if haste else _MOST_STATES
        return self._search.run(budget, most, haste=haste, below=below - STEP_KW / 2)

    def _operable(self, switches: list[str]) -> list[str]:
        """Those beside a zone that must stay dark never need to move twice."""
        rules = self._rules
        return [
            name
            for name in dict.fromkeys(switches)
            if name not in rules.inoperable and rules.barred.isdisjoint(rules.grid.switch_zones[name])
        ]

    def underrated(self) -> list[str]:
        """The needed switches that cannot move under the load that they carry when closed."""
        rules, found = self._rules, []
        for name in self._needed:
            switch = rules.grid.switches[name]
            sides = rules.grid.switch_zones[name]
            if switch.has_relay or not rules.barred.isdisjoint(sides):
                continue
            opened = self._target.opened if name in rules.start.opened else rules.start.opened
            subnetwork = next(iter(rules.subnetworks.around(opened, sides)), None)
            state = rules.start.with_opened(opened)
            if not switch.rating_a or (
                subnetwork and subnetwork.roots and not rules.physics.can_switch(subnetwork, state, name)
            ):
                found.append(name)
        return found

    def _helpers(self, switches: list[str]) -> list[str]:
        """Stronger switches that can take the current off these: upstream of each, and at the next zones."""
        rules, grid = self._rules, self._rules.grid
        found: list[str] = []
        for name in switches:
            rating_a = grid.switches[name].rating_a
            for zone in grid.switch_zones[name]:
                for opened in (rules.start.opened, self._target.opened):
                    for subnetwork in rules.subnetworks.around(opened, [zone]):
                        path = self._operable(rules.subnetworks.supply_path(subnetwork, zone))
                        stronger = [other for other in path if grid.switches[other].rating_a > rating_a]
                        found += stronger[:2] + [other for other in stronger if grid.switches[other].has_relay][:1]
                if zone not in rules.subnetworks.stiff:
                    beside = [other for other, _ in grid.zones[zone].switches if other not in self._target.opened]
                    found += [other for other in beside if other != name and grid.switches[other].rating_a]
        return self._operable(found)[:_MOST_SPARE_SWITCHES]

    def _nearby(self) -> list[str]:
        """The closed switches nearest to those that have to move."""
        rules, grid = self._rules, self._rules.grid
        order = [zone for name in self._needed for zone in grid.switch_zones[name]]
        found = dict.fromkeys(self._helpers(self._needed))
        for zone in order:
            if zone in rules.subnetworks.stiff:
                continue
            for name, beyond in grid.zones[zone].switches:
                if name not in found and name not in self._target.opened and len(found) < _MOST_SPARE_SWITCHES:
                    found[name] = None
                    order.append(beyond)
        return self._operable(list(found))
