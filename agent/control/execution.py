"""Carrying out the next step, or finding out why not."""

from ..switching.isolation import shared_steps
from ..switching.steps import Step
from . import checks, commands, guards, planning, resets
from .context import Context
from .memory import Asked, Halt, Incident, Job


def carry_out(ctx: Context, incident: Incident, job: Job) -> str:
    """Returns what the agent is now waiting for."""
    remaining = job.remaining
    step = remaining[0]
    if ctx.before(job.stepped_at + step.wait_s):
        return f"waiting {step.wait_s:.0f} s for generators to return or cold load to decay, before {step}"
    # The whole remote stage is looked at, so that nobody is interrupted for a step that cannot follow.
    for ahead in (later for later in remaining if not later.crew):
        if why := guards.why_blocked(ctx, ahead.device):
            if guards.is_silent(ctx, ahead.device) and _has_patience(ctx, ahead):
                return f"waiting, as {why}"
            return _give_up(ctx, f"{ahead}: {why}")
    return _attempt(ctx, incident, step)


def run_ahead(ctx: Context, incident: Incident, asked: Asked) -> None:
    """While the planner works, take the steps that any plan will hold."""
    if incident.goal != "restore" or ctx.memory.opened_by_people or ctx.before(asked.at + ctx.settings.plan_wait_s):
        return
    if asked.shared is None:
        asked.shared = list(shared_steps(ctx.grid, planning.build_request(ctx, incident, asked)))
    step = next((step for step in asked.shared if step not in asked.done), None)
    if step and not step.crew and ctx.mode_of(step.device) == "automatic" and not guards.why_blocked(ctx, step.device):
        _attempt(ctx, incident, step)


def _attempt(ctx: Context, incident: Incident, step: Step) -> str:
    memory = ctx.memory
    if ctx.before(memory.pause_until):
        return "waiting to send again"
    if why := checks.reason_to_wait(ctx, step):
        return why
    if incident.commands >= ctx.settings.most_commands:
        return _halt(ctx, f"{incident.commands} commands have not ended the incident")
    if why := checks.measured_current(ctx, step) or checks.measured_voltage(ctx, step):
        if _has_patience(ctx, step):
            return f"waiting, as {why}"
        if step.action == "close" or not any(map(ctx.is_live, checks.sides(ctx, step))):
            return _halt(ctx, why)  # the network is not as the agent believes
        return _refuse(ctx, incident, step, why)
    if why := checks.breach(ctx, [step]):
        return _refuse(ctx, incident, step, why)
    if why := resets.reset_before(ctx, step):
        return why
    commands.send(ctx, step)
    return f"waiting for {step.device.id} to confirm"


def _has_patience(ctx: Context, step: Step) -> bool:
    """A device's last word may just be old. Whether there is still time for its next."""
    memory = ctx.memory
    if memory.doubted_at is None:
        memory.doubted_at = ctx.now
    awaited = [step.device.id] if step.device.kind == "switch" else []
    return ctx.before(memory.doubted_at + ctx.settings.report_wait_s, awaited)


def _refuse(ctx: Context, incident: Incident, step: Step, why: str) -> str:
    incident.refused.append(step.device)
    incident.refusal = why
    return _give_up(ctx, why)


def _give_up(ctx: Context, why: str) -> str:
    ctx.note("interlock", f"{why}; planning again", "warning")
    planning.start_over(ctx)
    ctx.think_again = True
    return why


def _halt(ctx: Context, why: str) -> str:
    ctx.memory.halt = Halt("surprise", why)
    ctx.think_again = True
    return why
