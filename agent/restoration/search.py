"""Branch and bound over end states: one tie for each dark piece, then exchanges, shallowest first."""

import heapq
from itertools import count

from ..budget import Budget
from .branching import Branch, Branching, Node
from .incumbent import WORST, Incumbent
from .problem import Score

_MOST_OPEN_BRANCHES = 400_000
_MOST_EQUAL_BRANCHES = 200


class Search:
    def __init__(self, incumbent: Incumbent) -> None:
        self._incumbent = incumbent
        self.tree = Branching(incumbent.judge)
        self._order = count()
        self._open: list[tuple[float, float, float, int, Branch]] = []
        self._equal: list[Branch] = []
        """Branches that can at best equal the incumbent."""
        self._doubt = WORST
        """The least score among what was passed over without proof."""
        root = self.tree.root()
        self.graph_bound = self.tree.graph_bound(root)
        incumbent.raise_floor(self.graph_bound, "the graph bound")
        self._visit(root)

    def run(self, budget: Budget) -> None:
        """Until the incumbent is proven, or the budget ends. It can be run again."""
        incumbent = self._incumbent
        while self._open and self._open[0][0] <= incumbent.score.unserved and not incumbent.proven:
            branch = self._open[0][-1]
            if branch.bound < incumbent.score and (not budget.spend() or len(self._open) > _MOST_OPEN_BRANCHES):
                break
            heapq.heappop(self._open)
            self._take(branch)
        incumbent.raise_floor(min([self._doubt, incumbent.score, *(entry[-1].bound for entry in self._open)]), "search")

    def gather_equals(self, budget: Budget) -> None:
        """Find the other end states that score the same, so that the one with the cheapest sequence can be chosen."""
        score = self._incumbent.score
        self._equal += [entry[-1] for entry in sorted(self._open) if entry[-1].bound == score]
        pending = [branch for branch in reversed(self._equal) if branch.bound == score]
        for _ in range(_MOST_EQUAL_BRANCHES):
            if not pending or not budget.spend():
                break
            node = self.tree.child(pending.pop())
            if self.tree.graph_bound(node) <= score:
                pending += [branch for branch in reversed(self._expand(node)) if branch.bound <= score]

    def gather_runners_up(self, budget: Budget, wanted: int) -> None:
        """Carry on past the optimum, until there are that many more plans."""
        self._push(self._equal)
        self._equal = []
        while self._open and len(self._incumbent.ranked()) <= wanted and budget.spend():
            self._push(self._expand(self.tree.child(heapq.heappop(self._open)[-1])))

    def _take(self, branch: Branch) -> None:
        score = self._incumbent.score
        if branch.bound < score:
            node = self.tree.child(branch)
            branch = branch._replace(bound=max(branch.bound, self.tree.graph_bound(node)))
            if branch.bound < score:
                self._visit(node, branch.bound)
                return
        self._equal.append(branch)

    def _visit(self, node: Node, inherited: Score = Score(0.0, 0.0)) -> None:  # noqa: B008 - it is immutable
        branches = self._expand(node)
        self._push([b if b.bound >= inherited else b._replace(bound=inherited) for b in branches])

    def _expand(self, node: Node) -> list[Branch]:
        tree, incumbent = self.tree, self._incumbent
        branches = tree.branches(node)
        if branches is None:
            if incumbent.offer(node.opened):
                return []
            self._doubt = min(self._doubt, node.spent.rounded())
            return tree.detours(node)
        if not tree.problem.passive and not tree.waiting(node):
            self._offer_with_shedding(node)
        return branches

    def _offer_with_shedding(self, node: Node) -> None:
        incumbent = self._incumbent
        accepted = incumbent.offer(node.opened)
        islands = self.tree.failing(node)
        if any(island.loop or not self.tree.problem.barred.isdisjoint(island.zones) for island in islands):
            return
        verdicts = [incumbent.judge.verdict(island) for island in islands]
        if any(verdict.certain and not verdict.holds for verdict in verdicts):
            return
        if not accepted or not all(verdict.certain for verdict in verdicts):
            self._doubt = min(self._doubt, node.spent.rounded())

    def _push(self, branches: list[Branch]) -> None:
        for branch in branches:
            key = branch.bound.unserved, branch.likely_changes, branch.size
            heapq.heappush(self._open, (*key, next(self._order), branch))
