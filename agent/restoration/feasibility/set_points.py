"""The taps, capacitor steps, set points and shedding that make one topology hold in every scenario."""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from ...budget import Budget
from ...grid.flow.batchflow import NO_SOLUTION
from ...grid.flow.limits import TOLERANCE
from ...grid.flow.meshed_batch import MeshedBatch
from ...grid.flow.sweep import Reals
from .cases import Cases, Control, as_settings
from .verdict import VOLTAGE_URGENCY, Verdict

_MOST_ENUMERATED = 2000
_MOST_MESHED_TAP_COMBINATIONS = 40
_FIRST_BATCH, _POINTS_PER_WORK = 16, 50
_MOST_CORRECTIONS = 12
# In falling order of importance. A share of a limit is worth the same in margin as in loading.
_PER_SHED_KW, _PER_BREAKER, _PER_MOVE, _PER_MARGIN, _PER_LOADING, _PER_SET_POINT_RANGE = 1e4, 1e3, 1.0, 100.0, 0.1, 1e-3
_WANTED_MARGIN = 0.002  # so that noise in the live estimate does not put a set point past a limit
_ON_THE_LIMIT = 1e-6


class SetPointSearch:
    """`allowed` is the excess that may stay, by scenario and limit."""

    def __init__(self, cases: Cases, allowed: Reals, budget: Budget) -> None:
        self._cases, self._allowed, self._budget = cases, allowed, budget
        self._controls = cases.controls
        self._all_rows = list(range(len(allowed)))
        self._rated = cases.flow.rated_columns
        self._urgency = np.ones(allowed.shape[1])
        self._urgency[cases.flow.voltage_columns] = VOLTAGE_URGENCY
        self._threshold = cases.problem.policy.loading_threshold

    def settle(self, at_home: Reals) -> Verdict:
        """`at_home` is the excess with no control turned."""
        over = at_home - self._allowed
        row, column = np.unravel_index(over.argmax(), over.shape)
        if over[row, column] <= TOLERANCE:
            return self._holding(self._cases.home, at_home)
        spans = [control.high - control.low + 1 for control in self._controls]
        taps = math.prod(
            span for span, control in zip(spans, self._controls, strict=True) if control.device.kind == "tap"
        )
        countable = all(control.whole or control.low == control.high for control in self._controls)
        each_a_model = isinstance(self._cases.flow, MeshedBatch) and taps > _MOST_MESHED_TAP_COMBINATIONS
        certain = countable and math.prod(spans) <= _MOST_ENUMERATED and not each_a_model
        found = None if not self._controls else self._enumerate([int(row)]) if certain else self._correct([int(row)])
        verdict = Verdict(False) if found is None else self._holding(*found)
        return replace(
            verdict,
            worst=self._cases.flow.limits[column],
            excess=float(over[row, column]),
            certain=certain or verdict.clean,
            distress=float(np.maximum(over[row], 0) @ self._urgency),
            scenario=int(row),
        )

    def _holding(self, point: Reals, excess: Reals) -> Verdict:
        [(shed, breakers, moves)] = self._prices(point[None])
        settings, strain = (
            as_settings(self._controls, point.tolist()),
            self._loading(excess) + 1e-3 * float(excess.max()),
        )
        return Verdict(True, settings=settings, shed=shed, breakers=breakers, moves=moves, strain=strain)

    def _prices(self, points: Reals) -> list[tuple[float, int, float]]:
        """Of each point: the weighted load shed, the load breakers open, and the positions moved."""
        controls = self._controls
        shed = points @ np.array([control.weight for control in controls])
        breakers = (points @ np.array([control.quantity == "rejected" for control in controls])).round().astype(int)
        moves = np.abs(points - self._cases.home) @ np.array([control.quantity == "position" for control in controls])
        return list(zip(shed.round(9).tolist(), breakers.tolist(), moves.tolist(), strict=True))

    def _loading(self, excess: Reals) -> float:
        """Squared loading above the threshold's square, summed over branches and scenarios."""
        return float(np.maximum((excess[:, self._rated] + 1) ** 2 - self._threshold**2, 0).sum())

    def _excess(self, points: Reals, rows: list[int]) -> Reals:
        self._budget.spend(len(points) / _POINTS_PER_WORK)
        return self._cases.excess(points, rows, self._cases.state.tripped_generators)

    def _enumerate(self, rows: list[int]) -> tuple[Reals, Reals] | None:
        """Every combination, cheapest first. Each is tried on the scenarios that have failed others."""
        points = np.array(list(product(*(np.arange(control.low, control.high + 0.5) for control in self._controls))))
        prices = self._prices(points)
        order = sorted(range(len(points)), key=prices.__getitem__)
        best: tuple[tuple[float, ...], Reals, Reals] | None = None
        start, size = 0, _FIRST_BATCH
        while start < len(order) and (best is None or prices[order[start]] <= best[0][:3]):
            batch = np.array(order[start : start + size])
            over = (self._excess(points[batch], rows) - self._allowed[rows]).max(axis=(1, 2))
            for index in batch[over <= TOLERANCE]:
                if best is not None and prices[index] > best[0][:3]:
                    break
                excess = self._excess(points[[index]], self._all_rows)[0]
                by_row = (excess - self._allowed).max(axis=1)
                rank = (*prices[index], self._loading(excess))
                if by_row.max() > TOLERANCE:
                    rows = sorted({*rows, int(by_row.argmax())})
                elif best is None or rank < best[0]:
                    best = rank, points[index], excess
            start, size = start + size, size * 4
        return None if best is None else best[1:]

    def _correct(self, rows: list[int]) -> tuple[Reals, Reals] | None:
        """Linearise the AC limits at a point, solve for the best point within them, and repeat until it holds."""
        linear = _Linearised(self._cases)
        point = self._cases.home
        for _ in range(_MOST_CORRECTIONS):
            # Forward differences, towards the middle of each control's range.
            steps = np.array([max(k.high - k.low, 1) * 1e-4 for k in self._controls]) * np.where(
                point > linear.mid, -1, 1
            )
            nearby = self._excess(np.vstack([point, point + np.diag(steps)]), rows)
            if nearby.max() >= NO_SOLUTION:
                lighter = linear.lightest(point)
                if (lighter == point).all():
                    return None
                point = lighter
                continue
            slopes = ((nearby[1:] - nearby[0]) / steps[:, None, None]).reshape(len(steps), -1).T
            linear.add_limits(point, (nearby[0] - self._allowed[rows]).ravel(), slopes)
            linear.add_loading(point, nearby[0, 0, self._rated] + 1 - self._threshold, slopes[self._rated])
            if (chosen := linear.solve()) is None:
                return None
            point = chosen
            excess = self._excess(point[None], self._all_rows)[0]
            by_row = (excess - self._allowed).max(axis=1)
            # Shedding is sized to the limit itself, and not to the tolerance beyond it.
            shedding = any(
                value and control.quantity == "shed" for control, value in zip(self._controls, point, strict=True)
            )
            if by_row.max() <= (_ON_THE_LIMIT if shedding and not self._allowed.any() else TOLERANCE):
                return point, excess
            rows = sorted({*rows, int(by_row.argmax())})
        return None


