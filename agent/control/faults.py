"""Locked-out devices become faults with a suspect area, which can only grow until it is repaired."""

from collections.abc import Iterable
from dataclasses import replace

from ..grid.state import State
from ..grid.topology import Topology, trace
from ..location.flags import Flag
from ..location.locate import Area, Location, area_beyond, locate
from . import evidence, loads, planning
from .context import Context, listed
from .memory import NEVER, Fault, Opening

_PROMPT_TRIP_S = 1.0  # protection that trips this soon after a close is taken to have tripped because of it


def known(ctx: Context) -> list[Fault]:
    return ctx.memory.incident.faults if ctx.memory.incident else []


def locate_lockouts(ctx: Context) -> str | None:
    """Returns what is still waited for. Lockouts within another's area are evidence for that one."""
    memory = ctx.memory
    locked = [opening for opening in memory.openings if not opening.left_open]
    if not locked:
        _explain_dark_flags(ctx)
        return None
    first = min(opening.at for opening in locked)
    by_hand = {o.name for o in memory.openings if o.left_open and o.at >= first and o.supplied_at != NEVER}
    tripped = {opening.name for opening in locked if not opening.is_source}
    sources = {opening.name for opening in locked if opening.is_source}
    before = trace(ctx.grid, State(ctx.opened - tripped - by_hand, frozenset(memory.lost_sources - sources)))
    roots = {opening.name: _root(ctx, before, opening) for opening in locked}
    areas = [(o, area_beyond(before, root)) for o in locked if (root := roots[o.name]) is not None]
    inner = {edge.switch for _, area in areas for edge in area.edges}
    found = []
    for opening, area in areas:
        if opening.is_source or opening.name not in inner:
            fault, awaited = _weigh(ctx, opening, area, before, tripped)
            if awaited and _still_waiting(ctx, fault, awaited):
                return f"waiting for flags from {listed(sorted(awaited))}"
            found.append((opening, area, fault))
    ctx.open_incident()
    for opening, area, fault in found:
        memory.restorable.update(dict.fromkeys(sorted(fault.never_energised), "fault"))
        upstream = [name for name, _ in before.upstream(area.root)]
        around = [name for zone in area.zones for name, _ in ctx.grid.zones[zone].switches]
        evidence.spend(ctx, [*around, *upstream], opening.at)
        _add(ctx, fault)
    for opening in locked:
        memory.openings.remove(opening)
        if roots[opening.name] is None:
            condemn(ctx, ctx.dark_beside(opening.name), f"{opening.name} tripped with no known supply", opening.name)
    return None


def _root(ctx: Context, before: Topology, opening: Opening) -> int | None:
    if opening.is_source:
        return ctx.grid.bus_zone(opening.name)
    sides = ctx.grid.switch_zones[opening.name]
    return next((zone for zone in sides if (step := before.feed.get(zone)) and step[0] == opening.name), None)


def _still_waiting(ctx: Context, fault: Fault, awaited: Iterable[str]) -> bool:
    # Silence counts against a device only if others were heard meanwhile. If none was, the link is in doubt.
    all_silent = ctx.memory.heard_at < fault.report_by - ctx.settings.report_wait_s / 2
    return ctx.before(fault.report_by + (ctx.settings.stale_s if all_silent else 0.0), awaited)


def _weigh(
    ctx: Context, opening: Opening, area: Area, before: Topology, tripped: set[str]
) -> tuple[Fault, frozenset[str]]:
    grid, memory = ctx.grid, ctx.memory
    names = [edge.switch for edge in area.edges]
    since = evidence.onset(ctx, opening, names if opening.is_source else [opening.name, *names])
    flags = {name: evidence.read_flag(ctx, name, far, opening, since) for name, _, far in area.edges}
    expected = {name for name in names if ctx.is_fresh(memory.switches[name])}
    dark = {zone for zone in area.zones if not ctx.is_live(zone)}
    head: Flag = "set" if opening.is_source else evidence.read_flag(ctx, opening.name, area.root, opening, since)
    if opening.is_source:
        # A fault beyond a breaker that stayed closed, and shows no flag, did not take the source.
        flags |= {n: "clear" for n in names if grid.switches[n].clears_faults and flags[n] == "missing"}
    # An inner device that locked out saw fault current, whatever its flag says. Loss of voltage may trip one too.
    flags |= {n: "set" for n in tripped & flags.keys() if flags[n] in ("clear", "missing") and not opening.is_source}
    location = locate(evidence.infeed(ctx), area, head, flags, expected)
    last_shot = opening.at if opening.is_source else memory.switches[opening.name].moved_at
    cut = [
        n
        for n in memory.latched.intersection(names) - tripped
        if n in ctx.opened and memory.switches[n].moved_at < last_shot
    ]
    if any(dark.intersection(grid.switch_zones[name]) for name in before.loops):
        location = Location(frozenset(dark), doubts=("the fault was fed from two sides",))
    elif cut:
        location = Location(
            frozenset(dark), doubts=(f"it tripped again with {min(cut)} open, so there is another fault",)
        )
    elif head == "old" and not {"set", "forward"} & set(flags.values()) and (again := dark & ctx.suspects):
        location = Location(frozenset(again))  # someone closed onto a known fault
    elif opening.after_another:
        by = opening.at - evidence.TOGETHER_S
        earlier = [name for name in flags if (memory.switches[name].flag_at or by) < by]
        location = _allow_for_two(
            ctx, area, flags, location, earlier, f"{opening.name} tripped after a device beyond it"
        )
    elif opening.supplied_at == NEVER and (passed := _flagged_protection(ctx, flags)):
        why = f"{passed[0]} saw fault current, and nobody heard whether it tripped first"
        earlier = [name for name, flag in flags.items() if flag in ("set", "forward")]
        location = _allow_for_two(ctx, area, flags, location, earlier, why)
    fault = Fault(
        at=opening.at,
        tripped=None if opening.is_source else opening.name,
        source=opening.name if opening.is_source else None,
        suspects=dark & location.zones,
        doubts=location.doubts,
        area=area,
        head=head,
        flags=flags,
        never_energised=dark,
        opened_at=NEVER if opening.supplied_at == NEVER else last_shot,
        report_by=(opening.locked_out_at or ctx.now) + ctx.settings.report_wait_s,
    )
    if memory.roll_call_ends > fault.report_by:
        fault.report_by = memory.roll_call_ends
    blame_closings(ctx, fault, opening.supplied_at)
    return fault, location.awaited


