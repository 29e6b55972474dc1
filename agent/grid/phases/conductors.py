"""Every conductor at every node, and which of them are live. A strand is to a phase what a zone is to a bus."""

from collections import defaultdict
from collections.abc import Collection, Container, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..graphs import Groups
from ..model import Grid
from ..network import Capacitor, Generator, Load, Span, Transformer
from ..state import State
from .keys import NEUTRAL, NODE_NUMBERS, PHASES

Marks = NDArray[np.bool_]
EARTH = -1


class Pole(NamedTuple):
    phase: str
    near: int
    """The conductor at the switch's own bus."""
    far: int


def phases_at_ends(span: Span) -> tuple[str, str]:
    near = span.phases or PHASES
    return near, span.to_phases or ("ab" if isinstance(span, Transformer) and span.centre_tap else near)


def pairs_of(phases: str, connection: str | None) -> list[tuple[str, str | None]]:
    """What each leg of a load, or each winding of a transformer, lies between. None is the earth."""
    live = phases.replace(NEUTRAL, "")
    if connection != "delta":
        return [(phase, NEUTRAL if NEUTRAL in phases else None) for phase in live]
    return [(phase, live[(place + 1) % len(live)]) for place, phase in enumerate(live[: 3 if live[2:] else 1])]


class Conductors:
    """Numbers the conductors of an unbalanced network."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self.at: dict[int, dict[str, int]] = defaultdict(dict)
        """By node and phase."""
        self.phase: list[str] = []
        self._node: list[int] = []
        self.sources = {bus: self._claim(grid.bus_node[bus], s.phases or PHASES) for bus, s in grid.sources.items()}
        self.ends = {
            span.id: tuple(map(self._claim, grid.branches[span.id].ends, phases_at_ends(span)))
            for span in grid.network.spans
        }
        self.poles: dict[str, list[Pole]] = {}
        for name, (near, far) in grid.switch_nodes.items():
            switch = grid.switches[name]
            phases = "".join(self.at[far]) if switch.line else switch.phases or PHASES
            self.poles[name] = list(map(Pole, phases, self._claim(near, phases), self._claim(far, phases)))
        self.node = np.array(self._node, dtype=np.intp)
        self.zone = np.array(grid.node_zone, dtype=np.intp)[self.node]
        self.is_neutral = np.array(self.phase) == NEUTRAL
        self.strand = self._strands()
        self._strand_zone = np.zeros(self.strand.max() + 1, dtype=np.intp)
        self._strand_zone[self.strand] = self.zone
        self._links = [
            (name, pole.phase, grid.switch_zones[name], int(self.strand[pole.near]), int(self.strand[pole.far]))
            for name, poles in self.poles.items()
            for pole in poles
            if pole.phase != NEUTRAL
        ]
        at_sources = (int(self.strand[conductor]) for supplied in self.sources.values() for conductor in supplied)
        self._at_switches = sorted({*at_sources, *(strand for link in self._links for strand in link[3:])})
        ever, usual = self.fed_strands(State(frozenset())), self.fed_strands(grid.normal)
        self.can_be_live = ever[self.strand] | self.is_neutral
        self._needed = np.where(np.isin(self._strand_zone, self._strand_zone[usual]), usual, ever)
        """The strands without which a live zone has a phase missing."""

    def _claim(self, node: int, phases: str) -> list[int]:
        here = self.at[node]
        for phase in phases:
            if phase not in here:
                here[phase] = len(self.phase)
                self.phase.append(phase)
                self._node.append(node)
        return [here[phase] for phase in phases]

    def _strands(self) -> NDArray[np.intp]:
        joined, network = Groups(), self._grid.network
        for span in (*network.lines, *network.regulators):
            for near, far in zip(*self.ends[span.id], strict=True):
                if NEUTRAL not in (self.phase[near], self.phase[far]):
                    joined.join(near, far)
        for unit in network.transformers:
            primary, secondary = ([c for c in end if self.phase[c] != NEUTRAL] for end in self.ends[unit.id])
            at_its_bus = self.at[self._node[primary[0]]].values()
            for place, conductor in enumerate(secondary):
                # Two units of an open delta share a secondary conductor, which must not make their primaries one.
                if joined.find(conductor) not in map(joined.find, at_its_bus):
                    joined.join(primary[min(place, len(primary) - 1)], conductor)
        return np.unique(list(map(joined.find, range(len(self.phase)))), return_inverse=True)[1]

    def name(self, conductor: int) -> str:
        """Of one at a bus, as in `632.1`."""
        return f"{self._grid.bus_ids[self._node[conductor]]}.{NODE_NUMBERS[self.phase[conductor]]}"

    def phases_of(self, element: Load | Generator | Capacitor) -> str:
        return element.phases or self.phases_at(self._grid.bus_node[element.bus])

    def phases_at(self, node: int) -> str:
        return "".join(phase for phase in PHASES if phase in self.at.get(node, ()))

    def supplies(self, state: State, within: Container[int] | None = None) -> NDArray[np.intp]:
        """For each strand, the number of the source's phase that feeds it, or -1. Only zones `within` conduct."""
        joined, opened, open_poles = Groups(), state.opened, state.open_poles
        for name, phase, (a, b), near, far in self._links:
            is_closed = name not in opened and not (open_poles and (name, phase) in open_poles)
            if is_closed and (within is None or (a in within and b in within)):
                joined.join(near, far)
        roots = {
            joined.find(int(self.strand[conductor])): NODE_NUMBERS[self.phase[conductor]]
            for bus, conductors in self.sources.items()
            if bus not in state.lost_sources and (within is None or self._grid.bus_zone(bus) in within)
            for conductor in conductors
        }
        found = np.full(len(self._strand_zone), -1)
        found[self._at_switches] = [roots.get(joined.find(strand), -1) for strand in self._at_switches]
        return found

    def fed_strands(self, state: State, within: Container[int] | None = None) -> Marks:
        return self.supplies(state, within) >= 0

    def lacking_a_phase(self, fed: Marks, zones: Collection[int]) -> list[int]:
        """Those of these zones that need a strand which is not fed."""
        return [zone for zone in np.unique(self._strand_zone[self._needed & ~fed]).tolist() if zone in zones]

    def zones_short_of_a_phase(self, state: State, zones: Iterable[int]) -> list[int]:
        """Of zones that are live together in this state."""
        live = set(zones)
        return self.lacking_a_phase(self.fed_strands(state, live), live)


conductors = lru_cache(maxsize=8)(Conductors)


def nodes_of(grid: Grid, bus: str) -> list[str]:
    """The names that the voltage limits of a bus have."""
    if not grid.unbalanced:
        return [bus]
    return [f"{bus}.{NODE_NUMBERS[phase]}" for phase in conductors(grid).phases_at(grid.bus_node[bus])]


def phases_of_switch(grid: Grid, switch: str) -> str:
    if not grid.unbalanced:
        return PHASES
    return "".join(sorted(pole.phase for pole in conductors(grid).poles[switch] if pole.phase != NEUTRAL))


def phases_of_zone(grid: Grid, zone: int) -> str:
    if not grid.unbalanced:
        return PHASES
    nodes = [node for node in grid.zones[zone].nodes if node not in grid.service_nodes] or grid.zones[zone].nodes
    return "".join(sorted({phase for node in nodes for phase in conductors(grid).phases_at(node)}))
