"""Balanced AC power flow on power-grid-model. It takes meshed states too."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from power_grid_model import ComponentType, DatasetType, LoadGenType, PowerGridModel, initialize_array
from power_grid_model.errors import PowerGridError  # type: ignore[attr-defined]

from .branches import BASE_KVA, Branch, base_a
from .graphs import Groups
from .model import Grid
from .state import State
from .topology import connected, trace

# With every node at 1 kV, ohms and siemens are per-unit values on the 1 MVA base.
_NODE_VOLTS = 1000.0
_STIFF_SOURCE_VA = 1e20
_OUTPUTS = [ComponentType.node, ComponentType.generic_branch]

Demand = tuple[int, complex, complex, complex]
"""A node, and its kVA at nominal voltage drawn as constant power, current and impedance."""


def demands(grid: Grid, state: State, zones: Iterable[int]) -> Iterator[Demand]:
    """What each load, generator and capacitor in these zones draws."""
    for index in zones:
        zone = grid.zones[index]
        for load in zone.loads:
            kva = grid.demand_kva(state, load) * (1 - state.shed.get(load.id, 0.0))
            current = complex(kva.real * load.p_i_share, kva.imag * load.q_i_share)
            impedance = complex(kva.real * load.p_z_share, kva.imag * load.q_z_share)
            yield grid.bus_node[load.bus], kva - current - impedance, current, impedance
        for generator in zone.generators:
            if generator.id not in state.tripped_generators:
                yield grid.bus_node[generator.bus], -grid.output_kva(state, generator), 0j, 0j
        for bank in zone.capacitors:
            steps = state.capacitors.get(bank.id, bank.position)
            yield grid.bus_node[bank.bus], 0j, 0j, steps * complex(bank.step_kw, -bank.step_kvar)


@dataclass(frozen=True)
class Flow:
    """The solved live part of a network. What is dead or open is absent from every mapping."""

    grid: Grid
    node_v: dict[int, complex]
    """Per unit."""
    branch_kva: dict[str, tuple[complex, complex]]
    """Into the branch at its `from` end and at its `to` end."""
    switch_kva: dict[str, complex]
    """From the switch's own bus to its far side."""
    source_kva: dict[str, complex]

    @cached_property
    def v_pu(self) -> dict[str, float]:
        buses = self.grid.bus_ids
        return {buses[node]: abs(v) for node, v in self.node_v.items() if node < len(buses)}

    @property
    def losses_kw(self) -> float:
        return sum((near + far).real for near, far in self.branch_kva.values())

    def switch_a(self, switch: str) -> float:
        return self._amperes(self.switch_kva.get(switch, 0j), self.grid.switch_nodes[switch][0])

    def branch_a(self, branch: str) -> float:
        """At its `from` end."""
        return self._amperes(self.branch_kva.get(branch, (0j, 0j))[0], self.grid.branches[branch].ends[0])

    def loading(self, branch: str) -> float:
        """Current as a share of the rating, at the worse end. 0 with no rating."""
        if branch not in self.branch_kva:
            return 0.0
        element = self.grid.branches[branch]
        ends = zip(self.branch_kva[branch], element.ends, element.i_max_pu, strict=True)
        return max(abs(kva) / BASE_KVA / abs(self.node_v[node]) / limit for kva, node, limit in ends)

    def _amperes(self, kva: complex, node: int) -> float:
        return abs(kva) / BASE_KVA / abs(self.node_v[node]) * base_a(self.grid.node_kv[node]) if kva else 0.0


