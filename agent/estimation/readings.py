"""What switches read, and the measurements that the estimator makes of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from ..grid.branches import BASE_KVA, base_a

Quantity = Literal["v_pu", "i_a", "p_kw", "q_kvar", "power_factor"]
QUANTITIES: tuple[Quantity, ...] = ("v_pu", "i_a", "p_kw", "q_kvar", "power_factor")

_SIGMA_V_PU = 0.005
_SIGMA_SHARE = 0.01
_SIGMA_FLOOR_A = 0.2
_SIGMA_POWER_FACTOR = 0.01


@dataclass(frozen=True)
class Reading:
    """One switch's meter. Power is positive from its own bus to its far side; each sigma is a standard deviation."""

    switch: str
    v_pu: float | None = None
    i_a: float | None = None
    p_kw: float | None = None
    q_kvar: float | None = None
    power_factor: float | None = None
    """Negative when leading."""
    sigma_v_pu: float | None = None
    sigma_a: float | None = None
    sigma_kw: float | None = None
    """For q_kvar too."""
    sigma_power_factor: float | None = None
    phase: str | None = None
    """Of an unbalanced network. With none, powers are the sum, the current the highest and the voltage the mean."""


@dataclass(frozen=True)
class Measurement:
    """One equation, in per unit."""

    reading: Reading
    quantity: Quantity
    value: float
    sigma: float
    axis: complex = 0j
    """Where it measures power: `value` is the part of the complex power along this unit vector."""

    @property
    def switch(self) -> str:
        return self.reading.switch


def impossible_quantities(reading: Reading) -> list[Quantity]:
    """Those that no working meter gives, whatever the network."""
    ranges = {"v_pu": (-0.1, 2.0), "i_a": (-1e6, 1e6), "power_factor": (-1.05, 1.05)}
    return [
        quantity
        for quantity in QUANTITIES
        for least, most in [ranges.get(quantity, (-1e9, 1e9))]
        if (value := getattr(reading, quantity)) is not None and not least <= value <= most
    ]


def measurements(reading: Reading, kv: float) -> Iterator[Measurement]:
    if reading.v_pu is not None:
        yield Measurement(reading, "v_pu", reading.v_pu, reading.sigma_v_pu or _SIGMA_V_PU)
    floor = _SIGMA_FLOOR_A / base_a(kv)
    size = math.hypot(reading.p_kw or 0.0, reading.q_kvar or 0.0) / BASE_KVA
    sigma = reading.sigma_kw / BASE_KVA if reading.sigma_kw else floor + _SIGMA_SHARE * size
    if reading.p_kw is not None:
        yield Measurement(reading, "p_kw", reading.p_kw / BASE_KVA, sigma, 1)
    if reading.q_kvar is not None:
        yield Measurement(reading, "q_kvar", reading.q_kvar / BASE_KVA, sigma, 1j)
    if reading.i_a is not None:
        size = abs(reading.i_a) / base_a(kv)  # some meters sign it
        stated = reading.sigma_a / base_a(kv) if reading.sigma_a else sigma if reading.sigma_kw else None
        sigma = stated or floor + _SIGMA_SHARE * size
        if size <= sigma:
            # A magnitude has no slope at zero. But no current means no power, which is as good.
            yield from (Measurement(reading, "i_a", 0.0, 1.5 * sigma, axis) for axis in (1, 1j))
            return
        yield Measurement(reading, "i_a", size, sigma)
    has_size = reading.i_a is not None or reading.p_kw is not None
    if reading.power_factor is not None and reading.q_kvar is None and has_size:
        cosine = min(abs(reading.power_factor), 1.0)
        sine = math.copysign(math.sqrt(1 - cosine**2), reading.power_factor)
        spread = reading.sigma_power_factor or _SIGMA_POWER_FACTOR
        sigma_rad = spread / math.sqrt(sine**2 + spread / 2)
        # No power lies across the measured angle. That holds whichever way the power flows.
        yield Measurement(reading, "power_factor", 0.0, max(size, floor) * sigma_rad, 1j * complex(cosine, sine))
