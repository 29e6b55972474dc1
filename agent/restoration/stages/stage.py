"""One stage of a plan: a method run on a problem, and its best sequence checked step by step."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from ...budget import Budget
from ...grid.state import State
from ...switching.interlocks import Guards, check_step
from ...switching.isolation import shared_steps
from ...switching.steps import Step
from ..feasibility.passive_judge import judge_for
from ..feasibility.problem import Problem, Score
from ..methods.anytime import anytime
from ..methods.workbench import Workbench
from ..request import Method
from ..search.incumbent import Candidate, Incumbent
from .explain import with_reasons

# Of the budget, kept for ordering and checking the result, which takes longer on a larger network.
_LEAST_RESERVE, _RESERVE_PER_ZONE, _MOST_RESERVE = 0.06, 2.5e-4, 0.2
_EFFORT_RESERVE = 0.08


@dataclass(frozen=True)
class Stage:
    incumbent: Incumbent
    candidate: Candidate | None
    """None if no end state passed."""
    steps: tuple[Step, ...]
    end: State
    graph_bound: Score
    notes: tuple[str, ...] = ()

    @property
    def problem(self) -> Problem:
        return self.incumbent.problem

    @property
    def score(self) -> Score:
        if self.candidate:
            return self.candidate.score
        problem = self.problem
        unserved = problem.weight(problem.dark_zones(self.end.opened))
        return Score(unserved, sum(map(problem.cost, problem.changed(self.end.opened)))).rounded()


def solve_stage(
    problem: Problem,
    budget: Budget,
    *,
    hints: Iterable[frozenset[str]] = (),
    on_progress: Callable[[Stage], None] | None = None,
) -> Stage:
    """`hints` are end states worth trying first."""
    incumbent = Incumbent(judge_for(problem, budget), budget)
    reported: list[Score] = []

    def checkpoint() -> None:
        if on_progress and incumbent.best and incumbent.score not in reported:
            reported.append(incumbent.score)
            on_progress(checked(incumbent, incumbent.best, bench.graph_bound))

    bench = Workbench(incumbent, checkpoint)
    for opened in hints:
        incumbent.offer(opened)
    reserve = (
        min(_LEAST_RESERVE + _RESERVE_PER_ZONE * len(problem.grid.zones), _MOST_RESERVE)
        if budget.timed
        else _EFFORT_RESERVE
    )
    _method(problem.request.options.method)(bench, budget.share(1 - reserve))
    incumbent.offer_fallback()
    incumbent.polish(budget.share(0.7 if incumbent.proven or not budget.timed else 0.4))
    stage = checked(incumbent, incumbent.best, bench.graph_bound)
    return replace(stage, notes=(*bench.notes, *stage.notes))


def _method(name: Method) -> Callable[[Workbench, Budget], None]:
    if name == "auto":
        return anytime
    from ..methods import fuzzy, models, two_level  # they load the solver, which most plans do not need

    return {
        "relaxed": models.relaxed,
        "exact": models.exact,
        "two-stage": models.two_stage,
        "two-level": two_level.two_level,
        "fuzzy": fuzzy.fuzzy,
    }[name]


def checked(incumbent: Incumbent, candidate: Candidate | None, graph_bound: Score) -> Stage:
    """The candidate's sequence, if the interlocks pass every step of it. Else isolation alone."""
    problem = incumbent.problem
    notes = ["No end state within the limits was found."]
    if candidate and candidate.route:
        end, notes = _walk(incumbent, candidate.route.steps)
        if end is not None:
            steps = tuple(with_reasons(problem, candidate.route.steps))
            return Stage(incumbent, candidate, steps, end, graph_bound, tuple(notes))
    isolation = shared_steps(problem.grid, replace(problem.request, state=problem.start))
    end = problem.start.with_opened(problem.start.opened | {step.device.id for step in isolation})
    return Stage(incumbent, None, tuple(with_reasons(problem, isolation)), end, graph_bound, tuple(notes))


def _walk(incumbent: Incumbent, steps: Sequence[Step]) -> tuple[State | None, list[str]]:
    """The end state, or None if a step is refused, and what there is to say."""
    problem, judge = incumbent.problem, incumbent.judge
    guards = Guards(problem.barred, problem.request.blocked, judge.inherited, problem.policy.brief_paralleling)
    now, state, notes = problem.scenarios[0], problem.start, []
    for step in steps:
        for breach in check_step(problem.grid, judge.in_scenario(state, now.state, now.elapsed_s), step, guards):
            if breach.rule != "limit" or not problem.request.options.soft_limits:
                return None, [
                    f"The best plan failed its last check at '{step}': {breach.text}. This one only isolates."
                ]
            notes.append(f"Not safe to carry out: at '{step}' {breach.text}.")
        state = step.applied_to(state)
        if problem.grid.generators:
            state = problem.with_tripped(state, problem.dark_zones(state.opened))
    if len(problem.scenarios) > 1:
        touched = problem.islands.around(state.opened, (problem.grid.device_zone(step.device) for step in steps))
        touched += problem.islands.around(state.opened, problem.dark_at_start)
        if not all(judge.confirmed(island, state) for island in dict.fromkeys(touched) if island.roots):
            return None, ["The best plan failed its last check, later in the period. This one only isolates."]
    return state, notes
