"""The next step into each dark area."""

from collections.abc import Collection
from dataclasses import dataclass

from ..feasibility.problem import RestorationProblem


@dataclass(frozen=True)
class WayIn:
    switch: str
    """Where it leaves the live network."""
    zone: int
    """The first zone on it that has load."""
    moves: list[str]
    """The switches to move, `switch` last, so that this zone is supplied and nothing behind it."""
    behind: list[int]
    """That zone, and those reached through it."""


def ways_in(
    problem: RestorationProblem, opened: frozenset[str], all_dark: Collection[int], *, every: bool = False
) -> list[WayIn]:
    """The shortest way to each first load, so that each dark zone is behind one. With `every`, one for each tie."""
    zones = problem.grid.zones
    dark = {zone: None for zone in all_dark if zone not in problem.unreachable}

    def passable(name: str) -> bool:
        return name not in problem.fixed or name not in opened

    entries = [(n, zone) for zone in dark for n, far in zones[zone].switches if far not in all_dark and passable(n)]
    found = []
    searches = [[entry] for entry in entries] if every else [entries]
    for starts in searches:
        ways: dict[int, tuple[tuple[str, int], ...]] = {zone: ((name, zone),) for name, zone in starts}
        order = list(ways)
        for zone in order:
            stopped = problem.loading.zone_kw[ways[zone][-1][1]] > 0
            for name, beyond in zones[zone].switches:
                if beyond in dark and beyond not in ways and passable(name):
                    ways[beyond] = ways[zone] if stopped else (*ways[zone], (name, beyond))
                    order.append(beyond)
        behind: dict[tuple[tuple[str, int], ...], list[int]] = {}
        for zone, way in ways.items():
            behind.setdefault(way, []).append(zone)
        for way, members in behind.items():
            if problem.loading.zone_kw[way[-1][1]] > 0:
                around = {name for _, zone in way for name, _ in zones[zone].switches if name not in problem.fixed}
                path = [name for name, _ in reversed(way)]
                moves = [*sorted(around - opened - set(path)), *(name for name in path if name in opened)]
                found.append(WayIn(way[0][0], way[-1][1], moves, members))
    return found
