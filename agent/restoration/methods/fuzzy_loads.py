"""Loads as fuzzy numbers, from a feeder's current, its transformers' sizes and their hourly patterns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...grid.branches import BASE_KVA, base_a
from ...grid.flow.sweep import Reals
from ...grid.network import Load
from ...grid.topology import trace
from ..feasibility.problem import Problem

SEPARATION = 0.5
"""The most that two numbers' memberships may overlap for one to count as the greater."""


@dataclass(frozen=True)
class Fuzzy:
    """Its membership falls from 1 at `mean` to a half at `spread` either side."""

    mean: float
    spread: float

    def __add__(self, other: "Fuzzy") -> "Fuzzy":
        return Fuzzy(self.mean + other.mean, self.spread + other.spread)

    def overlap(self, other: "Fuzzy") -> float:
        """The membership at which the two cross."""
        width, apart = self.spread + other.spread, abs(self.mean - other.mean)
        return width**2 / (width**2 + apart**2) if width or apart else 1.0

    def exceeds(self, other: "Fuzzy") -> bool:
        return self.mean > other.mean and self.overlap(other) <= SEPARATION


def share_out(feeder_current: float, sizes: Sequence[float], patterns: Sequence[float]) -> list[float]:
    """The most likely current of each load: the feeder's, in proportion to size times hourly factor."""
    weights = [size * pattern for size, pattern in zip(sizes, patterns, strict=True)]
    total = sum(weights)
    return [feeder_current * weight / total if total else 0.0 for weight in weights]


def node_currents(problem: Problem) -> Reals:
    """Per unit, at each node. A feeder with no measured current is taken to draw that of its loads."""
    grid, request = problem.grid, problem.request
    measured = request.feeder_current_a
    heads: dict[int, str | None] = {}
    for zone, feed in trace(grid, grid.normal.with_opened(problem.reference)).feed.items():
        starts = feed is not None and (feed[0] in measured or grid.switches[feed[0]].kind == "breaker")
        heads[zone] = None if feed is None else feed[0] if starts else heads[feed[1]]
    feeders: dict[str | None, list[Load]] = {}
    for load in grid.network.loads:
        feeders.setdefault(heads.get(grid.bus_zone(load.bus)), []).append(load)
    currents = np.zeros(len(grid.node_kv))
    for head, loads in feeders.items():
        drawn = [abs(grid.demand_kva(request.state, load)) for load in loads]
        total = sum(drawn) / BASE_KVA
        if head is not None and head in measured:
            total = measured[head] / base_a(grid.node_kv[grid.switch_nodes[head][0]])
        sizes = [load.transformer_kva or abs(complex(load.p_kw, load.q_kvar)) for load in loads]
        hour = request.hour
        patterns = [grid.profiles[x.profile][int(hour) % 24] if x.profile and hour is not None else 1.0 for x in loads]
        np.add.at(currents, [grid.bus_node[load.bus] for load in loads], share_out(total, sizes, patterns))
    return currents
