"""One feeder's estimate, in two passes.

The first expects every load to be roughly nominal. That gives flow meters something to be checked against, which
they otherwise lack, and so finds the bad ones. The second drops those expectations wherever the meters suffice.
"""

from collections import defaultdict

import numpy as np

from ..grid.branches import BASE_KVA
from ..grid.model import Grid
from ..grid.network import Load
from ..grid.state import State
from .bad_data import Suspect, SuspectScore, chi_square_limit, convict, threshold
from .equations import Equations, Phasors
from .feeders import MeteredFeeder
from .least_squares import LeastSquares
from .levels import MOST_CREDIBLE_LEVEL, Levels
from .readings import Measurement

_MOST_ROUNDS = 40
_MOST_ZEROING_ROUNDS = 8
_DROPPED = 1e4  # on the sigma of a pseudo-measurement: it then only keeps the matrix regular
_WEAKENED = 30.0  # for areas between ammeters, which are blind to a change at right angles to their current
_LOOSENING = {"power": (_DROPPED, _DROPPED), "active": (_DROPPED, 1.0), "current": (_WEAKENED, 1.0)}
_FREE_SOURCE_SIGMA_PU = 0.1
_GENERATION_FIRMNESS = 0.1


class FeederFit:
    """Fits one feeder's loads to its measurements, and rejects those that disagree."""

    def __init__(self, grid: Grid, state: State, feeder: MeteredFeeder) -> None:
        self.feeder = feeder
        self._state = state
        self._levels = Levels(grid, state, feeder)
        self._equations = equations = Equations(grid, state, feeder, self._levels)
        self._first_meter = 2 * equations.size
        self._level_rows = slice(2 * equations.first_level, self._first_meter)
        sigma = np.zeros(len(equations.wanted))
        sigma[self._level_rows] = [part for level in self._levels.all for part in level.sigmas]
        sigma[self._first_meter :] = [measurement.sigma for measurement in (*feeder.measurements, *equations.guides)]
        first_guide = self._first_meter + len(feeder.measurements)
        self._guide_rows = {guide.switch: row for row, guide in enumerate(equations.guides, first_guide)}
        self._fit = LeastSquares(equations, sigma)
        self._freed: set[int] = set()
        """The first rows of the levels and sources that the meters have overruled."""
        self._dropped_count = 0
        self._observed: set[int] = set()
        self.rejected: list[tuple[Measurement, float]] = []
        """Each with its normalised residual."""

    def run(self) -> bool:
        """False if no state fits."""
        try:
            if not self._remove_bad_data():
                return False
        except (RuntimeError, np.linalg.LinAlgError):  # singular
            return False
        if self.feeder.measurements:
            self._drop_needless_pseudo_measurements()
        return True

    def forbid_negative_demand(self) -> None:
        """Where noise has made a consumer's demand negative, hold it at zero, so that its neighbours' falls too."""
        fit, first = self._fit, self._equations.first_level
        for _ in range(_MOST_ZEROING_ROUNDS):
            negative = [
                2 * (first + index)
                for index in self._observed
                if (level := self._levels.all[index]).kind == "area"
                and 2 * (first + index) not in self._freed
                and (fit.x[first + index] * level.expected_pu).real < -1e-3 * abs(level.expected_pu)
            ]
            if not negative:
                return
            # An area's row compares it with the feeder, so that level is held too.
            rows = [2 * first, 2 * first + 1, *negative, *(row + 1 for row in negative)]
            wanted = [fit.x[first].real, fit.x[first].imag]
            self._equations.wanted[rows] = wanted + [-part for part in wanted for _ in negative]
            fit.sigma[rows] = 1e-4
            if not self._solve_or_keep():
                return

    @property
    def objective(self) -> float:
        return self._fit.objective

    @property
    def degrees_of_freedom(self) -> int:
        return max(len(self.trusted()) - self._dropped_count, 0)

    def node_v(self) -> dict[int, complex]:
        return dict(zip(self._equations.column, self._fit.x.tolist(), strict=False))

    def load_kva(self) -> dict[str, complex]:
        """At nominal voltage, before any shedding."""
        values = self._fit.x[self._equations.first_level :].tolist()
        return {
            load.id: value * level.expected_pu * BASE_KVA / (1 - self._state.shed.get(load.id, 0.0))
            for level, value in zip(self._levels.all, values, strict=True)
            if isinstance(load := level.element, Load)
        }

    def assumed_loads(self) -> list[str]:
        """Those that no meters single out, so that their nominal value counts."""
        levels = enumerate(self._levels.all)
        return [lv.element.id for index, lv in levels if isinstance(lv.element, Load) and index not in self._observed]

    def overruled_sources(self) -> list[int]:
        return [node for index, node in enumerate(self.feeder.source_v_pu) if 2 * index in self._freed]

    def trusted(self) -> list[Measurement]:
        in_use = self._fit.in_use[self._first_meter :].tolist()
        return [measurement for measurement, used in zip(self.feeder.measurements, in_use, strict=False) if used]

    def _remove_bad_data(self) -> bool:
        fit = self._fit
        fit.in_use[self._first_meter :] = False
        fit.step()
        nominal, spread = fit.x, 1.0
        fit.in_use[self._first_meter :] = True
        for _ in range(_MOST_ROUNDS):
            if not (converged := fit.solve()):
                # A wild reading leaves no solution, but stands out all the more in one step from the nominal state.
                fit.x = nominal
                fit.step()
            elif abs((busier := self._load_level()) / spread - 1) > 0.25:
                self._scale_load_sigmas(busier / spread)
                spread = busier
                continue
            count = len(self.trusted())
            least_score = threshold(count, chi_square_passed=self.objective <= chi_square_limit(count))
            verdicts = list(convict(fit, self._suspects(), least_score, self._is_credible))
            if not verdicts:
                return converged
            for verdict in verdicts:
                self._apply(verdict)
            if not converged:
                fit.x = nominal
        return fit.solve()

    def _load_level(self) -> float:
        return min(max(abs(complex(self._fit.x[self._equations.first_level])), 1.0), MOST_CREDIBLE_LEVEL)

    def _scale_load_sigmas(self, factor: float) -> None:
        """Loads that all run high stray further from each other too."""
        factors = [factor if level.parent is not None else 1.0 for level in self._levels.all]
        self._fit.sigma[self._level_rows] *= np.repeat(factors, 2)

    def _suspects(self) -> list[Suspect]:
        level_rows = range(self._level_rows.start, self._first_meter, 2)
        suspects = [Suspect("level", (row, row + 1)) for row in level_rows if self._fit.sigma[row]]
        if sum(measurement.quantity == "v_pu" for measurement in self.trusted()) > 1:
            suspects += [Suspect("source", (2 * index,)) for index in range(self._equations.source_count)]
        # A switch's flows share one current transformer.
        flows: dict[str, list[int]] = defaultdict(list)
        for row, measurement in enumerate(self.feeder.measurements, self._first_meter):
            if self._fit.in_use[row]:
                suspects.append(Suspect("meter", (row,)))
                if measurement.quantity != "v_pu":
                    flows[measurement.switch].append(row)
        return suspects + [Suspect("meter", tuple(rows)) for rows in flows.values() if len(rows) > 1]

    def _is_credible(self, suspect: Suspect, x: Phasors) -> bool:
        column = suspect.rows[0] // 2
        return self._levels.is_credible(column - self._equations.first_level, complex(x[column]))

    def _apply(self, verdict: SuspectScore) -> None:
        fit, rows = self._fit, list(verdict.suspect.rows)
        if verdict.suspect.kind == "meter":
            fit.in_use[rows] = False
            sigmas = max(verdict.score, 0.0) ** 0.5
            for measurement in (self.feeder.measurements[row - self._first_meter] for row in rows):
                self.rejected.append((measurement, sigmas))
                if measurement.quantity == "i_a" and measurement.switch in self._guide_rows:
                    fit.in_use[self._guide_rows[measurement.switch]] = False
            return
        self._freed.add(rows[0])
        least = _FREE_SOURCE_SIGMA_PU if verdict.suspect.kind == "source" else 0.0
        fit.sigma[rows] = np.maximum(3 * fit.sigma[rows], 3 * abs(verdict.errors) + least)

    def _drop_needless_pseudo_measurements(self) -> None:
        observed = self._levels.observed(self.trusted())
        factors = np.ones((len(self._levels.all), 2))
        for index, level in enumerate(self._levels.all):
            if index in observed:
                factors[index] = _LOOSENING[observed[index]]
            elif level.kind == "generation" and 2 * (self._equations.first_level + index) not in self._freed:
                factors[index] = _GENERATION_FIRMNESS  # what the meters leave open goes to the loads that it masks
        self._fit.sigma[self._level_rows] *= factors.ravel()
        if self._solve_or_keep():
            self._observed = set(observed)
            self._dropped_count = int((factors > 1).sum())

    def _solve_or_keep(self) -> bool:
        fit = self._fit
        before = fit.x, fit.objective
        if not (converged := fit.solve(turns=3)):
            fit.x, fit.objective = before
        return converged
