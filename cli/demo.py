"""`feedermend demo`."""

import asyncio
import math
import signal
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from ..adapters.files.networks import load_grid
from ..adapters.logs import LogSettings, configure_logging
from ..agent.control.view import IncidentView
from ..agent.grid.model import Grid
from ..agent.grid.topology import lockout, unserved_kw
from ..sim.demo import MIXTURES, TimelineRow, hurried, running_demo, telling_fault
from ..sim.stimuli import Fault
from ..sim.stimulus_text import stimulus_from_text
from ..sim.truth import truth
from .common import FAULT_FORMS, JsonOption, NetworkArgument, print_json, terminal
from .links import choice_of_transport
from .timeline import printable, some_of, timeline_line

Transport = choice_of_transport(*MIXTURES)
_FAULTS_IN_THE_THESIS = {"cui4": "bus:3", "cui9": "bus:5", "cui14": "bus:6", "cui49": "bus:4"}


def command(
    network: NetworkArgument = "cui9",
    fault: Annotated[
        list[str] | None,
        typer.Option(metavar="PLACE", help=f"Where the fault is: {FAULT_FORMS}. Repeat for more. Default: mid-feeder."),
    ] = None,
    transport: Annotated[
        Transport,  # type: ignore[valid-type]
        typer.Option(metavar="|".join(Transport), help="The protocol between the devices and the agent."),
    ] = Transport.mqtt,
    serve: Annotated[
        bool, typer.Option("--serve", help="Open the console: click a line to fault it, and approve the plan.")
    ] = False,
    http: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where the console of --serve listens.")
    ] = "127.0.0.1:8080",
    state_dir: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Keep the agent's journal here, for `replay`.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """The agent and the simulated devices talk over real sockets. Exits 1 if a command was unsafe."""
    grid = load_grid(network)
    faults = list(
        dict.fromkeys(fault or ([] if serve else [_FAULTS_IN_THE_THESIS.get(network) or telling_fault(grid)]))
    )
    for place in faults:
        grid.fault_zone(place)
    configure_logging(LogSettings(level="error"))
    if serve:
        result = asyncio.run(_serve(hurried(grid), faults, str(transport), state_dir, http, quiet=as_json))
    else:
        result = asyncio.run(_heal(hurried(grid), faults, str(transport), state_dir, quiet=as_json))
    if as_json:
        print_json(result)
    elif not serve:
        _print_outcome(result)
    if result["unsafe"]:
        raise typer.Exit(1)


async def _heal(
    grid: Grid, faults: list[str], transport: str, state_dir: Path | None, *, quiet: bool
) -> dict[str, Any]:
    out = terminal()
    out.quiet = quiet
    struck_at = math.inf
    lines: list[TimelineRow] = []

    def show(line: TimelineRow) -> None:
        if line.at >= struck_at:
            lines.append(line)
            out.print(timeline_line(line.at - struck_at, line.speaker, line.text, line.level, line.unserved_kw))

    load_kw = sum(load.p_kw for load in grid.network.loads)
    out.print(f"{grid.name}: {len(grid.bus_ids)} buses, {len(grid.switches)} switches, {load_kw:,.0f} kW", style="bold")
    async with running_demo(grid, transport, show, state_dir=state_dir) as demo:
        out.print(f"The agent knows only what the simulated devices tell it, over {' and '.join(demo.wires)}.")
        if grid.generators:
            out.print("To keep this short, generators return within 3 s.")
        await demo.ready()
        out.print()
        struck_at = demo.field.now()
        for place in faults:
            demo.inject(Fault(place))
        await demo.at_rest()
        view, feeder = demo.agent.view(), demo.field.feeder
        # One feeder may be restored before another has locked out, so no moment of the record need show this.
        cleared = [place for place in faults if not feeder.physics.is_live(grid.fault_zone(place))]
        at_lockout_kw = unserved_kw(grid, lockout(grid, grid.normal, cleared))
        return truth(feeder) | {
            "faults": faults,
            "transport": transport,
            "unserved_kw_at_lockout": round(at_lockout_kw, 3),
            "seconds": round(feeder.operations[-1].at - struck_at, 3) if feeder.operations else None,
            "phase": view.phase,
            "reason": view.reason,
            "incidents": [_incident(grid, incident) for incident in view.incidents],
            "timeline": [
                {"s": round(line.at - struck_at, 3), "from": line.speaker, "text": line.text} for line in lines
            ],
        }


def _incident(grid: Grid, incident: IncidentView) -> dict[str, Any]:
    return {
        "id": incident.id,
        "feeders": list(incident.feeders),
        "places": [grid.zones[zone].label for fault in incident.faults for zone in fault.zones],
        "phase": incident.phase,
        "reason": incident.reason,
    }


async def _serve(
    grid: Grid, faults: list[str], transport: str, state_dir: Path | None, http: str, *, quiet: bool
) -> dict[str, Any]:
    from ..adapters.console.server import serve_demo

    out, stop, started_at = terminal(stderr=quiet), asyncio.Event(), time.time()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    def show(line: TimelineRow) -> None:
        out.print(timeline_line(line.at - started_at, line.speaker, line.text, line.level, line.unserved_kw))

    async with (
        running_demo(grid, transport, show, mode="approve", state_dir=state_dir) as demo,
        serve_demo(demo.agent, lambda text: demo.inject(stimulus_from_text(text, "the console")), http) as link,
    ):
        await demo.ready()
        out.print(f"Open {link}", style="bold")
        out.print("Click a line to fault it, then approve the plan. Ctrl-C ends the demo.")
        for place in faults:
            demo.inject(Fault(place))
        await stop.wait()
        return truth(demo.field.feeder)


def _print_outcome(result: dict[str, Any]) -> None:
    out = terminal()
    out.print()
    incidents = result["incidents"]
    if incidents[1:]:
        for incident in incidents:
            where = f"at {some_of(incident['places'])}; feeders: {some_of(incident['feeders'])}"
            why = f": {incident['reason']}" if incident["phase"] != "restored" else ""
            out.print(printable(f"Incident {incident['id']} ({where}) is {incident['phase']}{why}."))
    if result["sequence"]:
        restored_kw = result["unserved_kw_at_lockout"] - result["unserved_kw"]
        steps = f"{len(result['sequence'])} step{'s' if len(result['sequence']) > 1 else ''}"
        done = f"Restored {restored_kw:,.0f} kW in {steps}" if restored_kw > 0 else f"Isolated the fault in {steps}"
        out.print(f"{done}, {result['seconds']:.1f} s after the fault.", style="bold green")
    if result["phase"] not in ("restored", "watching"):
        out.print(printable(f"The agent is {result['phase']}: {result['reason']}"), style="yellow")
    dark = result["dark_buses"]
    where = f" at bus{'es' if len(dark) > 1 else ''} {some_of(dark)}" if dark else ""
    out.print(f"Still dark: {result['unserved_kw']:,.0f} kW{where}. Unsafe commands: {result['unsafe']}.")
    for violation in result["violations"]:
        out.print(printable(violation), style="bold red")
