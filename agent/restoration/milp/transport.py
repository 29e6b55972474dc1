"""The relaxed electrical part."""

from ...grid.branches import BASE_KVA
from .model import Model
from .period import arc_flow, periods


def apparent_power_transport(model: Model) -> None:
    """Souza's relaxation: one commodity within the ratings, with no voltages and no losses.

    Each load is taken along the direction of the total. That is its apparent power where power factors are alike,
    and elsewhere never more than its part in a line's, which keeps the model a true relaxation.
    """
    for period in periods(model):
        loads = [load for zone in period.zones for load in zone.loads]
        total = sum(period.demand_pu(load) for load in loads) or 1
        cos, sin = total.real / abs(total), total.imag / abs(total)
        leaving = period.p_out
        for load in loads:
            node, demand = model.grid.bus_node[load.bus], period.demand_pu(load)
            served = model.node_live(node) - sum(period.shedding(load))
            leaving[node].append((demand.real * cos + demand.imag * sin) * served)
        for unit in (unit for zone in period.zones for unit in zone.generators):
            p, q = period.output_pu(unit)
            leaving[model.grid.bus_node[unit.bus]].append(-p * cos - q * sin)
        for source in period.sources:
            most = source.s_max_kva and source.s_max_kva / BASE_KVA * (1 + period.slack("source", source.bus))
            leaving[model.grid.bus_node[source.bus]].append(-model.amount(None, most))
        for arc in model.scope.arcs:
            flow = arc_flow(model, arc, period.most_through(arc))
            leaving[arc.tail].append(flow)
            leaving[arc.head].append(-flow)
        model.require(*(sum(leaving[node]) == 0 for node in model.scope.nodes))
