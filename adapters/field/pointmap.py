"""A point map has a line for each device, with its profile and its place. This is what all protocols' maps share."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

from ...agent.errors import InputError, Problem
from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ..files.sheets import csv_text
from ..files.tables import Columns, Names, Row
from ..points import KINDS, SETTING_FIELDS, field_devices, state_point
from .profiles import SET_POINTS, DeviceProfile, Point, ProfileFormat
from .sheets import FORMAT, read_sheet

MOST_LINES = 50_000
_ESSENTIAL_POINTS = ("opened", "lockout", "tagged", "local", "load_shed", "connected")
_OWN_POINTS = ("fault", "trip_target", "open", "close", *SET_POINTS)
"""With its position, those that no two lines may share."""


@dataclass(frozen=True)
class MapLine(Generic[Point]):
    """A device may have several, such as a relay for its position and an indicator for its flag."""

    device: Device
    profile: DeviceProfile[Point]
    """With its points where this line puts them."""
    row: int = field(default=0, kw_only=True)

    @property
    def essential(self) -> bool:
        """Whether a report without it would mislead."""
        return bool(self.profile.named(state_point(self.device.kind), *_ESSENTIAL_POINTS))


Line = TypeVar("Line", bound=MapLine[Any])


class MapSheet(Generic[Point]):
    """The rows of a point map, and the profiles that they name."""

    def __init__(self, path: Path, grid: Grid, columns: Columns, profiles: ProfileFormat[Point]) -> None:
        devices = field_devices(grid)
        self._names = {kind: Names(kind, (device.id for device in devices if device.kind == kind)) for kind in KINDS}
        self.table = read_sheet(path, columns, MOST_LINES, {device.id for device in devices})
        self._folder, self._format = path.parent, profiles

    def lines(
        self,
        place: Callable[[Row, Device, DeviceProfile[Point]], Line],
        address_of: Callable[[Line, Point], Hashable],
        address_words: str,
        other_problems: Callable[[Sequence[Line]], Iterable[Problem]] = lambda _: (),
    ) -> tuple[Line, ...]:
        """`address_of` is where a point is on the whole site, and `address_words` names the parts of that."""
        file_of = cache(self._profile_file)
        # Read ahead of the lines, so that a mistake in a profile is told under that file's name, and once.
        used = {file_of(str(row.cells.get("profile", ""))) for row in self.table.rows}
        profiles = {file: self._format.read(file) for file in sorted(filter(None, used))}

        def read_line(row: Row) -> Line:
            kind = row.choice("kind", KINDS) or "switch"
            device = Device(kind, row.need("device", row.reference("device", self._names[kind])))
            file = file_of(row.need("profile", row.text("profile")))
            if file not in profiles or file is None:
                shipped = ", ".join(self._format.shipped)
                raise row.error("profile", f"is no file beside the point map, nor a shipped profile ({shipped})")
            return replace(place(row, device, profiles[file]), row=row.line)

        lines = tuple(self.table.parse(read_line))
        if problems := [*other_problems(lines), *_clashes(lines, address_of, address_words), *_gaps(lines)]:
            raise InputError(self.table.origin, problems)
        return lines

    def _profile_file(self, name: str) -> Path | None:
        own = self._folder / name.replace("\\", "/")
        try:
            return self._format.shipped.get(name.lower()) or (own if own.is_file() else None)
        except OSError:
            return None


def _clashes(lines: Sequence[Line], address_of: Callable[[Line, Any], Hashable], parts: str) -> Iterator[Problem]:
    """A copied line whose address was not changed would operate the wrong switch."""
    owners: dict[Hashable, int] = {}
    for line in lines:
        for point in line.profile.named(state_point(line.device.kind), *_OWN_POINTS):
            if (owner := owners.setdefault(address_of(line, point), line.row)) != line.row:
                yield Problem(f"row {line.row}", f"its {point.name} is at the same {parts} as a point of row {owner}")
                break


def _gaps(lines: Sequence[Line]) -> Iterator[Problem]:
    by_device: dict[Device, dict[int, DeviceProfile[Any]]] = {}
    for line in lines:
        by_device.setdefault(line.device, {})[line.row] = line.profile
    for (kind, name), own in by_device.items():
        place, needed = f"row {max(own)}", state_point(kind)
        if not any(profile.named(needed, *(["opened"] if kind == "switch" else [])) for profile in own.values()):
            yield Problem(place, f"{kind} {name!r} has no {needed} point; add a line whose profile has one")
        for point in (needed, "open", "close", *SET_POINTS, "p_kw", "q_kvar"):
            if len(twice := [str(row) for row, profile in own.items() if profile.named(point)]) > 1:
                yield Problem(place, f"{kind} {name!r} has {point} twice, from rows {' and '.join(twice)}")
                break
        foreign = set(SET_POINTS) - {f"set_{field}" for field in SETTING_FIELDS.get(kind, ())}
        for row, profile in own.items():
            if wrong := profile.named(*foreign, *([] if kind == "switch" else ["open", "close"])):
                yield Problem(f"row {row}, profile", f"has {wrong[0].name}, which does not fit a {kind}")


def starter_text(
    grid: Grid,
    title: str,
    profiles: ProfileFormat[Any],
    columns: dict[str, str],
    places: Iterable[tuple[MapLine[Any], Sequence[object]]],
) -> str:
    """A commented point map. `columns` are the protocol's own, each with its advice; `places` has their cells."""
    advice = (
        f"{title} point map: one line for each device. As written it fits the simulator.",
        "Delete the lines of devices on other protocols. A line that starts with # and a space is passed over.",
        f"profile: a file beside this one or one of {' '.join(profiles.shipped)}",
        *(f"{column}: {text}" for column, text in columns.items()),
        "reversed: yes if the device counts power and direction towards the switch's own bus",
    )
    rows = [(FORMAT, *line.device, line.profile.name, *cells, "no", _note(grid, line.device)) for line, cells in places]
    header = ("format", "kind", "device", "profile", *columns, "reversed", "note")
    return "".join(f"# {line}\r\n" for line in advice) + csv_text(header, rows)


def _note(grid: Grid, device: Device) -> str:
    if device.kind != "switch":
        return ""
    switch = grid.switches[device.id]
    towards = f"line {switch.line}" if switch.to_bus is None else f"bus {switch.to_bus}"
    return f"{switch.kind} at bus {switch.bus} towards {towards}" + ("" if switch.remote else " (manual)")
