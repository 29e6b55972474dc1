"""Loads as trapezoids: as stated, or from a feeder's current, its transformers' sizes and their hourly patterns."""

from collections.abc import Iterable, Sequence

import numpy as np

from ...grid.branches import BASE_KVA, base_a
from ...grid.flow.sweep import Powers
from ...grid.network import Load
from ...grid.topology import trace
from ..feasibility.problem import RestorationProblem
from .fuzzy_numbers import LEVELS, Fuzzy

# As shares of the spread. The paper fixes the outer corners, and leaves the inner ones to experience.
_CORNERS = (-1.0, -0.5, 0.5, 1.0)


class FuzzyLoads:
    def __init__(self, problem: RestorationProblem) -> None:
        self._problem, self._estimate_kva = problem, estimate_kva(problem)

    def corners_kva(self, load: Load) -> Sequence[complex]:
        """Equations 4 and 5, unless it states its own. Those follow its demand from the file's to the present."""
        problem = self._problem
        if load.trapezoid:
            in_file = abs(complex(load.p_kw, load.q_kvar))
            now = abs(problem.grid.demand_kva(problem.request.state, load)) / in_file if in_file else 1.0
            return [corner * now for corner in load.trapezoid.corners_kva]
        spread = problem.request.options.load_spread
        return [self._estimate_kva[load.id] * max(1 + share * spread, 0.0) for share in _CORNERS]

    def cuts_kva(self, load: Load) -> Powers:
        """By level: the two ends of its cut."""
        first, second, third, last = self.corners_kva(load)
        return np.column_stack((first + LEVELS * (second - first), last + LEVELS * (third - last)))

    def current_pu(self, zones: Iterable[int]) -> Fuzzy:
        """The sum of the currents of these zones' loads, at nominal voltage."""
        loads = (load for zone in zones for load in self._problem.grid.zones[zone].loads)
        currents = (Fuzzy.spanning((np.abs(self.cuts_kva(load)) / BASE_KVA).tolist()) for load in loads)
        return sum(currents, Fuzzy.crisp(0.0))


def share_out(feeder_current: float, sizes: Sequence[float], patterns: Sequence[float]) -> list[float]:
    """The most likely current of each load: the feeder's, in proportion to size times hourly factor."""
    weights = [size * pattern for size, pattern in zip(sizes, patterns, strict=True)]
    total = sum(weights)
    return [feeder_current * weight / total if total else 0.0 for weight in weights]


def estimate_kva(problem: RestorationProblem) -> dict[str, complex]:
    """By load, at its own power factor. A feeder with no measured current is taken to draw that of its loads."""
    grid, request = problem.grid, problem.request
    measured = request.feeder_current_a
    heads: dict[int, str | None] = {}
    for zone, feed in trace(grid, grid.normal.with_opened(problem.reference)).feed.items():
        starts = feed is not None and (feed[0] in measured or grid.switches[feed[0]].kind == "breaker")
        heads[zone] = None if feed is None else feed[0] if starts else heads[feed[1]]
    feeders: dict[str | None, list[Load]] = {}
    for load in grid.network.loads:
        feeders.setdefault(heads.get(grid.bus_zone(load.bus)), []).append(load)
    estimate = {}
    for head, loads in feeders.items():
        demands = [grid.demand_kva(request.state, load) for load in loads]
        total_kva = sum(map(abs, demands))
        if head is not None and head in measured:
            total_kva = measured[head] / base_a(grid.node_kv[grid.switch_nodes[head][0]]) * BASE_KVA
        sizes = [load.transformer_kva or abs(complex(load.p_kw, load.q_kvar)) for load in loads]
        hour = request.hour
        patterns = [grid.profiles[x.profile][int(hour) % 24] if x.profile and hour is not None else 1.0 for x in loads]
        for load, demand, kva in zip(loads, demands, share_out(total_kva, sizes, patterns), strict=True):
            estimate[load.id] = kva * (demand / abs(demand) if demand else 1 + 0j)
    return estimate
