"""Loads any linear Pyomo model into HiGHS, where rows can then be added without going back through Pyomo."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective, Var
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.repn import generate_standard_repn

from ...grid.flow.sweep import Reals, Rows
from ...highs import Program

Term = Any
"""A number, a Pyomo variable or an expression."""

_NUMBERS = (float, int)


# Not scipy.sparse: once SciPy is loaded Pyomo imports much more of it, which doubles the solver's start-up and size.
@dataclass(frozen=True)
class Linear:
    """Linear terms, one a row, as a list of entries."""

    rows: Rows
    columns: Rows
    factors: Reals
    constants: Reals

    def at(self, point: Reals) -> Reals:
        return self.constants + np.bincount(self.rows, self.factors * point[self.columns], len(self.constants))

    def scaled(self, by: Reals) -> "Linear":
        return Linear(self.rows, self.columns, self.factors * by[self.rows], self.constants * by)

    def only(self, rows: Rows) -> "Linear":
        """The rows must be in rising order."""
        kept = np.isin(self.rows, rows)
        return Linear(rows.searchsorted(self.rows[kept]), self.columns[kept], self.factors[kept], self.constants[rows])

    def __add__(self, other: "Linear") -> "Linear":
        """The two must have no variable of a row in common."""
        return Linear(
            np.concatenate((self.rows, other.rows)),
            np.concatenate((self.columns, other.columns)),
            np.concatenate((self.factors, other.factors)),
            self.constants + other.constants,
        )


class Loaded:
    """A Pyomo model's variables, active constraints and objective, as a `Program` with a column for each variable.

    The constraint components in `leave_out` are skipped. Any other that is not linear raises ValueError.
    The program always minimises, and its objective has no constant.
    """

    def __init__(self, model: Any, leave_out: Collection[Any] = ()) -> None:
        variables = [variable for family in model.component_objects(Var) for variable in family.values()]
        self._column = {id(variable): column for column, variable in enumerate(variables)}
        self.size = len(variables)
        low, high = _sides([(x.value, x.value) if x.fixed else x.bounds for x in variables])
        self.program = Program(low, high, [variable.is_integer() for variable in variables])
        skipped = set(map(id, leave_out))
        families = (family for family in model.component_objects(Constraint, active=True) if id(family) not in skipped)
        rows = [_as_row(rule) for family in families for rule in family.values() if rule.active]
        self.add_rows(self._differences(row[0] for row in rows), *_sides([row[1] for row in rows]))
        for objective in model.component_data_objects(Objective, active=True):
            self.minimise(objective.expr if objective.is_minimizing() else -objective.expr)

    def column(self, variable: Term) -> int:
        return self._column[id(variable)]

    def linear(self, terms: Iterable[Term]) -> Linear:
        return self._differences((term, 0) for term in terms)

    def values(self, terms: Iterable[Term], point: Reals) -> Reals:
        return self.linear(terms).at(point)

    def minimise(self, term: Term) -> None:
        form, costs = self.linear([term]), np.zeros(self.size)
        costs[form.columns] = form.factors
        self.program.minimise(costs)

    def at_least(self, term: Term, least: float) -> None:
        self.add_rows(self.linear([term]), np.array([least]), np.array([math.inf]))

    def add_rows(self, terms: Linear, low: Reals, high: Reals) -> None:
        order = np.argsort(terms.rows, kind="stable")
        starts = terms.rows[order].searchsorted(np.arange(len(low)))
        low, high = low - terms.constants, high - terms.constants
        self.program.add_rows(starts, terms.columns[order], terms.factors[order], low, high)

    def _differences(self, pairs: Iterable[tuple[Term, Term]]) -> Linear:
        lengths: list[int] = []
        columns: list[int] = []
        factors: list[float] = []
        constants: list[float] = []
        for left, right in pairs:
            row: dict[int, float] = {}
            constants.append(self._gather(left, 1.0, row) + self._gather(right, -1.0, row))
            lengths.append(len(row))
            columns += row
            factors += row.values()
        rows = np.repeat(np.arange(len(lengths)), lengths)
        return Linear(rows, np.array(columns, dtype=int), np.array(factors, float), np.array(constants, float))

    def _gather(self, term: Term, scale: float, row: dict[int, float]) -> float:
        """Add `scale` times the term's factors to `row`, and return as much of its constant.

        The common forms are walked here, since Pyomo's general walker was half the time of building and loading.
        """
        kind = type(term)
        if kind in _NUMBERS:
            return scale * float(term)
        if (column := self._column.get(id(term))) is not None:
            row[column] = row.get(column, 0.0) + scale
            return 0.0
        if kind is LinearExpression or kind is SumExpression:
            return sum([self._gather(part, scale, row) for part in term.args])
        if kind is MonomialTermExpression or kind is ProductExpression:
            factor, rest = term.args
            if type(factor) in _NUMBERS:
                return self._gather(rest, scale * factor, row)
        if kind is NegationExpression:
            return self._gather(term.args[0], -scale, row)
        form = generate_standard_repn(term, quadratic=False)
        if not form.is_linear():
            raise ValueError(f"HiGHS takes only linear terms, not {term}")
        for variable, factor in zip(form.linear_vars, form.linear_coefs, strict=True):
            self._gather(variable, scale * factor, row)
        return scale * float(form.constant)


_Range = tuple[float | None, float | None]


def _as_row(rule: Any) -> tuple[tuple[Term, Term], _Range]:
    """Two terms, and the range of their difference."""
    relation = rule.expr
    if type(relation) is InequalityExpression:
        return relation.args, (None, 0.0)
    if type(relation) is EqualityExpression:
        return relation.args, (0.0, 0.0)
    low, body, high = rule.to_bounded_expression(evaluate_bounds=True)
    return (body, 0), (low, high)


def _sides(ranges: list[_Range]) -> tuple[Reals, Reals]:
    return (
        np.array([-math.inf if low is None else low for low, _ in ranges], dtype=float),
        np.array([math.inf if high is None else high for _, high in ranges], dtype=float),
    )
