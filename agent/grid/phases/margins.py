"""An unbalanced network's limits as one vector: each node's voltage, each span's worst phase, each zone's phases."""

import math
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..branches import cores
from ..flow.batchflow import FAR_WITHIN
from ..flow.limits import Limit, source_excesses
from ..flow.sweep import Reals
from ..model import Grid
from ..network import Transformer
from .admittance import PHASE_KVA
from .reduction import Sparse, reduction
from .solver import PhaseSolution

PHASE_MISSING = 1.0


class PhaseMargins:
    """How far each limit of an unbalanced network is from being passed."""

    def __init__(self, grid: Grid) -> None:
        self._model = model = reduction(grid)
        wires, buses = model.wires, len(grid.bus_ids)
        self.at_buses = np.flatnonzero((wires.node < buses) & ~wires.is_neutral)
        self.judged = self.at_buses[~np.isin(wires.node[self.at_buses], list(grid.service_nodes))]
        self.v_limits_pu = np.array(grid.v_limits_pu)[wires.node[self.judged]]
        self._low, self._high = self.v_limits_pu.T.copy()
        self._per_rating = 1 / np.array(_end_ratings(grid))
        rated = [(place, b.id) for place, b in enumerate(grid.branches.values()) if b.i_max_pu[0] < math.inf]
        self.rated = np.array([place for place, _ in rated], dtype=np.intp)
        self._rated_conductors = model.end_conductor[model.first_end[self.rated]]
        self._prepare_rated_ends()
        names = list(map(wires.name, self.judged.tolist()))
        self.limits = [
            *(Limit("undervoltage", name) for name in names),
            *(Limit("overvoltage", name) for name in names),
            *(Limit("overload", name) for _, name in rated),
            *(Limit("phase", zone.label) for zone in grid.zones),
            *(limit for source in grid.sources.values() for limit, _ in source_excesses(source, 0j)),
        ]
        self.columns = {limit: column for column, limit in enumerate(self.limits)}
        self.voltage_columns = slice(0, 2 * len(names))
        self.rated_columns = slice(2 * len(names), 2 * len(names) + len(rated))

    def _prepare_rated_ends(self) -> None:
        """A line's ends differ only by its charging, but either may be the worse."""
        model = self._model
        counts = np.diff(model.first_end)[self.rated]
        ends = np.array([end for place in self.rated.tolist() for end in model.ends_of(place)], dtype=np.intp)
        self._into_rated: Sparse = csr_array(diags_array(self._per_rating[ends]) @ model.into_ends[ends])
        self._geared_rated = np.flatnonzero(np.isin(ends, model.geared_ends))
        self._of_geared = model.geared_ends.searchsorted(ends[self._geared_rated])
        self._geared_per_rating = self._per_rating[ends[self._geared_rated]]
        within = np.minimum(np.arange(counts.max(initial=1))[:, None], counts - 1)
        self._by_span = counts.cumsum() - counts + within
        """A column for each rated span, with its last end repeated to fill it."""

    def _rated_loadings(self, solution: PhaseSolution) -> Reals:
        shares = self._into_rated @ solution.induced
        shares[self._geared_rated] = solution.geared_i[self._of_geared] * self._geared_per_rating
        return np.asarray(np.sqrt((shares.real**2 + shares.imag**2)[self._by_span].max(axis=0)))

    def loadings(self, solution: PhaseSolution) -> Reals:
        """Of every span: the current of its worst conductor, as a share of the rating."""
        shares = np.abs(solution.end_i) * self._per_rating
        return np.maximum.reduceat(shares, self._model.first_end[:-1]) if len(shares) else shares

    def excess(self, solution: PhaseSolution) -> Reals:
        """For each of `limits`. Negative is within it."""
        grid, circuit = self._model.grid, solution.circuit
        v, is_live = np.abs(solution.induced[self.judged]), circuit.is_live[self.judged]
        lacking = np.full(len(grid.zones), FAR_WITHIN)
        lacking[circuit.lacking_a_phase] = PHASE_MISSING
        given = source_kva(solution)
        at_sources = [
            over if bus in given else FAR_WITHIN
            for bus, source in grid.sources.items()
            for _, over in source_excesses(source, given.get(bus, 0j))
        ]
        voltages = (np.where(is_live, over, FAR_WITHIN) for over in (self._low - v, v - self._high))
        overloads = np.where(circuit.is_inside[self._rated_conductors], self._rated_loadings(solution) - 1, FAR_WITHIN)
        return np.concatenate((*voltages, overloads, lacking, at_sources))


margins = lru_cache(maxsize=4)(PhaseMargins)


def source_kva(solution: PhaseSolution) -> dict[str, complex]:
    places = solution.circuit.model.sources
    return {
        bus: complex(solution.kept_v[places[bus][0]] @ i.conj()) * PHASE_KVA for bus, i in solution.source_i.items()
    }


def _end_ratings(grid: Grid) -> list[float]:
    wires, ratings = reduction(grid).wires, []
    for span in grid.network.spans:
        shares = [1.0, 1.0]
        if isinstance(span, Transformer) and cores(span) == 1:
            shares = [1 / math.sqrt(3) if way == "delta" else 1.0 for way in (span.connection, span.to_connection)]
            shares[1] /= 2 if span.centre_tap else 1
        for ends, most, share in zip(wires.ends[span.id], grid.branches[span.id].i_max_pu, shares, strict=True):
            ratings += [most * share] * len(ends)
    return ratings
