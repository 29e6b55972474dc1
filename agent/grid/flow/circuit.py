"""Live zones as power-grid-model's input."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from power_grid_model import ComponentType, DatasetType, LoadGenType, PowerGridModel, initialize_array

from ..graphs import Groups
from ..model import Grid
from ..state import State

# With every node at 1 kV, ohms and siemens are per-unit values on the 1 MVA base.
_NODE_VOLTS = 1000.0
_STIFF_SOURCE_VA = 1e20
COLLAPSED_V_PU = 0.1
"""Newton's method can settle on no voltage at all, which is no solution."""
LOAD_KINDS = LoadGenType.const_power, LoadGenType.const_current, LoadGenType.const_impedance
SOLVER_OPTIONS: dict[str, Any] = {
    "error_tolerance": 1e-9,
    "max_iterations": 30,
    "output_component_types": [ComponentType.node, ComponentType.generic_branch],
}


class Circuit:
    """A closed switch has no impedance, so the nodes that it joins are solved as one."""

    def __init__(self, grid: Grid, state: State, live: Collection[int]) -> None:
        zones = [grid.zones[index] for index in live]
        self.grid = grid
        self.closed = list(
            dict.fromkeys(name for z in zones for name, far in z.switches if name not in state.opened and far in live)
        )
        joined = Groups()
        self.joining = [name for name in self.closed if joined.join(*grid.switch_nodes[name])]
        """The closed switches less those in a loop of switches alone."""
        numbers: dict[int, int] = {}
        self.merged = {node: numbers.setdefault(joined.find(node), len(numbers)) for z in zones for node in z.nodes}
        self.branches = [b for z in zones for b in z.branches if self.merged[b.ends[0]] != self.merged[b.ends[1]]]
        self.sources = [bus for zone in zones for bus in zone.sources if bus not in state.lost_sources]
        self._z = np.array([branch.z_pu for branch in self.branches], dtype=complex)
        self._y = np.array([branch.y_pu for branch in self.branches], dtype=complex)
        self._geared = [(row, branch) for row, branch in enumerate(self.branches) if branch.kind != "line"]
        self._tables: dict[ComponentType, Any] = {}
        self._add(ComponentType.node, len(numbers), u_rated=_NODE_VOLTS)
        self._add(
            ComponentType.generic_branch,
            len(self.branches),
            from_node=[self.merged[branch.ends[0]] for branch in self.branches],
            to_node=[self.merged[branch.ends[1]] for branch in self.branches],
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

    def attach_loads(self, parts: Sequence[tuple[int, LoadGenType, complex]]) -> None:
        """Each is a node, a kind and kVA at nominal voltage."""
        va = np.array([kva for _, _, kva in parts], dtype=complex) * 1000
        self._add(
            ComponentType.sym_load,
            len(parts),
            node=[self.merged[node] for node, _, _ in parts],
            status=1,
            type=[kind for _, kind, _ in parts],
            p_specified=va.real,
            q_specified=va.imag,
        )

    def model(self, taps: Mapping[str, float]) -> PowerGridModel:
        near, far = np.ones((2, len(self.branches)))
        for row, branch in self._geared:
            near[row], far[row] = branch.ratios(taps)
        z, y = self._z * far**2, self._y / far**2
        table = self._tables[ComponentType.generic_branch]
        table["r1"], table["x1"], table["g1"], table["b1"], table["k"] = z.real, z.imag, y.real, y.imag, near / far
        return PowerGridModel(self._tables)

    def _add(self, component: ComponentType, count: int, **columns: object) -> None:
        first_id = sum(len(table) for table in self._tables.values())
        table = self._tables[component] = initialize_array(DatasetType.input, component, count)
        table["id"] = np.arange(first_id, first_id + count)
        for name, values in columns.items():
            table[name] = values
