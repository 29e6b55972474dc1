"""Who feeds whom, for given switch positions."""

from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

from .model import Grid
from .state import State


@dataclass(frozen=True)
class Topology:
    feed: dict[int, tuple[str, int] | None]
    """Each live zone's feeding switch and the zone behind that, None at a source. Upstream zones come first."""
    loops: tuple[str, ...]
    """One closed switch for each live loop that is not inside a substation."""

    def upstream(self, zone: int) -> Iterator[tuple[str, int]]:
        """Each switch from a live zone back to its source, with the zone behind it."""
        while (step := self.feed[zone]) is not None:
            yield step
            zone = step[1]


def trace(grid: Grid, state: State, within: Container[int] | None = None) -> Topology:
    """Follow closed switches out from the sources, or only through the zones `within`."""
    opened, zones, station = state.opened, grid.zones, grid.station_switches
    within = range(len(zones)) if within is None else within
    roots = [grid.bus_zone(bus) for bus in grid.sources if bus not in state.lost_sources]
    feed: dict[int, tuple[str, int] | None] = {root: None for root in roots if root in within}
    order = list(feed)

    def take_substation(start: int) -> None:
        # Taken whole before any line is followed, so that only a loop through a line is counted.
        while start < len(order):
            for name, beyond in zones[order[start]].switches:
                if name in station and name not in opened and beyond not in feed and beyond in within:
                    feed[beyond] = name, order[start]
                    order.append(beyond)
            start += 1

    take_substation(0)
    loops: dict[str, None] = {}
    for zone in order:
        step = feed[zone]
        came_by = step[0] if step else None
        for name, beyond in zones[zone].switches:
            if name in opened or name == came_by or name in station:
                continue
            if beyond in feed:
                loops[name] = None
            elif beyond in within:
                feed[beyond] = name, zone
                order.append(beyond)
                if station:
                    take_substation(len(order) - 1)
    return Topology(feed, tuple(loops))


@lru_cache(maxsize=8)
def normal_feed(grid: Grid) -> dict[int, tuple[str, int] | None]:
    return trace(grid, grid.normal).feed


def reach(grid: Grid, zones: Iterable[int], passes: Callable[[int, str, int], bool]) -> list[int]:
    """These zones, then all that can be walked to, nearest first. `passes` takes a zone, a switch and the next."""
    order = list(dict.fromkeys(zones))
    seen = set(order)
    for zone in order:
        for name, beyond in grid.zones[zone].switches:
            if beyond not in seen and passes(zone, name, beyond):
                seen.add(beyond)
                order.append(beyond)
    return order


def connected(grid: Grid, opened: Container[str], zones: Iterable[int], *, past_stiff: bool = True) -> list[int]:
    """These zones and all that closed switches join to them, or all up to the ideal sources."""
    ends, every, order = () if past_stiff else grid.stiff_zones, grid.zones, list(dict.fromkeys(zones))
    seen = set(order)
    for zone in order:  # as `reach`, but every check of a step waits for this one
        if zone in ends:
            continue
        for name, beyond in every[zone].switches:
            if beyond not in seen and name not in opened:
                seen.add(beyond)
                order.append(beyond)
    return order


def fed_as_normal(grid: Grid, opened: Container[str], lost_sources: Container[str], zone: int) -> bool:
    """Whether its normal path to a source is whole, which takes no search."""
    feed = normal_feed(grid)
    while (step := feed.get(zone)) and step[0] not in opened:
        zone = step[1]
    return any(bus not in lost_sources for bus in grid.zones[zone].sources)


def lockout(grid: Grid, state: State, faults: Iterable[str]) -> State:
    """The state once protection has cleared `faults`: the nearest breaker, recloser or fuse above each is open.

    A source with no breaker between it and a fault is lost, since its own supply must have tripped.
    """

    def passes_fault_current(_near: int, name: str, _far: int) -> bool:
        return name not in state.opened and not grid.switches[name].clears_faults

    tripped: set[str] = set()
    lost: set[str] = set()
    for fault, zone in [(each, zone) for each in faults for zone in grid.fault_zones([each])]:
        unprotected = reach(grid, [zone], passes_fault_current)
        inside = set(unprotected)
        guards = [
            (name, beyond)
            for near in unprotected
            for name, beyond in grid.zones[near].switches
            if name not in state.opened and beyond not in inside
        ]
        lost.update(bus for near in unprotected for bus in grid.zones[near].sources)
        if fault.startswith("source:"):
            continue  # no fault current flows, so nothing trips
        cut = state.opened | {name for name, _ in guards}
        for name, beyond in guards:
            is_fed = fed_as_normal(grid, cut, state.lost_sources, beyond)
            behind = () if is_fed else connected(grid, cut, [beyond])
            if is_fed or any(bus not in state.lost_sources for far in behind for bus in grid.zones[far].sources):
                tripped.add(name)
    return replace(state, opened=state.opened | tripped, lost_sources=state.lost_sources | lost)


def unserved_kw(grid: Grid, state: State, live: Container[int] | None = None) -> float:
    """Demand that is dark or shed."""
    live = trace(grid, state).feed if live is None else live
    return sum(
        max(grid.demand_kva(state, load).real, 0.0) * (state.shed.get(load.id, 0.0) if index in live else 1.0)
        for index, zone in enumerate(grid.zones)
        for load in zone.loads
    )
