"""The fuzzy heuristic of the 1999 PowerTech paper: basic variants, a fuzzy acceptance test, and a MIP fallback."""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import islice, product
from typing import get_args

import numpy as np

from ...budget import Budget
from ...grid.flow.powerflow import power_flow
from ...grid.flow.sweep import tree_of
from ...grid.islands import Island
from ...grid.links import wiring
from ..milp.formulations import RELAXED
from ..milp.scope import Scope
from ..request import Ranking
from ..search.branching import Node
from .fuzzy_loads import Fuzzy, node_currents
from .workbench import Workbench

CRITERIA = get_args(Ranking)
_MOST_COMBINATIONS = 500


@dataclass(frozen=True)
class BasicVariant:
    """One dark piece on one tie. Currents are per unit."""

    tie: str
    feeder: Island | None
    """None where the tie is at an ideal source."""
    spare: Fuzzy
    """What the feeder can take on before a rating or the lowest voltage is reached."""
    needed: Fuzzy


class FuzzyHeuristic:
    def __init__(self, bench: Workbench) -> None:
        self._bench, self._tree, self._problem = bench, bench.tree, bench.problem
        self.root = bench.exchanges.made_legal(bench.root)
        self.pieces = self._tree.waiting(self.root)
        self._currents = node_currents(self._problem)
        self._spread = self._problem.request.options.load_spread

    def variants(self, piece: Island) -> list[BasicVariant]:
        """Those with the most to spare first."""
        dark = [island for island in self.root.islands if not island.roots]
        found = [
            self._variant(piece, name, beyond)
            for name, beyond in piece.edge
            if self._tree.free(self.root, name) and not any(beyond in island.zones for island in dark)
        ]
        return sorted(found, key=lambda variant: -variant.spare.mean)

    def local_network(self) -> list[Island]:
        """For each piece, the fewest feeders beside it whose spare currents together cover it."""
        feeders: dict[Island, None] = {}
        for piece in self.pieces:
            together = Fuzzy(0.0, 0.0)
            for variant in self.variants(piece):
                if variant.feeder and variant.feeder not in feeders and not together.exceeds(variant.needed):
                    feeders[variant.feeder] = None
                    together += variant.spare
        return list(feeders)

    def ranked(self, criterion: str, budget: Budget) -> list[Node]:
        """Each way to give every piece an accepted variant, by the chosen criterion and then by the others."""
        accepted = [[v for v in self.variants(piece) if v.spare.exceeds(v.needed)] for piece in self.pieces]
        scored = []
        for chosen in islice(product(*accepted), _MOST_COMBINATIONS):
            node = reduce(self._tree.moved, [variant.tie for variant in chosen], self.root)
            if budget.spend() and (figures := self._figures(node, chosen)):
                scored.append(((figures[criterion], *figures.values()), node))
        return [node for _, node in sorted(scored, key=lambda pair: pair[0])]

    def _figures(self, node: Node, chosen: tuple[BasicVariant, ...]) -> dict[str, float] | None:
        """Smaller is better. None if it fails the AC check."""
        problem, candidate = self._problem, self._bench.incumbent.assess(node.opened)
        feeders = [island for piece in self.pieces for v in self.variants(piece) if (island := v.feeder)]
        around = [next(iter(island.zones)) for island in (*self.pieces, *feeders)]
        flow = power_flow(problem.grid, problem.start.with_opened(node.opened), around, past_stiff=False)
        if candidate is None or flow is None:
            return None
        restored = power_flow(
            problem.grid, problem.start.with_opened(node.opened), around[: len(self.pieces)], past_stiff=False
        )
        reserve = min((variant.spare.mean - variant.needed.mean for variant in chosen), default=0.0)
        lowest = min(restored.v_pu.values(), default=1.0) if restored else 0.0
        deviation = sum((1 - v) ** 2 for v in flow.v_pu.values())
        return dict(zip(CRITERIA, (*candidate.score, -reserve, -lowest, deviation), strict=True))

    def _fuzzy(self, mean: float) -> Fuzzy:
        return Fuzzy(mean, mean * self._spread)

    def _variant(self, piece: Island, tie: str, beyond: int) -> BasicVariant:
        problem, wires = self._problem, wiring(self._problem.grid)
        joined = problem.islands.at(self.root.opened - {tie}, next(iter(piece.zones)))
        tree = tree_of(problem.grid, joined)
        ours = np.isin(wires.node_zone[tree.nodes], list(piece.zones))
        before = tree.below(self._currents[tree.nodes] * ~ours)
        path = tree.on_path(int(ours.argmax()))
        room = wires.i_max_pu[tree.links][path] - before[path]
        thermal = Fuzzy(float(room.min()), float(before[path][room.argmin()]) * self._spread)
        drop = float(tree.along(np.abs(tree.z) * before).max())
        far_z = abs(max(tree.along(tree.z.real)[ours] + 1j * tree.along(tree.z.imag)[ours], key=abs))
        headroom = tree.source.v_pu - drop - problem.grid.network.v_min_pu
        voltage = Fuzzy(headroom / far_z, drop * self._spread / far_z) if far_z else Fuzzy(math.inf, 0.0)
        feeder = next(iter(problem.islands.around(self.root.opened, [beyond])), None)
        needed = self._fuzzy(float(self._currents[tree.nodes][ours].sum()))
        return BasicVariant(tie, feeder, min(thermal, voltage, key=lambda spare: spare.mean), needed)


def fuzzy(bench: Workbench, budget: Budget) -> None:
    criterion = bench.problem.request.options.ranking or CRITERIA[0]
    heuristic = FuzzyHeuristic(bench)
    if bench.incumbent.prefer(node.opened for node in heuristic.ranked(criterion, budget.share(0.5))):
        return
    bench.notes.append("No basic variant passes the fuzzy test, so the local network was optimised.")
    problem = bench.problem
    local = problem.base_islands(next(iter(feeder.zones)) for feeder in heuristic.local_network())
    bench.solve(RELAXED, Scope(problem, dict.fromkeys([*bench.root.islands, *local])), budget, widen=False)
