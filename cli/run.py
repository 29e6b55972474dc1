"""`feedermend run`."""

import asyncio
import gc
import signal
import sys
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Annotated

import typer

from ..adapters import systemd, unavailable
from ..adapters.config import Config, load_config
from ..adapters.files.networks import load_grid
from ..adapters.logs import configure_logging, log_effect
from ..adapters.service import live_agent
from ..agent.control.events import Mode
from ..agent.errors import InputError
from ..agent.grid.model import Grid
from ..agent.runtime.log import log
from ..agent.runtime.worker_process import release_memory
from .common import JsonOption, SiteNetworkArgument, one_of, print_json
from .links import LinkOverrides, with_link_options
from .planning import EMERGENCY

_OBJECTS_A_COLLECTION = 5000  # reports make no cycles, so more collections would find nothing


@with_link_options
def command(
    network: SiteNetworkArgument = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The agent's configuration, in TOML. The other options override it."),
    ] = None,
    links: LinkOverrides | None = None,
    mode: Annotated[
        Mode | None,
        typer.Option(
            case_sensitive=False,
            metavar=one_of(Mode),
            help="How far the agent may act. Default: advisory, which operates nothing.",
        ),
    ] = None,
    state_dir: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Where to keep the journal. Default: ./feedermend-state/NAME.")
    ] = None,
    http: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve the console, the API, /metrics and /healthz.")
    ] = None,
    scada: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Be a SCADA outstation, at dnp3://, iec104:// or modbus://HOST:PORT."),
    ] = None,
    as_json: JsonOption = False,
    emergency: Annotated[float | None, EMERGENCY] = None,
) -> None:
    """It runs until Ctrl-C or SIGTERM. With --json it then prints its last state."""
    overrides = {
        "network": network,
        **(links or {}),
        "scada.listen": scada,
        "control.mode": mode,
        "control.policy.emergency": emergency,
        "state_dir": state_dir,
        "http.listen": http,
    }
    settings = load_config(config, overrides)
    named = settings.named_network(config or "run")
    configure_logging(settings.log)
    grid = load_grid(named)
    try:
        summary = asyncio.run(_serve(grid, settings, quiet=as_json))
    except unavailable.Unavailable as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(unavailable.EXIT_STATUS) from None
    except InputError:
        raise
    except Exception:
        log.exception("crashed")
        raise typer.Exit(1) from None
    if as_json:
        print_json(summary)


async def _serve(grid: Grid, config: Config, *, quiet: bool) -> dict[str, object]:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN or number != signal.SIGHUP:  # nohup
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with AsyncExitStack() as stack:
        if config.http:
            from ..adapters.console.server import check_access, serve_console

            check_access(config.http, config.state_folder(grid.name))
        agent = await stack.enter_async_context(live_agent(grid, config, listener=log_effect))
        console = await stack.enter_async_context(serve_console(agent, config.http)) if config.http else None
        mode = agent.loop.machine.summary().mode
        # What start-up built lives for ever, and a collection that walked it could fall between a trip and a command.
        release_memory()
        gc.freeze()
        gc.set_threshold(_OBJECTS_A_COLLECTION)
        where = {"broker": agent.broker_url, "console": console, "journal": str(agent.journal_path)}
        where |= {"scada": agent.scada_url} if agent.scada_url else {}
        log.info("listening", network=grid.name, mode=mode, **where)
        if console and not quiet:
            print(f"The console is at {console}", flush=True)
        systemd.notify("READY=1")
        while not stop.is_set():
            if agent.is_alive():
                systemd.notify("WATCHDOG=1", f"STATUS={agent.loop.phase}")
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), 1)
        systemd.notify("STOPPING=1")
    view = agent.view()
    log.info("stopped", phase=view.phase)
    return {"mode": view.mode, "phase": view.phase, "unserved_kw": view.unserved_kw, **where}
