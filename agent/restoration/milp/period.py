"""One scenario's block of a model: what its loads draw, what its generators give, and the flows on its arcs."""

from collections.abc import Callable
from typing import NamedTuple, Self

from ...grid.branches import BASE_KVA
from ...grid.network import Generator, Load
from ...grid.state import Device
from .components import Components, Member, Members, Relation, joined
from .loading import Term
from .model import Cone, RestorationModel, total
from .ranges import Ranges
from .scope import Arc


class SwitchedFlow(NamedTuple):
    arc: Arc
    name: str


class Period(Components):
    """Powers are in per unit. The electrical models extend it."""

    def __init__(self, model: RestorationModel, scenario: int) -> None:
        super().__init__(model.pyomo.period[scenario])
        self.model, self.grid, self.problem, self._row = model, model.grid, model.problem, scenario
        self.scenario = model.problem.scenarios[scenario]
        self.ranges = Ranges(model, scenario)
        self.zones = [self.grid.zones[zone] for zone in model.scope.zones]
        self.loads = [load for zone in self.zones for load in zone.loads]
        self.generators = [unit for zone in self.zones for unit in zone.generators]
        self.capacitors = [bank for zone in self.zones for bank in zone.capacitors]
        self.nodes = self.members("nodes", model.scope.nodes, model.node_key)
        self.arcs = self.members("arcs", model.scope.arcs, model.arc_key)
        self.sources = self.members("sources", model.scope.sources, str)
        self.most = {arc: self.ranges.most_through(arc) for arc in self.arcs}
        self.flows: dict[str, dict[Arc, Term]] = {}

    def declare_flows(self, *names: str) -> None:
        """Each is a power sent into every arc. On a passive network it passes a switch only the way that it feeds."""
        passive, most = self.problem.passive, self.most
        for name in names:
            self.flows[name] = self.amounts(
                name, self.arcs, lambda arc: (0.0 if passive and arc.switch else -most[arc], most[arc])
            )
        flows = (SwitchedFlow(arc, name) for arc in self.model.switched_arcs for name in names)
        switched = self.members("switched_flows", flows, lambda flow: joined(self.arcs.keys[flow.arc], flow.name))
        self.constrain(switched, flow_only_if_feeding)
        if not passive:
            self.constrain(switched, backflow_only_if_feeding)

    def constrain_cones(self, over: Members[Member], rule: Callable[[Self, Member], Cone]) -> None:
        """A quadratic constraint with the rule's name. The model also keeps its terms, to make tangents of."""
        cones = [rule(self, member) for member in over]
        if cones:
            relations = (cone.p**2 + cone.q**2 <= cone.bound * cone.scale for cone in cones)
            self.model.conic.append(self._constraint(rule, over, relations))
            keys = (joined(self._row, rule.__name__, key) for key in over.keys.values())
            self.model.cones.update(zip(keys, cones, strict=True))

    def demand_pu(self, load: Load) -> complex:
        """At nominal voltage, less any shedding that the plan cannot change."""
        kept = 0.0 if self.shedding(load) else self.problem.start.shed.get(load.id, 0.0)
        return self.grid.demand_kva(self.scenario.state, load) * (1 - kept) / BASE_KVA

    def shedding(self, load: Load) -> list[Term]:
        if not load.sheddable and not load.breaker:
            return []
        device = Device("load", load.id)
        shares = self.model.setting(device, "shed"), self.model.setting(device, "rejected")
        return [share for share in shares if share is not None]

    def served(self, load: Load) -> Term:
        """The share of it that is on."""
        return self.model.node_live(self.grid.bus_node[load.bus]) - total(self.shedding(load))

    def rated_generators(self) -> Members[Generator]:
        """Those whose set points have a limit in kVA."""
        controls = self.model.controls
        rated = (
            unit for unit in self.generators if unit.s_max_kva and (Device("generator", unit.id), "p_kw") in controls
        )
        return self.members("rated_generators", rated, lambda unit: unit.id)

    def set_points_pu(self, unit: Generator) -> tuple[Term, Term]:
        model, device = self.model, Device("generator", unit.id)
        p_kw, q_kvar = (
            model.set_point[model.controls[device, "p_kw"]],
            model.set_point[model.controls[device, "q_kvar"]],
        )
        return p_kw / BASE_KVA, q_kvar / BASE_KVA

    def output_pu(self, unit: Generator) -> tuple[Term, Term]:
        model, device = self.model, Device("generator", unit.id)
        if unit.id in self.problem.start.tripped_generators and unit.reconnect_s > self.scenario.elapsed_s:
            return 0.0, 0.0
        if (device, "p_kw") in model.controls:
            return self.set_points_pu(unit)
        output, live = self.grid.output_kva(self.scenario.state, unit), model.device_live(device)
        return output.real / BASE_KVA * live, output.imag / BASE_KVA * live


def flow_only_if_feeding(t: Period, flow: SwitchedFlow) -> Relation:
    """An open switch carries nothing: flow[a] <= most[a] * feeds[a]."""
    return t.flows[flow.name][flow.arc] <= t.most[flow.arc] * t.model.feeds[flow.arc]


def backflow_only_if_feeding(t: Period, flow: SwitchedFlow) -> Relation:
    """Nor does it carry anything back: flow[a] >= -most[a] * feeds[a]."""
    return t.flows[flow.name][flow.arc] >= -t.most[flow.arc] * t.model.feeds[flow.arc]
