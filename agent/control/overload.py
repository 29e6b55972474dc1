"""Watching the restored configuration for overload."""

from dataclasses import replace

from ..grid.limits import Limit, excesses
from ..grid.powerflow import power_flow
from ..grid.state import State
from . import loads, planning
from .context import Context

_ESTIMATES_IN_A_ROW = 2
_VOLTAGE_SHARE = 0.25


def watch_loading(ctx: Context) -> None:
    """After each estimate, whether the new configuration passes a limit that the old one would not."""
    incident, job = ctx.memory.incident, ctx.memory.job
    if incident is None or job is None or not all(step.crew for step in job.remaining):
        return
    moved = sorted(ctx.opened ^ incident.opened_before)
    around = [zone for name in moved for zone in ctx.grid.switch_zones[name]]
    state = loads.present_state(ctx)
    over = _excesses(ctx, state, around)
    if over:
        old = _excesses(ctx, replace(state, opened=incident.opened_before), around)
        allowed = dict(incident.allowed)
        over = {
            limit: by
            for limit, by in over.items()
            if by > max(old.get(limit, 0.0), allowed.get(limit, 0.0)) + _margin(ctx, limit)
        }
    if not over:
        incident.overloads, incident.overload = 0, None
        return
    incident.overloads += 1
    if incident.overloads == _ESTIMATES_IN_A_ROW:
        limit = max(over, key=over.__getitem__)
        incident.overload = f"the load now passes {limit} by {over[limit]:.1%}"
        incident.goal = "relieve"
        ctx.note("overload", incident.overload, "alarm")
        planning.start_over(ctx)


def _excesses(ctx: Context, state: State, around: list[int]) -> dict[Limit, float]:
    flow = power_flow(ctx.grid, state, around)
    return excesses(flow) if flow else {}


def _margin(ctx: Context, limit: Limit) -> float:
    return ctx.settings.overload_margin * (_VOLTAGE_SHARE if limit.kind.endswith("voltage") else 1.0)
