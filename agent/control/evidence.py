"""What each switch's flag is worth: new, old, clear since a trip, or nothing."""

from collections.abc import Iterable
from math import sqrt

from ..grid.state import Device
from ..location.flags import Flag
from ..location.locate import Infeed
from .context import Context
from .events import SwitchReport
from .memory import NEVER, Opening, SwitchMemory, control_key

CLEARING_S = 3.0
"""The longest that protection is taken to let fault current flow."""
TOGETHER_S = 0.05
"""Two relays that trip on one fault do so within this."""


def take_flag(ctx: Context, switch: SwitchMemory, report: SwitchReport) -> bool:
    """Whether the flag changed. An absent one leaves the latch as it was, unless the agent has reset it."""
    if report.fault:
        if switch.flag_at is not None:
            return False
        switch.flag_at, switch.flag_rose = ctx.now, switch.report is not None
        ctx.memory.latched.add(report.switch)
        return True
    if report.fault is None and not (ctx.settings.absent_flag_is_clear or switch.resets or switch.flag_at is None):
        return False
    switch.flag_old = False
    if switch.flag_at is None:
        return False
    switch.flag_at, switch.cleared_at, switch.resets = None, ctx.now, 0
    ctx.memory.latched.discard(report.switch)
    return True


def new_flags(ctx: Context) -> list[str]:
    """Those that no event explains yet."""
    return sorted(name for name in ctx.memory.latched if not ctx.memory.switches[name].flag_old)


def overdue_flags(ctx: Context) -> list[str]:
    """New flags on a feeder that seems live, whose protection should have been heard from by now."""
    by = ctx.now - ctx.settings.stale_s
    flagged = (name for name in new_flags(ctx) if (ctx.memory.switches[name].flag_at or by) < by)
    return [name for name in flagged if all(map(ctx.is_live, ctx.grid.switch_zones[name]))]


def is_old(switch: SwitchMemory, opening: Opening) -> bool:
    """Whether a set flag was latched before the fault that caused this opening."""
    if switch.flag_old or switch.flag_at is None:
        return True
    if not switch.flag_rose:
        return opening.supplied_at != NEVER and switch.flag_at < opening.at
    return switch.flag_at < opening.supplied_at - CLEARING_S


def onset(ctx: Context, opening: Opening, switches: Iterable[str]) -> float:
    """The first sign of the fault. Only a report made since then can say that a flag is clear."""
    if opening.supplied_at == NEVER:
        return NEVER  # it happened before the agent started
    flagged = (ctx.memory.switches[name] for name in switches if name in ctx.memory.latched)
    return min([opening.at, *(s.flag_at for s in flagged if s.flag_at is not None and not is_old(s, opening))])


def read_flag(ctx: Context, name: str, beyond: int, opening: Opening, since: float) -> Flag:
    switch = ctx.memory.switches[name]
    if switch.flag_at is not None:
        return "old" if is_old(switch, opening) else directed(ctx, name, beyond)
    element, report = ctx.grid.switches[name], switch.report
    if not element.fault_flag or (report is None and not element.remote):
        return "missing"
    if report is None or switch.sampled_at < since:
        return "silent"
    if switch.cleared_at >= since > NEVER:
        return "old"  # a reset may have wiped this fault's flag
    return "missing" if report.fault is None and not ctx.settings.absent_flag_is_clear else "clear"


def directed(ctx: Context, name: str, beyond: int) -> Flag:
    """A set flag, its direction turned from the switch's own sense into that of the supply."""
    report = ctx.memory.switches[name].report
    if report is None or report.direction is None:
        return "set"
    return "forward" if (report.direction == "forward") == (ctx.grid.switch_zones[name][1] == beyond) else "reverse"


def infeed(ctx: Context) -> Infeed:
    """Each generator counts at its rating, unless nothing says that it ever runs."""
    grid, settings = ctx.grid, ctx.settings
    zone_kva: dict[int, float] = {}
    for unit in grid.network.generators:
        said = ctx.memory.controls[control_key(Device("generator", unit.id))]
        output_kva = max(abs(complex(unit.p_kw, unit.q_kvar)), abs(said.setting.p_kw or 0.0) if said.setting else 0.0)
        if output_kva or unit.dispatchable or unit.profile:
            peak = max(1.0, *grid.profiles[unit.profile]) if unit.profile else 1.0
            rating_kva = max(output_kva * peak, unit.s_max_kva or 0.0, unit.p_max_kw or 0.0)
            zone = grid.bus_zone(unit.bus)
            zone_kva[zone] = zone_kva.get(zone, 0.0) + rating_kva * settings.generator_fault_pu
    pickup_kva = {
        name: sqrt(3) * grid.node_kv[grid.switch_nodes[name][0]] * (switch.pickup_a or settings.flag_pickup_a)
        for name, switch in (grid.switches.items() if zone_kva else ())
    }
    return Infeed(zone_kva, pickup_kva)


def spend(ctx: Context, switches: Iterable[str], since: float) -> None:
    """An event is explained: flags that it set, seen or still to be reported, say nothing of the next."""
    for name in switches:
        switch = ctx.memory.switches[name]
        if switch.flag_at is not None or switch.sampled_at < since:
            switch.flag_old = True


def age_stray_flags(ctx: Context) -> None:
    """A flag is old once all protection that could have cleared its fault is known to have stayed closed."""
    grid, memory = ctx.grid, ctx.memory
    for name in new_flags(ctx):
        switch = memory.switches[name]
        zones = grid.switch_zones[name]
        if switch.flag_at is None or memory.no_voltage or not all(map(ctx.is_live, zones)):
            continue
        upstream = {above for zone in zones for above, _ in ctx.topology.upstream(zone)}
        guards = [memory.switches[above] for above in upstream if grid.switches[above].clears_faults]
        quiet_at = min([ctx.now, *(guard.seen_closed_at for guard in guards if guard.report)])
        if quiet_at >= switch.flag_at + ctx.settings.reclaim_s:
            switch.flag_old = True
            ctx.note("old_flag", f"{name}'s flag is latched, though nothing has tripped")
