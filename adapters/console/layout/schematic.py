"""The automatic layout: feeders run sideways, ordered by annealing so that ties are short and the picture is low."""

import math
import random
from collections.abc import Callable, Iterator

from .forest import RunForest, StraightRun
from .routing import route_ties
from .shapes import DiagramLayout, Spot

_EFFORT = 500_000  # trials times ties and trunks, so the time is bounded and the result repeatable
_MOST_TRIALS = 4000
_ROWS_IN_ONE_STACK = 10
_COLUMN_TO_ROW = 1.2  # a picture that fills a screen has about this many rows for each column


class _Sheet:
    """Trunks in stacks, side by side. Stacks face away from a hub, or else face each other in pairs."""

    def __init__(self, forest: RunForest) -> None:
        self.forest = forest
        self.origins: dict[StraightRun, tuple[int, int, int]] = {}
        """Of each trunk: column, row and direction."""
        self.place = {bus: (run, index) for run in forest.runs for index, bus in enumerate(run.buses)}
        self.stacks = [list(forest.trunks)]
        rows, width = self.arrange(), max((len(trunk.top) for trunk in forest.trunks), default=1)
        most = 1 if rows <= _ROWS_IN_ONE_STACK else min(2 if forest.hub else 20, len(forest.trunks))
        count = min(range(1, most + 1), key=lambda n: max(n * width * _COLUMN_TO_ROW, rows / n * 1.3))
        self.stacks, heights = [[] for _ in range(count)], [0] * count
        for trunk in forest.trunks:
            lowest = heights.index(min(heights))
            self.stacks[lowest].append(trunk)
            heights[lowest] += max(trunk.bottom) - min(trunk.top) + 1

    def arrange(self) -> int:
        """Sets `origins`, and gives the number of rows."""
        left = rows = 0
        for number, stack in enumerate(self.stacks):
            width = max((len(trunk.top) for trunk in stack), default=0)
            if self.forest.hub:
                column = direction = -1 if number else 1
            else:
                column, direction = (left + width - 1, -1) if number % 2 else (left, 1)
            floor, row, placed = [-1] * width, -1, []
            for trunk in stack:
                row = 1 + max(row, *map(int.__sub__, floor, trunk.top))
                floor[: len(trunk.bottom)] = [row + reach for reach in trunk.bottom]
                placed.append((trunk, row))
            height = max(floor, default=0) + 1
            self.origins.update((trunk, (column, row - height // 2, direction)) for trunk, row in placed)
            left, rows = left + width + number % 2, max(rows, height)
        return rows

    def position(self, bus: str) -> tuple[int, int]:
        if bus not in self.place:
            return 0, 0
        (run, along), row = self.place[bus], 0
        while run.parent:
            along, row, run = along + run.joint + 1, row + run.row, run.parent
        column, first_row, direction = self.origins[run]
        return column + direction * along, first_row + row

    def cost(self) -> float:
        total = self.arrange() * (1 + 0.3 * len(self.forest.ties))
        for tie in self.forest.ties:
            (ax, ay), (bx, by) = self.position(tie.a), self.position(tie.b)
            total += 0.7 * abs(ax - bx) + 1.5 * abs(ay - by)
        return total

    def change(self, chance: random.Random) -> Callable[[], None]:
        """Makes one change at random, and gives the way to undo it."""
        run = chance.choice(self.forest.trunks if chance.random() < 0.3 else self.forest.runs)
        if chance.random() < 0.3:
            return _done(lambda: _mirror(run))
        if run.parent is None:
            before, self.stacks = self.stacks, [[t for t in stack if t is not run] for stack in self.stacks]
            stack = chance.choice(self.stacks)
            stack.insert(chance.randint(0, len(stack)), run)
            return lambda: setattr(self, "stacks", before)
        other = chance.choice([lateral for lateral in run.parent.laterals if lateral.joint == run.joint])
        return _done(lambda: _swap(run, other))


def _done(own_inverse: Callable[[], None]) -> Callable[[], None]:
    own_inverse()
    return own_inverse


def _repack_above(run: StraightRun) -> None:
    while run.parent:
        run = run.parent
        run.pack()


def _mirror(run: StraightRun) -> None:
    inside = [run]
    for part in inside:
        part.top, part.bottom = [-row for row in part.bottom], [-row for row in part.top]
        for lateral in part.laterals:
            lateral.side, lateral.row = -lateral.side, -lateral.row
        inside += part.laterals
    _repack_above(run)


def _swap(run: StraightRun, other: StraightRun) -> None:
    """With itself, a lateral changes sides."""
    assert run.parent
    laterals = run.parent.laterals
    here, there = laterals.index(run), laterals.index(other)
    laterals[here], laterals[there] = other, run
    run.side, other.side = (-run.side, -run.side) if other is run else (other.side, run.side)
    _repack_above(run)


def _anneal(sheet: _Sheet) -> None:
    forest, chance = sheet.forest, random.Random(1)
    trials = min(_MOST_TRIALS, 60 * len(forest.runs), _EFFORT // (1 + len(forest.ties) + len(forest.runs) // 4))
    cost = sheet.cost()
    warmth = 0.25 * cost / (1 + len(forest.ties))
    for trial in range(trials):
        undo = sheet.change(chance)
        tried = sheet.cost()
        if tried < cost - warmth * max(0.0, 1 - 1.25 * trial / trials) ** 2 * math.log(1 - chance.random()):
            cost = tried
        else:
            undo()
    sheet.arrange()


def _spots(sheet: _Sheet) -> Iterator[tuple[str, Spot]]:
    forest = sheet.forest
    if forest.hub:
        rows = [row for _, row, _ in sheet.origins.values()] or [0]
        yield forest.hub, Spot(0, min(rows), min(rows), max(rows))
    for run in forest.runs:
        for index, bus in enumerate(run.buses):
            x, y = sheet.position(bus)
            reach = [0, *(lateral.row for lateral in run.laterals if lateral.joint == index)]
            yield bus, Spot(x, y, y + min(reach), y + max(reach))


def schematic(forest: RunForest) -> DiagramLayout:
    sheet = _Sheet(forest)
    _anneal(sheet)
    layout = DiagramLayout(dict(_spots(sheet)))
    for bus, (edge, parent) in forest.feeds.items():
        near, far = layout.spots[parent], layout.spots[bus]
        ends = [(near.x, far.y), (far.x, far.y)]
        layout.paths[edge] = ends if edge.a == parent else ends[::-1]
    route_ties(layout, forest.ties)
    return layout
