"""Refuses most failing radial islands of an active network at a tenth of the cost of building a power flow model.

It only ever refuses. What it lets through is judged by power-grid-model.
"""

from functools import cached_property

import numpy as np

from ..grid.branches import BASE_KVA
from ..grid.limits import Limit
from ..grid.links import wiring
from ..grid.powerflow import demands
from ..grid.state import State
from ..grid.sweep import Powers, Reals, Tree
from .problem import Problem

_MOST_SWEEPS = 25
_PRECISION_PU = 1e-7
_DOUBT = 1e-5  # taken off each excess, so that rounding never decides


class Screen:
    def __init__(self, problem: Problem, state: State) -> None:
        """`state` gives the powers and the settings."""
        self._grid, self._state, self._wires = problem.grid, state, wiring(problem.grid)

    @cached_property
    def _demand_pu(self) -> Powers:
        """By node: constant power, current and impedance."""
        demand = np.zeros((len(self._grid.node_kv), 3), dtype=complex)
        for node, *kva in demands(self._grid, self._state, range(len(self._grid.zones))):
            demand[node] += kva
        demand /= BASE_KVA
        return demand

    @cached_property
    def _links(self) -> tuple[np.ndarray, Reals, Reals, Powers]:
        """By link: its two nodes, their ratios, their ratings, and the shunt at each."""
        links = self._wires.links
        branches = [*(link.branch for link in links), None]
        return (
            np.array([*(link.ends for link in links), (0, 0)]),
            np.array([branch.ratios(self._state.taps) if branch else (1.0, 1.0) for branch in branches]),
            np.array([branch.i_max_pu if branch else (np.inf, np.inf) for branch in branches]),
            np.array([branch.y_pu / 2 if branch else 0j for branch in branches]),
        )

    def exceeded(self, tree: Tree) -> dict[Limit, float]:
        """Voltages and ratings that are surely passed. None are given if the sweeps do not settle."""
        ends, ratios, ratings, shunt = (table[tree.links] for table in self._links)
        backward = (ends[:, 0] == tree.nodes)[:, None]
        (near_ratio, far_ratio), (near_most, far_most) = (
            np.where(backward, x[:, ::-1], x).T for x in (ratios, ratings)
        )
        row_of = np.zeros(len(self._grid.node_kv), dtype=int)
        row_of[tree.nodes] = np.arange(len(tree.nodes))
        parents = row_of[np.where(backward, ends[:, ::-1], ends)[:, 0]]
        # Referred to the source's side of every transformer, the feeder is a plain ladder.
        gain = np.exp(tree.along(np.log(far_ratio / near_ratio)))
        inner = gain / far_ratio
        z, y = tree.z / inner**2, shunt * inner**2
        at_nodes = y.copy()
        np.add.at(at_nodes, parents, y)
        power, current, impedance = self._demand_pu[tree.nodes].T
        v = np.full(len(z), complex(tree.source.v_pu))
        for _ in range(_MOST_SWEEPS):
            size = np.abs(v) * gain
            series = tree.below(((power + (current + impedance * size) * size) / v).conj() + at_nodes * v)
            drop = z * series
            before, v = v, tree.source.v_pu - tree.along(drop.real) - 1j * tree.along(drop.imag)
            if np.abs(v - before).max() < _PRECISION_PU:
                entering, leaving = np.abs(series + y * v[parents]) / gain[parents], np.abs(series - y * v) / gain
                return self._named(tree, np.abs(v) * gain, np.maximum(entering / near_most, leaving / far_most))
            if np.abs(v).min() < 0.3:
                break
        return {}

    def _named(self, tree: Tree, v_pu: Reals, loading: Reals) -> dict[Limit, float]:
        wires, buses = self._wires, self._grid.bus_ids
        low, high = wires.v_min_pu[tree.nodes] - v_pu - _DOUBT, v_pu - wires.v_max_pu[tree.nodes] - _DOUBT
        over = loading - 1 - _DOUBT
        found = {Limit("undervoltage", buses[tree.nodes[row]]): low[row] for row in np.flatnonzero(low > 0)}
        found |= {Limit("overvoltage", buses[tree.nodes[row]]): high[row] for row in np.flatnonzero(high > 0)}
        branches = ((wires.links[tree.links[row]].branch, over[row]) for row in np.flatnonzero(over > 0))
        return found | {Limit("overload", branch.id): excess for branch, excess in branches if branch}
