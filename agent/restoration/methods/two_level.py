"""Cui's two-level exhaustive search, ranked by its seven terms (the thesis's chapter 7)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations, product
from statistics import fmean, pstdev

from ...budget import Budget
from ...grid.branches import BASE_KVA
from ...grid.flow.powerflow import power_flow
from ...grid.flow.sweep import tree_of
from ...grid.links import wiring
from ...grid.subnetworks import Subnetwork
from ..search.branching import Node
from .workbench import Workbench

WEIGHTS = (0.3, 0.2, 0.1, 0.1, 0.1, 0.1, 0.1)
"""Operations, margin, balance, voltage deviation, reliability, level-2 transfers, losses."""
MOST_TRANSFERS = 2


@dataclass(frozen=True)
class Figures:
    """One feeder in one topology."""

    load_kva: float
    deviation_pu: float
    losses_kw: float


@dataclass(frozen=True)
class Variant:
    moves: tuple[str, ...]
    transfers: int = 0


class TwoLevel:
    """Level-1 feeders are those tied to the dark area, and level-2 feeders those tied to them."""

    def __init__(self, bench: Workbench, budget: Budget) -> None:
        self._tree, self._problem, self._budget = bench.tree, bench.problem, budget
        self._root = bench.exchanges.made_legal(bench.root)
        problem = self._problem
        self._dark = [subnetwork for subnetwork in self._root.subnetworks if not subnetwork.roots]
        self._dark = [subnetwork for subnetwork in self._dark if problem.unreachable.isdisjoint(subnetwork.zones)]
        self.level_1 = self._feeders_tied_to(self._dark, [])
        self._figures: dict[Subnetwork, Figures] = {}

    def outage_variants(self, budget: Budget) -> list[Variant]:
        """Every radial way to supply the whole dark area, those with fewest ties first."""
        ties = list(
            dict.fromkeys(name for subnetwork in self._dark for name in self._tree.ties(self._root, subnetwork))
        )
        inside = {name for subnetwork in self._dark for name in subnetwork.closed}
        return [
            Variant(self._moves(node))
            for count in range(len(ties) + 1)
            for node in self._radial(ties, count, inside, budget)
            if not self._tree.waiting(node)
        ]

    def best_transfers(self, feeder: Subnetwork, budget: Budget) -> list[Variant]:
        """For each number of transfers off a level-1 feeder, the best one."""
        others = [*self._dark, *self.level_1]
        level_2 = self._feeders_tied_to([feeder], others)
        ties = [n for n, far in feeder.edge if self._tree.free(self._root, n) and self._beyond(far, others)]
        found = [
            Variant(self._moves(node), count)
            for count in range(MOST_TRANSFERS + 1)
            for node in self._radial(ties, count, set(feeder.closed), budget)
            if not any(map(self._tree.failing(node).__contains__, self._heads(node, [feeder, *level_2])))
        ]
        ranked = self.ranked(found, [feeder], [feeder, *level_2])
        return list({variant.transfers: variant for variant in reversed(ranked)}.values())

    def overall(self) -> list[Variant]:
        outage = self.outage_variants(self._budget.share(0.3))
        share = 0.4 / max(len(self.level_1), 1)
        transfers = [self.best_transfers(feeder, self._budget.share(share)) or [Variant(())] for feeder in self.level_1]
        budget, feasible = self._budget.share(0.6), []
        for count, chosen in ((n, c) for n in range(MOST_TRANSFERS + 1) for c in product(*transfers)):
            if sum(each.transfers for each in chosen) == count:
                for variant in outage:
                    moves = (*(name for each in chosen for name in each.moves), *variant.moves)
                    if budget.spend() and not self._tree.failing(self.node(moves)):
                        feasible.append(Variant(moves, count))
            if not budget.left:
                break
        return self.ranked(feasible, self.level_1, self.level_1)

    def node(self, moves: Sequence[str]) -> Node:
        return reduce(self._tree.moved, moves, self._root)

    def ranked(self, variants: list[Variant], backing: list[Subnetwork], sharing: list[Subnetwork]) -> list[Variant]:
        """The margin is that of the `backing` feeders. Balance, voltage and losses are over those `sharing`."""
        grid, network = self._problem.grid, self._problem.grid.network
        band_pu = max(1 - network.v_min_pu, network.v_max_pu - 1)
        capacity_kva = sum(map(self._capacity_kva, backing))
        nodes = [self.node(variant.moves) for variant in variants if self._budget.left]
        figures = [list(map(self._solve, self._heads(node, sharing))) for node in nodes if self._budget.left]
        losses = [round(sum(feeder.losses_kw for feeder in each), 6) for each in figures]
        place = {loss: rank for rank, loss in enumerate(sorted(set(losses)), 1)}
        costs = []
        for variant, feeders, loss in zip(variants, figures, losses, strict=False):
            loads = [feeder.load_kva for feeder in feeders]
            terms = (
                1 - 1 / max(len(variant.moves), 1),
                sum(loads[: len(backing)]) / capacity_kva if backing else 0.0,
                pstdev(loads) / (fmean(loads) * math.sqrt(len(loads) - 1)) if len(loads) > 1 and any(loads) else 0.0,
                max((feeder.deviation_pu for feeder in feeders), default=0.0) / band_pu,
                1 - 1 / max(sum(grid.switches[name].reliability for name in variant.moves), 1),
                1 - 1 / (variant.transfers + 1),
                1 - 1 / place[loss],
            )
            costs.append(sum(weight * term for weight, term in zip(WEIGHTS, terms, strict=True)))
        return [variants[index] for index in sorted(range(len(costs)), key=costs.__getitem__)] + variants[len(costs) :]

    def _moves(self, node: Node) -> tuple[str, ...]:
        """Opens first, so that no loop is met on the way."""
        return (*sorted(node.opened - self._root.opened), *sorted(self._root.opened - node.opened))

    def _radial(self, ties: list[str], count: int, may_open: set[str], budget: Budget) -> Iterator[Node]:
        """Close that many of the ties, and open each loop in every way."""
        for closed in combinations(ties, count):
            pending = [self.node(closed)]
            while pending:
                if not budget.spend():
                    return
                node = pending.pop()
                loop = next((subnetwork.loop for subnetwork in node.subnetworks if subnetwork.loop), None)
                if loop is None:
                    yield node
                    continue
                cuts = [name for name in loop if name in may_open and self._tree.free(node, name)]
                pending += (self._tree.moved(node, n, node.held.union(cuts[: i + 1])) for i, n in enumerate(cuts))

    def _beyond(self, zone: int, others: list[Subnetwork]) -> bool:
        return zone not in self._problem.unreachable and not any(zone in subnetwork.zones for subnetwork in others)

    def _feeders_tied_to(self, subnetworks: list[Subnetwork], others: list[Subnetwork]) -> list[Subnetwork]:
        beyond = [
            far
            for subnetwork in subnetworks
            for name, far in subnetwork.edge
            if self._tree.free(self._root, name) and self._beyond(far, [*subnetworks, *others])
        ]
        return [
            subnetwork for subnetwork in self._problem.subnetworks.around(self._root.opened, beyond) if subnetwork.roots
        ]

    def _heads(self, node: Node, feeders: list[Subnetwork]) -> list[Subnetwork]:
        """What each feeder has become."""
        return [self._problem.subnetworks.at(node.opened, next(iter(feeder.zones))) for feeder in feeders]

    def _capacity_kva(self, feeder: Subnetwork) -> float:
        """The rating of the first rated line from its source, else of the source."""
        grid = self._problem.grid
        tree = tree_of(grid, feeder)
        rated = [limit for limit in wiring(grid).i_max_pu[tree.links].tolist() if limit < math.inf]
        return rated[0] * BASE_KVA if rated else tree.source.s_max_kva or math.inf

    def _solve(self, subnetwork: Subnetwork) -> Figures:
        if subnetwork not in self._figures:
            problem = self._problem
            state = problem.start.with_opened(frozenset(name for name, _ in subnetwork.edge))
            flow = power_flow(problem.grid, state, subnetwork.zones, past_stiff=False)
            zones = [problem.grid.zones[zone] for zone in subnetwork.zones]
            load_kva = abs(sum(problem.grid.demand_kva(state, load) for zone in zones for load in zone.loads))
            deviation = max((abs(1 - v) for v in flow.v_pu.values()), default=0.0) if flow else 1.0
            self._figures[subnetwork] = Figures(load_kva, deviation, flow.losses_kw if flow else math.inf)
        return self._figures[subnetwork]


def two_level(bench: Workbench, budget: Budget) -> None:
    search = TwoLevel(bench, budget)
    ranked = search.overall()
    if not budget.left:
        bench.notes.append("The budget ended before every two-level topology was ranked.")
    if not bench.incumbent.prefer(search.node(variant.moves).opened for variant in ranked):
        bench.notes.append("No two-level topology restores the whole dark area, so load was left dark until it fits.")
        bench.exchanges.run(budget, rounds=1)
