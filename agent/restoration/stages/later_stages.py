"""What follows the first stage: waits for generators and cold load, then the work that needs a crew."""

from collections.abc import Iterable
from dataclasses import replace

from ...budget import Budget
from ...grid.demand import cold_load_factor
from ..feasibility.problem import RestorationProblem
from ..feasibility.scenarios import TimeOff, reconnection_times
from ..methods.workbench import Workbench
from ..search.incumbent import Candidate
from .out_of_reach import tightened
from .stage import Stage, choose_end_state, draft_stage, solve_stage, workbench

_MOST_WAITS = 8
_BEFORE_ANY_WAIT = 0.3  # of the budget
_NOTICEABLE_COLD_LOAD = 1.02
_PICK_UP_EFFORT = 40


def passes_with_time(problem: RestorationProblem) -> bool:
    """Whether some of what limits it is a tripped generator or cold load."""
    grid = problem.grid
    loads = ((grid.loads[name], outage) for name, outage in problem.outages.items())
    return not problem.passive and (
        bool(reconnection_times(grid, problem.start, sure=True))
        or any(cold_load_factor(grid, load, outage.out_s, outage.back_s) > 1 for load, outage in loads)
    )


def with_waits(
    bench: Workbench, budget: Budget, *, crew: bool
) -> tuple[list[Stage], Workbench | None, list[Workbench]]:
    """The stages that restore most in the end, the bound that no waiting can beat if one was needed, and all tried.

    After each wait the next stage is planned afresh. Switching only once, and then just picking up load, is kinder to
    the customers, and so is restoring as much with no wait at all. What time is left goes to those two.
    """
    problem, first = bench.problem, draft_stage(bench, budget.share(_BEFORE_ANY_WAIT))
    if first.score.unserved <= bench.graph_bound.unserved:
        return [solve_stage(bench, budget)], None, [bench]
    at_rest = RestorationProblem(problem.grid, problem.request, crew=crew, settled=True)
    settled = workbench(at_rest, budget, hints=[first.end.opened])
    choose_end_state(settled, budget.share(0.4))
    best, chains, tried = settled.incumbent.best, [[first]], list[Stage]()
    if best and best.score.unserved < first.score.unserved:
        chains.append(afresh := _timed_stages(first, best, budget.share(0.8), tried))
        target = afresh[-1].end.opened if afresh[-1].score.unserved <= best.score.unserved else best.target.opened
        if budget.left and problem.inoperable.isdisjoint(target ^ problem.start.opened):
            share = budget.share(0.6)
            tried.append(start := _picked_up(RestorationProblem(problem.grid, problem.request, towards=target), share))
            chains += [_timed_stages(start, best, share, tried)] if start.candidate else []
    benches, last = [bench, settled, *(stage.bench for stage in tried)], min(chains, key=_rank)[-1]
    if budget.timed and settled.incumbent.load_settled and settled.incumbent.floor.unserved < last.score.unserved:
        settled, more = tightened(settled, last, budget.share(0.5))
        benches += more
    if budget.left or not any(attempt.model for each in benches for attempt in each.attempts):
        chains[0] = [solve_stage(bench, budget)]
    return min(chains, key=_rank), settled, benches


def _rank(chain: list[Stage]) -> tuple[float, bool, int]:
    return chain[-1].score.unserved, len(chain) > 1, sum(len(stage.steps) for stage in chain)


def _picked_up(problem: RestorationProblem, budget: Budget, hints: Iterable[frozenset[str]] = ()) -> Stage:
    share = budget.share(0.3).capped(_PICK_UP_EFFORT)
    return solve_stage(workbench(problem, share, hints=hints), share)


