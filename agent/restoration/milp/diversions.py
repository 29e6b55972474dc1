"""Which zones are off the supply path that they had before the fault, and so lose its excuse for being past a limit."""

from ...grid.flow.limits import Limit, limit_zone
from .components import Components, Relation
from .loading import Term
from .model import RestorationModel
from .scope import Arc


class Diversions(Components):
    def __init__(self, model: RestorationModel) -> None:
        super().__init__(model.pyomo)
        self.model = model
        self.diverted = self.amounts("diverted", model.load_zones, (0.0, 1.0))
        self.constrain(model.switched_arcs, diversion)

    def of_block(self, block: int) -> Term:
        return self.diverted.get(block, 0)

    def of_limit(self, limit: Limit) -> Term:
        return self.of_block(self.model.scope.zone_block(limit_zone(self.model.grid, limit)))


def diversion(d: Diversions, arc: Arc) -> Relation:
    """diverted[z] >= diverted[tail] + feeds[a] - 1. Behind a switch that was open, diverted[z] >= feeds[a]."""
    model, block = d.model, d.model.scope.block
    upstream = 1 if arc.switch in model.problem.opened_at_fault else d.of_block(block(arc.tail))
    return d.of_block(block(arc.head)) >= upstream + model.feeds[arc] - 1
