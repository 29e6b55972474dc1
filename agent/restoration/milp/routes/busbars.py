"""Where routes meet: each busbar's supply, its balance of power and its voltage. Voltages are squared."""

from collections import defaultdict
from typing import TYPE_CHECKING, Any

from pyomo.core import Binary, Var, quicksum

from ..loading import Term

if TYPE_CHECKING:
    from .model import RouteModel

POWERS = "p", "q"


class _Supplies:
    """An arrival is a route's end at a busbar. A coupler is a switch between two busbars that may be in parallel."""

    def __init__(self, model: "RouteModel") -> None:
        tree, region = model.tree, model.region
        looped, links = region.substations.looped, region.wires.links
        self.couplers = {
            link: links[link].ends
            for link in region.links
            if link in region.substations.looped_links and links[link].branch is None
            if looped.intersection(region.busbars).issuperset(links[link].ends)
        }
        self.feeders = {r: x.root for r, x in enumerate(tree.routes) if x.parent < 0 and region.is_limited(x.root)}
        self.chosen = [model.chosen([route]) for route in tree.route[tree.arrivals].tolist()]
        self.busbar: list[int] = tree.node[tree.arrivals].tolist()
        self.radial: dict[int, list[int]] = defaultdict(list)
        self.parallel: dict[int, list[int]] = defaultdict(list)
        """The arrivals at each busbar that must be its only supply, and those that may share it."""
        for arrival, row in enumerate(tree.arrivals.tolist()):
            route, link = tree.routes[tree.route[row]], tree.link[row]
            shares = route.in_station and link in region.substations.looped_links and route.link not in self.couplers
            (self.parallel if shares and tree.node[row] in looped else self.radial)[tree.node[row]].append(arrival)
        self.fed_radially = {b: sum(self.chosen[a] for a in self.radial[b]) for b in region.busbars}


def busbars(model: "RouteModel") -> None:
    m, supplies = model.pyomo, _Supplies(model)
    arrivals, least = range(len(supplies.chosen)), 0 if model.problem.passive else None
    m.drawn = Var(list(supplies.feeders), POWERS)
    m.arriving = Var(arrivals, POWERS, bounds=(least, None))
    m.arriving_v2 = Var(arrivals, bounds=(0, None))
    m.v2 = Var(model.region.busbars, bounds=lambda _, busbar: model.tree.root_v2(busbar))
    m.coupled = Var(list(supplies.couplers), domain=Binary)
    model.coupled.update(m.coupled.items())
    m.coupling = Var(list(supplies.couplers), (*POWERS, "supply"))
    for constraints in (busbar_supply, coupled_supply, switched_flows, power_balance, busbar_voltage):
        constraints(model, supplies)


def busbar_supply(model: "RouteModel", supplies: _Supplies) -> None:
    """A busbar has one radial supply, or any number from its own substation: radial + parallel[a] <= energised."""
    m, busbars = model.pyomo, model.region.busbars
    left = {b: model.energised(b) - supplies.fed_radially[b] for b in busbars}
    shared = {("arrival", a): supplies.chosen[a] <= left[b] for b in busbars for a in supplies.parallel[b]}
    for link, ends in supplies.couplers.items():
        shared |= {(f"coupler {end}", link): m.coupled[link] <= left[b] for end, b in enumerate(ends)}
    model.require("one_radial_supply", {b: left[b] >= 0 for b in busbars})
    model.require("parallel_supply", shared)
    # Otherwise a coupler is closed as `coupled`, so that each state is in the model once.
    onward = ((r, route.root) for r, route in enumerate(model.tree.routes) if route.link in supplies.couplers)
    model.require("fed_onward", {r: model.chosen([r]) <= supplies.fed_radially[root] for r, root in onward})


def coupled_supply(model: "RouteModel", supplies: _Supplies) -> None:
    """Generators alone hold up no busbar: radial + n sum(parallel) + sum(coupling[supply] into it) >= energised."""
    m, count = model.pyomo, len(supplies.couplers) + 1
    relations = {}
    for b in model.region.busbars:
        shared = count * sum(supplies.chosen[a] for a in supplies.parallel[b])
        relations[b] = supplies.fed_radially[b] + shared + _coupled_into(m, supplies, b, "supply") >= model.energised(b)
    model.require("supplied", relations)


def switched_flows(model: "RouteModel", supplies: _Supplies) -> None:
    """Nothing flows over what is not chosen: |arriving[a]| <= most chosen[a], and |coupling[k]| <= most coupled[k]."""
    m, tree = model.pyomo, model.tree
    most_pu = tree.conditions.most_pu
    rated = (tree.most_i2 * tree.highest_v2)[tree.arrivals].clip(max=most_pu**2) ** 0.5
    bounded = {
        ("arrival", a, power): (m.arriving[a, power], most * chosen)
        for a, (chosen, most) in enumerate(zip(supplies.chosen, rated.tolist(), strict=True))
        for power in POWERS
    }
    for (link, power), flow in m.coupling.items():
        bounded["coupler", link, power] = (
            flow,
            (len(supplies.couplers) if power == "supply" else most_pu) * m.coupled[link],
        )
    model.require("forward_flow", {key: flow <= most for key, (flow, most) in bounded.items()})
    model.require("reverse_flow", {key: flow >= -most for key, (flow, most) in bounded.items() if flow.lb is None})


def power_balance(model: "RouteModel", supplies: _Supplies) -> None:
    """sum(arriving[a] at b) + sum(coupling into b) = sum(drawn[f] from b). Cuts keep `drawn` at what f needs."""
    m, relations = model.pyomo, {}
    for b in model.region.busbars:
        for power in POWERS:
            given = quicksum(m.arriving[a, power] for a in (*supplies.radial[b], *supplies.parallel[b]))
            drawn = quicksum(m.drawn[f, power] for f, root in supplies.feeders.items() if root == b)
            relations[b, power] = given + _coupled_into(m, supplies, b, power) == drawn
    model.require("power_balance", relations)


def busbar_voltage(model: "RouteModel", supplies: _Supplies) -> None:
    """v2[b] <= arriving_v2[a] + highest (1 - chosen[a]), where arriving_v2[a] <= highest chosen[a].

    Coupled busbars have one voltage: v2[b] - v2[c] <= (highest[b] - lowest[c]) (1 - coupled[k]).
    """
    m, tree, relations = model.pyomo, model.tree, {}
    for b in model.region.busbars:
        highest = tree.root_v2(b)[1]
        for group in filter(None, (supplies.radial[b], *([a] for a in supplies.parallel[b]))):
            idle = 1 - quicksum(supplies.chosen[a] for a in group)
            relations[b, group[0]] = m.v2[b] <= quicksum(m.arriving_v2[a] for a in group) + highest * idle
    model.require("busbar_voltage", relations)
    ends = enumerate(zip(supplies.chosen, supplies.busbar, strict=True))
    model.require("arrival_voltage", {a: m.arriving_v2[a] <= tree.root_v2(b)[1] * chosen for a, (chosen, b) in ends})
    model.require(
        "coupled_voltage",
        {
            (link, b): m.v2[b] - m.v2[c] <= (tree.root_v2(b)[1] - tree.root_v2(c)[0]) * (1 - m.coupled[link])
            for link, ends in supplies.couplers.items()
            for b, c in (ends, ends[::-1])
        },
    )


def _coupled_into(m: Any, supplies: _Supplies, busbar: int, power: str) -> Term:
    signs = ((link, 1 if ends[1] == busbar else -1) for link, ends in supplies.couplers.items() if busbar in ends)
    return sum(sign * m.coupling[link, power] for link, sign in signs)
