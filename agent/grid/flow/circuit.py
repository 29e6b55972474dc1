"""Live zones as power-grid-model's input."""

from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from power_grid_model import ComponentType, DatasetType, LoadGenType, PowerGridModel, initialize_array

from ..graphs import Groups
from ..model import Grid
from ..state import State
from .sweep import Powers, Rows

# With every node at 1 kV, ohms and siemens are per-unit values on the 1 MVA base.
_NODE_VOLTS = 1000.0
_STIFF_SOURCE_VA = 1e20
COLLAPSED_V_PU = 0.1
"""Newton's method can settle on no voltage at all, which is no solution."""
_LOAD_KINDS = np.array([LoadGenType.const_power, LoadGenType.const_current, LoadGenType.const_impedance])
SOLVER_OPTIONS: dict[str, Any] = {
    "error_tolerance": 1e-9,
    "max_iterations": 30,
    "output_component_types": [ComponentType.node, ComponentType.generic_branch],
}


class _NetworkArrays:
    """A network's branches and switches as arrays, in file order."""

    def __init__(self, grid: Grid) -> None:
        self.branches = list(grid.branches.values())
        self.branch_place = {branch.id: place for place, branch in enumerate(self.branches)}
        self.ends = np.array([branch.ends for branch in self.branches], dtype=np.intp).reshape(-1, 2)
        self.z = np.array([branch.z_pu for branch in self.branches], dtype=complex)
        self.y = np.array([branch.y_pu for branch in self.branches], dtype=complex)
        self.i_max = np.array([branch.i_max_pu for branch in self.branches]).reshape(-1, 2)
        self.is_geared = np.array([branch.kind != "line" for branch in self.branches], dtype=bool)
        self.switches = list(grid.switches)
        self.switch_place = {name: place for place, name in enumerate(self.switches)}
        self.switch_nodes = np.array(list(grid.switch_nodes.values()), dtype=np.intp).reshape(-1, 2)
        self.node_zone, self.v_limits = np.array(grid.node_zone), np.array(grid.v_limits_pu)


layout = lru_cache(maxsize=8)(_NetworkArrays)


class Circuit:
    """A closed switch has no impedance, so the nodes that it joins are solved as one."""

    def __init__(self, grid: Grid, state: State, live: Collection[int]) -> None:
        self.grid, self.layout = grid, (whole := layout(grid))
        inside = np.zeros(len(grid.zones), dtype=bool)
        inside[list(live)] = True
        is_live = inside[whole.node_zone]
        self.nodes = np.flatnonzero(is_live)
        is_closed = is_live[whole.switch_nodes].all(axis=1)
        is_closed[[whole.switch_place[name] for name in state.opened]] = False
        self.closed = np.flatnonzero(is_closed)
        self.merged = self._merge(whole.switch_nodes[self.closed])
        """The solver's number for each live node."""
        self.size = int(self.merged.max()) + 1
        self.live_branches = np.flatnonzero(is_live[whole.ends[:, 0]])
        ends = self.merged[whole.ends[self.live_branches]]
        self.branches = self.live_branches[ends[:, 0] != ends[:, 1]]
        """The places of those that no closed switch bypasses."""
        self.ends = self.merged[whole.ends[self.branches]]
        self.sources = [bus for bus in grid.sources if is_live[grid.bus_node[bus]] and bus not in state.lost_sources]
        self._tables: dict[ComponentType, Any] = {}
        self._add(ComponentType.node, self.size, u_rated=_NODE_VOLTS)
        self._add(
            ComponentType.generic_branch,
            len(self.branches),
            from_node=self.ends[:, 0],
            to_node=self.ends[:, 1],
            from_status=1,
            to_status=1,
            theta=0.0,
        )
        self._add(
            ComponentType.source,
            len(self.sources),
            node=[self.merged[grid.bus_node[bus]] for bus in self.sources],
            status=1,
            u_ref=[grid.sources[bus].v_pu for bus in self.sources],
            sk=_STIFF_SOURCE_VA,
        )

    def _merge(self, closed: Rows) -> Rows:
        stands_for = np.arange(len(self.layout.node_zone))
        at_terminal = closed[:, 1] >= len(self.grid.bus_ids)
        if pairs := closed[~at_terminal].tolist():
            joined = Groups()
            buses = [bus for pair in pairs for bus in pair]
            for a, b in pairs:
                joined.join(a, b)
            stands_for[buses] = list(map(joined.find, buses))
        stands_for[closed[at_terminal, 1]] = stands_for[closed[at_terminal, 0]]
        is_solved = np.zeros(len(stands_for), dtype=bool)
        is_solved[stands_for[self.nodes]] = True
        return np.asarray(is_solved.cumsum() - 1)[stands_for]

    def attach_loads(self, nodes: Rows, exponents: Rows, kva: Powers) -> None:
        """Each draws this at nominal voltage, and goes with that power of the voltage."""
        self._add(
            ComponentType.sym_load,
            len(nodes),
            node=self.merged[nodes],
            status=1,
            type=_LOAD_KINDS[exponents],
            p_specified=kva.real * 1000,
            q_specified=kva.imag * 1000,
        )

    def model(self, taps: Mapping[str, float]) -> PowerGridModel:
        near, far = np.ones((2, len(self.branches)))
        for row in np.flatnonzero(self.layout.is_geared[self.branches]).tolist():
            near[row], far[row] = self.layout.branches[self.branches[row]].ratios(taps)
        z, y = self.layout.z[self.branches] * far**2, self.layout.y[self.branches] / far**2
        table = self._tables[ComponentType.generic_branch]
        table["r1"], table["x1"], table["g1"], table["b1"], table["k"] = z.real, z.imag, y.real, y.imag, near / far
        return PowerGridModel(self._tables)

    def _add(self, component: ComponentType, count: int, **columns: object) -> None:
        first_id = sum(len(table) for table in self._tables.values())
        table = self._tables[component] = initialize_array(DatasetType.input, component, count)
        table["id"] = np.arange(first_id, first_id + count)
        for name, values in columns.items():
            table[name] = values
