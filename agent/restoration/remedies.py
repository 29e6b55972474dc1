"""Which switches can mend an island that is past a limit."""

import math
from dataclasses import dataclass

import numpy as np

from ..grid.branches import BASE_KVA
from ..grid.islands import Island
from ..grid.links import wiring
from ..grid.sweep import Reals, Tree
from .problem import Problem
from .verdict import Remedy, Verdict

_UNLIKELY_MOVES = 3


@dataclass(frozen=True, slots=True)
class _Cut:
    """A closed switch that may be opened, and what lies beyond it."""

    row: int
    switch: str
    relief: float
    on_path: bool
    """It cuts off the element that is past its limit."""
    strands: float


def sure_remedies(problem: Problem, island: Island, tree: Tree, shares: Reals, row: int, needed: float) -> list[Remedy]:
    """With no generation, loads whose `shares` come to `needed` must leave, or the element in `row` itself."""
    cuts = _cuts(problem, island, tree, shares, row)
    above = {cut.row: 0.0 for cut in cuts} | {0: 0.0}
    for cut in cuts:
        parent = tree.parents[cut.row]
        while parent not in above:
            parent = tree.parents[parent]
        above[parent] += cut.relief
    # As each cut is passed over, only the cuts beyond it can still give any of its relief.
    available, remedies = above[0], []
    for cut in cuts:
        if not cut.on_path and (available < needed or cut.relief <= 0):
            break
        moves = 1 if cut.on_path else max(math.ceil(needed / cut.relief), 1)
        remedies.append(Remedy(cut.switch, moves, moves, cut.relief, cut.strands))
        available += above[cut.row] - cut.relief
    return remedies


def likely_remedies(problem: Problem, island: Island, verdict: Verdict) -> list[Remedy]:
    """With generation or controls, any switch in or beside the island may help. The likely ones come first."""
    grid = problem.grid
    tree = Tree(grid, island)
    demand = problem.loading.node_pu.copy()
    for unit in (unit for zone in island.zones for unit in grid.zones[zone].generators):
        if verdict.worst and verdict.worst.kind in ("overvoltage", "reverse_flow"):
            demand[grid.bus_node[unit.bus]] -= grid.output_kva(problem.start, unit) / BASE_KVA
    shares, row = _rough_shares(problem, tree, demand[tree.nodes], verdict)
    remedies = []
    for cut in _cuts(problem, island, tree, shares, row):
        helpful = cut.on_path or cut.relief * _UNLIKELY_MOVES > verdict.excess
        moves = 1 if cut.on_path or cut.relief * 1.5 > verdict.excess else 2 if helpful else _UNLIKELY_MOVES
        remedies.append(Remedy(cut.switch, 1, moves, abs(cut.relief), cut.strands))
    rest = [name for name in island.closed if island.meshed] + [name for name, _ in island.edge]
    listed = {remedy.switch for remedy in remedies} | problem.fixed
    return remedies + [Remedy(name, 1, _UNLIKELY_MOVES, math.inf) for name in dict.fromkeys(rest) if name not in listed]


def _rough_shares(problem: Problem, tree: Tree, demand: np.ndarray, verdict: Verdict) -> tuple[Reals, int]:
    """Each row's part in the excess, leaving out the losses, and the row of the element."""
    grid, wires = problem.grid, wiring(problem.grid)
    kind, element = verdict.worst or ("source", "")
    at = np.zeros(len(tree.nodes))
    if kind.endswith("voltage"):
        at[tree.nodes == grid.bus_node[element]] = 1.0
        path = tree.below(at)
        drop = tree.along(path * tree.z.real) * demand.real + tree.along(path * tree.z.imag) * demand.imag
        return drop if kind == "undervoltage" else -drop, int(at.argmax())
    if kind == "overload":
        at[tree.links == wires.branch_link[element]] = 1.0
    at[0] = not at.any()
    through = tree.along(at) * np.abs(demand)
    return through * (1 + verdict.excess) / max(through.sum(), 1e-9), int(at.argmax())


def _cuts(problem: Problem, island: Island, tree: Tree, shares: Reals, row: int) -> list[_Cut]:
    """Upstream before downstream, and otherwise by falling relief."""
    grid, links = problem.grid, wiring(problem.grid).links
    zones = [grid.node_zone[node] for node in tree.nodes.tolist()]
    tied = {z for name, _ in island.edge if name not in problem.fixed for z in grid.switch_zones[name]}
    switches = [None, *(links[link].switch for link in tree.links[1:].tolist())]
    # A zone is counted at the switch that feeds it.
    ties = tree.below(np.array([zone in tied for zone in zones], dtype=float)).tolist()
    owed = tree.below(np.array([problem.must_serve(zone) for zone in zones], dtype=float)).tolist()
    weights = [problem.zone_weight[z] * (s is not None) for z, s in zip(zones, switches, strict=True)]
    weight, relief = tree.below(np.array(weights)).tolist(), tree.below(shares).tolist()
    path = set(tree.path(row))
    cuts = [
        _Cut(at, name, relief[at], at in path, 0.0 if ties[at] or island.meshed else weight[at])
        for at, name in enumerate(switches)
        if name is not None and name not in problem.fixed and (ties[at] or not owed[at] or island.meshed)
    ]
    return sorted(cuts, key=lambda cut: (not cut.on_path, 0.0 if cut.on_path else -round(cut.relief, 12), cut.row))
