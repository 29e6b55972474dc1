"""The planner's many power flows on one topology, phase by phase."""

from collections.abc import Collection, Mapping, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from ..flow.batchflow import NO_SOLUTION, Batch, Stance, catalogue
from ..flow.sweep import Powers, Reals
from ..model import Grid
from ..state import State
from .margins import margins
from .regulation import at_rest
from .solver import PhaseSolution, energised, gearing

_excesses: WeakKeyDictionary[PhaseSolution, Reals] = WeakKeyDictionary()


class PhaseBatch(Batch):
    """It has a column for every draw and every limit of the network, whether live or not."""

    def __init__(self, grid: Grid, state: State, live: Collection[int], short_time_pu: float) -> None:
        self._grid, self._state, self._live, self._short_time_pu = grid, state, frozenset(live), short_time_pu
        self._margins, self.catalogue = margins(grid), catalogue(grid)
        self.draws, self.rated = np.arange(len(self.catalogue.draws)), self._margins.rated
        self.limits, self.columns, self.v_limits_pu = (
            self._margins.limits,
            self._margins.columns,
            self._margins.v_limits_pu,
        )
        self.voltage_columns, self.rated_columns = self._margins.voltage_columns, self._margins.rated_columns

    def excess(self, taps: Mapping[str, Reals], kva: Powers, stances: Sequence[Stance]) -> Reals:
        circuit, gears = energised(self._grid, self._state, self._live), gearing(self._grid)
        found = np.full((len(kva), len(self.limits)), NO_SOLUTION)
        for case, stance in enumerate(stances):
            positions = [
                taps[name][case] if name in taps else home for name, home in zip(gears.ids, gears.home, strict=True)
            ]
            if rest := at_rest(circuit, kva[case], np.array(positions, dtype=float), stance):
                if rest.solution not in _excesses:
                    _excesses[rest.solution] = self._margins.excess(rest.solution)
                found[case] = _excesses[rest.solution]
                found[case, self.voltage_columns] -= self._short_time_pu * (stance == "standing")
        return found
