"""A switch has moved. Who moved it, and what follows?"""

from ..grid.state import Device
from ..switching.steps import Step
from . import commands, loads, planning, supply, trips
from .context import Context
from .events import SettingReport
from .memory import Halt


def on_position(ctx: Context, name: str, *, closed: bool, first_report: bool = False) -> None:
    memory = ctx.memory
    switch, device = memory.switches[name], Device("switch", name)
    shed = not closed and switch.report is not None and bool(switch.report.load_shed)
    if memory.sent and memory.sent.command.device == device:
        supply.move(ctx, name, closed=closed, by_plan=True)
        commands.confirm(ctx)
        if shed:
            trips.on_opened(ctx, name, found_open=False)
            planning.outdate(ctx)
    elif switch.unknown or switch.unanswered == closed:
        commands.on_late_answer(ctx, name, closed=closed)
    elif not shed and (step := _shown_step(ctx, device)) and step.action == ("close" if closed else "open"):
        supply.move(ctx, name, closed=closed, by_plan=True)
        if not closed:
            memory.opened_by_people.update(ctx.dark_beside(name))
        _follow(ctx, step)
    else:
        _on_uncommanded(ctx, name, closed=closed, first_report=first_report)


def follow_setting(ctx: Context, report: SettingReport) -> bool:
    step = _shown_step(ctx, report.device)
    if step is None or not commands.is_set(step.setting, report.setting):
        return False
    commands.own_setting(ctx, step)
    _follow(ctx, step)
    return True


def _shown_step(ctx: Context, device: Device) -> Step | None:
    """The device's next step in a plan that people, not the agent, are carrying out."""
    job = ctx.memory.job
    if job is None or ctx.memory.phase not in ("proposed", "crew"):
        return None
    return next((step for step in job.remaining if step.device == device), None)


def _follow(ctx: Context, step: Step) -> None:
    job = ctx.memory.job
    ctx.note("followed", f"{step}: done by hand", kw=loads.dark_kw(ctx))
    if job and job.remaining[0] is step:
        planning.mark_done(ctx, step)
    else:
        planning.outdate(ctx)


def _on_uncommanded(ctx: Context, name: str, *, closed: bool, first_report: bool) -> None:
    memory = ctx.memory
    reclosing = trips.is_under_review(ctx, name)
    protection = reclosing or (not closed and trips.may_have_tripped(ctx, name))
    if not protection and not first_report and disturbs_switching(ctx, name):
        memory.halt = memory.halt or Halt("surprise", f"{name} was moved by someone else during the switching")
    supply.move(ctx, name, closed=closed, by_plan=False)
    memory.switches[name].unanswered = None
    if closed:
        trips.on_closed(ctx, name)
    else:
        trips.on_opened(ctx, name, found_open=first_report)
    if not protection:
        planning.outdate(ctx)
    if not first_report:
        verb = ("reclosed" if reclosing else "closed") if closed else "opened"
        text = f"{name} {verb}" if protection else f"{name} {verb}, not by the agent"
        ctx.note("trip" if protection and not closed else "moved", text, "warning", loads.dark_kw(ctx))


def disturbs_switching(ctx: Context, name: str) -> bool:
    """Whether the agent is switching where someone else evidently is too."""
    job = ctx.memory.job
    if job is None or ctx.memory.phase != "switching":
        return False
    grid = ctx.grid
    ahead = [zone for step in job.remaining if step.setting is None for zone in grid.switch_zones[step.device.id]]
    return not set(ctx.joined(ahead)).isdisjoint(grid.switch_zones[name])
