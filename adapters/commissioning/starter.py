"""A commented configuration and point map for a network. They load as written, and fit the simulator."""

import json
import os
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Literal

from ...agent.control.settings import ControlSettings
from ...agent.errors import InputError
from ...agent.grid.model import Grid
from ..console.settings import DEFAULT_LISTEN
from ..files.sheets import csv_text
from ..modbus.pointmap import Placement, default_point_map
from ..modbus.profiles import shipped_profiles
from ..modbus.settings import ModbusSettings
from ..modbus.sheets import FORMAT

Transport = Literal["mqtt", "modbus"]

CONFIG_NAME = "feedermend.toml"
POINT_MAP_NAME = "points.csv"

_COLUMNS = ("format", "kind", "device", "profile", "link", "unit", "offset", "reversed", "note")
_ADVICE = (
    "Modbus point map: one line for each device. As written it fits the simulator.",
    "Delete the lines of devices that are on MQTT. A line that starts with # and a space is passed over.",
    "profile: a file beside this one or one of {profiles}",
    "link: modbus://HOST:PORT or rtu+tcp://HOST:PORT or rtu:///dev/ttyUSB0?baud=19200&parity=E",
    "unit: the Modbus unit id from 1 to 255",
    "offset: added to every address in the profile",
    "reversed: yes if the device counts power and direction towards the switch's own bus",
)


def write_starter_files(grid: Grid, network: str, folder: Path, transport: Transport) -> list[Path]:
    """Both or neither. It never replaces a file."""
    if not grid.switches:
        raise InputError(network, "has no switches, so there is nothing to connect to")
    named = os.path.relpath(Path(network).resolve(), folder.resolve()) if Path(network).is_file() else network
    texts = {folder / CONFIG_NAME: _config(grid, named, transport), folder / POINT_MAP_NAME: _point_map(grid)}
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


def _config(grid: Grid, network: str, transport: Transport) -> str:
    template = Template(files(__package__).joinpath("starter.toml").read_text(encoding="utf-8"))
    return template.substitute(
        dict(ControlSettings()) | dict(ModbusSettings()),
        network=json.dumps(network, ensure_ascii=False),
        switch=json.dumps(next(iter(grid.switches)), ensure_ascii=False),
        point_map=POINT_MAP_NAME,
        listen=DEFAULT_LISTEN,
        mqtt="" if transport == "mqtt" else "# ",
        modbus="" if transport == "modbus" else "# ",
    )


def _point_map(grid: Grid) -> str:
    advice = "".join(f"# {line}\r\n" for line in _ADVICE).format(profiles=" ".join(shipped_profiles()))
    rows = [
        (FORMAT, *line.device, line.profile.name, str(line.endpoint), line.unit, line.offset, "no", _note(grid, line))
        for line in default_point_map(grid)
    ]
    return advice + csv_text(_COLUMNS, rows)


def _note(grid: Grid, line: Placement) -> str:
    if line.device.kind != "switch":
        return ""
    switch = grid.switches[line.device.id]
    towards = f"line {switch.line}" if switch.to_bus is None else f"bus {switch.to_bus}"
    return f"{switch.kind} at bus {switch.bus} towards {towards}" + ("" if switch.remote else " (manual)")
