"""Branch and bound over end states: one tie for each dark piece, then exchanges, shallowest first."""

import heapq
from collections.abc import Iterable
from dataclasses import replace
from itertools import count

from ...budget import Budget
from .branching import Branches, Branching, Node
from .incumbent import WORST, Incumbent

_MOST_OPEN_BRANCHES = 300_000
_MOST_EQUAL_NODES, _MOST_EQUAL_NODES_IF_SMALL, _SMALL_ZONES = 60, 400, 60


class Search:
    """Explores end states in the order of their bounds, until the best is proven or the budget ends."""

    def __init__(self, incumbent: Incumbent, tree: Branching, root: Node) -> None:
        self._incumbent = incumbent
        self._tree = tree
        self._order = count()
        self._open: list[tuple[float, float, int, Branches]] = []
        self._equal: list[Branches] = []
        """Those that can at best equal the incumbent."""
        self._doubt = WORST
        """The least score among what was passed over without proof."""
        bound = tree.graph_bound(root)
        self._push([Branches(bound, bound.changes, root)])

    def run(self, budget: Budget) -> None:
        """Until the incumbent is proven, or the budget ends. It can be run again."""
        incumbent = self._incumbent
        while self._open and self._open[0][0] <= incumbent.score.unserved and not incumbent.proven:
            if self._open[0][-1].bound >= incumbent.score:
                self._equal.append(heapq.heappop(self._open)[-1])
            elif budget.spend() and len(self._open) < _MOST_OPEN_BRANCHES:
                self._step()
            else:
                break
        incumbent.raise_floor(min([self._doubt, incumbent.score, *(entry[-1].bound for entry in self._open)]), "search")

    def gather_equals(self, budget: Budget) -> None:
        """Find the other end states that score the same, so that the one with the cheapest sequence can be chosen."""
        score = self._incumbent.score
        self._reopen()
        small = len(self._tree.problem.grid.zones) <= _SMALL_ZONES
        most_nodes = _MOST_EQUAL_NODES_IF_SMALL if small else _MOST_EQUAL_NODES
        for _ in range(most_nodes):
            while self._open and self._open[0][0] <= score.unserved and self._open[0][-1].bound > score:
                self._equal.append(heapq.heappop(self._open)[-1])
            if not self._open or self._open[0][-1].bound > score or not budget.spend():
                return
            self._step()

    def gather_runners_up(self, budget: Budget, wanted: int) -> None:
        """Carry on past the optimum, until there are that many more plans."""
        self._reopen()
        while self._open and len(self._incumbent.ranked()) <= wanted and budget.spend():
            self._step()

    def _reopen(self) -> None:
        self._push(self._equal)
        self._equal = []

    def _push(self, found: Iterable[Branches]) -> None:
        """The newest of equals comes out first, which reaches a plan sooner."""
        for branches in found:
            heapq.heappush(self._open, (branches.bound.unserved, branches.likely_changes, -next(self._order), branches))

    def _step(self) -> None:
        """Make the next child. Each costlier bound is worked out only if the cheaper ones do not put it off."""
        tree, taken = self._tree, heapq.heappop(self._open)[-1]
        node = tree.child(taken, taken.turns[-1]) if taken.turns else taken.parent
        if len(taken.turns) > 1:
            self._push([replace(taken, turns=taken.turns[:-1])])
        for measure in (tree.graph_bound, tree.flow_bound):
            if (bound := measure(node)) > taken.bound:
                self._push([Branches(bound, max(bound.changes, taken.likely_changes), node)])
                return
        found = self._expand(node)
        for branches in found:
            branches.bound = max(branches.bound, taken.bound)
        self._push(found)

    def _expand(self, node: Node) -> list[Branches]:
        tree = self._tree
        found = tree.branches(node)
        if found is None:
            if self._incumbent.offer(node.opened):
                return []
            self._doubt = min(self._doubt, node.spent.rounded())
            return tree.detours(node)
        if not tree.problem.passive and not tree.waiting(node):
            self._offer_with_shedding(node)
        return found

    def _offer_with_shedding(self, node: Node) -> None:
        subnetworks = self._tree.failing(node)
        if any(map(self._tree.forbidden, subnetworks)):
            return
        verdicts = list(map(self._incumbent.judge.verdict, subnetworks))
        if any(verdict.certain and not verdict.holds for verdict in verdicts):
            return
        if not self._incumbent.offer(node.opened) or not all(verdict.certain for verdict in verdicts):
            self._doubt = min(self._doubt, node.spent.rounded())
