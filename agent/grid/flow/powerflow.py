"""The AC power flow of any state, meshed too. A balanced network is solved on power-grid-model."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np
from power_grid_model import ComponentType
from power_grid_model.errors import PowerGridError  # type: ignore[attr-defined]

from ..branches import BASE_KVA, base_a
from ..graphs import Groups, through_tree
from ..model import Grid, Zone
from ..state import State
from ..topology import Topology, connected, trace
from .circuit import COLLAPSED_V_PU, SOLVER_OPTIONS, Circuit, layout
from .sweep import Powers, Reals, Rows

_LARGEST_KEPT = 200

Demand = tuple[int, complex, complex, complex]
"""A node, and its kVA at nominal voltage drawn as constant power, current and impedance."""


def demands(grid: Grid, state: State, zones: Iterable[int]) -> Iterator[Demand]:
    """What each load, generator and capacitor in these zones draws."""
    as_stated = None if state.load_kva or state.shed else _stated_loads(grid)
    for index in zones:
        zone = grid.zones[index]
        yield from as_stated(index) if as_stated else _loads(grid, state, zone)
        for generator in zone.generators:
            if generator.id not in state.tripped_generators:
                yield grid.bus_node[generator.bus], -grid.output_kva(state, generator), 0j, 0j
        for bank in zone.capacitors:
            steps = state.capacitors.get(bank.id, bank.position)
            yield grid.bus_node[bank.bus], 0j, 0j, steps * complex(bank.step_kw, -bank.step_kvar)


def _loads(grid: Grid, state: State, zone: Zone) -> Iterator[Demand]:
    for load in zone.loads:
        kva = grid.demand_kva(state, load) * (1 - state.shed.get(load.id, 0.0))
        if not (load.p_i_share or load.q_i_share or load.p_z_share or load.q_z_share):
            yield grid.bus_node[load.bus], kva, 0j, 0j
            continue
        current = complex(kva.real * load.p_i_share, kva.imag * load.q_i_share)
        impedance = complex(kva.real * load.p_z_share, kva.imag * load.q_z_share)
        yield grid.bus_node[load.bus], kva - current - impedance, current, impedance


@lru_cache(maxsize=8)
def _stated_loads(grid: Grid) -> Callable[[int], tuple[Demand, ...]]:
    return cache(lambda zone: tuple(_loads(grid, grid.normal, grid.zones[zone])))


class AtPole(NamedTuple):
    """At a switch's own bus, and from there to its far side."""

    volts: complex
    i_a: float
    kva: complex


@dataclass(frozen=True, eq=False)
class Flow:
    """The solved live part of a network. What is dead or open is absent from every mapping."""

    grid: Grid
    nodes: Rows = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    volts: Powers = field(default_factory=lambda: np.zeros(0, dtype=complex))
    """Per unit, at each of `nodes`."""
    branches: Rows = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    """By their places in the file."""
    into: Powers = field(default_factory=lambda: np.zeros((0, 2), dtype=complex))
    """The kVA into each of `branches` at its `from` end and at its `to` end."""
    closed: Rows = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    leaving: Powers = field(default_factory=lambda: np.zeros(0, dtype=complex))
    """The kVA that leaves each of `nodes`, other than through switches."""
    source_kva: dict[str, complex] = field(default_factory=dict)

    @cached_property
    def node_v(self) -> dict[int, complex]:
        return dict(zip(self.nodes.tolist(), self.volts.tolist(), strict=True))

    @cached_property
    def v_pu(self) -> dict[str, float]:
        buses = self.grid.bus_ids
        return {buses[node]: abs(v) for node, v in self.node_v.items() if node < len(buses)}

    @property
    def v_pu_by_node(self) -> dict[str, float]:
        """By the names that voltage limits have."""
        return self.v_pu

    @property
    def lacking_a_phase(self) -> Collection[int]:
        """The zones that are live with a phase missing."""
        return ()

    def at_poles(self, switch: str) -> dict[str, AtPole]:
        """By phase, where the network has phases."""
        return {}

    def angle_across_deg(self, switch: str) -> float:
        """Between its two sides, leaving out the shifts of a balanced network's transformers."""
        near, far = (self.node_v.get(node, 0j) for node in self.grid.switch_nodes[switch])
        return abs(float(np.angle(near * far.conjugate(), deg=True)))

    def settled(self) -> "Flow | None":
        """Once the taps and capacitors that move by themselves have come to rest."""
        return self

    @cached_property
    def branch_kva(self) -> dict[str, tuple[complex, complex]]:
        every, pairs = layout(self.grid).branches, zip(self.branches.tolist(), self.into.tolist(), strict=True)
        return {every[place].id: (near, far) for place, (near, far) in pairs}

    @cached_property
    def switch_kva(self) -> dict[str, complex]:
        """From the switch's own bus to its far side."""
        every, joined = layout(self.grid).switches, Groups()
        closed = [every[place] for place in self.closed.tolist()]
        joining = {name: ends for name in closed if joined.join(*(ends := self.grid.switch_nodes[name]))}
        leaving = dict(zip(self.nodes.tolist(), self.leaving.tolist(), strict=True))
        return dict.fromkeys(closed, 0j) | through_tree(
            joining, map(self.grid.bus_node.__getitem__, self.source_kva), leaving
        )

    @cached_property
    def loadings(self) -> Reals:
        """Of each of `branches`: its current as a share of the rating, at the worse end."""
        whole = layout(self.grid)
        volts = np.abs(self.volts[self.nodes.searchsorted(whole.ends[self.branches])])
        return np.asarray((np.abs(self.into) / BASE_KVA / volts / whole.i_max[self.branches]).max(axis=1, initial=0.0))

    @property
    def losses_kw(self) -> float:
        return float(self.into.real.sum())

    def switch_a(self, switch: str) -> float:
        near, far = self.grid.switch_nodes[switch]
        if far < len(self.grid.bus_ids) or len(self.closed) <= _LARGEST_KEPT:
            return self._amperes(self.switch_kva.get(switch, 0j), near)
        return self._amperes(self._into_its_line(switch), near)

    def _into_its_line(self, switch: str) -> complex:
        """The first closed switch at a line's end carries all that the line takes there."""
        grid, far = self.grid, self.grid.switch_nodes[switch][1]
        places = layout(grid).switch_place
        beside = (name for name, _ in grid.zones[grid.node_zone[far]].switches if grid.switch_nodes[name][1] == far)
        first = next((name for name in beside if places[name] in self.closed), None)
        return complex(self.leaving[self.nodes.searchsorted(far)]) if first == switch else 0j

    def branch_a(self, branch: str) -> float:
        """At its `from` end."""
        return self._amperes(self.branch_kva.get(branch, (0j, 0j))[0], self.grid.branches[branch].ends[0])

    def loading(self, branch: str) -> float:
        """Current as a share of the rating, at the worse end. 0 with no rating."""
        if branch not in self.branch_kva:
            return 0.0
        return float(self.loadings[self.branches.searchsorted(layout(self.grid).branch_place[branch])])

    def _amperes(self, kva: complex, node: int) -> float:
        if not kva:
            return 0.0
        return (
            abs(kva)
            / BASE_KVA
            / abs(complex(self.volts[self.nodes.searchsorted(node)]))
            * base_a(self.grid.node_kv[node])
        )


