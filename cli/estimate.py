"""`feedermend estimate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.table import Table
from rich.text import Text

from ..adapters.files.measurements import read_measurements
from ..adapters.files.networks import load_with_notes
from ..agent.errors import InputError
from ..agent.grid.demand import at_hour
from ..agent.grid.model import Grid
from .common import JsonOption, NetworkArgument, print_json, terminal
from .progress import working

if TYPE_CHECKING:
    from ..agent.estimation.estimator import Estimate


def command(
    network: NetworkArgument,
    measurements: Annotated[
        Path, typer.Argument(metavar="MEASUREMENTS", help="A CSV file or workbook, with a row for each switch.")
    ],
    hour: Annotated[
        float | None, typer.Option(min=0, max=24, metavar="0..24", help="The time of day, for load profiles.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    from ..agent.estimation.estimator import estimate_state  # scipy is slow to load, and --help needs none

    with working("Estimating"):
        grid = load_with_notes(network)
        readings, state = read_measurements(measurements, grid)
        if hour is not None and not 0 <= hour <= 24:
            raise InputError("--hour", "should be from 0 to 24")
        estimate = estimate_state(grid, readings, state if hour is None else at_hour(grid, state, hour))
    if as_json:
        print_json(estimate.to_json())
    else:
        _show(grid, estimate)


def _show(grid: Grid, estimate: "Estimate") -> None:
    bus_kva: dict[str, complex] = {}
    for load, kva in estimate.load_kva.items():
        bus_kva[grid.loads[load].bus] = bus_kva.get(grid.loads[load].bus, 0j) + kva
    assumed = {grid.loads[load].bus for load in estimate.assumed_loads}
    table = Table("Bus", "V, p.u.", "Load, kW", "Load, kvar", "Load from", box=None)
    for column in table.columns[1:4]:
        column.justify = "right"
    for node, v in estimate.v_pu.items():
        demand = []
        if (bus := grid.limited_bus(node)) in bus_kva:
            kva = bus_kva.pop(bus)
            demand = [f"{kva.real:,.1f}", f"{kva.imag:,.1f}", "share of nominal" if bus in assumed else "meters"]
        table.add_row(Text(node), f"{v:.4f}" if v else "dead", *demand)
    out = terminal()
    out.print(table)
    verdict = (
        f"{'passes' if estimate.consistent else 'FAILS'} the chi-square test (limit {estimate.chi_square_limit:.2f})"
    )
    if estimate.doubts:
        verdict = "the estimate FAILS, as the readings do not fit the model"
    out.print(f"\nObjective {estimate.objective:.2f} on {estimate.degrees_of_freedom} degrees of freedom: {verdict}")
    for doubt in estimate.doubts:
        out.print(f"Doubt: {doubt}", style="bold red")
    for found in estimate.rejected:
        out.print(f"Rejected: {found.switch} {found.quantity} = {found.value:g} ({found.reason})", style="yellow")
    if not estimate.rejected:
        out.print("No measurement was rejected.")
    for note in estimate.notes:
        out.print(f"Note: {note}", style="yellow")
