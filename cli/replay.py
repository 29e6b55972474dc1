"""`feedermend replay`."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

from ..adapters.files.documents import read_toml
from ..adapters.files.networks import load_grid
from ..adapters.files.text import write_bytes
from ..adapters.replay.comparison import duration, in_words
from ..adapters.replay.incidents import Replay, ReplayedIncident
from ..adapters.replay.mapping import DateOrder, read_mapping
from ..adapters.replay.replay import replay
from ..adapters.replay.times import iso_time
from ..agent.errors import InputError
from .common import JsonOption, NetworkArgument, ReportOption, one_of, print_json, terminal
from .progress import working
from .timeline import printable, timeline_line


def command(
    network: NetworkArgument,
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="LOG", help="A journal or its state folder; or event logs and COMTRADE records."),
    ],
    mapping: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A TOML file with the log's own names for devices and points.")
    ] = None,
    dates: Annotated[
        DateOrder | None, typer.Option(metavar=one_of(DateOrder), help="How to read a date such as 03/04/2025.")
    ] = None,
    skip_unknown: Annotated[
        bool, typer.Option("--skip-unknown", help="Skip rows of devices that the network does not have.")
    ] = False,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Replay with the control settings of this configuration.")
    ] = None,
    setting: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Change a control setting, such as policy.brief_paralleling=true."
        ),
    ] = None,
    report: ReportOption = None,
    as_json: JsonOption = False,
) -> None:
    """It shows where the fault was, what the agent would have done, and what the outage cost.

    Exits 1 if a journal reruns differently.
    """
    if report and report.resolve() in {Path(path).resolve() for path in (network, *logs, mapping or "", config or "")}:
        raise InputError(str(report), "is one of the inputs; write the report to another file")
    with working("Replaying"):
        grid = load_grid(network)
        given = {"dates": dates, "skip_unknown": skip_unknown}
        site = read_mapping(mapping, grid).model_copy(update={key: value for key, value in given.items() if value})
        found = replay(grid, logs, mapping=site, settings=_settings(config, setting or []))
    if report:
        from ..adapters.reports.replays import replay_report

        write_bytes(report, replay_report(found).encode())
    if as_json:
        print_json(found.to_json())
    else:
        _print_replay(terminal(), found)
    if found.differences:
        raise typer.Exit(1)


def _settings(config: Path | None, assignments: list[str]) -> dict[str, Any]:
    settings = read_toml(config).get("control") if config else {}
    if not isinstance(settings, dict):
        raise InputError(str(config), "has no [control] table")
    for key, equals, text in (assignment.removeprefix("control.").partition("=") for assignment in assignments):
        table, dot, name = key.partition(".")
        if not equals or not isinstance(settings.get(table, {}) if dot else {}, dict):
            raise InputError("--set", f"{key!r}: write it like report_wait_s=2 or policy.load_margin=0.1")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        (settings.setdefault(table, {}) if dot else settings)[name or key] = value
    return settings


def _print_replay(out: Console, found: Replay) -> None:
    count = len(found.incidents)
    out.print(f"{found.grid.name}: {found.events:,} events, {count} incident{'' if count == 1 else 's'}", style="bold")
    if found.source == "journal" and not found.differences:
        out.print("The rerun made the same decisions as the journal.", style="green")
    for difference in found.differences:
        text = f"{iso_time(difference.at)} differs. Recorded: {difference.recorded}. Rerun: {difference.rerun}."
        out.print(printable(text), style="bold red")
    for note in found.notes:
        out.print(printable(f"Note: {note}"), style="yellow")
    for notice in found.momentary:
        out.print(printable(f"{iso_time(notice.at)} {notice.text}"))
    for incident in found.incidents:
        _print_incident(out, incident)
        for other in (other for other in found.what_if if other.incident == incident.id):
            out.print("With the other settings:", style="bold")
            for remark in other.remarks:
                out.print(printable(f"  {remark}"))


def _print_incident(out: Console, incident: ReplayedIncident) -> None:
    lasted = duration(incident.ended_at - incident.began_at) + (
        ", open at the record's end" if incident.ongoing else ""
    )
    out.print(f"\nIncident {incident.id}, from {iso_time(incident.began_at)}, {lasted}", style="bold")
    for notice in incident.timeline:
        out.print(timeline_line(notice.at - incident.began_at, "", notice.text, notice.level))
    outage = incident.outage
    doubts = f" ({'; '.join(incident.doubts)})" if incident.doubts else ""
    facts = (
        f"Fault: {', '.join(incident.faults) or 'none located'}{doubts}",
        f"{'The plan' if incident.comparison else 'Commanded'}: {in_words(incident.steps)}",
        f"Not supplied: {outage.energy_not_supplied_kwh:,.1f} kWh, {outage.customer_minutes:,.1f} customer minutes;"
        f" {outage.peak_kw:,.0f} kW dark at most, {outage.left_kw:,.0f} kW at the end",
        *(incident.comparison.remarks if incident.comparison else ()),
    )
    for fact in facts:
        out.print(printable(fact))
