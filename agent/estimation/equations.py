"""One feeder's circuit, pseudo-measurements and meters as equations, with their derivatives.

The unknowns are complex: node voltages, then the current in each switch and branch, then the levels. With currents
as unknowns a switch needs no impedance to divide by, and Kirchhoff's law makes every zero injection exact.
Each complex equation is two real rows, then come the meters' rows, then their guides'.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..grid.branches import BASE_KVA
from ..grid.model import Grid
from ..grid.network import Load
from ..grid.state import State
from .feeders import MeteredFeeder
from .levels import Levels
from .readings import Measurement

Reals = NDArray[np.float64]
Phasors = NDArray[np.complex128]
Indices = NDArray[np.intp]

_GUIDE_SIGMA_RAD = 0.3
_SWITCH_Z_PU = 1e-9j  # settles the current in a ring of closed switches


class Equations:
    """There is one complex equation for each unknown, and it has that unknown's index."""

    def __init__(self, grid: Grid, state: State, feeder: MeteredFeeder, levels: Levels) -> None:
        self.column = {node: index for index, node in enumerate((*feeder.source_v_pu, *feeder.nodes))}
        self.source_count = len(feeder.source_v_pu)
        self.switch_column = {name: index for index, name in enumerate(feeder.switches, len(self.column))}
        self.first_level = len(self.column) + len(feeder.switches) + len(feeder.branches)
        self.size = self.first_level + len(levels.all)
        self._set_linear_terms(grid, state, feeder, levels)
        self._set_draws(grid, levels)
        self.guides = _guides(feeder.measurements)
        meters = [*feeder.measurements, *self.guides]
        self._meter_node = np.array([self.column[grid.switch_nodes[m.switch][0]] for m in meters], dtype=np.intp)
        self._meter_flow = np.array([self.switch_column.get(m.switch, 0) for m in meters], dtype=np.intp)
        self._axis = np.array([m.axis for m in meters], dtype=complex)
        self._is_voltage = np.array([m.quantity == "v_pu" for m in meters], dtype=bool)
        self._turn = ((self._axis == 0) & ~self._is_voltage).astype(complex)
        self._turn[len(feeder.measurements) :] = 1j
        self._heading = np.zeros(len(meters), dtype=complex)
        wanted = np.zeros(self.size, dtype=complex)
        wanted[: self.source_count] = list(feeder.source_v_pu.values())
        wanted[self.first_level :] = [level.parent is None for level in levels.all]
        self.wanted: Reals = np.concatenate([wanted.view(float), [m.value for m in meters]])
        self.flat_start: Phasors = np.ones(self.size, dtype=complex)
        self.flat_start[len(self.column) : self.first_level] = 0

    def _set_linear_terms(self, grid: Grid, state: State, feeder: MeteredFeeder, levels: Levels) -> None:
        edges = [(grid.switch_nodes[name], (1.0, 1.0), _SWITCH_Z_PU, 0j) for name in feeder.switches]
        edges += [(branch.ends, branch.ratios(state.taps), branch.z_pu, branch.y_pu) for branch in feeder.branches]
        terms: list[tuple[int, int, complex]] = []
        for edge, (ends, ratios, z_pu, y_pu) in enumerate(edges, len(self.column)):
            terms.append((edge, edge, -z_pu))
            for node, ratio, sign in zip(ends, ratios, (1, -1), strict=True):
                end = self.column[node]
                terms += (edge, end, sign / ratio), (end, edge, sign / ratio)
                if y_pu:
                    terms.append((end, end, y_pu / 2 / ratio**2))
        for bank in feeder.capacitors:
            node, steps = self.column[grid.bus_node[bank.bus]], state.capacitors.get(bank.id, bank.position)
            terms.append((node, node, steps * complex(bank.step_kw, bank.step_kvar) / BASE_KVA))
        # A source gives whatever current is asked of it, so its voltage takes the place of Kirchhoff's law.
        terms = [term for term in terms if term[0] >= self.source_count]
        terms += [(node, node, 1) for node in range(self.source_count)]
        for index, level in enumerate(levels.all, self.first_level):
            terms.append((index, index, 1))
            if level.parent is not None:
                terms.append((index, self.first_level + level.parent, -1))
        rows, columns, factors = zip(*terms, strict=True)
        self._rows, self._columns, self._factors = np.array(rows), np.array(columns), np.array(factors, dtype=complex)

    def _set_draws(self, grid: Grid, levels: Levels) -> None:
        drawing = [
            (index, node, level)
            for index, level in enumerate(levels.all, self.first_level)
            if level.element and (node := self.column[grid.bus_node[level.element.bus]]) >= self.source_count
        ]
        self._draw_level = np.array([index for index, _, _ in drawing], dtype=np.intp)
        self._draw_node = np.array([node for _, node, _ in drawing], dtype=np.intp)
        self._expected = np.array([level.expected_pu for _, _, level in drawing], dtype=complex)
        loads = [level.element if isinstance(level.element, Load) else None for _, _, level in drawing]
        self._z_share = np.array([complex(load.p_z_share, load.q_z_share) if load else 0j for load in loads])
        self._i_share = np.array([complex(load.p_i_share, load.q_i_share) if load else 0j for load in loads])

    def aim(self, x: Phasors) -> None:
        """Take each ammeter to measure along its current's present angle."""
        self._heading = np.exp(1j * np.angle(x[self._meter_flow])) * self._turn

    def values(self, x: Phasors) -> Reals:
        sums = np.zeros(self.size, dtype=complex)
        np.add.at(sums, self._rows, self._factors * x[self._columns])
        v = x[self._draw_node]
        np.add.at(sums, self._draw_node, np.conj(_by_part(self._expected * x[self._draw_level], self._zip(v)) / v))
        v, i = x[self._meter_node], x[self._meter_flow]
        metered = abs(v) * self._is_voltage + (i * self._heading.conj()).real + (v * np.conj(i * self._axis)).real
        return np.concatenate([sums.view(float), metered])

    def jacobian(self, x: Phasors) -> tuple[Indices, Indices, Reals]:
        """Rows, columns and values, by the real and imaginary part of each unknown."""
        v = x[self._draw_node]
        power, factor = self._expected * x[self._draw_level], self._zip(v)
        slope = _by_part(power, self._i_share + 2 * self._z_share * abs(v)) / abs(v) / v
        fall = _by_part(power, factor) / v**2
        rows = 2 * np.concatenate([self._rows, self._draw_node, self._draw_node])
        columns = 2 * np.concatenate([self._columns, self._draw_node, self._draw_level])
        along, across = (np.conj(_by_part(turn * self._expected, factor) / v) for turn in (1, 1j))
        by_real = np.concatenate([self._factors, np.conj(slope * v.real - fall), along])
        by_imaginary = np.concatenate([1j * self._factors, np.conj(slope * v.imag - 1j * fall), across])
        v, i = x[self._meter_node], x[self._meter_flow]
        meter_rows = np.tile(np.arange(2 * self.size, len(self.wanted)), 2)
        meter_columns = 2 * np.concatenate([self._meter_node, self._meter_flow])
        gradient = np.concatenate(
            [v / abs(v) * self._is_voltage + i * self._axis, self._heading + v * self._axis.conj()]
        )
        return (
            np.concatenate([rows, rows + 1, rows, rows + 1, meter_rows, meter_rows]),
            np.concatenate([columns, columns, columns + 1, columns + 1, meter_columns, meter_columns + 1]),
            np.concatenate(
                [by_real.real, by_real.imag, by_imaginary.real, by_imaginary.imag, gradient.real, gradient.imag]
            ),
        )

    def _zip(self, v: Phasors) -> Phasors:
        """How active power (the real part) and reactive power (the imaginary part) go with the voltage."""
        return np.asarray(1 + 1j + self._i_share * (abs(v) - 1) + self._z_share * (abs(v) ** 2 - 1), dtype=complex)


def _guides(measurements: list[Measurement]) -> list[Measurement]:
    """To first order an ammeter lets its current turn freely. A weak row at right angles keeps each turn small."""
    has_angle = {m.switch for m in measurements if m.quantity in ("q_kvar", "power_factor")}
    return [
        replace(m, value=0.0, sigma=_GUIDE_SIGMA_RAD * m.value + m.sigma)
        for m in measurements
        if m.quantity == "i_a" and not m.axis and m.switch not in has_angle
    ]


def _by_part(power: Phasors, factor: Phasors) -> Phasors:
    return np.asarray(power.real * factor.real + 1j * power.imag * factor.imag, dtype=complex)
