"""A radial feeder with constant-power loads, solved by sweeps of the branch-flow equations.

The search needs thousands of flows a second, and how much each load adds to a violation.
power-grid-model gives neither, so it only checks the plan that the search arrives at.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ..links import LinkGraph, wiring
from ..model import Grid
from ..network import Source
from ..subnetworks import Subnetwork, Subnetworks

Reals = NDArray[np.float64]
Powers = NDArray[np.complex128]
Rows = NDArray[np.intp]
Number = TypeVar("Number", np.float64, np.complex128)

_MOST_SWEEPS = 60
_COLLAPSED_V2 = 0.15
_PRECISION_V2 = 2e-8
# The adjoint converges from below, and a slope must never be understated.
_SLOPE_PRECISION, _SLOPE_MARGIN = 1e-3, 1.01


@dataclass(frozen=True, slots=True)
class Forest:
    """Rows in depth-first order, so that sums over branches and along paths are running totals."""

    ends: Rows
    """The row after each row's last descendant."""

    @staticmethod
    def of_parents(parents: Sequence[int]) -> "Forest":
        """A root's parent is negative."""
        ends = list(range(1, len(parents) + 1))
        for row in range(len(parents) - 1, 0, -1):
            if (parent := parents[row]) >= 0 and ends[row] > ends[parent]:
                ends[parent] = ends[row]
        return Forest(np.array(ends, dtype=np.intp))

    def below(self, values: NDArray[Number]) -> NDArray[Number]:
        """For each row, the sum over it and all that it feeds."""
        total = np.zeros(len(values) + 1, values.dtype)
        values.cumsum(out=total[1:])
        return total[self.ends] - total[:-1]

    def along(self, values: Reals) -> Reals:
        """For each row, the sum over it and all that feeds it."""
        return (values - np.bincount(self.ends, values, len(values) + 1)[:-1]).cumsum()

    def on_path(self, row: int) -> NDArray[np.bool_]:
        """The rows from the source down to this one."""
        return (np.arange(len(self.ends)) <= row) & (self.ends > row)


@dataclass(frozen=True, slots=True)
class Tree(Forest):
    """A live subnetwork's nodes, from its source. Row i stands for a node and the link that feeds it."""

    source: Source
    nodes: Rows
    links: Rows
    z: Powers


def tree_of(grid: Grid, subnetwork: Subnetwork) -> Tree:
    """Most subnetworks are a normal feeder with parts cut off, and then its tree only has to lose some rows."""
    is_normal = not subnetwork.meshed and grid.normal.opened.isdisjoint(subnetwork.zones.values())
    if not (whole := _normal_tree(grid, next(iter(subnetwork.zones))) if is_normal else None):
        return _traced(grid, subnetwork)
    inside = np.zeros(len(grid.zones), dtype=bool)
    inside[[*subnetwork.zones, *subnetwork.roots]] = True
    kept = inside[wiring(grid).node_zone[whole.nodes]]
    ends = np.concatenate(([0], kept.cumsum()))[whole.ends[kept]]
    return Tree(ends, whole.source, whole.nodes[kept], whole.links[kept], whole.z[kept])


def _normal_tree(grid: Grid, first_zone: int) -> Tree | None:
    if first_zone not in (known := _normal_trees(grid)):
        subnetwork = Subnetworks(grid, ()).at(grid.normal.opened, first_zone)
        known[first_zone] = _traced(grid, subnetwork) if subnetwork.roots and not subnetwork.meshed else None
    return known[first_zone]


@lru_cache(maxsize=4)
def _normal_trees(_: Grid) -> dict[int, Tree | None]:
    return {}


def _traced(grid: Grid, subnetwork: Subnetwork) -> Tree:
    wires = wiring(grid)
    source = grid.sources[grid.zones[subnetwork.roots[0]].sources[0]]
    nodes, links, ends = _depth_first(wires, subnetwork.closed, [grid.bus_node[source.bus]], -1)
    return Tree(ends, source, nodes, links, wires.z_pu[links])


