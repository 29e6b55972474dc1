"""The sets and variables that every model has: what is energised, what feeds it, and what is set."""

from collections import defaultdict
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo.core import Block, ConcreteModel, NonNegativeReals, Var

from ...grid.state import Device
from ..feasibility.cases import Control, Quantity, controls_in
from ..feasibility.judge import Judge
from .components import Components, Key
from .loading import Term
from .scope import OUTSIDE, Arc, Scope


@dataclass(frozen=True, eq=False, slots=True)
class Cone:
    """p squared plus q squared is at most `bound` times `scale`."""

    p: Term
    q: Term
    bound: Term
    scale: Term
    most_pu: float
    """The largest flow that can pass."""


class Side(NamedTuple):
    switch: str
    zone: int


class RestorationModel(Components):
    """A zone here is a block of the scope: zones that a switch which may not move holds together count as one."""

    def __init__(self, scope: Scope, judge: Judge, scenarios: Sequence[int], shedding: Container[int]) -> None:
        super().__init__(ConcreteModel(name="restoration"))
        self.scope, self.judge, self.problem, self.grid = scope, judge, scope.problem, scope.problem.grid
        self.scenarios, self.shedding = scenarios, shedding
        self.relaxes = scope.relaxes
        """Whether every safe plan for the whole network fits in it, so that its optimum is a bound."""
        self.pyomo.period = Block(scenarios)
        self.unserved = self._add("unserved_kw", Var(domain=NonNegativeReals))
        self.changes = self._add("changes", Var(domain=NonNegativeReals))
        self.losses: Term = 0
        """In kW, where the objective counts them."""
        self.cones: dict[Key, Cone] = {}
        self.conic: list[Any] = []
        """The Pyomo constraints that state the cones."""
        self._declare_supply()
        self._declare_set_points()

    def _declare_supply(self) -> None:
        scope = self.scope
        owed = {scope.zone_block(zone) for zone in scope.zones if self.problem.owed[zone]} | scope.supplies
        optional = self.members("optional_zones", (b for b in scope.blocks if b not in owed), self.zone_key)
        self.live: dict[int, Term] = dict.fromkeys([OUTSIDE, *scope.blocks], 1) | self.choices("energised", optional)
        """By block. Sources, and customers who are owed supply, leave no choice."""
        self.load_zones = self.members(
            "load_zones", (b for b in scope.blocks if b not in scope.supplies), self.zone_key
        )
        self.switched_arcs = self.members("switched_arcs", (arc for arc in scope.arcs if arc.switch), self.arc_key)
        self.feeds = self.choices("feeds", self.switched_arcs)
        self.arcs_into: dict[int, list[Arc]] = defaultdict(list)
        self.arcs_out_of: dict[int, list[Arc]] = defaultdict(list)
        self.arcs_over: dict[str | None, list[Arc]] = defaultdict(list)
        for arc in self.switched_arcs:
            self.arcs_into[scope.block(arc.head)].append(arc)
            self.arcs_out_of[scope.block(arc.tail)].append(arc)
            self.arcs_over[arc.switch].append(arc)
        self.carrying = {name: total([self.feeds[arc] for arc in self.arcs_over[name]]) for name in scope.switches}
        """By switch: closed and live."""
        normally_closed = (name for name in scope.switches if name not in self.problem.base)
        self.opened = self.amounts("opened", self.members("closed_switches", normally_closed, str), (0.0, 1.0))

    def _declare_set_points(self) -> None:
        """Each stays as it is for the whole period."""
        zones = (zone for zone in self.scope.zones if zone not in self.problem.subnetworks.stiff)
        self.controls = {(c.device, c.quantity): c for zone in zones for c in controls_in(self.problem, zone)}
        self.set_point: dict[Control, Term] = {}
        for quantity, name, devices in (
            ("p_kw", "output_kw", "dispatchable_for_p"),
            ("q_kvar", "output_kvar", "dispatchable_for_q"),
            ("shed", "shed", "sheddable_loads"),
            ("rejected", "rejected", "load_breakers"),
        ):
            chosen = (control for control in self.controls.values() if control.quantity == quantity)
            over = self.members(devices, chosen, lambda control: control.device.id)
            self.set_point |= (
                self.choices(name, over)
                if quantity == "rejected"
                else self.amounts(name, over, lambda control: (min(control.low, 0), max(control.high, 0)))
            )

    def setting(self, device: Device, quantity: Quantity) -> Term | None:
        """The variable of a set point, if the plan may choose it."""
        control = self.controls.get((device, quantity))
        return None if control is None else self.set_point[control]

    @property
    def sheds(self) -> bool:
        """Whether any load can be shed by any amount."""
        return any(quantity == "shed" for _, quantity in self.controls)

    def node_live(self, node: int) -> Term:
        return self.live[self.scope.block(node)]

    def zone_live(self, zone: int) -> Term:
        return self.live[self.scope.zone_block(zone)]

    def device_live(self, device: Device) -> Term:
        return self.zone_live(self.grid.device_zone(device))

    def zone_key(self, zone: int) -> Key:
        return self.grid.zones[zone].label

    def side_key(self, side: Side) -> Key:
        return side.switch, self.grid.zones[side.zone].label

    def node_key(self, node: int) -> Key:
        """A bus's id. The end of a branch behind a switch goes by the ids of the branch and of the bus."""
        grid = self.grid
        if node < len(grid.bus_ids):
            return grid.bus_ids[node]
        names = (name for name, _ in grid.zones[grid.node_zone[node]].switches if grid.switch_nodes[name][1] == node)
        switch = grid.switches[next(names)]
        return switch.line or "", switch.bus

    def arc_key(self, arc: Arc) -> Key:
        """A switch with the zone that it feeds, a switch that is held closed, or a branch with no switch."""
        if arc.switch:
            return self.side_key(Side(arc.switch, self.grid.node_zone[arc.head]))
        return arc.link.branch.id if arc.link.branch else (arc.link.switch or "", "closed")


def total(terms: Sequence[Term]) -> Term:
    """Their sum. One term alone stays as it is, which keeps a variable a variable."""
    return sum(terms[1:], terms[0]) if terms else 0
