"""Generators that hold a voltage. Ours give constant power, so each gets what it gives in the normal state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ....agent.errors import InputError, Problem
from ....agent.grid.branches import BASE_KVA
from ....agent.grid.flow.powerflow import power_flow
from ....agent.grid.model import Grid

ASSUMPTION = "a generator that holds its voltage has the fixed reactive power that does so in the normal state"

_MOST_ROUNDS = 40
_SETTLED_PU = 1e-9
_AGREEMENT_PU = 1e-6
_PROBE_KVAR = 1.0
_LEAST_SLOPE = 1e-11  # p.u. for each kvar: below it, a source holds that bus


@dataclass(frozen=True)
class Holder:
    generator: str
    place: str
    """As its source calls it."""
    v_pu: float
    behind_ohm: complex = 0j
    """Between its bus and the voltage that it holds, as in an extended ward."""


def held_outputs_kva(grid: Grid, holders: Sequence[Holder], origin: str) -> dict[str, complex]:
    """By generator, at its bus. It is Newton's method on the reactive powers, around our own power flow."""
    try:
        return _Solver(grid, holders).solve()
    except _NoFlow:
        cause = "no power flow holds this voltage in the normal state; give it a fixed reactive power"
        raise InputError(origin, [Problem(holder.place, cause) for holder in holders]) from None


class _NoFlow(Exception):
    pass


class _Solver:
    def __init__(self, grid: Grid, holders: Sequence[Holder]) -> None:
        self._grid = grid
        units = [grid.generators[holder.generator] for holder in holders]
        self._ids = [unit.id for unit in units]
        self._nodes = [grid.bus_node[unit.bus] for unit in units]
        self._p_kw = np.array([unit.p_kw for unit in units])
        self._wanted_pu = np.array([holder.v_pu for holder in holders])
        base_ohm = np.array([grid.node_kv[node] ** 2 * 1000 / BASE_KVA for node in self._nodes])
        self._z_pu = np.array([holder.behind_ohm for holder in holders]) / base_ohm
        self._loss_kw = np.zeros(len(holders))

    def solve(self) -> dict[str, complex]:
        q_kvar = np.zeros(len(self._ids))
        for _ in range(_MOST_ROUNDS):
            errors, loss_kw = self._errors(q_kvar)
            probes = np.eye(len(q_kvar)) * _PROBE_KVAR
            slopes = np.column_stack([self._errors(q_kvar + probe)[0] - errors for probe in probes]) / _PROBE_KVAR
            movable = np.abs(np.diag(slopes)) > _LEAST_SLOPE
            # Least squares, so that generators at one bus share equally.
            step = np.linalg.lstsq(slopes * movable, -errors * movable, rcond=1e-7)[0]
            if np.abs(slopes @ step).max() < _SETTLED_PU and np.allclose(loss_kw, self._loss_kw):
                if np.abs(errors * movable).max() > _AGREEMENT_PU:
                    break
                return dict(zip(self._ids, self._outputs(q_kvar).tolist(), strict=True))
            q_kvar, self._loss_kw = q_kvar + step, loss_kw
        raise _NoFlow

    def _outputs(self, q_kvar: NDArray[np.float64]) -> NDArray[np.complex128]:
        return np.asarray(self._p_kw - self._loss_kw + 1j * q_kvar, dtype=complex)

    def _errors(self, q_kvar: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """How far each held voltage is off, and what is lost between it and its bus."""
        kva = self._outputs(q_kvar)
        outputs = dict(zip(self._ids, kva.tolist(), strict=True))
        if (flow := power_flow(self._grid, replace(self._grid.normal, generation_kva=outputs))) is None:
            raise _NoFlow
        live = np.array([node in flow.node_v for node in self._nodes])
        v = np.array([flow.node_v.get(node, 1.0) for node in self._nodes], dtype=complex)
        current = np.conj(kva / BASE_KVA / v) * live
        return (abs(v + self._z_pu * current) - self._wanted_pu) * live, abs(current) ** 2 * self._z_pu.real * BASE_KVA
