"""Each paper's model, as a list of parts."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass

from pyomo.core import Objective

from ..feasibility.judge import Judge
from .branch_flow import branch_flow
from .model import Model
from .piecewise import Chords
from .scope import Scope
from .topology_parts import topology
from .transport import transport

PER_CHANGE = 1e-3
"""What a change counts for in weighted kW: so little that it only breaks ties."""


@dataclass(frozen=True)
class Formulation:
    name: str
    electrical: tuple[Callable[[Model], object], ...]

    def build(self, scope: Scope, judge: Judge, scenarios: Sequence[int], shedding: Container[int] = ()) -> Model:
        """Shedding is sized to a limit itself, so in the zones of `shedding` no limit has the usual tolerance."""
        model = Model(scope, judge, scenarios, shedding)
        for part in (topology, *self.electrical):
            part(model)
        model.pyomo.cost = Objective(expr=model.unserved + PER_CHANGE * model.changes)
        return model


RELAXED = Formulation("the relaxed model", (transport,))
EXACT = Formulation("the exact model", (branch_flow,))
PIECEWISE = Formulation("the piecewise model", (branch_flow, Chords))
