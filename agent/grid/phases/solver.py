"""The unbalanced power flow: a fixed point on the factored admittance matrix of one topology."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from ..flow.batchflow import catalogue
from ..flow.sweep import Powers, Reals
from ..graphs import Groups, through_tree
from ..model import Grid
from ..state import State
from ..topology import normal_feed
from .conductors import EARTH, Pole
from .reduction import LEAK_PU, Sparse, reduction

PRECISION_PU = 2e-5
"""Of the last step. What then remains is about a tenth of it."""
_MOST_STEPS = 60
_MOST_KEPT = 24


@dataclass(frozen=True, eq=False)
class PhaseSolution:
    """In per unit. `taps` are the positions of the geared spans, and need not be whole."""

    circuit: "Energised"
    taps: Reals
    kept_v: Powers
    leg_i: Powers
    leg_v: Powers
    geared_i: Powers
    """Into each end of the geared spans."""

    @cached_property
    def volts(self) -> Powers:
        """At every conductor, and none at a dead one."""
        return np.asarray(self.induced * self.circuit.is_live)

    @cached_property
    def induced(self) -> Powers:
        """With what a dead conductor picks up from its neighbours."""
        model = self.circuit.model
        return np.asarray(model.spread @ self.kept_v - model.sag @ self.leg_i)

    @cached_property
    def end_i(self) -> Powers:
        """Into each end of every span."""
        model = self.circuit.model
        amperes = model.into_ends @ self.induced
        amperes[model.geared_ends] = self.geared_i
        return np.asarray(amperes * self.circuit.is_live[model.end_conductor])

    @cached_property
    def leaving(self) -> Powers:
        """The current that leaves each conductor, other than through switches and sources."""
        model = self.circuit.model
        leaving = np.asarray(model.legs.across.T @ self.leg_i)
        np.add.at(leaving, model.end_conductor, self.end_i)
        return leaving

    @cached_property
    def source_i(self) -> dict[str, Powers]:
        model = self.circuit.model
        supplies = ((bus, *model.sources[bus]) for bus in self.circuit.sources)
        return {bus: admittance @ (volts - self.kept_v[places]) for bus, places, admittance, volts in supplies}

    @cached_property
    def pole_i(self) -> dict[tuple[str, str], complex]:
        """By closed switch and phase, from its own bus to its far side."""
        return self.circuit.through_poles(self.leaving.__getitem__)


class Steering(Protocol):
    def __call__(self, solution: PhaseSolution) -> Reals:
        """The taps to go on with."""


class Energised:
    """The zones that are live together. A closed pole has no impedance, so its two conductors are solved as one."""

    def __init__(self, grid: Grid, switching: State, zones: frozenset[int]) -> None:
        self.model = model = reduction(grid)
        wires, legs = model.wires, model.legs
        self.supply = wires.supplies(switching, zones)
        self.lacking_a_phase = wires.lacking_a_phase(self.supply >= 0, zones)
        inside = np.zeros(len(grid.zones), dtype=bool)
        inside[list(zones)] = True
        self.is_inside = inside[wires.zone]
        self.is_live = self.is_inside & ((self.supply >= 0)[wires.strand] | wires.is_neutral)
        self.live_legs = self.is_live[legs.first] & (self.is_live[legs.second] | (legs.second == EARTH))
        self.sources = [
            bus for bus in grid.sources if grid.bus_zone(bus) in zones and bus not in switching.lost_sources
        ]
        self.closed: list[tuple[str, Pole]] = [
            (name, pole)
            for name, poles in wires.poles.items()
            if name not in switching.opened and zones.issuperset(grid.switch_zones[name])
            for pole in poles
            if (name, pole.phase) not in switching.open_poles
        ]
        self._factor()
        self.solved: dict[object, object] = {}
        """For callers to keep solutions in, which then last as long as it does."""

    def _factor(self) -> None:
        model, joined = self.model, Groups()
        ends = [conductor for _, pole in self.closed for conductor in pole[1:]]
        for _, pole in self.closed:
            joined.join(pole.near, pole.far)
        stands_for = np.arange(len(model.kept))
        stands_for[model.place[ends]] = model.place[list(map(joined.find, ends))]
        is_solved = self.is_inside[model.kept]
        is_row = is_solved & (stands_for == np.arange(len(stands_for)))
        size = int(is_row.sum())
        # All that is outside shares one last row, whose voltage is none.
        self._row = row = np.where(is_solved, (is_row.cumsum() - 1)[stands_for], size)
        self._gather: Sparse = csc_array((is_solved + 0j, row, np.arange(len(row) + 1)), shape=(size + 1, len(row)))
        fixed, used = model.admittance, is_solved[model.admittance.row]
        dead = row[is_solved & ~self.is_live[model.kept]]
        parts = [
            (row[fixed.row[used]], row[fixed.col[used]], fixed.data[used]),
            (dead, dead, np.full(len(dead), LEAK_PU)),
        ]
        self._supplied = np.zeros(len(row), dtype=complex)
        for places, admittance, volts in map(model.sources.__getitem__, self.sources):
            parts.append((row[places].repeat(len(places)), np.tile(row[places], len(places)), admittance.ravel()))
            self._supplied[places] += admittance @ volts
        rows, columns, values = map(np.concatenate, zip(*parts, ([size], [size], [1.0]), strict=True))
        matrix = csc_array((values, (rows, columns)), shape=(size + 1, size + 1))
        try:
            self._factors: Sparse = splu(
                matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, panel_size=1, relax=1
            )
        except RuntimeError:  # it is singular
            self._factors = None

    @property
    def is_solvable(self) -> bool:
        return self._factors is not None

    def respond(self, injected: Powers) -> Powers:
        """The kept conductors' voltages from these currents into them, with the sources at none. It takes columns."""
        assert self._factors
        return np.asarray(self._factors.solve(self._gather @ injected)[self._row])

    def solve(
        self,
        leg_kva: Powers,
        taps: Reals,
        start: PhaseSolution | None = None,
        steer: Steering | None = None,
        precision_pu: float = PRECISION_PU,
    ) -> PhaseSolution | None:
        """None if it does not converge.

        The factors hold the taps where the file has them. A tap that is elsewhere adds a voltage in series and a
        current beside it, both from the step before, so no tap needs new factors.
        """
        if not self.is_solvable:
            return None
        model, legs = self.model, self.model.legs
        admittance = legs.rated_admittance(leg_kva) * self.live_legs
        now, at_geared = start or self._first_guess(), model.at_geared
        scale, scale_before = self._scale(taps), self._scale(now.taps)
        for _ in range(_MOST_STEPS):
            leg_i, v_geared = legs.currents(admittance, now.leg_v), now.kept_v[at_geared]
            injected, boost = self._supplied - model.leg_draw @ leg_i, (scale - 1) * v_geared * scale_before / scale
            if boost.any():
                injected -= model.onto_geared @ (
                    model.geared_admittance @ boost + (scale - 1) * now.geared_i / scale_before
                )
            kept_v = self.respond(injected)
            leg_v = model.leg_spread @ kept_v - model.leg_sag @ leg_i
            geared_i = scale * (model.geared_admittance @ (kept_v[at_geared] + boost))
            moved = np.abs(np.concatenate((leg_v - now.leg_v, kept_v[at_geared] - v_geared)).view(float)).max(
                initial=0.0
            )
            now, scale_before = PhaseSolution(self, taps, kept_v, leg_i, leg_v, geared_i), scale
            if not moved < 10:
                return None
            if steer:
                scale = self._scale(taps := steer(now))
                moved = max(moved, np.abs(scale - scale_before).max(initial=0.0))
            if moved < precision_pu:
                return now
        return None

    def _first_guess(self) -> PhaseSolution:
        """The voltages of the normal state, which never depend on what was solved before."""
        usual = usual_solution(self.model.grid)
        if usual is None or (self.live_legs & ~usual.circuit.live_legs).any():
            return self.unloaded
        return replace(
            usual, circuit=self, leg_v=usual.leg_v * self.live_legs, kept_v=usual.kept_v * self.is_live[self.model.kept]
        )

    def _scale(self, taps: Reals) -> Reals:
        """For each geared end, what these taps make of its voltage, as the factors have it."""
        gears = gearing(self.model.grid)
        return np.append(gears.ratio(gears.home) / gears.ratio(taps), 1.0)[self.model.end_tap]

    @cached_property
    def unloaded(self) -> PhaseSolution:
        model, kept_v = self.model, self.respond(self._supplied)
        no_load, no_flow = np.zeros(len(self.live_legs), dtype=complex), np.zeros(len(model.end_tap), dtype=complex)
        return PhaseSolution(self, gearing(model.grid).home, kept_v, no_load, model.leg_spread @ kept_v, no_flow)

    def through_poles(self, leaving: Callable[[int], Any]) -> dict[tuple[str, str], Any]:
        """Kirchhoff's law over each cluster of closed poles, from what leaves each conductor: a number or an array."""
        joined, wires = Groups(), self.model.wires
        links = {(name, pole.phase): (pole.near, pole.far) for name, pole in self.closed}
        tree = {key: ends for key, ends in links.items() if joined.join(*ends)}
        supplied = [conductor for bus in self.sources for conductor in wires.sources[bus]]
        at_ends = {end: leaving(end) for ends in links.values() for end in ends}
        return {key: 0 * at_ends[near] for key, (near, _) in links.items()} | through_tree(tree, supplied, at_ends)


