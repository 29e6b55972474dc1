"""A batch of power flows on power-grid-model, for any topology."""

from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np
from power_grid_model import ComponentType

from ..branches import BASE_KVA
from ..model import Grid
from ..state import State
from .batchflow import BatchFlow, Solutions, share_of
from .circuit import COLLAPSED_V_PU, SOLVER_OPTIONS, Circuit
from .sweep import Powers, Reals


class MeshedBatch(BatchFlow):
    def __init__(self, grid: Grid, state: State, live: Collection[int]) -> None:
        super().__init__(grid, state, live)
        self._circuit = circuit = Circuit(grid, state, live)
        # power-grid-model wants the constant power, current and impedance shares as separate loads.
        shares = self.catalogue.draw_shares[self.draws]
        self._columns, self._exponents = shares.nonzero()
        self._shares = shares[self._columns, self._exponents]
        nodes = self.catalogue.draw_node[self.draws][self._columns]
        circuit.attach_loads(nodes, self._exponents, np.zeros(len(nodes), dtype=complex))
        self._part_rows, self._bus_rows = circuit.merged[nodes], circuit.merged[self.buses]
        # One more branch, which carries nothing, for a rated one that a closed switch bypasses.
        self._ends = np.vstack((circuit.ends, [0, 0]))
        row_of = {place: row for row, place in enumerate(circuit.branches.tolist())}
        rated = [self.catalogue.rated[place] for place in self.rated.tolist()]
        self._rated_rows = [row_of.get(circuit.layout.branch_place[branch.id], -1) for branch in rated]
        self._i_max = np.array([branch.i_max_pu for branch in rated]).reshape(-1, 2)

    def _solve(self, taps: Mapping[str, Reals], kva: Powers) -> Solutions:
        parts = share_of(kva[:, self._columns], self._shares)
        v = np.zeros((len(kva), self._circuit.size))
        into = np.zeros((len(kva), len(self._ends), 2), dtype=complex)
        alike: dict[tuple[float, ...], list[int]] = defaultdict(list)
        for case in range(len(kva)):
            alike[tuple(positions[case] for positions in taps.values())].append(case)
        for positions, cases in alike.items():
            v[cases], into[cases, :-1] = self._at_taps(dict(zip(taps, positions, strict=True)), parts[cases])
        failed = ~(v.min(axis=1) > COLLAPSED_V_PU)
        v[failed], into[failed] = 1.0, 0.0
        amperes = np.abs(into[:, self._rated_rows]) / BASE_KVA / v[:, self._ends[self._rated_rows]]
        supplied = []
        for row in (self._circuit.merged[self.grid.bus_node[source.bus]] for source in self.sources):
            here = self._part_rows == row
            drawn = parts[:, here] * v[:, [row]] ** self._exponents[here]
            supplied.append(drawn.sum(axis=1) + into[:, self._ends == row].sum(axis=1))
        return Solutions(v[:, self._bus_rows], (amperes / self._i_max).max(axis=2), np.array(supplied).T, failed)

    def _at_taps(self, taps: Mapping[str, float], parts: Powers) -> tuple[Reals, Powers]:
        """Node voltages, none where a case failed, and the kVA into both ends of each branch."""
        model = self._circuit.model(taps)
        powers = {"p_specified": parts.real * 1000, "q_specified": parts.imag * 1000}
        update = {ComponentType.sym_load: {name: np.ascontiguousarray(va) for name, va in powers.items()}}
        # An update with no columns cannot say how many cases there are.
        empty = {ComponentType.source: {"status": np.ones((len(parts), len(self.sources)), dtype=np.int8)}}
        result = model.calculate_power_flow(
            update_data=update if parts.size else empty, continue_on_batch_error=True, **SOLVER_OPTIONS
        )
        v = result[ComponentType.node]["u_pu"]
        v[model.batch_error.failed_scenarios if model.batch_error else []] = 0.0
        into = np.zeros((len(parts), len(self._ends) - 1, 2), dtype=complex)
        if into.size:
            for side, end in enumerate(("from", "to")):
                out = result[ComponentType.generic_branch]
                into.real[:, :, side], into.imag[:, :, side] = out[f"p_{end}"], out[f"q_{end}"]
        into[v.min(axis=1) == 0] = 0.0
        into /= 1000
        return v, into
