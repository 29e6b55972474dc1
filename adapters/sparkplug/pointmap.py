"""Point maps and profiles for Sparkplug, where a station is an edge node and a point is a metric."""

from dataclasses import replace
from functools import cache
from pathlib import Path

from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ..field.pointmap import MapSheet, starter_text
from ..field.profiles import SET_POINTS, DeviceProfile, ProfileFormat
from ..field.sheets import tell_of_columns
from ..field.stations.points import POINT_NAMES, StationLine, StationPoint, Value, contradictions, read_point
from ..files.numerals import readings
from ..files.tables import Columns, Row
from ..mqtt.topics import topic_level
from ..points import ACTIONS, field_devices, nominal_kv
from .settings import checked_id

SIMULATOR_NODE = "simulator"

_PROFILE_COLUMNS = Columns(
    required=("point", "metric"),
    optional=("format", "scale", "bias", "invert", "value", "phase", "note"),
    aliases={"offset": "bias", "tag": "metric"},
    late_comers=("phase",),
)
_MAP_COLUMNS = Columns(
    required=("device", "profile", "group", "node"),
    optional=("format", "kind", "address", "prefix", "reversed", "note"),
    aliases={"group id": "group", "edge node": "node", "edge node id": "node", "switch": "device"},
)


def _read_point(row: Row) -> StationPoint:
    name = row.need("point", row.choice("point", POINT_NAMES))
    value: Value | None = row.text("value")
    if isinstance(value, str) and value.lower() in ("true", "false"):
        value = value.lower() == "true"
    elif isinstance(value, str) and readings(value):
        value = row.number("value")
    value = True if value is None and name in ACTIONS else value
    return read_point(row, name, "", row.need("metric", row.text("metric")), value)


PROFILES = ProfileFormat(__package__, _PROFILE_COLUMNS, _read_point, contradictions)


def default_map(grid: Grid) -> tuple[StationLine, ...]:
    profile, node = cache(PROFILES.simulators), f"{topic_level(grid.name)}/{SIMULATOR_NODE}"
    return tuple(
        StationLine(
            device,
            _placed(profile(device.kind, grid.unbalanced), _default_address(device), ""),
            None,
            node,
            nominal_kv(grid, device),
        )
        for device in field_devices(grid)
    )


def starter_map(grid: Grid) -> str:
    columns = {
        "group": "the Sparkplug group id",
        "node": "the edge node id",
        "address": "the Sparkplug device id; empty for the metrics of the node itself",
        "prefix": "put before every metric's name in the profile",
    }
    cells = ((line, (*str(line.station).split("/"), _default_address(line.device), "")) for line in default_map(grid))
    return starter_text(grid, "Sparkplug", PROFILES, columns, cells)


def read_map(path: Path, grid: Grid) -> tuple[StationLine, ...]:
    sheet = MapSheet(path, grid, _MAP_COLUMNS, PROFILES)
    tell_of_columns(sheet.table)

    def place(row: Row, device: Device, profile: DeviceProfile[StationPoint]) -> StationLine:
        node = f"{row.need('group', _id_in(row, 'group'))}/{row.need('node', _id_in(row, 'node'))}"
        placed = _placed(profile, _id_in(row, "address") or "", row.text("prefix") or "")
        return StationLine(device, placed, None, node, nominal_kv(grid, device), row.flag("reversed") or False)

    def address_of(line: StationLine, point: StationPoint) -> object:
        # One metric may take the commands of several switches, each by its own value.
        return line.station, point.key, point.value if point.name in (*ACTIONS, *SET_POINTS) else None

    return sheet.lines(place, address_of, "node, address and metric")


def _id_in(row: Row, column: str) -> str | None:
    try:
        return (name := row.text(column)) and checked_id(name)
    except ValueError as error:
        raise row.error(column, str(error)) from None


def _default_address(device: Device) -> str:
    return topic_level(f"{device.kind}-{device.id}")


def _placed(profile: DeviceProfile[StationPoint], address: str, prefix: str) -> DeviceProfile[StationPoint]:
    return DeviceProfile(
        profile.name, tuple(replace(p, table=address, address=f"{prefix}{p.address}") for p in profile.points)
    )
