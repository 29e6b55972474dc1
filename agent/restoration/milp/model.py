"""A Pyomo model under construction, and the variables that its parts share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyomo.core import Binary, ConcreteModel, ConstraintList, Reals, VarList

from ..feasibility.cases import Control
from ..feasibility.judge import Judge
from .scope import Arc, Scope

Term = Any
"""A number, a Pyomo variable or a linear expression."""


@dataclass(frozen=True, slots=True)
class Cone:
    """p squared plus q squared is at most `bound` times `scale`."""

    p: Term
    q: Term
    bound: Term
    scale: Term
    most_pu: float
    """The largest flow that can pass."""


class Model:
    def __init__(self, scope: Scope, judge: Judge, scenarios: Sequence[int]) -> None:
        self.scope, self.judge, self.problem, self.grid = scope, judge, scope.problem, scope.problem.grid
        self.scenarios = [self.problem.scenarios[index] for index in scenarios]
        self.scenario_rows = scenarios
        self.pyomo = ConcreteModel()
        self.pyomo.amounts, self.pyomo.choices = VarList(domain=Reals), VarList(domain=Binary)
        self.pyomo.rules = ConstraintList()
        self.unserved, self.changes = self.amount(), self.amount()
        self.serves_more = self.choice()
        """Than the best plan so far. If not, it has to have fewer changes."""
        self.live: dict[int, Term] = {}
        """By block."""
        self.feeds: dict[Arc, Term] = {}
        self.carrying: dict[str, Term] = {}
        """By switch: closed and live."""
        self.controls: dict[tuple[str, str, str], tuple[Control, Term]] = {}
        """By kind, id and quantity. For a position, the term is a choice for each one."""
        self.cones: list[Cone] = []
        self.contradictory = False

    def amount(self, low: float | None = 0.0, high: float | None = None) -> Term:
        variable = self.pyomo.amounts.add()
        variable.bounds = low, high
        return variable

    def choice(self) -> Term:
        return self.pyomo.choices.add()

    def require(self, *relations: Term) -> None:
        """Relations between plain numbers are settled here, since Pyomo takes none."""
        for relation in relations:
            if isinstance(relation, bool):
                self.contradictory = self.contradictory or not relation
            else:
                self.pyomo.rules.add(relation)

    def node_live(self, node: int) -> Term:
        return self.live[self.scope.block(node)]

    def zone_live(self, zone: int) -> Term:
        return self.live[self.scope.zone_block(zone)]
