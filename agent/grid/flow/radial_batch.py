"""A batch of power flows on a radial subnetwork, by sweeps over all cases at once.

power-grid-model needs a new model for each topology and each set of taps, which was nine tenths of a search's time.
"""

from collections.abc import Collection, Mapping
from functools import lru_cache

import numpy as np

from ..branches import BASE_KVA
from ..links import wiring
from ..model import Grid
from ..state import State
from .batchflow import BatchFlow, Solutions, catalogue, share_of
from .circuit import COLLAPSED_V_PU
from .sweep import Powers, Reals, Tree

_MOST_SWEEPS = 60
_PRECISION_PU = 1e-9


class _LinkTable:
    """By link, with one more for a tree's root."""

    def __init__(self, grid: Grid) -> None:
        wires = wiring(grid)
        branches = [*(link.branch for link in wires.links), None]
        self.ends = np.array([*(link.ends for link in wires.links), (-1, -1)])
        self.geared = np.array([branch is not None and branch.kind != "line" for branch in branches])
        self.ratings = np.array([branch.i_max_pu if branch else (np.inf, np.inf) for branch in branches])
        self.shunt = np.array([branch.y_pu / 2 if branch else 0j for branch in branches])
        self.of_rated = np.array([wires.branch_link[branch.id] for branch in catalogue(grid).rated], dtype=int)


_link_table = lru_cache(maxsize=4)(_LinkTable)


class RadialBatch(BatchFlow):
    """Inside, arrays have a row for each of the tree's and a column for each case."""

    def __init__(self, grid: Grid, state: State, live: Collection[int], tree: Tree) -> None:
        super().__init__(grid, state, live)
        self._tree, table, size = tree, _link_table(grid), len(tree.nodes)
        row_of_node, row_of_link = np.zeros(len(grid.node_kv) + 1, dtype=int), np.zeros(len(table.ends), dtype=int)
        row_of_node[tree.nodes] = row_of_link[tree.links] = np.arange(size)
        self._backward = table.ends[tree.links, 0] == tree.nodes
        near = self._backward.astype(int)
        self._parents = row_of_node[table.ends[tree.links, near]]
        self._ratings = table.ratings[tree.links, near, None], table.ratings[tree.links, 1 - near, None]
        self._shunt = table.shunt[tree.links, None]
        self._geared = np.flatnonzero(table.geared[tree.links]).tolist()
        self._draw_rows = row_of_node[self.catalogue.draw_node[self.draws]]
        self._bus_rows, self._rated_rows = row_of_node[self.buses], row_of_link[table.of_rated[self.rated]]
        # A walk round the tree that adds each row on the way down and takes it off on the way back.
        walk = np.argsort(np.concatenate((2 * np.arange(size) + 1, 2 * tree.ends)))
        self._walk, self._down = walk % size, np.where(walk < size, 1.0, -1.0)[:, None]
        self._arrivals = np.flatnonzero(walk < size)

    def _solve(self, taps: Mapping[str, Reals], kva: Powers) -> Solutions:
        tree, parents = self._tree, self._parents
        gain, inner = self._gains(taps, len(kva))
        # Referred to the source's side of every transformer, the feeder is a plain ladder.
        z, y = tree.z[:, None] / inner**2, self._shunt * inner**2
        power, current, impedance = np.zeros((3, *gain.shape), dtype=complex)
        for part, shares in zip((power, current, impedance), self.catalogue.draw_shares[self.draws].T, strict=True):
            if shares.any():
                np.add.at(part, self._draw_rows, share_of(kva, shares).T.conj() / BASE_KVA)
        admittance, current = y + impedance * gain**2, current * gain
        np.add.at(admittance, parents, y)
        v = np.full(gain.shape, complex(tree.source.v_pu))
        total = np.zeros((len(v) + 1, len(kva)), dtype=complex)
        failed = np.zeros(len(kva), dtype=bool)
        for _ in range(_MOST_SWEEPS):
            size = np.abs(v)
            failed |= size.min(axis=0) < COLLAPSED_V_PU
            v[:, failed] = size[:, failed] = 1.0
            (((power / size + current) / size + admittance) * v).cumsum(axis=0, out=total[1:])
            series = total[tree.ends] - total[:-1]
            before, v = v, tree.source.v_pu - ((z * series)[self._walk] * self._down).cumsum(axis=0)[self._arrivals]
            moving = (np.abs(v - before).max(axis=0) > _PRECISION_PU) & ~failed
            if not moving.any():
                break
        entering, leaving = np.abs(series + y * v[parents]) / gain[parents], np.abs(series - y * v) / gain
        loading = np.maximum(entering / self._ratings[0], leaving / self._ratings[1])
        supplied = (v[:1] * series[:1].conj()).T * BASE_KVA
        return Solutions((np.abs(v) * gain)[self._bus_rows].T, loading[self._rated_rows].T, supplied, failed | moving)

    def _gains(self, taps: Mapping[str, Reals], cases: int) -> tuple[Reals, Reals]:
        """What the ratios make of the source's voltage: at each node, and inside the branch that feeds it."""
        tree, links = self._tree, wiring(self.grid).links
        gain, far_ratio = np.ones((2, len(tree.nodes), cases))
        for row in self._geared:
            if branch := links[tree.links[row]].branch:
                near, far = branch.ratios(taps)[:: -1 if self._backward[row] else 1]
                gain[row : tree.ends[row]] *= far / near
                far_ratio[row] = far
        return gain, gain / far_ratio
