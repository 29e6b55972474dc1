"""The range of every voltage and flow in one scenario. No safe state lies outside them."""

import math

from ...grid.branches import BASE_KVA
from ...grid.flow.limits import TOLERANCE, Limit
from ...grid.network import Generator
from .model import Model
from .scope import OUTSIDE, Arc

_TERMINAL_MARGIN_PU = 0.1  # a line's end has no voltage limit of its own


class Ranges:
    """In per unit."""

    def __init__(self, model: Model, scenario: int) -> None:
        self._scope, self._grid, self._problem = model.scope, model.grid, model.problem
        self._state = model.problem.scenarios[scenario].state
        self._inherited: dict[Limit, float] = {}
        for island in model.scope.islands:
            for limit, by_scenario in model.judge.allowance(island).items():
                excess = float(by_scenario[scenario % len(by_scenario)])
                self._inherited[limit] = max(excess, self._inherited.get(limit, 0.0))
        # Shedding is sized to the limit itself, so the tolerance beyond it is no room to count on.
        self._tolerance = 0.0 if model.sheds else TOLERANCE
        self._zones = [self._grid.zones[zone] for zone in model.scope.zones]
        self.v2 = self._voltage_ranges()
        """By node: the lowest and highest squared voltage while it is energised."""
        self.most_pu = self._most_power()
        """More than any link can carry, losses included."""

    def slack(self, kind: str, element: str) -> float:
        """How far past a limit an end state may be."""
        return self._tolerance + self._inherited.get(Limit(kind, element), 0.0)  # type: ignore[arg-type]

    def capacity_pu(self, source: str) -> float | None:
        s_max_kva = self._grid.sources[source].s_max_kva
        return s_max_kva and s_max_kva / BASE_KVA * (1 + self.slack("source", source))

    def most_through(self, arc: Arc) -> float:
        branch = arc.link.branch
        if branch is None or branch.kind != "line" or branch.y_pu:
            return self.most_pu
        most_i = branch.i_max_pu[0] * (1 + self.slack("overload", branch.id))
        return min(self.most_pu, most_i * math.sqrt(self.v2[arc.tail][1]))

    def _most_power(self) -> float:
        grid, zones = self._grid, self._zones
        kva = sum(abs(grid.demand_kva(self._state, load)) for zone in zones for load in zone.loads)
        kva += sum(self._most_output_kva(unit) for zone in zones for unit in zone.generators)
        kva += sum(abs(bank.step_kvar) * bank.steps for zone in zones for bank in zone.capacitors)
        charging = sum(abs(branch.y_pu) for zone in zones for branch in zone.branches)
        lowest, highest = min(r[0] for r in self.v2.values()), max(r[1] for r in self.v2.values())
        return (kva / BASE_KVA + charging) * max(highest, 1.0) / max(lowest, 0.25)

    def _most_output_kva(self, unit: Generator) -> float:
        return max(unit.most_kva, abs(self._grid.output_kva(self._state, unit)))

    def _voltage_ranges(self) -> dict[int, tuple[float, float]]:
        grid, passive = self._grid, self._problem.passive
        highest_source = max(source.v_pu for source in grid.sources.values())
        bands = {}
        for bus in (bus for zone in self._zones for bus in zone.buses):
            low, high = grid.v_limits_pu[grid.bus_node[bus]]
            high = highest_source if passive else high + self.slack("overvoltage", bus)
            bands[grid.bus_node[bus]] = max(low - self.slack("undervoltage", bus), 0.0), high
        bands |= {grid.bus_node[bus]: (grid.sources[bus].v_pu, grid.sources[bus].v_pu) for bus in self._scope.sources}
        margin = 0.0 if passive else _TERMINAL_MARGIN_PU
        loose = min(low for low, _ in bands.values()) - margin, max(high for _, high in bands.values()) + margin
        bands = dict.fromkeys(self._scope.nodes, loose) | bands | {OUTSIDE: (highest_source, highest_source)}
        return {node: (low**2, high**2) for node, (low, high) in bands.items()}
