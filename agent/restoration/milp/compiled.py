"""A restoration model in HiGHS, with tangents in place of its cones."""

import cmath
import math
from collections.abc import Mapping

import numpy as np

from ...grid.flow.sweep import Powers, Reals, Rows
from .components import Member
from .loading import Loaded, Term
from .model import RestorationModel

_FIRST_TANGENTS = (0.4, 0.12)  # as shares of the largest flow
_TYPICAL_ANGLE = 0.45
_LEAST_SCALE = 1e-4


class Compiled(Loaded):
    def __init__(self, model: RestorationModel) -> None:
        super().__init__(model.pyomo, leave_out=model.conic)
        self._cutoff = range(0)
        cones = model.cones.values()
        self._p, self._q = self.linear(cone.p for cone in cones), self.linear(cone.q for cone in cones)
        self._bound, self._scale = self.linear(c.bound for c in cones), self.linear(c.scale for c in cones)
        if not cones:
            return
        for share in _FIRST_TANGENTS:
            slopes = np.array([cmath.rect(share * cone.most_pu, _TYPICAL_ANGLE) for cone in cones], dtype=complex)
            self._add_tangents(np.arange(len(cones)), slopes)

    def chosen(self, choices: Mapping[Member, Term], point: Reals) -> dict[Member, bool]:
        return dict(zip(choices, (self.values(choices.values(), point) > 0.5).tolist(), strict=True))

    def replace_cutoff(self, *terms: Term) -> None:
        """Require each term not to be negative, in place of those given last time."""
        for row in self._cutoff:
            self.program.bound_row(row, -math.inf, math.inf)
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

    def _add_tangents(self, cones: Rows, slopes: Powers) -> None:
        every = (
            self._bound
            + self._p.scaled(-2 * slopes.real)
            + self._q.scaled(-2 * slopes.imag)
            + self._scale.scaled(np.abs(slopes) ** 2)
        )
        self.add_rows(every.only(cones), np.zeros(len(cones)), np.full(len(cones), math.inf))
