"""One radial state of a sketch, with its power flow."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....grid.flow.sweep import Forest, Powers, Reals, Rows
from .demands import Demands
from .sketch import Marks, Sketch

NONE = -1
LOWEST_V_PU = 0.6  # so that even a state that would collapse has currents to compare
_SWEEPS = 4
_PER_PU = 10.0  # a voltage 0.01 past its limit counts like an overload of 10%


class RadialLayout:
    """Its rows are the live places in depth-first order, each with the edge that feeds it. Row 0 is the supply.

    Voltages, currents and limits are by scenario and row.
    """

    def __init__(self, sketch: Sketch, demands: Demands, closed: Marks) -> None:
        self.sketch, self.demands = sketch, demands
        self.places, self.edges, parents = _depth_first(sketch, closed.tolist())
        self.rows = rows = np.arange(len(parents))
        self.row_of = np.full(len(sketch.around), NONE)
        self.row_of[self.places] = rows
        self.live, self.forest = self.row_of != NONE, Forest.of_parents(parents)
        # A tour enters each row and leaves it after its descendants, so a running total along it sums over paths.
        tour = np.argsort(np.concatenate((self.forest.ends - 0.5, rows)), kind="stable")
        self._tour, self._entering = tour % len(rows), np.flatnonzero(tour >= len(rows))
        self._sign = np.where(tour >= len(rows), 1, -1).astype(np.float32) * (self._tour > 0)
        self.z = sketch.z[self.edges]
        moved, diverted = (
            (self.along(was[self.edges]) > 0) * 1 for was in (sketch.open_at_start, sketch.open_at_fault)
        )
        self.low, self.high = demands.low[diverted, :, self.places].T, demands.high[diverted, :, self.places].T
        self.rating = demands.rating[diverted, :, self.edges].T
        self.v, self.current, self.current_if_moved = self._swept(demands.drawn[moved, :, self.places].T)
        self.voltage_excess = voltage_excess(self.v, self.low, self.high).sum(axis=0) * (rows > 0)
        self.overload = overload(self.current, self.rating).sum(axis=0) * (rows > 0)
        self.excess = float(self.voltage_excess.sum() + self.overload.sum())
        self.holds = not self.excess

    def along(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each row, the sum over the edges on its way from the supply."""
        totals: NDArray[Any] = (values.take(self._tour, axis=-1) * self._sign).cumsum(axis=-1)
        return totals.take(self._entering, axis=-1)

    def paths(self, rows: Rows) -> Marks:
        """For each of these rows, those whose edges lead to it."""
        return (self.rows <= rows[:, None]) & (self.forest.ends > rows[:, None]) & (self.rows > 0)

    def _swept(self, drawn: Powers) -> tuple[Reals, Powers, Powers]:
        """The voltages, the currents, and the currents with every generator off that a transfer would trip."""
        sketch, shunt = self.sketch, self.demands.shunt[self.places]
        forward = np.where(sketch.ends[self.edges, 1] == self.places, 1.0, -1.0)
        unloaded = self.along(sketch.boost[self.edges] * forward).clip(LOWEST_V_PU)

        def currents(powers: Powers, v: Powers) -> Powers:
            return np.array([self.forest.below(case) for case in (powers / v).conj() + shunt * v])

        v = unloaded + 0j
        for _ in range(_SWEEPS):
            current = currents(drawn, v)
            v = unloaded - self.along(self.z * current)
            size = np.abs(v) * np.sign(v.real)
            v = np.where(size < LOWEST_V_PU, LOWEST_V_PU, v)
        return size, current, currents(self.demands.drawn[1][:, self.places], v)


def voltage_excess(v: Reals, low: Reals, high: Reals) -> Reals:
    found: Reals = _PER_PU * np.maximum(np.maximum(low - v, v - high), 0)
    return found


def overload(current: Powers, rating: Reals) -> Reals:
    found: Reals = np.maximum(np.abs(current) / rating - 1, 0)
    return found


def _depth_first(sketch: Sketch, closed: list[bool]) -> tuple[Rows, Rows, list[int]]:
    order: list[tuple[int, int, int]] = []
    seen, pending, around = {0}, [(0, 0, -1)], sketch.around
    while pending:
        row = len(order)
        order.append(reached := pending.pop())
        for beyond, edge in around[reached[0]]:
            if closed[edge] and beyond not in seen:
                seen.add(beyond)
                pending.append((beyond, edge, row))
    places, edges, parents = zip(*order, strict=True)
    return np.array(places), np.array(edges), list(parents)