def tree_after(grid: Grid, tree: Tree, switch: str, subnetwork: Subnetwork) -> Tree:
    """The tree of `subnetwork`, from that of the subnetwork that it was before `switch` moved."""
    wires = wiring(grid)
    link = wires.switch_link[switch]
    row = int((tree.links == link).argmax())
    if row:
        stop = int(tree.ends[row])
        ends = tree.ends - (stop - row) * (tree.ends > row)
        nodes, links, ends = (np.concatenate((old[:row], old[stop:])) for old in (tree.nodes, tree.links, ends))
        return Tree(ends, tree.source, nodes, links, wires.z_pu[links])
    a, b = wires.links[link].ends
    near, far = (a, b) if (tree.nodes == a).any() else (b, a)
    row = int((tree.nodes == near).argmax()) + 1
    more_nodes, more_links, more_ends = _depth_first(wires, subnetwork.zones.values(), [near, far], link)
    pairs = (
        (tree.nodes, more_nodes),
        (tree.links, more_links),
        (tree.ends + len(more_ends) * (tree.ends >= row), more_ends + row),
    )
    nodes, links, ends = (np.concatenate((old[:row], new, old[row:])) for old, new in pairs)
    return Tree(ends, tree.source, nodes, links, wires.z_pu[links])


def _depth_first(
    wires: LinkGraph, closed: Iterable[str | None], start: list[int], link: int
) -> tuple[Rows, Rows, Rows]:
    """From the last node of `start`, not going back to the others."""
    passable = {None, *closed}
    order: list[tuple[int, int, int]] = []
    seen, pending, around = set(start), [(start[-1], link, -1)], wires.around
    while pending:
        row = len(order)
        order.append(reached := pending.pop())
        for beyond, onward, switch in around[reached[0]]:
            if beyond not in seen and switch in passable:
                seen.add(beyond)
                pending.append((beyond, onward, row))
    nodes, links, parents = zip(*order, strict=True)
    return np.array(nodes), np.array(links), Forest.of_parents(parents).ends


@dataclass(frozen=True, slots=True)
class Sweep:
    """Per unit, by row: the squared voltage, the power that arrives, and the squared current."""

    v2: Reals
    power: Powers
    i2: Reals
    solved: bool
    """If not, these figures leave out the losses."""


def first_sweep(tree: Tree, demand: Powers) -> Sweep:
    """With no losses. Where it passes a limit, so does the solution."""
    power = tree.below(demand)
    v2 = tree.source.v_pu**2 - 2 * tree.along((tree.z.conj() * power).real)
    return Sweep(v2, power, np.abs(power) ** 2 / np.maximum(v2, _COLLAPSED_V2), solved=False)


def sweep(tree: Tree, demand: Powers, first: Sweep) -> Sweep:
    """The solution, or `first` again if the voltage collapses."""
    z, v0 = tree.z, tree.source.v_pu**2
    twice_conjugate = 2 * z.conj()
    i2, lowest = first.i2, first.v2.min()
    for _ in range(_MOST_SWEEPS):
        lost = z * i2
        power = tree.below(demand + lost) - lost
        v2 = v0 - tree.along((twice_conjugate * (power + lost / 2)).real)
        before, lowest = lowest, v2.min()
        if lowest < _COLLAPSED_V2:
            break
        i2 = np.abs(power) ** 2 / v2
        if abs(before - lowest) < _PRECISION_V2:
            return Sweep(v2, power, i2, solved=True)
    return first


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
        by_p, by_q = 2 * (r * by_drop + flow.power.real * by_s2), 2 * (x * by_drop + flow.power.imag * by_s2)
        load_p, load_q = tree.along(by_p), tree.along(by_q)
        shares = load_p * demand.real + load_q * demand.imag
        before, total = total, shares.sum()
        if abs(total - before) <= _SLOPE_PRECISION * abs(total):
            break
        by_i2 = on_i2 + r * (load_p - by_p) + x * (load_q - by_q) + (r * r + x * x) * by_drop
    return shares * _SLOPE_MARGIN
