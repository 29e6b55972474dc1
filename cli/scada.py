"""`feedermend scada`."""

from pathlib import Path
from typing import Annotated

import typer

from ..adapters.config import load_config
from ..adapters.files.networks import load_grid
from ..adapters.files.sheets import csv_text
from ..adapters.scada.points import MODES, PHASES, agent_points
from ..agent.errors import InputError
from .common import JsonOption, SiteNetworkArgument, print_json

_COLUMNS = ("point", "feeder", "type", "address", "write_type", "write_address", "codes")
_CODES = {"mode": MODES, "phase": PHASES}


def command(
    network: SiteNetworkArgument = None,
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="The agent's configuration.")] = None,
    scada: Annotated[
        str | None,
        typer.Option(metavar="URL", help="The outstation's address: dnp3://, iec104:// or modbus://HOST:PORT."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    settings = load_config(config, {"network": network, "scada.listen": scada})
    grid = load_grid(settings.named_network(config or "scada"))
    if settings.scada is None:
        raise InputError(str(config or "scada"), "no protocol is named; give --scada dnp3://, or a [scada] table")
    rows = [
        (point.name, point.feeder, *point.read_at, *(point.written_at or (None, None)), _codes(point.name))
        for point in agent_points(grid, settings.scada)
    ]
    if as_json:
        points = [dict(zip(_COLUMNS, row, strict=True)) for row in rows]
        print_json({"listen": str(settings.scada.listen), "station": settings.scada.address, "points": points})
    else:
        print(csv_text(_COLUMNS, rows), end="")


def _codes(point: str) -> str | None:
    return " ".join(f"{code}={word}" for code, word in enumerate(_CODES.get(point, ()))) or None
