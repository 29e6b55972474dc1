"""One stage of a plan: a method run on a problem, and its best sequence checked step by step."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from ...budget import Budget
from ...grid.state import State
from ...switching.interlocks import StepRules, check_step
from ...switching.isolation import shared_steps
from ...switching.steps import Step
from ..feasibility.passive_judge import judge_for
from ..feasibility.problem import RestorationProblem, Score
from ..methods.anytime import anytime, search_first
from ..methods.workbench import Workbench
from ..request import Method
from ..search.incumbent import Candidate, Incumbent
from .explain import with_reasons

# Of the budget, kept for ordering and checking the result, which takes longer on a larger network.
_LEAST_RESERVE, _RESERVE_PER_ZONE, _MOST_RESERVE = 0.05, 1.2e-4, 0.2
_EFFORT_RESERVE = 0.08


@dataclass(frozen=True)
class Stage:
    bench: Workbench
    candidate: Candidate | None
    """None if no end state passed."""
    steps: tuple[Step, ...]
    end: State
    notes: tuple[str, ...] = ()

    @property
    def incumbent(self) -> Incumbent:
        return self.bench.incumbent

    @property
    def problem(self) -> RestorationProblem:
        return self.bench.problem

    @property
    def score(self) -> Score:
        if self.candidate:
            return self.candidate.score
        problem = self.problem
        unserved = problem.weight(problem.dark_zones(self.end.opened))
        return problem.score(unserved, problem.change_cost(self.end.opened))


def workbench(
    problem: RestorationProblem,
    budget: Budget,
    *,
    hints: Iterable[frozenset[str]] = (),
    on_progress: Callable[[Stage], None] | None = None,
) -> Workbench:
    """`hints` are end states worth trying first."""
    incumbent = Incumbent(judge_for(problem, budget), budget)
    reported: list[Score] = []

    def checkpoint() -> None:
        if on_progress and incumbent.best and incumbent.score not in reported:
            reported.append(incumbent.score)
            on_progress(checked(bench, incumbent.best))

    bench = Workbench(incumbent, checkpoint)
    for opened in hints:
        incumbent.offer(opened)
    return bench


def choose_end_state(bench: Workbench, budget: Budget) -> None:
    problem = bench.problem
    _method("auto" if problem.towards is not None else problem.request.options.method)(bench, budget)
    bench.incumbent.offer_fallback()


def solve_stage(bench: Workbench, budget: Budget) -> Stage:
    by_size = min(_LEAST_RESERVE + _RESERVE_PER_ZONE * len(bench.problem.grid.zones), _MOST_RESERVE)
    choose_end_state(bench, budget.share(1 - (by_size if budget.timed else _EFFORT_RESERVE)))
    polishing = 0.05 if bench.load_only else 0.7 if bench.incumbent.proven or not budget.timed else 0.4
    return _ordered(bench, budget.share(polishing))


def draft_stage(bench: Workbench, budget: Budget) -> Stage:
    """A way station, which a later stage is to improve on. The default method spends no model on it."""
    if budget.timed and bench.problem.request.options.method == "auto":
        search_first(bench, budget)
        bench.incumbent.offer_fallback()
    else:
        choose_end_state(bench, budget.share(1 - _EFFORT_RESERVE))
    return _ordered(bench, budget.share(0.1))


def _ordered(bench: Workbench, budget: Budget) -> Stage:
    bench.incumbent.polish(budget)
    stage = checked(bench, bench.incumbent.best)
    return replace(stage, notes=(*bench.notes, *stage.notes))


def _method(name: Method) -> Callable[[Workbench, Budget], None]:
    if name == "auto":
        return anytime
    from ..methods import fuzzy, models, routes, two_level  # they load the solver, which most plans do not need

    return {
        "routes": routes.routes,
        "relaxed": models.relaxed,
        "exact": models.exact,
        "two-stage": models.two_stage,
        "two-level": two_level.two_level,
        "fuzzy": fuzzy.fuzzy,
    }[name]


def checked(bench: Workbench, candidate: Candidate | None) -> Stage:
    """The candidate's sequence, if the interlocks pass every step of it. Else isolation alone."""
    problem = bench.problem
    notes = ["No end state within the limits was found."]
    if candidate and candidate.route:
        end, notes = _walk(bench.incumbent, candidate.route.steps)
        if end is not None:
            steps = tuple(with_reasons(problem, candidate.route.steps))
            return Stage(bench, candidate, steps, end, tuple(notes))
    isolation = shared_steps(problem.grid, replace(problem.request, state=problem.start))
    end = problem.start.with_opened(problem.start.opened | {step.device.id for step in isolation})
    return Stage(bench, None, tuple(with_reasons(problem, isolation)), end, tuple(notes))


def _walk(incumbent: Incumbent, steps: Sequence[Step]) -> tuple[State | None, list[str]]:
    """The end state, or None if a step is refused, and what there is to say."""
    problem, judge = incumbent.problem, incumbent.judge
    now, state, notes, policy = problem.scenarios[0], problem.start, [], problem.policy
    allowed = {limit: float(judge.allowances.in_emergency(limit)[0]) for limit in judge.allowances.emergency}
    allowed |= {limit: max(by, allowed.get(limit, 0.0)) for limit, by in judge.allowances.inherited.items()}
    blocked, before_fault = problem.request.blocked, problem.before_fault
    guards = StepRules(
        problem.barred,
        blocked,
        allowed,
        policy.brief_paralleling,
        before_fault,
        policy.strict_limits,
        policy.until_regulated_pu,
    )
    for step in steps:
        for breach in check_step(problem.grid, now.applied_to(problem.grid, state), step, guards):
            if breach.rule != "limit" or not problem.request.options.soft_limits:
                return None, [
                    f"The best plan failed its last check at '{step}': {breach.text}. This one only isolates."
                ]
            notes.append(f"Not safe to carry out: at '{step}' {breach.text}.")
        state = step.applied_to(state)
        if problem.grid.generators:
            state = problem.with_tripped(state, problem.dark_zones(state.opened))
    if len(problem.scenarios) > 1:
        touched = problem.subnetworks.around(state.opened, (problem.grid.device_zone(step.device) for step in steps))
        touched += problem.subnetworks.around(state.opened, problem.dark_at_start)
        if not all(judge.confirmed(subnetwork, state) for subnetwork in dict.fromkeys(touched) if subnetwork.roots):
            return None, ["The best plan failed its last check, later in the period. This one only isolates."]
    return state, notes
