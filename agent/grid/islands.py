"""Pieces of the network that can be judged alone. Finding one costs its own size, not the network's."""

from collections.abc import Container, Iterable
from dataclasses import dataclass

from .graphs import Groups, blocks
from .model import Grid

_SUPPLY = -1
_MOST_REMEMBERED_ZONES = 1_000_000


@dataclass(eq=False, slots=True)
class Island:
    """Zones that closed switches join, up to any ideal source. Equal islands are one object, so they key caches."""

    zones: dict[int, None]
    """An ordered set."""
    closed: list[str]
    edge: list[tuple[str, int]]
    """Each open switch that touches it, with the zone beyond, which may be its own."""
    roots: list[int]
    """The zones of its sources. An ideal one is not among `zones`."""
    loop: list[str]
    """The switches of a live loop that is not inside a substation."""
    meshed: bool


class Islands:
    def __init__(self, grid: Grid, lost_sources: Iterable[str]) -> None:
        self._grid = grid
        lost = set(lost_sources)
        self.supplies = {grid.bus_zone(bus) for bus in grid.sources if bus not in lost}
        self.stiff = grid.stiff_zones & self.supplies
        self._known: dict[tuple[int, frozenset[str]], Island] = {}
        self._remembered_zones = 0

    def around(self, opened: Container[str], zones: Iterable[int]) -> list[Island]:
        """The islands that hold these zones."""
        found: list[Island] = []
        for zone in zones:
            if zone not in self.stiff and not any(zone in island.zones for island in found):
                found.append(self.at(opened, zone))
        return found

    def at(self, opened: Container[str], zone: int) -> Island:
        all_zones, stiff = self._grid.zones, self.stiff
        order, seen = [zone], {zone: None}
        closed: dict[str, None] = {}
        edge: list[tuple[str, int]] = []
        roots: list[int] = []
        for near in order:
            for link in all_zones[near].switches:
                name, beyond = link
                if name in opened:
                    edge.append(link)
                    continue
                closed[name] = None
                if beyond in stiff:
                    roots.append(beyond)
                elif beyond not in seen:
                    seen[beyond] = None
                    order.append(beyond)
        key = min(order), frozenset(name for name, _ in edge)
        if key not in self._known:
            if self._remembered_zones > _MOST_REMEMBERED_ZONES:
                self._known.clear()
                self._remembered_zones = 0
            self._remembered_zones += len(order)
            inner = sorted(self.supplies.intersection(order))
            meshed = bool(roots or inner) and len(closed) + len(inner) > len(order)
            loop = self._loop(list(closed)) if meshed else []
            self._known[key] = Island(seen, list(closed), edge, [*dict.fromkeys(roots), *inner], loop, meshed)
        return self._known[key]

    def supply_path(self, island: Island, zone: int) -> list[str]:
        """The closed switches from a zone of a live island back to a source, nearest first."""
        closed = set(island.closed)
        order, came = [zone], {zone: ("", zone)}
        for near in order:
            if near in self.supplies:
                path = []
                while near != zone:
                    name, near = came[near]
                    path.append(name)
                return path[::-1]
            for name, beyond in self._grid.zones[near].switches:
                if name in closed and beyond not in came:
                    came[beyond] = name, near
                    order.append(beyond)
        return []

    def _loop(self, closed: list[str]) -> list[str]:
        station = self._grid.station_switches
        ends = [
            (_SUPPLY if a in self.supplies else a, _SUPPLY if b in self.supplies else b)
            for a, b in map(self._grid.switch_zones.__getitem__, closed)
        ]
        joined = Groups()
        for index in sorted(range(len(closed)), key=lambda index: closed[index] not in station):
            if not joined.join(*ends[index]) and closed[index] not in station:
                block = next((block for block in blocks(ends) if index in block), [index])
                return [closed[member] for member in block]
        return []
