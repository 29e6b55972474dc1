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
from ..agent.restoration.request import Options, Ranking
from .common import FAULT_FORMS, JsonOption, NetworkArgument, ReportOption, one_of, print_json, terminal
from .order import print_order
from .planning import PlanningTerms, make_ready, with_planning_options
from .progress import working

_PAPERS = "For the papers' methods"


@with_planning_options
def command(
    network: NetworkArgument,
    fault: Annotated[
        list[str], typer.Option(metavar="PLACE", help=f"Where the fault is: {FAULT_FORMS}. Repeat for several at once.")
    ],
    terms: PlanningTerms,
    alternatives: Annotated[int, typer.Option(metavar="N", help="Also list this many next-best plans.")] = 0,
    soft_limits: Annotated[
        bool,
        typer.Option(
            "--soft-limits", help="Penalise limits exceeded between steps, but allow them.", rich_help_panel=_PAPERS
        ),
    ] = False,
    ranking: Annotated[
        Ranking | None,
        typer.Option(metavar=one_of(Ranking), help="What the fuzzy method ranks plans by.", rich_help_panel=_PAPERS),
    ] = None,
    load_spread: Annotated[
        float,
        typer.Option(
            metavar="SHARE", help="How uncertain each load is, for the fuzzy method.", rich_help_panel=_PAPERS
        ),
    ] = Options.load_spread,
    feeder_current: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SWITCH=AMPERES",
            help="The current at a feeder's head before the fault, for the fuzzy method. Repeat for more.",
            rich_help_panel=_PAPERS,
        ),
    ] = None,
    model_file: Annotated[
        Path | None,
        typer.Option("--write-model", metavar="FILE", help="Also write the optimisation model, as .lp or .mps."),
    ] = None,
    report: ReportOption = None,
    as_json: JsonOption = False,
) -> None:
    """The order isolates the faulted section, and restores as much of the rest as the limits allow."""
    with working(f"Reading {network}"):
        grid = load_with_notes(network)
    request = terms.request(
        grid,
        fault,
        network,
        alternatives=alternatives,
        soft_limits=soft_limits,
        ranking=ranking,
        load_spread=load_spread,
    )
    request = replace(request, feeder_current_a=dict(_feeder_current(grid, text) for text in feeder_current or ()))
    with working(f"Planning, with a budget of {terms.budget_s:g} s"):
        if model_file:
            write_model(model_file, grid, request)
        make_ready(grid)
        plan = plan_restoration(grid, request)
    if report:
        from ..adapters.reports.plans import plan_report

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
