"""Tabu search: always the best move that undoes no recent one, at a price for excess that swings about the limits."""

import numpy as np

from ....budget import Budget
from ....switching.sequencer import Sequencer
from ...feasibility.problem import Score
from ..exchanges import Exchanges
from ..incumbent import Candidate, Incumbent
from .demands import Demands
from .layout import NONE, RadialLayout
from .moves import added_changes, added_dark_kw, excess_after, moves_in
from .sketch import Sketch

_MOST_CELLS, _LEAST_MOVES = 60_000, 50  # a forecast has a cell for each move and row
_TENURE = 3, 9  # moves for which an edge stays as it was put
_NEVER = 10**9
_FAR_OFF = 2.0
_SIMPLER = 0.7  # of the changes
_PATIENCE, _PATIENCE_FOR_CHANGES = 200, 25
_SHARE_FOR_ALL, _MOVES_FOR_ALL = 0.4, 80
# How the price of excess changes with each move: while nothing may be dropped, until a state has held, and after.
_DEARER_FOR_ALL, _DEARER_AT_FIRST, _DEARER, _CHEAPER = 1.05, 1.6, 1.2, 0.7
# In mean loads.
_LEAST_PRICE, _MOST_PRICE, _PER_CHANGE, _PER_PICK_UP = 0.1, 1e4, 0.02, 0.01


