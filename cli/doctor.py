"""`feedermend doctor`."""

import asyncio
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Annotated

import typer

from ..adapters.commissioning.findings import DoctorFinding, device_findings, link_findings
from ..adapters.commissioning.plausibility import model_findings
from ..adapters.commissioning.starter import CONFIG_NAME
from ..adapters.commissioning.survey import take_survey
from ..adapters.commissioning.timings import (
    ASSUMED_REPORT_S,
    NOT_MEASURED,
    Suggestions,
    measured_json,
    measured_text,
    suggest,
    timings_of,
)
from ..adapters.config import load_config
from ..adapters.field.links import with_report_periods
from ..adapters.field.observed import SiteSurvey
from ..adapters.field.register import wires_of
from ..adapters.files.networks import load_grid
from ..adapters.points import field_devices, fields_of, on_phase
from .common import JsonOption, SiteNetworkArgument, print_json, terminal
from .links import LinkOverrides, with_link_options
from .progress import working
from .timeline import printable

_MOST_ALIKE = 10


@with_link_options
def command(
    network: SiteNetworkArgument = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help=f"The agent's configuration. Default, with no NETWORK: ./{CONFIG_NAME}."),
    ] = None,
    links: LinkOverrides | None = None,
    seconds: Annotated[
        float | None,
        typer.Option(
            "--seconds",
            min=0,
            max=3600,
            metavar="SECONDS",
            help="The longest of each wait on an MQTT broker. Default: control.stale_s, or more for slow devices.",
        ),
    ] = None,
    no_polls: Annotated[bool, typer.Option("--no-polls", help="Publish nothing, not even polls.")] = False,
    show_all: Annotated[bool, typer.Option("--all", help="Show every finding, and each device's readings.")] = False,
    as_json: JsonOption = False,
) -> None:
    """It also times each device's answers. It operates nothing. Exits 1 if it finds an error."""
    if config is None and network is None and Path(CONFIG_NAME).is_file():
        config = Path(CONFIG_NAME)
    settings = load_config(config, {"network": network, **(links or {})})
    grid = load_grid(settings.named_network(config or "doctor"))
    wires = wires_of(grid, settings.field_tables)
    control = with_report_periods(settings.control, wires)
    with working(f"Reading {len(field_devices(grid)):,} devices"):
        survey = asyncio.run(take_survey(wires, control, seconds, may_publish=not no_polls))
    suggestions = suggest(grid, control, survey)
    reports = {device: seen.report for device, seen in survey.devices.items() if seen.report}
    findings = [
        *link_findings(grid, survey, control),
        *device_findings(grid, survey, control),
        *model_findings(grid, reports),
    ]
    findings.sort(key=lambda finding: (finding.level, finding.kind))
    errors = sum(finding.level == "error" for finding in findings)
    counts = {"devices": len(field_devices(grid)), "read": len(reports), "errors": errors}
    if as_json:
        readings = [{device.kind: device.id, **fields_of(report)} for device, report in reports.items()]
        listed = [finding.to_json() for finding in findings]
        stated = timings_of(grid, control, reports)
        measured = {
            "timings": [measured_json(device, survey.devices[device], stated[device]) for device in reports],
            "suggested": asdict(suggestions),
            "not_measured": NOT_MEASURED,
            "polls_sent": survey.polls_sent,
        }
        print_json({**counts, "warnings": len(findings) - errors, "findings": listed, "readings": readings, **measured})
    else:
        _print(survey, findings, show_all)
        _print_timings(survey, suggestions, show_all)
        written = "Nothing but polls was sent." if survey.polls_sent else "Nothing was written."
        summary = f"Errors: {errors}. Warnings: {len(findings) - errors}. {written}"
        terminal().print(f"Read {len(reports)} of {counts['devices']} devices. {summary}")
    if errors:
        raise typer.Exit(1)


def _print(survey: SiteSurvey, findings: list[DoctorFinding], show_all: bool) -> None:
    out = terminal()
    if show_all:
        for device, seen in survey.devices.items():
            if seen.report:
                fields = fields_of(seen.report)
                for phase, said in fields.pop("phases", {}).items():
                    fields |= {on_phase(name, phase): value for name, value in said.items()}
                values = " ".join(f"{name}={value}" for name, value in fields.items() if name != "ts")
                out.print(printable(f"{device.kind} {device.id}: {values}"))
    for (level, kind), group in groupby(findings, key=lambda finding: (finding.level, finding.kind)):
        alike = list(group)
        shown = alike if show_all else alike[:_MOST_ALIKE]
        out.print(f"{level.capitalize()}, {kind.replace('_', ' ')}:", style="red" if level == "error" else "yellow")
        for finding in shown:
            out.print(printable(f"  {finding}"))
        if len(shown) < len(alike):
            out.print(f"  and {len(alike) - len(shown)} more; --all shows them")


def _print_timings(survey: SiteSurvey, suggestions: Suggestions, show_all: bool) -> None:
    out, heard = terminal(), [(device, seen) for device, seen in survey.devices.items() if seen.report]
    if not heard:
        return
    out.print("Timings:")
    shown = heard if show_all else sorted(heard, key=lambda item: -(item[1].round_trip_s or 0))[:_MOST_ALIKE]
    for device, seen in shown:
        out.print(printable(f"  {device.kind} {device.id}: {measured_text(seen)}"))
    if len(shown) < len(heard):
        out.print(f"  and {len(heard) - len(shown)} more; --all shows them")
    lines = list(suggestions.lines())
    for line in lines or ["The agent's waits cover what was measured."]:
        out.print(printable(line))
    if lines and any(seen.by_exception for _, seen in heard):
        out.print(f"A report_s of {ASSUMED_REPORT_S:g} is assumed, not measured: give the period of the full reports.")
    out.print(NOT_MEASURED)
