"""How demand changes with the hour and with the time a load has been out."""

import math
from dataclasses import replace

from .model import Grid
from .network import Load
from .state import State

_LEAST_FACTOR = 0.02  # below it, a measurement says nothing about the rest of the day


def at_hour(grid: Grid, state: State, hour: float, measured_at: float | None = None) -> State:
    """`state` with its loads and fixed generators at `hour` of the day.

    Powers that `state` gives were seen at the hour `measured_at`, and are scaled along their profiles from there.
    Without it, they are taken like the file's: as the power at a factor of 1.
    """

    def scaled(stated: complex, given: complex | None, profile: str) -> complex:
        hourly = grid.profiles[profile]
        then = 1.0 if measured_at is None else hourly[int(measured_at) % 24]
        return (stated if given is None or then < _LEAST_FACTOR else given / then) * hourly[int(hour) % 24]

    if not grid.profiles:
        return state
    loads = {
        load.id: scaled(complex(load.p_kw, load.q_kvar), state.load_kva.get(load.id), load.profile)
        for load in grid.network.loads
        if load.profile
    }
    generation = {
        unit.id: scaled(complex(unit.p_kw, unit.q_kvar), state.generation_kva.get(unit.id), unit.profile)
        for unit in grid.network.generators
        if unit.profile and not unit.dispatchable
    }
    return replace(state, load_kva={**state.load_kva, **loads}, generation_kva={**state.generation_kva, **generation})


def cold_load_factor(grid: Grid, load: Load, out_s: float, back_s: float = 0.0) -> float:
    """Demand as a multiple of normal, `back_s` after the end of an outage that lasted `out_s`."""
    cold = load.cold_load or grid.network.cold_load
    if cold is None:
        return 1.0
    return 1 + (cold.peak - 1) * (1 - math.exp(-out_s / cold.rise_s)) * math.exp(-back_s / cold.decay_s)
