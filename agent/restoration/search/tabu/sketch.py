"""The feeders near an outage as a small graph: a node for each bus that matters, and an edge for each run of line."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ....grid.branches import BASE_KVA
from ....grid.flow.limits import Limit
from ....grid.graphs import Groups
from ....grid.links import Link, wiring
from ....grid.subnetworks import Subnetwork
from ....grid.substations import substations
from ...feasibility.problem import RestorationProblem

Marks = NDArray[np.bool_]

SUPPLY = -1
"""The node that every source hangs on."""
_MOST_ZONES = 1200


@dataclass(frozen=True, slots=True)
class SketchEdge:
    ends: tuple[int, int]
    z: complex = 0j
    boost: float = 0.0
    """What ratios add to the voltage from the first end to the second."""
    ratings: tuple[tuple[Limit, float], ...] = ()
    """Each limit on its current, with the current at which it is reached."""
    switches: tuple[str, ...] = ()
    """Those that the search may move. Any one of them opens it."""
    shunt: complex = 0j

    def beyond(self, node: int) -> int:
        return self.ends[self.ends[0] == node]

    def seen_from(self, node: int) -> "SketchEdge":
        return self if self.ends[0] == node else replace(self, ends=self.ends[::-1], boost=-self.boost)

    def in_series(self, onward: "SketchEdge") -> "SketchEdge":
        return SketchEdge(
            (self.ends[0], onward.ends[1]),
            *(self.z + onward.z, self.boost + onward.boost, self.ratings + onward.ratings),
            *(self.switches + onward.switches, self.shunt + onward.shunt),
        )

    def in_parallel(self, other: "SketchEdge") -> "SketchEdge":
        if not (self.z and other.z):
            return self
        z = self.z * other.z / (self.z + other.z)
        ratings = tuple((limit, most * abs(one.z / z)) for one in (self, other) for limit, most in one.ratings)
        boost = (z * (self.boost / self.z + other.boost / other.z)).real
        return SketchEdge(self.ends, z, boost, ratings, shunt=self.shunt + other.shunt)


class Sketch:
    """Taps and other controls stay as they are, and so does the switching of a substation that has supply.

    With `coupled`, that substation's open couplers are closed.
    """

    def __init__(self, problem: RestorationProblem, *, coupled: bool = False) -> None:
        self.problem, grid = problem, problem.grid
        self.subnetworks = _near_the_outage(problem)
        inside = {zone: None for subnetwork in self.subnetworks for zone in (*subnetwork.roots, *subnetwork.zones)}
        self.zones = [zone for zone in inside if zone not in problem.unreachable]
        live = {
            zone
            for subnetwork in self.subnetworks
            if subnetwork.roots
            for zone in (*subnetwork.roots, *subnetwork.zones)
        }
        in_service = {
            name for name in grid.station_switches - problem.fixed if live.issuperset(grid.switch_zones[name])
        }
        self.couplers = in_service & problem.base
        self._base = problem.base - self.couplers if coupled else problem.base
        self._held = problem.fixed | (in_service - self._base) | set(filter(self._needs_a_dead_busbar, self._base))
        self._joined = Groups()
        edges = self._merged(list(self._edges()))
        zones = (grid.zones[zone] for zone in self.zones)
        buses = (x.bus for zone in zones for devices in (zone.loads, zone.generators, zone.capacitors) for x in devices)
        edges = _shortened(edges, {SUPPLY, *(self._joined.find(grid.bus_node[bus]) for bus in buses)})
        nodes = dict.fromkeys([SUPPLY, *(node for edge in edges for node in edge.ends)])
        self._place = {node: place for place, node in enumerate(nodes)}
        self.edges = [replace(edge, ends=(self._place[edge.ends[0]], self._place[edge.ends[1]])) for edge in edges]
        """Between places, of which the supply's is 0."""
        self.around: list[list[tuple[int, int]]] = [[] for _ in nodes]
        """For each place: the place beyond, and the edge."""
        for index, edge in enumerate(self.edges):
            for end in edge.ends:
                self.around[end].append((edge.beyond(end), index))
        self.ends = np.array([edge.ends for edge in self.edges], dtype=np.intp).reshape(-1, 2)
        self.z = np.array([edge.z for edge in self.edges])
        self.boost = np.array([edge.boost for edge in self.edges])
        self.free = np.array([bool(edge.switches) for edge in self.edges])
        self.open_at_start, self.open_at_fault = (
            ~self.closed_in(x) for x in (problem.start.opened, problem.opened_at_fault)
        )
        self._openers = [self._opener(edge) for edge in self.edges]
        self.cost_open = np.array([problem.cost(name) if name else 0.0 for name in self._openers])
        self.cost_closed = np.array([sum(map(problem.cost, problem.base & {*e.switches}), 0.0) for e in self.edges])

    def place(self, bus: str) -> int | None:
        return self._place.get(self._joined.find(self.problem.grid.bus_node[bus]))

    def closed_in(self, opened: frozenset[str]) -> Marks:
        return np.array([opened.isdisjoint(edge.switches) for edge in self.edges], dtype=bool)

    def opened(self, closed: Marks, live: Marks) -> frozenset[str]:
        """The switches that are open, with these edges closed. Those between dark places stay as they were."""
        matters = self.free & live[self.ends].any(axis=1)
        closing = {name for index in np.flatnonzero(matters & closed) for name in self.edges[index].switches}
        opening = (self._openers[index] for index in np.flatnonzero(matters & ~closed))
        return (self._base - closing).union(filter(None, opening))

    def _needs_a_dead_busbar(self, switch: str) -> bool:
        """To close it a whole substation would have to go dark, which is for a search that knows of sequences."""
        grid = self.problem.grid
        if grid.switches[switch].rating_a or grid.switches[switch].line:
            return False
        return not substations(grid).busbars.isdisjoint(grid.switch_nodes[switch])

    def _opener(self, edge: SketchEdge) -> str | None:
        """The switch to open it by, unless it is open already."""
        problem = self.problem
        if not problem.base.isdisjoint(edge.switches):
            return None

        def effort(name: str) -> tuple[bool, float, float]:
            return name not in problem.start.opened, problem.cost(name), -problem.grid.switches[name].rating_a

        return min(edge.switches, key=effort, default=None)

    def _edges(self) -> Iterator[SketchEdge]:
        problem, grid, inside = self.problem, self.problem.grid, set(self.zones)
        for link in wiring(grid).links:
            if inside.issuperset(grid.node_zone[end] for end in link.ends):
                if link.switch is None or link.switch not in self._held:
                    yield replace(self._edge(link), switches=(link.switch,) if link.switch else ())
                elif link.switch not in self._base:
                    yield self._edge(link)
        for source in (grid.sources[bus] for zone in self.zones for bus in grid.zones[zone].sources):
            if source.bus not in problem.start.lost_sources:
                capacity = (
                    ((Limit("source", source.bus), source.s_max_kva / BASE_KVA / source.v_pu),)
                    if source.s_max_kva
                    else ()
                )
                yield SketchEdge((SUPPLY, grid.bus_node[source.bus]), boost=source.v_pu, ratings=capacity)

    def _edge(self, link: Link) -> SketchEdge:
        if (branch := link.branch) is None:
            return SketchEdge(link.ends)
        near, far = branch.ratios(self.problem.start.taps)
        boost = (
            (far / near - 1) * max(source.v_pu for source in self.problem.grid.network.sources) if far != near else 0
        )
        rating = Limit("overload", branch.id), min(branch.i_max_pu[1], branch.i_max_pu[0] * near / far)
        return SketchEdge(link.ends, branch.z_pu * far**2, boost, (rating,), shunt=branch.y_pu)

    def _merged(self, edges: list[SketchEdge]) -> list[SketchEdge]:
        """Nodes that are joined for good become one, and so do the transformers in parallel between them."""
        for edge in edges:
            if not (edge.z or edge.boost or edge.switches):
                self._joined.join(*edge.ends)
        merged: dict[object, SketchEdge] = {}
        for index, each in enumerate(edges):
            a, b = map(self._joined.find, each.ends)
            edge, key = replace(each, ends=(a, b)), index if each.switches else frozenset((a, b))
            if a != b:
                merged[key] = merged[key].in_parallel(edge.seen_from(merged[key].ends[0])) if key in merged else edge
        return list(merged.values())


