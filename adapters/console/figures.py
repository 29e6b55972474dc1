"""Voltages and loadings to show on the diagram."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from ...agent.grid.flow.powerflow import power_flow
from ...agent.grid.model import Grid
from ...agent.grid.state import State
from ...agent.grid.topology import trace
from ...agent.switching.steps import Step


def figures(grid: Grid, state: State) -> dict[str, Any] | None:
    """What is dark is left out. None if the power flow has no solution."""
    flow = power_flow(grid, state)
    if flow is None:
        return None
    rated = (line for line in flow.branch_kva if math.isfinite(min(grid.branches[line].i_max_pu)))
    return {
        "v_pu": {bus: round(v, 4) for bus, v in flow.v_pu.items()},
        "i_a": {line: round(flow.branch_a(line), 1) for line in flow.branch_kva},
        "loading": {line: round(flow.loading(line), 3) for line in rated},
    }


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
