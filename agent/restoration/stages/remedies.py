"""Which one option would restore more than the plan does."""

from collections.abc import Iterator
from dataclasses import replace

from ...budget import Budget
from ..feasibility.passive_judge import judge_for
from ..feasibility.problem import RestorationProblem
from ..methods.anytime import search_briefly
from ..methods.workbench import Workbench
from ..plan import Plan, Remedy
from ..request import Request
from ..search.incumbent import Candidate, Incumbent
from .stage import Stage

_EMERGENCY_MULTIPLES = 1.05, 1.1, 1.2
_EMERGENCY_SAGS_PU = 0.005, 0.01, 0.02
_LEAST_GAIN_KW = 0.5

Trial = tuple[str, Request]


def remedies(stage: Stage, plan: Plan, budget: Budget) -> Iterator[Remedy]:
    """Each is shown by an end state that has a safe sequence with the option, and none without it."""
    ladders = list(_ladders(stage, plan))
    for done, ladder in enumerate(ladders):
        share = budget.share(1 / (len(ladders) - done))
        for rung, (option, request) in enumerate(ladder):
            found = _best_with(stage, request, share.share(1 / min(len(ladder) - rung, 2))) if share.left else None
            gain_kw = found and plan.weighted_unserved_kw - _weighted_kw(request, found)
            if found and gain_kw and gain_kw > _LEAST_GAIN_KW and _needs_the_option(stage, request, found):
                yield Remedy(
                    option, round(gain_kw, 3), any(load.priority != 1 for load in stage.problem.grid.network.loads)
                )
                break


def _weighted_kw(request: Request, candidate: Candidate) -> float:
    return candidate.score.unserved - request.policy.switching_price_kw * candidate.score.changes


def _ladders(stage: Stage, plan: Plan) -> Iterator[list[Trial]]:
    """The options that could bear on what is left off. Within a ladder, the mildest comes first."""
    problem, request, policy = stage.problem, stage.problem.request, stage.problem.policy

    def trial(option: str, **changes: float | bool) -> Trial:
        return option, replace(request, policy=replace(policy, **changes))  # type: ignore[arg-type]

    if not policy.crew_stage and problem.facts.manual and plan.unserved_kw > plan.dark_kw("faulted"):
        yield [trial("leaving out --remote-only", crew_stage=True)]
    if not plan.limited_kw:
        return
    kinds = {limit.kind for limit in (plan.shed_for, *(area.bottleneck for area in plan.dark)) if limit}
    if kinds & {"overload", "source"}:
        yield [trial(f"--emergency {x}", emergency=x) for x in _EMERGENCY_MULTIPLES if x > policy.emergency]
    if "undervoltage" in kinds:
        sags = (sag for sag in _EMERGENCY_SAGS_PU if sag > policy.emergency_v_pu)
        yield [trial(f"--emergency-voltage {sag}", emergency_v_pu=sag) for sag in sags]
    durations = {rating.duration_s for rating in stage.incumbent.judge.allowances.emergency.values()}
    if too_short := sorted((duration_s for duration_s in durations if duration_s < policy.relief_s), reverse=True):
        yield [trial(f"--relief-time {duration_s:g}", relief_s=duration_s) for duration_s in too_short]
    if policy.switching_price_kw:
        yield [trial("leaving out --switching-price", switching_price_kw=0.0)]
    if policy.load_margin:
        yield [trial("leaving out --load-margin", load_margin=0.0)]
    if policy.strict_limits:
        yield [trial("leaving out --strict-limits", strict_limits=False)]
    elif not policy.tolerate_prefault and stage.incumbent.judge.allowances.has_usual_excess:
        yield [trial("--tolerate-prefault", tolerate_prefault=True)]
    if not policy.interrupt_healthy:
        yield [trial("leaving out --never-interrupt", interrupt_healthy=True)]
    if not policy.brief_paralleling and (not policy.interrupt_healthy or problem.transfers_trip):
        yield [trial("--brief-paralleling", brief_paralleling=True)]
    if not policy.drop_healthy and len({load.priority for load in problem.grid.network.loads}) > 1:
        yield [trial("--drop-healthy", drop_healthy=True)]


def _best_with(stage: Stage, request: Request, budget: Budget) -> Candidate | None:
    request = replace(request, options=replace(request.options, alternatives=0))
    problem = RestorationProblem(stage.problem.grid, request, crew=request.policy.crew_stage)
    bench = Workbench(Incumbent(judge_for(problem, budget), budget), lambda: None)
    bench.incumbent.offer_fallback()
    if stage.candidate:
        bench.incumbent.offer(stage.end.opened | (problem.base & problem.fixed))
    search_briefly(bench, budget)
    return bench.incumbent.best


def _needs_the_option(stage: Stage, request: Request, found: Candidate) -> bool:
    """Otherwise the plan in hand is only not the best, as its gap says."""
    incumbent, opened = stage.incumbent, found.target.opened
    if incumbent.load_settled or request.policy.switching_price_kw != stage.problem.policy.switching_price_kw:
        return True
    if not stage.problem.inoperable.isdisjoint(opened ^ stage.problem.start.opened):
        return True
    without = incumbent.assess(opened)
    return without is None or without.score > found.score or not incumbent.order(without)
