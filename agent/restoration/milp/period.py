"""One scenario as the electrical parts see it."""

import math
from collections import defaultdict

from ...grid.branches import BASE_KVA
from ...grid.flow.limits import TOLERANCE, Limit
from ...grid.network import Generator, Load
from ..feasibility.scenarios import Scenario
from .model import Model, Term
from .scope import OUTSIDE, Arc

_TERMINAL_MARGIN_PU = 0.1  # a line's end has no voltage limit of its own


class Period:
    """One scenario's limits, and the power that leaves each node, in per unit."""

    def __init__(self, model: Model, scenario: Scenario, row: int) -> None:
        self.model, self.scenario, self._row = model, scenario, row
        self.grid, self.problem = model.grid, model.problem
        self._allowance = {}
        for island in model.scope.islands:
            self._allowance = model.judge.allowance(island)
        # Shedding is sized to the limit itself, so the tolerance beyond it is no room to count on.
        self._tolerance = 0.0 if any(key[2] == "shed" for key in model.controls) else TOLERANCE
        self.zones = [self.grid.zones[zone] for zone in model.scope.zones]
        self.sources = [self.grid.sources[bus] for zone in self.zones for bus in zone.sources]
        self.p_out: dict[int, list[Term]] = defaultdict(list)
        self.q_out: dict[int, list[Term]] = defaultdict(list)
        self.v2_range = self._voltage_ranges()
        drawn = sum(abs(self.demand_pu(load)) for zone in self.zones for load in zone.loads)
        given = sum(map(self._most_output_kva, (unit for zone in self.zones for unit in zone.generators)))
        given += sum(abs(bank.step_kvar) * bank.steps for zone in self.zones for bank in zone.capacitors)
        charging = sum(abs(branch.y_pu) for zone in self.zones for branch in zone.branches)
        lowest, highest = min(r[0] for r in self.v2_range.values()), max(r[1] for r in self.v2_range.values())
        self.most_pu = (drawn + given / BASE_KVA + charging) * max(highest, 1.0) / max(lowest, 0.25)
        """More than any link can carry, losses included."""

    def slack(self, kind: str, element: str) -> float:
        inherited = self._allowance.get(Limit(kind, element))  # type: ignore[arg-type]
        return self._tolerance + (0.0 if inherited is None else float(inherited[self._row % len(inherited)]))

    def demand_pu(self, load: Load) -> complex:
        kept = 0.0 if self.shedding(load) else self.problem.start.shed.get(load.id, 0.0)
        return self.grid.demand_kva(self.scenario.state, load) * (1 - kept) / BASE_KVA

    def shedding(self, load: Load) -> list[Term]:
        controls = self.model.controls
        return [
            controls[key][1] for key in (("load", load.id, "shed"), ("load", load.id, "rejected")) if key in controls
        ]

    def output_pu(self, unit: Generator) -> tuple[Term, Term]:
        model = self.model
        if unit.id in self.problem.start.tripped_generators and unit.reconnect_s > self.scenario.elapsed_s:
            return 0.0, 0.0
        if ("generator", unit.id, "p_kw") in model.controls:
            p, q = (model.controls["generator", unit.id, part][1] / BASE_KVA for part in ("p_kw", "q_kvar"))
            return p, q
        output, live = self.grid.output_kva(self.scenario.state, unit), model.node_live(self.grid.bus_node[unit.bus])
        return output.real / BASE_KVA * live, output.imag / BASE_KVA * live

    def most_through(self, arc: Arc) -> float:
        branch = arc.link.branch
        if branch is None or branch.kind != "line" or branch.y_pu:
            return self.most_pu
        most_i = branch.i_max_pu[0] * (1 + self.slack("overload", branch.id))
        return min(self.most_pu, most_i * math.sqrt(self.v2_range[arc.tail][1]))

    def _most_output_kva(self, unit: Generator) -> float:
        return max(unit.most_kva, abs(self.grid.output_kva(self.scenario.state, unit)))

    def _voltage_ranges(self) -> dict[int, tuple[float, float]]:
        grid = self.grid
        highest_source = max(source.v_pu for source in grid.sources.values())
        bands = {}
        for bus in (bus for zone in self.zones for bus in zone.buses):
            low, high = grid.v_limits_pu[grid.bus_node[bus]]
            high = highest_source if self.problem.passive else high + self.slack("overvoltage", bus)
            bands[grid.bus_node[bus]] = max(low - self.slack("undervoltage", bus), 0.0), high
        bands |= {grid.bus_node[source.bus]: (source.v_pu, source.v_pu) for source in self.sources}
        margin = 0.0 if self.problem.passive else _TERMINAL_MARGIN_PU
        loose = min(low for low, _ in bands.values()) - margin, max(high for _, high in bands.values()) + margin
        bands = dict.fromkeys(self.model.scope.nodes, loose) | bands | {OUTSIDE: (highest_source, highest_source)}
        return {node: (low**2, high**2) for node, (low, high) in bands.items()}


def periods(model: Model) -> list[Period]:
    return [Period(model, case, row) for case, row in zip(model.scenarios, model.scenario_rows, strict=True)]


def arc_flow(model: Model, arc: Arc, most: float) -> Term:
    one_way = model.problem.passive and arc.switch is not None
    flow = model.amount(0.0 if one_way else -most, most)
    if arc.switch is not None:
        model.require(flow <= most * model.feeds[arc], one_way or flow >= -most * model.feeds[arc])
    return flow
