"""The range of every voltage and flow in one scenario. No safe state lies outside them."""

import math
from collections import defaultdict

from ...grid.branches import BASE_KVA, Branch
from ...grid.flow.circuit import COLLAPSED_V_PU
from ...grid.flow.limits import TOLERANCE, Limit
from ...grid.graphs import blocks
from ...grid.network import Generator
from ..feasibility.allowances import SupplyPath
from .model import RestorationModel
from .scope import OUTSIDE, Arc, Scope

Band = tuple[float, float]


class Ranges:
    """In per unit."""

    def __init__(self, model: RestorationModel, scenario: int) -> None:
        self._scope, self._grid, self._problem = model.scope, model.grid, model.problem
        self._state, self._shedding = model.problem.scenarios[scenario].state, model.shedding
        self._inherited, anywhere = _allowed(model, scenario, "usual"), _allowed(model, scenario, "other")
        beyond = {limit: excess - anywhere.get(limit, 0.0) for limit, excess in self._inherited.items()}
        self.lost_if_diverted = {limit: excess for limit, excess in beyond.items() if excess > 0}
        """The part of a slack that holds only on the supply path from before the fault."""
        self._zones = [self._grid.zones[zone] for zone in model.scope.zones]
        at_buses = self._bus_voltages()
        bands = self._terminal_voltages(at_buses) | at_buses
        self.v2 = {node: (low**2, high**2) for node, (low, high) in bands.items()}
        """By node: the lowest and highest squared voltage while it is energised."""
        lowest, highest = min(low for low, _ in at_buses.values()), max(high for _, high in bands.values())
        # Kirchhoff's law bounds a current by those of all that draw or give. A power also has the losses in it.
        self._most_current = (
            self._most_drawn() * max(1 / max(lowest, COLLAPSED_V_PU), highest) * _most_gain(model.scope)
        )
        self._most_power = self._most_current * highest

    def slack(self, kind: str, element: str) -> float:
        """How far past a limit an end state may be."""
        grid = self._grid
        node = grid.branches[element].ends[0] if kind == "overload" else grid.bus_node[element]
        tolerance = 0.0 if grid.node_zone[node] in self._shedding else TOLERANCE
        return tolerance + self._inherited.get(Limit(kind, element), 0.0)  # type: ignore[arg-type]

    def capacity_pu(self, source: str) -> float | None:
        s_max_kva = self._grid.sources[source].s_max_kva
        return s_max_kva and s_max_kva / BASE_KVA * (1 + self.slack("source", source))

    def rating_pu(self, branch: Branch, side: int) -> float:
        return branch.i_max_pu[side] * (1 + self.slack("overload", branch.id))

    def inner_v2(self, branch: Branch, side: int) -> Band:
        """Behind the ideal transformer at one end."""
        (low, high), (least, most) = self.v2[branch.ends[side]], _ratios(branch, side)
        return low / most**2, high / least**2

    def most_through(self, arc: Arc) -> float:
        """The apparent power into its series impedance."""
        branch = arc.link.branch
        if branch is None:
            return self._most_power
        shunt = abs(branch.y_pu) / 2 * self.inner_v2(branch, 0)[1] if branch.y_pu else 0.0
        return min(self._most_power, self.rating_pu(branch, 0) * math.sqrt(self.v2[arc.tail][1]) + shunt)

    def most_current(self, branch: Branch) -> float:
        """In its series impedance, whatever its rating. Doubled, since the piecewise model overstates currents."""
        return 2 * self._most_current * _ratios(branch, 0)[1]

    def _most_drawn(self) -> float:
        """At nominal voltage."""
        grid, zones = self._grid, self._zones
        kva = sum(abs(grid.demand_kva(self._state, load)) for zone in zones for load in zone.loads)
        kva += sum(self._most_output_kva(unit) for zone in zones for unit in zone.generators)
        kva += sum(math.hypot(bank.step_kw, bank.step_kvar) * bank.steps for zone in zones for bank in zone.capacitors)
        shunted = (branch for zone in zones for branch in zone.branches if branch.y_pu)
        return kva / BASE_KVA + sum(abs(b.y_pu) / 2 / _ratios(b, side)[0] ** 2 for b in shunted for side in (0, 1))

    def _most_output_kva(self, unit: Generator) -> float:
        return max(unit.most_kva, abs(self._grid.output_kva(self._state, unit)))

    def _bus_voltages(self) -> dict[int, Band]:
        grid = self._grid
        highest_source = max(source.v_pu for source in grid.sources.values())
        bands = {OUTSIDE: (highest_source, highest_source)}
        for bus in (bus for zone in self._zones for bus in zone.buses):
            low, high = grid.v_limits_pu[grid.bus_node[bus]]
            high = highest_source if self._problem.passive else high + self.slack("overvoltage", bus)
            bands[grid.bus_node[bus]] = max(low - self.slack("undervoltage", bus), 0.0), high
        return bands | {grid.bus_node[bus]: (grid.sources[bus].v_pu,) * 2 for bus in self._scope.sources}

    def _terminal_voltages(self, at_buses: dict[int, Band]) -> dict[int, Band]:
        """A branch's end has no limit of its own. It is at a bus's voltage, or if open at what the other end gives."""
        low, high = min(low for low, _ in at_buses.values()), max(high for _, high in at_buses.values())
        bands = dict.fromkeys(self._scope.nodes, (low, high))
        for branch in (branch for zone in self._zones for branch in zone.branches):
            for side, node in enumerate(branch.ends):
                if node in bands and node not in at_buses:
                    here, there = _ratios(branch, side), _ratios(branch, 1 - side)
                    rise = 1 / max(abs(1 + branch.z_pu * branch.y_pu / 2), COLLAPSED_V_PU)
                    bands[node] = low * min(rise * here[0] / there[1], 1), high * max(rise * here[1] / there[0], 1)
        return bands


