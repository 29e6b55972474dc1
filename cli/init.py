"""`feedermend init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from ..adapters.commissioning.starter import write_starter_files
from ..adapters.console.settings import DEFAULT_LISTEN
from ..adapters.files.networks import load_grid
from .common import JsonOption, NetworkArgument, print_json, terminal
from .links import choice_of_transport

Transport = choice_of_transport()


def command(
    network: NetworkArgument,
    folder: Annotated[
        Path,
        typer.Option("--dir", metavar="FOLDER", show_default=False, help="Where to write the files. Default: here."),
    ] = Path(),
    transport: Annotated[
        Transport,  # type: ignore[valid-type]
        typer.Option(metavar="|".join(Transport), help="The protocol that the configuration switches on."),
    ] = Transport.mqtt,
    as_json: JsonOption = False,
) -> None:
    config, point_map = write_starter_files(load_grid(network), network, folder, str(transport))
    if as_json:
        print_json({"config": str(config), "point_map": str(point_map)})
        return
    out = terminal()
    out.print(f"Wrote {config} and {point_map}. As written they fit the simulator; edit them for your devices.")
    for start, what in (
        ("run", f"the agent, in advisory mode, with its console at http://{DEFAULT_LISTEN}"),
        (f"sim {shlex.quote(network)}", "simulated devices"),
        ("doctor", "check each device"),
        ("token add NAME --role operator", "a token, to act from the console"),
    ):
        out.print(f"  feedermend {start} --config {shlex.quote(str(config))}  # {what}")
