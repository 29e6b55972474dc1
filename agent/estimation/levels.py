"""The pseudo-measurements: what is expected of a feeder's loads and generators, and how firmly.

A level is a complex factor on an expected power. Its real part scales the power and its imaginary part turns it.
Each load's level is expected to equal its area's, each area's the feeder's, and the feeder's 1. An area is what
lies between flow meters, so what they measure is shared among its loads in proportion to their size.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal

from ..grid.branches import BASE_KVA
from ..grid.graphs import Groups
from ..grid.model import Grid
from ..grid.network import Generator, Load
from ..grid.state import State
from .feeders import MeteredFeeder
from .readings import Measurement

Kind = Literal["feeder", "area", "load", "generation", "copy"]

# Standard deviations of the real and the imaginary part.
_SIGMAS: dict[Kind, tuple[float, float]] = {
    "feeder": (0.5, 0.1),
    "area": (0.35, 0.15),
    "load": (0.35, 0.15),
    "generation": (0.5, 0.1),
    "copy": (0.0, 0.0),
}
_MOST_CHILDREN = 12
_LEAST_SIZE_SHARE = 1e-3  # of the mean, so that a load stated as zero can still be found to draw something
MOST_CREDIBLE_LEVEL = 5.0
_CREDIBLE_FEEDER_SHARE = 0.05


@dataclass(frozen=True)
class Level:
    kind: Kind
    expected_pu: complex
    """What is drawn at a level of 1."""
    parent: int | None = None
    element: Load | Generator | None = None

    @property
    def sigmas(self) -> tuple[float, float]:
        return _SIGMAS[self.kind]


@dataclass(eq=False)
class MeteredArea:
    levels: list[int] = field(default_factory=list)
    """What takes up the difference between its meters."""
    meters: set[str] = field(default_factory=set)
    has_source: bool = False


class Levels:
    def __init__(self, grid: Grid, state: State, feeder: MeteredFeeder) -> None:
        draws: list[tuple[Load | Generator, complex]] = [
            *((load, grid.demand_kva(state, load) * (1 - state.shed.get(load.id, 0.0))) for load in feeder.loads),
            *((generator, -grid.output_kva(state, generator)) for generator in feeder.generators),
        ]
        if len(draws) > _MOST_CHILDREN:
            rank = _depth_first_ranks(grid, feeder)
            draws.sort(key=lambda draw: rank[grid.bus_node[draw[0].bus]])
        self.size_pu = sum(abs(kva) for _, kva in draws) / BASE_KVA
        least_pu = max(_LEAST_SIZE_SHARE * self.size_pu / max(len(draws), 1), 1e-6)
        area_at = _areas(grid, feeder)
        self.all = [Level("feeder", sum(kva for _, kva in draws if kva.real > 0) / BASE_KVA or least_pu)]
        consumers: dict[MeteredArea, list[tuple[Load, complex]]] = defaultdict(list)
        for element, kva in draws:
            area = area_at[grid.bus_node[element.bus]]
            is_tiny = abs(kva) / BASE_KVA < least_pu
            if isinstance(element, Load) and kva.real >= 0:
                consumers[area].append((element, least_pu if is_tiny else kva / BASE_KVA))
            else:
                area.levels.append(
                    self._add(Level("generation", -least_pu if is_tiny else kva / BASE_KVA, None, element))
                )
        for (area, loads), parent in zip(consumers.items(), self._stand_ins(0), strict=False):
            only = loads[0][0] if len(loads) == 1 else None
            area.levels = [self._add(Level("area", sum(expected for _, expected in loads) or least_pu, parent, only))]
            if only:
                continue
            for (load, expected), above in zip(loads, self._stand_ins(area.levels[0]), strict=False):
                self._add(Level("load", expected, above, load))
        self._areas = list(dict.fromkeys(area_at.values()))

    def _add(self, level: Level) -> int:
        self.all.append(level)
        return len(self.all) - 1

    def _stand_ins(self, parent: int) -> Iterator[int]:
        """A parent for each child in turn. Exact copies share them out: one parent to all would fill the matrix."""
        while True:
            yield from [parent] * _MOST_CHILDREN
            parent = self._add(Level("copy", 0j, parent))

    def is_credible(self, index: int, value: complex) -> bool:
        """Whether this level is easier to believe than a faulty meter."""
        level = self.all[index]
        if level.kind == "generation":
            return abs(value - 0.6) < 0.8
        size = abs(level.expected_pu)
        most = MOST_CREDIBLE_LEVEL + _CREDIBLE_FEEDER_SHARE * self.size_pu / size
        return abs(value) < most and (value * level.expected_pu).real > -0.1 * size

    def observed(self, measurements: Iterable[Measurement]) -> dict[int, Literal["power", "active", "current"]]:
        """The levels that the meters around their area fix, and how much those meters all measure."""
        known = _known_flows(measurements)
        found: dict[int, Literal["power", "active", "current"]] = {}
        for area in self._areas:
            if not area.has_source and area.meters <= known.keys():
                kinds = {known[name] for name in area.meters}
                least = next(kind for kind in ("current", "active", "power") if kind in kinds)
                found.update(dict.fromkeys(area.levels, least))
        return found


def loads_behind_meters(grid: Grid, feeder: MeteredFeeder) -> list[Load]:
    """Those with a flow meter between them and the source."""
    area_at = _areas(grid, feeder)
    return [load for load in feeder.loads if not area_at[grid.bus_node[load.bus]].has_source]


def _areas(grid: Grid, feeder: MeteredFeeder) -> dict[int, MeteredArea]:
    """By node."""
    metered = _known_flows(feeder.measurements)
    joined = Groups()
    for branch in feeder.branches:
        joined.join(*branch.ends)
    for name in feeder.switches:
        if name not in metered:
            joined.join(*grid.switch_nodes[name])
    areas: dict[int, MeteredArea] = defaultdict(MeteredArea)
    area_at = {node: areas[joined.find(node)] for node in (*feeder.source_v_pu, *feeder.nodes)}
    for name in metered:
        for node in grid.switch_nodes[name]:
            area_at[node].meters.add(name)
    for node in feeder.source_v_pu:
        area_at[node].has_source = True
    return area_at


def _depth_first_ranks(grid: Grid, feeder: MeteredFeeder) -> dict[int, int]:
    """An order in which neighbours stay together."""
    around = defaultdict(list)
    for a, b in (*(branch.ends for branch in feeder.branches), *(grid.switch_nodes[name] for name in feeder.switches)):
        around[a].append(b)
        around[b].append(a)
    ranks: dict[int, int] = {}
    pending = list(feeder.source_v_pu)
    while pending:
        if (node := pending.pop()) not in ranks:
            ranks[node] = len(ranks)
            pending += around[node]
    return ranks


def _known_flows(measurements: Iterable[Measurement]) -> dict[str, str]:
    quantities: dict[str, set[str]] = defaultdict(set)
    for measurement in measurements:
        no_current = measurement.quantity == "i_a" and measurement.axis
        quantities[measurement.switch].update(("p_kw", "q_kvar") if no_current else (measurement.quantity,))
    return {
        switch: "power" if has & {"q_kvar", "power_factor"} else "active" if "p_kw" in has else "current"
        for switch, has in quantities.items()
        if has & {"p_kw", "i_a"}
    }
