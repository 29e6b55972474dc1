"""`feedermend sim`."""

import asyncio
import os
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import TypeAdapter

from ..adapters.config import load_config
from ..adapters.field.register import wires_of
from ..adapters.files.documents import validated
from ..adapters.files.networks import load_grid
from ..adapters.logs import LogSettings, configure_logging
from ..adapters.modbus.pointmap import read_point_map
from ..adapters.mqtt.wire import MqttWire
from ..agent.errors import InputError
from ..agent.grid.model import Grid
from ..sim.feeder import LogEntry
from ..sim.live import LiveFeeder, Wiring, live_feeder
from ..sim.scenario import Scenario, read_scenario
from ..sim.settings import SimSettings
from ..sim.stimuli import AnyDevice, DeviceTag, Fault, check_names
from ..sim.stimulus_text import MOST_CHARACTERS, stimulus_from_text
from ..sim.truth import truth
from .common import FAULT_FORMS, JsonOption, SiteNetworkArgument, print_json, terminal
from .links import LinkOverrides, with_link_options
from .timeline import printable, some_of, timeline_line


@with_link_options
def command(
    network: SiteNetworkArgument = None,
    links: LinkOverrides | None = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The agent's configuration, for its network and links.")
    ] = None,
    scenario: Annotated[Path | None, typer.Option(metavar="FILE", help="A script of faults and failures.")] = None,
    fault: Annotated[
        list[str] | None, typer.Option(metavar="PLACE", help=f"Where a fault strikes: {FAULT_FORMS}. Repeat for more.")
    ] = None,
    after: Annotated[
        float, typer.Option(min=0, max=1e8, metavar="SECONDS", help="The time from the start to --fault.")
    ] = 5.0,
    do: Annotated[
        list[str] | None,
        typer.Option(metavar="EVENT", help="What happens at the start, such as 'fail S4 stuck'. Repeat for more."),
    ] = None,
    setting: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a setting of the simulator, such as report_s=1."),
    ] = None,
    outside: Annotated[
        list[str] | None,
        typer.Option(metavar="DEVICE", help="A device that real equipment plays, on MQTT. Repeat for more."),
    ] = None,
    outside_map: Annotated[
        Path | None,
        typer.Option(metavar="MAP", help="A point map of the devices that real equipment plays, on Modbus."),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="The same seed gives the same noise and delays.")
    ] = None,
    duration: Annotated[
        float | None, typer.Option(min=0, max=1e8, metavar="SECONDS", help="End after this time.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """It runs until Ctrl-C. Type such lines as `fault bus:5`, `fail S4 stuck`, `repair` or `status`."""
    tables = load_config(config, {"network": network, **(links or {})})
    grid = load_grid(tables.named_network(config or "sim"))
    script = read_scenario(scenario, grid) if scenario else Scenario()
    events = [(0.0, stimulus_from_text(line, "--do")) for line in do or ()]
    events += [(after, Fault(place)) for place in fault or ()]
    played_outside = [TypeAdapter(AnyDevice).validate_python(name) for name in outside or ()]
    for stimulus in (*(stimulus for _, stimulus in events), *map(DeviceTag, played_outside)):
        check_names(grid, stimulus)
    script = replace(
        script,
        events=(*script.events, *events),
        settings=_changed(script.settings, setting or []),
        seed=script.seed if seed is None else seed,
        outside=(*script.outside, *played_outside),
        end_s=script.end_s if duration is None else duration,
    )
    wires = wires_of(grid, tables.field_tables)
    if script.outside and not any(isinstance(wire, MqttWire) for wire in wires):
        raise InputError("--outside", "such a device is heard on MQTT, so give --mqtt; for Modbus, use --outside-map")
    wiring = Wiring(wires, read_point_map(outside_map, grid) if outside_map else ())
    configure_logging(LogSettings(level="warning"))
    result = asyncio.run(_serve(grid, script, wiring, as_json=as_json))
    if as_json:
        print_json(result)
    elif result:
        terminal().print(_summary(result))


def _changed(settings: SimSettings, assignments: list[str]) -> SimSettings:
    data = settings.model_dump()
    for key, _, value in (assignment.partition("=") for assignment in assignments):
        data[key] = [part for part in value.split(",") if part] if isinstance(data.get(key), tuple) else value
    return validated(SimSettings, data, "--set")


async def _serve(grid: Grid, scenario: Scenario, wiring: Wiring, *, as_json: bool) -> dict[str, Any]:
    out, loop = terminal(stderr=as_json), asyncio.get_running_loop()
    live: LiveFeeder | None = None
    started_at = 0.0

    def show(entry: LogEntry) -> None:
        out.print(timeline_line(entry.at - started_at if started_at else 0, "", entry.text, dark_kw=entry.unserved_kw))

    def obey(line: str) -> None:
        if live is None or not line or line.startswith("#"):
            return
        try:
            if line == "status":
                out.print(_summary(truth(live.feeder)))
            elif line == "quit":
                running.cancel()
            else:
                live.inject(stimulus_from_text(line, "input"))
        except InputError as error:
            live.feeder.note("bad_input", str(error))

    async def run() -> None:
        nonlocal live, started_at
        async with live_feeder(grid, scenario, wiring, show, out.print) as live:
            started_at = live.now()
            wires = " and ".join(dict.fromkeys(end.url for end in live.ends.values()))
            out.print(f"{grid.name}: simulating {len(live.feeder.devices.all)} devices on {wires}")
            threading.Thread(target=_read_lines, args=(loop, obey), daemon=True).start()
            await (loop.create_future() if scenario.end_s is None else asyncio.sleep(scenario.end_s))

    running = asyncio.create_task(run())
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, running.cancel)
    # In a shell's background, reading the terminal would otherwise stop the process.
    signal.signal(signal.SIGTTIN, signal.SIG_IGN)
    with suppress(asyncio.CancelledError):
        await running
    return truth(live.feeder) if live else {}


def _read_lines(loop: asyncio.AbstractEventLoop, obey: Callable[[str], None]) -> None:
    """Unbuffered, since a thread that holds `sys.stdin` would hang the exit. The simulator outlives its input."""
    pending, taken = b"", threading.Event()
    with suppress(OSError, RuntimeError):
        while chunk := os.read(0, 4096) or (b"\n" if pending else b""):
            *lines, pending = (pending[: 4 * MOST_CHARACTERS] + chunk).split(b"\n")
            for line in lines:
                loop.call_soon_threadsafe(obey, line.decode("utf-8-sig", "replace").strip())
            loop.call_soon_threadsafe(taken.set)
            taken.wait()
            taken.clear()


def _summary(result: dict[str, Any]) -> str:
    facts = (
        f"Faults: {some_of(result['faults'])}. Open: {some_of(result['open'])}.",
        f"Dark: {result['unserved_kw']:,.0f} kW; buses {some_of(result['dark_buses'])}.",
        f"Commands: {len(result['sequence'])} carried out, {result['refused']} refused, {result['unsafe']} unsafe.",
        *result["violations"],
    )
    return "\n".join(map(printable, facts))
