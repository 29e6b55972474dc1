"""Pieces of the network that can be judged alone. Finding one costs its own size, not the network's."""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

from .graphs import Groups, blocks
from .model import Grid
from .topology import normal_feed

_SUPPLY = -1
_MOST_REMEMBERED_ZONES = 2_000_000
_MOST_REMEMBERED_STATES, _RECENT_STATES = 2000, 6


@dataclass(eq=False, slots=True)
class Subnetwork:
    """Zones that closed switches join, up to any ideal source. Equal subnetworks are one object, so they key caches."""

    zones: dict[int, str | None]
    """Each with the switch that feeds it, if the subnetwork is live."""
    edge: list[tuple[str, int]]
    """Each open switch that touches it, with the zone beyond, which may be its own."""
    roots: list[int]
    """The zones of its sources. An ideal one is not among `zones`."""
    chords: list[str]
    """Closed switches besides those in `zones`."""
    meshed: bool = False
    loop: Sequence[str] = ()
    """The switches of a live loop that is not inside a substation."""
    made_from: "tuple[Subnetwork, str] | None" = None
    """A live radial subnetwork that differs from it by the move of one switch."""

    def fed_by(self, switch: str) -> int:
        return next(zone for zone, feeding in self.zones.items() if feeding == switch)

    @property
    def closed(self) -> list[str]:
        return [*filter(None, self.zones.values()), *self.chords]


class Subnetworks:
    """Traces the subnetworks of one grid."""

    def __init__(self, grid: Grid, lost_sources: Iterable[str]) -> None:
        self._grid = grid
        lost = set(lost_sources)
        self.supplies = {grid.bus_zone(bus) for bus in grid.sources if bus not in lost}
        self.stiff = grid.stiff_zones & self.supplies
        self._normal_feed = normal_feed(grid)
        self._known: dict[tuple[int, frozenset[tuple[str, int]]], Subnetwork] = {}
        self._remembered_zones = 0
        self._by_state: dict[frozenset[str], list[Subnetwork]] = {}

    def around(self, opened: frozenset[str], zones: Iterable[int]) -> list[Subnetwork]:
        """The subnetworks that hold these zones."""
        found: list[Subnetwork] = []
        last: Container[int] = ()
        for zone in zones:
            if zone not in last and zone not in self.stiff:
                last = (subnetwork := self.at(opened, zone)).zones
                found += [] if subnetwork in found else [subnetwork]
        return found

    def at(self, opened: frozenset[str], zone: int) -> Subnetwork:
        if len(self._by_state) > _MOST_REMEMBERED_STATES:
            self._by_state.clear()
        found = self._by_state.setdefault(opened, [])
        subnetwork = next((subnetwork for subnetwork in found if zone in subnetwork.zones), None)
        if subnetwork is None:
            found.append(subnetwork := self._untouched(opened, zone) or self._find(opened, zone))
        return subnetwork

    def _untouched(self, opened: frozenset[str], zone: int) -> Subnetwork | None:
        """Its subnetwork in a recent state, if no switch of that subnetwork is in another position now."""
        sides = self._grid.switch_zones
        for other, subnetworks in islice(reversed(self._by_state.items()), _RECENT_STATES):
            for subnetwork in subnetworks:
                if zone in subnetwork.zones and not any(
                    z in subnetwork.zones for name in opened ^ other for z in sides[name]
                ):
                    return subnetwork
        return None

    def _find(self, opened: frozenset[str], zone: int) -> Subnetwork:
        # Traced from its usual supply, it seldom has to be traced a second time.
        head = None
        while head is None and (step := self._normal_feed.get(zone)) and step[0] not in opened:
            head, zone = (step[0], zone) if step[1] in self.stiff else (None, step[1])
        subnetwork = self._flood(opened, zone, head)
        if known := self._known.get(_key(subnetwork)):
            return known
        if subnetwork.roots and zone != subnetwork.roots[0] and (head is None or subnetwork.chords):
            root, closed = subnetwork.roots[0], subnetwork.closed
            heads = (link for link in self._grid.zones[root].switches if link[0] in closed)
            head, first = next(heads) if root in self.stiff else (None, root)
            subnetwork = self._flood(opened, first, head)
        subnetwork.meshed = len(subnetwork.roots) > 1 or (bool(subnetwork.roots) and self._has_mesh(subnetwork))
        subnetwork.loop = self._loop(subnetwork.closed) if subnetwork.meshed else ()
        return self._keep(subnetwork)

    def after_moving(self, switch: str, opened: frozenset[str], before: Sequence[Subnetwork]) -> list[Subnetwork]:
        """Those at a switch that has just moved. Given the live one `before`, only the dark piece is traced."""
        sides = self._grid.switch_zones[switch]
        live = [subnetwork for subnetwork in before if subnetwork.roots]
        if len(live) != 1 or live[0].meshed or not self.stiff.isdisjoint(sides):
            return self.around(opened, sides)
        whole = live[0]
        if switch in opened:
            far = sides[whole.zones[sides[1]] == switch]
            piece = self.at(opened, far)
            zones, gone = whole.zones.copy(), set(piece.edge)
            for zone in piece.zones:
                del zones[zone]
            edge = [*(link for link in whole.edge if link not in gone), (switch, far)]
            return [self._keep(Subnetwork(zones, edge, whole.roots, [], made_from=(whole, switch))), piece]
        if len(before) != 2:
            return self.around(opened, sides)
        far = sides[sides[0] in whole.zones]
        piece = self._flood(opened, far, switch)
        if self._has_mesh(piece):
            return self.around(opened, sides)
        edge = [*(link for link in whole.edge if link[0] != switch), *piece.edge]
        return [self._keep(Subnetwork(whole.zones | piece.zones, edge, whole.roots, [], made_from=(whole, switch)))]

    def _has_mesh(self, subnetwork: Subnetwork) -> bool:
        return bool(subnetwork.chords) or any(zone in subnetwork.zones for zone in self._grid.meshed_zones)

    def _flood(self, opened: Container[str], zone: int, fed_by: str | None) -> Subnetwork:
        all_zones, stiff = self._grid.zones, self.stiff
        order, zones = [zone], {zone: fed_by}
        chords: dict[str, None] = {}
        edge: list[tuple[str, int]] = []
        roots: dict[int, None] = {}
        for near in order:
            came_by = zones[near]
            for link in all_zones[near].switches:
                name, beyond = link
                if name in opened:
                    edge.append(link)
                    continue
                if beyond in stiff:
                    roots[beyond] = None
                if name == came_by:
                    continue
                if beyond in zones or beyond in stiff:
                    chords[name] = None
                else:
                    zones[beyond] = name
                    order.append(beyond)
        return Subnetwork(zones, edge, [*roots, *sorted(self.supplies.intersection(order))], list(chords))

    def _keep(self, subnetwork: Subnetwork) -> Subnetwork:
        if self._remembered_zones > _MOST_REMEMBERED_ZONES:
            self._known.clear()
            self._by_state.clear()
            self._remembered_zones = 0
        kept = self._known.setdefault(_key(subnetwork), subnetwork)
        self._remembered_zones += len(subnetwork.zones) * (kept is subnetwork)
        return kept

    def supply_path(self, subnetwork: Subnetwork, zone: int) -> list[str]:
        """The closed switches from a zone of a live subnetwork back to a source, nearest first."""
        closed = set(subnetwork.closed)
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


def _key(subnetwork: Subnetwork) -> tuple[int, frozenset[tuple[str, int]]]:
    return min(subnetwork.zones), frozenset(subnetwork.edge)
