"""Voltage that is missing where the switch positions say it should be: a lost source, or a trip not heard of."""

from . import loads, planning, supply
from .context import Context
from .events import SwitchReport
from .memory import Opening, SwitchMemory

DEAD_PU = 0.3
LIVE_PU = 0.7
SETTLE_S = 1.0
"""After a zone is energised or goes dark, before its voltage is believed."""


def take_voltage(ctx: Context, switch: SwitchMemory, report: SwitchReport) -> bool:
    """Whether it is news. An open switch cannot show a loss: its sensor may be on either side."""
    memory, name = ctx.memory, report.switch
    if report.v_pu is not None and report.v_pu < DEAD_PU and report.closed:
        zone = ctx.grid.switch_zones[name][0]
        back = memory.back_since.get(zone)
        if name in memory.no_voltage or not ctx.is_live(zone) or (back and switch.sampled_at < back[0] + SETTLE_S):
            return False
        memory.no_voltage[name] = ctx.now
        return True
    if memory.lost_sources and (report.v_pu or 0.0) > LIVE_PU:
        bus = ctx.grid.switches[name].bus
        for source in ctx.grid.zones[ctx.grid.bus_zone(bus)].sources:
            if source in memory.lost_sources and ctx.grid.bus_zone(source) not in ctx.topology.feed:
                _on_source_back(ctx, source)
                return True
    return memory.no_voltage.pop(name, None) is not None


def review_sources(ctx: Context) -> None:
    """A source is lost if its own busbar reads dead for long enough, and nothing that it feeds reads live."""
    memory, grid = ctx.memory, ctx.grid
    for name, since in sorted(memory.no_voltage.items()):
        zone = grid.switch_zones[name][0]
        sources = [bus for bus in grid.zones[zone].sources if bus not in memory.lost_sources]
        if not sources or name not in memory.no_voltage or not ctx.is_fresh(memory.switches[name]):
            continue
        if ctx.before(since + ctx.settings.source_loss_s):
            continue
        fed = {other: memory.switches[other] for near in ctx.joined([zone]) for other, _ in grid.zones[near].switches}
        if any(ctx.is_fresh(switch) and reads_live(switch, since + SETTLE_S) for switch in fed.values()):
            continue  # a blown fuse on one voltage sensor
        supplied_at = since - ctx.settings.report_wait_s
        loads.forget_estimates_after(ctx, supplied_at)
        memory.lost_sources.update(sources)
        memory.openings += [Opening(bus, since, supplied_at, is_source=True, locked_out_at=since) for bus in sources]
        supply.retrace(ctx)
        ctx.note("source_lost", f"source {', '.join(sources)} has no voltage", "alarm", loads.dark_kw(ctx))


def reads_live(switch: SwitchMemory, since: float) -> bool:
    report = switch.report
    return report is not None and report.closed and switch.sampled_at >= since and (report.v_pu or 0.0) > LIVE_PU


def _on_source_back(ctx: Context, source: str) -> None:
    memory = ctx.memory
    memory.lost_sources.discard(source)
    memory.openings = [opening for opening in memory.openings if not (opening.is_source and opening.name == source)]
    supply.retrace(ctx)
    planning.outdate(ctx)
    ctx.note("source_back", f"source {source} has voltage again", kw=loads.dark_kw(ctx))
