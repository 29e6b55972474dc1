"""Souza's relaxation: apparent power as one commodity within the ratings, with no voltages and no losses."""

from collections import defaultdict

from .components import Relation
from .loading import Term
from .model import Model, total
from .period import Period


def transport(model: Model) -> None:
    for scenario in model.scenarios:
        Transport(model, scenario)


class Transport(Period):
    """Each power is taken along the direction of the total load.

    That is its apparent power where power factors are alike, and elsewhere never more than its part in a line's.
    """

    def __init__(self, model: Model, scenario: int) -> None:
        super().__init__(model, scenario)
        demand = sum(map(self.demand_pu, self.loads)) or 1
        self.direction = demand / abs(demand)
        self.declare_flows("flow")
        supplied = self.amounts("supplied", self.sources, lambda bus: (None, self.ranges.capacity_pu(bus)))
        self.arriving: dict[int, list[Term]] = defaultdict(list)
        self.leaving: dict[int, list[Term]] = defaultdict(list)
        node = self.grid.bus_node
        for arc, flow in self.flows["flow"].items():
            self.leaving[arc.tail].append(flow)
            self.arriving[arc.head].append(flow)
        for bus, power in supplied.items():
            self.arriving[node[bus]].append(power)
        for unit in self.generators:
            self.arriving[node[unit.bus]].append(self.along(*self.output_pu(unit)))
        for load in self.loads:
            demand = self.demand_pu(load)
            self.leaving[node[load.bus]].append(self.along(demand.real, demand.imag) * self.served(load))
        self.constrain(self.nodes, power_balance)

    def along(self, p: Term, q: Term) -> Term:
        return self.direction.real * p + self.direction.imag * q


def power_balance(t: Transport, node: int) -> Relation:
    """sum(flow into n) + supplied + generated = sum(flow out of n) + demand * served."""
    return total(t.arriving[node]) == total(t.leaving[node])
