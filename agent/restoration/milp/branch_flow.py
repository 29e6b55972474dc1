"""The exact electrical part: the branch-flow equations, with taps, capacitors, generators and load models."""

import math
from collections import defaultdict
from collections.abc import Mapping

from ...grid.branches import BASE_KVA, Branch
from ...grid.flow.limits import reverse_scale_kw
from ...grid.network import Capacitor, Load
from .model import Cone, Model, Term
from .period import Period, arc_flow, periods
from .scope import OUTSIDE, Arc


def branch_flow(model: Model) -> None:
    """Power balance and voltage drop. Losses are tied to the flows only through `model.cones`."""
    for period in periods(model):
        BranchFlow(period).build()
    for unit in model.grid.network.generators:
        if unit.s_max_kva and ("generator", unit.id, "p_kw") in model.controls:
            p, q = (model.controls["generator", unit.id, part][1] / BASE_KVA for part in ("p_kw", "q_kvar"))
            model.cones.append(Cone(p, q, (unit.s_max_kva / BASE_KVA) ** 2, 1.0, unit.s_max_kva / BASE_KVA))


class BranchFlow:
    """Voltages are squared, and zero where dark. Each switched arc has its own copy of its ends' voltages,
    zero unless it feeds, which is much tighter than a big-M on the drop."""

    def __init__(self, period: Period) -> None:
        self.period, self.model, self.grid = period, period.model, period.grid
        self.v2: dict[int, Term] = {OUTSIDE: period.v2_range[OUTSIDE][1]}

    def build(self) -> None:
        period, model = self.period, self.model
        self.voltage_limits()
        self.sources()
        for zone in period.zones:
            for load in zone.loads:
                self.load(load)
            for bank in zone.capacitors:
                self.capacitor(bank)
            for unit in zone.generators:
                self.draw(self.grid.bus_node[unit.bus], *(-part for part in period.output_pu(unit)))
        arriving: dict[int, list[tuple[Arc, Term]]] = defaultdict(list)
        for arc in model.scope.arcs:
            if arc.switch is None:
                self.fixed_link(arc)
            else:
                arriving[model.scope.block(arc.head)].append((arc, self.switched_link(arc)))
        for supplies in arriving.values():
            self.voltage_from_supply(supplies)
        for node in model.scope.nodes:
            model.require(sum(period.p_out[node]) == 0, sum(period.q_out[node]) == 0)

    def draw(self, node: int, p: Term, q: Term) -> None:
        self.period.p_out[node].append(p)
        self.period.q_out[node].append(q)

    def voltage_limits(self) -> None:
        model = self.model
        for node in model.scope.nodes:
            (low, high), live = self.period.v2_range[node], model.node_live(node)
            self.v2[node] = model.amount(low if type(live) is int else 0.0, high)
            if type(live) is not int:
                model.require(self.v2[node] >= low * live, self.v2[node] <= high * live)

    def sources(self) -> None:
        model, period = self.model, self.period
        for source in period.sources:
            back_kw = source.reverse_max_kw
            if back_kw is not None:
                back_kw += period.slack("reverse_flow", source.bus) * reverse_scale_kw(back_kw)
            p, q = model.amount(None if back_kw is None else -back_kw / BASE_KVA), model.amount(None)
            self.draw(self.grid.bus_node[source.bus], -p, -q)
            if source.s_max_kva:
                most = source.s_max_kva / BASE_KVA * (1 + period.slack("source", source.bus))
                model.cones.append(Cone(p, q, most**2, 1.0, most))

    def load(self, load: Load) -> None:
        """The constant-impedance share is linear in the squared voltage. The constant-current one is bracketed."""
        model, node = self.model, self.grid.bus_node[load.bus]
        off = sum(self.period.shedding(load))
        served = v2 = v = model.node_live(node) - off
        if load.p_z_share or load.q_z_share or load.p_i_share or load.q_i_share:
            v2 = self.v2[node] if type(off) is int else self.copy_of(node, served)
        if load.p_i_share or load.q_i_share:
            low, high = map(math.sqrt, self.period.v2_range[node])
            v = model.amount()
            model.require(v <= (served + v2) / 2, v * (low + high) >= v2 + low * high * served)
        demand = self.period.demand_pu(load)
        self.draw(
            node,
            demand.real * ((1 - load.p_z_share - load.p_i_share) * served + load.p_z_share * v2 + load.p_i_share * v),
            demand.imag * ((1 - load.q_z_share - load.q_i_share) * served + load.q_z_share * v2 + load.q_i_share * v),
        )

    def capacitor(self, bank: Capacitor) -> None:
        node = self.grid.bus_node[bank.bus]
        parts = self.by_position(
            "capacitor", bank.id, node, self.model.problem.start.capacitors.get(bank.id, bank.position)
        )
        steps_v2 = sum(position * v2 for position, (_, v2) in parts.items())
        self.draw(node, bank.step_kw / BASE_KVA * steps_v2, -bank.step_kvar / BASE_KVA * steps_v2)

    def by_position(self, kind: str, name: str, node: int, present: int) -> dict[int, tuple[Term, Term]]:
        """For each position: whether the device is there, and if so the node's squared voltage, else zero."""
        model = self.model
        if (kind, name, "position") not in model.controls:
            return {present: (model.node_live(node), self.v2[node])}
        low, high = self.period.v2_range[node]
        parts = {
            position: (there, model.amount()) for position, there in model.controls[kind, name, "position"][1].items()
        }
        for there, v2 in parts.values():
            model.require(v2 <= high * there, v2 >= low * there)
        model.require(sum(v2 for _, v2 in parts.values()) == self.v2[node])
        return parts

    def copy_of(self, node: int, on: Term) -> Term:
        """The node's squared voltage times `on`."""
        model, (low, high) = self.model, self.period.v2_range[node]
        if low == high:
            return high * on
        copy, rest = model.amount(high=high), model.node_live(node) - on
        model.require(copy <= high * on, self.v2[node] - copy >= low * rest)
        if not model.problem.passive:  # otherwise nothing is gained by understating a voltage
            model.require(copy >= low * on, self.v2[node] - copy <= high * rest)
        return copy

    def series(self, arc: Arc, sending_v2: Term) -> tuple[Term, Term, Term, Term]:
        """The power sent, the squared current, and the squared voltage that arrives."""
        model, most = self.model, self.period.most_through(arc)
        p, q = arc_flow(model, arc, most), arc_flow(model, arc, most)
        z = arc.link.branch.z_pu if arc.link.branch else 0j
        i2 = model.amount() if z else 0.0
        if z:
            model.cones.append(Cone(p, q, i2, sending_v2, most))
        self.draw(arc.tail, p, q)
        self.draw(arc.head, z.real * i2 - p, z.imag * i2 - q)
        return p, q, i2, sending_v2 - 2 * (z.real * p + z.imag * q) + abs(z) ** 2 * i2

    def switched_link(self, arc: Arc) -> Term:
        model, branch, feeds = self.model, arc.link.branch, self.model.feeds[arc]
        _, _, i2, arriving_v2 = self.series(arc, self.copy_of(arc.tail, feeds))
        low, high = self.period.v2_range[arc.head]
        model.require(arriving_v2 >= low * feeds, model.problem.passive or arriving_v2 <= high * feeds)
        if branch:
            rated = branch.i_max_pu[0] * (1 + self.period.slack("overload", branch.id))
            model.require(i2 <= min(rated**2, self.period.most_pu**2 / max(low, 0.25)) * feeds)
        return arriving_v2

    def voltage_from_supply(self, supplies: list[tuple[Arc, Term]]) -> None:
        model = self.model
        heads = {arc.head for arc, _ in supplies}
        if len(heads) == 1:
            model.require(self.v2[heads.pop()] == sum(v2 for _, v2 in supplies))
            return
        for arc, v2 in supplies:
            (low, high), rest = self.period.v2_range[arc.head], model.node_live(arc.head) - model.feeds[arc]
            model.require(self.v2[arc.head] - v2 <= high * rest, self.v2[arc.head] - v2 >= low * rest)

    def fixed_link(self, arc: Arc) -> None:
        model, branch = self.model, arc.link.branch
        if branch is None:
            model.require(self.series(arc, self.v2[arc.tail])[3] == self.v2[arc.head])
            return
        (near_v2, near_ratio2), (far_v2, far_ratio2) = (
            self.behind_ratio(branch, end, n) for end, n in enumerate(arc.link.ends)
        )
        p, q, i2, arriving_v2 = self.series(arc, near_v2)
        model.require(arriving_v2 == far_v2, i2 <= (2 * self.period.most_pu) ** 2 * model.feeds[arc])
        half = branch.y_pu / 2
        ends = (
            (arc.tail, near_v2, near_ratio2, p, q),
            (
                arc.head,
                far_v2,
                far_ratio2,
                branch.z_pu.real * i2 - p,
                branch.z_pu.imag * i2 - q,
            ),
        )
        for (node, v2, ratio2, p_in, q_in), rated in zip(ends, branch.i_max_pu, strict=True):
            if half:
                self.draw(node, half.real * v2, -half.imag * v2)
            if rated < math.inf:
                at_end = i2 + abs(half) ** 2 * v2 + 2 * (half.real * p_in - half.imag * q_in)
                model.require(at_end <= (rated * (1 + self.period.slack("overload", branch.id))) ** 2 * ratio2)

    def behind_ratio(self, branch: Branch, end: int, node: int) -> tuple[Term, Term]:
        """The squared voltage behind the ideal transformer at one end, and its squared ratio."""
        taps: Mapping[str, int] = self.model.problem.start.taps
        if branch.tap is None or branch.tap.side != ("from", "to")[end]:
            ratio2 = branch.rated_ratios[end] ** 2
            return self.v2[node] / ratio2, ratio2
        parts = self.by_position("tap", branch.id, node, taps.get(branch.id, branch.tap.position))
        ratios2 = {position: branch.ratios({branch.id: position})[end] ** 2 for position in parts}
        return (
            sum(v2 / ratios2[position] for position, (_, v2) in parts.items()),
            sum(there * ratios2[position] for position, (there, _) in parts.items()),
        )
