"""A built model loaded into HiGHS, where cuts can be added without going back through Pyomo."""

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from pyomo.repn import generate_standard_repn

from ...grid.flow.sweep import Powers, Reals, Rows
from ...highs import Program
from .model import Model, Term

_FIRST_TANGENTS = (0.4, 0.12)  # as shares of the largest flow
_TYPICAL_ANGLE = 0.45
_LEAST_SCALE = 1e-4


# Not scipy.sparse: once SciPy is loaded Pyomo imports much more of it, which doubles the solver's start-up and size.
@dataclass(frozen=True)
class _Linear:
    """Linear terms, one a row, as a list of entries."""

    rows: Rows
    columns: Rows
    factors: Reals
    constants: Reals

    def at(self, point: Reals) -> Reals:
        return self.constants + np.bincount(self.rows, self.factors * point[self.columns], len(self.constants))

    def scaled(self, by: Reals) -> "_Linear":
        return _Linear(self.rows, self.columns, self.factors * by[self.rows], self.constants * by)

    def __add__(self, other: "_Linear") -> "_Linear":
        """The two must have no variable of a row in common."""
        return _Linear(
            np.concatenate((self.rows, other.rows)),
            np.concatenate((self.columns, other.columns)),
            np.concatenate((self.factors, other.factors)),
            self.constants + other.constants,
        )


class Compiled:
    def __init__(self, model: Model) -> None:
        variables = [*model.pyomo.amounts.values(), *model.pyomo.choices.values()]
        self._column = {id(variable): column for column, variable in enumerate(variables)}
        self.size = len(variables)
        low, high = _bounds([(variable.lb, variable.ub) for variable in variables])
        self.program = Program(low, high, [variable.is_binary() for variable in variables])
        sides = [rule.to_bounded_expression(evaluate_bounds=True) for rule in model.pyomo.rules.values()]
        self._add(self._linear(body for _, body, _ in sides), *_bounds([(least, most) for least, _, most in sides]))
        self._cutoff = range(0)
        cones = model.cones
        self._p, self._q = self._linear(cone.p for cone in cones), self._linear(cone.q for cone in cones)
        self._bound, self._scale = self._linear(c.bound for c in cones), self._linear(c.scale for c in cones)
        for share in _FIRST_TANGENTS:
            slopes = np.array([cmath.rect(share * cone.most_pu, _TYPICAL_ANGLE) for cone in cones], dtype=complex)
            self._add_tangents(np.arange(len(cones)), slopes)

    def column(self, variable: Term) -> int:
        return self._column[id(variable)]

    def values(self, terms: Iterable[Term], point: Reals) -> Reals:
        return self._linear(terms).at(point)

    def at_least(self, term: Term, least: float) -> None:
        self._add(self._linear([term]), np.array([least]), np.array([math.inf]))

    def replace_cutoff(self, *terms: Term) -> None:
        """Require each term not to be negative, in place of those given last time."""
        for row in self._cutoff:
            self.program.free_row(row)
        self._cutoff = range(self.program.rows, self.program.rows + len(terms))
        for term in terms:
            self.at_least(term, 0.0)

    def cut_cones(self, point: Reals, precision: float) -> int:
        """Add the tangent to each cone that `point` is outside. Returns how many."""
        power, scale = self._p.at(point) + 1j * self._q.at(point), self._scale.at(point)
        slopes = (power / np.maximum(scale, _LEAST_SCALE)).astype(complex)
        needed = np.abs(power * slopes)
        cones = np.flatnonzero((scale > _LEAST_SCALE) & (needed - self._bound.at(point) > precision * (1e-2 + needed)))
        self._add_tangents(cones, slopes)
        return len(cones)

    def _linear(self, terms: Iterable[Term]) -> _Linear:
        forms = [generate_standard_repn(term, quadratic=False) for term in terms]
        return _Linear(
            np.array([row for row, form in enumerate(forms) for _ in form.linear_vars], dtype=int),
            np.array([self.column(variable) for form in forms for variable in form.linear_vars], dtype=int),
            np.array([factor for form in forms for factor in form.linear_coefs], dtype=float),
            np.array([form.constant for form in forms], dtype=float),
        )

    def _add_tangents(self, cones: Rows, slopes: Powers) -> None:
        every = (
            self._bound
            + self._p.scaled(-2 * slopes.real)
            + self._q.scaled(-2 * slopes.imag)
            + self._scale.scaled(np.abs(slopes) ** 2)
        )
        kept = np.isin(every.rows, cones)
        rows = cones.searchsorted(every.rows[kept])
        chosen = _Linear(rows, every.columns[kept], every.factors[kept], every.constants[cones])
        self._add(chosen, np.zeros(len(cones)), np.full(len(cones), math.inf))

    def _add(self, terms: _Linear, low: Reals, high: Reals) -> None:
        order = np.argsort(terms.rows, kind="stable")
        starts = terms.rows[order].searchsorted(np.arange(len(low)))
        low, high = low - terms.constants, high - terms.constants
        self.program.add_rows(starts, terms.columns[order], terms.factors[order], low, high)


def _bounds(pairs: list[tuple[float | None, float | None]]) -> tuple[Reals, Reals]:
    return (
        np.array([-math.inf if low is None else low for low, _ in pairs], dtype=float),
        np.array([math.inf if high is None else high for _, high in pairs], dtype=float),
    )
