"""A commented configuration and point map for a network. They load as written, and fit the simulator."""

import json
import os
from importlib.resources import files
from pathlib import Path
from string import Template

from ...agent.control.settings import ControlSettings
from ...agent.errors import InputError
from ...agent.grid.model import Grid
from ..console.settings import DEFAULT_LISTEN
from ..field.register import PROTOCOLS

CONFIG_NAME = "feedermend.toml"

_COMPANION = "modbus"
"""Its point map is written for a protocol that has none."""


def write_starter_files(grid: Grid, network: str, folder: Path, transport: str) -> list[Path]:
    """Both or neither. It never replaces a file."""
    if not grid.switches:
        raise InputError(network, "has no switches, so there is nothing to connect to")
    named = os.path.relpath(Path(network).resolve(), folder.resolve()) if Path(network).is_file() else network
    mapped = PROTOCOLS[transport if PROTOCOLS[transport].point_map_name else _COMPANION]
    texts = {
        folder / CONFIG_NAME: _config(grid, named, transport),
        folder / str(mapped.point_map_name): mapped.starter_map(grid),
    }
    written: list[Path] = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in texts.items():
            # Excel needs the byte-order mark to see UTF-8.
            marked = path.suffix == ".csv" and not text.isascii()
            with path.open("x", encoding="utf-8-sig" if marked else "utf-8", newline="") as file:
                written.append(path)
                file.write(text)
    except OSError as error:
        for path in written:
            path.unlink()
        exists = isinstance(error, FileExistsError)
        cause = "exists already; move it, or choose another folder with --dir" if exists else str(error.strerror)
        raise InputError(str(error.filename or folder), f"{cause}. Nothing was written") from None
    return written


def _config(grid: Grid, network: str, transport: str) -> str:
    switch = json.dumps(next(iter(grid.switches)), ensure_ascii=False)
    tables = (
        _template(protocol.__module__.rpartition(".")[0]).substitute(
            dict(protocol.settings_type()),
            switch=switch,
            point_map=protocol.point_map_name,
            on="# " * (name != transport),
        )
        for name, protocol in PROTOCOLS.items()
    )
    return _template(__package__).substitute(
        dict(ControlSettings()),
        network=json.dumps(network, ensure_ascii=False),
        listen=DEFAULT_LISTEN,
        field_tables="\n".join(tables),
    )


def _template(package: str) -> Template:
    return Template(files(package).joinpath("starter.toml").read_text(encoding="utf-8"))