class Walk:
    """It first tries to supply everything, and only then leaves load dark. The AC check has the last word."""

    def __init__(self, incumbent: Incumbent, exchanges: Exchanges, sketch: Sketch) -> None:
        self._incumbent, self._exchanges, self._sketch = incumbent, exchanges, sketch
        self._problem = problem = incumbent.problem
        self._demands = Demands(sketch, incumbent.judge)
        self._random = np.random.default_rng(0)
        self._out_of_reach_kw = problem.weight(sorted(problem.unreachable))
        weights = self._demands.weight[self._demands.weight > 0]
        self._mean_kw = float(weights.mean()) if len(weights) else 1.0
        self._closed = ~sketch.open_at_start
        self._turn, self._free_from = 0, np.zeros(len(sketch.edges), dtype=int)
        self._price, self._has_held = 1.0, False
        self._found: list[Candidate] = []
        """Each better than the last. They have passed the AC check, but have no sequence yet."""

    @property
    def _best(self) -> Score:
        return min([self._incumbent.score, *(candidate.score for candidate in self._found[-1:])])

    @property
    def _load_settled(self) -> bool:
        return self._best.unserved <= self._incumbent.floor.unserved

    def run(self, budget: Budget, *, load_only: bool = False) -> None:
        """Until a long run of moves has found nothing better. It can be run again."""
        self._begin()
        may_drop, for_all, improved_at = False, budget.share(_SHARE_FOR_ALL).capped(_MOVES_FOR_ALL), self._turn
        while budget.spend() and self._incumbent.floor < self._best:
            patience = _PATIENCE if not self._load_settled else 0 if load_only else _PATIENCE_FOR_CHANGES
            if self._turn >= improved_at + patience:
                break
            if not (may_drop or for_all.spend() or self._load_settled):
                may_drop = True
                if self._layout().excess > _FAR_OFF:  # then its many changes are of no use
                    self._begin()
            layout, may_drop = self._layout(), may_drop and not self._load_settled
            if layout.holds and self._is_better(layout):
                improved_at = self._turn
                if not self._has_held and self._moves_weak_switch(self._found[-1]) and not self._offer():
                    self._begin()
                    continue
            dearer = _DEARER_FOR_ALL if not may_drop else _DEARER if self._has_held else _DEARER_AT_FIRST
            self._price = min(max(self._price * (_CHEAPER if layout.holds else dearer), _LEAST_PRICE), _MOST_PRICE)
            self._has_held |= layout.holds
            self._demands.stress(layout.places[layout.voltage_excess > 0], layout.edges[layout.overload > 0])
            self._move(layout, may_drop=may_drop)
        while not self._offer():
            pass
        self._found.clear()

    def _layout(self) -> RadialLayout:
        """With every edge open that feeds nothing, so that a dark block is picked up alone."""
        layout = RadialLayout(self._sketch, self._demands, self._closed)
        self._closed = ~self._sketch.free | (self._closed & (self._free_from == _NEVER))
        self._closed[layout.edges[1:]] = True
        return layout

    def _begin(self) -> None:
        """From the plan in hand, with all else supplied: as far as may be with no change, then over a tie at a time."""
        sketch, usable, best = self._sketch, self._free_from < _NEVER, self._incumbent.best
        in_hand = sketch.closed_in(best.target.opened if best else self._problem.base)
        self._closed, self._price = np.where(usable, in_hand, ~sketch.open_at_start), 1.0
        self._demands.calm()
        while True:
            live = self._layout().live[sketch.ends]
            ways = np.flatnonzero((live[:, 0] != live[:, 1]) & usable)
            if not len(ways):
                return
            self._closed |= usable & (sketch.cost_closed == 0) & ~live.any(axis=1)
            self._closed[ways[sketch.cost_closed[ways].argmin()]] = True

    def _move(self, layout: RadialLayout, *, may_drop: bool) -> None:
        self._turn += 1
        moves = moves_in(layout, self._sketch.free & (self._free_from <= self._turn), may_drop=may_drop)
        if len(moves.cut) > (most := max(_MOST_CELLS // len(layout.rows), _LEAST_MOVES)):
            moves = moves.only(self._random.choice(len(moves.cut), most, replace=False))
        if not len(moves.cut):
            return
        change_kw = self._problem.policy.switching_price_kw or _PER_CHANGE * self._mean_kw
        cost_kw = added_dark_kw(layout, moves) + change_kw * added_changes(layout, moves)
        cost_kw += self._mean_kw * (self._price * excess_after(layout, moves) - _PER_PICK_UP * (moves.cut == NONE))
        cut, tie = moves.cut[cost_kw.argmin()], moves.tie[cost_kw.argmin()]
        opened = NONE if cut == NONE else layout.edges[cut]
        for edge, closed in ((opened, False), (tie, True)):
            if edge != NONE:
                self._closed[edge], self._free_from[edge] = closed, self._turn + self._random.integers(*_TENURE)

    def _is_better(self, layout: RadialLayout) -> bool:
        incumbent, problem = self._incumbent, self._problem
        off_kw = self._out_of_reach_kw + float(self._demands.weight[~layout.live].sum())
        if round(off_kw, 5) > self._best.unserved:
            return False
        opened = self._exchanges.legal(self._sketch.opened(self._closed, layout.live))
        if opened in incumbent.seen or problem.score(off_kw, problem.change_cost(opened)) >= self._best:
            return False
        if (candidate := incumbent.assess(opened)) is None:
            subnetworks = (
                subnetwork
                for subnetwork in problem.subnetworks_at_stake(opened)
                if subnetwork.roots and not subnetwork.loop
            )
            for verdict in map(incumbent.judge.verdict, subnetworks):
                if verdict.worst and not verdict.holds:
                    self._demands.tighten(verdict.worst, verdict.excess)
        elif candidate.score < self._best:
            self._found.append(candidate)
            return True
        return False

    def _moves_weak_switch(self, candidate: Candidate) -> bool:
        return bool(Sequencer(self._incumbent.rules, candidate.target).underrated())

    def _offer(self) -> bool:
        """The last one found. If it has no sequence, only simpler ones remain, and its weak switches stay put."""
        if not self._found or self._incumbent.offer((best := self._found.pop()).target.opened):
            return True
        weak, start = set(Sequencer(self._incumbent.rules, best.target).underrated()), self._problem.start.opened
        self._free_from[[not weak.isdisjoint(edge.switches) for edge in self._sketch.edges]] = _NEVER
        simpler = (other for other in self._found if other.score.changes <= _SIMPLER * best.score.changes)
        self._found = [other for other in simpler if weak.isdisjoint(other.target.opened ^ start)]
        return False
