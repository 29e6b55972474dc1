"""Ties find their way between the feeders by A*, with few bends and crossings and no line drawn over another."""

import heapq
from itertools import pairwise

from .shapes import DiagramEdge, DiagramLayout, Point, Spot

_FINE = 4  # cells for each row and column
_BEND, _CROSS, _OVERLAP, _CROWDED, _OFF_CENTRE, _FROM_BAR = 4.0, 5.0, 25.0, 2.0, 0.25, 2.0
_HASTE = 1.5  # above 1, A* gives up the very best route for speed
_EFFORT = 1_500_000
_STEPS = ((1, 0, False), (-1, 0, False), (0, 1, True), (0, -1, True))

Cell = tuple[int, int]
_Way = tuple[Cell, bool | None]
"""A cell, and whether it was entered vertically."""


class _Board:
    def __init__(self, layout: DiagramLayout) -> None:
        self.taken: dict[bool, set[Cell]] = {False: set(), True: set()}
        """By horizontal and by vertical wires."""
        self.blocked = {_cell((spot.x, spot.y)) for spot in layout.spots.values()}
        self.crowded: set[Cell] = set()
        """Where symbols and their labels go."""
        for spot in layout.spots.values():
            if spot.top < spot.bottom:
                self.take([(spot.x, spot.top), (spot.x, spot.bottom)])
        for (ax, y), (bx, _) in layout.paths.values():
            self.take([(ax, y), (bx, y)])
            left, row = _cell((min(ax, bx), y))
            self.blocked.update([(left, row), (left + _FINE, row)])
            self.crowded.update((left + dx, row + dy) for dx in (1, 3) for dy in (-1, 0, 1))

    def take(self, path: list[Point]) -> None:
        for (ax, ay), (bx, by) in pairwise(map(_cell, path)):
            columns, rows = range(min(ax, bx), max(ax, bx) + 1), range(min(ay, by), max(ay, by) + 1)
            self.taken[ax == bx].update((x, y) for x in columns for y in rows)

    def search(self, start: Spot, end: Spot, most_cells: int) -> list[Cell] | None:
        (goal_x, goal_top), (_, goal_bottom) = _cell((end.x, end.top)), _cell((end.x, end.bottom))
        goals, taken = _landings(end), self.taken
        came: dict[_Way, _Way | None] = {}
        heap: list[tuple[float, int, float, _Way, _Way | None]] = [
            (cost, -number, cost, (cell, None), None) for number, (cell, cost) in enumerate(_landings(start).items())
        ]
        heapq.heapify(heap)
        pushed = 0
        while heap and len(came) < most_cells:
            _, _, cost, way, before = heapq.heappop(heap)
            if way in came:
                continue
            came[way] = before
            (x, y), was_vertical = way
            if (x, y) in goals and before:
                return _way_back(came, way)
            for dx, dy, vertical in _STEPS:
                cell = x + dx, y + dy
                if (cell, vertical) in came or (cell in self.blocked and cell not in goals):
                    continue
                total = cost + 1 + _OFF_CENTRE * (cell[not vertical] % 2)
                if was_vertical is not None and vertical != was_vertical:
                    total += _BEND + _OVERLAP * ((x, y) in taken[vertical])
                if cell in goals:
                    total += goals[cell]
                else:
                    total += _OVERLAP * (cell in taken[vertical]) + _CROSS * (cell in taken[not vertical])
                    total += _CROWDED * (cell in self.crowded)
                across, down = abs(cell[0] - goal_x), max(goal_top - cell[1], cell[1] - goal_bottom, 0)
                left = _HASTE * (across + down) + _BEND * bool(down if not vertical else across)
                pushed += 1
                heapq.heappush(heap, (total + left, pushed, total, (cell, vertical), way))
        return None


def _cell(point: Point) -> Cell:
    return round(point[0] * _FINE), round(point[1] * _FINE)


def _landings(spot: Spot) -> dict[Cell, float]:
    (x, top), (_, bottom) = _cell((spot.x, spot.top)), _cell((spot.x, spot.bottom))
    return {(x, y): _FROM_BAR for y in range(top, bottom + 1, 2)} | {_cell((spot.x, spot.y)): 0.0}


def _way_back(came: dict[_Way, _Way | None], last: _Way) -> list[Cell]:
    """The two ends and the corners."""
    cells, way = [last[0]], last
    while before := came[way]:
        if before[1] != way[1]:
            cells.append(before[0])
        way = before
    return cells[::-1]


def route_ties(layout: DiagramLayout, ties: list[DiagramEdge]) -> None:
    if not ties:
        return
    board, spots = _Board(layout), layout.spots
    for tie in sorted(ties, key=lambda e: abs(spots[e.a].x - spots[e.b].x) + abs(spots[e.a].y - spots[e.b].y)):
        a, b = spots[tie.a], spots[tie.b]
        if cells := board.search(a, b, min(30_000, _EFFORT // len(ties))):
            path = [(x / _FINE, y / _FINE) for x, y in cells]
        else:
            row, column = a.y + 0.5, b.x + 0.5
            path = [(a.x, a.y), (a.x, row), (column, row), (column, b.y + 0.25), (b.x, b.y + 0.25), (b.x, b.y)]
        board.take(path)
        layout.paths[tie] = path
        layout.routed.add(tie)
