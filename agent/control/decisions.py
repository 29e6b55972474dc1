"""What to do next, decided afresh from all that is known. The first concern that applies has its way."""

from collections.abc import Callable

from . import commands, contact, evidence, execution, faults, guards, loads, planning, resets, supply, trips, voltage
from .context import Context, listed
from .events import Mode
from .feeders import COMMANDING_MODES, strictest
from .memory import Incident, Job
from .transitions import TRANSITIONS, Trigger

_MOST_ROUNDS = 4


def decide(ctx: Context) -> None:
    memory = ctx.memory
    was = memory.phase, memory.reason
    for _ in range(_MOST_ROUNDS):
        memory.awaited.clear()
        ctx.think_again = False
        for concern in CONCERNS:
            if concern(ctx):
                break
        if not ctx.think_again:
            break
    if memory.phase == "holding" and (memory.phase, memory.reason) != was:
        ctx.note("hold", f"holding: {memory.reason}", "alarm")


def _go(ctx: Context, trigger: Trigger, reason: str = "") -> bool:
    ctx.memory.phase, ctx.memory.reason = TRANSITIONS[ctx.memory.phase][trigger], reason
    return True


def _out_of_touch(ctx: Context) -> bool:
    memory = ctx.memory
    if contact.is_blind(ctx):
        unfinished = memory.incident or memory.openings or memory.halt
        return _go(ctx, "hold" if unfinished else "close", "no switch is reporting")
    if contact.in_roll_call(ctx):
        if memory.phase in ("watching", "holding"):
            memory.reason = "waiting for the switches to report"
        return True
    return False


def _command_in_flight(ctx: Context) -> bool:
    commands.review(ctx)
    if ctx.memory.sent and (why := why_halted(ctx)):
        _go(ctx, "hold", why)
    return ctx.memory.sent is not None


def _protection_at_work(ctx: Context) -> bool:
    voltage.review_sources(ctx)
    if why := trips.review(ctx) or faults.review_repairs(ctx):
        return _go(ctx, "trip", why)
    evidence.age_stray_flags(ctx)
    return False


def _no_incident(ctx: Context) -> bool:
    memory = ctx.memory
    if memory.incident and not _is_over(ctx, memory.incident):
        return False
    if memory.incident:
        ctx.note("closed", "the incident is over", kw=loads.dark_kw(ctx))
        memory.incident = None
        planning.start_over(ctx)
        memory.closings.clear()
        memory.restorable.clear()
        memory.opened_by_people.clear()
        if memory.halt and memory.halt.cause != "abort":
            memory.halt = None
    if why := why_halted(ctx) or _unexplained(ctx):
        return _go(ctx, "hold", why)
    _go(ctx, "close", listed(f"{o.name} {o.left_open}" for o in memory.openings))
    resets.reset_old_flags(ctx)
    return True


def _is_over(ctx: Context, incident: Incident) -> bool:
    memory = ctx.memory
    if incident.faults or supply.outage(ctx) or any(switch.unknown for switch in memory.switches.values()):
        return False
    if incident.goal == "normal" and (memory.job is None or memory.job.remaining):
        return False
    return ctx.opened == ctx.grid.normal.opened or (ctx.opened == incident.opened_before and incident.goal != "normal")


def _incident(ctx: Context) -> bool:
    memory, incident = ctx.memory, ctx.open_incident()
    if planning.modes_concerned(ctx, incident) == {"off"}:
        planning.start_over(ctx)
        return _go(ctx, "hold", "the mode is off")
    if memory.asked:
        planning.review(ctx, memory.asked)
    if memory.replan and not (memory.halt and incident.planner_failures):
        planning.ask(ctx, incident)
    if memory.job and not memory.job.remaining and not memory.halt:
        planning.think_again(ctx, incident, memory.job)
    if why := why_halted(ctx):
        return _go(ctx, "hold", why)
    if memory.asked:
        _go(ctx, "plan", "waiting for the planner")
        execution.run_ahead(ctx, incident, memory.asked)
    elif memory.job and memory.job.remaining:
        _with_steps_to_go(ctx, incident, memory.job)
    else:
        _when_done(ctx, incident)
    resets.reset_old_flags(ctx)
    return True


def awaits_approval(ctx: Context, job: Job) -> bool:
    mode = _mode_for(ctx, job)
    takes_over = mode == "automatic" and not all(step.crew for step in job.remaining) and ctx.memory.opened_by_people
    return job.approved_by is None and (mode == "approve" or bool(takes_over))


def _mode_for(ctx: Context, job: Job) -> Mode:
    return strictest(ctx.mode_of(step.device) for step in job.remaining)


def _with_steps_to_go(ctx: Context, incident: Incident, job: Job) -> None:
    step = job.remaining[0]
    if _mode_for(ctx, job) not in COMMANDING_MODES:
        _go(ctx, "offer", "the plan is advice only")
    elif awaits_approval(ctx, job):
        _go(ctx, "offer", "the plan awaits approval")
    elif step.crew or (step.setting is None and not ctx.grid.switches[step.device.id].remote):
        _go(ctx, "hand_over", f"waiting for the crew to {step}")
    else:
        _go(ctx, "release")
        ctx.memory.reason = execution.carry_out(ctx, incident, job)
        return
    # People act on what is shown, so it must not go on showing a step that has since been forbidden.
    newly_barred = guards.under_tags(ctx) - ctx.suspects - job.asked.kept_dark
    if newly_barred or any(guards.is_tagged(ctx, later.device) for later in job.remaining):
        planning.start_over(ctx)
        ctx.think_again = True


def _when_done(ctx: Context, incident: Incident) -> None:
    memory = ctx.memory
    unknown = [name for name, switch in memory.switches.items() if switch.unknown]
    if unknown:
        _go(ctx, "hold", f"the position of {listed(unknown)} is unknown")
    elif any(guards.is_avoided(ctx, device) for device in incident.refused) and set(supply.outage(ctx)) - ctx.suspects:
        _go(ctx, "hold", f"the interlocks refused a step that would restore more ({incident.refusal})")
    elif why := incident.overload or _unexplained(ctx):
        _go(ctx, "hold", why)
    else:
        if memory.phase != "restored":
            kw = loads.dark_kw(ctx)
            ctx.note("restored", f"switching is complete, with {kw:,.0f} kW unserved", kw=kw)
        job = memory.job
        _go(ctx, "finish", listed(dict.fromkeys(area.reason for area in job.plan.dark)) if job else "")


def why_halted(ctx: Context) -> str | None:
    memory = ctx.memory
    if memory.journal_failure:
        return f"the journal cannot be written: {memory.journal_failure}"
    return memory.halt.reason if memory.halt else None


def _unexplained(ctx: Context) -> str | None:
    """An outage that the agent can see and cannot act on."""
    memory = ctx.memory
    for opening in memory.openings:
        if opening.is_alarming:
            return f"{opening.name} {opening.left_open}"
    patience_s = ctx.settings.report_wait_s + ctx.settings.source_loss_s
    dead = sorted(name for name, since in memory.no_voltage.items() if not ctx.before(since + patience_s))
    if dead:
        return f"no voltage at {listed(dead)}, though no switch is known to have opened"
    flagged = evidence.overdue_flags(ctx)
    return f"fault flags at {listed(flagged)}, and no word from the protection upstream" if flagged else None


CONCERNS: tuple[Callable[[Context], bool], ...] = (
    _out_of_touch,
    _command_in_flight,
    _protection_at_work,
    _no_incident,
    _incident,
)
