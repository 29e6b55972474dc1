"""How far past its limits a plan may leave each element: as at lockout, as before the fault, or in an emergency."""

from collections.abc import Callable, Container
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ...grid.emergency import emergency_ratings
from ...grid.flow.limits import Limit, limit_zone
from ...grid.flow.sweep import Reals
from ...grid.phases.conductors import nodes_of
from ...grid.state import State
from ...grid.subnetworks import Subnetwork
from ...grid.topology import reach
from .problem import RestorationProblem

Excesses = dict[Limit, Reals]
"""Each by scenario."""
SupplyPath = Literal["own", "usual", "other"]
"""How a subnetwork's zones are taken to be supplied: as it has them, all as before the fault, or none so."""


@dataclass
class _Baseline:
    state: State
    on_any_path: bool
    """If not, its excesses may stay only where the supply takes the path that it took then."""
    is_before_fault: bool = False
    """There was no cold load then."""
    surveyed: set[int] = field(default_factory=set)
    by_zone: dict[int, Excesses] = field(default_factory=dict)


class Allowances:
    """A baseline is solved only where some subnetwork that is past a limit needs it."""

    def __init__(self, problem: RestorationProblem, solve: Callable[[Subnetwork, State], Excesses]) -> None:
        self._problem, self._solve = problem, solve
        request, policy = problem.request, problem.policy
        before = replace(request.state, opened=problem.opened_at_fault, tripped_generators=frozenset())
        self._baselines = [_Baseline(request.state, on_any_path=True)]
        anywhere = request.goal == "normal" or policy.tolerate_prefault
        if anywhere or not policy.strict_limits:
            self._baselines.append(_Baseline(before, anywhere, is_before_fault=True))
        self.inherited: dict[Limit, float] = {}
        """The excesses found so far that may stay on any path, each at its worst."""
        self.emergency = emergency_ratings(problem.grid, policy.emergency, policy.emergency_v_pu, policy.emergency_s)
        self._needed_s = np.minimum([case.lasts_s for case in problem.scenarios], policy.relief_s)

    @property
    def has_usual_excess(self) -> bool:
        """Whether one has been found that may stay only on its usual supply path."""
        return any(baseline.by_zone for baseline in self._baselines if not baseline.on_any_path)

    def inherited_by(self, subnetwork: Subnetwork, path: SupplyPath = "own") -> Excesses:
        found: Excesses = {}
        for baseline in (baseline for baseline in self._baselines if baseline.on_any_path or path != "other"):
            self._survey(baseline, subnetwork)
            zones = [zone for zone in baseline.by_zone if zone in subnetwork.zones or zone in subnetwork.roots]
            if zones and path == "own" and not baseline.on_any_path:
                as_then = supplied_without(self._problem, subnetwork, baseline.state.opened)
                zones = [zone for zone in zones if zone in as_then]
            for zone in zones:
                for limit, excess in baseline.by_zone[zone].items():
                    found[limit] = np.maximum(excess, found[limit]) if limit in found else excess
        return found

    def in_emergency(self, limit: Limit) -> Reals:
        """By scenario. A rating counts where it outlasts the scenario, or the time that people need to relieve it."""
        excess, duration_s = self.emergency.get(limit, (0.0, 0.0))
        return np.where(duration_s >= self._needed_s, excess, 0.0)

    def of(self, subnetwork: Subnetwork, path: SupplyPath = "own") -> Excesses:
        found = self.inherited_by(subnetwork, path)
        if self.emergency:
            for index in (*subnetwork.roots, *subnetwork.zones):
                zone = self._problem.grid.zones[index]
                rated = [
                    *(Limit("overload", b.id) for b in zone.branches),
                    *(Limit("source", bus) for bus in zone.sources),
                ]
                rated += (
                    Limit("undervoltage", node) for bus in zone.buses for node in nodes_of(self._problem.grid, bus)
                )
                for limit in self.emergency.keys() & rated:
                    found[limit] = np.maximum(self.in_emergency(limit), found.get(limit, 0.0))
        return found

    def _survey(self, baseline: _Baseline, subnetwork: Subnetwork) -> None:
        if subnetwork.zones.keys() <= baseline.surveyed:
            return
        problem, state = self._problem, baseline.state
        for earlier in problem.subnetworks.around(
            state.opened, [z for z in subnetwork.zones if z not in baseline.surveyed]
        ):
            baseline.surveyed.update(earlier.zones)
            # An excess that someone's loop caused is no excuse once the loop is gone.
            if not earlier.roots or (earlier.loop and not baseline.on_any_path):
                continue
            for limit, found in self._solve(earlier, state).items():
                excess = found[[case.warm for case in problem.scenarios]] if baseline.is_before_fault else found
                if baseline.on_any_path:
                    self.inherited[limit] = max(float(excess.max()), self.inherited.get(limit, 0.0))
                here = baseline.by_zone.setdefault(limit_zone(problem.grid, limit), {})
                here[limit] = np.maximum(excess, here.get(limit, 0.0))


def supplied_without(problem: RestorationProblem, subnetwork: Subnetwork, opened: Container[str]) -> set[int]:
    """The zones of a live subnetwork whose supply passes none of these switches."""
    edge = {name for name, _ in subnetwork.edge}

    def passes(_near: int, name: str, far: int) -> bool:
        return far in subnetwork.zones and name not in opened and name not in edge

    return set(reach(problem.grid, subnetwork.roots, passes))
