"""A built model loaded into HiGHS, where cuts can be added without going back through Pyomo."""

import cmath
import math
from collections.abc import Iterable

import numpy as np
from pyomo.repn import generate_standard_repn
from scipy.sparse import csr_array, diags_array

from ...grid.sweep import Reals
from ..highs import Program
from .model import Model, Term

_FIRST_TANGENTS = (0.4, 0.12)  # as shares of the largest flow
_TYPICAL_ANGLE = 0.45
_LEAST_SCALE = 1e-4


class Compiled:
    def __init__(self, model: Model) -> None:
        variables = [*model.pyomo.amounts.values(), *model.pyomo.choices.values()]
        self._column = {id(variable): column for column, variable in enumerate(variables)}
        self.size = len(variables)
        low = np.array([-math.inf if v.lb is None else v.lb for v in variables], dtype=float)
        high = np.array([math.inf if v.ub is None else v.ub for v in variables], dtype=float)
        self.program = Program(low, high, [variable.is_binary() for variable in variables])
        sides = [rule.to_bounded_expression(evaluate_bounds=True) for rule in model.pyomo.rules.values()]
        self._add(
            self.linear(body for _, body, _ in sides),
            np.array([-math.inf if least is None else least for least, _, _ in sides], dtype=float),
            np.array([math.inf if most is None else most for _, _, most in sides], dtype=float),
        )
        self._cutoff = range(0)
        cones = model.cones
        self._p, self._q = self.linear(cone.p for cone in cones), self.linear(cone.q for cone in cones)
        self._bound, self._scale = self.linear(c.bound for c in cones), self.linear(c.scale for c in cones)
        most = np.array([cone.most_pu for cone in cones])
        for share in _FIRST_TANGENTS if cones else ():
            self._add_tangents(np.arange(len(cones)), most * cmath.rect(share, _TYPICAL_ANGLE))

    def column(self, variable: Term) -> int:
        return self._column[id(variable)]

    def linear(self, terms: Iterable[Term]) -> csr_array:
        """A row for each term. The last column holds its constant."""
        starts, columns, factors = [0], [], []
        for term in terms:
            form = generate_standard_repn(term, quadratic=False)
            columns += [*(self._column[id(variable)] for variable in form.linear_vars), self.size]
            factors += [*form.linear_coefs, form.constant]
            starts.append(len(columns))
        return csr_array((np.array(factors, dtype=float), columns, starts), shape=(len(starts) - 1, self.size + 1))

    def values(self, terms: Iterable[Term], point: Reals) -> Reals:
        return np.asarray(self.linear(terms) @ np.append(point, 1.0))

    def at_least(self, term: Term, least: float) -> None:
        self._add(self.linear([term]), np.array([least]), np.array([math.inf]))

    def replace_cutoff(self, *terms: Term) -> None:
        """Require each term not to be negative, in place of those given last time."""
        for row in self._cutoff:
            self.program.free_row(row)
        self._cutoff = range(self.program.rows, self.program.rows + len(terms))
        for term in terms:
            self.at_least(term, 0.0)

    def cut_cones(self, point: Reals, precision: float) -> int:
        """Add the tangent to each cone that `point` is outside. Returns how many."""
        whole = np.append(point, 1.0)
        power, scale = self._p @ whole + 1j * (self._q @ whole), self._scale @ whole
        needed = np.abs(power) ** 2 / np.maximum(scale, _LEAST_SCALE)
        rows = np.flatnonzero((scale > _LEAST_SCALE) & (needed - self._bound @ whole > precision * (1e-2 + needed)))
        self._add_tangents(rows, power[rows] / scale[rows])
        return len(rows)

    def _add_tangents(self, rows: np.ndarray, slopes: np.ndarray) -> None:
        if len(rows):
            cuts = (
                self._bound[rows]
                - diags_array(2 * slopes.real) @ self._p[rows]
                - diags_array(2 * slopes.imag) @ self._q[rows]
                + diags_array(np.abs(slopes) ** 2) @ self._scale[rows]
            )
            self._add(csr_array(cuts), np.zeros(len(rows)), np.full(len(rows), math.inf))

    def _add(self, rows: csr_array, low: Reals, high: Reals) -> None:
        constants = rows[:, [self.size]].toarray().ravel()
        matrix = rows[:, : self.size]
        self.program.add_rows(matrix.indptr[:-1], matrix.indices, matrix.data, low - constants, high - constants)