def _near_the_outage(problem: RestorationProblem) -> list[Subnetwork]:
    """Its own subnetworks, and those beyond ties for as long as they are few enough, the nearest first."""
    found = problem.base_subnetworks(zone for zone in problem.dark_at_origin if zone not in problem.unreachable)
    size = sum(len(subnetwork.zones) for subnetwork in found)
    for subnetwork in found:
        for name, beyond in subnetwork.edge:
            if name in problem.fixed:
                continue
            for other in problem.base_subnetworks([beyond]):
                if other not in found and size + len(other.zones) <= _MOST_ZONES:
                    found.append(other)
                    size += len(other.zones)
    return found


def _shortened(edges: list[SketchEdge], kept: set[int]) -> list[SketchEdge]:
    """With no dead end, and no node that only joins two edges, but for those to be kept."""
    at: dict[int, dict[int, None]] = defaultdict(dict)
    left = dict(enumerate(edges))
    for index, edge in left.items():
        for end in edge.ends:
            at[end][index] = None
    pending = list(at)
    for node in pending:
        if node in kept or not 0 < len(at[node]) <= 2:
            continue
        indices = list(at[node])
        ways = [left.pop(index).seen_from(node) for index in indices]
        at[node].clear()
        for index, way in zip(indices, ways, strict=True):
            del at[way.ends[1]][index]
        first, last = ways[0].ends[1], ways[-1].ends[1]
        if first == last:
            pending.append(first)
        else:
            left[indices[0]] = ways[0].seen_from(first).in_series(ways[1])
            at[first][indices[0]] = at[last][indices[0]] = None
    return list(left.values())
