"""Balanced AC power flow on power-grid-model. It takes meshed states too."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from power_grid_model import ComponentType
from power_grid_model.errors import PowerGridError  # type: ignore[attr-defined]

from ..branches import BASE_KVA, base_a
from ..model import Grid
from ..state import State
from ..topology import connected, trace
from .circuit import COLLAPSED_V_PU, LOAD_KINDS, SOLVER_OPTIONS, Circuit

_LARGEST_KEPT = 200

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


def power_flow(
    grid: Grid, state: State, around: Iterable[int] | None = None, *, past_stiff: bool = True
) -> Flow | None:
    """Solve the live network, or only what is connected to the zones `around`. None if there is no solution.

    Without `past_stiff`, other feeders of an ideal source are left out, and so is their share of its output.
    """
    within = None if around is None else set(connected(grid, state.opened, around, past_stiff=past_stiff))
    live = trace(grid, state, within).feed
    if not live:
        return Flow(grid, {}, {}, {}, {})
    opened = frozenset(name for zone in live for name, _ in grid.zones[zone].switches if name in state.opened)
    drawn = tuple(demands(grid, state, live))
    solve = _solve_once if len(drawn) + len(live) <= _LARGEST_KEPT else _solve
    return solve(grid, tuple(live), opened, state.lost_sources, tuple(state.taps.items()), drawn)


def _solve(
    grid: Grid,
    live: tuple[int, ...],
    opened: frozenset[str],
    lost_sources: frozenset[str],
    taps: tuple[tuple[str, int], ...],
    drawn: tuple[Demand, ...],
) -> Flow | None:
    circuit = Circuit(grid, State(opened, lost_sources), dict.fromkeys(live))
    merged, branches, sources = circuit.merged, circuit.branches, circuit.sources
    circuit.attach_loads([(d[0], kind, kva) for d in drawn for kind, kva in zip(LOAD_KINDS, d[1:], strict=True) if kva])
    try:
        result = circuit.model(dict(taps)).calculate_power_flow(**SOLVER_OPTIONS)
    except PowerGridError:
        return None
    nodes = result[ComponentType.node]
    if not nodes["u_pu"].min() > COLLAPSED_V_PU:
        return None
    volts = (nodes["u_pu"] * np.exp(1j * nodes["u_angle"])).tolist()
    node_v = {node: volts[number] for node, number in merged.items()}
    branch_kva = {branch.id: (0j, 0j) for zone in live for branch in grid.zones[zone].branches}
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
    switch_kva = dict.fromkeys(circuit.closed, 0j) | _through_switches(grid, circuit.joining, sources, leaving)
    return Flow(grid, node_v, branch_kva, switch_kva, {bus: leaving[grid.bus_node[bus]] for bus in sources})


# A feeder is solved again and again while nothing on it changes.
_solve_once = lru_cache(maxsize=256)(_solve)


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
