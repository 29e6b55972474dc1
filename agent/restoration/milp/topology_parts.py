"""The constraints that every model has: radial supply, the range of each set point, and what it all costs."""

from ..feasibility.cases import Control
from .components import Components, Relation
from .model import RestorationModel, Side, total
from .scope import Arc


def topology(m: RestorationModel) -> None:
    sides = [Side(name, zone) for name in m.scope.switches for zone in m.grid.switch_zones[name]]
    # A switch with one arc, beside a zone that is always energised, needs no such limit.
    limiting = (s for s in sides if len(m.arcs_over[s.switch]) > 1 or type(m.zone_live(s.zone)) is not int)
    m.constrain(m.load_zones, radiality)
    m.constrain(m.members("switch_sides", limiting, m.side_key), carries_only_if_energised)
    m.constrain(m.members("closed_sides", (s for s in sides if s.switch in m.opened), m.side_key), open_point)
    set_points = m.members("set_points", m.set_point, lambda control: (control.device.id, control.quantity))
    m.constrain(set_points, set_point_floor, set_point_ceiling)
    both = (c for c in m.set_point if c.quantity == "shed" and (c.device, "rejected") in m.controls)
    m.constrain(m.members("sheddable_with_breaker", both, lambda control: control.device.id), shed_or_rejected)
    m.constrain_once(unserved_load)
    m.constrain_once(switching_cost)
    if not m.problem.passive:
        Tokens(m)


def radiality(m: RestorationModel, zone: int) -> Relation:
    """An energised zone has one supply: sum(feeds[a] for a into z) = energised[z]."""
    return total([m.feeds[arc] for arc in m.arcs_into[zone]]) == m.live[zone]


def carries_only_if_energised(m: RestorationModel, side: Side) -> Relation:
    """A switch feeds one way at most, between energised zones: sum(feeds[a] for a over s) <= energised[z]."""
    return m.carrying[side.switch] <= m.zone_live(side.zone)


def open_point(m: RestorationModel, side: Side) -> Relation:
    """A closed switch beside an energised zone feeds or opens: opened[s] >= energised[z] - sum(feeds over s)."""
    return m.opened[side.switch] + m.carrying[side.switch] >= m.zone_live(side.zone)


def set_point_floor(m: RestorationModel, control: Control) -> Relation:
    """A set point is zero in a de-energised zone: x >= lowest * energised[z]."""
    return m.set_point[control] >= control.low * m.device_live(control.device)


def set_point_ceiling(m: RestorationModel, control: Control) -> Relation:
    """A set point is zero in a de-energised zone: x <= highest * energised[z]."""
    return m.set_point[control] <= control.high * m.device_live(control.device)


def shed_or_rejected(m: RestorationModel, shed: Control) -> Relation:
    """A rejected load has nothing left to shed: shed[l] <= sheddable * (energised[z] - rejected[l])."""
    return m.set_point[shed] <= shed.high * (m.device_live(shed.device) - m.setting(shed.device, "rejected"))


def unserved_load(m: RestorationModel) -> Relation:
    """unserved_kw = unreachable + sum(weight[z] * (1 - energised[z])) + sum(weight[l] * (shed[l] + rejected[l]))."""
    problem = m.problem
    weights = problem.zone_weight[list(m.scope.zones)].tolist()
    served = [weight * m.zone_live(zone) for zone, weight in zip(m.scope.zones, weights, strict=True) if weight]
    shed = [control.weight * share for control, share in m.set_point.items() if control.weight]
    return m.unserved + total(served) == problem.weight(sorted(problem.unreachable)) + sum(weights) + total(shed)


def switching_cost(m: RestorationModel) -> Relation:
    """changes = sum(cost[s] for each switch that ends away from its normal position) + sum(rejected[l])."""
    problem = m.problem
    costs = [problem.change_cost(problem.base)]
    costs += [problem.cost(name) * m.opened.get(name, carrying) for name, carrying in m.carrying.items()]
    costs += [problem.cost(name) * m.zone_live(zone) for name, zone in m.scope.isolating]
    costs += [choice for control, choice in m.set_point.items() if control.quantity == "rejected"]
    return m.changes == total(costs)


class Tokens(Components):
    """Generators could hold up a ring of zones with no source, so each energised zone also draws a token from one."""

    def __init__(self, model: RestorationModel) -> None:
        super().__init__(model.pyomo)
        self.model = model
        self.tokens = self.amounts("tokens", model.switched_arcs)
        self.constrain(model.switched_arcs, token_path)
        self.constrain(model.load_zones, token_balance)


def token_path(t: Tokens, arc: Arc) -> Relation:
    """Tokens pass only where a switch feeds: tokens[a] <= zones * feeds[a]."""
    return t.tokens[arc] <= len(t.model.scope.blocks) * t.model.feeds[arc]


def token_balance(t: Tokens, zone: int) -> Relation:
    """sum(tokens into z) = sum(tokens out of z) + energised[z]."""
    arriving, leaving = ([t.tokens[arc] for arc in arcs[zone]] for arcs in (t.model.arcs_into, t.model.arcs_out_of))
    return total(arriving) == total(leaving) + t.model.live[zone]
