"""The last word on one step, by full AC power flow. Every plan passes it, and every live command again."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from ..grid.flow.limits import TOLERANCE, Limit, excesses_while_regulating, limit_zone, worsened
from ..grid.flow.powerflow import Flow, flow_of, power_flow
from ..grid.model import Grid
from ..grid.protection import protection_excesses
from ..grid.state import Device, Setting, State
from ..grid.topology import Topology, connected, trace
from .steps import Step

Rule = Literal["position", "blocked", "range", "energises", "loop", "rating", "limit", "protection"]
_MOST_ANGLE_DEG = 15.0  # half the least shift of a vector group
DEAD_A = 1e-6
"""A current this small is none at all."""


@dataclass(frozen=True)
class Breach:
    rule: Rule
    text: str


@dataclass(frozen=True)
class StepRules:
    barred: frozenset[int] = frozenset()
    """Zones that must not be energised."""
    blocked: frozenset[Device] = frozenset()
    allowed: Mapping[Limit, float] = field(default_factory=dict)
    """Excesses that were there already, and may stay."""
    paralleling: bool = False
    before_fault: State | None = None
    """What is supplied as it was then may be as far past a limit, and protection may suit as badly as it did."""
    strict: bool = False
    """That state excuses only the protection."""
    short_time_pu: float | None = None
    """If the regulators act: how much further a voltage may be until they have."""


def check_step(grid: Grid, before: State, step: Step, rules: StepRules) -> list[Breach]:
    """Every rule that `step` would break. None means that it is safe."""
    device = step.device
    breaches = []
    if device in rules.blocked or (device.kind == "switch" and grid.switches[device.id].locked):
        breaches.append(Breach("blocked", f"{device.id} may not be operated"))
    if step.setting is not None and not in_range(grid, device, step.setting):
        return [*breaches, Breach("range", f"{device.kind} {device.id} cannot take that setting")]
    after = step.applied_to(before)
    if device.kind == "switch" and after.opened == before.opened:
        return [*breaches, Breach("position", f"{device.id} is in that position already")]
    sides = grid.sides(device)
    # A lost source is no longer a barrier between its feeders.
    whole = bool(before.lost_sources)
    within = set(connected(grid, before.opened & after.opened, sides, past_stiff=whole))
    if step.action == "open" and within.isdisjoint(map(grid.bus_zone, grid.sources)):
        return breaches
    now = trace(grid, after, within)
    if step.action == "close":
        breaches += _closing_breaches(grid, before, device.id, (now, within), rules)
    flow = flow_of(grid, after, now)
    if flow is None:
        return [*breaches, Breach("limit", "the power flow after it has no solution")]
    if device.kind == "switch" and any(side in now.feed for side in sides):
        loaded = flow if step.action == "close" else power_flow(grid, before, sides, past_stiff=whole)
        breaches += _rating_breaches(grid, device.id, loaded)
    if (found := excesses_while_regulating(flow, rules.short_time_pu)) is None:
        return [*breaches, Breach("limit", "the regulators and capacitors would not come to rest after it")]
    over = worsened(found, rules.allowed)
    if over and rules.before_fault and not rules.strict:
        over = worsened(over, _as_before(grid, rules.before_fault, after, within, rules.short_time_pu))
    breaches += (Breach("limit", f"it would {limit.passed_by(excess)}") for limit, excess in over.items())
    unsuited = protection_excesses(grid, after, sides) if step.action == "close" else {}
    if unsuited:
        for earlier in filter(None, (before, rules.before_fault)):
            unsuited = worsened(unsuited, protection_excesses(grid, earlier, within))
    breaches += (Breach("protection", f"it would pass {limit} by {excess:.2%}") for limit, excess in unsuited.items())
    return breaches


def _as_before(
    grid: Grid, before_fault: State, now: State, within: set[int], short_time_pu: float | None
) -> dict[Limit, float]:
    """The excesses before the fault of all that is supplied along the same path now. A loop's do not count."""
    as_then = trace(grid, now.with_opened(now.opened | before_fault.opened), within).feed
    around = as_then.keys() - grid.stiff_zones
    joined = set(connected(grid, before_fault.opened, around, past_stiff=False))
    flow = None if trace(grid, before_fault, joined).loops else power_flow(grid, before_fault, around, past_stiff=False)
    then = (flow and excesses_while_regulating(flow, short_time_pu)) or {}
    return {limit: by for limit, by in then.items() if limit_zone(grid, limit) in as_then}


