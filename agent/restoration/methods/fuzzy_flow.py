"""The fuzzy load flow: an AC power flow at each end of each alpha-cut of the loads."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ...grid.branches import BASE_KVA, base_a
from ...grid.flow.powerflow import Flow, power_flow
from ...grid.model import Grid
from ...grid.state import State
from ...grid.topology import connected
from .fuzzy_loads import FuzzyLoads
from .fuzzy_numbers import LEVELS, Fuzzy

_COLLAPSED_PU = 1e6  # the current given to a flow that has no solution: past any rating, yet finite


@dataclass(frozen=True)
class FuzzyFlow:
    """One feeder, in per unit. What is not on it carries nothing.

    Where more load always means more current and less voltage, the cuts are exact. With generators or capacitors
    a current can be least between the points that were solved.
    """

    grid: Grid
    buses: list[str]
    flows: list[list[Flow | None]]
    """By level: with the least load, and with the most."""

    def voltage(self, bus: str) -> Fuzzy:
        return self._of(lambda flow: flow.v_pu[bus], 0.0)

    def branch_current(self, branch: str) -> Fuzzy:
        """At its `from` end."""
        node = self.grid.branches[branch].ends[0]
        return self._of(lambda flow: flow.branch_a(branch) / base_a(self.grid.node_kv[node]), _COLLAPSED_PU)

    def switch_current(self, switch: str) -> Fuzzy:
        node = self.grid.switch_nodes[switch][0]
        return self._of(lambda flow: flow.switch_a(switch) / base_a(self.grid.node_kv[node]), _COLLAPSED_PU)

    def source_current(self, bus: str) -> Fuzzy:
        return self._of(lambda flow: abs(flow.source_kva[bus]) / BASE_KVA / flow.v_pu[bus], _COLLAPSED_PU)

    def _of(self, read: Callable[[Flow], float], collapsed: float) -> Fuzzy:
        return Fuzzy.spanning([[read(flow) if flow else collapsed for flow in ends] for ends in self.flows])


def fuzzy_flow(grid: Grid, state: State, loads: FuzzyLoads, zone: int) -> FuzzyFlow:
    """Of the live feeder that holds this zone."""
    zones = [grid.zones[index] for index in connected(grid, state.opened, [zone], past_stiff=False)]
    cuts = {load.id: loads.cuts_kva(load) for each in zones for load in each.loads}

    def solved(level: int, end: int) -> Flow | None:
        load_kva = {name: complex(kva[level, end]) for name, kva in cuts.items()}
        return power_flow(grid, replace(state, load_kva=load_kva), [zone], past_stiff=False)

    flows = [[solved(level, 0), solved(level, 1)] for level in range(len(LEVELS))]
    return FuzzyFlow(grid, [bus for each in zones for bus in each.buses], flows)
