"""`feedermend doctor`."""

import asyncio
from itertools import groupby
from pathlib import Path
from typing import Annotated

import typer

from ..adapters.commissioning.findings import Finding, device_findings, link_findings
from ..adapters.commissioning.plausibility import model_findings
from ..adapters.commissioning.starter import CONFIG_NAME
from ..adapters.commissioning.survey import Survey, take_survey
from ..adapters.config import load_config
from ..adapters.files.networks import load_grid
from ..adapters.points import field_devices, fields_of
from ..agent.errors import InputError
from .common import JsonOption, print_json, terminal
from .timeline import printable

_MOST_ALIKE = 10


def command(
    network: Annotated[
        str | None, typer.Argument(metavar="[NETWORK]", help="A network file, or the name of a shipped network.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(help=f"The agent's TOML file. Default, with no NETWORK: ./{CONFIG_NAME}.")
    ] = None,
    mqtt: Annotated[str | None, typer.Option(metavar="URL", help="mqtt://HOST:PORT.")] = None,
    modbus: Annotated[
        str | None, typer.Option(metavar="URL", help="modbus://HOST:PORT, for devices with the default point map.")
    ] = None,
    point_map: Annotated[Path | None, typer.Option(help="A Modbus point map.")] = None,
    seconds: Annotated[
        float | None, typer.Option(min=0, max=3600, help="The longest to listen to MQTT. Default: control.stale_s.")
    ] = None,
    show_all: Annotated[bool, typer.Option("--all", help="Show every finding, and each device's readings.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Read every device and hold it against the model. It never writes. Exits 1 if it finds an error."""
    if config is None and network is None and Path(CONFIG_NAME).is_file():
        config = Path(CONFIG_NAME)
    overrides = {"network": network, "mqtt.url": mqtt, "modbus.url": modbus, "modbus.point_map": point_map}
    settings = load_config(config, overrides)
    if settings.network is None:
        raise InputError(str(config or "doctor"), "no network is named; give NETWORK, or --config")
    grid, control = load_grid(settings.network), settings.control
    survey = asyncio.run(take_survey(grid, settings.mqtt, settings.modbus, seconds or control.stale_s))
    reports = {device: seen.report for device, seen in survey.devices.items() if seen.report}
    findings = [
        *link_findings(survey, control, settings.modbus.poll_s if settings.modbus else 0),
        *device_findings(grid, survey, control),
        *model_findings(grid, reports),
    ]
    findings.sort(key=lambda finding: (finding.level, finding.kind))
    errors = sum(finding.level == "error" for finding in findings)
    counts = {"devices": len(field_devices(grid)), "read": len(reports), "errors": errors}
    if as_json:
        readings = [{device.kind: device.id, **fields_of(report)} for device, report in reports.items()]
        listed = [finding.to_json() for finding in findings]
        print_json({**counts, "warnings": len(findings) - errors, "findings": listed, "readings": readings})
    else:
        _print(survey, findings, show_all)
        summary = f"Errors: {errors}. Warnings: {len(findings) - errors}. Nothing was written."
        terminal().print(f"Read {len(reports)} of {counts['devices']} devices. {summary}")
    if errors:
        raise typer.Exit(1)


def _print(survey: Survey, findings: list[Finding], show_all: bool) -> None:
    out = terminal()
    for device, seen in survey.devices.items() if show_all else ():
        if seen.report:
            values = " ".join(f"{name}={value}" for name, value in fields_of(seen.report).items() if name != "ts")
            out.print(printable(f"{device.kind} {device.id}: {values}"))
    for (level, kind), group in groupby(findings, key=lambda finding: (finding.level, finding.kind)):
        alike = list(group)
        shown = alike if show_all else alike[:_MOST_ALIKE]
        out.print(f"{level.capitalize()}, {kind.replace('_', ' ')}:", style="red" if level == "error" else "yellow")
        for finding in shown:
            out.print(printable(f"  {finding}"))
        if len(shown) < len(alike):
            out.print(f"  and {len(alike) - len(shown)} more; --all shows them")
