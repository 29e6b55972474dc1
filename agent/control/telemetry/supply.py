"""Which zones are live, how they are fed, and since when. A change costs only its own feeders."""

from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field, replace

from ...grid.model import Grid
from ...grid.state import State
from ...grid.topology import connected, reach, trace
from ..feeders import Feeders
from ..outbox import NEVER, Outbox

_BLINK_S = 60.0  # back for less than this, a zone is still in the same outage


@dataclass(frozen=True)
class Outage:
    since: float
    last_live_at: float
    fed_by: str | None
    """The switch that it was last supplied through."""
    back_before: tuple[float, float] | None = None
    """Its `back_since`, if an earlier outage had ended."""


@dataclass(frozen=True)
class SupplyChange:
    """What one change did to the supply."""

    darkened: frozenset[int] = frozenset()
    energised: frozenset[int] = frozenset()


@dataclass(slots=True)
class SupplyState:
    lost_sources: set[str] = field(default_factory=set)
    outages: dict[int, Outage] = field(default_factory=dict)
    back_since: dict[int, tuple[float, float]] = field(default_factory=dict)
    """When a zone came back, and how long it had been out."""
    changed_at: dict[int, float] = field(default_factory=dict)
    """When the flows in a zone last changed."""
    presumed: dict[str, dict[int, str | None]] = field(default_factory=dict)
    """For each switch that only counts as closed, how the zones that it would energise were fed before."""


