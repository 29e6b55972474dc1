"""A layout as the page draws it: wires cut at each switch, so that every piece lies in one zone."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from ....agent.grid.model import Grid
from .forest import grow_forest
from .geographic import geographic
from .paths import length_of, part_of, point_at
from .schematic import schematic
from .shapes import DiagramEdge, DiagramLayout, edges_of
from .switch_places import SwitchPlaces


def drawings(grid: Grid) -> list[dict[str, Any]]:
    """The map first, if the buses have coordinates."""
    edges = edges_of(grid)
    layouts = {"map": geographic(grid, edges), "schematic": schematic(grow_forest(grid, edges))}
    return [_drawing(grid, name, layout) for name, layout in layouts.items() if layout]


def _drawing(grid: Grid, name: str, layout: DiagramLayout) -> dict[str, Any]:
    at_end: dict[tuple[str | None, str], list[str]] = defaultdict(list)
    for switch in grid.network.switches:
        at_end[switch.line, switch.bus].append(switch.id)
    wires, switches, coils, places = [], {}, {}, SwitchPlaces(layout)
    for edge, path in layout.paths.items():
        length = length_of(path)
        near, far = ([edge.id], []) if edge.is_switch else (at_end[edge.id, edge.a], at_end[edge.id, edge.b])
        start = places.take(edge, from_a=True, is_alone=not far) if near else 0.0
        end = length - places.take(edge, from_a=False, is_alone=not near) if far else length
        for names, distance in ((near, start), (far, end)):
            x, y, angle = point_at(path, distance)
            for number, switch_id in enumerate(names):  # several at one end are in parallel
                aside = 0.25 * number
                switches[switch_id] = _rounded(x + aside * math.sin(angle), y + aside * math.cos(angle), angle)
        if not edge.is_switch and grid.branches[edge.id].kind != "line":
            coils[edge.id] = _rounded(*point_at(path, (start + end) / 2))
        for owner, since, until in _pieces(edge, start, end, length):
            tie = {"tie": [*near, *far]} if edge in layout.routed else {}
            wires.append({**owner, **tie, "points": _rounded(*(c for p in part_of(path, since, until) for c in p))})
    buses = {bus: _rounded(*spot) for bus, spot in layout.spots.items()}
    return {"name": name, "buses": buses, "wires": wires, "switches": switches, "transformers": coils}


def _pieces(
    edge: DiagramEdge, start: float, end: float, length: float
) -> Iterator[tuple[dict[str, str], float, float]]:
    """The stub between a bus and its switch is part of the bus."""
    of = {"switch" if edge.is_switch else "line": edge.id}
    if start > 0:
        yield {**of, "bus": edge.a}, 0.0, start
    yield {**of, "bus": edge.b} if edge.is_switch else of, start, end
    if end < length:
        yield {**of, "bus": edge.b}, end, length


def _rounded(*numbers: float) -> list[float]:
    return [round(number, 3) for number in numbers]