def _flagged_protection(ctx: Context, flags: dict[str, Flag]) -> list[str]:
    return [
        name for name, flag in flags.items() if flag in ("set", "forward") and ctx.grid.switches[name].clears_faults
    ]


def _allow_for_two(
    ctx: Context, area: Area, flags: dict[str, Flag], first: Location, earlier: list[str], why: str
) -> Location:
    """The flags of an earlier trip may hide a second fault anywhere along their path."""
    second = locate(evidence.infeed(ctx), area, "set", flags | dict.fromkeys(earlier, "old"))
    return Location(first.zones | second.zones, first.awaited, (*first.doubts, why))


def blame_closings(ctx: Context, fault: Fault, supplied_at: float) -> None:
    """If the agent's own close may have caused the trip, the flags misled it: all that it energised is suspect."""
    for closing in ctx.memory.closings:
        zones = closing.energised & fault.never_energised
        blameless = fault.at - closing.at > _PROMPT_TRIP_S and fault.flags.get(closing.switch) == "clear"
        if zones and supplied_at - closing.at <= ctx.settings.report_wait_s and not blameless:
            fault.suspects |= zones
            fault.doubts += (f"it followed the closing of {closing.switch}",)


def condemn(ctx: Context, zones: Iterable[int], why: str, tripped: str | None = None) -> None:
    """Signs of a fault that flags cannot place: every dark zone that it could be in is suspect."""
    suspects = {zone for zone in zones if not ctx.is_live(zone)}
    if suspects - ctx.suspects:
        _add(ctx, Fault(ctx.now, tripped, None, suspects, (why,)))


def _explain_dark_flags(ctx: Context) -> None:
    """A new flag in a section that the agent itself made dark: a fault struck just as it switched."""
    for name in evidence.new_flags(ctx):
        dark = ctx.dark_beside(name)
        if not ctx.memory.restorable.keys().isdisjoint(dark):
            ctx.memory.switches[name].flag_old = True
            condemn(ctx, dark, f"{name} flagged a fault as it lost supply")


def _add(ctx: Context, fault: Fault) -> None:
    incident = ctx.open_incident()
    incident.faults = [earlier for earlier in incident.faults if not _repeats(fault, earlier)] + [fault]
    incident.affected |= fault.never_energised | fault.suspects
    incident.goal, incident.changed_at, incident.commands = "restore", ctx.now, 0
    incident.announced = False
    incident.refused.clear()
    if ctx.memory.halt and ctx.memory.halt.cause == "reject":
        ctx.memory.halt = None
    _announce(ctx, fault, "located", "the source is lost at" if fault.source else "the fault is in")


def _repeats(fault: Fault, earlier: Fault) -> bool:
    return earlier.tripped == fault.tripped and earlier.source == fault.source and earlier.suspects <= fault.suspects


def _announce(ctx: Context, fault: Fault, kind: str, lead: str) -> None:
    planning.start_over(ctx)
    doubts = f" ({listed(fault.doubts)})" if fault.doubts else ""
    ctx.note(kind, f"{lead} {listed(ctx.labels(fault.suspects))}{doubts}", "alarm", loads.dark_kw(ctx))


def take_late_flag(ctx: Context, name: str) -> bool:
    """Whether a flag belongs to a fault that is located already. It may widen that fault's area."""
    for fault in reversed(known(ctx)):
        if fault.area is None:
            continue
        beyond = fault.area.root if name == fault.tripped else None
        beyond = next((edge.far for edge in fault.area.edges if edge.switch == name), beyond)
        if beyond is None or beyond not in fault.never_energised:
            continue
        switch = ctx.memory.switches[name]
        if name != fault.tripped and fault.flags[name] in ("silent", "clear", "missing"):
            fault.flags[name] = evidence.directed(ctx, name, beyond)
            location = locate(evidence.infeed(ctx), fault.area, fault.head, fault.flags)
            if more := (location.zones & fault.never_energised) - fault.suspects:
                fault.suspects |= more
                fault.doubts = (*location.doubts, f"{name}'s flag came late")
                _announce(ctx, fault, "widened", "the fault may be in")
        switch.flag_old = True
        return True
    return False


def review_repairs(ctx: Context) -> str | None:
    """A suspect zone that someone has energised, and that holds, has no fault. Returns what is still waited for."""
    incident = ctx.memory.incident
    live = sorted(zone for zone in ctx.suspects if ctx.is_live(zone))
    if incident is None or not live:
        return None
    energised_at = max(ctx.memory.back_since[zone][0] for zone in live)
    if ctx.before(energised_at + ctx.settings.report_wait_s):
        return f"waiting to see whether {listed(ctx.labels(live))} holds, now that it is live"
    remaining = [replace(fault, suspects=fault.suspects.difference(live)) for fault in incident.faults]
    incident.faults = [fault for fault in remaining if fault.suspects]
    planning.outdate(ctx)
    ctx.note("cleared", f"{listed(ctx.labels(live))} is live again and holds, so it is no longer suspect")
    return None
