"""Fuzzy numbers, held as their alpha-cuts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...grid.flow.sweep import Reals

SEPARATION = 0.5
"""The most that two numbers' memberships may overlap for one to count as the greater."""
LEVELS = np.array([0.0, SEPARATION, 1.0])
"""The memberships at which a number is cut. Between them it is taken as linear."""


@dataclass(frozen=True, eq=False)
class Fuzzy:
    """For each of `LEVELS`, the least and the greatest value that is at least that possible."""

    low: Reals
    high: Reals

    @classmethod
    def trapezoid(cls, least: float, likely_from: float, likely_to: float, greatest: float) -> "Fuzzy":
        return cls(least + LEVELS * (likely_from - least), greatest + LEVELS * (likely_to - greatest))

    @classmethod
    def crisp(cls, value: float) -> "Fuzzy":
        return cls(np.full(len(LEVELS), value), np.full(len(LEVELS), value))

    @classmethod
    def spanning(cls, samples: Sequence[Sequence[float]]) -> "Fuzzy":
        """From some values at each level. A cut also holds those of the levels above it."""
        downward = np.array(samples)[::-1]
        return cls(np.minimum.accumulate(downward.min(axis=1))[::-1], np.maximum.accumulate(downward.max(axis=1))[::-1])

    @property
    def most_possible(self) -> float:
        return float(self.low[-1] + self.high[-1]) / 2

    def __add__(self, other: "Fuzzy") -> "Fuzzy":
        return Fuzzy(self.low + other.low, self.high + other.high)

    def __sub__(self, other: "Fuzzy") -> "Fuzzy":
        return Fuzzy(self.low - other.high, self.high - other.low)

    def scaled(self, factor: float) -> "Fuzzy":
        """The factor must not be negative."""
        return Fuzzy(self.low * factor, self.high * factor)

    def overlap(self, smaller: "Fuzzy") -> float:
        """The membership at which its rising side crosses the other's falling one."""
        gap = self.low - smaller.high
        return 1.0 if gap[-1] <= 0 else float(np.interp(0.0, gap, LEVELS))

    def exceeds(self, other: "Fuzzy") -> bool:
        """The paper's equation 10."""
        return self.most_possible > other.most_possible and self.overlap(other) <= SEPARATION


def least(numbers: Iterable[Fuzzy]) -> Fuzzy:
    """Infinite if there are none."""
    every = [Fuzzy.crisp(np.inf), *numbers]
    return Fuzzy(np.min([number.low for number in every], axis=0), np.min([number.high for number in every], axis=0))
