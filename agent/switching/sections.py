"""The network shrunk to the switches that a sequence may move. A set of switches or sections is a bit mask."""

from collections.abc import Iterator, Sequence

from ..grid.subnetworks import Subnetwork
from .rules import Rules

SUPPLY = 0
"""The section that stands for every ideal source."""


def bits(mask: int) -> Iterator[int]:
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


class Sections:
    def __init__(self, rules: Rules, switches: Sequence[str], more_zones: Sequence[int] = ()) -> None:
        self._rules, self.switches = rules, switches
        grid = rules.grid
        self._all_open = rules.start.opened.union(switches)
        sides = [zone for name in switches for zone in grid.switch_zones[name]]
        self.pieces = rules.subnetworks.around(self._all_open, [*sides, *more_zones])
        """Section 1 onward."""
        self.ends = [(self.of(a), self.of(b)) for a, b in map(grid.switch_zones.__getitem__, switches)]
        self._around: list[list[tuple[int, int]]] = [[] for _ in range(len(self.pieces) + 1)]
        for index, (a, b) in enumerate(self.ends):
            self._around[a].append((1 << index, b))
            self._around[b].append((1 << index, a))
        self.kw = [0.0, *(sum(map(rules.zone_kw.__getitem__, piece.zones)) for piece in self.pieces)]
        self._supplies = self.where([bool(piece.roots) for piece in self.pieces]) | 1 << SUPPLY
        self.barred = self.where([not rules.barred.isdisjoint(piece.zones) for piece in self.pieces])
        self._live: dict[int, int] = {}
        self._subnetworks: dict[tuple[int, int], Subnetwork] = {}

    def of(self, zone: int) -> int:
        return next((number for number, piece in enumerate(self.pieces, 1) if zone in piece.zones), SUPPLY)

    def where(self, flags: Sequence[bool]) -> int:
        """The mask of the pieces whose flag is set."""
        return sum(flag << number for number, flag in enumerate(flags, 1))

    def closed_in(self, opened: frozenset[str]) -> int:
        return sum((name not in opened) << index for index, name in enumerate(self.switches))

    def opened(self, closed: int) -> frozenset[str]:
        return self._all_open.difference(self.switches[index] for index in bits(closed))

    def live(self, closed: int) -> int:
        if closed not in self._live:
            self._live[closed] = self.spread(closed, self._supplies)[0]
        return self._live[closed]

    def spread(self, closed: int, sections: int) -> tuple[int, int]:
        """The sections that closed switches join to these, and those switches. It does not pass the supply."""
        order, used = list(bits(sections)), 0
        for section in order:
            for switch, beyond in self._around[section]:
                if closed & switch:
                    used |= switch
                    if beyond != SUPPLY and not sections >> beyond & 1:
                        sections |= 1 << beyond
                        order.append(beyond)
        return sections, used

    def subnetwork(self, closed: int, section: int) -> Subnetwork:
        key = self.spread(closed, 1 << section)
        if key not in self._subnetworks:
            piece = self.pieces[section - 1]
            alone = not key[1]
            self._subnetworks[key] = (
                piece if alone else self._rules.subnetworks.at(self.opened(closed), next(iter(piece.zones)))
            )
        return self._subnetworks[key]