class Gearing:
    """The taps that can move, as arrays."""

    def __init__(self, grid: Grid) -> None:
        branches = list(grid.branches.values())
        geared = [branches[place] for place in reduction(grid).geared]
        self.ids = [branch.id for branch in geared]
        taps = [(t.position, t.neutral, t.step_percent / 100, t.min, t.max) for b in geared if (t := b.tap)]
        self.home, self.neutral, self.step, self.low, self.high = np.array(taps, dtype=float).reshape(-1, 5).T

    def ratio(self, taps: Reals) -> Reals:
        return np.asarray(1 + (taps - self.neutral) * self.step)

    def in_state(self, state: State) -> Reals:
        return np.array([state.taps.get(name, home) for name, home in zip(self.ids, self.home, strict=True)], float)


gearing = lru_cache(maxsize=4)(Gearing)


@lru_cache(maxsize=4)
def usual_solution(grid: Grid) -> PhaseSolution | None:
    circuit = Energised(grid, grid.normal, frozenset(normal_feed(grid)))
    leg_kva = circuit.model.legs.kva(catalogue(grid).stated_kva)
    return circuit.solve(leg_kva, gearing(grid).home, circuit.unloaded) if circuit.is_solvable else None


_recent: dict[object, Energised] = {}


def energised(grid: Grid, state: State, zones: frozenset[int]) -> Energised:
    opened = frozenset(name for name in state.opened if zones.issuperset(grid.switch_zones[name]))
    key = grid, opened, state.lost_sources, state.open_poles, zones
    circuit = _recent.pop(key, None) or Energised(
        grid, State(opened, state.lost_sources, open_poles=state.open_poles), zones
    )
    _recent[key] = circuit
    while len(_recent) > _MOST_KEPT:
        _recent.pop(next(iter(_recent))).solved.clear()  # or its solutions would keep it alive, and it them
    return circuit
