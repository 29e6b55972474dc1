"""The report of one plan with its alternatives, and that of a study."""

from collections import Counter
from collections.abc import Sequence

from ...agent.grid.model import Grid
from ...agent.grid.state import State
from ...agent.grid.topology import lockout
from ...agent.restoration.plan import Plan
from ..console.figures import figures, states_along
from ..console.status import Json
from .document import render
from .orders import PrintedOrder

_MOST_FIGURES = 200_000  # buses times steps


def plan_report(grid: Grid, plan: Plan, start: State | None = None) -> str:
    """`start` is the state that the plan starts from. Default: lockout, after faults in the normal state."""
    start = start or lockout(grid, grid.normal, plan.faults)
    orders = [PrintedOrder(grid, one, start) for one in (plan, *plan.alternatives)]
    return render("plan.html", grid, [_case(order, with_figures=True) for order in orders], orders=orders)


def study_report(grid: Grid, plans: Sequence[Plan]) -> str:
    """The faults that leave the most healthy load dark come first."""
    orders = [PrintedOrder(grid, plan, lockout(grid, grid.normal, plan.faults)) for plan in plans]
    orders.sort(key=lambda order: -round(order.healthy_dark_kw))
    limits = Counter(
        limit for order in orders for limit in dict.fromkeys(area.bottleneck for area in order.plan.dark) if limit
    )
    with_figures = len(grid.bus_ids) * sum(len(plan.sequence) + 1 for plan in plans) < _MOST_FIGURES
    return render(
        "study.html",
        grid,
        [_case(order, with_figures=with_figures) for order in orders],
        orders=orders,
        all_restored=sum(order.healthy_dark_kw < 0.5 for order in orders),
        proven=sum(plan.optimal for plan in plans),
        mean_faulted_kw=sum(plan.dark_kw("faulted") for plan in plans) / max(len(plans), 1),
        mean_customers_off=sum(plan.customers_off for plan in plans) / max(len(plans), 1),
        most_healthy_dark_kw=max((order.healthy_dark_kw for order in orders), default=0),
        bottlenecks=[f"{limit}: {count} fault{'s' if count > 1 else ''}" for limit, count in limits.most_common(5)],
    )


def _case(order: PrintedOrder, *, with_figures: bool) -> Json:
    grid, plan, start = order.grid, order.plan, order.start
    with_figures = with_figures and len(grid.bus_ids) * len(plan.sequence) < _MOST_FIGURES
    return {
        "faults": plan.faults,
        "moved": sorted(start.opened ^ grid.normal.opened),
        "lost_sources": sorted(start.lost_sources),
        "sequence": [{s.device.kind: s.device.id, "action": s.action, "text": str(s)} for s in plan.sequence],
        "figures": [figures(grid, state) for state in states_along(grid, start, plan.sequence)] if with_figures else [],
    }