def _timed_stages(first: Stage, best: Candidate, budget: Budget, tried: list[Stage]) -> list[Stage]:
    """Wait, and plan again from there, for as long as that restores more."""
    stages, waited_s, elapsed_s = [first], 0.0, 0.0
    for _ in range(_MOST_WAITS):
        last = stages[-1]
        longer_s = _next_wait_s(last, waited_s)
        if last.score.unserved <= best.score.unserved or longer_s is None or not budget.left:
            break
        waited_s, hints = longer_s, (last.end.opened, best.target.opened)
        for towards in dict.fromkeys([last.problem.towards, None]):
            problem = _after_waiting(last, waited_s, elapsed_s + waited_s, towards=towards)
            if towards is None:
                stage = draft_stage(workbench(problem, budget, hints=hints), budget.share(0.6))
            else:
                stage = _picked_up(problem, budget, hints)
            tried.append(stage)
            if stage.steps and stage.candidate and stage.score.unserved < last.score.unserved:
                opening = replace(stage.steps[0], wait_s=waited_s)
                stages.append(replace(stage, steps=(opening, *stage.steps[1:])))
                elapsed_s, waited_s = elapsed_s + waited_s, 0.0
                break
    return stages


def crew_stage(last: Stage, budget: Budget) -> Stage:
    """The best that every switch can do, from where remote control leaves off."""
    problem = _after_waiting(last, 0.0, 0.0, crew=True)
    stage = solve_stage(workbench(problem, budget, hints=[last.end.opened | (problem.base & problem.fixed)]), budget)
    return replace(stage, steps=tuple(replace(step, crew=True) for step in stage.steps))


def _next_wait_s(stage: Stage, waited_s: float) -> float | None:
    """When the next generator is back, or the cold load has decayed by one more time constant."""
    problem, grid = stage.problem, stage.problem.grid
    dark = problem.dark_zones(stage.end.opened)
    units = (grid.generators[name] for name in stage.end.tripped_generators)
    times = [unit.reconnect_s for unit in units if grid.bus_zone(unit.bus) not in dark and not unit.may_stay_off]
    off = set(problem.loads_off(stage.end))
    for load, outage in ((grid.loads[name], outage) for name, outage in problem.outages.items() if name not in off):
        cold = load.cold_load or grid.network.cold_load
        if cold and cold_load_factor(grid, load, outage.out_s, outage.back_s + waited_s) > _NOTICEABLE_COLD_LOAD:
            times.append(waited_s + cold.decay_s)
    return min((time_s for time_s in times if time_s > waited_s), default=None)


def _after_waiting(
    stage: Stage, wait_s: float, elapsed_s: float, *, crew: bool = False, towards: frozenset[str] | None = None
) -> RestorationProblem:
    problem, grid = stage.problem, stage.problem.grid
    off = set(problem.loads_off(stage.end))
    outages = {
        name: TimeOff(outage.out_s + wait_s) if name in off else TimeOff(outage.out_s, outage.back_s + wait_s)
        for name, outage in problem.outages.items()
    }
    tripped = map(grid.generators.__getitem__, stage.end.tripped_generators)
    still_off = frozenset(unit.id for unit in tripped if unit.reconnect_s > wait_s or unit.may_stay_off)
    hour = problem.request.hour
    later_hour = crew or (hour is not None and int(hour + elapsed_s / 3600) > int(hour))
    start = replace(stage.end, tripped_generators=still_off)
    return RestorationProblem(
        grid,
        problem.request,
        start=start,
        crew=crew,
        outages=outages,
        at_any_hour=later_hour,
        towards=towards,
        has_waited=not crew,
        interrupted=problem.interrupted | _interrupted_in(stage),
    )


def _interrupted_in(stage: Stage) -> set[int]:
    """The zones that had supply back, and that one of its steps switched off."""
    problem, found = stage.problem, set[int]()
    state, dark = problem.start, problem.dark_at_start
    for step in stage.steps:
        state = step.applied_to(state)
        before, dark = dark, problem.dark_zones(state.opened)
        found |= dark.keys() - before.keys()
    return found & stage.incumbent.rules.restoring
