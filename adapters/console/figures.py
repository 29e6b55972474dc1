"""Voltages and loadings to show on the diagram."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from ...agent.grid.flow.powerflow import Flow, power_flow
from ...agent.grid.model import Grid
from ...agent.grid.phases.keys import NODE_NUMBERS, PHASES
from ...agent.grid.state import State
from ...agent.grid.topology import trace
from ...agent.switching.steps import Step


def figures(grid: Grid, state: State) -> dict[str, Any] | None:
    """What is dark is left out. None if the power flow has no solution."""
    flow = power_flow(grid, state)
    if flow is None:
        return None
    rated = (line for line in flow.branch_kva if math.isfinite(min(grid.branches[line].i_max_pu)))
    found: dict[str, Any] = {
        "v_pu": {bus: round(v, 4) for bus, v in flow.v_pu.items()},
        "i_a": {line: round(flow.branch_a(line), 1) for line in flow.branch_kva},
        "loading": {line: round(flow.loading(line), 3) for line in rated},
    }
    return found | _by_phase(flow) if grid.unbalanced else found


def _by_phase(flow: Flow) -> dict[str, Any]:
    """A bus's own voltage is that of the phase nearest to a limit. A service is held to none."""
    grid, at_nodes = flow.grid, flow.v_pu_by_node
    by_phase, nearest = {}, {}
    for bus, (low, high) in zip(grid.bus_ids, grid.v_limits_pu, strict=False):
        nodes = ((phase, f"{bus}.{NODE_NUMBERS[phase]}") for phase in PHASES)
        if volts := {phase: round(at_nodes[node], 4) for phase, node in nodes if node in at_nodes}:
            by_phase[bus] = volts
            if grid.bus_node[bus] not in grid.service_nodes:
                nearest[bus] = min((min(v - low, high - v), v) for v in volts.values())[1]
    return {"v_pu": nearest, "v_pu_by_phase": by_phase}


def states_along(grid: Grid, state: State, steps: Iterable[Step]) -> Iterator[State]:
    """The start, then the state after each step. A generator that has been dark is off until the plan waits."""
    state = _with_trips(grid, state)
    yield state
    for step in steps:
        state = replace(state, tripped_generators=frozenset()) if step.wait_s else state
        state = _with_trips(grid, step.applied_to(_with_trips(grid, state)))
        yield state


def figures_after(grid: Grid, state: State, steps: Iterable[Step]) -> dict[str, Any] | None:
    *_, last = states_along(grid, state, steps)
    return figures(grid, last)


def _with_trips(grid: Grid, state: State) -> State:
    if not grid.generators:
        return state
    live = trace(grid, state).feed
    dark = {unit.id for unit in grid.network.generators if unit.reconnect_s and grid.bus_zone(unit.bus) not in live}
    return replace(state, tripped_generators=state.tripped_generators | dark)
