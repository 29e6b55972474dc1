"""Once the switching is done: watching for overload, and resetting flags."""

from dataclasses import replace

from ..grid.limits import Limit, excesses
from ..grid.powerflow import power_flow
from ..grid.state import Device, State
from . import evidence, guards, loads, planning
from .context import Context
from .effects import Command
from .transitions import RESETTING

_ESTIMATES_IN_A_ROW = 2
_VOLTAGE_SHARE = 0.25
_MOST_RESETS = 2
_RESET_WAIT_S = 2.0


def watch_loading(ctx: Context) -> None:
    """After each estimate, whether the new configuration passes a limit that the old one would not."""
    incident, job = ctx.memory.incident, ctx.memory.job
    if incident is None or job is None or not all(step.crew for step in job.remaining):
        return
    moved = sorted(ctx.opened ^ incident.opened_before)
    around = [zone for name in moved for zone in ctx.grid.switch_zones[name]]
    state = loads.present_state(ctx)
    over = _excesses(ctx, state, around)
    if over:
        old = _excesses(ctx, replace(state, opened=incident.opened_before), around)
        allowed = dict(incident.allowed)
        over = {
            limit: by
            for limit, by in over.items()
            if by > max(old.get(limit, 0.0), allowed.get(limit, 0.0)) + _margin(ctx, limit)
        }
    if not over:
        incident.overloads, incident.overload = 0, None
        return
    incident.overloads += 1
    if incident.overloads == _ESTIMATES_IN_A_ROW:
        limit = max(over, key=over.__getitem__)
        incident.overload = f"the load now passes {limit} by {over[limit]:.1%}"
        incident.goal = "relieve"
        ctx.note("overload", incident.overload, "alarm")
        planning.start_over(ctx)


def _excesses(ctx: Context, state: State, around: list[int]) -> dict[Limit, float]:
    flow = power_flow(ctx.grid, state, around)
    return excesses(flow) if flow else {}


def _margin(ctx: Context, limit: Limit) -> float:
    return ctx.settings.overload_margin * (_VOLTAGE_SHARE if limit.kind.endswith("voltage") else 1.0)


def reset_flags(ctx: Context) -> None:
    """One at a time. A device that ignores its reset keeps an old flag, which only widens a later fault's area."""
    memory = ctx.memory
    if not memory.latched or memory.phase not in RESETTING or memory.halt or memory.journal_failure:
        return
    if memory.resetting and memory.resetting[0] in memory.latched and ctx.before(memory.resetting[1]):
        return
    memory.resetting = None
    if any(ctx.now < (memory.switches[n].flag_at or 0) + ctx.settings.report_wait_s for n in evidence.new_flags(ctx)):
        return  # a trip may be under way, and its flags are needed
    modes = ("automatic", "approve") if memory.incident and memory.incident.released else ("automatic",)
    for name in sorted(memory.latched):
        switch, device = memory.switches[name], Device("switch", name)
        element = ctx.grid.switches[name]
        if not (switch.flag_old and switch.resets < _MOST_RESETS and element.remote and not element.locked):
            continue
        if ctx.mode_of(device) in modes and not guards.why_blocked(ctx, device):
            switch.resets += 1
            memory.resetting = name, ctx.now + _RESET_WAIT_S
            ctx.effects.append(Command(ctx.new_id(), device, "reset", ctx.now + _RESET_WAIT_S))
            ctx.before(memory.resetting[1])
            return
