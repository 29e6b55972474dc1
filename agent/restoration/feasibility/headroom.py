"""Whether what is cut off a passive feeder could go onto a tie whole, by a few sums and no power flow.

Each test leaves out the added losses, so what it refuses the power flow would refuse too.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...grid.flow.sweep import Powers, Reals, Sweep, Tree

_TYPICAL_POWER = complex(0.9, 0.44)


@dataclass(frozen=True, slots=True)
class Headroom:
    """At one end of a tie: its own voltage, and the bus and the link that more load there would reach first."""

    v2: float
    z: complex
    """Of the path over which the load would be new."""
    v2_to_spare: float
    z_shared: complex
    """The part of that path which also feeds the lowest bus."""
    flowing: complex
    most_pu: float

    def takes(self, power: complex) -> bool:
        sags = 2 * (self.z_shared.conjugate() * power).real > self.v2_to_spare
        return not sags and abs(self.flowing + power) <= self.most_pu


def headroom(tree: Tree, flow: Sweep, floors: tuple[Reals, Reals], row: int, since: int = 0) -> Headroom:
    """For load added at `row` that is new only downstream of the row `since`.

    `floors` are each row's lowest squared voltage and highest current.
    """
    lowest_v2, most_i = floors
    path = tree.on_path(row)
    path[: since + 1] = False
    if not path.any():
        return Headroom(float(flow.v2[row]), 0j, math.inf, 0j, 0j, math.inf)
    z = tree.z * path
    shared: Powers = tree.along(z.real) + 1j * tree.along(z.imag)
    first = int(path.argmax())
    branch = slice(first, tree.ends[first])
    spare = flow.v2[branch] - lowest_v2[branch]
    low = int((spare / ((shared[branch].conj() * _TYPICAL_POWER).real + 1e-12)).argmin())
    most = np.where(path, most_i * tree.source.v_pu, np.inf)
    tight = int((most - np.abs(flow.power)).argmin())
    return Headroom(
        float(flow.v2[row]),
        complex(shared[row]),
        float(spare[low]),
        complex(shared[first + low]),
        complex(flow.power[tight]),
        float(most[tight]),
    )


@dataclass(frozen=True, slots=True)
class Piece:
    """By row of the feeder that it is cut from, with no losses."""

    power: list[complex]
    v2: list[float]
    z: list[complex]
    """From the source."""
    lowest_v2: list[float]

    def fits(self, cut: int, tie_end: int, z_tie: complex, room: Headroom) -> bool:
        """Fed backwards from `tie_end`, the bus at the cut must keep its voltage too."""
        power = self.power[cut]
        z = room.z + z_tie + self.z[tie_end] - self.z[cut]
        v2 = room.v2 - 2 * (z.conjugate() * power).real + self.v2[cut] - self.v2[tie_end]
        return v2 >= self.lowest_v2[cut] and room.takes(power)
