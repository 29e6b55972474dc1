"""The part of the network that a model covers, as blocks of zones and the arcs by which one can feed another."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ...grid.graphs import Groups, blocks
from ...grid.links import Link, wiring
from ...grid.subnetworks import Subnetwork
from ..feasibility.problem import RestorationProblem

OUTSIDE = -1
"""The block, and the node, of an ideal source that stands for a feeder left out."""


@dataclass(frozen=True, eq=False, slots=True)
class Arc:
    """A link taken in one direction. Only one with a `switch` is a choice; the others are live with their block."""

    tail: int
    head: int
    link: Link
    switch: str | None


class Scope:
    """With `ideal_outside`, ties to the feeders left out lead to ideal sources, and the model stays a relaxation."""

    def __init__(
        self, problem: RestorationProblem, subnetworks: Iterable[Subnetwork], *, ideal_outside: bool = False
    ) -> None:
        self.problem, self.subnetworks = problem, list(subnetworks)
        grid = problem.grid
        inside = {
            zone: None
            for subnetwork in self.subnetworks
            for zone in subnetwork.zones
            if zone not in problem.unreachable
        }
        edge = [(name, far) for zone in inside for name, far in grid.zones[zone].switches if self._usable(name, far)]
        self.zones = inside | {far: None for _, far in edge if far in problem.subnetworks.stiff}
        self.ties_out = {name: far for name, far in edge if far not in self.zones}
        """Each switch to a feeder left out, with the zone there."""
        held = {name for name, _ in edge if name in problem.fixed}
        in_parallel = {
            name
            for subnetwork in self.subnetworks
            if subnetwork.meshed and not subnetwork.loop
            for name in subnetwork.closed
        }
        held |= in_parallel & grid.station_switches
        self._joined = Groups()
        for name in sorted(held):
            self._joined.join(*grid.switch_zones[name])
        self.supplies = {self._joined.find(zone) for zone in self.zones if zone in problem.subnetworks.supplies} | {
            OUTSIDE
        }
        self.blocks = list(dict.fromkeys(map(self._joined.find, self.zones)))
        wires = wiring(grid)
        names = dict.fromkeys(name for name, _ in edge if ideal_outside or name not in self.ties_out)
        inner = (wires.links[wires.branch_link[b.id]] for zone in inside for b in grid.zones[zone].branches)
        fixed = [*(link for link in inner if link.switch is None), *(wires.of_switch(n) for n in names if n in held)]
        self.arcs = [Arc(*link.ends, link, None) for link in fixed]
        self.switches = [name for name in names if name not in held]
        self.arcs += self._choices([wires.of_switch(name) for name in self.switches])
        ends = (node for arc in self.arcs for node in (arc.tail, arc.head) if node != OUTSIDE)
        buses = (grid.bus_node[bus] for zone in self.zones for bus in grid.zones[zone].buses)
        self.nodes = list(dict.fromkeys([*buses, *ends]))
        lost = problem.request.state.lost_sources
        self.sources = [bus for zone in self.zones for bus in grid.zones[zone].sources if bus not in lost]
        self.relaxes = (ideal_outside or not self.ties_out) and not self._may_parallel([*held, *self.switches])
        """Whether no plan for the whole network can beat the best one in it."""
        self.isolating = [
            (name, zone)
            for zone in self.zones
            for name, beyond in grid.zones[zone].switches
            if beyond in problem.unreachable and name not in problem.base
        ]
        """Closed switches to what must stay dark, each with the zone that cannot be live unless it opens."""

    @property
    def rated(self) -> bool:
        """Whether any line or source in it has a limit."""
        grid = self.problem.grid
        capped = (grid.sources[bus].s_max_kva for bus in self.sources)
        return any(capped) or any(arc.link.branch and arc.link.branch.i_max_pu[0] < math.inf for arc in self.arcs)

    def block(self, node: int) -> int:
        return OUTSIDE if node == OUTSIDE else self.zone_block(self.problem.grid.node_zone[node])

    def zone_block(self, zone: int) -> int:
        return self._joined.find(zone) if zone in self.zones else OUTSIDE

    def widened(self, ties: Iterable[str], *, ideal_outside: bool) -> "Scope":
        """With the feeders beyond these ties as well."""
        problem = self.problem
        more = problem.subnetworks.around(problem.base, [self.ties_out[name] for name in ties])
        return Scope(problem, [*self.subnetworks, *more], ideal_outside=ideal_outside)

    def _may_parallel(self, switches: list[str]) -> bool:
        """Whether a loop inside a substation is closed or could be. A plan may use one, and the models are radial."""
        grid, joined = self.problem.grid, Groups()
        links = [(OUTSIDE, grid.bus_node[bus]) for bus in self.sources]
        links += [arc.link.ends for arc in self.arcs if arc.link.branch and arc.link.branch.kind != "line"]
        links += [grid.switch_nodes[name] for name in grid.station_switches.intersection(switches)]
        return not all(joined.join(*ends) for ends in links)

    def _usable(self, switch: str, beyond: int) -> bool:
        problem = self.problem
        return beyond not in problem.unreachable and not (switch in problem.fixed and switch in problem.base)

    def _choices(self, links: list[Link]) -> Iterator[Arc]:
        """Both directions of each switch, but for those into a source, or back towards one over a bridge."""
        ends = [tuple(OUTSIDE if (b := self.block(n)) in self.supplies else b for n in link.ends) for link in links]
        edges = [(a, b) for a, b in ends]
        around: dict[int, list[int]] = {}
        for a, b in edges:
            around.setdefault(a, []).append(b)
            around.setdefault(b, []).append(a)
        order, depth = [OUTSIDE], {OUTSIDE: 0}
        for block in order:
            for other in around.get(block, ()):
                if other not in depth:
                    depth[other] = depth[block] + 1
                    order.append(other)
        bridges = {members[0] for members in blocks(edges) if len(members) == 1}
        for index, (link, (a, b)) in enumerate(zip(links, edges, strict=True)):
            for (tail, head), (near, far) in ((link.ends, (a, b)), (link.ends[::-1], (b, a))):
                backward = index in bridges and depth.get(near, 0) > depth.get(far, 0)
                if far not in (OUTSIDE, near) and near in depth and not backward:
                    yield Arc(OUTSIDE if self.block(tail) == OUTSIDE else tail, head, link, link.switch)
