"""The loads, generators and settings that plans and interlocks reckon with."""

from collections.abc import Iterator
from dataclasses import replace

from ..grid.demand import at_hour, cold_load_factor
from ..grid.network import Generator, Load
from ..grid.state import Device, State
from ..grid.topology import unserved_kw
from . import evidence
from .context import Context
from .effects import EstimateLoads
from .events import LoadsEstimated
from .memory import NEVER, Estimate, SettingMemory, control_key

_KEPT_ESTIMATES = 4
_SETTLE_S = 0.5  # after a switch moves or a generator returns, before measurements fit
_BURST_S = 0.25  # reports made together arrive within this
_ESTIMATE_LOST_S = 60.0


def hour_at(ctx: Context, at: float) -> float:
    return (at / 3600 + ctx.settings.utc_offset_h) % 24


def _estimated(ctx: Context, state: State, at: float) -> State:
    """With the last estimate's loads, or the file's, moved along their profiles to a time."""
    if not ctx.memory.estimates:
        return at_hour(ctx.grid, state, hour_at(ctx, at))
    last = ctx.memory.estimates[-1]
    return at_hour(ctx.grid, replace(state, load_kva=last.load_kva), hour_at(ctx, at), hour_at(ctx, last.measured_at))


def warm_state(ctx: Context) -> State:
    """As things stand, with no cold load."""
    grid, memory = ctx.grid, ctx.memory
    state = _estimated(ctx, ctx.positions, ctx.now)
    tripped = frozenset(unit.id for unit in grid.network.generators if is_tripped(ctx, unit))
    for control in memory.controls.values():
        kind, name = control.device
        if control.setting is None:
            continue
        # A fixed generator reports its output, not a set point: that is of use only while it runs.
        metered = kind == "generator" and not grid.generators[name].dispatchable
        if not metered or (name not in tripped and _runs_and_reports(ctx, control)):
            state = state.adjusted(control.device, control.setting)
    return replace(state, tripped_generators=tripped)


def present_state(ctx: Context, *, dark_too: bool = False) -> State:
    """With cold load on what has been restored, and with `dark_too` on what would be if it were energised now."""
    state = warm_state(ctx)
    cold = {
        load.id: ctx.grid.demand_kva(state, load) * factor
        for zone, load in _maybe_cold(ctx)
        if dark_too or ctx.is_live(zone)
        if (factor := _cold_factor(ctx, zone, load)) > 1
    }
    return replace(state, load_kva={**state.load_kva, **cold}) if cold else state


def dark_kw(ctx: Context) -> float:
    return unserved_kw(ctx.grid, warm_state(ctx), ctx.topology.feed)


def is_tripped(ctx: Context, unit: Generator) -> bool:
    zone = ctx.grid.bus_zone(unit.bus)
    if not ctx.is_live(zone):
        return unit.reconnect_s > 0
    control = ctx.memory.controls[control_key(Device("generator", unit.id))]
    back = ctx.memory.back_since.get(zone)
    if control.connected is not None and (back is None or control.heard_at > back[0] + _SETTLE_S):
        return not control.connected
    return ctx.now < _returns_at(ctx, unit.id)


def _runs_and_reports(ctx: Context, generator: SettingMemory) -> bool:
    live = ctx.is_live(ctx.grid.device_zone(generator.device))
    return live and ctx.is_fresh(generator) and generator.heard_at >= _returns_at(ctx, generator.device.id)


def _returns_at(ctx: Context, generator: str) -> float:
    unit = ctx.grid.generators[generator]
    back = ctx.memory.back_since.get(ctx.grid.bus_zone(unit.bus))
    return back[0] + unit.reconnect_s if back else NEVER


def take_rejection(ctx: Context, device: Device, *, rejected: bool) -> None:
    memory, name = ctx.memory, device.id
    if rejected and name not in memory.rejected_since:
        memory.rejected_since[name] = memory.dark_since.get(ctx.grid.device_zone(device), ctx.now)
    elif not rejected and name in memory.rejected_since:
        memory.reconnected[name] = ctx.now, ctx.now - memory.rejected_since.pop(name)


def _maybe_cold(ctx: Context) -> Iterator[tuple[int, Load]]:
    grid, memory = ctx.grid, ctx.memory
    for zone in (*memory.back_since, *memory.dark_since):
        yield from ((zone, load) for load in grid.zones[zone].loads)
    for name in (*memory.rejected_since, *memory.reconnected):
        yield grid.bus_zone(grid.loads[name].bus), grid.loads[name]


