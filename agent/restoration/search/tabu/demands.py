"""What each place of a sketch draws and must keep to, in the heaviest scenario and, with generators, the lightest."""

import numpy as np

from ....grid.branches import BASE_KVA
from ....grid.flow.limits import Limit
from ....grid.flow.sweep import Powers, Reals, Rows
from ....grid.graphs import Groups
from ...feasibility.allowances import SupplyPath
from ...feasibility.judge import Judge
from ...feasibility.scenarios import LoadScenario
from .sketch import Sketch

_PATHS: tuple[SupplyPath, ...] = "usual", "other"
# A sketch is a little wrong. It errs on the kind side, and the AC check corrects it.
_KINDER_PU, _KINDER_SHARE = 2e-4, 2e-3
_TIGHTER = 1.2
_GROWTH, _FADING, _MOST_STRESS = 1.3, 0.03, 1e4


class Demands:
    """Per unit. The first index of a power or a limit is 1 for a place whose supply has changed, then the scenario."""

    def __init__(self, sketch: Sketch, judge: Judge) -> None:
        self._sketch, problem = sketch, sketch.problem
        grid, places = problem.grid, len(sketch.around)
        self._zones = [grid.zones[zone] for zone in sketch.zones]
        by_scenario = np.array([self._drawn(case) for case in problem.scenarios]).swapaxes(0, 1)
        totals = by_scenario[1].real.sum(axis=1)
        lightest = [int(totals.argmin())] if any(zone.generators for zone in self._zones) else []
        rows = list(dict.fromkeys([int(totals.argmax()), *lightest]))
        self.drawn = by_scenario[:, rows]
        self.shunt = self._shunts()
        self.low, self.high = np.zeros((2, len(rows), places)), np.full((2, len(rows), places), np.inf)
        self.rating = np.full((2, len(rows), len(sketch.edges)), np.inf)
        for changed, path in enumerate(_PATHS):
            allowed = {
                x: by[rows] for subnetwork in sketch.subnetworks for x, by in judge.allowance(subnetwork, path).items()
            }
            self._set_limits(changed, allowed)
        self.voltage_stress, self.rating_stress = np.ones(places), np.ones(len(sketch.edges))
        """How much an excess counts at each place and on each edge."""
        self.weight, self.owed = np.zeros(places), np.zeros(places, dtype=bool)
        for index, zone in zip(sketch.zones, self._zones, strict=True):
            if zone.loads and (place := sketch.place(zone.loads[0].bus)) is not None:
                self.weight[place] += problem.zone_weight[index]
                self.owed[place] |= problem.owed[index]
        joined = Groups()
        for a, b in sketch.ends[~sketch.free].tolist():
            joined.join(a, b)
        block, drawn = np.array([joined.find(place) for place in range(places)]), np.zeros_like(self.drawn[1])
        np.add.at(drawn.T, block, self.drawn[1].T)
        self.block_weight, self.block_drawn = np.bincount(block, self.weight)[block], drawn[:, block]
        """For each place, of all that no switch parts it from."""

    def calm(self) -> None:
        self.voltage_stress[:] = self.rating_stress[:] = 1

    def stress(self, places: Rows, edges: Rows) -> None:
        """A limit that stays exceeded counts for more and more, until its load is pushed on to other feeders."""
        for stress, exceeded in ((self.voltage_stress, places), (self.rating_stress, edges)):
            stress += (1 - stress) * _FADING
            stress[exceeded] = (stress[exceeded] * _GROWTH).clip(max=_MOST_STRESS)

    def tighten(self, limit: Limit, excess: float) -> None:
        """The AC check has found this excess in a state that held here."""
        by = _TIGHTER * excess
        if limit.kind in ("undervoltage", "overvoltage") and (place := self._sketch.place(limit.element)):
            self.low[..., place] += by * (limit.kind == "undervoltage")
            self.high[..., place] -= by * (limit.kind == "overvoltage")
        for index, edge in enumerate(self._sketch.edges):
            if limit in dict(edge.ratings):
                self.rating[..., index] /= 1 + by

    def _drawn(self, case: LoadScenario) -> Powers:
        sketch, problem, grid = self._sketch, self._sketch.problem, self._sketch.problem.grid
        kva, start = np.zeros((2, len(sketch.around)), dtype=complex), problem.start
        for zone in self._zones:
            for load in zone.loads:
                kva[:, sketch.place(load.bus) or 0] += grid.demand_kva(case.state, load) * (
                    1 - start.shed.get(load.id, 0)
                )
            for unit in zone.generators:
                is_back = unit.reconnect_s <= case.elapsed_s
                if is_back or unit.id not in start.tripped_generators:
                    running = slice(2 if is_back or not problem.transfers_trip else 1)
                    output = grid.output_kva(start if unit.dispatchable else case.state, unit)
                    kva[running, sketch.place(unit.bus) or 0] -= output
        kva /= BASE_KVA
        return kva

    def _shunts(self) -> Powers:
        sketch = self._sketch
        admittance = np.zeros(len(sketch.around), dtype=complex)
        np.add.at(admittance, sketch.ends, np.array([[edge.shunt / 2] for edge in sketch.edges]))
        for bank in (bank for zone in self._zones for bank in zone.capacitors):
            steps = sketch.problem.start.capacitors.get(bank.id, bank.position)
            admittance[sketch.place(bank.bus) or 0] += steps * complex(bank.step_kw, bank.step_kvar) / BASE_KVA
        return admittance

    def _set_limits(self, changed: int, allowed: dict[Limit, Reals]) -> None:
        sketch, grid = self._sketch, self._sketch.problem.grid
        for bus in (bus for zone in self._zones for bus in zone.buses):
            if place := sketch.place(bus):
                low, high = grid.v_limits_pu[grid.bus_node[bus]]
                self.low[changed, :, place] = low - allowed.get(Limit("undervoltage", bus), 0.0) - _KINDER_PU
                self.high[changed, :, place] = high + allowed.get(Limit("overvoltage", bus), 0.0) + _KINDER_PU
        for index, edge in enumerate(sketch.edges):
            for limit, most in edge.ratings:
                rating = self.rating[changed, :, index]
                np.minimum(rating, most * (1 + _KINDER_SHARE + allowed.get(limit, 0.0)), out=rating)
