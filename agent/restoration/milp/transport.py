"""Souza's relaxation: apparent power as one commodity within the ratings, with no voltages and no losses."""

import math
from collections import defaultdict

from ...grid.branches import BASE_KVA
from ...grid.network import Capacitor, Generator, Load
from ...grid.state import Device
from .components import Relation
from .loading import Term
from .model import RestorationModel, total
from .period import Period
from .ranges import Band


def transport(model: RestorationModel) -> None:
    for scenario in model.scenarios:
        period = Transport(model, scenario)
        model.relaxes = model.relaxes and period.losses_absorb


class Transport(Period):
    """Each power is taken along one direction, that of the total load.

    That is its apparent power where power factors are alike, and elsewhere never more, so ratings still bound it.
    Whatever depends on a voltage or a position is taken where it draws least.
    """

    def __init__(self, model: RestorationModel, scenario: int) -> None:
        super().__init__(model, scenario)
        demand = sum(map(self.demand_pu, self.loads), 0j)
        # Any direction gives a bound in which losses absorb, and those of the first quadrant are such.
        demand = complex(max(demand.real, 0.0), max(demand.imag, 0.0)) or 1 + 0j
        self.direction = demand / abs(demand)
        branches = [branch for zone in self.zones for branch in zone.branches]
        self.losses_absorb = all(self.along(branch.z_pu.real, branch.z_pu.imag) >= 0 for branch in branches)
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
            self.leaving[node[load.bus]].append(self._least_demand(load) * self.served(load))
        for bank in self.capacitors:
            self.leaving[node[bank.bus]].append(self._least_drawn(bank) * model.node_live(node[bank.bus]))
        for branch in branches:
            if shunt := self.along(branch.y_pu.real, -branch.y_pu.imag) / 2:
                for side, end in enumerate(branch.ends):
                    self.leaving[end].append(_least(shunt, self.ranges.inner_v2(branch, side)) * model.node_live(end))
        self.constrain(self.nodes, power_balance)
        self.constrain(self.rated_generators(), generator_capacity)

    def along(self, p: Term, q: Term) -> Term:
        return self.direction.real * p + self.direction.imag * q

    def _least_demand(self, load: Load) -> float:
        demand, (low, high) = self.demand_pu(load), self.ranges.v2[self.grid.bus_node[load.bus]]
        impedance = self.along(demand.real * load.p_z_share, demand.imag * load.q_z_share)
        current = self.along(demand.real * load.p_i_share, demand.imag * load.q_i_share)
        constant: float = self.along(demand.real, demand.imag) - impedance - current
        return constant + _least(impedance, (low, high)) + _least(current, (math.sqrt(low), math.sqrt(high)))

    def _least_drawn(self, bank: Capacitor) -> float:
        device = Device("capacitor", bank.id)
        present = self.grid.setting(self.problem.start, device).position or 0
        steps = (0, bank.steps) if (device, "position") in self.model.controls else (present, present)
        each = self.along(bank.step_kw, -bank.step_kvar) / BASE_KVA
        return _least(_least(each, self.ranges.v2[self.grid.bus_node[bank.bus]]), steps)


def _least(factor: float, band: Band) -> float:
    return min(factor * band[0], factor * band[1])


def power_balance(t: Transport, node: int) -> Relation:
    """Losses take the rest: sum(flow into n) + supplied + generated >= sum(flow out of n) + loads + shunts."""
    return total(t.arriving[node]) >= total(t.leaving[node])


def generator_capacity(t: Transport, unit: Generator) -> Relation:
    """cos * output_kw + sin * output_kvar <= s_max."""
    return t.along(*t.set_points_pu(unit)) <= (unit.s_max_kva or math.inf) / BASE_KVA
