"""`feedermend study`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from statistics import median
from typing import Annotated

import typer
from rich.progress import track
from rich.table import Table
from rich.text import Text

from ..adapters.files.networks import load_with_notes
from ..adapters.files.sheets import write_table
from ..adapters.files.text import write_bytes
from ..adapters.workers import map_tasks
from ..agent.errors import InputError
from ..agent.grid.flow.limits import Limit
from ..agent.grid.model import Grid
from ..agent.grid.topology import lockout
from ..agent.restoration.plan import Plan
from ..agent.restoration.planner import plan_restoration
from ..agent.restoration.request import Options, Request, after_faults
from . import planning
from .common import JsonOption, NetworkArgument, print_json, terminal

_MOST_CASES = 200_000
_MOST_ROWS_SHOWN = 25
_WORTH_A_WORKER = 24  # cases; a worker takes a second to start
_COLUMNS = (
    *("faults", "unserved_kw", "faulted_kw", "no_route_kw", "limited_kw", "bottleneck", "bottleneck_limit"),
    *("steps", "changes", "optimal", "gap_kw", "v_min_pu", "seconds"),
)


def command(
    network: NetworkArgument,
    fault: Annotated[list[str] | None, typer.Option(metavar="F", help="Only this fault. Repeat for more.")] = None,
    pairs: Annotated[bool, typer.Option("--pairs", help="Also every two of the faults at once.")] = False,
    budget: planning.BudgetOption = 2.0,
    method: planning.MethodOption = "auto",
    lock: planning.LockOption = None,
    hour: planning.HourOption = None,
    period: planning.PeriodOption = 24.0,
    out_s: planning.OutOption = 0.0,
    paralleling: planning.ParallelingOption = False,
    never_interrupt: planning.NeverInterruptOption = False,
    drop_healthy: planning.DropOption = False,
    tolerate: planning.TolerateOption = False,
    remote_only: planning.RemoteOnlyOption = False,
    margin: planning.MarginOption = 0.0,
    jobs: Annotated[int | None, typer.Option(min=1, help="Local processes. Default: one a core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a row for each fault.")] = None,
    report: planning.ReportOption = None,
    as_json: JsonOption = False,
) -> None:
    """Plan every fault, and report what cannot be restored and why."""
    grid = load_with_notes(network)
    policy = planning.policy_of(paralleling, never_interrupt, drop_healthy, tolerate, remote_only, margin, period)
    options = Options(budget, method)
    common = after_faults(grid, fault or (), policy, options, hour=hour, out_s=out_s, locked=lock or (), origin=network)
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
    progress = terminal(stderr=True)
    plans = list(
        track(planned, "Planning", len(cases), console=progress, transient=True, disable=not progress.is_terminal)
    )
    rows = [_row(plan) for plan in plans]
    if csv:
        write_table(csv, _COLUMNS, [list(row.values()) for row in rows])
    if report:
        from ..adapters.console.reports import study_report

        write_bytes(report, study_report(grid, plans).encode())
    if as_json:
        bottlenecks = [{**limit._asdict(), "faults": count} for limit, count in _bottlenecks(plans).most_common()]
        print_json({"network": grid.name, "plans": [plan.to_json() for plan in plans], "bottlenecks": bottlenecks})
    else:
        _show(grid, plans)


def plan_case(shared: tuple[Grid, Request], faults: tuple[str, ...]) -> Plan:
    grid, common = shared
    planning.make_ready(grid)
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
    )
    return dict(zip(_COLUMNS, values, strict=True))


def _bottlenecks(plans: Sequence[Plan]) -> Counter[Limit]:
    return Counter(limit for plan in plans if (limit := plan.bottleneck))


def _show(grid: Grid, plans: Sequence[Plan]) -> None:
    out = terminal()
    short = [plan for plan in plans if plan.unserved_kw - plan.dark_kw("faulted") > 1e-3]
    short.sort(key=lambda plan: (-plan.limited_kw, plan.dark_kw("faulted") - plan.unserved_kw))
    proven = sum(plan.optimal for plan in plans)
    out.print(
        f"{grid.name}: {len(plans):,} cases, {len(plans) - len(short):,} restored in full, {proven:,} proven optimal",
        style="bold",
    )
    if short:
        table = Table("Fault", "Past a limit, kW", "No route, kW", "Bottleneck", "Proven", box=None)
        table.columns[1].justify = table.columns[2].justify = "right"
        for plan in short[:_MOST_ROWS_SHOWN]:
            figures = (f"{kw:,.1f}" if kw else "" for kw in (plan.limited_kw, plan.dark_kw("held", "no_route")))
            cause = Text(str(plan.bottleneck or ""))
            table.add_row(Text(" + ".join(plan.faults)), *figures, cause, "yes" if plan.optimal else "no")
        out.print("\nHealthy load that stays dark:", table)
    if len(short) > _MOST_ROWS_SHOWN:
        out.print(f" and {len(short) - _MOST_ROWS_SHOWN:,} more: --csv lists all")
    for limit, count in _bottlenecks(plans).most_common(5):
        out.print(f"Bottleneck in {count} of the cases: {limit}")
    if plans:
        seconds = [plan.seconds for plan in plans]
        out.print(
            f"A plan took {median(seconds) * 1000:,.1f} ms at the median, {max(seconds):.2f} s at most.", style="dim"
        )
