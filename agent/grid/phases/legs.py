"""Loads, generators and capacitors as legs, each between two conductors or from one to earth."""

import math

import numpy as np
from scipy.sparse import csr_array

from ..flow.sweep import Powers
from ..model import Grid
from ..network import Capacitor, Generator, Load
from .admittance import PHASE_KVA
from .conductors import EARTH, Conductors, pairs_of
from .keys import VoltageResponse

_HALF = 0.5
_PLAIN = VoltageResponse()
_IMPEDANCE = VoltageResponse(v_min_pu=1.0, v_max_pu=1.0)


class Legs:
    """`draw` is each leg's place in the catalogue of draws."""

    def __init__(self, grid: Grid, wires: Conductors) -> None:
        network, rows, figures = grid.network, [], []
        elements: tuple[Load | Generator | Capacitor, ...] = (*network.loads, *network.generators, *network.capacitors)
        for draw, element in enumerate(elements):
            node = grid.bus_node[element.bus]
            here, pairs = wires.at[node], pairs_of(wires.phases_of(element), element.connection)
            for a, b in pairs:
                first, second = here[a], EARTH if b is None else here[b]
                # The two legs of a centre tap are half a turn apart, and two phases a third.
                across = (
                    1
                    if element.connection != "delta"
                    else 2
                    if wires.strand[first] == wires.strand[second]
                    else math.sqrt(3)
                )
                rows.append((draw, first, second, len(pairs)))
                figures.append(_response(element, across, grid.node_kv[node] / math.sqrt(3)))
        self.draw, self.first, self.second, count = np.array(rows, dtype=np.intp).reshape(-1, 4).T
        self.share = 1 / count
        rated, self._low, self._high, *laws = np.array(figures).reshape(-1, 9).T
        self._per_rated2, self._laws = 1 / rated**2, [np.array(laws[:3]), np.array(laws[3:])]
        self._is_plain = not np.any(laws)
        self._at_low = [self._power(law, self._low, inside=False) for law in self._laws]
        self._at_high = [self._power(law, self._high, inside=False) for law in self._laws]
        legs, between = np.arange(len(rows)), self.second != EARTH
        places = np.concatenate((legs, legs[between])), np.concatenate((self.first, self.second[between]))
        signs = np.concatenate((np.ones(len(legs)), -np.ones(between.sum())))
        self.across = csr_array((signs, places), shape=(len(legs), len(wires.phase)))
        """Each leg's voltage from the conductors'."""

    def kva(self, draw_kva: Powers) -> Powers:
        return np.asarray(draw_kva[self.draw] * self.share)

    def rated_admittance(self, leg_kva: Powers) -> Powers:
        return np.asarray(leg_kva.conj() * (self._per_rated2 / PHASE_KVA))

    def currents(self, rated_admittance: Powers, volts: Powers) -> Powers:
        """What each leg draws at these voltages across them."""
        size = np.sqrt((volts.real**2 + volts.imag**2) * self._per_rated2)
        within = size.clip(self._low, self._high)
        low = np.flatnonzero(size < self._low)
        if self._is_plain:
            factor = 1 / within**2
            factor[low] = self._sagging(1.0, size[low], self._low[low])
            return np.asarray(rated_admittance * factor * volts)
        factors, high = [], size > self._high
        for law, at_low, at_high in zip(self._laws, self._at_low, self._at_high, strict=True):
            factor = np.where(high, at_high, self._power(law, within, inside=True)) / within**2
            factor[low] = self._sagging(at_low[low], size[low], self._low[low])
            factors.append(factor)
        return np.asarray((rated_admittance.real * factors[0] + 1j * rated_admittance.imag * factors[1]) * volts)

    @staticmethod
    def _power(law: np.ndarray, size: np.ndarray, *, inside: bool) -> np.ndarray:
        """As a share of the stated one. As in OpenDSS, an exponent holds only inside the load's range of voltage."""
        current, impedance, exponent = law
        power = 1 + current * (size - 1) + impedance * (size**2 - 1)
        return np.asarray(power * size**exponent if inside and exponent.any() else power)

    @staticmethod
    def _sagging(power_at_low: np.ndarray | float, size: np.ndarray, low: np.ndarray) -> np.ndarray:
        """The admittance as a share of the rated one: the current falls in a straight line to that at half voltage."""
        size = np.maximum(size, _HALF)
        return np.asarray((_HALF + (power_at_low / low - _HALF) * (size - _HALF) / (low - _HALF)) / size)


def _response(element: Load | Generator | Capacitor, across_pu: float, phase_kv: float) -> tuple[float, ...]:
    """Its rated voltage, its range, and for P and then Q the shares of current and impedance and the exponent."""
    if not isinstance(element, Load):
        law = _IMPEDANCE if isinstance(element, Capacitor) else _PLAIN
        return across_pu, law.v_min_pu, law.v_max_pu, *[0.0] * 6
    law = element.response or _PLAIN
    real, reactive = (element.p_i_share, element.p_z_share), (element.q_i_share, element.q_z_share)
    rated = law.kv / phase_kv if law.kv else across_pu
    return rated, law.v_min_pu, law.v_max_pu, *real, law.p_exponent, *reactive, law.q_exponent
