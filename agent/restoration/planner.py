"""The planner's door: a request in, a checked plan out."""

import time
from collections.abc import Callable
from dataclasses import replace

from ..budget import Budget
from ..grid.links import wiring
from ..grid.model import Grid
from .explain import dark_areas, margins, unserved_kw, with_reasons
from .facts import facts
from .incumbent import Incumbent
from .passive_judge import judge_for
from .plan import Plan
from .problem import Problem
from .request import Request
from .search import Search


def warm_up(grid: Grid) -> None:
    facts(grid)
    wiring(grid)


def plan_restoration(grid: Grid, request: Request, on_progress: Callable[[Plan], None] | None = None) -> Plan:
    began = time.perf_counter()
    budget = Budget(request.options.budget_s, request.options.effort)
    problem = Problem(grid, request)
    judge = judge_for(problem, budget)
    incumbent = Incumbent(judge, budget)
    search = Search(incumbent)
    search.run(budget.share(0.8))
    if incumbent.best is None:
        incumbent.offer(problem.start.opened | (problem.base & problem.fixed))
    search.gather_equals(budget.share(0.5))
    incumbent.polish(budget)
    best = incumbent.best
    if best is None or best.route is None:
        return Plan(request.faults, (), unserved_kw(problem, problem.start)[0])
    steps = with_reasons(problem, best.route.steps)
    end = problem.start
    for step in steps:
        end = step.applied_to(end)
    kw, shed = unserved_kw(problem, end)
    plan = Plan(
        request.faults,
        tuple(steps),
        kw,
        best.score.unserved,
        shed,
        tuple(problem.changed(end.opened)),
        incumbent.proven,
        max(best.score.unserved - incumbent.floor.unserved, 0.0),
        incumbent.proof,
        dark=tuple(dark_areas(judge, end.opened)),
        margins=margins(judge, best, end),
        allowed=tuple(judge.inherited.items()),
    )
    return replace(plan, seconds=time.perf_counter() - began if budget.timed else 0.0)
