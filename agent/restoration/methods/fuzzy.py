"""The fuzzy heuristic of the 1999 PowerTech paper: basic variants, a fuzzy acceptance test, and a MIP fallback."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import islice, product
from typing import get_args

import numpy as np

from ...budget import Budget
from ...grid.branches import BASE_KVA, base_a
from ...grid.flow.powerflow import power_flow
from ...grid.flow.sweep import tree_of
from ...grid.links import Link, wiring
from ...grid.model import TRIP_SHARE
from ...grid.network import Source
from ...grid.subnetworks import Subnetwork
from ..milp.formulations import RELAXED
from ..milp.scope import Scope
from ..request import Ranking
from ..search.branching import Node
from .fuzzy_flow import FuzzyFlow, fuzzy_flow
from .fuzzy_loads import FuzzyLoads
from .fuzzy_numbers import Fuzzy, least
from .workbench import Workbench

CRITERIA = get_args(Ranking)
_MOST_COMBINATIONS = 500


@dataclass(frozen=True)
class BasicVariant:
    """One dark piece on one tie. Currents are per unit."""

    tie: str
    feeder: Subnetwork | None
    """None where the tie is at an ideal source."""
    spare: Fuzzy
    """What the feeder can take on before a rating, a relay's setting or the lowest voltage is reached."""
    needed: Fuzzy


class FuzzyHeuristic:
    """Ranks restoration variants under uncertain loads."""

    def __init__(self, bench: Workbench) -> None:
        self._bench, self._tree, self._problem = bench, bench.tree, bench.problem
        self.root = bench.exchanges.made_legal(bench.root)
        self.pieces = self._tree.waiting(self.root)
        self._loads = FuzzyLoads(self._problem)
        self._flows: dict[Subnetwork | int, FuzzyFlow] = {}
        """By feeder, or by the zone of an ideal source."""
        self.variants = {piece: self._variants(piece) for piece in self.pieces}

    def _variants(self, piece: Subnetwork) -> list[BasicVariant]:
        """Those with the most to spare first."""
        dark = [subnetwork for subnetwork in self.root.subnetworks if not subnetwork.roots]
        found = [
            self._variant(piece, name, beyond)
            for name, beyond in piece.edge
            if self._tree.free(self.root, name) and not any(beyond in subnetwork.zones for subnetwork in dark)
        ]
        return sorted(found, key=lambda variant: -variant.spare.most_possible)

    def local_network(self) -> list[Subnetwork]:
        """For each piece, the fewest feeders beside it whose spare currents together cover it."""
        feeders: dict[Subnetwork, None] = {}
        for piece in self.pieces:
            together = Fuzzy.crisp(0.0)
            for variant in self.variants[piece]:
                if variant.feeder and variant.feeder not in feeders and not together.exceeds(variant.needed):
                    feeders[variant.feeder] = None
                    together += variant.spare
        return list(feeders)

    def ranked(self, criterion: str, budget: Budget) -> list[Node]:
        """Each way to give every piece an accepted variant, by the chosen criterion and then by the others."""
        accepted = [[v for v in self.variants[piece] if v.spare.exceeds(v.needed)] for piece in self.pieces]
        scored = []
        for chosen in islice(product(*accepted), _MOST_COMBINATIONS):
            node = reduce(self._tree.moved, [variant.tie for variant in chosen], self.root)
            if budget.spend() and (figures := self._figures(node, chosen)):
                scored.append(((figures[criterion], *figures.values()), node))
        return [node for _, node in sorted(scored, key=lambda pair: pair[0])]

    def _figures(self, node: Node, chosen: tuple[BasicVariant, ...]) -> dict[str, float] | None:
        """Smaller is better. None if it fails the AC check."""
        problem, candidate = self._problem, self._bench.incumbent.assess(node.opened)
        feeders = [subnetwork for piece in self.pieces for v in self.variants[piece] if (subnetwork := v.feeder)]
        around = [next(iter(subnetwork.zones)) for subnetwork in (*self.pieces, *feeders)]
        flow = power_flow(problem.grid, problem.start.with_opened(node.opened), around, past_stiff=False)
        if candidate is None or flow is None:
            return None
        restored = power_flow(
            problem.grid, problem.start.with_opened(node.opened), around[: len(self.pieces)], past_stiff=False
        )
        reserve = min(((variant.spare - variant.needed).most_possible for variant in chosen), default=0.0)
        lowest = min(restored.v_pu.values(), default=1.0) if restored else 0.0
        deviation = sum((1 - v) ** 2 for v in flow.v_pu.values())
        return dict(zip(CRITERIA, (*candidate.score, -reserve, -lowest, deviation), strict=True))

    def _variant(self, piece: Subnetwork, tie: str, beyond: int) -> BasicVariant:
        """Equations 6 to 8: the spare current is the least that any rating, relay or voltage limit leaves."""
        problem, grid = self._problem, self._problem.grid
        feeder = next(iter(problem.subnetworks.around(self.root.opened, [beyond])), None)
        if (feeder or beyond) not in self._flows:
            state = problem.start.with_opened(self.root.opened)
            self._flows[feeder or beyond] = fuzzy_flow(grid, state, self._loads, beyond)
        flow = self._flows[feeder or beyond]
        tree = tree_of(grid, problem.subnetworks.at(self.root.opened - {tie}, next(iter(piece.zones))))
        ours = np.isin(wiring(grid).node_zone[tree.nodes], list(piece.zones))
        path = [wiring(grid).links[link] for link in tree.links[tree.on_path(int(ours.argmax()))][1:]]
        spares = list(self._spare_by_ratings(flow, tree.source, path))
        if farthest_z := np.hypot(tree.along(tree.z.real), tree.along(tree.z.imag))[ours].max():
            lowest = (Fuzzy.crisp(grid.v_limits_pu[grid.bus_node[bus]][0]) for bus in flow.buses)
            room = least(flow.voltage(bus) - limit for bus, limit in zip(flow.buses, lowest, strict=True))
            spares.append(room.scaled(1 / farthest_z))
        return BasicVariant(tie, feeder, least(spares), self._loads.current_pu(piece.zones))

    def _spare_by_ratings(self, flow: FuzzyFlow, source: Source, path: list[Link]) -> Iterator[Fuzzy]:
        """What is left at the source, and in each branch and each relay from there to the dark piece."""
        grid = self._problem.grid
        if source.s_max_kva:
            yield Fuzzy.crisp(source.s_max_kva / BASE_KVA / source.v_pu) - flow.source_current(source.bus)
        for link in path:
            if link.branch and link.branch.i_max_pu[0] < math.inf:
                yield Fuzzy.crisp(link.branch.i_max_pu[0]) - flow.branch_current(link.branch.id)
            if link.switch and (trip_a := grid.switches[link.switch].trip_a):
                most_pu = TRIP_SHARE * trip_a / base_a(grid.node_kv[grid.switch_nodes[link.switch][0]])
                yield Fuzzy.crisp(most_pu) - flow.switch_current(link.switch)


def fuzzy(bench: Workbench, budget: Budget) -> None:
    criterion = bench.problem.request.options.ranking or CRITERIA[0]
    heuristic = FuzzyHeuristic(bench)
    if bench.incumbent.prefer(node.opened for node in heuristic.ranked(criterion, budget.share(0.5))):
        return
    bench.notes.append("No basic variant passes the fuzzy test, so the local network was optimised.")
    problem = bench.problem
    local = problem.base_subnetworks(next(iter(feeder.zones)) for feeder in heuristic.local_network())
    bench.solve(RELAXED, Scope(problem, dict.fromkeys([*bench.root.subnetworks, *local])), budget, widen=False)
