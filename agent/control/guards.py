"""What the agent may not operate, and what it may not energise."""

from ..grid.state import Device
from . import contact
from .context import Context
from .memory import SettingMemory

_REFUSALS_TO_AVOID = 2
_SHED_TOLERANCE = 0.005


def blocked(ctx: Context) -> list[Device]:
    devices = [*(Device("switch", name) for name in ctx.grid.switches), *ctx.grid.controls()]
    return [device for device in devices if why_blocked(ctx, device)]


def why_blocked(ctx: Context, device: Device) -> str | None:
    known, name = ctx.device(device), device.id
    if is_tagged(ctx, device):
        return f"{name} is tagged"
    if is_local(ctx, device):
        return f"{name} is under local control"
    if known.unknown:
        return f"the position of {name} is unknown"
    if has_failed(ctx, device):
        return f"{name} has failed"
    if is_in_doubt(ctx, device):
        return f"whether {name} is live is unknown"
    if is_silent(ctx, device):
        return f"{name} is not reporting"
    if is_held_by_others(ctx, device):
        return f"{name} was switched off by someone else"
    if is_avoided(ctx, device):
        return f"the interlocks have refused {name}"
    return None


def is_tagged(ctx: Context, device: Device) -> bool:
    return ctx.device(device).tagged or (device.kind == "switch" and ctx.memory.switches[device.id].operator_tag)


def is_local(ctx: Context, device: Device) -> bool:
    return ctx.device(device).local


def has_failed(ctx: Context, device: Device) -> bool:
    return ctx.device(device).failed is not None


def is_in_doubt(ctx: Context, device: Device) -> bool:
    """It is in a section that an unanswered close may have energised."""
    return device.kind == "switch" and any(
        ctx.device(late.step.device).unknown and not late.energises.isdisjoint(ctx.grid.switch_zones[device.id])
        for late in ctx.memory.overdue
    )


def is_avoided(ctx: Context, device: Device) -> bool:
    incident = ctx.memory.incident
    return incident is not None and incident.refused.count(device) >= _REFUSALS_TO_AVOID


def is_silent(ctx: Context, device: Device) -> bool:
    """Stale, or not heard from since a trip that it was asked about."""
    if device.kind != "switch":
        return not ctx.is_fresh(ctx.device(device))
    if contact.is_stale(ctx, device.id):
        return True
    incident, switch = ctx.memory.incident, ctx.memory.switches[device.id]
    return incident is not None and any(
        fault.flags.get(device.id) == "silent" and ctx.now >= fault.report_by and switch.heard_at < fault.at
        for fault in incident.faults
        if switch.report
    )


def is_held_by_others(ctx: Context, device: Device) -> bool:
    known = ctx.device(device)
    if not isinstance(known, SettingMemory):
        return any(opening.name == device.id and not opening.is_source for opening in ctx.memory.openings)
    shed, own = (setting.shed or 0.0 if setting else 0.0 for setting in (known.setting, known.commanded))
    return shed > own + _SHED_TOLERANCE


def kept_dark(ctx: Context) -> set[int]:
    """Every dark zone that the agent has no right to energise, fault or no fault."""
    return (dark_by_others(ctx) | under_tags(ctx)) - ctx.suspects


def dark_by_others(ctx: Context) -> set[int]:
    """What someone else cut off, and what neither a fault nor the agent made dark. A dead tie line is free to use."""
    grid, memory = ctx.grid, ctx.memory
    unexplained = {
        zone
        for zone in range(len(grid.zones))
        if not ctx.is_live(zone) and zone not in memory.restorable
        if zone in ctx.feeders.heads_above or grid.zones[zone].loads or zone in memory.dark_since
    }
    return unexplained.union(*(opening.cut_off for opening in memory.openings))


def under_tags(ctx: Context) -> set[int]:
    """People may be working on either side of a tag.

    An older tag is no bar to ending the agent's own brief interruption, nor is one on a switch that was open
    while the zone was live.
    """
    memory = ctx.memory
    zones = set()
    for name, switch in memory.switches.items():
        if not (switch.tagged or switch.operator_tag):
            continue
        for zone in ctx.grid.switch_zones[name]:
            since = memory.dark_since.get(zone)
            older = since is not None and switch.tagged_at < since
            aside = not switch.closed and since is not None and switch.moved_at < since
            if not ctx.is_live(zone) and not (older and (aside or memory.restorable.get(zone) == "agent")):
                zones.add(zone)
    return zones
