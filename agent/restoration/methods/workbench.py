"""What a method works with."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from ...budget import Budget
from ..feasibility.problem import Score
from ..plan import StageName
from ..search.branch_and_bound import Search
from ..search.branching import Branching
from ..search.exchanges import Exchanges
from ..search.incumbent import WORST, Incumbent
from ..search.tabu.sketch import Sketch
from ..search.tabu.walk import Walk

if TYPE_CHECKING:
    from ..milp.formulations import Formulation
    from ..milp.scope import Scope
    from ..milp.solving import Solver
    from ..search.phase_tabu.walk import PhaseWalk


@dataclass
class Attempt:
    """One turn of the bound, the search or a model, and where things stood after it."""

    name: StageName
    model: str | None = None
    seconds: float = 0.0
    found_better: bool = False
    raised_floor: bool = False
    best: Score = WORST
    floor: Score = WORST


class Workbench:
    """The problem, the incumbent and the searches that a planning method shares with the others."""

    def __init__(self, incumbent: Incumbent, checkpoint: Callable[[], None]) -> None:
        self.incumbent, self.problem = incumbent, incumbent.problem
        self.checkpoint = checkpoint
        """Call before anything that may take long, so that the best plan so far is known outside."""
        self.attempts: list[Attempt] = []
        with self.attempt("bound"):
            self.tree = Branching(incumbent.judge)
            self.root = self.tree.root()
            self.graph_bound = self.tree.graph_bound(self.root)
            incumbent.raise_floor(self.graph_bound, "the graph bound")
        self.exchanges = Exchanges(incumbent, self.tree)
        self.search: Search | None = None
        """The branch and bound, once it has begun."""
        self.notes: list[str] = []

    @property
    def load_only(self) -> bool:
        """Whether its end state is only a bound or a way station, so that few changes matter little."""
        return self.problem.settled or self.problem.towards is not None or self.problem.has_waited

    @property
    def is_done(self) -> bool:
        return self.incumbent.load_settled if self.load_only else self.incumbent.proven

    @cached_property
    def _walks(self) -> Sequence["Walk | PhaseWalk"]:
        """Coupling a substation's busbars often shares out the load, but it is one change more."""
        if self.problem.grid.unbalanced:
            from ..search.phase_tabu.walk import PhaseWalk  # only now, as it loads scipy

            return [PhaseWalk(self.incumbent, self.exchanges)]
        sketches = [Sketch(self.problem)]
        sketches += [Sketch(self.problem, coupled=True)] if sketches[0].couplers else []
        return [Walk(self.incumbent, self.exchanges, sketch) for sketch in sketches if sketch.free.any()]

    def walk(self, budget: Budget) -> bool:
        """Search by tabu. False if that cannot stand in for the exchanges, which also try each control."""
        if not budget.timed or self.problem.request.goal != "restore" or self.problem.towards is not None:
            return False
        for turn, walk in enumerate(self._walks):
            if not (turn and self.incumbent.load_settled):
                walk.run(budget.share(1 / (len(self._walks) - turn)), load_only=self.load_only)
        return bool(self._walks) and not any(self.problem.grid.controls())

    def nearby(self) -> "Scope":
        """The dark area and the feeders beside it."""
        from ..milp.scope import Scope

        scope = Scope(self.problem, self.root.subnetworks)
        return scope.widened(scope.ties_out, ideal_outside=self.problem.passive)

    @contextmanager
    def attempt(self, name: StageName) -> Iterator[Attempt]:
        """Times what runs within, and notes what it achieved. A model counts only once it is named."""
        attempt, began, before, floor = Attempt(name), time.perf_counter(), self.incumbent.score, self.incumbent.floor
        yield attempt
        if attempt.model or name in ("bound", "search"):
            attempt.seconds, attempt.found_better = time.perf_counter() - began, self.incumbent.score < before
            attempt.best, attempt.floor = self.incumbent.score, self.incumbent.floor
            attempt.raised_floor = attempt.floor > floor
            self.attempts.append(attempt)

    @contextmanager
    def solver(self, formulation: "Formulation", scope: "Scope", *, widen: bool = True) -> Iterator["Solver"]:
        from ..milp.formulations import EXACT
        from ..milp.solving import Solver

        with self.attempt("exact" if formulation is EXACT else "relaxed") as attempt:
            yield (solver := Solver(self.incumbent, formulation, scope, widen=widen, repair=self.exchanges.repair))
            attempt.model = formulation.name if solver.has_solved else None

    def run_model(self, formulation: "Formulation", scope: "Scope", budget: Budget, *, widen: bool = True) -> bool:
        """False if the budget ended first."""
        with self.solver(formulation, scope, widen=widen) as solver:
            return solver.run(budget)

    def solve(self, formulation: "Formulation", scope: "Scope", budget: Budget, *, widen: bool = True) -> None:
        """One model, with the budget to itself."""
        self.incumbent.offer_fallback()
        self.checkpoint()
        if not self.run_model(formulation, scope, budget, widen=widen):
            self.notes.append(f"The budget was too short for {formulation.name} to finish.")
