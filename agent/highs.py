"""A mixed-integer linear program in HiGHS, to which rows can be added between solves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike

from .grid.flow.sweep import Reals

# These models are small, and a good plan is in hand already. Measured, the extras took two thirds of the time.
_LEAN: dict[str, object] = {
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 0,
}


@dataclass(frozen=True)
class ProgramSolution:
    values: Reals | None
    """The best point found, if any."""
    bound: float
    """No point has a lower objective. Infinite if there is no point at all."""
    finished: bool


class Program:
    """The columns and rows of one linear program, and its solves."""

    def __init__(self, low: Reals, high: Reals, whole: Sequence[bool]) -> None:
        self._highs: Any = highspy.Highs()
        self._columns = np.arange(len(low), dtype=np.int32)
        self._whole = np.array(whole, dtype=np.uint8)
        self.set_options(output_flag=False, threads=1, mip_rel_gap=0.0, mip_abs_gap=1e-5, **_LEAN)
        self._highs.addVars(len(low), low, high)
        self.relax(relaxed=False)

    def set_options(self, **options: object) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def relax(self, *, relaxed: bool) -> None:
        self._integral = bool(self._whole.any()) and not relaxed
        self._highs.changeColsIntegrality(len(self._columns), self._columns, self._whole * self._integral)

    def minimise(self, costs: Reals) -> None:
        self._highs.changeColsCost(len(costs), self._columns, costs)

    def bound(self, column: int, low: float, high: float) -> None:
        self._highs.changeColBounds(column, low, high)

    def bound_all(self, columns: ArrayLike, low: Reals, high: Reals) -> None:
        self._highs.changeColsBounds(len(low), np.asarray(columns, dtype=np.int32), low, high)

    def bound_row(self, row: int, low: float, high: float) -> None:
        self._highs.changeRowBounds(row, low, high)

    def delete_rows(self, rows: ArrayLike) -> None:
        indices = np.asarray(rows, dtype=np.int32)
        self._highs.deleteRows(len(indices), indices)

    def row_duals(self) -> Reals:
        return np.array(self._highs.getSolution().row_dual)

    @property
    def rows(self) -> int:
        return int(self._highs.getNumRow())

    def add_row(
        self, columns: Sequence[int], factors: Sequence[float], low: float = -math.inf, high: float = math.inf
    ) -> None:
        self._highs.addRow(low, high, len(columns), np.array(columns, dtype=np.int32), np.array(factors, dtype=float))

    def add_rows(self, starts: ArrayLike, columns: ArrayLike, factors: Reals, low: Reals, high: Reals) -> None:
        """In compressed sparse rows."""
        indices = np.asarray(starts, dtype=np.int32), np.asarray(columns, dtype=np.int32)
        if self._highs.addRows(len(low), low, high, len(factors), *indices, factors) == highspy.HighsStatus.kError:
            raise RuntimeError("HiGHS refused rows of the model")

    def solve(self, seconds: float = math.inf) -> ProgramSolution:
        # A linear program's limit counts from the first solve on the object.
        self.set_options(time_limit=seconds + (0.0 if self._integral else self._highs.getRunTime()))
        if self._highs.run() == highspy.HighsStatus.kError:
            # A process has one pool of threads. If another user of HiGHS made it first, its size has to be accepted.
            self.set_options(threads=0)
            self._highs.run()
        status, info = self._highs.getModelStatus(), self._highs.getInfo()
        if status == highspy.HighsModelStatus.kInfeasible:
            return ProgramSolution(None, math.inf, finished=True)
        finished = status == highspy.HighsModelStatus.kOptimal
        found = info.primal_solution_status == highspy.kSolutionStatusFeasible
        values = np.array(self._highs.getSolution().col_value) if found else None
        if self._integral and (finished or status == highspy.HighsModelStatus.kTimeLimit):
            return ProgramSolution(values, info.mip_dual_bound, finished)
        return ProgramSolution(values, info.objective_function_value if finished else -math.inf, finished)
