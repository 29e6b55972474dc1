"""`feedermend convert`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from ..adapters.files.formats.conventions import warnings_about
from ..adapters.files.formats.draft import TABLES, Choices
from ..adapters.files.networks import Conversion, OutputFormat, locate, read_network, write_network
from ..adapters.files.remarks import tell
from ..agent.errors import InputError
from ..agent.grid.flow.powerflow import power_flow
from ..agent.grid.network import SwitchKind
from .common import JsonOption, one_of, print_json, terminal
from .progress import working

_Switches = Literal["auto", "every-line", "as-given"]
_Breakers = Literal["auto", "as-given"]
_OutOfService = Literal["auto", "tie", "locked"]
_Phases = Literal["auto", "three-phase", "per-phase"]


def command(
    source: Annotated[
        str,
        typer.Argument(
            metavar="INPUT",
            help="A network: feedermend or pandapower JSON, MATPOWER .m, OpenDSS .dss, a workbook or a CSV folder.",
        ),
    ],
    output: Annotated[
        Path,
        typer.Argument(
            metavar="OUTPUT", help="Where to write it: NAME.json, NAME.pp.json (pandapower), NAME.xlsx or a folder."
        ),
    ],
    to: Annotated[
        OutputFormat | None,
        typer.Option(metavar=one_of(OutputFormat), help="The format to write. Default: by OUTPUT's name."),
    ] = None,
    switches: Annotated[
        _Switches,
        typer.Option(metavar=one_of(_Switches), help="Where to add switches. auto: on every line, if INPUT has none."),
    ] = "auto",
    breakers: Annotated[
        _Breakers, typer.Option(metavar=one_of(_Breakers), help="auto adds a breaker to each feeder that lacks one.")
    ] = "auto",
    kind: Annotated[
        SwitchKind,
        typer.Option(metavar=one_of(SwitchKind), help="The kind of added switches, and of those that state none."),
    ] = "load_break",
    out_of_service: Annotated[
        _OutOfService,
        typer.Option(
            metavar=one_of(_OutOfService),
            help="What a branch out of service becomes. auto: a tie if INPUT has no switches, otherwise locked open.",
        ),
    ] = "auto",
    phases: Annotated[
        _Phases,
        typer.Option(metavar=one_of(_Phases), help="Whether a MATPOWER case's powers are of three phases or of one."),
    ] = "auto",
    move_taps: Annotated[bool, typer.Option("--move-taps", help="Let the agent move every tap changer.")] = False,
    opened: Annotated[
        list[str] | None,
        typer.Option("--open", metavar="SWITCH", help="Make this switch normally open, to break a loop."),
    ] = None,
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="The network's name. Default: the input file's.")
    ] = None,
    v_min: Annotated[float | None, typer.Option(metavar="PU", help="The lower voltage limit.")] = None,
    v_max: Annotated[float | None, typer.Option(metavar="PU", help="The upper voltage limit.")] = None,
    as_json: JsonOption = False,
) -> None:
    """It reports all that was assumed or left out."""
    choices = Choices(
        switches, breakers, kind, out_of_service, phases, move_taps, tuple(opened or ()), name, v_min, v_max
    )
    with working(f"Reading {source}"):
        conversion = read_network(source, choices)
    if locate(source).resolve() == output.resolve():
        raise InputError(str(output), "is the input too; give another name, so that nothing is lost")
    with working(f"Writing and checking {output}"):
        written = write_network(conversion.grid, output, to)
        figures, warnings = _check(conversion)
    network = conversion.grid.network
    counts = {table: len(getattr(network, table)) for table in TABLES}
    counts["out_of_service"] = sum(len(elements) for _, elements in network.out_of_service)
    if as_json:
        formats = {"input_format": conversion.source_format, "output_format": written, "output": str(output)}
        tell(conversion.notes(source))
        remarks = {
            key: [{"text": remark.text, "elements": remark.elements} for remark in getattr(conversion, key)]
            for key in ("assumed", "left_out")
        }
        print_json({"name": network.name, **formats, "converted": counts, **remarks, **figures, "warnings": warnings})
        return
    out = terminal()
    out.print(f"Read {source} ({conversion.source_format}) and wrote {output} ({written})")
    out.print("Converted: " + ", ".join(f"{table.replace('_', ' ')} {n}" for table, n in counts.items() if n))
    if figures:
        out.print(f"Normal state: losses {figures['losses_kw']:,.2f} kW, lowest voltage {figures['v_min_pu']:.4f} p.u.")
    if (difference := figures.get("saved_difference_pu")) is not None:
        out.print(f"Voltages are within {difference:.0e} p.u. of the results saved in the source")
    for title, listed in (("Assumed", conversion.assumed), ("Left out", conversion.left_out)):
        out.print(f"{title}:" if listed else f"{title}: nothing", style="bold")
        for remark in listed:
            out.print(f"  - {remark}")
    for warning in warnings:
        out.print(f"Warning: {warning}", style="yellow")


def _check(conversion: Conversion) -> tuple[dict[str, float], list[str]]:
    flow = power_flow(conversion.grid, conversion.grid.normal)
    warnings = warnings_about(conversion.grid)
    if flow is None:
        return {}, warnings
    figures = {"losses_kw": round(flow.losses_kw, 4), "v_min_pu": round(min(flow.v_pu.values()), 6)}
    if difference := conversion.saved_difference():
        figures["saved_difference_pu"] = difference[0]
    return figures, warnings + conversion.disagreements()
