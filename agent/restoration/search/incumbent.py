"""The best plan so far. Whatever proposes an end state, it gets in only by the AC check and a safe sequence."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice

from ...budget import Budget
from ...grid.state import Device, Setting
from ...grid.subnetworks import Subnetwork
from ...switching.rules import Rules, Target
from ...switching.search import STEP_KW, SwitchingPath
from ...switching.sequencer import NoSafeSequence, Sequencer
from ..feasibility.judge import Judge
from ..feasibility.problem import Score

WORST = Score(math.inf, math.inf)
_MOST_RIVALS = 24
# Past the budget's end, there must still be time to order a first plan.
_FIRST_PLAN_S, _FIRST_PLAN_EFFORT = 0.25, 300
_LAST_PLAN_S = 0.02
_POLISH_EFFORT = 300
_FOR_ONE_SEQUENCE = 0.35  # of what is left


@dataclass
class Candidate:
    """An end state that has passed the AC check."""

    target: Target
    score: Score
    moves: float
    strain: float
    subnetworks: list[Subnetwork]
    route: SwitchingPath | None = None
    sequencer: Sequencer | None = field(default=None, repr=False)


class Incumbent:
    """Holds the best end state that has passed the AC check and has a safe sequence."""

    def __init__(self, judge: Judge, budget: Budget) -> None:
        self.judge, self.problem, self._budget = judge, judge.problem, budget
        problem = self.problem
        self.rules = Rules(
            problem.grid,
            problem.subnetworks,
            judge,
            problem.start,
            problem.barred,
            problem.inoperable,
            problem.loading.zone_kw,
            lambda zone: not problem.policy.interrupt_healthy and bool(problem.supplied[zone]),
            problem.policy.brief_paralleling,
            problem.request.options.soft_limits,
            generators_trip=not problem.settled,
            restoring=frozenset(zone for zone in problem.dark_at_origin if problem.loading.zone_demands[zone]),
            interrupted=problem.interrupted,
        )
        self.best: Candidate | None = None
        self.seen: dict[frozenset[str], Candidate | None] = {}
        self.floor = Score(0.0, 0.0)
        """Proven: nothing scores less."""
        self.proof = "the graph bound"
        self._preferred: list[Candidate] = []
        self._unreachable: set[frozenset[str]] = set()

    @property
    def score(self) -> Score:
        return self.best.score if self.best else WORST

    @property
    def proven(self) -> bool:
        return self.floor >= self.score

    @property
    def load_settled(self) -> bool:
        return self.floor.unserved >= self.score.unserved

    def offer_fallback(self) -> None:
        """If there is no plan yet: isolate and restore what lies upstream, or else only isolate."""
        problem = self.problem
        for opened in (problem.base, problem.start.opened | (problem.base & problem.fixed)):
            if self.best is None:
                self.offer(opened)

    def prefer(self, states: Iterable[frozenset[str]]) -> bool:
        """Take a method's own ranking in place of the score's. False if none of its states can be reached."""
        wanted = self.problem.request.options.alternatives + 1
        passed = (candidate for opened in states if (candidate := self.assess(opened)) and self.order(candidate))
        self._preferred = list(islice(passed, wanted))
        self.best = self._preferred[0] if self._preferred else self.best
        return bool(self._preferred)

    def raise_floor(self, floor: Score, proof: str) -> None:
        if floor.rounded() > self.floor and not self.proven:
            self.floor, self.proof = floor.rounded(), proof

    def offer(self, opened: frozenset[str], *, within_s: float | None = None) -> bool:
        """False if it fails the AC check, or would be the best but no safe sequence leads there."""
        candidate = self.assess(opened)
        if candidate is None or opened in self._unreachable:
            return False
        if candidate.score >= self.score:
            return True
        # The settled network only gives a bound and a state to aim for, so the way there does not matter.
        if is_reached := self.problem.settled or self.order(candidate, within_s):
            self.best = candidate
        return is_reached

    def assess(self, opened: frozenset[str]) -> Candidate | None:
        if opened not in self.seen:
            self.seen[opened] = self._assess(opened)
        return self.seen[opened]

    def order(self, candidate: Candidate, within_s: float | None = None) -> bool:
        """Give it some safe sequence."""
        if candidate.route is None and candidate.target.opened not in self._unreachable:
            candidate.sequencer = Sequencer(self.rules, candidate.target)
            found = candidate.sequencer.quick(self._patience() if within_s is None else Budget(within_s))
            if isinstance(found, NoSafeSequence):
                self._unreachable.add(candidate.target.opened)
                self._choose_among(found.everything_else)
            else:
                candidate.route = found
        return candidate.route is not None

    def polish(self, budget: Budget) -> None:
        """Among equal end states, take the fewest tap moves, then the cheapest sequence, then the most room."""
        if self.best is None:
            return
        rivals = [] if self._preferred else [c for c in self.ranked() if c.score == self.score][:_MOST_RIVALS]
        first, best = budget.capped(_POLISH_EFFORT), self.best
        for rival in [best, *(rival for rival in rivals if rival is not best)]:
            if rival.moves <= best.moves and best.route and first.left:
                # A cost that is equal, give or take rounding, wins only with more room.
                bar = best.route.cost + (STEP_KW if rival.strain < best.strain else 0.0)
                if self._cheapen(rival, first, math.inf if rival.moves < best.moves else bar, hasty=True):
                    best = rival
        self.best = best
        self.cheapen(best, budget.capped(_POLISH_EFFORT))

    def cheapen(self, candidate: Candidate, budget: Budget) -> None:
        attempts = (True, False) if candidate is not self.best else (False,)
        for hasty in attempts:
            self._cheapen(candidate, budget, candidate.route.cost if candidate.route else math.inf, hasty=hasty)

    def _cheapen(self, candidate: Candidate, budget: Budget, below: float, *, hasty: bool) -> bool:
        candidate.sequencer = candidate.sequencer or Sequencer(self.rules, candidate.target)
        route = candidate.sequencer.cheaper(budget, below, hasty=hasty)
        candidate.route = route or candidate.route
        return route is not None

    def ranked(self) -> list[Candidate]:
        if self._preferred:
            return self._preferred
        passed = (c for opened, c in self.seen.items() if c is not None and opened not in self._unreachable)
        return sorted(passed, key=lambda candidate: (candidate.score, candidate.moves, candidate.strain))

    def _patience(self) -> Budget:
        if self.best and self._budget.left:
            return self._budget.share(_FOR_ONE_SEQUENCE) if self._budget.timed else self._budget
        if not self._budget.timed:
            return Budget(0, _FIRST_PLAN_EFFORT, within=self._budget)
        is_first = self.best is None and self.problem.towards is None
        return Budget(max(self._budget.seconds, _FIRST_PLAN_S if is_first else _LAST_PLAN_S))

    def _choose_among(self, reachable: tuple[frozenset[str], ...]) -> None:
        """With every reachable state in hand, the best of them is the optimum."""
        problem = self.problem
        if not reachable or not problem.passive or problem.barred != problem.faulted:
            return
        isolated = {opened | (problem.base & problem.fixed) for opened in reachable}
        passed = [candidate for opened in sorted(isolated, key=sorted) if (candidate := self._assess(opened))]
        if passed and not self.proven:
            least = min(candidate.score for candidate in passed)
            self.raise_floor(least, "listing every state that can be reached")
            for candidate in passed:
                if candidate.score == least:
                    self.offer(candidate.target.opened)

    def _assess(self, opened: frozenset[str]) -> Candidate | None:
        problem = self.problem
        subnetworks = problem.subnetworks_at_stake(opened)
        unserved, changes = 0.0, problem.change_cost(opened)
        moves = strain = 0.0
        settings: dict[Device, Setting] = {}
        for subnetwork in subnetworks:
            if not subnetwork.roots:
                if problem.owes(subnetwork.zones):
                    return None
                unserved += problem.weight(subnetwork.zones)
                continue
            if subnetwork.loop or not problem.barred.isdisjoint(subnetwork.zones):
                return None
            verdict = self.judge.verdict(subnetwork)
            if not verdict.holds:
                return None
            unserved, changes = unserved + verdict.shed, changes + verdict.breakers
            moves, strain = moves + verdict.moves, strain + verdict.strain
            settings |= {d: s for d, s in verdict.settings.items() if s != problem.grid.setting(problem.start, d)}
        return Candidate(Target(opened, settings), problem.score(unserved, changes), moves, strain, subnetworks)
