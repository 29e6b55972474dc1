"""The exact electrical model: the branch-flow equations, with taps, capacitors, generators and load models."""

import math
from collections import defaultdict
from typing import NamedTuple

from ...grid.branches import BASE_KVA, Branch
from ...grid.flow.limits import Limit, reverse_scale_kw
from ...grid.network import Generator, Load
from ...grid.state import Device
from .components import Bounds, Key, Relation
from .diversions import Diversions
from .loading import Term
from .model import Cone, RestorationModel, total
from .positions import Positions
from .scope import Arc
from .voltages import Voltages, varies


def branch_flow(model: RestorationModel) -> list["BranchFlow"]:
    positions = Positions(model)
    periods = [BranchFlow(model, scenario, positions) for scenario in model.scenarios]
    if any(period.ranges.lost_if_diverted for period in periods):
        diversions = Diversions(model)
        for period in periods:
            period.constrain_diverted(diversions)
    return periods


class End(NamedTuple):
    """One end of a branch that has no switch."""

    arc: Arc
    branch: Branch
    side: int

    @property
    def tapped(self) -> bool:
        return self.branch.tap is not None and self.branch.tap.side == ("from", "to")[self.side]


def _end_key(end: End) -> Key:
    return end.branch.id, ("from", "to")[end.side]


