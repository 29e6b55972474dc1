"""The part of the network that the model covers, cut at its busbars, and split into what no free switch divides."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

from ....grid.flow.powerflow import power_flow
from ....grid.links import wiring
from ....grid.protection import can_be_judged
from ....grid.substations import substations
from ...feasibility.problem import RestorationProblem

# A busbar this firm is taken as ideal, which spares the model its other feeders.
_FIRM_DROP_PU, _FIRM_LOADING = 1e-3, 0.6


@dataclass(eq=False, slots=True)
class RegionPart:
    """Nodes that are energised together, and from one side."""

    nodes: list[int]
    weight: float = 0.0
    """Weighted kW."""
    owed: bool = False
    """It is energised in every plan that could beat the one in hand."""
    inert: bool = True
    """It neither draws nor gives any power, and has no limit of its own to keep."""
    bound_to: list[int] = field(default_factory=list)
    """The sources and busbars that no switch can part it from."""
    at_source: bool = False
    """One of those is a source, or is taken as one."""


class Region:
    """The feeders that switches can join to the outage. With `firm`, every busbar that has supply is taken as ideal.

    Routes end at busbars and begin anew, so that the ways to supply one do not multiply its feeders.
    """

    def __init__(
        self, problem: RestorationProblem, dark: Collection[int], most_off_kw: float, *, firm: bool = False
    ) -> None:
        self.problem, self.grid, self.wires = problem, problem.grid, wiring(problem.grid)
        self.substations = substations(self.grid)
        grid = self.grid
        lost = problem.start.lost_sources
        self.sources = {grid.bus_node[bus]: source for bus, source in grid.sources.items() if bus not in lost}
        supplied = {node for node in self.substations.busbars if grid.node_zone[node] not in dark}
        self.ideal = supplied if firm else self._firm_among(supplied)
        self.ends = self.sources.keys() | self.substations.busbars
        self.busbars: list[int] = []
        """Those that the model supplies and loads."""
        self.links: dict[int, None] = {}
        self.roots: dict[int, None] = {}
        """The sources and busbars from which routes begin."""
        nodes = self._gather(
            node for zone in dark if zone not in problem.unreachable for node in grid.zones[zone].nodes
        )
        self.whole = self.ideal.isdisjoint(self.roots)
        """Whether what it leaves out has no bearing on what it holds."""
        names = ((link, self.wires.links[link].switch) for link in self.links)
        self.free = {link: name for link, name in names if name and name not in problem.fixed}
        """The links that the model may open or close, with their switches."""
        self.parts: list[RegionPart] = []
        self.part_of: dict[int, RegionPart] = {}
        impedances = self.wires.z_pu[list(self.links)]
        self.is_convex = bool((impedances.real >= 0).all() and (impedances.imag >= 0).all())
        """No link has a negative impedance, and no loop outside a substation is closed for good."""
        self._divide(nodes)
        self._absorb_spurs(most_off_kw)
        self.isolating = {
            name: node
            for node in self.part_of
            for _, _, name in self.wires.around[node]
            if name and name not in problem.base and not problem.unreachable.isdisjoint(grid.switch_zones[name])
        }
        """Closed switches to what must stay de-energised, each with the node that cannot be live unless it opens."""

    def around(self, node: int) -> Iterator[tuple[int, int]]:
        """Each link that is or could be closed, with the node beyond."""
        problem, zones = self.problem, self.grid.node_zone
        for beyond, link, name in self.wires.around[node]:
            if zones[beyond] not in problem.unreachable and not (name in problem.fixed and name in problem.base):
                yield beyond, link

    def is_limited(self, root: int) -> bool:
        """Whether the power that its feeders draw matters."""
        source = self.sources.get(root)
        return bool(source.s_max_kva) if source else root not in self.ideal

    def is_spare(self, link: int) -> bool:
        """Whether it may stay closed though no route takes it, as between two switchboards of one supply."""
        return self.substations.at_sources.issuperset(self.wires.links[link].ends)

    def only_from(self, root: int) -> list[int]:
        """The nodes that are owed supply, and that no other source or busbar can reach."""
        order = [other for other in self.roots if other != root]
        seen = {root, *order}
        for node in order:
            for beyond, link in self.around(node):
                if link in self.links and beyond not in seen:
                    seen.add(beyond)
                    order.append(beyond)
        return [node for node, part in self.part_of.items() if part.owed and node not in seen]

    def _firm_among(self, busbars: set[int]) -> set[int]:
        """Only where nothing can raise a voltage is the source's a close bound on theirs."""
        problem, grid = self.problem, self.grid
        if not (busbars and problem.passive):
            return set()
        zones = [grid.node_zone[node] for node in sorted(busbars)]
        flow = power_flow(grid, problem.start, zones, past_stiff=False)
        if flow is None:
            return set()
        highest_pu = max(source.v_pu for source in self.sources.values())
        loaded = {node for name in flow.branch_kva if flow.loading(name) > _FIRM_LOADING for node in self._ends(name)}
        capped = any(source.s_max_kva for source in self.sources.values())
        return {
            node
            for node in busbars
            if not capped and highest_pu - abs(flow.node_v.get(node, 0j)) < _FIRM_DROP_PU
            if not (node in loaded and any(beyond in self.sources for beyond, _ in self.around(node)))
        }

    def _ends(self, branch: str) -> tuple[int, int]:
        return self.wires.links[self.wires.branch_link[branch]].ends

    def _gather(self, dark_nodes: Iterable[int]) -> list[int]:
        order = list(dark_nodes)
        seen = set(order)
        for node in order:
            if node in self.ends:
                self.roots[node] = None
                if not self.is_limited(node):
                    continue
                self.busbars += [] if node in self.sources else [node]
            for beyond, link in self.around(node):
                self.links[link] = None
                if beyond not in seen:
                    seen.add(beyond)
                    order.append(beyond)
        return [node for node in order if node not in self.ends or node in self.busbars]

    def _divide(self, nodes: list[int]) -> None:
        """Each busbar is a part by itself."""
        problem, grid = self.problem, self.grid
        for start in nodes:
            if start in self.part_of or not (self.wires.around[start] or start < len(grid.bus_ids)):
                continue
            part = self.part_of[start] = RegionPart([start])
            self.parts.append(part)
            inner_links = set()
            for node in part.nodes:
                for beyond, link in self.around(node):
                    if link in self.free:
                        continue
                    if start in self.ends or beyond in self.ends:
                        part.bound_to += [beyond] if beyond in self.ends else []
                        continue
                    inner_links.add(link)
                    if beyond not in self.part_of:
                        self.part_of[beyond] = part
                        part.nodes.append(beyond)
            part.at_source = part.owed = any(end in self.sources or end in self.ideal for end in part.bound_to)
            self.is_convex &= len(inner_links) < len(part.nodes)
        # A zone that a busbar splits is counted with one of its parts, since all of them are energised together.
        for index, part in {grid.node_zone[node]: part for node, part in self.part_of.items()}.items():
            part.weight += float(problem.zone_weight[index]) * (index not in problem.subnetworks.supplies)
        guarded, usual_limits = can_be_judged(grid), (grid.network.v_min_pu, grid.network.v_max_pu)
        for node, part in self.part_of.items():
            index = grid.node_zone[node]
            zone = grid.zones[index]
            part.owed |= bool(problem.owed[index]) or index in problem.subnetworks.supplies
            part.inert &= not (zone.loads or zone.generators or zone.capacitors or any(b.y_pu for b in zone.branches))
            part.inert &= not guarded and (node >= len(grid.bus_ids) or grid.v_limits_pu[node] == usual_limits)

    def _absorb_spurs(self, most_off_kw: float) -> None:
        """A spur that must be energised, or whose state makes no difference, goes with the part that it hangs on."""
        edges: dict[RegionPart, dict[int, RegionPart | None]] = defaultdict(dict)
        for link in self.free:
            a, b = (self.part_of.get(node) for node in self.wires.links[link].ends)
            for near, far in ((a, b), (b, a)):
                if near:
                    edges[near][link] = far
        hanging = {part: part.weight for part in self.parts}
        has_choices: set[RegionPart] = set()

        def is_spur(part: RegionPart) -> bool:
            return len(edges[part]) == 1 and not part.bound_to and part.nodes[0] not in self.ends

        spurs = list(filter(is_spur, self.parts))
        for part in spurs:
            link, stem = next(iter(edges[part].items()), (-1, None))
            if stem is None or stem.nodes[0] in self.ends:
                continue
            del edges[stem][link]
            hanging[stem] += hanging[part]
            part.owed |= hanging[part] > most_off_kw
            stem.owed |= part.owed
            idle = part.inert and part not in has_choices
            if (part.owed or idle) and self.free[link] not in self.problem.base:
                del self.free[link]
                stem.nodes += part.nodes
                stem.weight, stem.inert = stem.weight + part.weight, stem.inert and part.inert
                self.part_of.update(dict.fromkeys(part.nodes, stem))
            if link in self.free or part in has_choices:
                has_choices.add(stem)
            if is_spur(stem):
                spurs.append(stem)
        self.parts = [part for part in self.parts if self.part_of[part.nodes[0]] is part]
        for part in self.parts:
            part.owed |= hanging[part] > most_off_kw
