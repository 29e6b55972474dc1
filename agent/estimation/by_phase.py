"""An unbalanced network's loads, fitted phase by phase to what its switches measure.

The unknowns are levels, as in `levels.py`: one for each phase of each area between flow meters. The power flow turns
levels into readings. Voltmeters only check the result, since a tap that nobody reports would spoil their fit.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..grid.branches import BASE_KVA
from ..grid.flow.batchflow import catalogue, draws_kva
from ..grid.flow.sweep import Powers, Reals
from ..grid.model import Grid
from ..grid.phases.admittance import PHASE_KVA
from ..grid.phases.conductors import EARTH
from ..grid.phases.keys import NEUTRAL
from ..grid.phases.solver import PhaseSolution, energised, gearing
from ..grid.state import State
from ..grid.topology import trace
from .readings import Measurement

# Standard deviations of a level's real and imaginary part: of a feeder, of an area in it, and of one phase of that.
_SPREADS = (0.5, 0.1), (0.35, 0.15), (0.35, 0.15)
_FIRM_GENERATION = 0.01  # of the variance, where loads can take up the difference
_ROUNDS, _MOST_REJECTED = 4, 25
_MOST_SIGMAS, _MOST_VOLTAGE_ERROR_PU = 5.0, 0.05
_LEAST_FEEDER_LEVEL = 0.02


@dataclass(frozen=True)
class PhaseFit:
    solution: PhaseSolution
    load_kva: dict[str, complex]
    """Of the loads behind sound flow meters. One on several phases counts on each as much as on its heaviest."""
    rejected: list[tuple[Measurement, str]]
    objective: float
    used: int


def fit_by_phase(grid: Grid, state: State, measurements: Iterable[Measurement]) -> PhaseFit | None:
    """None if no state fits."""
    problem = _Problem(grid, state)
    found = [m for m in measurements if problem.phases_of(m)]
    flows, rejected = [m for m in found if m.quantity != "v_pu"], list[tuple[Measurement, str]]()
    while (
        (fit := problem.fitted(flows)) and len(rejected) < _MOST_REJECTED and fit.sigmas.max(initial=0) > _MOST_SIGMAS
    ):
        # A phase's flows share one current transformer.
        worst = flows[int(fit.sigmas.argmax())].reading
        rejected += ((m, f"normalised residual {fit.sigmas.max():.1f}") for m in flows if m.reading == worst)
        flows = [m for m in flows if m.reading != worst]
    if fit is None or fit.solution is None:
        return None
    errors = {m: m.value - problem.v_pu(fit.solution, m) for m in found if m.quantity == "v_pu"}
    drift = median([0.0, *errors.values()])
    rejected += (
        (m, "far from the fitted voltage") for m, by in errors.items() if abs(by - drift) > _MOST_VOLTAGE_ERROR_PU
    )
    return PhaseFit(fit.solution, fit.load_kva, rejected, fit.objective, len(flows))


class _Group(NamedTuple):
    """The legs that share one level. A feeder and an area go by the meters at their heads."""

    feeder: str
    area: str
    generates: bool
    phases: tuple[int, ...]


@dataclass(frozen=True)
class _Fitted:
    solution: PhaseSolution | None
    load_kva: dict[str, complex]
    sigmas: Reals
    objective: float


class _Problem:
    def __init__(self, grid: Grid, state: State) -> None:
        self._grid, self._state, self._feed = grid, state, trace(grid, state).feed
        self._circuit = energised(grid, state, frozenset(self._feed))
        self._model, self._taps = self._circuit.model, gearing(grid).in_state(state)
        self._leg_kva = self._model.legs.kva(draws_kva(grid, state)) * self._circuit.live_legs
        self._expected = self._circuit.solve(self._leg_kva, self._taps)

    def phases_of(self, measurement: Measurement) -> list[str]:
        own = [pole.phase for pole in self._model.wires.poles[measurement.switch] if pole.phase != NEUTRAL]
        return [phase for phase in own if measurement.reading.phase in (None, phase)]

    def v_pu(self, solution: PhaseSolution, measurement: Measurement) -> float:
        here = self._model.wires.at[self._grid.switch_nodes[measurement.switch][0]]
        return float(np.abs(solution.volts[[here[phase] for phase in self.phases_of(measurement)]]).mean())

    def fitted(self, flows: Sequence[Measurement]) -> _Fitted | None:
        if self._expected is None:
            return None
        groups, member = self._groups({m.switch for m in flows})
        if not groups:
            return _Fitted(self._expected, {}, np.zeros(0), 0.0)
        covariance, response = _covariance(groups), self._response(self._expected, member)
        solution: PhaseSolution | None = self._expected
        wanted, noise = np.array([(m.value, m.sigma**2) for m in flows]).T
        x, sigmas, objective = np.zeros(2 * len(groups)), np.zeros(0), 0.0
        for _ in range(_ROUNDS):
            if solution is None:
                break  # a wild reading leaves no solution, and stands out all the same
            values, slopes = zip(*(self._equation(solution, response, m) for m in flows), strict=True)
            jacobian = np.array(slopes)
            innovation, spread = wanted - np.array(values) + jacobian @ x, jacobian @ covariance
            weights = np.linalg.inv(spread @ jacobian.T + np.diag(noise))
            weighted = weights @ innovation
            sigmas, objective = np.abs(weighted) / np.sqrt(weights.diagonal()), float(innovation @ weighted)
            x = spread.T @ weighted
            x[: len(groups)] = x[: len(groups)].clip(min=-1)
            levels = 1 + member @ (x[: len(groups)] + 1j * x[len(groups) :])
            solution = self._circuit.solve(self._leg_kva * levels, self._taps, solution)
        return _Fitted(solution, self._loads(groups, member, levels), sigmas, objective)

    def _groups(self, metered: set[str]) -> tuple[list[_Group], csr_array]:
        """And which legs each has."""
        grid, legs, wires = self._grid, self._model.legs, self._model.wires
        meters: dict[int, tuple[str, str] | None] = {}
        for zone, step in self._feed.items():
            above = meters[step[1]] if step else None
            meters[zone] = (above[0] if above else step[0], step[0]) if step and step[0] in metered else above
        supply = self._circuit.supply[wires.strand]
        second = np.where((legs.second == EARTH) | wires.is_neutral[legs.second], legs.first, legs.second)
        numbers: dict[_Group, int] = {}
        rows, columns = [], []
        for leg in np.flatnonzero((self._leg_kva != 0) & (legs.draw < len(grid.loads) + len(grid.generators))).tolist():
            if area := meters[int(wires.zone[legs.first[leg]])]:
                phases = tuple(sorted({int(supply[legs.first[leg]]), int(supply[second[leg]])}))
                rows.append(leg)
                columns.append(
                    numbers.setdefault(_Group(*area, bool(legs.draw[leg] >= len(grid.loads)), phases), len(numbers))
                )
        return list(numbers), csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(legs.draw), len(numbers)))

    def _response(self, solution: PhaseSolution, member: csr_array) -> dict[tuple[str, str], Powers]:
        """What each group's current adds to each closed pole's."""
        model = self._model
        drawn = (model.leg_draw @ diags_array(solution.leg_i) @ member).toarray()
        leaving = model.admittance @ self._circuit.respond(-drawn) + drawn
        return self._circuit.through_poles(lambda conductor: leaving[model.place[conductor]])

    def _equation(
        self, solution: PhaseSolution, response: dict[tuple[str, str], Powers], m: Measurement
    ) -> tuple[float, Reals]:
        """What it would read, and its slopes by the levels' real parts and then their imaginary ones."""
        here, poles = (
            self._model.wires.at[self._grid.switch_nodes[m.switch][0]],
            [(m.switch, p) for p in self.phases_of(m)],
        )
        if m.axis:
            factors = [
                solution.kept_v[self._model.place[here[p]]] * m.axis.conjugate() * PHASE_KVA / BASE_KVA
                for _, p in poles
            ]
        else:  # a current of no one phase is the heaviest's
            poles = [max(poles, key=lambda pole: abs(solution.pole_i[pole]))]
            factors = [np.exp(1j * np.angle(solution.pole_i[poles[0]]))]
        value = sum(factor * np.conj(solution.pole_i[pole]) for factor, pole in zip(factors, poles, strict=True))
        slope = np.sum([factor * response[pole].conj() for factor, pole in zip(factors, poles, strict=True)], axis=0)
        return float(np.real(value)), np.concatenate((slope.real, -slope.imag))

    def _loads(self, groups: Sequence[_Group], member: csr_array, levels: Powers) -> dict[str, complex]:
        legs, draws = self._model.legs, catalogue(self._grid).draws
        feeder_of = {
            int(leg): groups[int(group)].feeder
            for leg, group in zip(*member.nonzero(), strict=True)
            if not groups[int(group)].generates
        }
        totals: dict[str, Reals] = {}
        for leg, feeder in feeder_of.items():
            totals[feeder] = totals.get(feeder, np.zeros(2)) + abs(self._leg_kva[leg]) * np.array([abs(levels[leg]), 1])
        found: dict[str, complex] = {}
        for leg, feeder in feeder_of.items():
            name = draws[legs.draw[leg]].id
            kva = complex(self._grid.demand_kva(self._state, self._grid.loads[name]) * levels[leg])
            if totals[feeder][0] >= _LEAST_FEEDER_LEVEL * totals[feeder][1]:  # else its meters are stuck at zero
                found[name] = max(kva, found.get(name, 0j), key=abs)
        return found


def _covariance(groups: Sequence[_Group]) -> Reals:
    feeder, area, generates = (np.array([group[part] for group in groups]) for part in range(3))
    consuming = np.outer(~generates, ~generates)
    shared = (feeder[:, None] == feeder) & consuming, (area[:, None] == area) & consuming
    masked = generates & np.isin(area, area[~generates])
    own, size = np.diag(np.where(masked, _FIRM_GENERATION, 1.0)), len(groups)
    found = np.zeros((2 * size, 2 * size))
    for part, place in enumerate((slice(size), slice(size, None))):
        found[place, place] = sum(spread[part] ** 2 * tie for spread, tie in zip(_SPREADS, (*shared, own), strict=True))
    return found