class Supply:
    """The one owner of what is known to be energised."""

    def __init__(self, grid: Grid, feeders: Feeders, outbox: Outbox, opened: Iterable[str], state: SupplyState) -> None:
        self._grid, self._feeders, self._outbox, self.state = grid, feeders, outbox, state
        self.positions = State(frozenset(opened), frozenset(state.lost_sources))
        topology = trace(grid, self.positions)
        self.feed = topology.feed
        """Each live zone's feeding switch and the zone behind it, in no order."""
        self.loops = set(topology.loops)
        self.dark = set(range(len(grid.zones))) - self.feed.keys()
        self._circuits: dict[int, frozenset[int]] = {}
        """By each of their zones, from when they are first asked for until they are switched."""

    @property
    def opened(self) -> frozenset[str]:
        return self.positions.opened

    def is_live(self, zone: int) -> bool:
        return zone in self.feed

    def joined(self, zones: Iterable[int]) -> list[int]:
        """These zones and all that shares their supply, up to a source that no load affects."""
        return connected(self._grid, self.opened, zones, past_stiff=bool(self.state.lost_sources))

    def circuit(self, zones: Iterable[int]) -> set[int]:
        """These zones and all that closed switches join to them, short of a live substation."""
        stations, opened, found = self._feeders.stations, self.opened, set[int]()

        def belongs(zone: int) -> bool:
            return zone not in stations or zone in self.dark

        for zone in zones:
            if zone not in found and belongs(zone):
                if zone not in self._circuits:
                    joined = reach(self._grid, [zone], lambda _, name, far: name not in opened and belongs(far))
                    self._circuits |= dict.fromkeys(joined, frozenset(joined))
                found |= self._circuits[zone]
        return found

    def loops_on(self, zones: Iterable[int]) -> list[str]:
        """The switches that close a live loop on the supply of these zones."""
        joined = set(self.joined(zones)) - self._grid.stiff_zones if self.loops else set()
        return sorted(name for name in self.loops if not joined.isdisjoint(self._grid.switch_zones[name]))

    def is_dark_on_both_sides(self, name: str) -> bool:
        return self.dark.issuperset(self._grid.switch_zones[name])

    def dark_beside(self, name: str) -> set[int]:
        """The dark zones on either side of a switch, and all that is joined to them."""
        return self.circuit(zone for zone in self._grid.switch_zones[name] if zone in self.dark)

    def upstream(self, zone: int) -> Iterator[str]:
        """The switches from a live zone back to its source."""
        while step := self.feed.get(zone):
            yield step[0]
            zone = step[1]

    def protection_above(self, zones: Iterable[int]) -> list[str]:
        names, seen = [], set()
        for zone in zones:
            while zone not in seen and (step := self.feed.get(zone)):
                seen.add(zone)
                name, zone = step
                if self._grid.switches[name].has_relay:
                    names.append(name)
        return names

    def fed_through(self, name: str) -> int | None:
        """The side of a switch that it supplies, or last supplied."""
        return next((zone for zone in self._grid.switch_zones[name] if self._feeding(zone) == name), None)

    def beyond(self, name: str, across: Container[str] | None = None) -> set[int]:
        """All that a switch supplies or last supplied. With `across`, past no open switch but those."""
        root = self.fed_through(name)

        def passes(_near: int, other: str, far: int) -> bool:
            if other in self.opened:
                return other != name and self._feeding(far) == other and (across is None or other in across)
            return other != name and (far in self.dark or self._feeding(far) == other)

        return set() if root is None else set(reach(self._grid, [root], passes))

    def changed_at(self, zones: Iterable[int]) -> float:
        return max((self.state.changed_at.get(zone, NEVER) for zone in zones), default=NEVER)

    def switch(self, name: str, *, closed: bool, known: bool = True) -> SupplyChange:
        state = self.state
        fed_before = state.presumed.pop(name, {}) if known else {}
        if closed == (name not in self.opened):
            return SupplyChange()
        if not known:
            state.presumed[name] = {zone: self._feeding(zone) for zone in sorted(self.dark_beside(name))}
        self.loops.discard(name)
        shift = self._retrace(self.positions.switched(name, closed=closed), self._grid.switch_zones[name])
        for zone in self.dark & fed_before.keys() & state.outages.keys():
            state.outages[zone] = replace(state.outages[zone], fed_by=fed_before[zone])
        return shift

    def set_sources(self, buses: Iterable[str], *, lost: bool) -> SupplyChange:
        buses = set(buses)
        self.state.lost_sources = self.state.lost_sources | buses if lost else self.state.lost_sources - buses
        zones = connected(self._grid, self.opened, map(self._grid.bus_zone, sorted(buses)))
        return self._retrace(State(self.opened, frozenset(self.state.lost_sources)), zones)

    def note_change(self, zone: int) -> None:
        """A setting or a generator has changed the flows."""
        self.state.changed_at.update(dict.fromkeys(self.joined([zone]), self._outbox.now))

    def _feeding(self, zone: int) -> str | None:
        if step := self.feed.get(zone):
            return step[0]
        return outage.fed_by if (outage := self.state.outages.get(zone)) else None

    def _retrace(self, positions: State, around: Iterable[int]) -> SupplyChange:
        grid, state, now = self._grid, self.state, self._outbox.now
        self.positions = positions
        zones = set(self.joined(around))
        for zone in zones:
            self._circuits.pop(zone, None)
        topology = trace(grid, positions, zones)
        darkened = frozenset(zone for zone in zones if zone in self.feed and zone not in topology.feed)
        energised = frozenset(self.dark.intersection(topology.feed))
        for zone in darkened:
            back_at, out_s = state.back_since.pop(zone, (NEVER, 0.0))
            if now - back_at < _BLINK_S:
                state.outages[zone] = Outage(back_at - out_s, now, self._feeding(zone))
            else:
                state.outages[zone] = Outage(now, now, self._feeding(zone), (back_at, out_s) if out_s else None)
            del self.feed[zone]
        for zone in energised:
            outage = state.outages.pop(zone, None)
            state.back_since[zone] = now, now - outage.since if outage else 0.0
        self.feed.update(topology.feed)
        self.dark = (self.dark | darkened) - energised
        self.loops = {name for name in self.loops if not zones.issuperset(grid.switch_zones[name])}
        self.loops.update(topology.loops)
        state.changed_at.update(dict.fromkeys(zones - grid.stiff_zones, now))
        return SupplyChange(darkened, energised)
