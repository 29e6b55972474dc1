"""Weighted least squares by Gauss-Newton steps on Hachtel's augmented matrix.

It takes exact rows (a sigma of 0) beside very weak ones, which the normal equations cannot.
"""

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from .equations import Equations, Phasors, Reals

_MOST_ITERATIONS = 25
_MOST_TURNS = 6  # an ammeter's angle then stays, since a small current can swing round for ever
_SETTLED_PU = 1e-6
_SAME_SLOPES_PU = 0.03
_V_RANGE_PU = 0.3, 2.0


class LeastSquares:
    def __init__(self, equations: Equations, sigma: Reals) -> None:
        self.equations = equations
        self.sigma = sigma
        self.in_use = np.ones(len(sigma), dtype=bool)
        self.x = equations.flat_start.copy()
        self.multipliers: Reals = np.zeros(len(sigma))
        """Each row's residual over its variance."""
        self.objective = 0.0
        """The sum of the squared residuals, in sigmas."""

    def solve(self, turns: int = _MOST_TURNS) -> bool:
        """From the present `x`. False if it does not converge."""
        nodes = len(self.equations.column)
        moved = np.inf
        try:
            for iteration in range(_MOST_ITERATIONS):
                factorise = moved > _SAME_SLOPES_PU or iteration % 6 == 0
                moved = self.step(turn=factorise and iteration < turns, factorise=factorise)
                v = abs(self.x[:nodes])
                if not _V_RANGE_PU[0] < v.min() <= v.max() < _V_RANGE_PU[1]:
                    return False
                if moved < _SETTLED_PU:
                    return True
        except RuntimeError:  # SuperLU's word for a singular matrix
            pass
        return False

    def step(self, *, turn: bool = True, factorise: bool = True) -> float:
        """One linear step. It gives the most that a voltage, or a current as a share of the largest, has moved."""
        equations = self.equations
        if turn:
            equations.aim(self.x)
        if factorise:
            self._factorise()
        self.multipliers, change = self.respond((equations.wanted - equations.values(self.x)) * self.in_use)
        self.x = self.x + change
        self.objective = float(np.sum((self.multipliers * self.sigma) ** 2))
        flows = slice(len(equations.column), equations.first_level)
        largest = abs(self.x[flows]).max(initial=1e-3)
        return float(max(abs(change[: flows.start]).max(), abs(change[flows]).max(initial=0) / largest))

    def respond(self, errors: Reals) -> tuple[Reals, Phasors]:
        """How the multipliers and the unknowns answer errors in the rows. Each column of `errors` is one case."""
        rows = len(self.sigma)
        answer = self._factors.solve(np.concatenate([errors, np.zeros((2 * self.equations.size, *errors.shape[1:]))]))
        return answer[:rows], answer[rows::2] + 1j * answer[rows + 1 :: 2]

    def _factorise(self) -> None:
        rows, columns, values = self.equations.jacobian(self.x)
        kept = self.in_use[rows] & (values != 0)
        diagonal = np.flatnonzero(self.sigma)
        rows, columns, values = rows[kept], columns[kept] + len(self.sigma), values[kept]
        places = np.concatenate([diagonal, rows, columns]), np.concatenate([diagonal, columns, rows])
        size = len(self.sigma) + 2 * self.equations.size
        entries = np.concatenate([self.sigma[diagonal] ** 2, values, values])
        self._factors = splu(csc_array((entries, places), shape=(size, size)), panel_size=2, relax=2)
