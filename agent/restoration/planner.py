"""The planner's door: a request in, a checked plan out."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from importlib import import_module

from ..budget import Budget
from ..grid.flow.powerflow import power_flow
from ..grid.links import wiring
from ..grid.model import Grid
from .feasibility.facts import facts
from .feasibility.problem import Problem, Score
from .plan import Plan
from .request import Request
from .stages.explain import dark_areas, margins, unserved_kw
from .stages.later_stages import crew_stage, passes_with_time, timed_stages
from .stages.stage import Stage, checked, solve_stage


def warm_up(grid: Grid) -> None:
    """Pay now for what the first plan would otherwise have to: the network's indices, and the solver's import."""
    facts(grid)
    wiring(grid)
    power_flow(grid, grid.normal, [0], past_stiff=False)
    for module in ("methods.models", "methods.fuzzy", "methods.two_level", "milp.solving"):
        import_module(f".{module}", __package__)


def plan_restoration(grid: Grid, request: Request, on_progress: Callable[[Plan], None] | None = None) -> Plan:
    """The best plan found within the budget. `on_progress` is given safe plans along the way."""
    began = time.perf_counter()
    budget = Budget(request.options.budget_s, request.options.effort)

    def timed(plan: Plan) -> Plan:
        return replace(plan, seconds=time.perf_counter() - began if budget.timed else 0.0)

    def report(stage: Stage) -> None:
        if on_progress:
            lost = problem.weight(problem.faulted) if crew else stage.graph_bound.unserved
            on_progress(timed(_plan([stage], Score(lost, -1.0), "")))

    problem = Problem(grid, request)
    crew = request.policy.crew_stage and bool(problem.facts.manual)
    passing = passes_with_time(problem)
    first = solve_stage(
        problem, budget.share(0.5) if crew or passing else budget, on_progress=report if on_progress else None
    )
    stages = [first]
    settled = None
    if passing and first.score.unserved > first.graph_bound.unserved:
        # With the generators back and the cold load gone, which no amount of waiting can beat.
        settled = solve_stage(
            Problem(grid, request, crew=crew, settled=True), budget.share(0.4), hints=[first.end.opened]
        )
        stages += timed_stages(first, settled, budget.share(0.6) if crew else budget)
    if crew:
        stages.append(crew_stage(stages[-1], budget))
    last = stages[-1].incumbent
    floor, proof = last.floor, last.proof
    waited = any(step.wait_s for stage in stages for step in stage.steps)
    if settled and (waited or settled.incumbent.floor.unserved < floor.unserved):
        floor, proof = settled.incumbent.floor, settled.incumbent.proof
    elif passing and not settled and stages[-1].score.unserved > stages[-1].graph_bound.unserved:
        floor, proof = stages[-1].graph_bound, "the graph bound"
    plan = _plan(stages, floor, proof)
    return timed(replace(plan, alternatives=tuple(_alternatives(first, floor, proof, budget))))


def _alternatives(stage: Stage, floor: Score, proof: str, budget: Budget) -> Iterator[Plan]:
    incumbent, wanted = stage.incumbent, stage.problem.request.options.alternatives
    for candidate in incumbent.ranked() if wanted else ():
        if candidate is not stage.candidate and incumbent.order(candidate):
            incumbent.cheapen(candidate, budget.share(1 / (wanted + 1)))
            other = checked(incumbent, candidate, stage.graph_bound)
            if other.candidate:
                yield _plan([other], floor, proof)
                wanted -= 1
        if not wanted:
            return


def _plan(stages: Sequence[Stage], floor: Score, proof: str) -> Plan:
    last = stages[-1]
    problem, judge, score = last.problem, last.incumbent.judge, last.score
    kw, shed_kw = unserved_kw(problem, last.end)
    verdicts = [judge.verdict(island) for island in last.candidate.islands if island.roots] if last.candidate else []
    optimal = last.candidate is not None and score <= floor
    gap_kw = max(score.unserved - floor.unserved, 0.0)
    if optimal:
        claim = f"Optimal by {proof}: no plan serves more, and none serves as much with fewer changes."
    elif gap_kw:
        claim = f"Not proven optimal: at best {gap_kw:,.1f} kW more, weighted by priority, could be restored."
    else:
        claim = "No plan serves more. It is not proven that none does so with fewer changes."
    return Plan(
        faults=problem.request.faults,
        sequence=tuple(step for stage in stages for step in stage.steps),
        unserved_kw=round(kw, 6),
        weighted_unserved_kw=score.unserved,
        shed_kw=shed_kw,
        changes=tuple(problem.changed(last.end.opened)),
        optimal=optimal,
        gap_kw=gap_kw,
        proof=claim,
        method=problem.request.options.method,
        dark=tuple(dark_areas(judge, last.end.opened)),
        margins=margins(judge, last.end),
        allowed=tuple(item for stage in stages for item in stage.incumbent.judge.inherited.items()),
        shed_for=next((v.worst for v in verdicts if v.shed), None),
        notes=tuple(dict.fromkeys(note for stage in stages for note in stage.notes)),
    )
