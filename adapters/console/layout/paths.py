"""Measuring along a path of straight stretches."""

import math
from collections.abc import Iterator
from itertools import pairwise

from .shapes import Point


def length_of(path: list[Point]) -> float:
    return sum(math.dist(a, b) for a, b in pairwise(path))


def point_at(path: list[Point], distance: float) -> tuple[float, float, float]:
    """With the direction there."""
    for a, b in pairwise(path):
        if distance <= (stretch := math.dist(a, b)) + 1e-9:
            break
        distance -= stretch
    share = distance / (stretch or 1)
    return a[0] + share * (b[0] - a[0]), a[1] + share * (b[1] - a[1]), math.atan2(b[1] - a[1], b[0] - a[0])


def part_of(path: list[Point], since: float, until: float) -> Iterator[Point]:
    yield point_at(path, since)[:2]
    reached = 0.0
    for a, b in pairwise(path[:-1]):
        reached += math.dist(a, b)
        if since < reached < until:
            yield b
    yield point_at(path, until)[:2]
