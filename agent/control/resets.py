"""Resetting latched flags, one at a time. A flag that ignores it stays old, and only widens a later fault's area."""

from ..grid.state import Device
from ..switching.steps import Step
from . import evidence, guards
from .context import Context
from .effects import Command
from .transitions import RESETTING

_MOST_RESETS = 2
_RESET_WAIT_S = 2.0


def reset_old_flags(ctx: Context) -> None:
    memory = ctx.memory
    if not memory.latched or memory.phase not in RESETTING or memory.halt or memory.journal_failure or _under_way(ctx):
        return
    if any(ctx.now < (memory.switches[n].flag_at or 0) + ctx.settings.report_wait_s for n in evidence.new_flags(ctx)):
        return  # a trip may be under way, and its flags are needed
    modes = ("automatic", "approve") if memory.incident and memory.incident.released else ("automatic",)
    for name in sorted(memory.latched):
        switch, device, element = memory.switches[name], Device("switch", name), ctx.grid.switches[name]
        due = switch.flag_old and switch.resets < _MOST_RESETS and element.remote and not element.locked
        if due and ctx.mode_of(device) in modes and not guards.why_blocked(ctx, device):
            _send(ctx, name)
            return


def reset_before(ctx: Context, step: Step) -> str | None:
    """A breaker is closed with its flag clear. If the agent then loses sight of it, the flag shows whether it tripped.

    Returns what is waited for.
    """
    name = step.device.id
    if step.action != "close" or name not in ctx.memory.latched or not ctx.grid.switches[name].clears_faults:
        return None
    if not _under_way(ctx):
        if ctx.memory.switches[name].resets:
            return None
        _send(ctx, name)
    return f"waiting for {name} to reset its flag"


def _under_way(ctx: Context) -> bool:
    resetting = ctx.memory.resetting
    return resetting is not None and resetting[0] in ctx.memory.latched and ctx.before(resetting[1])


def _send(ctx: Context, name: str) -> None:
    expires = ctx.now + _RESET_WAIT_S
    ctx.memory.switches[name].resets += 1
    ctx.memory.resetting = name, expires
    ctx.effects.append(Command(ctx.new_id(), Device("switch", name), "reset", expires))
    ctx.before(expires)
