"""The tree of end states that the search walks.

Its root is the state before the fault with the fault isolated. A node that is not a plan has a conflict: a set of
switches of which at least one must move. Its children each move one and hold those listed before it, so every end
state lies under one child. A feeder that holds by shedding load need not move.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress, count
from typing import NamedTuple

from ...grid.subnetworks import Subnetwork
from ..feasibility.judge import Judge
from ..feasibility.passive_judge import PassiveJudge
from ..feasibility.problem import Score

_UNLIKELY_MOVES = 3
_LEAST_LOSS_KW = 1e-4


@dataclass(frozen=True, slots=True)
class Node:
    opened: frozenset[str]
    held: frozenset[str]
    subnetworks: tuple[Subnetwork, ...]
    """Those that differ from the start, less the ones given up."""
    spent: Score
    """The load that is lost for good, and the changes made."""


class Prospect(NamedTuple):
    """What mending a subnetwork takes, if a given switch is the first of its conflict to move."""

    unserved: float
    moves: int
    likely_moves: int


@dataclass(frozen=True, slots=True)
class Conflict:
    switches: Sequence[str]
    turns: dict[Prospect, list[int]]
    """Places in `switches`, the last to be tried first."""


@dataclass(slots=True)
class Branches:
    """Children with the same bound, each made only when it is taken."""

    bound: Score
    likely_changes: float
    parent: Node
    switches: Sequence[str] = ()
    turns: Sequence[int] = ()
    """With none, it stands for the parent itself, put off until its bound is reached."""
    given_up: Subnetwork | None = None
    """All of `switches` stay open, and this subnetwork dark."""


class Dark(NamedTuple):
    gain: float
    """The weighted kW that could be restored."""
    owed: bool


class Branching:
    """Gives a node of the search its bound and its children."""

    def __init__(self, judge: Judge) -> None:
        self.judge, self.problem = judge, judge.problem
        self._dark: dict[Subnetwork, Dark] = {}
        self._failing: dict[Subnetwork, bool] = {}
        problem = self.problem
        self._least, self._price_kw = problem.facts.least_cost, problem.policy.switching_price_kw
        # Load that is cut off needs a tie as well, unless it counts for nothing.
        worthless = (problem.loading.zone_demands & ~problem.owed & (problem.zone_weight == 0)).any()
        self._per_cut = self._least * (1 if worthless else 2)

    def root(self) -> Node:
        problem = self.problem
        changes = problem.change_cost(problem.base)
        return self.at(problem.base, problem.score(problem.weight(sorted(problem.unreachable)), changes))

    def at(self, opened: frozenset[str], spent: Score) -> Node:
        problem = self.problem
        moved = problem.subnetworks.around(opened, problem.sides(opened ^ problem.base))
        return Node(opened, frozenset(), tuple(dict.fromkeys([*problem.subnetworks_at_stake(opened), *moved])), spent)

    def child(self, branches: Branches, turn: int) -> Node:
        parent = branches.parent
        held = parent.held.union(branches.switches[: turn + 1])
        if branches.given_up is None:
            return self.moved(parent, branches.switches[turn], held)
        subnetworks = tuple(subnetwork for subnetwork in parent.subnetworks if subnetwork is not branches.given_up)
        lost = parent.spent.unserved + self.dark(branches.given_up).gain
        return replace(parent, held=held, subnetworks=subnetworks, spent=Score(lost, parent.spent.changes))

    def moved(self, node: Node, switch: str, held: frozenset[str] = frozenset()) -> Node:
        problem = self.problem
        opened, (a, b) = node.opened ^ {switch}, problem.grid.switch_zones[switch]
        kept: list[Subnetwork] = []
        touched: list[Subnetwork] = []
        for subnetwork in node.subnetworks:
            (touched if a in subnetwork.zones or b in subnetwork.zones else kept).append(subnetwork)
        touched += problem.base_subnetworks(
            z for z in (a, b) if not any(z in subnetwork.zones for subnetwork in touched)
        )
        cost = problem.cost(switch)
        spent = Score(node.spent.unserved + self._price_kw * cost, node.spent.changes + cost)
        return Node(opened, held, (*kept, *problem.subnetworks.after_moving(switch, opened, touched)), spent)

    def dark(self, subnetwork: Subnetwork) -> Dark:
        if subnetwork not in self._dark:
            problem = self.problem
            gain = problem.weight(zone for zone in subnetwork.zones if zone not in problem.unreachable)
            self._dark[subnetwork] = Dark(gain, problem.owes(subnetwork.zones))
        return self._dark[subnetwork]

    def waiting(self, node: Node) -> list[Subnetwork]:
        """The dark subnetworks that have to be supplied or given up."""
        return [subnetwork for subnetwork in node.subnetworks if not subnetwork.roots and any(self.dark(subnetwork))]

    def failing(self, node: Node) -> list[Subnetwork]:
        """The live subnetworks that cannot stay as they are, or only by shedding load."""
        return [subnetwork for subnetwork in node.subnetworks if subnetwork.roots and self._fails(subnetwork)]

    def _fails(self, subnetwork: Subnetwork) -> bool:
        if subnetwork not in self._failing:
            self._failing[subnetwork] = bool(self.forbidden(subnetwork)) or not self.judge.clean(subnetwork)
        return self._failing[subnetwork]

    def forbidden(self, subnetwork: Subnetwork) -> Sequence[str]:
        """The switches of its loop, or of its path to a zone that must stay dark or that lacks a phase."""
        if subnetwork.loop:
            return subnetwork.loop
        barred = [zone for zone in self.problem.barred if zone in subnetwork.zones] or self.judge.short_of_a_phase(
            subnetwork
        )
        return (self.problem.subnetworks.supply_path(subnetwork, min(barred)) or [""]) if barred else ()

    def graph_bound(self, node: Node) -> Score:
        """Needs no power flow: each waiting subnetwork takes a tie."""
        if tie_kw := self._price_kw * self._least:  # or stays dark, if that is cheaper
            each = (tie_kw if dark.owed else min(tie_kw, dark.gain) for dark in map(self.dark, self.waiting(node)))
            return Score(node.spent.unserved + sum(each), node.spent.changes).rounded()
        return Score(node.spent.unserved, node.spent.changes + self._least * len(self.waiting(node))).rounded()

    def flow_bound(self, node: Node) -> Score:
        """Each failing subnetwork takes a cut too."""
        unserved, changes = self.graph_bound(node)
        mending = list(map(self._changes_per_move, self.failing(node)))
        if self._price_kw:
            return Score(unserved + self._price_kw * self._least * sum(map(bool, mending)), changes).rounded()
        return Score(unserved, changes + sum(mending)).rounded()

    def branches(self, node: Node) -> list[Branches] | None:
        """None if it is a plan with nothing left to mend."""
        waiting, failing = self.waiting(node), self.failing(node)
        if not waiting and not failing:
            return None
        conflicts = [self._conflict(node, subnetwork) for subnetwork in failing]
        must_move = [index for index, subnetwork in enumerate(failing) if not self._may_stay(subnetwork)]
        if not all(conflicts[index].turns for index in must_move):
            return []
        best = [min(each.turns) if index in must_move else Prospect(0.0, 0, 0) for index, each in enumerate(conflicts)]
        prices = list(map(self._changes_per_move, failing))

        def bound(prospects: list[Prospect], ties: int) -> tuple[Score, float]:
            lost, changes = sum(p.unserved for p in prospects), node.spent.changes + self._least * ties
            # Once more load is lost, fewer ties may be needed, and nothing is known of the changes.
            mending = sum(p.moves * price for p, price in zip(prospects, prices, strict=True))
            likely = changes + 2 * self._least * sum(p.likely_moves for p in prospects)
            return Score(
                node.spent.unserved + lost, node.spent.changes if lost else changes + mending
            ).rounded(), likely

        if waiting:
            subnetwork = min(waiting, key=lambda subnetwork: len(self.ties(node, subnetwork)))
            ties = self.ties(node, subnetwork)
            found = [Branches(*bound(best, len(waiting)), node, ties, range(len(ties))[::-1])] if ties else []
            if not self.dark(subnetwork).owed:
                (unserved, changes), likely = bound(best, len(waiting) - 1)
                lost = Score(unserved + self.dark(subnetwork).gain, changes).rounded()
                found.append(Branches(lost, likely, node, ties, [len(ties)], subnetwork))
            return found
        hardest = sorted(must_move, key=lambda i: (best[i], -len(conflicts[i].turns[best[i]]), -i))[-1:]
        return [
            Branches(*bound([*best[:pick], prospect, *best[pick + 1 :]], 0), node, conflicts[pick].switches, turns)
            for pick in hardest or range(len(failing))
            for prospect, turns in conflicts[pick].turns.items()
        ]

    def _may_stay(self, subnetwork: Subnetwork) -> bool:
        """Whether shedding or other settings might make it hold with no switch moved."""
        if self.problem.passive or self.forbidden(subnetwork):
            return False
        verdict = self.judge.verdict(subnetwork)
        return verdict.holds or not verdict.certain

    def detours(self, node: Node) -> list[Branches]:
        """For a plan that no sequence leads to: any switch nearby may have to differ."""
        switches = [name for subnetwork in node.subnetworks for name in self._near(subnetwork) if self.free(node, name)]
        switches = list(dict.fromkeys(switches))
        bound = Score(node.spent.unserved, node.spent.changes + self._least).rounded()
        return [Branches(bound, bound.changes + self._least, node, switches, range(len(switches)))] if switches else []

    def free(self, node: Node, switch: str) -> bool:
        return switch not in node.held and switch not in self.problem.fixed

    def ties(self, node: Node, subnetwork: Subnetwork) -> list[str]:
        return [name for name, beyond in subnetwork.edge if beyond not in subnetwork.zones and self.free(node, name)]

    def _changes_per_move(self, subnetwork: Subnetwork) -> float:
        """The least that each move adds to the changes. With generation, a tie counted already may be the remedy."""
        return self._least if self.forbidden(subnetwork) else self._per_cut if self.problem.passive else 0.0

    def _near(self, subnetwork: Subnetwork) -> Iterator[str]:
        yield from subnetwork.closed
        yield from (name for name, _ in subnetwork.edge)

    def _conflict(self, node: Node, subnetwork: Subnetwork) -> Conflict:
        if forbidden := self.forbidden(subnetwork):
            switches = [name for name in forbidden if name and self.free(node, name)]
            return Conflict(switches, {Prospect(0.0, 1, 1): list(range(len(switches)))[::-1]} if switches else {})
        if isinstance(self.judge, PassiveJudge):
            return self._sure_conflict(self.judge, node, subnetwork)
        return self._likely_conflict(node, subnetwork)

    def _sure_conflict(self, judge: PassiveJudge, node: Node, subnetwork: Subnetwork) -> Conflict:
        """With no generation, loads that make up the excess must leave, or the element itself must."""
        cuts, held = judge.cuts(subnetwork), node.held
        ways_out = cuts.ways_out(held)
        tied = list(map(bool, ways_out))

        @cache
        def receiver(zone: int) -> Subnetwork | None:
            found = [other for other in node.subnetworks if zone in other.zones] or self.problem.base_subnetworks(
                [zone]
            )
            return found[0] if found and found[0].roots and not found[0].loop and not self._fails(found[0]) else None

        def least_moves(turn: int, by_relief: int) -> int:
            """A piece that no tie can take whole needs one more cut, in itself or in the feeder that takes it."""
            if by_relief > 1 or not tied[turn] or self._per_cut == self._least:
                return by_relief
            return (
                1 if any(judge.could_take(subnetwork, cuts.rows[turn], tie, receiver) for tie in ways_out[turn]) else 2
            )

        free = [name not in held and (tied[turn] or not cuts.owed[turn]) for turn, name in enumerate(cuts.switches)]
        available, alone = cuts.relief_among(free)
        to_move, movable = cuts.relief_among([a and b for a, b in zip(free, tied, strict=True)])
        turns: dict[Prospect, list[int]] = defaultdict(list)
        for turn in compress(count(), free):
            stranded = 0.0 if tied[turn] else cuts.weight[turn]
            if turn < cuts.on_path:
                moves = least_moves(turn, 1)
                turns[Prospect(stranded, moves, moves)].append(turn)
            elif available < 1:
                break
            else:
                moves = least_moves(turn, math.ceil(1 / cuts.relief[turn]))
                lost = max(stranded, (1 - to_move) * cuts.least_weight_per_relief if to_move < 1 else 0.0)
                if lost < math.inf:
                    turns[Prospect(lost if lost > _LEAST_LOSS_KW else 0.0, moves, moves)].append(turn)
            available, to_move = available - alone[turn], to_move - movable[turn]
        return Conflict(cuts.switches, turns)

    def _likely_conflict(self, node: Node, subnetwork: Subnetwork) -> Conflict:
        """With generation or controls, any switch in or beside the subnetwork may help."""
        cuts = self.judge.cuts(subnetwork)
        tied = cuts.tied(node.held)
        switches = list(dict.fromkeys([*cuts.switches, *subnetwork.chords, *(name for name, _ in subnetwork.edge)]))
        turns: dict[Prospect, list[int]] = defaultdict(list)
        for turn, name in enumerate(switches):
            if not self.free(node, name):
                continue
            if turn >= len(cuts.switches):
                turns[Prospect(0.0, 1, _UNLIKELY_MOVES)].append(turn)
                continue
            likely = 1 if turn < cuts.on_path else math.ceil(1 / max(cuts.relief[turn], 1 / _UNLIKELY_MOVES))
            turns[Prospect(0.0 if tied[turn] else cuts.weight[turn], 1, likely)].append(turn)
        return Conflict(switches, turns)
