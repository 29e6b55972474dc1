"""Many power flows on one topology, each reduced to its distance from every limit."""

from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import NDArray
from power_grid_model import ComponentType

from .branches import BASE_KVA
from .circuit import COLLAPSED_V_PU, LOAD_KINDS, SOLVER_OPTIONS, Circuit
from .limits import Limit, reverse_scale_kw
from .model import Grid
from .state import Device, State

NO_SOLUTION = 10.0
"""The excess given to every limit of a case that has no power flow solution."""


class BatchFlow:
    """Demand comes as one row a case and one column for each of `devices`, in kVA at nominal voltage."""

    def __init__(self, grid: Grid, state: State, live: Collection[int]) -> None:
        self._grid = grid
        self._circuit = circuit = Circuit(grid, state, live)
        zones = [grid.zones[index] for index in live]
        self._loads = [load for zone in zones for load in zone.loads]
        self._generators = [unit for zone in zones for unit in zone.generators]
        self._banks = [bank for zone in zones for bank in zone.capacitors]
        self.devices = [
            *(Device("load", load.id) for load in self._loads),
            *(Device("generator", unit.id) for unit in self._generators),
            *(Device("capacitor", bank.id) for bank in self._banks),
        ]
        self._split_by_kind()
        buses = [bus for zone in zones for bus in zone.buses]
        self._bus_rows = [circuit.merged[grid.bus_node[bus]] for bus in buses]
        self._v_low, self._v_high = np.array([grid.v_limits_pu[grid.bus_node[bus]] for bus in buses]).T
        self._ends = np.array([[circuit.merged[n] for n in b.ends] for b in circuit.branches], dtype=int).reshape(-1, 2)
        self._rated = [row for row, branch in enumerate(circuit.branches) if branch.i_max_pu[0] < np.inf]
        self._i_max = np.array([circuit.branches[row].i_max_pu for row in self._rated]).reshape(-1, 2)
        sources = [grid.sources[bus] for bus in circuit.sources]
        self._capped = [(source.bus, source.s_max_kva) for source in sources if source.s_max_kva]
        self._one_way = [(source.bus, source.reverse_max_kw) for source in sources if source.reverse_max_kw is not None]
        self.limits = [
            *(Limit("undervoltage", bus) for bus in buses),
            *(Limit("overvoltage", bus) for bus in buses),
            *(Limit("overload", circuit.branches[row].id) for row in self._rated),
            *(Limit("source", bus) for bus, _ in self._capped),
            *(Limit("reverse_flow", bus) for bus, _ in self._one_way),
        ]

    def _split_by_kind(self) -> None:
        """power-grid-model wants the constant power, current and impedance shares as separate loads."""
        shares = [
            *(
                (
                    complex(1 - load.p_i_share - load.p_z_share, 1 - load.q_i_share - load.q_z_share),
                    complex(load.p_i_share, load.q_i_share),
                    complex(load.p_z_share, load.q_z_share),
                )
                for load in self._loads
            ),
            *((1 + 1j, 0j, 0j) for _ in self._generators),
            *((0j, 0j, 1 + 1j) for _ in self._banks),
        ]
        buses = [*(x.bus for x in self._loads), *(x.bus for x in self._generators), *(x.bus for x in self._banks)]
        parts = [(column, power) for column, three in enumerate(shares) for power in range(3) if three[power]]
        nodes = [self._grid.bus_node[buses[column]] for column, _ in parts]
        self._columns, self._powers = np.array(parts, dtype=int).reshape(-1, 2).T
        self._shares = np.array([shares[column][power] for column, power in parts], dtype=complex)
        self._part_rows = np.array([self._circuit.merged[node] for node in nodes], dtype=int)
        self._circuit.attach_loads([(n, LOAD_KINDS[power], 0j) for n, (_, power) in zip(nodes, parts, strict=True)])

    def demand(self, state: State) -> NDArray[np.complex128]:
        """One row of demand, for `state`."""
        grid = self._grid
        return np.array(
            [
                *(grid.demand_kva(state, load) * (1 - state.shed.get(load.id, 0.0)) for load in self._loads),
                *(0j if u.id in state.tripped_generators else -grid.output_kva(state, u) for u in self._generators),
                *(state.capacitors.get(b.id, b.position) * complex(b.step_kw, -b.step_kvar) for b in self._banks),
            ],
            dtype=complex,
        )

    def excess(self, taps: Mapping[str, float], kva: NDArray[np.complex128]) -> NDArray[np.float64]:
        """One row a case and one column for each of `limits`. Negative is within the limit."""
        parts = kva[:, self._columns]
        parts = parts.real * self._shares.real + 1j * parts.imag * self._shares.imag
        v, into, failed = self._solve(taps, parts)
        amperes = np.abs(into[:, self._rated]) / BASE_KVA / v[:, self._ends[self._rated]]

        def supplied(bus: str) -> NDArray[np.complex128]:
            row = self._circuit.merged[self._grid.bus_node[bus]]
            here = self._part_rows == row
            drawn = parts[:, here] * v[:, [row]] ** self._powers[here]
            return np.asarray(drawn.sum(axis=1) + into[:, self._ends == row].sum(axis=1))

        excess = np.column_stack(
            [
                self._v_low - v[:, self._bus_rows],
                v[:, self._bus_rows] - self._v_high,
                (amperes / self._i_max).max(axis=2) - 1,
                *(np.abs(supplied(bus)) / most - 1 for bus, most in self._capped),
                *((-supplied(bus).real - most) / reverse_scale_kw(most) for bus, most in self._one_way),
            ]
        )
        excess[failed] = NO_SOLUTION
        return excess

    def _solve(
        self, taps: Mapping[str, float], parts: NDArray[np.complex128]
    ) -> tuple[NDArray[np.float64], NDArray[np.complex128], list[int]]:
        """Node voltages, the kVA into both ends of each branch, and the cases that failed."""
        model = self._circuit.model(taps)
        powers = {"p_specified": parts.real * 1000, "q_specified": parts.imag * 1000}
        update = {ComponentType.sym_load: {name: np.ascontiguousarray(va) for name, va in powers.items()}}
        # An update with no columns cannot say how many cases there are.
        empty = {ComponentType.source: {"status": np.ones((len(parts), len(self._circuit.sources)), dtype=np.int8)}}
        result = model.calculate_power_flow(
            update_data=update if parts.size else empty,
            continue_on_batch_error=True,
            **SOLVER_OPTIONS,
        )
        failed = model.batch_error.failed_scenarios.tolist() if model.batch_error else []
        v = result[ComponentType.node]["u_pu"]
        failed += np.flatnonzero(~(v.min(axis=1) > COLLAPSED_V_PU)).tolist()
        into = np.zeros((len(parts), len(self._ends), 2), dtype=complex)
        if len(self._ends):
            out = result[ComponentType.generic_branch]
            for side, end in enumerate(("from", "to")):
                into.real[:, :, side], into.imag[:, :, side] = out[f"p_{end}"], out[f"q_{end}"]
        v[failed], into[failed] = 1.0, 0.0
        into /= 1000
        return v, into, failed
