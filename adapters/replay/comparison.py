"""What the agent's plan would have cost, beside what happened."""

from collections.abc import Iterable, Sequence

from ...agent.restoration.plan import Plan
from ...agent.switching.steps import Step
from .incidents import Comparison, LoggedOperation, Moment
from .outage import OutageMeter

STEP_S = 5.0
"""What one remote step is taken to need, from the command to its confirmation."""
_SAME_KW = 0.5


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def in_words(steps: Iterable[Step]) -> str:
    return ", ".join(map(str, steps)) or "nothing"


def compare(
    plan: Plan,
    planned_at: float,
    course: Sequence[Moment],
    operations: Sequence[LoggedOperation],
    meter: OutageMeter,
    until: float,
) -> Comparison:
    """Both are counted up to `until`. A repair is taken to come at the same time in each."""
    began_at = course[0].at
    ours = [moment for moment in course if moment.at <= planned_at] or [course[0]]
    at, state = planned_at, ours[-1].state
    remote = [step for step in plan.sequence if not step.crew]
    for step in remote:
        at, state = at + step.wait_s + STEP_S, step.applied_to(state)
        ours.append(meter.moment(at, state))
    end = ours[-1]
    since_plan = [moment for moment in course if moment.at > planned_at]
    # A trip that follows at once shows that a closing restored nothing.
    ends = [*(moment.at for moment in since_plan[1:]), float("inf")]
    held = [moment for moment, stop in zip(since_plan, ends, strict=False) if stop - moment.at > 0.5]
    caught_up = next((moment for moment in held if moment.customers <= end.customers + 1e-6), None)
    better = next((i for i, m in enumerate(held) if m.unserved_kw < end.unserved_kw - _SAME_KW), len(held))
    ours += (meter.moment(max(moment.at, end.at), moment.state) for moment in held[better:])
    done = [operation.step for operation in operations if operation.by == "others" and operation.at >= planned_at]
    same = [str(step) for step in done[: len(plan.sequence)]] == [str(step) for step in plan.sequence]
    agent, actual = meter.outage(ours, until), meter.outage(course, until)
    remarks = [
        f"The agent would have been done {duration(end.at - began_at)} after the trip, with {end.unserved_kw:,.0f} kW"
        f" dark, at {STEP_S:g} s a step"
        + (", and left the rest to a crew." if len(remote) < len(plan.sequence) else ".")
    ]
    if not done:
        remarks.append("The record shows no switching after the lockout.")
    elif same:
        remarks.append("The same steps were taken.")
    else:
        remarks.append(f"What was done: {in_words(done)}.")
    if caught_up and caught_up.customers < ours[0].customers:
        remarks.append(f"As much was really restored after {duration(caught_up.at - began_at)}.")
    elif done and not caught_up:
        remarks.append(f"Less was really restored: {actual.left_kw:,.0f} kW stayed dark.")
    if retripped := [op.step.device.id for op in operations if op.by == "protection" and op.at > planned_at]:
        remarks.append(f"{', '.join(dict.fromkeys(retripped))} tripped again during that switching.")
    if (saved_kwh := actual.energy_not_supplied_kwh - agent.energy_not_supplied_kwh) and done:
        minutes = actual.customer_minutes - agent.customer_minutes
        verb = "saved" if saved_kwh > 0 else "cost a further"
        remarks.append(
            f"The agent would have {verb} {abs(saved_kwh):,.1f} kWh and {abs(minutes):,.0f} customer minutes."
        )
    actual_done_s = round(caught_up.at - began_at, 3) if caught_up else None
    return Comparison(agent, round(end.at - began_at, 3), actual_done_s, same, tuple(remarks))
