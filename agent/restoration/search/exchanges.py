"""Local search for a good plan where the branch and bound is too deep to reach one. It proves nothing."""

import heapq
import math
from collections.abc import Iterator
from functools import reduce
from itertools import count, product

from ...budget import Budget
from ...grid.subnetworks import Subnetwork
from .branching import Branching, Node
from .frontier import WayIn, ways_in
from .incumbent import Candidate, Incumbent

_FIRST_PATIENCE = 3
_PER_CHANGE = 0.002  # of distress, so that an exchange has to earn its place
_NO_WAY_OUT = 3.0  # an excess is worse where no load can be left dark to end it


class Exchanges:
    """Supply too much, trade load between feeders to ease the excess, then leave dark what still does not fit."""

    def __init__(self, incumbent: Incumbent, tree: Branching) -> None:
        self._incumbent, self._tree = incumbent, tree
        self._problem, self._judge = incumbent.problem, incumbent.judge
        self._patience = _FIRST_PATIENCE
        self._trimmed: set[frozenset[str]] = set()

    def run(self, budget: Budget, rounds: int) -> None:
        """Each round searches twice as long as the last before it gives up."""
        incumbent = self._incumbent
        for _ in range(rounds):
            if not budget.left:
                return
            if not incumbent.load_settled:
                self._descend(self._all_supplied(self._tree.root()), budget, self._patience)
            before = None
            while incumbent.best and incumbent.score != before and budget.left and not incumbent.load_settled:
                before = incumbent.score
                self._climb(self._node(incumbent.best), budget)
            self._undo_needless(budget)
            self._patience *= 2
            if incumbent.load_settled:
                return

    def repair(self, opened: frozenset[str], budget: Budget) -> None:
        """Offer what is left of a state that fails the AC check, once enough load is left dark."""
        node = self.made_legal(self._tree.at(opened, self._incumbent.floor))
        if self._distress(node) < math.inf:
            self._trim(node, budget)

    def pick_up(self, budget: Budget) -> None:
        """Offer the plan in hand with all the dark load added that fits."""
        if best := self._incumbent.best:
            self._offer(self._filled(self._node(best), budget))

    def _node(self, candidate: Candidate) -> Node:
        return self._tree.at(candidate.target.opened, candidate.score)

    def _distress(self, node: Node) -> float:
        return self._excess(node) + _PER_CHANGE * len(node.opened ^ self._problem.base)

    def _excess(self, node: Node) -> float:
        total = 0.0
        for subnetwork in self._tree.failing(node):
            if self._tree.forbidden(subnetwork):
                return math.inf
            restored = not self._problem.dark_at_origin.keys().isdisjoint(subnetwork.zones)
            total += self._judge.verdict(subnetwork).distress * (1.0 if restored else _NO_WAY_OUT)
        return total

    def legal(self, opened: frozenset[str]) -> frozenset[str]:
        return self.made_legal(self._tree.at(opened, self._incumbent.floor)).opened

    def made_legal(self, node: Node) -> Node:
        """With each loop, and each path to a zone that must stay dark, opened."""
        while True:
            conflicts = (self._tree.forbidden(subnetwork) for subnetwork in node.subnetworks if subnetwork.roots)
            switch = next((n for names in conflicts for n in names if n and self._tree.free(node, n)), None)
            if switch is None:
                return node
            node = self._tree.moved(node, switch)

    def _supplies(self, node: Node, subnetwork: Subnetwork) -> Iterator[Node]:
        """The node with this dark subnetwork on each tie that leads to a live one."""
        dark = [other for other in node.subnetworks if not other.roots]
        for name, beyond in subnetwork.edge:
            if self._tree.free(node, name) and not any(beyond in other.zones for other in dark):
                yield self.made_legal(self._tree.moved(node, name))

    def _all_supplied(self, node: Node) -> Node:
        node = self.made_legal(node)
        for _ in self._problem.dark_at_origin or (None,):
            for subnetwork in sorted(self._tree.waiting(node), key=self._tree.dark, reverse=True):
                if supplied := min(self._supplies(node, subnetwork), key=self._distress, default=None):
                    node = supplied
                    break
            else:
                break
        return node

    def _descend(self, start: Node, budget: Budget, patience: int) -> None:
        """Best first on distress, until `patience` expansions in a row have not lowered it."""
        order, seen = count(), {start.opened}
        heap, least, idle = [(self._distress(start), next(order), start)], math.inf, 0
        while heap and idle <= patience and budget.left:
            distress, _, node = heapq.heappop(heap)
            failing = self._tree.failing(node)
            if distress == math.inf:
                return
            self._trim(node, budget)
            if not failing:
                return
            least, idle = min(least, distress), 0 if distress < least else idle + 1
            for child in self._exchanges(
                node, max(failing, key=lambda subnetwork: self._judge.verdict(subnetwork).distress)
            ):
                if not budget.spend():
                    return
                if child.opened not in seen:
                    seen.add(child.opened)
                    heapq.heappush(heap, (self._distress(child), next(order), child))

    def _exchanges(self, node: Node, subnetwork: Subnetwork) -> Iterator[Node]:
        """For each tie, the few cuts behind it that look best. Ties to other feeders come first."""
        cuts, scale = self._judge.cuts(subnetwork), self._patience // _FIRST_PATIENCE
        behind: dict[str, list[int]] = {}
        for turn, ties in enumerate(cuts.ways_out(frozenset())):
            for tie in ties:
                behind.setdefault(tie, []).append(turn)
        inward = {name for name, beyond in subnetwork.edge if beyond in subnetwork.zones}
        parted: dict[int, Node] = {}
        for tie in sorted(behind, key=inward.__contains__):
            on_path = [turn for turn in behind[tie] if turn < cuts.on_path]
            # Cuts with no load between them are alike.
            beside = {cuts.relief[turn]: turn for turn in behind[tie][len(on_path) :] if cuts.relief[turn] > 0}
            nearest = sorted(beside, key=lambda relief: abs(math.log(relief)))[:scale]
            spread = sorted(beside)[:: max(len(beside) // (scale + 1), 1)] if tie not in inward else []
            for turn in dict.fromkeys([*on_path[-2 * scale :], *(beside[relief] for relief in (*nearest, *spread))]):
                if turn not in parted:
                    parted[turn] = self._tree.moved(node, cuts.switches[turn])
                child = self.made_legal(self._tree.moved(parted[turn], tie))
                if len(_dark(child)) <= len(_dark(node)):
                    yield child

    def _trim(self, node: Node, budget: Budget) -> None:
        """Leave load dark, the most relief for the least load first, until it holds."""
        if node.opened in self._trimmed:
            return
        self._trimmed.add(node.opened)
        while (failing := self._tree.failing(node)) and budget.spend():
            if all(self._judge.verdict(subnetwork).holds for subnetwork in failing):
                self._offer(node)
            cuts = self._judge.cuts(failing[0])
            gains = [1.0 if turn < cuts.on_path else min(relief, 1.0) for turn, relief in enumerate(cuts.relief)]
            options = [turn for turn, gain in enumerate(gains) if gain > 0 and not cuts.owed[turn]]
            if not options:
                return
            node = self._tree.moved(node, cuts.switches[min(options, key=lambda turn: cuts.weight[turn] / gains[turn])])
        dark_kw = self._problem.weight(_dark(node))
        # Picking up again wins back a little, and is wasted on a state far behind.
        if not failing and dark_kw - self._incumbent.floor.unserved <= 1.5 * self._gap_kw():
            self._offer(self._filled(node, budget))

    def _gap_kw(self) -> float:
        return self._incumbent.score.unserved - self._incumbent.floor.unserved

    def _ways_in(self, node: Node) -> list[WayIn]:
        return ways_in(self._problem, node.opened, _dark(node), every=True)

    def _filled(self, node: Node, budget: Budget) -> Node:
        """With each next dark zone that fits, the heaviest first."""
        refused: set[tuple[str, int]] = set()
        while ways := [way for way in self._ways_in(node) if (way.switch, way.zone) not in refused]:
            for way in sorted(ways, key=lambda way: -self._problem.zone_weight[way.zone]):
                if not budget.spend():
                    return node
                fuller = reduce(self._tree.moved, way.moves, node)
                if not self._tree.failing(fuller):
                    node = fuller
                    break
                refused.add((way.switch, way.zone))
        return node

    def _climb(self, best: Node, budget: Budget) -> None:
        """Add one more dark zone, the least distress for its load first, and try to make room for it."""
        problem, before = self._problem, self._incumbent.score
        starts = [(way, reduce(self._tree.moved, way.moves, best)) for way in self._ways_in(best) if budget.spend()]
        starts.sort(key=lambda start: self._excess(start[1]) / (problem.weight([start[0].zone]) + 1e-9))
        for _, node in starts[: self._patience]:
            self._descend(node, budget, self._patience // _FIRST_PATIENCE)
            if self._incumbent.score < before:
                return

    def _offer(self, node: Node) -> None:
        """With each switch between two dark zones put back."""
        problem, dark = self._problem, _dark(node)
        if round(problem.weight(dark), 5) <= self._incumbent.score.unserved:
            idle = {
                name for name in node.opened ^ problem.base if all(z in dark for z in problem.grid.switch_zones[name])
            }
            self._incumbent.offer(node.opened ^ idle)

    def _undo_needless(self, budget: Budget) -> None:
        incumbent, base = self._incumbent, self._problem.base
        before = None
        while incumbent.best and incumbent.score != before and not incumbent.proven:
            before, best = incumbent.score, self._node(incumbent.best)
            ties, cuts = sorted(base - best.opened), sorted(best.opened - base)
            for undone in (*([name] for name in (*ties, *cuts)), *product(ties, cuts)):
                if not budget.spend() or incumbent.score != before:
                    break
                node = reduce(self._tree.moved, undone, best)
                if not self._tree.failing(node):
                    self._offer(node)


def _dark(node: Node) -> dict[int, None]:
    return {zone: None for subnetwork in node.subnetworks if not subnetwork.roots for zone in subnetwork.zones}
