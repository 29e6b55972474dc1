"""Always the best move that undoes no recent one, at a price for excess that swings about the limits."""

from itertools import cycle
from typing import Any

import numpy as np

from ....budget import Budget
from ....grid.flow.batchflow import NO_SOLUTION
from ....grid.flow.sweep import Reals, Rows
from ....grid.graphs import Groups
from ....grid.phases.conductors import Marks
from ...feasibility.phase_judge import PhaseJudge
from ...feasibility.problem import Score
from ..exchanges import Exchanges
from ..incumbent import Candidate, Incumbent
from .forecast import NONE, LoadedSkeleton, PhaseMoves, Standing

_MOST_CELLS = 60_000
_SHORTLIST = 10
_TENURE = 2, 6
_PATIENCE, _PATIENCE_FOR_CHANGES = 150, 8
_ASTRAY_UNTIL_CHECKED, _ASTRAY_UNTIL_RESTART = 5, 14  # moves in a row to states that do not hold
_NOTICEABLE = 0.15  # of an excess
_HOLDS, _MAY_BE_ERROR = 1.5e-3, 0.06
_DEARER, _CHEAPER = 1.6, 0.6
# In shares of the load that could be restored.
_LEAST_PRICE, _MOST_PRICE, _FIRST_PRICES = 0.02, 100.0, (0.1, 20.0, 1.0)
_PER_CHANGE, _PER_PICK_UP = 1e-3, 2e-3
_STINTS, _FOR_A_SEQUENCE = 4, 0.12  # of the budget
_WARIER, _SIMPLER = 4.0, 0.75  # of changes, once an end state has had no sequence


