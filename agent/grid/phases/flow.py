"""An unbalanced network's power flow, seen by bus as a balanced one is, and by phase."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..branches import base_a
from ..flow.batchflow import Stance, draws_kva
from ..flow.limits import TOLERANCE, Limit, excesses
from ..flow.powerflow import AtPole, Flow
from ..flow.sweep import Reals
from ..model import Grid
from ..state import State
from .admittance import PHASE_KVA
from .keys import NEUTRAL
from .margins import margins, source_kva
from .regulation import AtRest, at_rest, steps_in
from .solver import energised, gearing

_ROUNDING_A = 1e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class PhaseFlow(Flow):
    """A bus's voltage is that of its lowest phase, a current is the highest, and a power is the sum."""

    state: State
    zones: frozenset[int]
    rest: AtRest

    @cached_property
    def v_pu_by_node(self) -> dict[str, float]:
        solution = self.rest.solution
        live = (at_buses := margins(self.grid).at_buses)[solution.circuit.is_live[at_buses]]
        names = map(solution.circuit.model.wires.name, live.tolist())
        return dict(zip(names, np.abs(solution.volts[live]).tolist(), strict=True))

    @cached_property
    def loadings(self) -> Reals:
        return np.asarray(margins(self.grid).loadings(self.rest.solution)[self.branches])

    @cached_property
    def switch_kva(self) -> dict[str, complex]:
        closed = dict.fromkeys(name for name, _ in self.rest.solution.circuit.closed)
        return {name: sum((pole.kva for pole in self.at_poles(name).values()), 0j) for name in closed}

    @property
    def lacking_a_phase(self) -> Collection[int]:
        return self.rest.solution.circuit.lacking_a_phase

    def at_poles(self, switch: str) -> dict[str, AtPole]:
        solution, found = self.rest.solution, {}
        per_unit_a = base_a(self.grid.node_kv[self.grid.switch_nodes[switch][0]])
        for phase, near, _ in solution.circuit.model.wires.poles[switch]:
            volts, i = complex(solution.volts[near]), complex(solution.pole_i.get((switch, phase), 0j))
            if phase != NEUTRAL:
                found[phase] = AtPole(volts, abs(i) * per_unit_a, volts * i.conjugate() * PHASE_KVA)
        return found

    def switch_a(self, switch: str) -> float:
        i_a = max((pole.i_a for pole in self.at_poles(switch).values()), default=0.0)
        return i_a if i_a > _ROUNDING_A else 0.0

    def branch_a(self, branch: str) -> float:
        solution = self.rest.solution
        model = solution.circuit.model
        place = model.span_place[branch]
        most = np.abs(solution.end_i[model.first_end[place] : model.first_far_end[place]]).max()
        return float(most) * base_a(self.grid.node_kv[self.grid.branches[branch].ends[0]])

    def angle_across_deg(self, switch: str) -> float:
        """The widest between the two sides of any pole."""
        solution = self.rest.solution
        poles = (pole for pole in solution.circuit.model.wires.poles[switch] if pole.phase != NEUTRAL)
        return max(abs(float(np.angle(solution.volts[a] * solution.volts[b].conj(), deg=True))) for _, a, b in poles)

    def settled(self) -> "PhaseFlow | None":
        return phase_flow(self.grid, self.state, self.zones, "settled") if self.grid.self_regulating else self

    def settings(self) -> State:
        """`state`, with the live taps and capacitors as they are in this flow."""
        grid, gears = self.grid, gearing(self.grid)
        taps = {name: round(at) for name, at in zip(gears.ids, self.rest.solution.taps.tolist(), strict=True)}
        banks = (bank for bank in grid.capacitors.values() if bank.control and grid.bus_zone(bank.bus) in self.zones)
        steps = {bank.id: steps_in(bank, self.rest) for bank in banks}
        return replace(self.state, taps={**self.state.taps, **taps}, capacitors={**self.state.capacitors, **steps})


def phase_flow(grid: Grid, state: State, live: Collection[int], stance: Stance = "frozen") -> PhaseFlow | None:
    zones = frozenset(live)
    circuit = energised(grid, state, zones)
    rest = at_rest(circuit, draws_kva(grid, state), gearing(grid).in_state(state), stance)
    if rest is None:
        return None
    solution, model = rest.solution, circuit.model
    wires, is_phase = model.wires, circuit.is_live & ~model.wires.is_neutral
    nodes = np.flatnonzero(np.bincount(wires.node[circuit.is_inside], minlength=len(grid.node_kv)))
    lowest = np.full(len(grid.node_kv), np.inf)
    np.minimum.at(lowest, wires.node[is_phase], np.abs(solution.volts[is_phase]))
    branches = np.flatnonzero(circuit.is_inside[model.end_conductor[model.first_end[:-1]]])
    kva = solution.volts[model.end_conductor] * solution.end_i.conj() * PHASE_KVA
    sides = np.column_stack((model.first_end[:-1], model.first_far_end)).ravel()
    into = np.add.reduceat(kva, sides).reshape(-1, 2) if len(sides) else np.zeros((0, 2), dtype=complex)
    volts = np.where(lowest < np.inf, lowest, 0.0)[nodes].astype(complex)
    given = source_kva(solution)
    return PhaseFlow(
        grid, nodes, volts, branches, into[branches], source_kva=given, state=state, zones=zones, rest=rest
    )


@excesses.register
def _(flow: PhaseFlow) -> dict[Limit, float]:
    table = margins(flow.grid)
    excess = table.excess(flow.rest.solution)
    return {table.limits[column]: float(excess[column]) for column in np.flatnonzero(excess > TOLERANCE).tolist()}
