"""The network's equations, with all that no switch or tap can change worked out once.

A few conductors are kept: those at switches, taps and sources, and enough others to cut the rest into small blocks.
Each block, such as a service transformer with its secondary, is folded exactly into the kept conductors around it.
A new topology then needs only the kept conductors' matrix factored.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.sparse import block_diag, coo_array, csr_array, diags_array
from scipy.sparse.csgraph import connected_components

from ..flow.sweep import Powers, Rows
from ..model import Grid
from ..network import Line
from .admittance import base_ohm, source_admittance, source_volts, span_admittance, tapped_ends
from .conductors import Conductors, Marks, conductors
from .keys import NEUTRAL
from .legs import Legs

LEAK_PU = 1e-4
"""To earth from a dead conductor, which would otherwise have no voltage defined."""
_NEUTRAL_LEAK_PU = 1e-8
_LEAST_EARTHING_PU = 1e-7
_BLOCK_WEIGHT, _CONDUCTOR_WEIGHT = 14.0, 0.25  # in legs


Sparse = Any
"""A sparse array. The stubs cannot tell that its product with a vector is a vector."""


class Reduction:
    """An end is one conductor of a span at one of its buses. `v` is at the kept conductors, and `i` in the legs."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.wires = grid, (wires := conductors(grid))
        self.legs = Legs(grid, wires)
        spans, size = grid.network.spans, len(wires.phase)
        listed = [[*wires.ends[span.id][0], *wires.ends[span.id][1]] for span in spans]
        self.end_conductor = np.array([conductor for ends in listed for conductor in ends], dtype=np.intp)
        self.first_end = np.cumsum([0, *map(len, listed)])
        """By span, with one more at the end."""
        self.first_far_end = self.first_end[:-1] + np.array([len(wires.ends[s.id][0]) for s in spans], dtype=np.intp)
        self.span_place = {span.id: place for place, span in enumerate(spans)}
        branches = [grid.branches[span.id] for span in spans]
        primitive = _diagonal(
            [span_admittance(s, b, grid.node_kv[b.ends[0]]) for s, b in zip(spans, branches, strict=True)]
        )
        at_ends = _picking(self.end_conductor, size)
        self.into_ends: Sparse = csr_array(primitive @ at_ends)
        """The current into each end from the conductors' voltages, with the taps where the file has them."""
        self.geared = [place for place, b in enumerate(branches) if b.tap and b.tap.min < b.tap.max]
        """The places of the spans whose taps can move."""
        is_kept = self._kept()
        self.kept = np.flatnonzero(is_kept)
        self.place = is_kept.cumsum() - 1
        """Of a kept conductor among them."""
        self._fold(csr_array(at_ends.T @ self.into_ends + diags_array(self._earthing())), is_kept)
        self.geared_ends = np.array([e for p in self.geared for e in self.ends_of(p)], dtype=np.intp)
        self.geared_admittance: Sparse = csr_array(primitive[self.geared_ends][:, self.geared_ends])
        self.at_geared = self.place[self.end_conductor[self.geared_ends]]
        self.onto_geared: Sparse = csr_array(_picking(self.at_geared, len(self.kept)).T)
        self.end_tap = np.array(
            [tap if is_tapped else -1 for tap, p in enumerate(self.geared) for is_tapped in tapped_ends(spans[p])],
            dtype=np.intp,
        )
        """For each geared end, the tap that is on its winding, or -1."""
        self.sources = {
            bus: (
                self.place[wires.sources[bus]],
                source_admittance(s, grid.node_kv[grid.bus_node[bus]]),
                source_volts(s),
            )
            for bus, s in grid.sources.items()
        }

    def ends_of(self, place: int) -> range:
        return range(self.first_end[place], self.first_end[place + 1])

    def _earthing(self) -> Powers:
        wires, grid = self.wires, self.grid
        shunt = np.where(wires.can_be_live, wires.is_neutral * _NEUTRAL_LEAK_PU, LEAK_PU).astype(complex)
        for node, bus in enumerate(grid.network.buses):
            if bus.earthing:
                z_pu = complex(bus.earthing.r_ohm, bus.earthing.x_ohm) / base_ohm(grid.node_kv[node])
                shunt[wires.at[node][NEUTRAL]] += 1 / (z_pu if abs(z_pu) > _LEAST_EARTHING_PU else _LEAST_EARTHING_PU)
        return shunt

    def _kept(self) -> Marks:
        grid, wires, network = self.grid, self.wires, self.grid.network
        branches = list(grid.branches.values())
        nodes = {node for ends in grid.switch_nodes.values() for node in ends}
        nodes.update(node for place in self.geared for node in branches[place].ends)
        sensed = (span.control.bus for span in network.spans if not isinstance(span, Line) and span.control)
        nodes.update(grid.bus_node[bus] for bus in (*grid.sources, *filter(None, sensed)))
        return np.isin(wires.node, list(nodes | _cuts(grid, wires, self.legs, nodes)))

    def _fold(self, admittance: csr_array, is_kept: Marks) -> None:
        inner, size, across = np.flatnonzero(~is_kept), len(is_kept), self.legs.across
        rows = admittance[inner]
        from_inner = _picking(inner, size).T
        impedance = from_inner @ _inverse_by_blocks(csr_array(rows[:, inner]))
        self.spread: Sparse = csr_array(_picking(self.kept, size).T - impedance @ rows[:, self.kept])
        self.sag: Sparse = csr_array(impedance @ across[:, inner].T)
        """Every conductor's voltage is `spread @ v - sag @ i`."""
        self.admittance: Sparse = coo_array(admittance[self.kept] @ self.spread)
        self.leg_spread: Sparse = csr_array(across @ self.spread)
        self.leg_sag: Sparse = csr_array(across @ self.sag)
        self.leg_draw: Sparse = csr_array(self.leg_spread.T)
        """What the legs draw from the kept conductors. The admittances are symmetric, so it is a transpose."""