class _Linearised:
    """Columns: the controls, each one's distance from home, the margin, then each rated branch's loading."""

    def __init__(self, cases: Cases) -> None:
        from ...highs import Program  # only networks with something to adjust need the solver

        self._controls = controls = cases.controls
        self._generators = cases.problem.grid.generators
        self.low, self.high = np.array([(control.low, control.high) for control in controls]).T
        self.mid = (self.low + self.high) / 2
        count, rated = len(controls), len(cases.flow.rated)
        self._margin = 2 * count
        self._program = Program(
            np.concatenate([self.low, np.zeros(count + 1 + rated)]),
            np.concatenate([self.high, self.high - self.low, [_WANTED_MARGIN], np.full(rated, np.inf)]),
            [*(control.whole for control in controls), *[False] * (count + 1 + rated)],
        )
        loads = [
            control.weight * _PER_SHED_KW + _PER_BREAKER * (control.quantity == "rejected") for control in controls
        ]
        self._program.minimise(np.array([*loads, *map(_move_cost, controls), -_PER_MARGIN, *[_PER_LOADING] * rated]))
        for index, control in enumerate(controls):
            self._program.add_row([index, count + index], [1, -1], high=control.home)
            self._program.add_row([index, count + index], [1, 1], low=control.home)
            if control.quantity == "rejected" and index and controls[index - 1].device == control.device:
                self._program.add_row([index - 1, index], [1, controls[index - 1].high], high=controls[index - 1].high)
            if control.quantity == "p_kw" and (most := self._generators[control.device.id].s_max_kva):
                self._keep_within_circle(index, most)

    def _keep_within_circle(self, index: int, s_max_kva: float, sides: int = 64) -> None:
        """A polygon inside the circle, with corners on the axes."""
        for angle in (np.arange(sides) + 0.5) * 2 * np.pi / sides:
            factors = [math.cos(angle), math.sin(angle)]
            self._program.add_row([index, index + 1], factors, high=s_max_kva * math.cos(math.pi / sides))

    def lightest(self, point: Reals) -> Reals:
        """`point` with all the load off that may be."""
        rejectable = {control.device for control in self._controls if control.quantity == "rejected"}
        return np.array(
            [
                value if k.device.kind != "load" else 0.0 if k.quantity == "shed" and k.device in rejectable else k.high
                for k, value in zip(self._controls, point, strict=True)
            ]
        )

    def add_limits(self, point: Reals, over: Reals, slopes: Reals) -> None:
        reach = np.maximum(slopes * (self.low - point), slopes * (self.high - point)).sum(axis=1)
        movable = np.abs(slopes) @ (self.high - self.low) > _ON_THE_LIMIT
        for row in np.flatnonzero((over > TOLERANCE) | (movable & (over + reach > 0))):
            columns = [*range(len(point)), self._margin]
            self._program.add_row(columns, [*slopes[row], 1], high=slopes[row] @ point - over[row])

    def add_loading(self, point: Reals, above: Reals, slopes: Reals) -> None:
        for row in np.flatnonzero(above > 0):
            columns = [*range(len(point)), self._margin + 1 + int(row)]
            self._program.add_row(columns, [*slopes[row], -1], high=slopes[row] @ point - above[row])

    def solve(self) -> Reals | None:
        values = self._program.solve().values
        if values is None:
            return None
        point = values[: len(self._controls)]
        point = np.where([control.whole for control in self._controls], point.round(), point.round(9))
        return np.asarray(point.clip(self.low, self.high) + 0.0)


def _move_cost(control: Control) -> float:
    if control.device.kind == "generator":
        return _PER_SET_POINT_RANGE / max(control.high - control.low, 1)
    return _PER_MOVE if control.quantity == "position" else 0.0