def power_flow(
    grid: Grid, state: State, around: Iterable[int] | None = None, *, past_stiff: bool = True
) -> Flow | None:
    """Solve the live network, or only what is connected to the zones `around`. None if there is no solution.

    Without `past_stiff`, other feeders of an ideal source are left out, and so is their share of its output.
    """
    within = None if around is None else set(connected(grid, state.opened, around, past_stiff=past_stiff))
    return flow_of(grid, state, trace(grid, state, within))


def flow_of(grid: Grid, state: State, topology: Topology) -> Flow | None:
    """Of the zones that have been traced in this state."""
    live = topology.feed
    if not live:
        return Flow(grid)
    if grid.unbalanced:
        from ..phases.flow import phase_flow  # only now, as it loads scipy

        return phase_flow(grid, state, live)
    opened = frozenset(name for name in state.opened if not live.keys().isdisjoint(grid.switch_zones[name]))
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
    circuit = Circuit(grid, State(opened, lost_sources), live)
    table = np.fromiter(chain.from_iterable(drawn), dtype=complex, count=4 * len(drawn)).reshape(-1, 4)
    rows, exponents = table[:, 1:].nonzero()
    at, kva = table[rows, 0].real.astype(np.intp), table[rows, 1 + exponents]
    circuit.attach_loads(at, exponents, kva)
    try:
        result = circuit.model(dict(taps)).calculate_power_flow(**SOLVER_OPTIONS)
    except PowerGridError:
        return None
    nodes = result[ComponentType.node]
    if not nodes["u_pu"].min() > COLLAPSED_V_PU:
        return None
    volts, whole = (nodes["u_pu"] * np.exp(1j * nodes["u_angle"]))[circuit.merged], circuit.layout
    into = np.zeros((len(whole.branches), 2), dtype=complex)
    if len(circuit.branches):
        for side, end in enumerate(("from", "to")):
            out = result[ComponentType.generic_branch]
            into[circuit.branches, side] = (out[f"p_{end}"] + 1j * out[f"q_{end}"]) / 1000
    leaving = np.zeros(len(volts), dtype=complex)
    np.add.at(leaving, at, kva * np.abs(volts[at]) ** exponents)
    np.add.at(leaving, whole.ends[circuit.branches], into[circuit.branches])
    live_nodes, branches = circuit.nodes, circuit.live_branches
    volts, leaving, merged = volts[live_nodes], leaving[live_nodes], circuit.merged[live_nodes]
    given = {bus: complex(leaving[merged == circuit.merged[grid.bus_node[bus]]].sum()) for bus in circuit.sources}
    return Flow(grid, live_nodes, volts, branches, into[branches], circuit.closed, leaving, given)


# A feeder is solved again and again while nothing on it changes.
_solve_once = lru_cache(maxsize=256)(_solve)
