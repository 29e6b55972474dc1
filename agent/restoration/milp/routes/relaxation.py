"""The route model's linear relaxation in HiGHS, with the cuts that it has needed of late."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ....grid.flow.sweep import Reals, Rows
from ....highs import ProgramSolution
from ..loading import Loaded, Term
from .busbars import POWERS
from .model import RouteModel
from .tangents import Cut, FlowColumns, Tangents

_IDLE_SOLVES = 12  # after which a cut that has not bound is dropped
_MOST_IDLE_CUTS = 40
# Measured: scaling and exact edge weights are worked out anew after each cut, and doubled the time.
_RESOLVING = {"presolve": "off", "simplex_scale_strategy": 0, "simplex_dual_edge_weight_strategy": 1}


class Relaxation:
    """Its points and cuts are of the routes that are chosen, though its columns are of where they stop."""

    def __init__(self, model: RouteModel) -> None:
        m, self._tree, self._loaded = model.pyomo, model.tree, Loaded(model.pyomo)
        self.program, self._objective = self._loaded.program, 0.0
        self.program.relax(relaxed=True)
        self.program.set_options(**_RESOLVING)
        self._unserved, self._changes = m.unserved_kw.expr, m.changes.expr
        self._cutoff_row, unserved = self.program.rows, self._loaded.linear([self._unserved])
        self._all_off_kw = float(unserved.constants[0])
        self._loaded.add_rows(unserved, np.array([-math.inf]), np.array([math.inf]))
        self._routes = self.columns(m.stops.values())
        arriving = (v for a in m.arriving_v2 for v in (*(m.arriving[a, power] for power in POWERS), m.arriving_v2[a]))
        self._drawn = {feeder: self.columns(m.drawn[feeder, power] for power in POWERS) for feeder, _ in m.drawn}
        v2 = {busbar: self._loaded.column(variable) for busbar, variable in m.v2.items()}
        columns = FlowColumns(self._routes, self.columns(arriving).reshape(-1, 3), self._drawn, v2)
        self._tangents = Tangents(model.tree, columns)
        self._first_cut, self._idle = self.program.rows, np.zeros(0)
        """For each cut, how many solves ago it last bound. Minus infinity for one that is never dropped."""
        self.add(self._tangents.lossless(), for_good=True)

    def columns(self, variables: Iterable[Term]) -> Rows:
        return np.array([self._loaded.column(variable) for variable in variables], dtype=np.intp)

    def minimise(self, per_kw: float, per_change: float) -> None:
        objective = per_kw * self._unserved + per_change * self._changes
        self._loaded.minimise(objective)
        self._objective = float(self._loaded.linear([objective]).constants[0])

    def leave_off_at_most(self, unserved_kw: float) -> None:
        self.program.bound_row(self._cutoff_row, -math.inf, unserved_kw - self._all_off_kw)

    def solve(self, seconds: float) -> ProgramSolution:
        if (self._idle > _IDLE_SOLVES).sum() > _MOST_IDLE_CUTS:
            self.program.delete_rows(self._first_cut + np.flatnonzero(self._idle > _IDLE_SOLVES))
            self._idle = self._idle[self._idle <= _IDLE_SOLVES]
        found = self.program.solve(seconds)
        if found.values is None or not found.finished:
            return found
        by_row = self.program.row_duals()
        self._idle = np.where(by_row[self._first_cut :] != 0, self._idle.clip(max=0), self._idle + 1)
        found.values[self._routes] = self._tree.runs.chosen(found.values[self._routes])
        return ProgramSolution(found.values, found.bound + self._objective, finished=True)

    def tighten(self, point: Reals, tolerance: float) -> bool:
        """Whether some limit had to be cut in."""
        cuts = [*self._tangents.violated_by(point, tolerance), *self._source_cuts(point, tolerance)]
        self.add(cuts)
        return bool(cuts)

    def add(self, cuts: Sequence[Cut], *, for_good: bool = False) -> None:
        if cuts:
            dense = np.zeros((len(cuts), self._loaded.size))
            for row, cut in enumerate(cuts):
                dense[row, cut.columns] = cut.factors
            dense[:, self._routes] = self._tree.runs.on_stops(dense[:, self._routes])
            rows, columns = dense.nonzero()
            starts, factors = rows.searchsorted(np.arange(len(cuts))), dense[rows, columns]
            most = np.array([cut.most for cut in cuts])
            self.program.add_rows(starts, columns, factors, np.full(len(cuts), -math.inf), most)
            self._idle = np.append(self._idle, np.full(len(cuts), -math.inf if for_good else 0.0))

    def _source_cuts(self, point: Reals, tolerance: float) -> list[Cut]:
        """Along the direction of its output, no source gives more than its capacity."""
        tree, cuts = self._tree, []
        for source, most_pu in tree.conditions.capacity_pu.items():
            columns = np.array(
                [pair for f, pair in self._drawn.items() if tree.routes[f].root == source], dtype=np.intp
            )
            given = point[columns].sum(axis=0) if len(columns) else np.zeros(2)
            if (size := math.hypot(*given)) > most_pu * (1 + tolerance):
                cuts.append(Cut(columns.ravel(), np.tile(given / size / most_pu, len(columns)), 1.0))
        return cuts
