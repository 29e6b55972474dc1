"""Operators' actions. Each returns why it is refused, or None once it is carried out."""

from collections.abc import Callable
from itertools import takewhile

from ..grid.state import Device
from . import checks, contact, decisions, guards, moves, planning
from .context import Context
from .effects import Refusal
from .events import OperatorAction, OperatorVerb
from .feeders import COMMANDING_MODES
from .memory import Halt, Job
from .transitions import AT_REST


def on_action(ctx: Context, action: OperatorAction) -> None:
    subject = " ".join(part for part in (action.plan_id, action.switch, action.feeder, action.mode) if part)
    asked = f"{action.operator}: {action.verb.replace('_', ' ')} {subject}".rstrip()
    if why := _VERBS[action.verb](ctx, action):
        ctx.effects.append(Refusal(why))
        ctx.note("refused", f"{asked}: refused, as {why}", "warning")
    else:
        ctx.note("operator", asked)


def _shown_job(ctx: Context, action: OperatorAction) -> Job | str:
    job = ctx.memory.job
    if action.plan_id is None:
        return "no plan is named"
    if job is None or not job.remaining:
        return "no plan is waiting"
    return job if job.asked.id == action.plan_id else f"plan {action.plan_id} is not the current one, {job.asked.id}"


def _approve(ctx: Context, action: OperatorAction) -> str | None:
    job, memory = _shown_job(ctx, action), ctx.memory
    if isinstance(job, str):
        return job
    if not decisions.awaits_approval(ctx, job):
        return "the plan is approved already" if job.approved_by else "the mode does not call for approval"
    if memory.phase != "proposed" or memory.roll_call or contact.is_blind(ctx):
        return f"the agent is {memory.phase}: {memory.reason}"
    remote = [step for step in job.remaining if not step.crew]
    # Later stages start from a state that does not exist yet. Their steps are checked when their time comes.
    first_stage = list(takewhile(lambda step: not step.wait_s, remote))
    blocked = next(filter(None, (guards.why_blocked(ctx, step.device) for step in remote)), None)
    if why := blocked or checks.breach(ctx, first_stage):
        planning.start_over(ctx)
        return f"the plan no longer holds ({why}); a new one follows"
    job.approved_by = action.operator
    return None


def _reject(ctx: Context, action: OperatorAction) -> str | None:
    job = _shown_job(ctx, action)
    if isinstance(job, str):
        return job
    job.approved_by = None
    ctx.memory.halt = ctx.memory.halt or Halt("reject", f"{action.operator} rejected plan {job.asked.id}")
    return None


def _abort(ctx: Context, action: OperatorAction) -> str | None:
    ctx.memory.halt = Halt("abort", f"aborted by {action.operator}")
    return None


def _resume(ctx: Context, action: OperatorAction) -> str | None:
    memory = ctx.memory
    if memory.journal_failure:
        return "the journal cannot be written"
    if memory.halt is None and memory.incident is None:
        return "there is nothing to resume"
    memory.halt = None
    _try_afresh(ctx)
    return None


def _try_afresh(ctx: Context) -> None:
    if incident := ctx.memory.incident:
        incident.changed_at, incident.commands, incident.planner_failures = ctx.now, 0, 0
        incident.refused.clear()
        planning.start_over(ctx)


def _set_mode(ctx: Context, action: OperatorAction) -> str | None:
    memory = ctx.memory
    if action.mode is None:
        return "no mode is named"
    if action.feeder is None:
        memory.operator_mode = action.mode
    elif action.feeder in ctx.feeders.zones:
        memory.operator_feeder_modes[action.feeder] = action.mode
    else:
        return f"{action.feeder!r} is not the head of a feeder"
    job = memory.job
    under_way = job and job.done and all(ctx.mode_of(step.device) in COMMANDING_MODES for step in job.remaining)
    if not under_way:
        planning.outdate(ctx)
    return None


def _on_switch(
    act: Callable[[Context, str, OperatorVerb], str | None],
) -> Callable[[Context, OperatorAction], str | None]:
    def checked(ctx: Context, action: OperatorAction) -> str | None:
        if action.switch is None or action.switch not in ctx.memory.switches:
            return f"there is no switch {action.switch!r}" if action.switch else "no switch is named"
        return act(ctx, action.switch, action.verb)

    return checked


def _tag(ctx: Context, name: str, verb: OperatorVerb) -> str | None:
    switch = ctx.memory.switches[name]
    if verb == "untag" and not switch.operator_tag:
        return f"{name} is tagged at the device itself" if switch.tagged else f"{name} is not tagged"
    if not (switch.tagged or switch.operator_tag):
        switch.tagged_at = ctx.now
    switch.operator_tag = verb == "tag"
    return None


def _clear_failed(ctx: Context, action: OperatorAction) -> str | None:
    """The id is a switch's, or another device's."""
    memory, name = ctx.memory, action.switch
    if name is None:
        return "no device is named"
    named = [control for control in memory.controls.values() if control.device.id == name]
    failed = [known for known in (memory.switches.get(name), *named) if known and known.failed]
    if not failed:
        return f"{name!r} is not marked failed"
    for known in failed:
        known.failed = None
    if memory.incident:
        memory.incident.changed_at = ctx.now
    return None


def _mark(ctx: Context, name: str, verb: OperatorVerb) -> str | None:
    switch, closed = ctx.memory.switches[name], verb == "mark_closed"
    if ctx.is_fresh(switch):
        return f"{name} reports its own position"
    if ctx.memory.sent and ctx.memory.sent.command.device == Device("switch", name):
        return f"a command to {name} is under way"
    if closed == switch.closed and not switch.unknown:
        return f"{name} is taken to be {'closed' if closed else 'open'} already"
    moves.on_position(ctx, name, closed=closed)
    return None


def _return_to_normal(ctx: Context, action: OperatorAction) -> str | None:
    """The operator's word that every fault is repaired."""
    memory = ctx.memory
    busy = memory.sent or memory.roll_call or memory.halt or memory.journal_failure or contact.is_blind(ctx)
    if busy or memory.phase not in AT_REST:
        return f"the agent is {memory.phase}: {memory.reason}"
    if ctx.mode == "off":
        return "the mode is off"
    if memory.incident is None and ctx.opened == ctx.grid.normal.opened and not _settings_moved(ctx):
        return "the network is in its normal state"
    incident = ctx.open_incident()
    incident.faults = [fault for fault in incident.faults if fault.source in memory.lost_sources]
    incident.goal, incident.overload, incident.overloads = "normal", None, 0
    memory.opened_by_people.clear()
    for zone in sorted(incident.affected):
        if not ctx.is_live(zone):
            memory.restorable.setdefault(zone, "fault")
    _try_afresh(ctx)
    return None


def _settings_moved(ctx: Context) -> bool:
    controls = ctx.memory.controls.values()
    return any(c.commanded and c.commanded != ctx.grid.setting(ctx.grid.normal, c.device) for c in controls)


_VERBS: dict[OperatorVerb, Callable[[Context, OperatorAction], str | None]] = {
    "approve": _approve,
    "reject": _reject,
    "abort": _abort,
    "resume": _resume,
    "set_mode": _set_mode,
    "tag": _on_switch(_tag),
    "untag": _on_switch(_tag),
    "clear_failed": _clear_failed,
    "mark_open": _on_switch(_mark),
    "mark_closed": _on_switch(_mark),
    "return_to_normal": _return_to_normal,
}