class PhaseWalk:
    """The tabu search for unbalanced networks."""

    def __init__(self, incumbent: Incumbent, exchanges: Exchanges) -> None:
        assert isinstance(incumbent.judge, PhaseJudge)
        self._incumbent, self._judge = incumbent, incumbent.judge
        self._problem = problem = incumbent.problem
        self._model = LoadedSkeleton(problem)
        bones, fixed = self._model.skeleton, problem.fixed | problem.grid.station_switches
        self._switches = [run.switch for run in bones.runs]
        self._ends = np.array([run.ends for run in bones.runs])
        self._free = np.array([name is not None and name not in fixed for name in self._switches])
        self._at_start, self._at_base = self._closed_in(problem.start.opened), self._closed_in(problem.base)
        self._cost = np.array([*(problem.cost(name) if name else 0.0 for name in self._switches), 0.0])
        zones, first_joints = np.unique(bones.zone, return_index=True)
        self._weight, self._owed = np.zeros(bones.size), np.append(False, problem.owed[bones.zone])
        self._weight[first_joints + 1] = problem.zone_weight[zones]
        self._unreachable = np.append(False, np.isin(bones.zone, list(problem.unreachable)))
        joined = Groups()
        for a, b in self._ends[~self._free & self._at_base].tolist():
            joined.join(a, b)
        self._block = np.array([joined.find(joint) for joint in range(bones.size)])
        """What no move parts."""
        self._at_stake_kw = max(problem.weight(problem.dark_at_origin.keys() - problem.unreachable), 1.0)
        self._per_change = problem.policy.switching_price_kw / self._at_stake_kw or _PER_CHANGE
        self._random, self._turn, self._free_from = np.random.default_rng(0), 0, np.zeros(len(self._free), dtype=int)
        self._first_prices, self._price, self._astray, self._has_checked = cycle(_FIRST_PRICES), 0.0, 0, False
        self._passes = (2, 5) if self._model.regulated else (1, 4)
        """For every move, and for the shortlist."""
        self._found: list[Candidate] = []
        """Each better than the last. They have passed the exact check, but have no sequence yet."""
        self._correct(problem.opened_at_fault, whole=True)
        self._first = exchanges.legal(problem.base)
        self._correct(self._first, whole=True)
        self._restarted()

    @property
    def _best(self) -> Score:
        return min([self._incumbent.score, *(candidate.score for candidate in self._found[-1:])])

    def run(self, budget: Budget, *, load_only: bool = False) -> None:
        """Until a long run of moves has found nothing better. It can be run again."""
        self._improved_at, for_a_sequence_s = self._turn, budget.seconds * _FOR_A_SEQUENCE
        for stint in range(_STINTS, 0, -1):
            self._walk(Budget(max(budget.seconds / stint - for_a_sequence_s / 2, 0.0)), load_only=load_only)
            while self._found:
                best = self._found.pop()
                if self._incumbent.offer(best.target.opened, within_s=for_a_sequence_s):
                    break
                self._per_change *= _WARIER
                self._found = [other for other in self._found if other.score.changes <= _SIMPLER * best.score.changes]
                self._restarted()
            self._found.clear()

    def _walk(self, budget: Budget, *, load_only: bool) -> None:
        gains: list[tuple[Score, frozenset[str]]] = []
        standing, floor = self._standing(self._closed), self._incumbent.floor
        while budget.spend() and floor < self._best:
            is_settled = self._best.unserved <= floor.unserved
            patience = _PATIENCE if not is_settled else 0 if load_only else _PATIENCE_FOR_CHANGES
            if self._turn >= self._improved_at + patience:
                break
            (score, opened), holds = self._scored(standing), standing.excess <= _HOLDS
            is_unseen = opened not in self._incumbent.seen
            is_gain = holds and is_unseen and score < (gains[-1][0] if gains else self._best)
            gains += [(score, opened)] * is_gain
            # The exact power flow waits until a run of gains has ended.
            if gains and (not is_gain or score.unserved <= floor.unserved):
                self._check_gains(gains)
                gains, standing = [], self._standing(self._closed)
                continue
            self._astray = 0 if holds else self._astray + 1
            self._has_checked &= not holds
            if self._astray >= _ASTRAY_UNTIL_RESTART:
                standing = self._restarted()
            elif (
                self._astray >= _ASTRAY_UNTIL_CHECKED
                and standing.excess < _MAY_BE_ERROR
                and is_unseen
                and not self._has_checked
            ):
                self._check(opened, whole=True)
                standing, self._has_checked = self._standing(self._closed), True
            else:
                self._price = min(max(self._price * (_CHEAPER if holds else _DEARER), _LEAST_PRICE), _MOST_PRICE)
                standing = self._moved(standing, may_drop=not is_settled)
        self._check_gains(gains)

    def _check_gains(self, gains: list[tuple[Score, frozenset[str]]]) -> None:
        """The last. If that fails, one from halfway there."""
        while gains and not self._check(self._simplified(gains[-1][1])):
            gains = gains[: len(gains) // 2]

    def _restarted(self) -> Standing:
        """From the best so far. Each start is warier of excess than the last, and then bold again."""
        best = self._found[-1] if self._found else self._incumbent.best
        self._closed, self._price = (
            self._closed_in(best.target.opened if best else self._first),
            next(self._first_prices),
        )
        self._astray, self._has_checked = 0, False
        return self._standing(self._closed)

    def _closed_in(self, opened: frozenset[str]) -> Marks:
        lost = self._problem.start.lost_sources
        return np.array([run.switch not in opened and run.source not in lost for run in self._model.skeleton.runs])

    def _standing(self, closed: Marks) -> Standing:
        return Standing(self._model, closed, self._at_start)

    def _scored(self, standing: Standing) -> tuple[Score, frozenset[str]]:
        """With each switch between two dark zones put back."""
        problem, live = self._problem, standing.live[standing.row_of]
        differs = np.flatnonzero((standing.closed != self._at_base) & live[self._ends].any(axis=1))
        opened = problem.base.symmetric_difference(filter(None, (self._switches[run] for run in differs)))
        off_kw = np.inf if self._owed[~live].any() else float(self._weight[~live].sum())
        return problem.score(off_kw, problem.change_cost(opened)), opened

    def _check(self, opened: frozenset[str], *, whole: bool = False) -> bool:
        """Whether it holds."""
        candidate = self._incumbent.assess(opened)
        self._correct(opened, whole=whole or candidate is not None)
        if candidate and candidate.score < self._best:
            self._found.append(candidate)
            self._improved_at = self._turn
        return candidate is not None

    def _correct(self, opened: frozenset[str], *, whole: bool) -> None:
        """`whole` takes every scenario. Else it takes those up to the first that fails, and so only tightens."""
        problem, standing = self._problem, self._standing(self._closed_in(opened))
        subnetworks = problem.subnetworks.around(opened, range(len(problem.grid.zones)))
        for subnetwork in (
            subnetwork
            for subnetwork in subnetworks
            if subnetwork.roots and not (subnetwork.loop or self._judge.short_of_a_phase(subnetwork))
        ):
            over = self._judge.beyond_allowance(subnetwork, whole=whole)
            if over.max() < NO_SOLUTION / 2:
                self._model.correct(standing, over, only_tighten=not whole)

    def _simplified(self, opened: frozenset[str]) -> frozenset[str]:
        """Without the changes that it does not need, each of which would make a safe sequence harder to find."""
        standing = self._standing(self._closed_in(opened))
        while True:
            moves = self._moves(standing, self._free, may_drop=False)
            moves = standing.with_every_phase(moves.only(np.flatnonzero(self._added_changes(standing, moves) < 0)))
            after = standing.excess_after(moves, self._passes[1]) if len(moves.cut) else np.full(1, np.inf)
            if after.min() > _HOLDS:
                break
            simpler = self._after(standing, moves, int(after.argmin()))
            if self._scored(simpler)[0] >= self._scored(standing)[0]:
                break
            standing = simpler
        found = self._scored(standing)[1]
        return opened if found in self._incumbent.seen else found

    def _added_changes(self, standing: Standing, moves: PhaseMoves) -> Reals:
        toggling = self._cost * np.append(np.where(standing.closed == self._at_base, 1, -1), 0)
        return np.asarray(toggling[standing.runs[moves.cut]] + toggling[moves.tie])

    def _moved(self, standing: Standing, *, may_drop: bool) -> Standing:
        self._turn += 1
        usable = self._free & (self._free_from <= self._turn)
        moves = standing.with_every_phase(self._moves(standing, usable, may_drop=may_drop))
        if len(moves.cut) > (most := max(_MOST_CELLS // len(standing.rows), _SHORTLIST)):
            moves = moves.only(self._random.choice(len(moves.cut), most, replace=False))
        if not len(moves.cut):
            return standing
        off_kw = self._weight[standing.joints] @ ~moves.live
        cost = off_kw / self._at_stake_kw + self._per_change * self._added_changes(standing, moves)
        cost -= _PER_PICK_UP * ~standing.live[moves.cut]
        gains = off_kw < self._weight[standing.joints] @ ~standing.live
        is_drop, excess = moves.tie == NONE, standing.excess * (standing.excess > _HOLDS)

        def costs(among: Rows, passes: int) -> Reals:
            """A move that changes next to nothing would only keep the walk where it is."""
            after = standing.excess_after(moves.only(among), passes)
            is_idle = (after >= (1 - _NOTICEABLE) * excess) & (is_drop[among] | (after < (1 + _NOTICEABLE) * excess))
            return np.asarray(cost[among] + self._price * after + _MOST_PRICE * (is_idle & ~gains[among]))

        best = np.argsort(costs(np.arange(len(cost)), self._passes[0]), kind="stable")[:_SHORTLIST]
        chosen = int(best[costs(best, self._passes[1]).argmin()])
        for run in {standing.runs[moves.cut[chosen]], moves.tie[chosen]} - {NONE}:
            self._free_from[run] = self._turn + self._random.integers(*_TENURE) + 1
        onward = self._after(standing, moves, chosen)
        self._closed = onward.closed
        return onward

    def _after(self, standing: Standing, moves: PhaseMoves, chosen: int) -> Standing:
        closed, live = np.append(standing.closed, False), moves.live[standing.row_of, chosen][self._ends]
        closed[standing.runs[moves.cut[chosen]]], closed[moves.tie[chosen]] = False, True
        closed = closed[:-1] & (~self._free | (live[:, 0] == live[:, 1]))
        # What is dark goes back to how it was, so that it can be picked up whole.
        return self._standing(np.where(self._free & ~live.any(axis=1), self._at_base, closed))

    def _moves(self, standing: Standing, usable: Marks, *, may_drop: bool) -> PhaseMoves:
        above, live = standing.above, standing.live
        can_cut = np.append(usable, False)[standing.runs] & live
        found: list[tuple[Any, Any, Any, Any, Marks]] = []
        if may_drop:
            owed = standing.forest.below(self._owed[standing.joints] * 1.0) > 0.5
            found += ((cut, NONE, 0, 0, live & ~above[cut]) for cut in np.flatnonzero(can_cut & ~owed))
        block, unreachable = self._block[standing.joints], self._unreachable[standing.joints]
        for tie in np.flatnonzero(usable & ~standing.closed):
            for inner, outer in (ends := standing.row_of[self._ends[tie]], ends[::-1]):
                if live[outer] and live[inner]:
                    cuts = np.flatnonzero(can_cut & above[:, inner] & ~above[:, outer])
                    found += ((cut, tie, inner, outer, live) for cut in cuts)
                elif live[outer] and not unreachable[inner]:
                    root, first = int(above[:, inner].argmax()), block == block[inner]
                    found.append((root, tie, inner, outer, live | first))
                    if (above[root] & ~first).any() and not unreachable[above[root]].any():
                        found.append((root, tie, inner, outer, live | above[root]))
        columns = np.array([move[:4] for move in found], dtype=np.intp).reshape(-1, 4).T
        after = np.array([move[4] for move in found], dtype=bool).reshape(-1, len(live)).T
        return PhaseMoves(columns[0], columns[1], columns[2], columns[3], after)
