"""One branch-and-cut tree over the route model. HiGHS solves only its linear programs, each from the last basis."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np

from ....budget import Budget
from ....grid.flow.sweep import Reals
from ...feasibility.problem import Score
from ...search.incumbent import Incumbent
from .model import RouteModel
from .relaxation import Relaxation
from .states import States
from .tangents import Cut

_PER_CHANGE = 1e-3  # while load is at stake, changes only break ties
_BETTER_KW = 1e-3
_WHOLE = 1e-4
_ROOT_ROUNDS, _NODE_ROUNDS, _WHOLE_ROUNDS = 30, 2, 20
_STALL_ROUNDS, _FLAT_ROUNDS, _STALL = 5, 18, 0.01
_ROUGH, _FINE = 1e-3, 1e-5
_ROUND_EVERY = 10  # nodes


@dataclass(frozen=True, slots=True)
class _Node:
    bound: float
    fixed: tuple[tuple[int, int], ...] = ()
    """Places among the binaries, each with its value."""
    moved: float = 0.0
    """How far the last of them was from that value."""


class BranchAndCut:
    """First for the least unserved load, and then for the fewest changes that serve as much."""

    name = "the model of supply routes"

    def __init__(
        self, incumbent: Incumbent, model: RouteModel, repair: Callable[[frozenset[str], Budget], None]
    ) -> None:
        self._incumbent, self._model, self._repair = incumbent, model, repair
        self._problem, self._lp = model.problem, Relaxation(model)
        subnetworks = self._problem.base_subnetworks(model.tree.conditions.zones)
        self._proves = incumbent.judge.bystanders_hold(subnetworks)
        self._states = States(model)
        self._binaries = self._lp.columns(self._states.binaries)
        self._low, self._high = np.zeros(len(self._binaries)), np.ones(len(self._binaries))
        self._gains, self._tries = np.zeros((2, 2, len(self._binaries)))
        """By direction: what branching on each binary has raised the bound by, for each unit that it moved."""
        self._open: list[tuple[float, int, _Node]] = []
        self._order = count()
        self._for_changes: bool | None = None
        self._doubt = math.inf
        """The least bound among what was cut off without proof."""
        self._rounded: set[frozenset[str]] = set()
        self._nodes = 0

    def run(self, budget: Budget, *, load_only: bool = False) -> bool:
        """False if the budget ended first. It can be run again."""
        incumbent = self._incumbent
        if self._model.contradictory:
            self._raise_floor(incumbent.score)
            return True
        while not (incumbent.load_settled if load_only else incumbent.proven):
            if self._for_changes != incumbent.load_settled:
                self._begin()
            while self._open and self._for_changes == incumbent.load_settled and budget.spend():
                self._dive(heapq.heappop(self._open)[-1], budget)
            self._prove()
            if self._for_changes == incumbent.load_settled:
                return not self._open
        return True

    def _begin(self) -> None:
        lp, self._for_changes = self._lp, self._incumbent.load_settled
        price = self._problem.policy.switching_price_kw or _PER_CHANGE
        lp.minimise(*((0, 1) if self._for_changes else (1, price)))
        self._open, self._doubt = [], math.inf
        self._gains[:], self._tries[:] = 0, 0
        self._push(_Node(-math.inf))

    @property
    def _cutoff(self) -> float:
        """No node with a higher bound holds anything better than the plan in hand."""
        unserved, changes = self._incumbent.score
        if self._for_changes:
            return changes - (1 - 1e-3 if self._problem.facts.whole_costs else 1e-3)
        return unserved - _BETTER_KW + self._tie_break

    @property
    def _tie_break(self) -> float:
        return 0.0 if self._problem.policy.switching_price_kw else _PER_CHANGE * self._states.most_changes

    def _prove(self) -> None:
        incumbent = self._incumbent
        least = min([self._doubt, *(bound for bound, _, _ in self._open)])
        if self._for_changes:
            whole = math.ceil(least - 1e-3) if self._problem.facts.whole_costs and abs(least) < math.inf else least
            floor = Score(incumbent.score.unserved, max(whole, 0.0))
        else:
            floor = Score(least - self._tie_break if least <= self._cutoff else incumbent.score.unserved, 0.0)
        if floor.unserved > -math.inf:
            self._raise_floor(min(floor, incumbent.score))

    def _raise_floor(self, floor: Score) -> None:
        if self._proves:
            self._incumbent.raise_floor(floor, self.name)

    def _push(self, node: _Node) -> None:
        heapq.heappush(self._open, (node.bound, -next(self._order), node))

    def _dive(self, node: _Node | None, budget: Budget) -> None:
        """Down the likelier branch each time, leaving the other open."""
        while node and node.bound <= self._cutoff:
            if not budget.left:
                self._push(node)
                return
            node = self._expand(node, budget)

    def _expand(self, node: _Node, budget: Budget) -> _Node | None:
        self._nodes += 1
        self._fix(node)
        bound, rounds, bounds = node.bound, 0, []
        while True:
            margin_kw = _BETTER_KW / 10 if self._for_changes else -_BETTER_KW
            self._lp.leave_off_at_most(self._incumbent.score.unserved + margin_kw)
            found = self._lp.solve(budget.seconds)
            if not found.finished:
                self._doubt = min(self._doubt, bound) if budget.left else self._doubt
                return None if budget.left else _Node(bound, node.fixed)
            if not rounds:
                self._learn(node, min(found.bound, self._cutoff))
            bound, point, rounds = max(bound, found.bound), found.values, rounds + 1
            if point is None or bound > self._cutoff:
                return None
            values = point[self._binaries]
            apart = np.minimum(values, 1 - values) * self._states.matters
            whole = apart.max(initial=0) < _WHOLE
            most_rounds = _WHOLE_ROUNDS if whole else _NODE_ROUNDS if node.fixed else _ROOT_ROUNDS
            bounds.append(bound)
            stalled = not whole and self._has_stalled(bounds)
            if rounds < most_rounds and not stalled and self._lp.tighten(point, _FINE if whole else _ROUGH):
                continue
            if not whole:
                break
            if not self._take(values, bound, budget):
                apart = np.minimum(values, 1 - values)
                if apart.max(initial=0) >= _WHOLE:
                    break
                self._exclude(values, bound)
                rounds = 1
        if not self._for_changes and (not node.fixed or self._nodes % _ROUND_EVERY == 0):
            self._round(values, budget)
        place = self._to_branch_on(values, apart > _WHOLE)
        first = int(values[place] > 0.5)
        near, far = (_Node(bound, (*node.fixed, (place, v)), abs(v - values[place])) for v in (first, 1 - first))
        self._push(far)
        return near

    def _has_stalled(self, bounds: list[float]) -> bool:
        """A bound on load often stays where it began for many rounds, and only then rises."""
        has_risen = len(bounds) > _STALL_ROUNDS and bounds[-_STALL_ROUNDS] > bounds[0] + 1
        rounds = _STALL_ROUNDS if self._for_changes or has_risen else _FLAT_ROUNDS
        return len(bounds) > rounds and bounds[-1] - bounds[-rounds] < _STALL * (self._cutoff - bounds[-1])

    def _fix(self, node: _Node) -> None:
        low, high = self._states.bounds(node.fixed)
        changed = np.flatnonzero((low != self._low) | (high != self._high))
        self._lp.program.bound_all(self._binaries[changed], low[changed], high[changed])
        self._low, self._high = low, high

    def _learn(self, node: _Node, bound: float) -> None:
        if node.moved and bound < math.inf:
            place, value = node.fixed[-1]
            self._gains[value, place] += max(bound - node.bound, 0.0) / node.moved
            self._tries[value, place] += 1

    def _to_branch_on(self, values: Reals, fractional: np.ndarray) -> int:
        places = np.flatnonzero(fractional)
        stakes = self._states.stakes(values)[places]
        tries = self._tries[:, places]
        gains = (self._gains[:, places] + stakes * 0.2) / (tries + 1)
        moves = np.array([values[places], 1 - values[places]])
        return int(places[((gains * moves).clip(1e-6).prod(axis=0)).argmax()])

    def _take(self, values: Reals, bound: float, budget: Budget) -> bool:
        """Whether it was better than the plan in hand."""
        incumbent, opened = self._incumbent, self._states.opened(values)
        before = incumbent.score
        accepted = incumbent.offer(opened)
        if not accepted:
            self._round(values, budget)
        return accepted and incumbent.score < before

    def _round(self, values: Reals, budget: Budget) -> None:
        if (opened := self._states.opened(values)) not in self._rounded:
            self._rounded.add(opened)
            self._repair(opened, budget.share(0.25))

    def _exclude(self, values: Reals, bound: float) -> None:
        """A state that meets the model, but not the AC check or the sequence search."""
        incumbent, opened = self._incumbent, self._states.opened(values)
        subnetworks = [subnetwork for subnetwork in self._problem.subnetworks_at_stake(opened) if subnetwork.roots]
        verdicts = (incumbent.judge.verdict(subnetwork) for subnetwork in subnetworks if not subnetwork.loop)
        fails = any(subnetwork.loop for subnetwork in subnetworks) or any(v.certain and not v.holds for v in verdicts)
        if not (fails and self._model.region.whole):
            self._doubt = min(self._doubt, bound)
        chosen = values > 0.5
        self._lp.add([Cut(self._binaries, np.where(chosen, 1.0, -1.0), chosen.sum() - 1.0)], for_good=True)