def _cold_factor(ctx: Context, zone: int, load: Load) -> float:
    """By its zone's outage or by its own breaker's, whichever left it colder."""
    memory = ctx.memory
    outages = [
        (ctx.now, ctx.now - at)
        for at in (memory.dark_since.get(zone), memory.rejected_since.get(load.id))
        if at is not None
    ]
    outages += filter(None, (memory.back_since.get(zone), memory.reconnected.get(load.id)))
    return max(cold_load_factor(ctx.grid, load, out_s, ctx.now - back_at) for back_at, out_s in outages)


def ask_for_estimate(ctx: Context) -> None:
    """Only from a network at rest. Loads that are dark or on a disturbed feeder keep their last values."""
    grid, memory = ctx.grid, ctx.memory
    if memory.sent or memory.roll_call or any(not opening.left_open for opening in memory.openings):
        return
    if memory.estimating and ctx.now < memory.estimating.measured_at + _ESTIMATE_LOST_S:
        return
    doubtful = [*evidence.new_flags(ctx), *memory.no_voltage, *(n for n, s in memory.switches.items() if s.unknown)]
    disturbed = set(ctx.joined(zone for name in doubtful for zone in grid.switch_zones[name]))
    returns = (_returns_at(ctx, name) for name in grid.generators) if memory.back_since else ()
    settled_at = max([memory.switched_at, *(at for at in returns if at <= ctx.now)]) + _SETTLE_S
    measuring = [
        (switch.report, switch.sampled_at >= settled_at)
        for name, switch in memory.switches.items()
        if switch.report and (switch.report.p_kw is not None or switch.report.i_a is not None)
        if ctx.is_fresh(switch) and disturbed.isdisjoint(grid.switch_zones[name])
    ]
    reports = tuple(report for report, settled in measuring if settled)
    if not reports or (len(reports) < len(measuring) and ctx.now < settled_at + ctx.settings.report_wait_s):
        return
    warm = warm_state(ctx)
    kept = {
        load.id: grid.demand_kva(warm, load)
        for index, zone in enumerate(grid.zones)
        for load in zone.loads
        if not ctx.is_live(index) or index in disturbed or load.id in memory.rejected_since
    }
    memory.estimating = Estimate(ctx.now, kept)
    hour = hour_at(ctx, ctx.now)
    # The prior is the file's loads, not the last estimate, so that one bad estimate does not live on.
    prior = replace(warm, load_kva={})
    ctx.effects.append(EstimateLoads(ctx.now, prior, reports, hour))


def on_estimate(ctx: Context, event: LoadsEstimated) -> bool:
    """Whether it was taken."""
    memory = ctx.memory
    asked = memory.estimating
    if asked is None or asked.measured_at != event.measured_at:
        return False
    memory.estimating = None
    if not event.load_kva:
        return False
    known = memory.estimates[-1].bad if memory.estimates else ()
    if newly_bad := [name for name in event.bad if name not in known]:
        ctx.note("bad_measurement", f"measurements rejected at {', '.join(newly_bad)}", "warning")
    # The estimator leaves out the loads that no meter sees.
    unseen = _estimated(ctx, ctx.positions, asked.measured_at).load_kva
    # Estimates are kept warm, since cold load is added wherever they are used.
    warmed = {
        load.id: event.load_kva[load.id] / _cold_factor(ctx, zone, load)
        for zone, load in _maybe_cold(ctx)
        if load.id in event.load_kva
    }
    estimate = Estimate(asked.measured_at, {**unseen, **event.load_kva, **warmed, **asked.load_kva}, event.bad)
    memory.estimates = [*memory.estimates, estimate][-_KEPT_ESTIMATES:]
    return True


def forget_estimates_after(ctx: Context, supplied_at: float) -> None:
    """Drop what may have been measured during a fault, or between a trip and its report."""
    memory = ctx.memory
    last_good = min(supplied_at + _BURST_S, ctx.now - _SETTLE_S)
    memory.estimates = [estimate for estimate in memory.estimates if estimate.measured_at <= last_good]
    if memory.estimating and memory.estimating.measured_at > last_good:
        memory.estimating = None
