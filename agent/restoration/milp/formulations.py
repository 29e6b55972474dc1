"""Each paper's model: the shared topology, an electrical part and the objective."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass

from pyomo.core import Objective

from ..feasibility.judge import Judge
from .branch_flow import branch_flow
from .model import RestorationModel
from .piecewise import Piecewise
from .scope import Scope
from .topology_parts import topology
from .transport import transport

PER_CHANGE = 1e-3
"""What a change counts for in weighted kW: so little that it only breaks ties."""
_CHANGES_PER_KW_LOST = 0.01 / 0.2  # Cavalcante's prices of a kW of losses and of a switching operation


@dataclass(frozen=True)
class Formulation:
    name: str
    electrical: Callable[[RestorationModel], object]

    def build(
        self, scope: Scope, judge: Judge, scenarios: Sequence[int], shedding: Container[int] = ()
    ) -> RestorationModel:
        """Shedding is sized to a limit itself, so in the zones of `shedding` no limit has the usual tolerance."""
        model = RestorationModel(scope, judge, scenarios, shedding)
        topology(model)
        self.electrical(model)
        per_change = scope.problem.policy.switching_price_kw or PER_CHANGE
        losses = PER_CHANGE * _CHANGES_PER_KW_LOST * model.losses
        model.pyomo.cost = Objective(expr=model.unserved + per_change * model.changes + losses)
        return model


RELAXED = Formulation("the relaxed model", transport)
EXACT = Formulation("the exact model", branch_flow)
PIECEWISE = Formulation("the piecewise model", Piecewise)
