"""Which zones are dark, since when, and which of them are the agent's to restore."""

from ..grid.topology import trace
from .context import Context

_BLINK_S = 60.0  # back for less than this, a load is as cold as it was


def move(ctx: Context, name: str, *, closed: bool, by_plan: bool) -> None:
    switch = ctx.memory.switches[name]
    switch.closed, switch.moved_at = closed, ctx.now
    ctx.opened = ctx.opened - {name} if closed else ctx.opened | {name}
    retrace(ctx, by_plan=by_plan)


def retrace(ctx: Context, *, by_plan: bool = False) -> None:
    memory = ctx.memory
    was = ctx.topology.feed
    ctx.topology = trace(ctx.grid, ctx.positions)
    live = ctx.topology.feed
    memory.switched_at = ctx.now
    for zone in was.keys() - live.keys():
        back_at, out_s = memory.back_since.pop(zone, (ctx.now, 0.0))
        memory.dark_since[zone] = ctx.now - (out_s if ctx.now - back_at < _BLINK_S else 0.0)
        if step := was[zone]:
            memory.last_fed_by[zone] = step[0]
        if by_plan:
            memory.restorable[zone] = "agent"
    energised = live.keys() - was.keys()
    for zone in energised:
        memory.back_since[zone] = ctx.now, ctx.now - memory.dark_since.pop(zone, ctx.now)
        memory.restorable.pop(zone, None)
        memory.last_fed_by.pop(zone, None)
    for opening in memory.openings:
        opening.cut_off -= energised
    memory.opened_by_people -= energised
    for fault in memory.incident.faults if memory.incident else ():
        fault.never_energised -= energised
    for name in [name for name in memory.no_voltage if ctx.grid.switch_zones[name][0] not in live]:
        del memory.no_voltage[name]


def section_beyond(ctx: Context, name: str) -> set[int]:
    """The dark zones that an open switch last fed. Where that is not known, those on both sides."""
    fed = [zone for zone in ctx.grid.switch_zones[name] if ctx.memory.last_fed_by.get(zone) == name]
    return set(ctx.joined(fed) if fed else ctx.dark_beside(name))


def outage(ctx: Context) -> list[int]:
    """The restorable zones that are live in the normal state."""
    return [zone for zone in ctx.memory.restorable if zone in ctx.feeders.heads_above]
