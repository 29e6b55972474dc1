"""`feedermend study`."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from statistics import median
from typing import Annotated

import typer
from rich.table import Column, Table
from rich.text import Text

from ..adapters.files.networks import load_with_notes
from ..adapters.files.sheets import write_table
from ..adapters.files.text import write_bytes
from ..adapters.replay.outage import counts_customers
from ..adapters.workers import map_tasks
from ..agent.errors import InputError
from ..agent.grid.flow.limits import Limit
from ..agent.grid.model import Grid
from ..agent.grid.topology import lockout
from ..agent.restoration.plan import Plan
from ..agent.restoration.planner import plan_restoration
from ..agent.restoration.request import Request
from .common import (
    FAULT_FORMS,
    JobsOption,
    JsonOption,
    NetworkArgument,
    ReportOption,
    SchedulerOption,
    print_json,
    terminal,
)
from .order import customers
from .planning import PlanningTerms, make_ready, with_planning_options
from .progress import counted, working
from .timeline import some

_MOST_CASES = 200_000
_MOST_ROWS_SHOWN = 25
_NOTHING_KW = 1e-3
_WORTH_A_WORKER = 24  # cases; a worker takes a second to start
_COLUMNS = (
    *("faults", "unserved_kw", "faulted_kw", "no_route_kw", "limited_kw", "bottleneck", "bottleneck_limit"),
    *("steps", "changes", "optimal", "gap_kw", "v_min_pu", "seconds"),
    *("customers_off", "faulted_customers", "priority_loads_off", "remedies", "emergency", "unchecked"),
)


@with_planning_options
def command(
    network: NetworkArgument,
    *,
    fault: Annotated[
        list[str] | None,
        typer.Option(metavar="PLACE", help=f"Study only this fault: {FAULT_FORMS}. Repeat for more."),
    ] = None,
    pairs: Annotated[bool, typer.Option("--pairs", help="Also study every two of the faults at once.")] = False,
    terms: PlanningTerms,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a row for each fault.")] = None,
    report: ReportOption = None,
    as_json: JsonOption = False,
) -> None:
    with working(f"Reading {network}"):
        grid = load_with_notes(network)
    common = terms.request(grid, fault or (), network)
    common = replace(common, state=replace(common.state, opened=grid.normal.opened, lost_sources=frozenset()))
    faults = fault or [zone.label for zone in grid.zones if not zone.sources]
    if pairs and len(faults) * (len(faults) + 1) // 2 > _MOST_CASES:
        raise InputError(
            "--pairs", f"{len(faults):,} faults make more than {_MOST_CASES:,} cases; name some with --fault"
        )
    cases: list[tuple[str, ...]] = [*((each,) for each in faults), *(combinations(faults, 2) if pairs else ())]
    for path in filter(None, (csv, report)):
        if not path.absolute().parent.is_dir():
            raise InputError(str(path), "its folder does not exist")
    jobs = jobs or (1 if len(cases) < _WORTH_A_WORKER else None)
    planned = map_tasks(plan_case, cases, shared=(grid, common), scheduler=scheduler, jobs=jobs)
    plans = list(counted("Planning", planned, len(cases)))
    rows = [_row(plan) for plan in plans]
    if csv:
        write_table(csv, _COLUMNS, [list(row.values()) for row in rows])
    if report:
        from ..adapters.reports.plans import study_report

        write_bytes(report, study_report(grid, plans).encode())
    if as_json:
        bottlenecks = [{**limit._asdict(), "faults": count} for limit, count in _bottlenecks(plans).most_common()]
        listed = [plan.to_json() for plan in plans]
        print_json({"network": grid.name, "summary": _summary(plans), "plans": listed, "bottlenecks": bottlenecks})
    else:
        _show(grid, plans)


def plan_case(shared: tuple[Grid, Request], faults: tuple[str, ...]) -> Plan:
    grid, common = shared
    make_ready(grid)
    return plan_restoration(grid, replace(common, state=lockout(grid, common.state, faults), faults=faults))


def _row(plan: Plan) -> dict[str, object]:
    limit = plan.bottleneck
    values = (
        " + ".join(plan.faults),
        *(
            round(kw, 3)
            for kw in (plan.unserved_kw, plan.dark_kw("faulted"), plan.dark_kw("held", "no_route"), plan.limited_kw)
        ),
        *((limit.element, limit.kind) if limit else (None, None)),
        *(len(plan.sequence), len(plan.changes), plan.optimal, round(plan.gap_kw, 3)),
        *(plan.margins.v_min_pu, round(plan.seconds, 4)),
        *(plan.customers_off, _faulted_customers(plan), "; ".join(_priority_loads(plan))),
        *(" ".join(map(str, sentences)) for sentences in (plan.remedies, plan.emergency, plan.unchecked)),
    )
    return dict(zip(_COLUMNS, values, strict=True))


def _faulted_customers(plan: Plan) -> int:
    return sum(area.customers for area in plan.dark if area.cause == "faulted")


def _priority_loads(plan: Plan) -> list[str]:
    return [name for area in plan.dark for name in area.priority_loads]


def _summary(plans: Sequence[Plan]) -> dict[str, float]:
    """The means are over the cases."""

    def mean(figures: Iterable[float]) -> float:
        return round(sum(figures) / max(len(plans), 1), 3)

    return {
        "cases": len(plans),
        "restored_in_full": sum(plan.unserved_kw <= _NOTHING_KW for plan in plans),
        "healthy_load_restored": sum(plan.unserved_kw - plan.dark_kw("faulted") <= _NOTHING_KW for plan in plans),
        "proven": sum(plan.optimal for plan in plans),
        "mean_unserved_kw": mean(plan.unserved_kw for plan in plans),
        "mean_faulted_kw": mean(plan.dark_kw("faulted") for plan in plans),
        "mean_customers_off": mean(plan.customers_off for plan in plans),
        "mean_faulted_customers": mean(map(_faulted_customers, plans)),
    }


def _bottlenecks(plans: Sequence[Plan]) -> Counter[Limit]:
    return Counter(limit for plan in plans if (limit := plan.bottleneck))


def _show(grid: Grid, plans: Sequence[Plan]) -> None:
    out = terminal()
    total = _summary(plans)
    out.print(
        f"{grid.name}: {len(plans):,} case{'s' * (len(plans) != 1)}, {total['restored_in_full']:,} restored in full, "
        f"{total['healthy_load_restored']:,} with all healthy load restored, {total['proven']:,} proven optimal",
        style="bold",
    )
    in_all = f"{total['mean_unserved_kw']:,.1f} kW and {customers(total['mean_customers_off'])}"
    faulted = f"{total['mean_faulted_kw']:,.1f} kW and {customers(total['mean_faulted_customers'])}"
    out.print(f"On average a fault leaves {in_all} off, of which {faulted} in the faulted zone.")
    if not counts_customers(grid):
        out.print("The network gives no customers, so each load counts as one.", style="dim")
    short = [plan for plan in plans if plan.unserved_kw > _NOTHING_KW]
    short.sort(key=lambda plan: (-plan.limited_kw, -plan.dark_kw("held", "no_route"), -plan.unserved_kw))
    if short:
        figured = "Faulted, kW", "Past a limit, kW", "No route, kW", "Customers"
        table = Table("Fault", *(Column(name, justify="right") for name in figured), "Bottleneck", "Proven", box=None)
        for plan in short[:_MOST_ROWS_SHOWN]:
            kws = plan.dark_kw("faulted"), plan.limited_kw, plan.dark_kw("held", "no_route")
            figures = *(f"{kw:,.1f}" if kw else "" for kw in kws), f"{plan.customers_off:,}"
            cause = Text(str(plan.bottleneck or ""))
            table.add_row(Text(" + ".join(plan.faults)), *figures, cause, "yes" if plan.optimal else "no")
        out.print("\nLoad that stays off:", table)
    if len(short) > _MOST_ROWS_SHOWN:
        out.print(f" and {len(short) - _MOST_ROWS_SHOWN:,} more: --csv lists all")
    for limit, count in _bottlenecks(plans).most_common(5):
        out.print(f"Bottleneck in {count} of the cases: {limit}")
    for option, count in Counter(remedy.option for plan in plans for remedy in plan.remedies).most_common(5):
        out.print(f"More could be restored in {count} of the cases by {option}")
    if count := sum(bool(plan.emergency) for plan in plans):
        out.print(f"Emergency ratings are used in {count} of the cases.")
    if count := sum(bool(plan.unchecked) for plan in plans):
        out.print(f"Data to check the protection is missing in {count} of the cases: --csv says which.")
    if important := Counter(name for plan in plans for name in _priority_loads(plan)):
        named = tuple(f"{name} in {count}" for name, count in important.most_common())
        out.print(f"Priority loads left off, with the number of cases: {some(named)}")
    if plans:
        seconds = [plan.seconds for plan in plans]
        out.print(
            f"A plan took {median(seconds) * 1000:,.1f} ms at the median, {max(seconds):.2f} s at most.", style="dim"
        )
