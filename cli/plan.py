"""`feedermend plan`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from ..adapters.files.models import write_model
from ..adapters.files.networks import load_with_notes
from ..adapters.files.text import write_bytes
from ..agent.errors import InputError
from ..agent.grid.model import Grid
from ..agent.restoration.planner import plan_restoration
from ..agent.restoration.request import Options, Policy, Ranking, after_faults
from . import planning
from .common import JsonOption, NetworkArgument, print_json, terminal
from .order import print_order

_PAPERS = "For the papers' methods"


def command(
    network: NetworkArgument,
    fault: Annotated[list[str], typer.Option(metavar="F", help="bus:ID, line:ID or source:BUS. Repeat for several.")],
    budget: planning.BudgetOption = 2.0,
    method: planning.MethodOption = "auto",
    alternatives: Annotated[int, typer.Option(metavar="N", help="Also list this many ranked runners-up.")] = 0,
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
    soft_limits: Annotated[
        bool, typer.Option("--soft-limits", help="Only penalise limits exceeded on the way.", rich_help_panel=_PAPERS)
    ] = False,
    ranking: Annotated[
        Ranking | None, typer.Option(help="The fuzzy method's criterion.", rich_help_panel=_PAPERS)
    ] = None,
    load_spread: Annotated[
        float, typer.Option(metavar="SHARE", help="The fuzzy method's doubt of each load.", rich_help_panel=_PAPERS)
    ] = 0.1,
    feeder_current: Annotated[
        list[str] | None,
        typer.Option(metavar="SWITCH=AMPERES", help="Measured at a feeder's head, for fuzzy.", rich_help_panel=_PAPERS),
    ] = None,
    model_file: Annotated[
        Path | None,
        typer.Option("--write-model", metavar="FILE", help="Also write the model, as .lp or .mps, for another solver."),
    ] = None,
    report: planning.ReportOption = None,
    as_json: JsonOption = False,
    strict: planning.StrictOption = False,
    emergency: planning.EmergencyOption = Policy.emergency,
    sag_pu: planning.EmergencyVoltageOption = Policy.emergency_v_pu,
    emergency_s: planning.EmergencyTimeOption = Policy.emergency_s,
    price_kw: planning.PriceOption = 0.0,
    relief_s: planning.ReliefOption = Policy.relief_s,
    regulators: planning.RegulatorsOption = Policy.regulators,
    short_time_pu: planning.ShortTimeOption = Policy.short_time_pu,
) -> None:
    """Print the switching order for a fault."""
    grid = load_with_notes(network)
    policy = planning.policy_of(
        paralleling,
        never_interrupt,
        drop_healthy,
        tolerate,
        remote_only,
        margin,
        period,
        strict,
        (emergency, sag_pu, emergency_s),
        price_kw,
        relief_s,
        (regulators, short_time_pu),
    )
    options = Options(budget, method, alternatives, soft_limits=soft_limits, ranking=ranking, load_spread=load_spread)
    request = after_faults(grid, fault, policy, options, hour=hour, out_s=out_s, locked=lock or (), origin=network)
    request = replace(request, feeder_current_a=dict(_feeder_current(grid, text) for text in feeder_current or ()))
    if model_file:
        write_model(model_file, grid, request)
    planning.make_ready(grid)
    plan = plan_restoration(grid, request)
    if report:
        from ..adapters.console.reports import plan_report

        write_bytes(report, plan_report(grid, plan, request.state).encode())
    if as_json:
        print_json(plan.to_json())
        return
    out = terminal()
    state = f"{', '.join(plan.lockout)} locked out" if plan.lockout else "nothing tripped"
    print_order(out, plan, f"{grid.name}: fault at {', '.join(plan.faults)}; {state}")
    for rank, other in enumerate(plan.alternatives, 1):
        out.print()
        print_order(out, other, f"Alternative {rank}")
    out.print(f"Planned in {plan.seconds * 1000:,.0f} ms by the method {plan.method}.", style="dim")


def _feeder_current(grid: Grid, text: str) -> tuple[str, float]:
    switch, _, amperes = text.rpartition("=")
    if switch not in grid.switches:
        raise InputError("--feeder-current", f"{text!r}: write it as SWITCH=AMPERES, with a switch of the network")
    if not amperes.replace(".", "", 1).isdecimal():
        raise InputError("--feeder-current", f"{text!r}: {amperes!r} is not a number of amperes")
    return switch, float(amperes)
