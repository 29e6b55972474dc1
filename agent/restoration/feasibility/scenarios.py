"""The conditions that a plan must hold in: each hour of the period, with and without cold load and generators."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from ...grid.demand import at_hour, cold_load_factor
from ...grid.flow.batchflow import Stance
from ...grid.model import Grid
from ...grid.state import State
from ..request import Request

SETTLED = math.inf
_WHILE_SWITCHING: dict[Stance, bool] = {"standing": True, "settled": True, "low": False, "high": False}
_NOTICEABLE_COLD_LOAD = 1.01
_LAST_COLD_LOAD = 1e-3  # as a share of the load


@dataclass(frozen=True)
class TimeOff:
    """How long a load was or has been out, and how long it has been back."""

    out_s: float
    back_s: float = 0.0


@dataclass(frozen=True)
class LoadScenario:
    state: State
    """Only its loads and its generators' outputs count."""
    elapsed_s: float
    """Since the switching. A tripped generator is off until its reconnect_s has passed."""
    while_switching: bool
    """Whether the states along the way must hold in it too."""
    warm: int = 0
    """The place of the scenario of the same hour in which the generators are back and the cold load has gone."""
    lasts_s: float = math.inf
    """How long after the switching it is over by itself."""
    regulators: Stance = "frozen"

    def applied_to(self, grid: Grid, state: State) -> State:
        """`state` with these loads and outputs, and with the generators that are back by then."""
        units = grid.generators
        set_points = {name: kva for name, kva in state.generation_kva.items() if units[name].dispatchable}
        return replace(
            state,
            load_kva=self.state.load_kva,
            generation_kva={**self.state.generation_kva, **set_points},
            tripped_generators=frozenset(n for n in state.tripped_generators if units[n].reconnect_s > self.elapsed_s),
        )


def period_hours(grid: Grid, request: Request) -> list[int]:
    if not grid.profiles:
        return [0]
    if request.hour is None:
        return list(range(24))
    first = math.floor(request.hour)
    return list(range(first, max(math.ceil(request.hour + min(request.policy.period_h, 24)), first + 1)))


def hourly_states(grid: Grid, request: Request) -> list[State]:
    return [at_hour(grid, request.state, hour, request.hour) for hour in period_hours(grid, request)]


def reconnection_times(grid: Grid, state: State, *, sure: bool = False) -> list[float]:
    """Of the generators that make a difference. With `sure`, only of those that may be waited for."""
    working = (unit for unit in grid.network.generators if unit.most_kva or grid.output_kva(state, unit))
    return sorted({unit.reconnect_s for unit in working if unit.reconnect_s and not (sure and unit.may_stay_off)})


def scenarios(
    grid: Grid, request: Request, outages: Mapping[str, TimeOff], *, at_any_hour: bool, settled: bool
) -> list[LoadScenario]:
    """The first is the moment of switching."""
    returns = [] if settled else reconnection_times(grid, request.state)
    found: list[LoadScenario] = []
    for index, (hour, state) in enumerate(zip(period_hours(grid, request), hourly_states(grid, request), strict=True)):
        starts_now = index == 0 or request.hour is None or at_any_hour
        moments = [0.0, *returns[:-1]] if starts_now else [(hour - (request.hour or 0)) * 3600]
        passing = []
        for elapsed_s in moments:
            cold = _cold_loads(grid, state, outages, elapsed_s)
            if cold or (returns and elapsed_s < returns[-1]):
                lasts_s = max([*returns, *(_gone_after_s(grid, name, outages[name]) for name in cold)])
                lasts_s = math.inf if returns and any(u.may_stay_off for u in grid.network.generators) else lasts_s
                powers = replace(state, load_kva={**state.load_kva, **cold})
                passing.append(LoadScenario(powers, elapsed_s, starts_now, lasts_s=lasts_s))
        warm = len(found) + len(passing)
        found += (replace(case, warm=warm) for case in (*passing, LoadScenario(state, SETTLED, starts_now)))
    if margin := request.policy.load_margin:
        heavier = [replace(case, state=_heavier(grid, case.state, margin)) for case in found]
        found = [*heavier, *(replace(case, warm=case.warm + len(heavier)) for case in found)]
    return _in_every_stance(found) if grid.self_regulating and request.policy.regulators == "act" else found


def _in_every_stance(cases: list[LoadScenario]) -> list[LoadScenario]:
    return [
        replace(
            case,
            regulators=stance,
            while_switching=case.while_switching and passing,
            warm=case.warm * len(_WHILE_SWITCHING) + place,
        )
        for case in cases
        for place, (stance, passing) in enumerate(_WHILE_SWITCHING.items())
    ]


def _cold_loads(grid: Grid, state: State, outages: Mapping[str, TimeOff], elapsed_s: float) -> dict[str, complex]:
    least = _NOTICEABLE_COLD_LOAD if elapsed_s else 1.0
    return {
        name: grid.demand_kva(state, grid.loads[name]) * factor
        for name, outage in outages.items()
        if (factor := cold_load_factor(grid, grid.loads[name], outage.out_s, outage.back_s + elapsed_s)) > least
    }


def _gone_after_s(grid: Grid, name: str, outage: TimeOff) -> float:
    load = grid.loads[name]
    model, excess = (
        load.cold_load or grid.network.cold_load,
        cold_load_factor(grid, load, outage.out_s, outage.back_s) - 1,
    )
    return model.decay_s * math.log(max(excess / _LAST_COLD_LOAD, 1.0)) if model else 0.0


def _heavier(grid: Grid, state: State, margin: float) -> State:
    return replace(state, load_kva={x.id: grid.demand_kva(state, x) * (1 + margin) for x in grid.network.loads})
