"""From an uncommanded opening to its verdict: reclosed, locked out, or opened on purpose."""

from ..location.locate import area_beyond
from . import commands, evidence, faults, loads, planning, supply
from .context import Context
from .memory import NEVER, Opening, SwitchMemory


def _opening_of(ctx: Context, name: str) -> Opening | None:
    return next((o for o in ctx.memory.openings if o.name == name and not o.is_source), None)


def is_under_review(ctx: Context, name: str) -> bool:
    opening = _opening_of(ctx, name)
    return opening is not None and not opening.left_open


def may_have_tripped(ctx: Context, name: str) -> bool:
    """A breaker or recloser may. Any other switch is taken to be opened by hand, unless it reports lockout."""
    element, switch = ctx.grid.switches[name], ctx.memory.switches[name]
    sides = ctx.grid.switch_zones[name]
    if any(name in fault.flags and not fault.never_energised.isdisjoint(sides) for fault in faults.known(ctx)):
        # Inside a located outage, only a late report of the same trip is not someone's hand.
        on_purpose = switch.local or (switch.report is not None and bool(switch.report.load_shed))
        return element.clears_faults and switch.flag_at is not None and not on_purpose
    return element.clears_faults or bool(switch.report and switch.report.lockout)


def on_opened(ctx: Context, name: str, *, found_open: bool) -> None:
    memory = ctx.memory
    if is_under_review(ctx, name):
        return
    tripped = may_have_tripped(ctx, name)
    if tripped and faults.take_late_flag(ctx, name):
        return
    supplied_at = NEVER if found_open else memory.switches[name].seen_closed_at
    opening = Opening(name, ctx.now, supplied_at, left_open=None if tripped else "opened by hand")
    opening.cut_off = supply.section_beyond(ctx, name)
    memory.openings.append(opening)
    if not found_open:
        opening.after_another = _follows_another(ctx, opening, ctx.dark_beside(name))
        loads.forget_estimates_after(ctx, supplied_at)


def on_closed(ctx: Context, name: str) -> None:
    if opening := _opening_of(ctx, name):
        opening.locked_out_at = None
        if opening.left_open:
            ctx.memory.openings.remove(opening)


def on_lockout(ctx: Context, name: str) -> None:
    sent, report = ctx.memory.sent, ctx.memory.switches[name].report
    if sent and sent.command.device.id == name and sent.command.action == "close" and report and not report.closed:
        commands.on_trip_unclosed(ctx, sent)
    reconsider(ctx, name, own_only=True)


def on_back_in_touch(ctx: Context, name: str) -> None:
    if opening := _opening_of(ctx, name):
        if not opening.left_open and opening.locked_out_at is None:
            ctx.memory.switches[name].moved_at = ctx.now  # it may have reclosed and tripped again unheard
        elif opening.is_alarming:
            opening.left_open = None


def reconsider(ctx: Context, name: str, *, own_only: bool = False) -> None:
    """News from a switch reopens the question of an opening that was not taken for a fault."""
    for opening in ctx.memory.openings:
        if not opening.left_open or not ctx.grid.switches[opening.name].clears_faults:
            continue
        if opening.name == name or (not own_only and ctx.grid.switch_zones[name][0] in ctx.dark_beside(opening.name)):
            opening.left_open = None


def review(ctx: Context) -> str | None:
    """Settle every opening that can be, and locate the faults. Returns what is still waited for."""
    memory = ctx.memory
    waits = [wait for opening in list(memory.openings) if (wait := _review_one(ctx, opening))]
    if waits:
        return waits[0]
    return faults.locate_lockouts(ctx)


def _review_one(ctx: Context, opening: Opening) -> str | None:
    if opening.is_source:
        return None
    name, settings = opening.name, ctx.settings
    switch = ctx.memory.switches[name]
    if switch.closed:
        if ctx.before(switch.moved_at + settings.reclaim_s):
            return f"waiting to see {name}'s reclose hold"
        _on_reclosed(ctx, opening)
        return None
    dark = ctx.dark_beside(name)
    if not dark:
        ctx.memory.openings.remove(opening)  # supply comes from elsewhere, so it is just an open point
        return None
    if opening.left_open or opening.locked_out_at is not None:
        return None
    report = switch.report
    nearby = {name, *(other for zone in dark for other, _ in ctx.grid.zones[zone].switches)}
    flagged = any(not evidence.is_old(ctx.memory.switches[other], opening) for other in nearby & ctx.memory.latched)
    if report and report.load_shed:
        _leave_open(ctx, opening, "opened by load shedding")
    elif switch.local and not (flagged and report and report.lockout is not None):
        _leave_open(ctx, opening, "opened by hand")
    elif has_locked_out(switch, opening):
        _lock_out(ctx, opening, f"{name} has locked out")
    elif not flagged:
        if ctx.before(switch.moved_at + settings.report_wait_s):
            return f"waiting to learn why {name} opened"
        _leave_open(ctx, opening, "opened with no sign of a fault")
    elif report and report.lockout is False:
        if ctx.before(switch.moved_at + settings.lockout_wait_s):
            return f"waiting for {name} to reclose or lock out"
        _leave_open(ctx, opening, "tripped, and has neither reclosed nor locked out")
    elif ctx.before(switch.moved_at + settings.reclose_wait_s):
        return f"waiting to see whether {name} recloses"
    elif _follows_another(ctx, opening, dark):
        _leave_open(ctx, opening, "opened with no sign of a fault of its own")
    elif ctx.is_fresh(switch):
        _lock_out(ctx, opening, f"{name} has stayed open for {settings.reclose_wait_s:g} s, and counts as locked out")
    else:
        _leave_open(ctx, opening, "tripped, and has not reported since")
    return None


def has_locked_out(switch: SwitchMemory, opening: Opening) -> bool:
    """A lockout that it showed long before it opened is stuck, and says nothing."""
    return bool(switch.report and switch.report.lockout) and switch.lockout_at >= opening.at - evidence.CLEARING_S


def _follows_another(ctx: Context, opening: Opening, dark: list[int]) -> bool:
    """Whether a device at the edge of these zones tripped earlier, which would explain their flags."""
    return any(
        other.at < opening.at - evidence.TOGETHER_S and not set(ctx.grid.switch_zones[other.name]).isdisjoint(dark)
        for other in ctx.memory.openings
        if not other.left_open and not other.is_source
    )


def _lock_out(ctx: Context, opening: Opening, text: str) -> None:
    opening.locked_out_at = ctx.now
    ctx.open_incident()
    ctx.note("lockout", text, "alarm", loads.dark_kw(ctx))


def _leave_open(ctx: Context, opening: Opening, why: str) -> None:
    opening.left_open = why
    planning.outdate(ctx)
    ctx.note("left_open", f"{opening.name} {why}; what it fed stays dark", "warning")


def _on_reclosed(ctx: Context, opening: Opening) -> None:
    ctx.memory.openings.remove(opening)
    for zone in ctx.grid.switch_zones[opening.name]:
        step = ctx.topology.feed.get(zone)
        if step and step[0] == opening.name:
            beyond = [edge.switch for edge in area_beyond(ctx.topology, zone).edges]
            evidence.spend(ctx, [*beyond, *(name for name, _ in ctx.topology.upstream(zone))], opening.at)
    ctx.note("reclosed", f"{opening.name}'s reclose has held; no switching is needed", kw=loads.dark_kw(ctx))