def _allowed(model: RestorationModel, scenario: int, path: SupplyPath) -> dict[Limit, float]:
    found: dict[Limit, float] = {}
    for subnetwork in model.scope.subnetworks:
        for limit, by_scenario in model.judge.allowance(subnetwork, path).items():
            found[limit] = max(float(by_scenario[scenario % len(by_scenario)]), found.get(limit, 0.0))
    return found


def _ratios(branch: Branch, side: int) -> Band:
    """The least and the greatest at one end."""
    if branch.tap is None:
        return branch.rated_ratios[side], branch.rated_ratios[side]
    first, last = (branch.ratios({branch.id: position})[side] for position in (branch.tap.min, branch.tap.max))
    return min(first, last), max(first, last)


def _gain(branch: Branch | None) -> float:
    """The most that its ratios multiply a current by, either way."""
    if branch is None or branch.kind == "line":
        return 1.0
    near, far = _ratios(branch, 0), _ratios(branch, 1)
    return max(near[1] / far[0], far[1] / near[0])


def _most_gain(scope: Scope) -> float:
    """The same for a whole path to a source: one link at the source, the bridges on the way, and any of the rest."""
    links = list({id(arc.link): arc.link for arc in scope.arcs}.values())
    gains = [_gain(link.branch) for link in links]
    if max(gains, default=1.0) == 1:
        return 1.0
    merged = {scope.problem.grid.bus_node[bus]: OUTSIDE for bus in scope.sources}
    edges = [(merged.get(a, a), merged.get(b, b)) for a, b in (link.ends for link in links)]
    inner = {index for index, ends in enumerate(edges) if OUTSIDE not in ends}
    bridges = inner.intersection(members[0] for members in blocks(edges) if len(members) == 1)
    around: dict[int, list[tuple[int, float]]] = defaultdict(list)
    for index, (a, b) in enumerate(edges):
        gain = gains[index] if index in bridges else 1.0
        around[a].append((b, gain))
        around[b].append((a, gain))
    order, over_bridges = [OUTSIDE], {OUTSIDE: 1.0}
    for node in order:
        for beyond, gain in around[node]:
            if beyond not in over_bridges:
                over_bridges[beyond] = over_bridges[node] * gain
                order.append(beyond)
    at_source = max((gain for index, gain in enumerate(gains) if index not in inner), default=1.0)
    return at_source * max(over_bridges.values()) * math.prod(gains[index] for index in sorted(inner - bridges))
