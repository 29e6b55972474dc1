"""From the stages, and what is proven of them, to the plan that callers see."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, get_args

from ...budget import Budget
from ..feasibility.passive_judge import judge_for
from ..feasibility.problem import RestorationProblem, Score
from ..methods.workbench import Workbench
from ..plan import Plan, StageName, StageResult
from ..search.incumbent import WORST
from .cautions import emergency_uses, unchecked_protection
from .explain import customers_off, dark_areas, margins, unserved_kw
from .stage import Stage


class Proof(NamedTuple):
    floor: Score
    """No plan scores less."""
    by: str


def plan_of(stages: Sequence[Stage], proof: Proof) -> Plan:
    last = stages[-1]
    problem, score, request = last.problem.unbound(), last.score, last.problem.request
    judge = last.incumbent.judge if problem is last.problem else judge_for(problem, Budget(0, 0))
    kw, shed_kw = unserved_kw(problem, last.end)
    verdicts = (
        [judge.verdict(subnetwork) for subnetwork in last.candidate.subnetworks if subnetwork.roots]
        if last.candidate
        else []
    )
    weighted_kw = round(score.unserved - problem.policy.switching_price_kw * score.changes, 5)
    optimal, claim = _claim(last, proof, weighted_kw)
    tripped = request.state.opened - problem.reference
    return Plan(
        faults=request.faults,
        sequence=tuple(step for stage in stages for step in stage.steps),
        unserved_kw=round(kw, 6),
        weighted_unserved_kw=weighted_kw,
        shed_kw=shed_kw,
        changes=tuple(problem.changed(last.end.opened)),
        optimal=optimal,
        gap_kw=max(score.unserved - proof.floor.unserved, 0.0),
        proof=claim,
        method=request.options.method,
        dark=tuple(dark_areas(judge, last.end.opened)),
        margins=margins(judge, last.end),
        allowed=tuple(item for stage in stages for item in stage.incumbent.judge.allowances.inherited.items()),
        shed_for=next((v.worst for v in verdicts if v.shed), None),
        notes=tuple(dict.fromkeys(note for stage in stages for note in stage.notes)),
        lockout=tuple(sorted(name for name in tripped if problem.grid.switches[name].clears_faults)),
        customers_off=customers_off(problem, last.end),
        emergency=tuple(emergency_uses(stages)),
        unchecked=tuple(unchecked_protection(last)),
    )


def _claim(last: Stage, proof: Proof, weighted_kw: float) -> tuple[bool, str]:
    """Whether it is optimal, and what is proven."""
    problem, score = last.problem, last.score
    is_best, gap_kw = last.candidate is not None and score <= proof.floor, score.unserved - proof.floor.unserved
    # The best at a price is the best by load first only if it leaves off nothing that can be reached.
    priced = problem.policy.switching_price_kw and weighted_kw > round(_out_of_reach_kw(problem), 5)
    if is_best and not priced:
        return True, f"Optimal by {proof.by}: no plan serves more, and none serves as much with fewer changes."
    if problem.policy.switching_price_kw:
        at_price = f"with each change priced at {problem.policy.switching_price_kw:g} kW"
        if gap_kw > 0:
            return False, f"Not proven optimal: {at_price}, at best {gap_kw:,.1f} kW could be gained."
        return False, f"No plan is better {at_price}, by {proof.by}. More changes might serve more."
    if gap_kw > 0:
        return False, f"Not proven optimal: at best {gap_kw:,.1f} kW more, weighted by priority, could be restored."
    return False, "No plan serves more. It is not proven that none does so with fewer changes."


def _out_of_reach_kw(problem: RestorationProblem) -> float:
    return problem.weight(sorted(problem.unbound().unreachable))


def stage_results(benches: Sequence[Workbench], deciding: Workbench, *, timed: bool) -> Iterator[StageResult]:
    """A stage that ran more than once is listed once. Its bound is of the problem whose bound the plan states."""
    for name in get_args(StageName):
        attempts = [attempt for bench in benches for attempt in bench.attempts if attempt.name == name]
        if attempts:
            telling = [attempt for attempt in deciding.attempts if attempt.name == name]
            last = [*(telling or attempts)[:1], *(each for each in telling if each.found_better or each.raised_floor)][
                -1
            ]
            planned = [a for bench in benches if not bench.problem.settled for a in bench.attempts if a.name == name]
            best = min((attempt.best for attempt in planned), default=WORST) if deciding.problem.settled else last.best
            bound = min(last.floor, last.best) if telling else deciding.incumbent.floor
            yield StageResult(
                name,
                seconds=sum(attempt.seconds for attempt in attempts) if timed else 0.0,
                model=last.model,
                found_better=any(attempt.found_better for attempt in planned),
                best_kw=best.unserved if best < WORST else None,
                bound_kw=bound.unserved if bound < WORST else 0.0,  # JSON has no infinity
            )
