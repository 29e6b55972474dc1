"""Where the taps and capacitors that move by themselves come to rest."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..branches import base_a
from ..flow.batchflow import Stance, catalogue
from ..flow.sweep import Powers, Reals
from ..model import Grid
from ..network import Capacitor, Regulator, Transformer
from ..state import Device
from .admittance import PHASE_KVA, base_ohm
from .conductors import Marks, pairs_of, phases_at_ends
from .keys import NEUTRAL
from .reduction import reduction
from .solver import PRECISION_PU, Energised, PhaseSolution, gearing, usual_solution

_TOGETHER_S = 5.0  # controls whose delays are this close act as one
_SHARE_AT_ONCE = 0.7  # of the way to the middle of the band
_MOST_MOVES = 80
_ROUGHLY_PU, _AT_AN_EDGE_PU = 1e-3, 2e-4
_MOST_KEPT = 12


@dataclass(frozen=True, eq=False)
class AtRest:
    solution: PhaseSolution
    draw_kva: Powers
    """With the capacitors as they have switched."""


class _Relays:
    """The tap controls, as arrays."""

    def __init__(self, grid: Grid) -> None:
        model, spans = reduction(grid), grid.network.spans
        found = [
            (tap, place, span, span.control)
            for tap, place in enumerate(model.geared)
            if isinstance(span := spans[place], Transformer | Regulator) and span.control
        ]
        self.gears, self.tap = gearing(grid), np.array([tap for tap, *_ in found], dtype=np.intp)
        self._sensing = np.zeros((len(found), len(model.kept)), dtype=complex)
        self._compensating, self._sides = np.zeros((2, len(found), len(model.geared_ends)), dtype=complex)
        self._at_ends = model.at_geared
        self.conductor, self._raises = np.zeros(len(found), dtype=np.intp), np.ones(len(found))
        for row, (_, place, span, control) in enumerate(found):
            side = int(control.side == "to")
            phases = phases_at_ends(span)[side]
            connection = (span.connection, span.to_connection)[side] if isinstance(span, Transformer) else None
            pairs = pairs_of(phases, connection)
            a, b = next((pair for pair in pairs if pair[0] == control.phase), pairs[0])
            node = grid.bus_node[control.bus] if control.bus else grid.branches[span.id].ends[side]
            nominal, here = math.sqrt(3) if connection == "delta" else 1.0, model.wires.at[node]
            self.conductor[row] = here[a]
            self._sensing[row, model.place[here[a]]] = 1 / nominal
            if b in here:
                self._sensing[row, model.place[here[b]]] = -1 / nominal
            first = model.geared_ends.searchsorted((model.first_far_end if side else model.first_end)[place])
            self._sides[row, first : first + len(phases)] = 1
            drop = complex(control.r_ohm, control.x_ohm) / base_ohm(grid.node_kv[node]) / nominal
            self._compensating[row, first + phases.index(a)] = drop
            self._raises[row] = 1 if span.tap and span.tap.side == control.side else -1
        controls = [control for *_, control in found]
        self.delay_s = np.array([control.delay_s for control in controls])
        self._forward = np.array([(c.v_pu, c.band_pu) for c in controls]).reshape(-1, 2).T
        in_reverse = [(c.reverse_v_pu or c.v_pu, c.reverse_band_pu or c.band_pu) for c in controls]
        self._backward = np.array(in_reverse).reshape(-1, 2).T
        self._reverse_kw = np.array([np.inf if c.reverse == "ignore" else c.reverse_kw for c in controls])
        self.to_neutral = np.array([control.reverse == "neutral" for control in controls], dtype=bool)
        self._was_reversed = np.zeros(len(found), dtype=bool)
        if usual := usual_solution(grid):
            self._was_reversed = self.reversed(usual)

    def reversed(self, solution: PhaseSolution) -> Marks:
        """With next to no power either way, a relay keeps the direction that it has in the normal state."""
        entering = self._sides @ (solution.kept_v[self._at_ends] * solution.geared_i.conj())
        return np.asarray(entering.real * PHASE_KVA > np.where(self._was_reversed, -1, 1) * self._reverse_kw)

    def errors(self, solution: PhaseSolution, is_reversed: Marks) -> tuple[Reals, Reals, Reals]:
        """How far each voltage is below the middle of its band, half that band, and what a step up adds to it."""
        across = self._sensing @ solution.kept_v
        far_side = np.abs(across) / self.gears.ratio(solution.taps)[self.tap] ** self._raises
        sensed = np.where(is_reversed, far_side, np.abs(across + self._compensating @ solution.geared_i))
        middle, band = np.where(is_reversed, self._backward, self._forward)
        return middle - sensed, band / 2, self.gears.step[self.tap] * np.where(is_reversed, -self._raises, self._raises)

    def moved_by(self, taps: Reals, steps: Reals) -> Reals:
        moved = taps.copy()
        moved[self.tap] += steps
        return np.asarray(moved.clip(self.gears.low, self.gears.high))


_relays = lru_cache(maxsize=4)(_Relays)


def finest_step_pu(grid: Grid) -> float:
    """Among the taps that move by themselves."""
    relays = _relays(grid)
    return float(min(np.abs(relays.gears.step[relays.tap]), default=0.0))


def at_rest(circuit: Energised, draw_kva: Powers, taps: Reals, stance: Stance) -> AtRest | None:
    """From these taps. None if there is no solution, or if the controls hunt."""
    legs = circuit.model.legs
    is_live = np.zeros(len(draw_kva), dtype=bool)
    is_live[legs.draw[circuit.live_legs]] = True
    draw_kva = draw_kva * is_live + 0.0
    key = draw_kva.tobytes(), taps.tobytes(), "standing" if stance == "frozen" else stance
    if key not in circuit.solved:
        found = _find(circuit, draw_kva, taps, stance)
        if len(circuit.solved) >= _MOST_KEPT:
            del circuit.solved[next(iter(circuit.solved))]
        circuit.solved[key] = found
    kept = circuit.solved[key]
    return kept if isinstance(kept, AtRest) else None


def _find(circuit: Energised, draw_kva: Powers, taps: Reals, stance: Stance) -> AtRest | None:
    if stance in ("frozen", "standing"):
        solution = circuit.solve(circuit.model.legs.kva(draw_kva), taps)
        return AtRest(solution, draw_kva) if solution else None
    start = at_rest(circuit, draw_kva, taps, "standing" if stance == "settled" else "settled")
    if start is None:
        return None
    return _settled(start) if stance == "settled" else _at_the_edge(start, 1 if stance == "high" else -1)


def _solved(start: PhaseSolution, draw_kva: Powers, taps: Reals, precision_pu: float) -> AtRest | None:
    solution = start.circuit.solve(start.circuit.model.legs.kva(draw_kva), taps, start, None, precision_pu)
    return AtRest(solution, draw_kva) if solution else None


def _settled(start: AtRest) -> AtRest | None:
    """The controls act one after another, the shortest delay first."""
    relays, seen = _relays(start.solution.circuit.model.grid), Counter[tuple[bytes, bytes]]()
    now: AtRest | None = start
    is_exact = True
    while now and seen.total() < _MOST_MOVES:
        solution, steps = now.solution, _tap_steps(relays, now.solution)
        first_s = min(relays.delay_s[steps != 0], default=math.inf)
        switching = _capacitor_steps(now, first_s + _TOGETHER_S)
        if first_s == math.inf and not switching:
            if is_exact:
                return now
            now, is_exact = _solved(solution, now.draw_kva, solution.taps, PRECISION_PU), True
            continue
        seen[key := (solution.taps.tobytes(), now.draw_kva.tobytes())] += 1
        if seen[key] > 2:
            return None
        by_s, draw_kva = min([first_s, *(delay_s for delay_s, _, _ in switching)]) + _TOGETHER_S, now.draw_kva.copy()
        for delay_s, draw, kva in switching:
            draw_kva[draw] += kva * (delay_s <= by_s)
        taps = relays.moved_by(solution.taps, steps * (relays.delay_s <= by_s))
        now, is_exact = _solved(solution, draw_kva, taps, _ROUGHLY_PU), False
    return None


def _tap_steps(relays: _Relays, solution: PhaseSolution) -> Reals:
    is_reversed, taps = relays.reversed(solution), solution.taps
    below, half_band, per_step = relays.errors(solution, is_reversed)
    wanted = np.round(below / per_step)
    steps = (
        np.sign(below / per_step) * np.maximum(np.floor(_SHARE_AT_ONCE * np.abs(wanted)), 1) * (abs(below) > half_band)
    )
    steps = np.where(is_reversed & relays.to_neutral, (relays.gears.neutral - taps)[relays.tap], steps)
    return np.asarray(relays.moved_by(taps, steps * solution.circuit.is_live[relays.conductor]) - taps)[relays.tap]


def _at_the_edge(settled: AtRest, side: int) -> AtRest | None:
    """Every regulator at the same edge of its band, between two taps if need be. That bounds wherever it may settle."""
    circuit = settled.solution.circuit
    relays = _relays(circuit.model.grid)
    is_reversed = relays.reversed(settled.solution)
    acting = circuit.is_live[relays.conductor] & ~(is_reversed & relays.to_neutral)

    def steer(solution: PhaseSolution) -> Reals:
        below, half_band, per_step = relays.errors(solution, is_reversed)
        return relays.moved_by(solution.taps, (below + side * half_band) / per_step * acting)

    leg_kva = circuit.model.legs.kva(settled.draw_kva)
    solution = circuit.solve(leg_kva, steer(settled.solution), settled.solution, steer, _AT_AN_EDGE_PU)
    return AtRest(solution, settled.draw_kva) if solution else None


def _capacitor_steps(now: AtRest, by_s: float) -> list[tuple[float, int, complex]]:
    """For each bank that would switch by then: its delay, its place among the draws, and what that adds to its kVA."""
    grid, found = now.solution.circuit.model.grid, []
    for bank in grid.capacitors.values():
        if bank.control and bank.control.delay_s <= by_s and bank.step_kvar and (way := _wanted_way(bank, now)):
            draw = catalogue(grid).draw_index[Device("capacitor", bank.id)]
            found.append((bank.control.delay_s, draw, way * complex(bank.step_kw, -bank.step_kvar)))
    return found


def steps_in(bank: Capacitor, now: AtRest) -> int:
    draw = catalogue(now.solution.circuit.model.grid).draw_index[Device("capacitor", bank.id)]
    return round(-float(now.draw_kva[draw].imag) / bank.step_kvar) if bank.step_kvar else bank.position


def _wanted_way(bank: Capacitor, now: AtRest) -> int:
    """1 to switch a step in, -1 to switch one out."""
    control, circuit = bank.control, now.solution.circuit
    if (
        control is None
        or not circuit.is_live[list(circuit.model.wires.at[circuit.model.grid.bus_node[bank.bus]].values())].any()
    ):
        return 0
    v_pu, sensed = _sensed(bank, now.solution)
    can_add, can_drop = steps_in(bank, now) < bank.steps, steps_in(bank, now) > 0
    if can_add and control.v_min_pu is not None and v_pu < control.v_min_pu:
        return 1
    if can_drop and control.v_max_pu is not None and v_pu > control.v_max_pu:
        return -1
    sign = -1 if control.senses == "v_pu" else 1
    return int(can_add and sign * sensed > sign * control.on) - int(can_drop and sign * sensed < sign * control.off)


def _sensed(bank: Capacitor, solution: PhaseSolution) -> tuple[float, float]:
    """The control's voltage, and what it goes by."""
    model, control = solution.circuit.model, bank.control
    assert control
    grid, wires = model.grid, model.wires
    node = grid.bus_node[control.bus or bank.bus]
    if control.line:
        place = model.span_place[control.line]
        is_far = grid.bus_node[grid.network.spans[place].to_bus] == node
        ends = np.arange(
            *(
                (model.first_far_end[place], model.first_end[place + 1])
                if is_far
                else (model.first_end[place], model.first_far_end[place])
            )
        )
        conductors, amperes = model.end_conductor[ends], solution.end_i[ends]
    else:
        phases = wires.phases_at(node) if control.bus else wires.phases_of(bank)
        conductors, amperes = (
            np.array([wires.at[node][phase] for phase in phases]),
            np.zeros(len(phases), dtype=complex),
        )
    letters = [wires.phase[conductor] for conductor in conductors]
    first = letters.index(control.phase) if control.phase in letters else int(letters[0] == NEUTRAL)
    volts = solution.volts[conductors]
    figures = {
        "v_pu": abs(volts[first]),
        "i_a": abs(amperes[first]) * base_a(grid.node_kv[node]),
        "kvar": (volts @ amperes.conj()).imag * PHASE_KVA,
    }
    return float(figures["v_pu"]), float(figures[control.senses])
