"""One command at a time: sent once, then confirmed by the device's own state or given up."""

from math import isclose

from ..grid.state import Device, Setting
from ..switching.steps import Step
from . import checks, faults, loads, planning, supply
from .context import Context
from .effects import Command
from .events import CommandResult
from .memory import NEVER, Closing, Sent, SettingMemory, SwitchMemory
from .transitions import COMMANDING

_RESEND_S = 1.0


def send(ctx: Context, step: Step) -> None:
    memory, confirm_s = ctx.memory, ctx.settings.confirm_s
    if memory.sent or memory.phase not in COMMANDING or memory.incident is None:
        raise AssertionError(f"{step} cannot be commanded while {memory.phase}")
    # It expires halfway, so that a device that takes it at the last moment can still move and report.
    command = Command(ctx.new_id(), step.device, step.action, ctx.now + confirm_s / 2, step.setting)
    memory.sent = Sent(command, step, ctx.now + confirm_s, checks.energised_by(ctx, step))
    memory.incident.commands += 1
    memory.incident.released = True
    own_setting(ctx, step)
    ctx.effects.append(command)
    ctx.note("command", f"{step}: {step.reason}" if step.reason else str(step))
    ctx.before(memory.sent.confirm_by)


def own_setting(ctx: Context, step: Step) -> None:
    if isinstance(known := ctx.device(step.device), SettingMemory) and step.setting:
        # The larger share, so that a load is still the agent's own if its reconnection fails.
        earlier = known.setting if known.commanded else None
        known.commanded = max(step.setting, earlier or step.setting, key=lambda setting: setting.shed or 0.0)


def is_set(asked: Setting | None, reported: Setting) -> bool:
    """Within what a register's scaling, or a generator's regulation, leaves."""
    if asked is None or asked.position != reported.position:
        return False
    pairs = (asked.p_kw, reported.p_kw, 1.0), (asked.q_kvar, reported.q_kvar, 1.0), (asked.shed, reported.shed, 0.001)
    return all(a is None or isclose(a, b or 0.0, rel_tol=0.002, abs_tol=tolerance) for a, b, tolerance in pairs)


def confirm(ctx: Context) -> None:
    memory = ctx.memory
    sent, memory.sent = memory.sent, None
    if sent is None:
        return
    memory.overdue = [late for late in memory.overdue if late.step != sent.step]
    if isinstance(known := ctx.device(sent.step.device), SettingMemory):
        known.commanded, memory.switched_at = sent.step.setting, ctx.now
    _remember_closing(ctx, sent.step.device.id, sent.energises)
    planning.mark_done(ctx, sent.step)
    ctx.note("confirmed", f"{sent.step}: confirmed", kw=loads.dark_kw(ctx))


def _remember_closing(ctx: Context, name: str, energised: frozenset[int]) -> None:
    memory = ctx.memory
    if energised:
        memory.closings = [*memory.closings, Closing(name, ctx.now, energised)][-ctx.settings.most_commands :]


def on_result(ctx: Context, result: CommandResult) -> bool:
    sent = ctx.memory.sent
    if sent is None or sent.command.id != result.command_id:
        return False
    if result.ok:
        sent.excused = False  # it did arrive
    elif result.unsent or ctx.memory.journal_failure:
        ctx.memory.sent = None
        ctx.memory.pause_until = ctx.now + _RESEND_S
        ctx.note("unsent", f"{sent.step}: not sent ({result.reason})", "warning")
    else:
        fail(ctx, f"it refused to {sent.step.action}" + (f" ({result.reason})" if result.reason else ""))
    return not result.ok


def is_overdue(ctx: Context, sent: Sent) -> bool:
    return not ctx.before(sent.confirm_by)


def review(ctx: Context) -> None:
    """Give up on a command that is overdue."""
    memory, sent = ctx.memory, ctx.memory.sent
    memory.overdue = [
        late
        for late in memory.overdue
        if ctx.now < late.confirm_by + ctx.settings.confirm_s or ctx.device(late.step.device).unknown
    ]
    if sent is None or not is_overdue(ctx, sent):
        return
    known, name = ctx.device(sent.step.device), sent.step.device.id
    # Only a report made after the command expired shows that it was not carried out.
    answered = not known.cut_off and known.heard_at > sent.command.expires
    if isinstance(known, SwitchMemory):
        known.unanswered = sent.step.action == "close"
    memory.overdue.append(sent)  # even one that may never have arrived may be on its way to moving the device
    if answered and sent.excused:
        memory.sent = None
        ctx.note("unsent", f"{sent.step}: it may never have arrived", "warning")
        _allow_for_unseen_trip(ctx, sent)
        return
    if answered:
        fail(ctx, f"it did not {sent.step.action}")
        _allow_for_unseen_trip(ctx, sent)
        return
    if sent.excused:
        memory.sent = None
        planning.start_over(ctx)
    else:
        fail(ctx, "it did not answer")
    known.unknown = True
    if sent.step.action == "close":
        supply.move(ctx, name, closed=True, by_plan=True)
        _remember_closing(ctx, name, sent.energises)
    ctx.note("unknown", f"the position of {name} is unknown until it reports", "alarm")


def _allow_for_unseen_trip(ctx: Context, sent: Sent) -> None:
    """A breaker can close and trip between two reports. Only a clear flag, or a denial of lockout, rules that out."""
    name = sent.step.device.id
    if sent.step.action != "close" or not ctx.grid.switches[name].clears_faults:
        return
    switch = ctx.memory.switches[name]
    report, sent_at = switch.report, sent.confirm_by - ctx.settings.confirm_s
    if switch.flag_at is None:
        has_flag = switch.cleared_at != NEVER or ctx.settings.absent_flag_is_clear
        cleared = has_flag or (report is not None and (report.fault is False or report.lockout is False))
    else:
        cleared = switch.flag_at < sent_at and report is not None and report.lockout is False
    if not cleared:
        faults.condemn(ctx, sent.energises, f"{name} may have closed onto a fault and tripped", name)


def on_trip_unclosed(ctx: Context, sent: Sent) -> None:
    """It was told to close, and reports a new lockout instead."""
    name = sent.step.device.id
    fail(ctx, "it closed and tripped again")
    faults.condemn(ctx, sent.energises, f"{name} closed onto a fault and tripped", name)


def fail(ctx: Context, why: str) -> None:
    sent, ctx.memory.sent = ctx.memory.sent, None
    if sent is not None:
        ctx.device(sent.step.device).failed = why
        ctx.note("failed", f"{sent.step.device.id} is marked failed: {why}", "alarm")
        planning.start_over(ctx)


def on_late_answer(ctx: Context, name: str, *, closed: bool) -> None:
    memory, switch = ctx.memory, ctx.memory.switches[name]
    switch.unknown = False
    if closed != switch.closed:
        if closed and any(map(ctx.is_live, ctx.grid.switch_zones[name])):
            _remember_closing(ctx, name, frozenset(ctx.dark_beside(name)))
        supply.move(ctx, name, closed=closed, by_plan=True)
    ctx.note("answered", f"{name} reports at last that it is {'closed' if closed else 'open'}", kw=loads.dark_kw(ctx))
    late = [sent for sent in memory.overdue if sent.step.device == Device("switch", name)]
    if closed == switch.unanswered:
        switch.failed = switch.unanswered = None
        memory.overdue = [sent for sent in memory.overdue if sent not in late]
    elif late:
        _allow_for_unseen_trip(ctx, late[-1])
    planning.start_over(ctx)
