"""Which devices the agent is in touch with."""

from collections.abc import Iterable

from .context import Context, listed
from .events import LinkChanged
from .memory import NEVER, control_key


def on_start(ctx: Context) -> None:
    memory = ctx.memory
    for device in (*memory.switches.values(), *memory.controls.values()):
        device.cut_off = True
    memory.heard_at = NEVER
    memory.links.clear()
    if memory.sent:
        memory.sent.excused = True
    _forget_reset(ctx)


def _forget_reset(ctx: Context) -> None:
    """The last one may have been lost, so it does not count as ignored."""
    if resetting := ctx.memory.resetting:
        ctx.memory.switches[resetting[0]].resets = 0


def on_link(ctx: Context, event: LinkChanged) -> None:
    memory = ctx.memory
    if memory.links.get(event.link) != event.up:
        ctx.note("link", f"{event.link} is {'up' if event.up else 'down'}", "info" if event.up else "warning")
    memory.links[event.link] = event.up
    switches = [device.id for device in event.devices if device.kind == "switch" and device.id in memory.switches]
    if event.up:
        call_roll(ctx, switches)
        return
    for name in switches:
        memory.switches[name].cut_off = True
    for key in memory.controls.keys() & map(control_key, event.devices):
        memory.controls[key].cut_off = True
    if memory.resetting and memory.resetting[0] in switches:
        _forget_reset(ctx)
    memory.roll_call.difference_update(switches)
    memory.heard_at = max((s.heard_at for s in memory.switches.values() if not s.cut_off), default=NEVER)
    if memory.sent and memory.sent.command.device in event.devices:
        memory.sent.excused = True


def is_blind(ctx: Context) -> bool:
    return ctx.now - ctx.memory.heard_at >= ctx.settings.stale_s


def call_roll(ctx: Context, switches: Iterable[str]) -> None:
    """Decide nothing until these have reported, so that a half-heard network is not taken for the whole."""
    memory = ctx.memory
    unheard = [name for name in switches if reports(ctx, name) and not ctx.is_fresh(memory.switches[name])]
    if unheard:
        memory.roll_call.update(unheard)
        memory.roll_call_ends = ctx.now + ctx.settings.report_wait_s


def in_roll_call(ctx: Context) -> bool:
    memory = ctx.memory
    if memory.roll_call and not ctx.before(memory.roll_call_ends):
        memory.roll_call.clear()
    return bool(memory.roll_call)


def reports(ctx: Context, switch: str) -> bool:
    """A manual switch is not expected to, until it does."""
    return ctx.grid.switches[switch].remote or ctx.memory.switches[switch].report is not None


def is_stale(ctx: Context, switch: str) -> bool:
    return not ctx.is_fresh(ctx.memory.switches[switch]) and reports(ctx, switch)


def note_stale(ctx: Context) -> None:
    memory = ctx.memory
    if memory.roll_call or memory.heard_at == NEVER:
        return
    stale = {name for name in memory.switches if is_stale(ctx, name)}
    if gone := sorted(stale - memory.stale):
        ctx.note("stale", f"not reporting: {listed(gone)}", "warning")
    if back := sorted(memory.stale - stale):
        ctx.note("fresh", f"reporting again: {listed(back)}")
    memory.stale = stale
