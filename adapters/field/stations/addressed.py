"""Point maps and profiles for the protocols whose stations and points have numbers: DNP3 and IEC 104."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

from ....agent.errors import Problem
from ....agent.grid.model import Grid
from ....agent.grid.state import Device
from ...files.tables import Columns, Row
from ...points import ACTIONS, FLAG_POINTS, field_devices, nominal_kv
from ..pointmap import MapSheet, starter_text
from ..profiles import SET_POINTS, DeviceProfile, ProfileFormat
from ..sheets import tell_of_columns, whole_number
from ..sockets import LinkUrl, Scheme
from .points import POINT_NAMES, StationLine, StationPoint, contradictions, read_point

_LONGEST_PULSE_S = 10.0


@dataclass(frozen=True)
class Addressing:
    """One protocol's tables and numbers."""

    title: str
    package: str
    scheme: Scheme
    station_word: str
    stations: range
    first_station: int
    """Of the simulator's."""
    last_address: int
    bits: tuple[str, ...]
    numbers: tuple[str, ...]
    """The types that can be read, of both kinds."""
    commands: Mapping[str, tuple[str, ...]]
    """Each type with its codes, of which a row must name one."""
    set_points: Mapping[str, tuple[str, ...]]
    """Each type with its codes. The first is the default."""
    command_column: str
    """`pulse_s` or `qualifier`."""
    link_options: Mapping[str, Callable[[Row], object]]
    """Columns of the point map that hold for a whole link, each with its reader."""

    @cached_property
    def profiles(self) -> ProfileFormat[StationPoint]:
        columns = Columns(
            required=("point", "type", "address"),
            optional=(
                "format",
                "scale",
                "bias",
                "invert",
                "value",
                "code",
                "select",
                self.command_column,
                "phase",
                "note",
            ),
            aliases={"index": "address", "ioa": "address", "offset": "bias", "table": "type"},
            late_comers=("phase",),
        )
        return ProfileFormat(self.package, columns, self._read_point, contradictions)

    def default_map(self, grid: Grid, link: LinkUrl) -> tuple[StationLine, ...]:
        """A station for each device, in the network file's order."""
        profile = cache(self.profiles.simulators)
        numbered = enumerate(field_devices(grid), self.first_station)
        return tuple(
            StationLine(d, profile(d.kind, grid.unbalanced), link, station, nominal_kv(grid, d))
            for station, d in numbered
        )

    def starter_map(self, grid: Grid, link: LinkUrl) -> str:
        name, stations = self.scheme.name, self.stations
        columns = {
            "link": f"{name}://HOST:PORT or {name}s://HOST:PORT for TLS",
            "station": f"the {self.station_word} from {stations[0]} to {stations[-1]}",
            "offset": "added to every address in the profile",
        }
        places = ((line, (str(link), line.station, 0)) for line in self.default_map(grid, link))
        return starter_text(grid, self.title, self.profiles, columns, places)

    def read_map(self, path: Path, grid: Grid) -> tuple[StationLine, ...]:
        columns = Columns(
            required=("device", "profile", "link", "station"),
            optional=("format", "kind", "port", "offset", "reversed", "server_name", *self.link_options, "note"),
            aliases={
                **dict.fromkeys(("url", "host", "ip", "ip address"), "link"),
                **dict.fromkeys((self.station_word, "address", "outstation", "unit"), "station"),
                "switch": "device",
            },
        )
        sheet = MapSheet(path, grid, columns, self.profiles)
        tell_of_columns(sheet.table, needless=["port", "server_name"])

        def place(row: Row, device: Device, profile: DeviceProfile[StationPoint]) -> StationLine:
            station = row.need("station", whole_number(row, "station", self.stations[0], self.stations[-1]))
            given = {"server_name": row.text("server_name")} | {c: read(row) for c, read in self.link_options.items()}
            options = tuple((column, str(value)) for column, value in given.items() if value is not None)
            turned, kv = row.flag("reversed") or False, nominal_kv(grid, device)
            return StationLine(device, self._moved(row, profile), self._link(row), station, kv, turned, options)

        def address_of(line: StationLine, point: StationPoint) -> object:
            return line.link, line.station, point.key, point.name in (*ACTIONS, *SET_POINTS)

        return sheet.lines(place, address_of, "link, station and address", _disagreements)

    def _moved(self, row: Row, profile: DeviceProfile[StationPoint]) -> DeviceProfile[StationPoint]:
        offset = whole_number(row, "offset", -self.last_address, self.last_address) or 0
        points = tuple(replace(point, address=int(point.address) + offset) for point in profile.points)
        if not all(0 <= int(point.address) <= self.last_address for point in points):
            raise row.error("offset", f"puts an address of {profile.name} outside 0 to {self.last_address}")
        return DeviceProfile(profile.name, points) if offset else profile

    def _link(self, row: Row) -> LinkUrl:
        text = row.need("link", row.text("link"))
        try:
            link = self.scheme.parse(text)
        except ValueError as error:
            raise row.error("link", str(error)) from None
        port = whole_number(row, "port", 1, 65535) or link.port
        if port != link.port and text.rstrip("/").endswith(f":{link.port}"):
            raise row.error("port", "does not fit the link")
        return replace(link, port=port)

    def _read_point(self, row: Row) -> StationPoint:
        name = row.need("point", row.choice("point", POINT_NAMES))
        outputs = self.commands if name in ACTIONS else self.set_points if name in SET_POINTS else None
        inputs = (*self.bits, *self.numbers) if name in FLAG_POINTS else self.numbers
        table = row.need("type", row.choice("type", tuple(outputs or inputs)))
        address = row.need("address", whole_number(row, "address", 0, self.last_address))
        point = read_point(row, name, table, address, row.number("value"))
        if point.value is not None and (outputs or table in self.bits):
            raise row.error("value", "is for a flag that is read from a number")
        if outputs is None:
            if stray := [column for column in ("code", "select", self.command_column) if row.text(column)]:
                raise row.error(stray[0], "is for commands")
            return point
        # No code is guessed: on some relays the trip code does nothing at an output called open.
        if name in ACTIONS and row.text("code") is None:
            raise row.error("code", f"is empty; a command needs one of {', '.join(outputs[table])}")
        if row.text("code") and not outputs[table]:
            raise row.error("code", "is not for a set point")
        code = row.choice("code", outputs[table]) or next(iter(outputs[table]), "")
        pulse_s, qualifier = row.number("pulse_s") or 0.0, whole_number(row, "qualifier", 0, 31) or 0
        if not 0 <= pulse_s <= _LONGEST_PULSE_S:
            raise row.error("pulse_s", f"should be from 0 to {_LONGEST_PULSE_S:g}")
        if name in SET_POINTS and (pulse_s or qualifier):
            raise row.error(self.command_column, "is not for a set point")
        return replace(point, code=code, select=row.flag("select") is not False, pulse_s=pulse_s, qualifier=qualifier)


def _disagreements(lines: Sequence[StationLine]) -> Iterator[Problem]:
    stated: dict[tuple[object, str], str] = {}
    for line in lines:
        for option, value in line.options:
            if (first := stated.setdefault((line.link, option), value)) != value:
                yield Problem(f"row {line.row}, {option}", f"{line.link} also has {first}")
