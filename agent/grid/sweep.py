"""A radial feeder with constant-power loads, solved by sweeps of the branch-flow equations.

The search needs thousands of flows a second, and how much each load adds to a violation.
power-grid-model gives neither, so it only checks the plan that the search arrives at.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .islands import Island
from .links import wiring
from .model import Grid

Reals = NDArray[np.float64]
Powers = NDArray[np.complex128]

_MOST_SWEEPS = 60
_COLLAPSED_V2 = 0.15
# The adjoint converges from below, and a slope must never be understated.
_SLOPE_PRECISION, _SLOPE_MARGIN = 1e-3, 1.01


class Tree:
    """A live island's nodes, depth first from its source. Row i stands for a node and the link that feeds it."""

    def __init__(self, grid: Grid, island: Island) -> None:
        wires = wiring(grid)
        self.source = grid.sources[grid.zones[island.roots[0]].sources[0]]
        passable: set[str | None] = {None, *island.closed}
        root = grid.bus_node[self.source.bus]
        nodes: list[int] = []
        links: list[int] = []
        parents: list[int] = []
        seen, pending = {root}, [(root, -1, 0)]
        while pending:
            node, link, parent = pending.pop()
            row = len(nodes)
            nodes.append(node)
            links.append(link)
            parents.append(parent)
            for beyond, onward, switch in wires.around[node]:
                if switch in passable and beyond not in seen:
                    seen.add(beyond)
                    pending.append((beyond, onward, row))
        ends = list(range(1, len(nodes) + 1))
        for row in range(len(nodes) - 1, 0, -1):
            if ends[row] > ends[parents[row]]:
                ends[parents[row]] = ends[row]
        self.nodes, self.links, self.parents = np.array(nodes), np.array(links), parents
        self.ends = np.array(ends)
        """The row after each row's last descendant."""
        self.z = wires.z_pu[self.links]

    def below(self, values: Reals) -> Reals:
        """For each row, the sum over it and all that it feeds."""
        total = values.cumsum()
        sums: Reals = total[self.ends - 1] - np.concatenate(([0.0], total[:-1]))
        return sums

    def along(self, values: Reals) -> Reals:
        """For each row, the sum over it and all that feeds it."""
        return (values - np.bincount(self.ends, values, len(values) + 1)[:-1]).cumsum()

    def path(self, row: int) -> list[int]:
        """The rows from the source's first link down to this one."""
        rows = []
        while row:
            rows.append(row)
            row = self.parents[row]
        return rows[::-1]


@dataclass(frozen=True, slots=True)
class Sweep:
    """Per unit, by row: the squared voltage, the power that arrives, and the squared current."""

    v2: Reals
    p: Reals
    q: Reals
    i2: Reals
    solved: bool
    """If not, the voltage collapses, and these figures leave out the losses."""


def sweep(tree: Tree, demand: Powers) -> Sweep:
    r, x = tree.z.real, tree.z.imag
    z2, v0 = r * r + x * x, tree.source.v_pu**2
    p, q = lossless = tree.below(demand.real), tree.below(demand.imag)
    v2 = first = v0 - tree.along(2 * (r * p + x * q))
    for _ in range(_MOST_SWEEPS):
        lowest = v2.min()
        if lowest < _COLLAPSED_V2:
            break
        i2 = (p * p + q * q) / v2
        lost_p, lost_q = r * i2, x * i2
        p, q = tree.below(demand.real + lost_p) - lost_p, tree.below(demand.imag + lost_q) - lost_q
        v2 = v0 - tree.along(2 * (r * p + x * q) + z2 * i2)
        if abs(lowest - v2.min()) < 1e-8:
            return Sweep(v2, p, q, (p * p + q * q) / v2, solved=True)
    return Sweep(first, *lossless, np.zeros_like(first), solved=False)


def burden(tree: Tree, flow: Sweep, demand: Powers, kind: str, row: int) -> Reals:
    """How much each row's load takes from the squared voltage at `row`, or adds to the squared current or power there.

    The branch-flow equations are convex, so with no generation these slopes never understate what
    removing any set of loads can gain.
    """
    r, x = tree.z.real, tree.z.imag
    seed = np.zeros(len(r))
    seed[row] = 1.0
    on_drop = tree.below(seed) if kind == "undervoltage" else 0.0 * seed
    on_i2 = seed if kind == "overload" else 0.0 * seed
    on_s2 = seed if kind == "source" else 0.0 * seed
    per_v2 = 1 / flow.v2 if flow.solved else 0.0 * seed
    by_i2, total = on_i2, 0.0
    for _ in range(_MOST_SWEEPS):
        by_drop = on_drop + tree.below(by_i2 * flow.i2 * per_v2)
        by_s2 = by_i2 * per_v2 + on_s2
        by_p, by_q = 2 * (r * by_drop + flow.p * by_s2), 2 * (x * by_drop + flow.q * by_s2)
        load_p, load_q = tree.along(by_p), tree.along(by_q)
        shares = load_p * demand.real + load_q * demand.imag
        before, total = total, shares.sum()
        if abs(total - before) <= _SLOPE_PRECISION * abs(total):
            break
        by_i2 = on_i2 + r * (load_p - by_p) + x * (load_q - by_q) + (r * r + x * x) * by_drop
    return shares * _SLOPE_MARGIN
