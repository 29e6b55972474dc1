"""Where along its line a switch is drawn."""

from collections import Counter

from .paths import length_of, point_at
from .shapes import DiagramEdge, DiagramLayout, Point

_FROM_THE_BUS = 0.36
_STEP = 0.25
_FARTHEST = 3.0
_WIRE, _BUS, _SWITCH = 1, 2, 6


def _cell(x: float, y: float) -> tuple[int, int]:
    return round(x / _STEP), round(y / _STEP)


class SwitchPlaces:
    """Near its bus; and on a tie, wherever nearby it is clearest of other wires and symbols. Seat the ties last."""

    def __init__(self, layout: DiagramLayout) -> None:
        self._layout = layout
        self._clutter: Counter[tuple[int, int]] = Counter()
        if layout.routed:
            for path in layout.paths.values():
                self._add_wire(path, _WIRE)
        if not layout.routed:
            return
        for spot in layout.spots.values():
            self._add_wire([(spot.x, spot.top), (spot.x, spot.bottom)], _BUS)

    def take(self, edge: DiagramEdge, *, from_a: bool, is_alone: bool) -> float:
        """The distance from that end."""
        path = self._layout.paths[edge][:: 1 if from_a else -1]
        length = length_of(path)
        distance = length / 2 if edge.is_switch else (_FROM_THE_BUS if is_alone else 0.28) * min(length, 1.5)
        if edge in self._layout.routed:
            reach = min(length - 2 * _STEP if is_alone else length / 2 - _STEP, _FARTHEST)
            offered = [_STEP * number for number in range(2, int(reach / _STEP) + 1)]
            self._add_wire(path, -_WIRE)
            distance = min(offered, key=lambda at: self._cost(path, at), default=distance)
            self._add_wire(path, _WIRE)
        self._clutter[_cell(*point_at(path, distance)[:2])] += _SWITCH
        return distance

    def _cost(self, path: list[Point], distance: float) -> float:
        x, y = _cell(*point_at(path, distance)[:2])
        near = ((dx, dy) for dx in range(-2, 3) for dy in range(-2, 3))
        clutter = sum(self._clutter[x + dx, y + dy] / (1 + dx * dx + dy * dy) for dx, dy in near)
        return clutter + 0.8 * distance + 2 * any(_cell(*corner) == (x, y) for corner in path)

    def _add_wire(self, path: list[Point], weight: int) -> None:
        for number in range(round(length_of(path) / _STEP) + 1):
            self._clutter[_cell(*point_at(path, number * _STEP)[:2])] += weight
