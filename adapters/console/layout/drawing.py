"""A layout as the page draws it: wires cut at each switch, so that every piece lies in one zone."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from ....agent.grid.model import Grid
from .forest import grow_forest
from .geographic import geographic
from .schematic import schematic
from .shapes import Edge, Layout, Point, edges_of

_FROM_THE_BUS = 0.32


def drawings(grid: Grid) -> list[dict[str, Any]]:
    """The map first, if the buses have coordinates."""
    edges = edges_of(grid)
    layouts = {"map": geographic(grid, edges), "schematic": schematic(grow_forest(grid, edges))}
    return [_drawing(grid, name, layout) for name, layout in layouts.items() if layout]


def _drawing(grid: Grid, name: str, layout: Layout) -> dict[str, Any]:
    at_end: dict[tuple[str | None, str], list[str]] = defaultdict(list)
    for switch in grid.network.switches:
        at_end[switch.line, switch.bus].append(switch.id)
    wires, switches, coils = [], {}, {}
    for edge, path in layout.paths.items():
        length = sum(math.dist(a, b) for a, b in pairwise(path))
        near, far = ([edge.id], []) if edge.is_switch else (at_end[edge.id, edge.a], at_end[edge.id, edge.b])
        start = _seat(path, length, 0.5 if edge.is_switch else _FROM_THE_BUS) if near else 0.0
        end = length - _seat(path[::-1], length, _FROM_THE_BUS) if far else length
        for names, distance in ((near, start), (far, end)):
            x, y, angle = _at(path, distance)
            for number, switch_id in enumerate(names):  # several at one end are in parallel
                aside = 0.25 * number
                switches[switch_id] = _rounded(x + aside * math.sin(angle), y + aside * math.cos(angle), angle)
        if not edge.is_switch and grid.branches[edge.id].kind != "line":
            coils[edge.id] = _rounded(*_at(path, (start + end) / 2))
        for owner, since, until in _pieces(edge, start, end, length):
            tie = {"tie": [*near, *far]} if edge in layout.routed else {}
            wires.append({**owner, **tie, "points": _rounded(*(c for p in _between(path, since, until) for c in p))})
    buses = {bus: _rounded(*spot) for bus, spot in layout.spots.items()}
    return {"name": name, "buses": buses, "wires": wires, "switches": switches, "transformers": coils}


def _pieces(edge: Edge, start: float, end: float, length: float) -> Iterator[tuple[dict[str, str], float, float]]:
    """The stub between a bus and its switch is part of the bus."""
    of = {"switch" if edge.is_switch else "line": edge.id}
    if start > 0:
        yield {**of, "bus": edge.a}, 0.0, start
    yield {**of, "bus": edge.b} if edge.is_switch else of, start, end
    if end < length:
        yield {**of, "bus": edge.b}, end, length


def _seat(path: list[Point], length: float, wanted: float) -> float:
    """How far along a switch sits: near its bus, but on a stretch that has room for it."""
    if len(path) == 2:
        return wanted * min(length, 1.5)
    first, second = math.dist(*path[:2]), math.dist(*path[1:3])
    return min(0.5 if first >= 0.75 else first + min(second / 2, 0.5), length / 2)


def _at(path: list[Point], distance: float) -> tuple[float, float, float]:
    """A point and the direction there."""
    for a, b in pairwise(path):
        if distance <= (stretch := math.dist(a, b)) + 1e-9:
            break
        distance -= stretch
    share = distance / (stretch or 1)
    return a[0] + share * (b[0] - a[0]), a[1] + share * (b[1] - a[1]), math.atan2(b[1] - a[1], b[0] - a[0])


def _between(path: list[Point], since: float, until: float) -> Iterator[Point]:
    yield _at(path, since)[:2]
    reached = 0.0
    for a, b in pairwise(path[:-1]):
        reached += math.dist(a, b)
        if since < reached < until:
            yield b
    yield _at(path, until)[:2]


def _rounded(*numbers: float) -> list[float]:
    return [round(number, 3) for number in numbers]