def power_flow(grid: Grid, state: State, around: Iterable[int] | None = None) -> Flow | None:
    """Solve the live network, or only what is connected to the zones `around`. None if there is no solution."""
    within = None if around is None else set(connected(grid, state.opened, around))
    live = trace(grid, state, within).feed
    zones = [grid.zones[index] for index in live]
    closed = list(dict.fromkeys(name for zone in zones for name, _ in zone.switches if name not in state.opened))
    # A closed switch has no impedance, so its two nodes are solved as one.
    joined = Groups()
    tree = [name for name in closed if joined.join(*grid.switch_nodes[name])]
    numbers: dict[int, int] = {}
    merged = {node: numbers.setdefault(joined.find(node), len(numbers)) for zone in zones for node in zone.nodes}
    if not merged:
        return Flow(grid, {}, {}, {}, {})
    branches = [
        branch for zone in zones for branch in zone.branches if merged[branch.ends[0]] != merged[branch.ends[1]]
    ]
    sources = [bus for zone in zones for bus in zone.sources if bus not in state.lost_sources]
    drawn = list(demands(grid, state, live))
    try:
        model = PowerGridModel(_input(grid, state, merged, branches, sources, drawn))
        result = model.calculate_power_flow(error_tolerance=1e-9, max_iterations=30, output_component_types=_OUTPUTS)
    except PowerGridError:
        return None
    nodes = result[ComponentType.node]
    volts = (nodes["u_pu"] * np.exp(1j * nodes["u_angle"])).tolist()
    node_v = {node: volts[number] for node, number in merged.items()}
    branch_kva = {branch.id: (0j, 0j) for zone in zones for branch in zone.branches}
    if branches:
        out = result[ComponentType.generic_branch]
        near, far = (((out[f"p_{end}"] + 1j * out[f"q_{end}"]) / 1000).tolist() for end in ("from", "to"))
        branch_kva.update(zip((branch.id for branch in branches), zip(near, far, strict=True), strict=True))
    leaving: dict[int, complex] = defaultdict(complex)
    for node, power, current, impedance in drawn:
        v = abs(node_v[node])
        leaving[node] += power + (current + impedance * v) * v
    for branch in branches:
        for node, kva in zip(branch.ends, branch_kva[branch.id], strict=True):
            leaving[node] += kva
    switch_kva = dict.fromkeys(closed, 0j) | _through_switches(grid, tree, sources, leaving)
    return Flow(grid, node_v, branch_kva, switch_kva, {bus: leaving[grid.bus_node[bus]] for bus in sources})


def _input(
    grid: Grid, state: State, merged: dict[int, int], branches: list[Branch], sources: list[str], drawn: list[Demand]
) -> dict[ComponentType, Any]:
    tables: dict[ComponentType, Any] = {}

    def add(component: ComponentType, count: int, **columns: object) -> None:
        first_id = sum(len(table) for table in tables.values())
        table = tables[component] = initialize_array(DatasetType.input, component, count)
        table["id"] = np.arange(first_id, first_id + count)
        for name, values in columns.items():
            table[name] = values

    add(ComponentType.node, max(merged.values()) + 1, u_rated=_NODE_VOLTS)
    ratios = np.array([branch.ratios(state.taps) for branch in branches]).reshape(-1, 2)
    z = np.array([branch.z_pu for branch in branches]) * ratios[:, 1] ** 2
    y = np.array([branch.y_pu for branch in branches]) / ratios[:, 1] ** 2
    add(
        ComponentType.generic_branch,
        len(branches),
        from_node=[merged[branch.ends[0]] for branch in branches],
        to_node=[merged[branch.ends[1]] for branch in branches],
        from_status=1,
        to_status=1,
        r1=z.real,
        x1=z.imag,
        g1=y.real,
        b1=y.imag,
        k=ratios[:, 0] / ratios[:, 1],
        theta=0.0,
    )
    add(
        ComponentType.source,
        len(sources),
        node=[merged[grid.bus_node[bus]] for bus in sources],
        status=1,
        u_ref=[grid.sources[bus].v_pu for bus in sources],
        sk=_STIFF_SOURCE_VA,
    )
    kinds = LoadGenType.const_power, LoadGenType.const_current, LoadGenType.const_impedance
    parts = [(merged[d[0]], kind, kva) for d in drawn for kind, kva in zip(kinds, d[1:], strict=True) if kva]
    va = np.array([kva for _, _, kva in parts], dtype=complex) * 1000
    add(
        ComponentType.sym_load,
        len(parts),
        node=[node for node, _, _ in parts],
        status=1,
        type=[kind for _, kind, _ in parts],
        p_specified=va.real,
        q_specified=va.imag,
    )
    return tables


def _through_switches(
    grid: Grid, tree: list[str], sources: list[str], leaving: dict[int, complex]
) -> dict[str, complex]:
    """Kirchhoff's law over each cluster of closed switches. It leaves each source's total in `leaving`."""
    around: dict[int, list[tuple[str, int]]] = defaultdict(list)
    for name in tree:
        a, b = grid.switch_nodes[name]
        around[a].append((name, b))
        around[b].append((name, a))
    seen: set[int] = set()
    outward: list[tuple[str, int, int]] = []
    for root in (*(grid.bus_node[bus] for bus in sources), *around):
        pending = [] if root in seen else [root]
        seen.add(root)
        for node in pending:
            for name, other in around.get(node, ()):
                if other not in seen:
                    seen.add(other)
                    pending.append(other)
                    outward.append((name, node, other))
    through = {}
    for name, near, far in reversed(outward):
        leaving[near] += leaving[far]
        through[name] = leaving[far] if grid.switch_nodes[name][0] == near else -leaving[far]
    return through
