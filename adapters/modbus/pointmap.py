"""A site's point map: one line for each device, which names its profile and where it is."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from ...agent.errors import Problem
from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ..field.pointmap import MapLine, MapSheet, starter_text
from ..field.profiles import DeviceProfile
from ..field.sheets import tell_of_columns, whole_number
from ..files.tables import Columns, Row
from ..points import field_devices, nominal_kv
from .endpoints import Endpoint, SerialEndpoint, parse_endpoint
from .profiles import PROFILES, moved
from .registers import LAST_ADDRESS, ModbusPoint
from .settings import SIMULATOR, ModbusSettings

_LAST_UNIT = 247
_DEFAULT_STRIDE = 100
_NEEDS_NO_PORT = re.compile(r"^rtu:|:\d+/?$", re.IGNORECASE)
_COLUMNS = Columns(
    required=("device", "profile", "link", "unit"),
    optional=("format", "kind", "port", "offset", "reversed", "note"),
    aliases={
        **dict.fromkeys(("url", "host", "ip", "ip address"), "link"),
        **dict.fromkeys(("unit id", "slave", "slave id"), "unit"),
        "switch": "device",
    },
)


@dataclass(frozen=True)
class Placement(MapLine[ModbusPoint]):
    endpoint: Endpoint
    unit: int
    kv: float
    offset: int = 0
    reversed: bool = False

    def __str__(self) -> str:
        return f"{self.endpoint} unit {self.unit}" + (f" offset {self.offset}" if self.offset else "")


PointMap = tuple[Placement, ...]


def point_map_of(grid: Grid, settings: ModbusSettings, devices: Iterable[Device] | None = None) -> PointMap:
    """The configured map. `devices` keeps only some of its lines, each where it was."""
    if settings.point_map:
        whole = read_point_map(settings.point_map, grid)
    else:
        whole = default_point_map(grid, settings.url or SIMULATOR)
    kept = None if devices is None else set(devices)
    return tuple(line for line in whole if kept is None or line.device in kept)


def default_point_map(grid: Grid, endpoint: Endpoint = SIMULATOR) -> PointMap:
    """Units 1 to 247 in the network file's order, then the same units again 100 addresses further on."""

    @cache
    def profile(kind: str, offset: int) -> DeviceProfile[ModbusPoint]:
        return moved(profile(kind, 0), offset) if offset else PROFILES.simulators(kind, grid.unbalanced)

    lines = []
    for index, device in enumerate(field_devices(grid)):
        unit, offset = 1 + index % _LAST_UNIT, index // _LAST_UNIT * _DEFAULT_STRIDE
        lines.append(Placement(device, profile(device.kind, offset), endpoint, unit, nominal_kv(grid, device), offset))
    return tuple(lines)


def starter_map(grid: Grid) -> str:
    columns = {
        "link": "modbus://HOST:PORT or rtu+tcp://HOST:PORT or rtu:///dev/ttyUSB0?baud=19200&parity=E",
        "unit": "the Modbus unit id from 1 to 255",
        "offset": "added to every address in the profile",
    }
    places = ((line, (str(line.endpoint), line.unit, line.offset)) for line in default_point_map(grid))
    return starter_text(grid, "Modbus", PROFILES, columns, places)


def read_point_map(path: Path, grid: Grid) -> PointMap:
    sheet = MapSheet(path, grid, _COLUMNS, PROFILES)
    has_ports = all(_NEEDS_NO_PORT.search(str(row.cells.get("link"))) for row in sheet.table.rows)
    tell_of_columns(sheet.table, needless=["port"] * has_ports)

    def place(row: Row, device: Device, profile: DeviceProfile[ModbusPoint]) -> Placement:
        offset = whole_number(row, "offset", -LAST_ADDRESS, LAST_ADDRESS) or 0
        profile = moved(profile, offset)
        if not all(0 <= address <= LAST_ADDRESS for point in profile.points for _, address in point.cells):
            raise row.error("offset", f"puts an address of {profile.name} outside 0 to {LAST_ADDRESS}")
        # Unit 0 is a broadcast: every device on the line would obey.
        unit = row.need("unit", whole_number(row, "unit", 1, 255))
        turned = row.flag("reversed") or False
        return Placement(device, profile, _endpoint(row), unit, nominal_kv(grid, device), offset, turned)

    def address_of(line: Placement, point: ModbusPoint) -> object:
        return line.endpoint, line.unit, point.table, point.address, point.bit

    return sheet.lines(place, address_of, "link, unit and address", _serial_disagreements)


def _endpoint(row: Row) -> Endpoint:
    link = row.need("link", row.text("link"))
    try:
        endpoint = parse_endpoint(link)
    except ValueError as error:
        raise row.error("link", str(error)) from None
    if (port := whole_number(row, "port", 1, 65535)) is None:
        return endpoint
    if isinstance(endpoint, SerialEndpoint) or (link.endswith(f":{endpoint.port}") and port != endpoint.port):
        raise row.error("port", "does not fit the link")
    return replace(endpoint, port=port)


def _serial_disagreements(lines: Sequence[Placement]) -> Iterator[Problem]:
    first_on_link: dict[str, Placement] = {}
    for line in lines:
        if (first := first_on_link.setdefault(str(line.endpoint), line)).endpoint != line.endpoint:
            yield Problem(f"row {line.row}, link", f"row {first.row} gives this serial line other settings")
