"""The layout from the buses' own coordinates, scaled so that a typical line is one unit long."""

import cmath
import math
from collections import Counter
from statistics import median

from ....agent.grid.model import Grid
from .shapes import DiagramEdge, DiagramLayout, Spot, neighbours

_LEAST_SHARE_PLACED = 0.5
_NEAREST = 0.3
_GOLDEN_ANGLE = 2.39996


def geographic(grid: Grid, edges: list[DiagramEdge]) -> DiagramLayout | None:
    """None if the coordinates are too few, or all alike."""
    given = {bus.id: complex(bus.x, -bus.y) for bus in grid.network.buses if bus.x is not None and bus.y is not None}
    if len(given) < _LEAST_SHARE_PLACED * len(grid.bus_ids) or len(set(given.values())) < max(2, len(given) / 10):
        return None
    given = _projected(given)
    lengths = [abs(given[e.a] - given[e.b]) for e in edges if e.a in given and e.b in given]
    if not any(lengths):
        return None
    unit, origin = median(filter(None, lengths)), next(iter(given.values()))
    places = {bus: (place - origin) / unit for bus, place in given.items()}
    around, order = neighbours(grid, edges), list(places)
    for bus in order:
        for _, other in around[bus]:
            if other not in places:
                places[other] = places[bus]
                order.append(other)
    places = _parted({bus: places.get(bus, 0j) for bus in grid.bus_ids})
    layout = DiagramLayout({bus: Spot(at.real, at.imag, at.imag, at.imag) for bus, at in places.items()})
    alongside: Counter[frozenset[str]] = Counter()
    for edge in edges:
        a, b, pair = places[edge.a], places[edge.b], frozenset((edge.a, edge.b))
        bow = 0.25j * alongside[pair] * (b - a) / (abs(b - a) or 1)
        points = [a, a + (b - a) / 4 + bow, b - (b - a) / 4 + bow, b] if bow else [a, b]
        layout.paths[edge] = [(point.real, point.imag) for point in points]
        alongside[pair] += 1
    return layout


def _projected(given: dict[str, complex]) -> dict[str, complex]:
    """Longitudes and latitudes are known by their range: within two degrees, and away from zero."""
    xs, ys = [place.real for place in given.values()], [place.imag for place in given.values()]
    in_degrees = max(max(xs) - min(xs), max(ys) - min(ys)) < 2 and abs(xs[0]) <= 180 and 5 < abs(ys[0]) < 85
    narrowing = math.cos(math.radians(ys[0])) if in_degrees else 1.0
    return {bus: complex(place.real * narrowing, place.imag) for bus, place in given.items()}


def _parted(places: dict[str, complex]) -> dict[str, complex]:
    """Buses at one spot, as in a substation, go on a spiral round it."""
    crowd: Counter[tuple[int, int]] = Counter()
    parted = {}
    for bus, place in places.items():
        spot = round(place.real / _NEAREST * 3), round(place.imag / _NEAREST * 3)
        parted[bus] = place + cmath.rect(2 * _NEAREST * math.sqrt(crowd[spot]), _GOLDEN_ANGLE * crowd[spot])
        crowd[spot] += 1
    return parted
