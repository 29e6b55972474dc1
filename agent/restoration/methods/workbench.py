"""What a method works with."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from ...budget import Budget
from ..search.branching import Branching
from ..search.exchanges import Exchanges
from ..search.incumbent import Incumbent

if TYPE_CHECKING:
    from ..milp.formulations import Formulation
    from ..milp.scope import Scope
    from ..milp.solving import Solver


class Workbench:
    def __init__(self, incumbent: Incumbent, checkpoint: Callable[[], None]) -> None:
        self.incumbent, self.problem = incumbent, incumbent.problem
        self.checkpoint = checkpoint
        """Call before anything that may take long, so that the best plan so far is known outside."""
        self.tree = Branching(incumbent.judge)
        self.root = self.tree.root()
        self.graph_bound = self.tree.graph_bound(self.root)
        incumbent.raise_floor(self.graph_bound, "the graph bound")
        self.exchanges = Exchanges(incumbent, self.tree)
        self.notes: list[str] = []

    def nearby(self) -> "Scope":
        """The dark area and the feeders beside it."""
        from ..milp.scope import Scope

        scope = Scope(self.problem, self.root.islands)
        return scope.widened(scope.ties_out, ideal_outside=self.problem.passive)

    def solver(self, formulation: "Formulation", scope: "Scope", *, widen: bool = True) -> "Solver":
        from ..milp.solving import Solver

        return Solver(self.incumbent, formulation, scope, widen=widen, repair=self.exchanges.repair)

    def solve(self, formulation: "Formulation", scope: "Scope", budget: Budget, *, widen: bool = True) -> None:
        """One model, with the budget to itself."""
        self.incumbent.offer_fallback()
        self.checkpoint()
        if not self.solver(formulation, scope, widen=widen).run(budget):
            self.notes.append(f"The budget was too short for {formulation.name} to finish.")
