"""The planner's door: a request in, a checked plan out."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib import import_module

from ..budget import Budget
from ..grid.flow.limits import excesses_while_regulating
from ..grid.flow.powerflow import power_flow
from ..grid.links import wiring
from ..grid.model import Grid
from .feasibility.facts import facts
from .feasibility.problem import RestorationProblem, Score
from .methods.workbench import Workbench
from .plan import Plan
from .request import Request
from .stages.later_stages import crew_stage, passes_with_time, with_waits
from .stages.remedies import remedies
from .stages.report import Proof, plan_of, stage_results
from .stages.stage import Stage, checked, solve_stage, workbench

_FOR_REMEDIES = 0.05  # of the budget, at least
_MOST_FOR_REMEDIES_S = 0.25
_REMEDY_S_PER_UNBALANCED_BUS = 1e-4  # for the power flows that cannot be cut short


def warm_up(grid: Grid) -> None:
    """Pay now for what the first plan would otherwise have to: the network's indices, and the solver's import."""
    facts(grid)
    wiring(grid)
    if flow := power_flow(grid, grid.normal, [0], past_stiff=False):
        excesses_while_regulating(flow, 0.0)
    if grid.unbalanced:
        import_module(".search.phase_tabu.walk", __package__)
        import_module(".search.phase_tabu.skeleton", __package__).skeleton(grid)
        return
    for module in ("methods.models", "methods.routes", "methods.fuzzy", "methods.two_level", "milp.solving"):
        import_module(f".{module}", __package__)


def plan_restoration(grid: Grid, request: Request, on_progress: Callable[[Plan], None] | None = None) -> Plan:
    """The best plan found within the budget. `on_progress` is given safe plans along the way."""
    began = time.perf_counter()
    request = _as_it_applies(grid, request)
    whole = Budget(request.options.budget_s, request.options.effort)
    budget = whole.share(1 - _FOR_REMEDIES) if whole.timed else whole

    def timed(plan: Plan) -> Plan:
        return replace(plan, seconds=time.perf_counter() - began if budget.timed else 0.0)

    def report(stage: Stage) -> None:
        if on_progress:
            lost = problem.weight(problem.faulted) if crew else stage.bench.graph_bound.unserved
            plan = plan_of([stage], Proof(Score(lost, -1.0), ""))
            on_progress(
                timed(replace(plan, stages=tuple(stage_results([stage.bench], stage.bench, timed=whole.timed))))
            )

    problem = RestorationProblem(grid, request)
    crew, passing = request.policy.crew_stage and bool(problem.facts.manual), passes_with_time(problem)
    remote = budget.share(0.6) if crew else budget
    bench = workbench(problem, remote, on_progress=report if on_progress else None)
    if passing:
        stages, settled, benches = with_waits(bench, remote, crew=crew)
    else:
        stages, settled, benches = [solve_stage(bench, remote)], None, [bench]
    if crew:
        stages.append(crew_stage(stages[-1], budget))
        benches.append(stages[-1].bench)
    deciding, proof = _proof(stages, settled, passing=passing)
    plan = plan_of(stages, proof)
    plan = replace(
        plan,
        stages=tuple(stage_results(benches, deciding, timed=budget.timed)),
        alternatives=tuple(_alternatives(stages[0], proof, budget)),
    )
    if whole.timed and request.goal == "restore" and whole.seconds >= _least_for_remedies_s(grid):
        spare = Budget(min(whole.seconds * 0.8, _MOST_FOR_REMEDIES_S))
        plan = replace(plan, remedies=tuple(remedies(stages[-1], plan, spare)))
    return timed(plan)


def _least_for_remedies_s(grid: Grid) -> float:
    return len(grid.bus_ids) * _REMEDY_S_PER_UNBALANCED_BUS * grid.unbalanced


def _as_it_applies(grid: Grid, request: Request) -> Request:
    """Frozen taps are not the agent's to move. The papers' methods are of balanced networks."""
    if request.policy.regulators == "frozen":
        request = replace(request, blocked=request.blocked.union(d for d in grid.controls() if d.kind == "tap"))
    return replace(request, options=replace(request.options, method="auto")) if grid.unbalanced else request


def _proof(stages: list[Stage], settled: Workbench | None, *, passing: bool) -> tuple[Workbench, Proof]:
    """Where waiting might have restored more, only the settled network's bound holds."""
    last = stages[-1]
    waited = last.bench.load_only or any(step.wait_s for stage in stages for step in stage.steps)
    if settled and (waited or settled.incumbent.floor.unserved < last.incumbent.floor.unserved):
        return settled, Proof(settled.incumbent.floor, settled.incumbent.proof)
    if passing and not settled and last.score.unserved > last.bench.graph_bound.unserved:
        return last.bench, Proof(last.bench.graph_bound, "the graph bound")
    return last.bench, Proof(last.incumbent.floor, last.incumbent.proof)


def _alternatives(stage: Stage, proof: Proof, budget: Budget) -> Iterator[Plan]:
    incumbent, wanted = stage.incumbent, stage.problem.request.options.alternatives
    if not wanted:
        return
    for candidate in incumbent.ranked():
        if candidate is not stage.candidate and incumbent.order(candidate):
            incumbent.cheapen(candidate, budget.share(1 / (wanted + 1)))
            other = checked(stage.bench, candidate)
            if other.candidate:
                yield plan_of([other], proof)
                wanted -= 1
        if not wanted:
            return
