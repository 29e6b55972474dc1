"""The Pyomo model over the routes' binaries. The voltage limits, ratings and losses join it as cuts."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pyomo.core import Binary, ConcreteModel, Constraint, Expression, UnitInterval, Var, quicksum
from pyomo.core.expr import LinearExpression

from ..loading import Term
from .busbars import busbars
from .unfolding import NO_LINK, Unfolding


class RouteModel:
    """Routes and parts go by their places in the tree and the region, and switches by their ids."""

    def __init__(self, tree: Unfolding) -> None:
        self.tree, self.region, self.problem = tree, tree.region, tree.region.problem
        self.pyomo = m = ConcreteModel("supply routes")
        self.places = {part: place for place, part in enumerate(self.region.parts)}
        self.into: dict[int, list[int]] = defaultdict(list)
        """The routes that supply each part."""
        self.over: dict[int, list[int]] = defaultdict(list)
        """Those that close each link."""
        m.stops = Var(range(len(tree.routes)), domain=Binary)
        m.energised = Var([place for part, place in self.places.items() if not part.owed], domain=Binary)
        self._stops, self._run_ends = list(m.stops.values()), tree.runs.end.tolist()
        for index, route in enumerate(tree.routes):
            self.over[route.link].append(index)
            if route.part:
                self.into[self.places[route.part]].append(index)
        self.coupled: dict[int, Term] = {}
        self.contradictory = False
        """Some part that is owed supply has no route."""
        for constraints in (continuity, one_route, busbars, fixed_links, unserved_load, switching):
            constraints(self)

    def chosen(self, routes: Iterable[int], less: Iterable[int] = ()) -> Term:
        """How many of these routes are chosen, less how many of those: chosen[r] = sum(stops[r] and on, in its run)."""
        factors = Counter(later for route in routes for later in range(route, self._run_ends[route]))
        factors.subtract(later for route in less for later in range(route, self._run_ends[route]))
        return self.weighed({route: factor for route, factor in factors.items() if factor})

    def weighed(self, factors: Mapping[int, float]) -> Term:
        terms = [factor * self._stops[route] for route, factor in factors.items()]
        return LinearExpression(terms) if terms else 0

    def closed(self, link: int) -> Term:
        return self.chosen(self.over[link]) + self.coupled.get(link, 0)

    def energised(self, node: int) -> Term:
        part = self.region.part_of.get(node)
        return 1 if part is None or part.owed else self.pyomo.energised[self.places[part]]

    def require(self, name: str, relations: dict[Any, Term]) -> None:
        """Relations between plain numbers are settled here, since Pyomo takes none."""
        self.contradictory |= any(relation is False for relation in relations.values())
        kept = {key: relation for key, relation in relations.items() if not isinstance(relation, bool)}
        self.pyomo.add_component(name, Constraint(list(kept), rule=kept))


def continuity(model: RouteModel) -> None:
    """A route is chosen only with the one that it continues: chosen[r] <= chosen[parent of r], or energised[root]."""
    tree, begun, own = model.tree, {}, {}
    for r in np.unique(tree.runs.start).tolist():
        route = tree.routes[r]
        above = model.energised(route.root) if route.parent < 0 else model.chosen([route.parent])
        if route.link == NO_LINK:
            own[r] = model.chosen([r]) == above
        elif route.parent >= 0 or type(above) is not int:
            begun[r] = model.chosen([r]) <= above
    model.require("continuity", begun)
    model.require("own_load", own)


def one_route(model: RouteModel) -> None:
    """An energised part has one supply: sum(chosen[r] for r into p) = energised[p], which is 1 if it is owed.

    Along a run, each is written less the one before it, which leaves few terms.
    """
    tree, relations = model.tree, {}
    for part, p in model.places.items():
        if part.nodes[0] in model.region.ends:
            continue
        first = next(iter(model.into[p]), None)
        before = tree.routes[first - 1].part if first is not None and tree.runs.start[first] < first else None
        earlier = model.into[model.places[before]] if before else []
        supplied = model.energised(part.nodes[0]) - (model.energised(before.nodes[0]) if before else 0)
        relations[p] = model.chosen(model.into[p], earlier) == supplied
    model.require("one_route", relations)


def fixed_links(model: RouteModel) -> None:
    """What no switch parts is energised together: energised[p] = energised[busbar].

    Between two busbars, such a link carries their supply one way or the other: sum(chosen[r] over it) = energised.
    """
    region = model.region
    pairs = ((place, part.nodes[0], end) for part, place in model.places.items() for end in part.bound_to)
    model.require("together", {(p, end): model.energised(node) == model.energised(end) for p, node, end in pairs})
    fixed = ((link, region.wires.links[link].ends) for link in region.links if link not in region.free)
    between = ((link, [n for n in ends if n in region.busbars]) for link, ends in fixed if region.ends.issuperset(ends))
    model.require("carried", {k: model.closed(k) == model.energised(nodes[0]) for k, nodes in between if nodes})


def unserved_load(model: RouteModel) -> None:
    """unserved_kw = what no route can reach + sum(weight[p] (1 - energised[p]))."""
    m, problem = model.pyomo, model.problem
    dark = quicksum(part.weight * (1 - m.energised[p]) for part, p in model.places.items() if not part.owed)
    m.unserved_kw = Expression(expr=problem.weight(sorted(problem.unreachable)) + dark)


def switching(model: RouteModel) -> None:
    """changes = sum(cost[s] closed[s]) over the ties + sum(cost[s] opened[s]) over the others.

    closed[s] = sum(chosen[r] over s), and opened[s] >= energised[either side] - closed[s]: a switch between two
    de-energised parts need not be opened.
    """
    m, region, problem = model.pyomo, model.region, model.problem
    costs: list[Term] = [problem.change_cost(problem.base)]
    unsure: dict[str, tuple[Term, list[Term]]] = {}
    by_route = np.zeros(len(model.tree.routes))
    for link, name in region.free.items():
        sides, cost = list(map(model.energised, region.wires.links[link].ends)), problem.cost(name)
        if name not in problem.base and region.is_spare(link):
            continue
        if name not in problem.base and not any(type(side) is int for side in sides):
            unsure[name] = model.closed(link), sides
            continue
        on_closing = cost if name in problem.base else -cost
        by_route[model.over[link]] = on_closing
        costs += (cost - max(on_closing, 0), on_closing * model.coupled.get(link, 0))
    m.opened = Var(list(unsure), domain=UnitInterval)
    pairs = ((name, end, side - closed) for name, (closed, sides) in unsure.items() for end, side in enumerate(sides))
    model.require("opening", {(name, end): m.opened[name] >= needed for name, end, needed in pairs})
    costs += (problem.cost(name) * m.opened[name] for name in unsure)
    costs += (problem.cost(name) * model.energised(node) for name, node in region.isolating.items())
    by_stop = model.tree.runs.on_stops(by_route)
    costs.append(model.weighed({route: float(by_stop[route]) for route in np.flatnonzero(by_stop).tolist()}))
    m.changes = Expression(expr=quicksum(costs))