class BranchFlow(Voltages):
    """`p` and `q` are sent into an arc's series impedance, and `i2` is the squared current in it."""

    def __init__(self, model: RestorationModel, scenario: int, positions: Positions) -> None:
        super().__init__(model, scenario, positions)
        self.declare_flows("p", "q")
        self.p, self.q = self.flows["p"], self.flows["q"]
        self.branch = {arc: arc.link.branch for arc in self.arcs if arc.link.branch}
        branches = self.members("branches", self.branch, model.arc_key)
        self.i2 = self.amounts("i2", branches)
        self.source_p = self.amounts("source_p", self.sources, self._source_p_bounds)
        self.source_q = self.amounts("source_q", self.sources, (None, None))
        self._ends = {arc: (End(arc, b, 0), End(arc, b, 1)) for arc, b in self.branch.items() if not arc.switch}
        ends = [end for both in self._ends.values() for end in both]
        windings = self.members("tapped_windings", (end for end in ends if end.tapped), lambda end: end.branch.id)
        self.tapped_v2 = self.amounts("tapped_v2", windings)
        self.sending_v2 = {arc: self.switched_v2(arc) if arc.switch else self.inner_v2(arc, 0) for arc in self.arcs}
        self.arriving_v2 = {arc: self._arriving_v2(arc) for arc in self.arcs}
        self.p_out: dict[int, list[Term]] = defaultdict(list)
        self.q_out: dict[int, list[Term]] = defaultdict(list)
        self._draw_at_buses()
        self._draw_into_arcs(ends)

        self.constrain(self.nodes, active_balance, reactive_balance)
        self.constrain(windings, tap_ratio)
        self.constrain(self.members("fixed_arcs", (a for a in self.arcs if not a.switch), model.arc_key), voltage_drop)
        self._constrain_switched_voltages()
        self.constrain_cones(branches, branch_current)
        self.constrain(branches, current_limit)
        rated = (end for end in ends if end.branch.i_max_pu[end.side] < math.inf)
        self._rated_ends = self.members("rated_ends", rated, _end_key)
        self.constrain(self._rated_ends, branch_rating)
        capped = (bus for bus in self.sources if self.grid.sources[bus].s_max_kva)
        self.constrain_cones(self.members("rated_sources", capped, str), source_capacity)
        self.constrain_cones(self.rated_generators(), generator_capacity)

    def constrain_diverted(self, diversions: Diversions) -> None:
        self.diversions, lost, nodes = diversions, self.ranges.lost_if_diverted, self.grid.bus_node
        kinds = ("undervoltage",) if self.problem.passive else ("undervoltage", "overvoltage")
        voltages = (limit for limit in lost if limit.kind in kinds and nodes[limit.element] in self.v2)
        self.constrain(self.members("excused_voltages", voltages, tuple), diverted_voltage)
        lines = (arc for arc, branch in self.branch.items() if arc.switch and Limit("overload", branch.id) in lost)
        self.constrain(self.members("excused_lines", lines, self.model.arc_key), diverted_current)
        ends = (end for end in self._rated_ends if Limit("overload", end.branch.id) in lost)
        self.constrain(self.members("excused_ends", ends, _end_key), diverted_rating)

    def lost_rating2(self, branch: Branch, side: int) -> Term:
        """What a squared rating loses if its zone is diverted."""
        limit, rating = Limit("overload", branch.id), self.ranges.rating_pu(branch, side)
        lower = rating - branch.i_max_pu[side] * self.ranges.lost_if_diverted[limit]
        return (rating**2 - lower**2) * self.diversions.of_limit(limit)

    def end_current2(self, end: End) -> Term:
        """The squared current at one end, with half the shunt."""
        arc, branch, side = end
        if not (half := branch.y_pu / 2):
            return self.i2[arc]
        p, q = self.entering(arc, side)
        return self.i2[arc] + abs(half) ** 2 * self.inner_v2(arc, side) + 2 * (half.real * p - half.imag * q)

    def end_rating2(self, end: End) -> Term:
        ratios = [r2 * there for r2, there, _ in self.by_ratio(end)] if end.tapped else []
        ratio2 = total(ratios) if ratios else end.branch.rated_ratios[end.side] ** 2
        return self.ranges.rating_pu(end.branch, end.side) ** 2 * ratio2

    def _constrain_switched_voltages(self) -> None:
        model = self.model
        self.constrain(model.switched_arcs, arrival_floor)
        if not self.problem.passive:
            self.constrain(model.switched_arcs, arrival_ceiling)
        one_entry = {z: None for z in model.load_zones if len({arc.head for arc in model.arcs_into[z]}) == 1}
        self.constrain(self.members("zones_with_one_entry", one_entry, model.zone_key), supply_voltage)
        others = (arc for zone in model.load_zones if zone not in one_entry for arc in model.arcs_into[zone])
        self.constrain(self.members("other_entries", others, model.arc_key), entry_floor, entry_ceiling)

    def _source_p_bounds(self, bus: str) -> Bounds:
        back_kw = self.grid.sources[bus].reverse_max_kw
        if back_kw is None:
            return None, None
        return -(back_kw + self.ranges.slack("reverse_flow", bus) * reverse_scale_kw(back_kw)) / BASE_KVA, None

    def inner_v2(self, arc: Arc, side: int) -> Term:
        """The squared voltage at one end of an arc with no switch, behind any ideal transformer there."""
        v2 = self.v2[arc.link.ends[side]]
        if arc not in self._ends:
            return v2
        end = self._ends[arc][side]
        return self.tapped_v2[end] if end.tapped else end.branch.rated_ratios[side] ** -2 * v2

    def by_ratio(self, end: End) -> list[tuple[float, Term, Term]]:
        """For each position of a tapped winding: its squared ratio, whether it is there, and the voltage if so."""
        return [
            (end.branch.ratios({end.branch.id: position})[end.side] ** 2, there, v2)
            for position, (there, v2) in self.by_position(Device("tap", end.branch.id)).items()
        ]

    def entering(self, arc: Arc, side: int) -> tuple[Term, Term]:
        """The power that goes into the series impedance at one end."""
        p, q = self.p[arc], self.q[arc]
        if side == 0:
            return p, q
        if arc.link.branch is None:
            return -p, -q
        z = arc.link.branch.z_pu
        return z.real * self.i2[arc] - p, z.imag * self.i2[arc] - q

    def _arriving_v2(self, arc: Arc) -> Term:
        if arc.link.branch is None:
            return self.sending_v2[arc]
        z = arc.link.branch.z_pu
        return self.sending_v2[arc] + -2 * z.real * self.p[arc] + -2 * z.imag * self.q[arc] + abs(z) ** 2 * self.i2[arc]

    def _draw(self, node: int, p: Term, q: Term) -> None:
        self.p_out[node].append(p)
        self.q_out[node].append(q)

    def _draw_at_buses(self) -> None:
        node = self.grid.bus_node
        for bus in self.sources:
            self._draw(node[bus], -self.source_p[bus], -self.source_q[bus])
        for load in self.loads:
            self._draw(node[load.bus], *self._load_power(load))
        for bank in self.capacitors:
            steps_v2 = total([steps * v2 for steps, (_, v2) in self.by_position(Device("capacitor", bank.id)).items()])
            self._draw(node[bank.bus], bank.step_kw / BASE_KVA * steps_v2, -bank.step_kvar / BASE_KVA * steps_v2)
        for unit in self.generators:
            p, q = self.output_pu(unit)
            self._draw(node[unit.bus], -p, -q)

    def _load_power(self, load: Load) -> tuple[Term, Term]:
        demand, served = self.demand_pu(load), self.served(load)
        if not varies(load):
            return demand.real * served, demand.imag * served
        v2, v = self.load_v2(load), self.load_v.get(load, 0)
        return (
            demand.real * ((1 - load.p_z_share - load.p_i_share) * served + load.p_z_share * v2 + load.p_i_share * v),
            demand.imag * ((1 - load.q_z_share - load.q_i_share) * served + load.q_z_share * v2 + load.q_i_share * v),
        )

    def _draw_into_arcs(self, ends: list[End]) -> None:
        for arc in self.arcs:
            self._draw(arc.tail, *self.entering(arc, 0))
            self._draw(arc.head, *self.entering(arc, 1))
        for arc, branch, side in ends:
            if half := branch.y_pu / 2:
                v2 = self.inner_v2(arc, side)
                self._draw(branch.ends[side], half.real * v2, -half.imag * v2)