reduction = lru_cache(maxsize=4)(Reduction)


def _cuts(grid: Grid, wires: Conductors, legs: Legs, kept: set[int]) -> set[int]:
    """More nodes to keep, so that no block between them is large."""
    count = len(grid.node_kv)
    weight = np.bincount(wires.node[legs.first], minlength=count)
    weights = (weight + _CONDUCTOR_WEIGHT * np.bincount(wires.node, minlength=count)).tolist()
    around: dict[int, list[int]] = defaultdict(list)
    for a, b in (branch.ends for branch in grid.branches.values()):
        around[a].append(b)
        around[b].append(a)
    parent: dict[int, int] = {}
    for root in (*sorted(kept), *range(count)):
        order = [] if root in parent else [root]
        parent.setdefault(root, root)
        for node in order:
            fresh = [other for other in dict.fromkeys(around[node]) if other not in parent]
            parent.update(dict.fromkeys(fresh, node))
            order += fresh
    cuts = set()
    for node, above in reversed(parent.items()):
        if weights[node] > _BLOCK_WEIGHT:
            cuts.add(node)
        elif node not in kept:
            weights[above] += weights[node]
    return cuts


def _picking(places: Rows, size: int) -> csr_array:
    return csr_array((np.ones(len(places)), places, np.arange(len(places) + 1)), shape=(len(places), size))


def _diagonal(blocks: Sequence[np.ndarray]) -> csr_array:
    return csr_array(block_diag([np.zeros((0, 0), dtype=complex), *blocks], format="csr"))


def _inverse_by_blocks(matrix: csr_array) -> csr_array:
    if not matrix.shape[0]:
        return matrix
    _, block = connected_components(abs(matrix), directed=False)
    order = np.argsort(block, kind="stable")
    sizes = np.bincount(block)
    within = np.empty(len(block), dtype=np.intp)
    within[order] = np.arange(len(block)) - np.repeat(sizes.cumsum() - sizes, sizes)
    starts, entries = np.cumsum([0, *sizes**2]), coo_array(matrix)
    dense = np.zeros(starts[-1], dtype=complex)
    of = block[entries.row]
    np.add.at(dense, starts[of] + within[entries.row] * sizes[of] + within[entries.col], entries.data)
    inverses = [np.linalg.inv(dense[a : a + n * n].reshape(n, n)) for a, n in zip(starts, sizes, strict=False)]
    sorting = _picking(order, len(order))
    return csr_array(sorting.T @ _diagonal(inverses) @ sorting)