def within_rating(rating_a: float, current_a: float) -> bool:
    return current_a <= rating_a * (1 + TOLERANCE) + DEAD_A


def in_range(grid: Grid, device: Device, setting: Setting) -> bool:
    match device.kind, setting:
        case "tap", Setting(position=int(position)):
            tap = grid.branches[device.id].tap
            return tap is not None and tap.controllable and tap.min <= position <= tap.max
        case "capacitor", Setting(position=int(position)):
            bank = grid.capacitors[device.id]
            return bank.controllable and 0 <= position <= bank.steps
        case "load", Setting(shed=share) if share is not None:
            load = grid.loads[device.id]
            return 0 <= share <= load.sheddable or (load.breaker and share == 1)
        case "generator", Setting(p_kw=p_kw) if p_kw is not None:
            unit, q_kvar = grid.generators[device.id], setting.q_kvar or 0.0
            (p_low, p_high), (q_low, q_high) = unit.p_range_kw, unit.q_range_kvar
            fits = not unit.s_max_kva or abs(complex(p_kw, q_kvar)) <= unit.s_max_kva * (1 + TOLERANCE)
            return unit.dispatchable and fits and p_low <= p_kw <= p_high and q_low <= q_kvar <= q_high
    return False


def _closing_breaches(
    grid: Grid, before: State, switch: str, traced: tuple[Topology, set[int]], rules: StepRules
) -> list[Breach]:
    now, within = traced
    # A lost source's bus is tied to a system that others believe dead.
    barred = rules.barred | {grid.bus_zone(bus) for bus in before.lost_sources}
    if not now.loops and barred.isdisjoint(now.feed):
        return []
    was = trace(grid, before, within)
    breaches = [
        Breach("energises", f"it would energise {grid.zones[zone].label}")
        for zone in sorted(barred)
        if zone in now.feed and zone not in was.feed
    ]
    if len(now.loops) > len(was.loops):
        if not rules.paralleling:
            breaches.append(Breach("loop", "it would close a live loop"))
        elif not in_phase(grid, before, switch):
            breaches.append(Breach("loop", "it would parallel supplies of different vector groups"))
    return breaches


def in_phase(grid: Grid, state: State, switch: str) -> bool:
    """Whether both sides of an open switch, which are live, have the same phase shift from their sources."""
    if grid.unbalanced:
        flow = power_flow(grid, state, grid.switch_zones[switch])
        return flow is not None and flow.angle_across_deg(switch) < _MOST_ANGLE_DEG
    if not any(transformer.shift_deg for transformer in grid.network.transformers):
        return True
    shift = {grid.bus_node[bus]: 0.0 for bus in grid.sources if bus not in state.lost_sources}
    order = list(shift)
    for node in order:
        zone = grid.zones[grid.node_zone[node]]
        links = [(branch.ends, branch.shift_deg) for branch in zone.branches]
        links += [(grid.switch_nodes[name], 0.0) for name, _ in zone.switches if name not in state.opened]
        for (a, b), degrees in links:
            other = b if a == node else a
            if node in (a, b) and other not in shift:
                shift[other] = shift[node] + (degrees if a == node else -degrees)
                order.append(other)
    return len({round(shift[node]) % 360 for node in grid.switch_nodes[switch] if node in shift}) <= 1


def _rating_breaches(grid: Grid, switch: str, loaded: Flow | None) -> list[Breach]:
    element = grid.switches[switch]
    if loaded is None:
        return [] if element.has_relay else [Breach("rating", f"the current through {switch} is unknown")]
    current_a = loaded.switch_a(switch)
    if within_rating(element.rating_a, current_a):
        return []
    return [Breach("rating", f"{switch} would switch {current_a:.0f} A, and is rated {element.rating_a:.0f} A")]
