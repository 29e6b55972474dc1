"""The parts that every model has: who is live, who feeds whom, what is set, and what it all costs."""

from collections import defaultdict

from ..feasibility.cases import controls_in
from .model import Model, Term
from .scope import OUTSIDE


def live_blocks(model: Model) -> None:
    """Sources and customers who are owed supply are live. The rest is a choice."""
    scope = model.scope
    owed = {scope.zone_block(zone) for zone in scope.zones if model.problem.owed[zone]} | scope.supplies
    model.live = {block: 1 if block in owed else model.choice() for block in [OUTSIDE, *scope.blocks]}


def one_supply_each(model: Model) -> None:
    """Radiality: a live block is fed over exactly one arc, from a live block."""
    scope = model.scope
    into: dict[int, list[Term]] = defaultdict(list)
    over: dict[str, list[Term]] = defaultdict(list)
    for arc in scope.arcs:
        model.feeds[arc] = model.node_live(arc.tail) if arc.switch is None else model.choice()
        if arc.switch is not None:
            into[scope.block(arc.head)].append(model.feeds[arc])
            over[arc.switch].append(model.feeds[arc])
    for block in scope.blocks:
        if block not in scope.supplies:
            model.require(sum(into[block]) == model.live[block])
    for name in scope.switches:
        model.carrying[name] = sum(over[name])
        sides = [model.zone_live(zone) for zone in model.grid.switch_zones[name]]
        model.require(*(model.carrying[name] <= live for live in sides if len(over[name]) > 1 or type(live) is not int))


def no_islands(model: Model) -> None:
    """Generators could hold up a ring of blocks with no source, so each live block also draws a token from one."""
    if model.problem.passive:
        return
    scope = model.scope
    arriving: dict[int, list[Term]] = defaultdict(list)
    for arc in scope.arcs:
        if arc.switch is not None:
            tokens = model.amount()
            model.require(tokens <= len(scope.blocks) * model.feeds[arc])
            arriving[scope.block(arc.head)].append(tokens)
            arriving[scope.block(arc.tail)].append(-tokens)
    model.require(*(sum(arriving[b]) == model.live[b] for b in scope.blocks if b not in scope.supplies))


def settings(model: Model) -> None:
    """Taps, capacitor steps, set points and shedding. Each stays as it is for the whole period."""
    for zone in model.scope.zones:
        live = model.zone_live(zone)
        for control in controls_in(model.problem, zone) if zone not in model.problem.islands.stiff else ():
            if control.quantity == "position":
                term = {position: model.choice() for position in range(int(control.low), int(control.high) + 1)}
                model.require(sum(term.values()) == live)
            else:
                term = model.choice() if control.whole else model.amount(min(control.low, 0), max(control.high, 0))
                model.require(term <= control.high * live, term >= control.low * live)
            model.controls[*control.device, control.quantity] = control, term
            if control.quantity == "rejected" and (shed := model.controls.get((*control.device, "shed"))):
                model.require(shed[1] <= shed[0].high * (live - term))


def unserved_load(model: Model) -> None:
    problem = model.problem
    lost = problem.weight(sorted(problem.unreachable))
    dark = sum(w * (1 - model.zone_live(z)) for z in model.scope.zones if (w := problem.weight([z])))
    shed = sum(control.weight * term for control, term in model.controls.values() if control.weight)
    model.require(model.unserved == lost + dark + shed)


def switching_cost(model: Model) -> None:
    """A closed switch between two dark zones need not be opened."""
    problem, grid = model.problem, model.grid
    costs: list[Term] = [sum(map(problem.cost, problem.changed(problem.base)))]
    for name, carrying in model.carrying.items():
        if name in problem.base:
            costs.append(problem.cost(name) * carrying)
            continue
        opened = model.amount(high=1)
        model.require(*(opened >= model.zone_live(zone) - carrying for zone in grid.switch_zones[name]))
        costs.append(problem.cost(name) * opened)
    costs += [problem.cost(name) * model.zone_live(zone) for name, zone in isolating(model)]
    costs += [term for control, term in model.controls.values() if control.quantity == "rejected"]
    model.require(model.changes == sum(costs))


def isolating(model: Model) -> list[tuple[str, int]]:
    """Closed switches to what must stay dark, each with the zone that cannot be live unless it opens."""
    problem = model.problem
    return [
        (name, zone)
        for zone in model.scope.zones
        for name, beyond in model.grid.zones[zone].switches
        if beyond in problem.unreachable and name not in problem.base
    ]
