"""The normal state as trees of straight runs, each with laterals packed above and below it."""

from dataclasses import dataclass, field

from ....agent.grid.model import Grid
from .shapes import DiagramEdge, neighbours

_BUSBAR_WAYS = 4
_STANDBY_BUSES = 3


@dataclass(eq=False)
class StraightRun:
    """Buses in one row. Its outline has the highest and lowest row taken in each column, laterals included."""

    buses: list[str]
    parent: "StraightRun | None" = None
    joint: int = 0
    """Which bus of the parent it leaves from."""
    side: int = 1
    row: int = 0
    """From the parent's."""
    laterals: list["StraightRun"] = field(default_factory=list)
    top: list[int] = field(default_factory=list)
    bottom: list[int] = field(default_factory=list)

    def pack(self) -> None:
        """From the far end back, so that no lateral crosses the bar of a later one."""
        top, bottom = [0] * len(self.buses), [0] * len(self.buses)
        for lateral in sorted(self.laterals, key=lambda run: -run.joint):
            joint, first = lateral.joint, lateral.joint + 1
            last = first + len(lateral.top)
            if lateral.side > 0:
                row = bottom[joint] = 1 + max(bottom[joint], *map(int.__sub__, bottom[first:last], lateral.top))
                bottom[first:last] = [row + reach for reach in lateral.bottom]
            else:
                row = top[joint] = -1 + min(top[joint], *map(int.__sub__, top[first:last], lateral.bottom))
                top[first:last] = [row + reach for reach in lateral.top]
            lateral.row = row
        self.top, self.bottom = top, bottom


@dataclass
class RunForest:
    hub: str | None
    """The busbar that all the trunks leave from. With several sources there is none: each begins a trunk."""
    trunks: list[StraightRun]
    runs: list[StraightRun]
    """Parents come first."""
    feeds: dict[str, tuple[DiagramEdge, str]]
    """The edge to each bus from the one before it."""
    ties: list[DiagramEdge]


def grow_forest(grid: Grid, edges: list[DiagramEdge]) -> RunForest:
    around = neighbours(grid, edges)
    roots, feeds = _span(grid, around, _main_sources(grid, around))
    hub = roots[0] if len(roots) == 1 else None
    if hub and (busbar := _main_busbar(hub, feeds)) != hub:
        hub, (_, feeds) = busbar, _span(grid, around, [busbar])
    children: dict[str, list[str]] = {bus: [] for bus in around}
    depth = dict.fromkeys(around, 1)
    for bus, (_, parent) in reversed(feeds.items()):
        children[parent].insert(0, bus)
        depth[parent] = max(depth[parent], depth[bus] + 1)
    trunks = [StraightRun([bus]) for bus in (children[hub] if hub else roots)]
    runs = list(trunks)
    for run in runs:
        while after := sorted(children[run.buses[-1]], key=lambda bus: -depth[bus]):
            for number, bus in enumerate(reversed(after[1:])):
                run.laterals.append(StraightRun([bus], run, len(run.buses) - 1, -1 if number % 2 else 1))
            run.buses.append(after[0])
        runs += run.laterals
    for run in reversed(runs):
        run.pack()
    used = {edge for edge, _ in feeds.values()}
    return RunForest(hub, trunks, runs, feeds, [edge for edge in edges if edge not in used])


def _main_sources(grid: Grid, around: dict[str, list[tuple[DiagramEdge, str]]]) -> list[str]:
    """A standby source, with a bus or two and one tie, is drawn at the end of that tie instead."""

    def is_standby(source: str) -> bool:
        reach = [source]
        for bus in reach:
            reach += [other for edge, other in around[bus] if not edge.normally_open and other not in reach]
            if len(reach) > _STANDBY_BUSES:
                return False
        return sum(edge.normally_open for bus in reach for edge, _ in around[bus]) == 1

    return [source for source in grid.sources if not is_standby(source)] or list(grid.sources)


def _span(
    grid: Grid, around: dict[str, list[tuple[DiagramEdge, str]]], roots: list[str]
) -> tuple[list[str], dict[str, tuple[DiagramEdge, str]]]:
    """Through closed edges as far as they go, then through an open one, then from a bus that nothing reaches."""
    feeds: dict[str, tuple[DiagramEdge, str]] = {}
    order, seen, unvisited = list(roots), set(roots), iter([*grid.sources, *grid.bus_ids])
    openings: list[tuple[DiagramEdge, str, str]] = []
    for bus in order:
        for edge, other in around[bus]:
            if edge.normally_open:
                openings.append((edge, bus, other))
            elif other not in seen:
                seen.add(other)
                order.append(other)
                feeds[other] = edge, bus
        while bus == order[-1] and len(seen) < len(around):
            if openings:
                edge, near, other = openings.pop()
                if other in seen:
                    continue
                feeds[other] = edge, near
            else:
                roots.append(other := next(name for name in unvisited if name not in seen))
            seen.add(other)
            order.append(other)
    return roots, feeds


def _main_busbar(source: str, feeds: dict[str, tuple[DiagramEdge, str]]) -> str:
    """The source's own bus, unless most of the network leaves from a busbar just behind it."""
    size = dict.fromkeys([source, *feeds], 1)
    ways = dict.fromkeys(size, 0)
    for bus, (_, parent) in reversed(feeds.items()):
        size[parent] += size[bus]
        ways[parent] += 1
    near = {source}
    for _ in range(3):
        near |= {bus for bus, (_, parent) in feeds.items() if parent in near}
    most = (bus for bus in feeds if bus in near and ways[bus] >= _BUSBAR_WAYS and size[bus] > 0.6 * size[source])
    return next(most, source)
