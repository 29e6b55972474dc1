"""The tree of end states that the search walks.

Its root is the state before the fault with the fault isolated. A node that is not a plan has a conflict: a set of
switches of which at least one must move. Its children each move one and hold those listed before it, so every end
state lies under exactly one child.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..grid.islands import Island
from .judge import Judge
from .problem import Score
from .verdict import Remedy


@dataclass(frozen=True, slots=True)
class Node:
    opened: frozenset[str]
    held: frozenset[str]
    islands: tuple[Island, ...]
    """Those that differ from the start, less the ones given up."""
    spent: Score
    """The load that is lost for good, and the changes made."""


class Branch(NamedTuple):
    """A child, made only when it is taken."""

    bound: Score
    likely_changes: float
    size: float
    parent: Node
    switches: Sequence[str]
    turn: int
    """Which of `switches` moves. One past the end gives up the dark island `given_up`."""
    given_up: Island | None = None


class Dark(NamedTuple):
    gain: float
    """The weighted kW that could be restored."""
    owed: bool
    """It has customers who may not be left dark."""


class Branching:
    def __init__(self, judge: Judge) -> None:
        self.judge, self.problem = judge, judge.problem
        self._dark: dict[Island, Dark] = {}
        problem = self.problem
        self._least = problem.facts.least_cost
        # Load that is cut off needs a tie, unless it counts for nothing.
        droppable = range(len(problem.grid.zones)) if problem.policy.drop_healthy else problem.dark_at_origin
        worthless = any(problem.has_demand(z) and not problem.zone_weight[z] for z in droppable)
        self._per_remedy = self._least * (2 if problem.passive and not worthless else 1)

    def root(self) -> Node:
        problem = self.problem
        lost = sum(problem.zone_weight[zone] for zone in sorted(problem.unreachable))
        spent = Score(lost, sum(map(problem.cost, problem.changed(problem.base))))
        return Node(problem.base, frozenset(), tuple(problem.islands_at_stake(problem.base)), spent)

    def child(self, branch: Branch) -> Node:
        parent, problem = branch.parent, self.problem
        held = parent.held.union(branch.switches[: branch.turn + 1])
        if branch.given_up is not None:
            islands = tuple(island for island in parent.islands if island is not branch.given_up)
            lost = parent.spent.unserved + self.dark(branch.given_up).gain
            return replace(parent, held=held, islands=islands, spent=Score(lost, parent.spent.changes))
        switch = branch.switches[branch.turn]
        opened = parent.opened ^ {switch}
        a, b = problem.grid.switch_zones[switch]
        kept = (island for island in parent.islands if a not in island.zones and b not in island.zones)
        spent = Score(parent.spent.unserved, parent.spent.changes + problem.cost(switch))
        return Node(opened, held, (*kept, *problem.islands.around(opened, (a, b))), spent)

    def dark(self, island: Island) -> Dark:
        if island not in self._dark:
            problem = self.problem
            gain = sum(problem.zone_weight[zone] for zone in island.zones if zone not in problem.unreachable)
            self._dark[island] = Dark(gain, any(map(problem.must_serve, island.zones)))
        return self._dark[island]

    def waiting(self, node: Node) -> list[Island]:
        """The dark islands that have to be supplied or given up."""
        return [island for island in node.islands if not island.roots and any(self.dark(island))]

    def graph_bound(self, node: Node) -> Score:
        """Needs no power flow: each waiting island takes a tie."""
        return Score(node.spent.unserved, node.spent.changes + self._least * len(self.waiting(node))).rounded()

    def failing(self, node: Node) -> list[Island]:
        """The live islands that cannot stay as they are, or only by shedding load."""
        return [
            island
            for island in node.islands
            if island.roots and (self._forbidden(island) or not self.judge.verdict(island).clean)
        ]

    def branches(self, node: Node) -> list[Branch] | None:
        """None if it is a plan with nothing left to mend."""
        waiting, failing = self.waiting(node), self.failing(node)
        if not waiting and not failing:
            return None
        passive = self.problem.passive
        remedies = [self.remedies(node, island) for island in failing]
        if not all(remedies) and (passive or not waiting):
            return []
        prices = [self._price(island) for island in failing]
        least = [
            min((r.least_moves for r in rs), default=0) * price for rs, price in zip(remedies, prices, strict=True)
        ]
        likely = [min((r.likely_moves for r in rs), default=0) * 2 * self._least for rs in remedies]
        changes = node.spent.changes + self._least * len(waiting)
        bound, likely_changes = changes + sum(least), changes + sum(likely)
        if waiting:
            island = min(waiting, key=lambda island: len(self.ties(node, island)))
            return list(self._supply(node, island, bound, likely_changes))
        pick = min(range(len(failing)), key=lambda index: len(remedies[index]))
        switches = [remedy.switch for remedy in remedies[pick]]
        return [
            Branch(
                # What is stranded for good needs no tie.
                Score(
                    node.spent.unserved + remedy.strands,
                    changes + self._least
                    if remedy.strands or not prices[pick]
                    else bound - least[pick] + remedy.least_moves * prices[pick],
                ).rounded(),
                likely_changes - likely[pick] + remedy.likely_moves * 2 * self._least,
                remedy.size,
                node,
                switches,
                index,
            )
            for index, remedy in enumerate(remedies[pick])
        ]

    def detours(self, node: Node) -> list[Branch]:
        """For a plan that no sequence leads to: any switch nearby may have to differ."""
        near = (name for island in node.islands for name in (*island.closed, *(name for name, _ in island.edge)))
        switches = [name for name in dict.fromkeys(near) if self.free(node, name)]
        bound = Score(node.spent.unserved, node.spent.changes + self._least).rounded()
        return [Branch(bound, bound.changes + self._least, 0.0, node, switches, i) for i in range(len(switches))]

    def free(self, node: Node, switch: str) -> bool:
        return switch not in node.held and switch not in self.problem.fixed

    def ties(self, node: Node, island: Island) -> list[str]:
        return [name for name, beyond in island.edge if beyond not in island.zones and self.free(node, name)]

    def remedies(self, node: Node, island: Island) -> list[Remedy]:
        if switches := self._forbidden(island):
            return [Remedy(name, 1, 1, turn) for turn, name in enumerate(switches) if self.free(node, name)]
        return [remedy for remedy in self.judge.remedies(island) if remedy.switch not in node.held]

    def _price(self, island: Island) -> float:
        """The least that each remedy adds to the changes. With generation, a tie counted already may be the remedy."""
        return self._least if self._forbidden(island) else self._per_remedy if self.problem.passive else 0.0

    def _forbidden(self, island: Island) -> list[str]:
        """The switches of its loop, or of its path to a zone that must stay dark."""
        barred = self.problem.barred
        if island.loop or barred.isdisjoint(island.zones):
            return island.loop
        return self.problem.islands.supply_path(island, min(barred.intersection(island.zones))) or [""]

    def _supply(self, node: Node, island: Island, changes: float, likely_changes: float) -> Iterator[Branch]:
        ties = self.ties(node, island)
        for index in range(len(ties)):
            yield Branch(Score(node.spent.unserved, changes).rounded(), likely_changes, -1.0, node, ties, index)
        dark = self.dark(island)
        if not dark.owed:
            bound = Score(node.spent.unserved + dark.gain, changes - self._least).rounded()
            yield Branch(bound, likely_changes - self._least, -1.0, node, ties, len(ties), island)