def active_balance(t: BranchFlow, node: int) -> Relation:
    """sum(p - r * i2 over arcs in) + source_p + generated = sum(p over arcs out) + loads + shunts."""
    return total(t.p_out[node]) == 0


def reactive_balance(t: BranchFlow, node: int) -> Relation:
    """sum(q - x * i2 over arcs in) + source_q + generated = sum(q over arcs out) + loads + shunts."""
    return total(t.q_out[node]) == 0


def tap_ratio(t: BranchFlow, end: End) -> Relation:
    """tapped_v2[b] = sum(position_v2[b, k] / ratio[k]^2 for each k)."""
    return t.tapped_v2[end] == total([1 / ratio2 * v2 for ratio2, _, v2 in t.by_ratio(end)])


def voltage_drop(t: BranchFlow, arc: Arc) -> Relation:
    """v2[head] = v2[tail] - 2 (r p + x q) + |z|^2 i2, with each voltage taken behind its winding's ratio."""
    return t.arriving_v2[arc] == t.inner_v2(arc, 1)


def arrival_floor(t: BranchFlow, arc: Arc) -> Relation:
    """arriving[a] >= lowest[head]^2 * feeds[a], where arriving[a] = gated_v2[a] - 2 (r p + x q) + |z|^2 i2."""
    return t.arriving_v2[arc] >= t.ranges.v2[arc.head][0] * t.model.feeds[arc]


def arrival_ceiling(t: BranchFlow, arc: Arc) -> Relation:
    """arriving[a] <= highest[head]^2 * feeds[a]."""
    return t.arriving_v2[arc] <= t.ranges.v2[arc.head][1] * t.model.feeds[arc]


def supply_voltage(t: BranchFlow, zone: int) -> Relation:
    """Where every supply of a zone meets the same node: v2[n] = sum(arriving[a] for a into z)."""
    arcs = t.model.arcs_into[zone]
    return t.v2[arcs[0].head] == total([t.arriving_v2[arc] for arc in arcs])


