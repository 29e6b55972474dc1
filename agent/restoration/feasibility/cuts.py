"""Where a subnetwork that is past a limit can be cut, and what each cut gains and costs."""

from dataclasses import dataclass

import numpy as np

from ...grid.branches import BASE_KVA
from ...grid.flow.limits import Limit
from ...grid.flow.sweep import Reals, Tree
from ...grid.links import wiring
from ...grid.subnetworks import Subnetwork
from .problem import RestorationProblem
from .verdict import Verdict

_GUESS_MARGIN = 1.5  # a guess leaves out the losses and the controls


@dataclass(frozen=True, slots=True)
class Cuts:
    """Closed switches that may be opened. First those that cut off the element itself, then by falling relief."""

    switches: list[str]
    rows: list[int]
    on_path: int
    """How many cut off the element itself."""
    relief: list[float]
    """What taking off all that lies beyond gains at most, as a share of what is needed."""
    weight: list[float]
    """The weighted kW beyond."""
    ties: list[tuple[str, int, int]]
    """Each open switch that may close, with the nearest cut upstream of each end. -1 where there is none."""
    owed: list[bool]
    parent: list[int]
    """The nearest cut upstream, or -1."""
    least_weight_per_relief: float
    """The least load that has to go dark for all the relief that is needed, if none can be moved."""
    meshed: bool

    def ways_out(self, held: frozenset[str]) -> list[list[str]]:
        """For each cut, the ties that are not held and lead out of what lies beyond it."""
        found: list[list[str]] = [[] for _ in self.switches]
        for name, a, b in self.ties:
            while a != b and name not in held:
                a, b = max(a, b), min(a, b)  # a cut is listed after those upstream of it
                found[a].append(name)
                a = self.parent[a]
        return found

    def tied(self, held: frozenset[str]) -> list[bool]:
        return [self.meshed or bool(ties) for ties in self.ways_out(held)]

    def relief_among(self, chosen: list[bool]) -> tuple[float, list[float]]:
        """What the chosen cuts can give together, and what each gives that none beyond it can."""
        nearest, alone = [-1] * (len(chosen) + 1), [0.0] * (len(chosen) + 1)
        for turn, (taken, relief, parent) in enumerate(zip(chosen, self.relief, self.parent, strict=True)):
            nearest[turn] = above = nearest[parent]
            if taken:
                nearest[turn], alone[turn] = turn, relief
                alone[above] -= relief
        return -alone[-1], alone


class CutFinder:
    """Finds the switches whose opening could relieve a limit that is passed."""

    def __init__(self, problem: RestorationProblem) -> None:
        self._problem, self._wires = problem, wiring(problem.grid)
        self._movable = self._wires.switched.copy()
        self._movable[[self._wires.switch_link[name] for name in problem.fixed]] = False

    def find(self, subnetwork: Subnetwork, tree: Tree, shares: Reals, row: int, *, every: bool = False) -> Cuts:
        """`shares` is what each row's load adds to the excess in `row`."""
        problem, wires = self._problem, self._wires
        zones = wires.node_zone[tree.nodes]
        ties = [name for name, _ in subnetwork.edge if name not in problem.fixed]
        tie_zones = [zone for name in ties for zone in problem.grid.switch_zones[name]]
        has_tie = np.zeros(len(problem.owed))
        has_tie[tie_zones] = 1
        tied, owed = (tree.below(has_tie[zones]) > 0) | subnetwork.meshed, tree.below(problem.owed[zones] * 1.0) > 0
        # A zone is counted at the switch that feeds it.
        weight = tree.below(problem.zone_weight[zones] * wires.switched[tree.links])
        relief, on_path = tree.below(shares).round(9), tree.on_path(row)
        rows = np.flatnonzero(self._movable[tree.links] & (tied | ~owed) & (on_path | (relief > 0) | every))
        # With generation a cut can give less than one beyond it, and must still come first.
        rank = tree.below(shares.clip(0)).round(9) if every else relief
        order = np.argsort(np.where(on_path[rows], -np.inf, -rank[rows]), kind="stable")
        rows = rows[order]
        # Later cuts lie further downstream, so each row is left with its nearest.
        nearest, parent = np.full(len(zones), -1), []
        for turn, (at, end) in enumerate(zip(rows.tolist(), tree.ends[rows].tolist(), strict=True)):
            parent.append(int(nearest[at]))
            nearest[at:end] = turn
        by_zone = np.full(len(has_tie), -1)
        by_zone[zones] = nearest
        tie_cuts = by_zone[tie_zones].tolist()
        droppable = ~problem.owed[zones] & (shares > 0)
        _, zone_of = np.unique(zones[droppable], return_inverse=True)
        per_relief = problem.zone_weight[zones[droppable]] / np.bincount(zone_of, shares[droppable])[zone_of]
        return Cuts(
            [wires.switches[link] or "" for link in tree.links[rows].tolist()],
            rows.tolist(),
            int(on_path[rows].sum()),
            relief[rows].tolist(),
            weight[rows].tolist(),
            list(zip(ties, tie_cuts[::2], tie_cuts[1::2], strict=True)),
            owed[rows].tolist(),
            parent,
            float(per_relief.min(initial=np.inf)),
            subnetwork.meshed,
        )

    def row_of(self, tree: Tree, limit: Limit) -> int:
        grid, (kind, element) = self._problem.grid, limit
        if kind in ("undervoltage", "overvoltage", "reach"):
            return int(
                (tree.nodes == grid.bus_node[element if kind == "reach" else grid.limited_bus(element)]).argmax()
            )
        if kind == "end_reach":  # an open switch's line hangs on its other end
            link = self._wires.switch_link[element]
            line_side = [end for end in self._wires.links[link].ends if end != grid.switch_nodes[element][0]]
            return int((tree.links == link if link in tree.links else np.isin(tree.nodes, line_side)).argmax())
        links = dict.fromkeys(("trip", "fault_level"), self._wires.switch_link) | {"overload": self._wires.branch_link}
        return int((tree.links == links[kind][element]).argmax()) if kind in links else 0

    def guess(self, subnetwork: Subnetwork, tree: Tree, verdict: Verdict) -> Cuts:
        """With generation or controls, any cut may help, and the figures are only a guide."""
        problem, grid = self._problem, self._problem.grid
        limit = verdict.worst or Limit("source", "")
        kind, row = limit.kind, self.row_of(tree, limit)
        demand = problem.loading.node_pu.copy()
        for unit in (unit for zone in subnetwork.zones for unit in grid.zones[zone].generators):
            if kind in ("overvoltage", "reverse_flow"):
                demand[grid.bus_node[unit.bus]] -= grid.output_kva(problem.start, unit) / BASE_KVA
        demand = demand[tree.nodes]
        if kind.endswith("voltage"):
            path = tree.on_path(row)
            drop = tree.along(path * tree.z.real) * demand.real + tree.along(path * tree.z.imag) * demand.imag
            shares = drop if kind == "undervoltage" else -drop
        elif kind in ("reach", "end_reach", "fault_level"):
            shares = np.zeros(len(demand))
        else:
            shares = np.abs(demand)
            shares[:row] = shares[tree.ends[row] :] = 0.0
            shares *= (1 + verdict.excess) / max(shares.sum(), 1e-9)
        return self.find(subnetwork, tree, shares * _GUESS_MARGIN / max(verdict.excess, 1e-9), row, every=True)