def entry_floor(t: BranchFlow, arc: Arc) -> Relation:
    """v2[head] - arriving[a] >= lowest[head]^2 * (energised[z] - feeds[a])."""
    otherwise = t.model.node_live(arc.head) - t.model.feeds[arc]
    return t.v2[arc.head] >= t.arriving_v2[arc] + t.ranges.v2[arc.head][0] * otherwise


def entry_ceiling(t: BranchFlow, arc: Arc) -> Relation:
    """v2[head] - arriving[a] <= highest[head]^2 * (energised[z] - feeds[a])."""
    otherwise = t.model.node_live(arc.head) - t.model.feeds[arc]
    return t.v2[arc.head] <= t.arriving_v2[arc] + t.ranges.v2[arc.head][1] * otherwise


def branch_current(t: BranchFlow, arc: Arc) -> Cone:
    """p^2 + q^2 <= i2 * v2[tail]. The AC equation is the equality."""
    return Cone(t.p[arc], t.q[arc], t.i2[arc], t.sending_v2[arc], t.most[arc])


def current_limit(t: BranchFlow, arc: Arc) -> Relation:
    """For a switched line, i2[a] <= rating^2 * feeds[a]. For any other branch, i2[a] <= most^2 * energised[z]."""
    branch = t.branch[arc]
    most = t.ranges.most_current(branch)
    if arc.switch:
        return t.i2[arc] <= min(t.ranges.rating_pu(branch, 0), most) ** 2 * t.model.feeds[arc]
    return t.i2[arc] <= most**2 * t.model.node_live(arc.tail)


def branch_rating(t: BranchFlow, end: End) -> Relation:
    """At each end, with half the shunt g + jb: i2 + |y|^2 v2 + 2 (g p - b q) <= (rating * ratio)^2."""
    return t.end_current2(end) <= t.end_rating2(end)


def diverted_voltage(t: BranchFlow, limit: Limit) -> Relation:
    """A diverted bus keeps to its own limit: v2[n] >= lowest^2 * energised[z] + (limit^2 - lowest^2) * diverted[z]."""
    node, lost = t.grid.bus_node[limit.element], t.ranges.lost_if_diverted[limit]
    (low2, high2), live, diverted = t.ranges.v2[node], t.model.node_live(node), t.diversions.of_limit(limit)
    if limit.kind == "undervoltage":
        return t.v2[node] >= low2 * live + ((math.sqrt(low2) + lost) ** 2 - low2) * diverted
    return t.v2[node] <= high2 * live - (high2 - (math.sqrt(high2) - lost) ** 2) * diverted


def diverted_current(t: BranchFlow, arc: Arc) -> Relation:
    """A diverted line keeps to its own rating: i2[a] <= most^2 - (most^2 - rating^2) * diverted[z]."""
    branch = t.branch[arc]
    return t.i2[arc] <= t.ranges.rating_pu(branch, 0) ** 2 - t.lost_rating2(branch, 0)


def diverted_rating(t: BranchFlow, end: End) -> Relation:
    """The same at each end of a branch with no switch, with its winding at the least ratio."""
    ratio2 = min(r2 for r2, _, _ in t.by_ratio(end)) if end.tapped else end.branch.rated_ratios[end.side] ** 2
    return t.end_current2(end) <= t.end_rating2(end) - ratio2 * t.lost_rating2(end.branch, end.side)


def source_capacity(t: BranchFlow, bus: str) -> Cone:
    """source_p^2 + source_q^2 <= s_max^2."""
    most = t.ranges.capacity_pu(bus) or math.inf
    return Cone(t.source_p[bus], t.source_q[bus], most**2, 1.0, most)


def generator_capacity(t: BranchFlow, unit: Generator) -> Cone:
    """output_kw^2 + output_kvar^2 <= s_max^2."""
    most = (unit.s_max_kva or math.inf) / BASE_KVA
    return Cone(*t.set_points_pu(unit), most**2, 1.0, most)
