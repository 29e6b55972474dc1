"""A point of a station, a value of it as it arrives, and a write to it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ....agent.control.effects import Command
from ...files.tables import Row
from ...points import ACTIONS, FLAG_POINTS, NUMBER_POINTS, on_phase, turned_round
from ..pointmap import MapLine
from ..profiles import SET_POINTS, DeviceProfile, phase_in
from ..sockets import LinkUrl

Value = float | str
Key = tuple[str, int | str]
"""A table and an address in it: a type and an index, or a Sparkplug device and a metric."""

POINT_NAMES = (*FLAG_POINTS, *NUMBER_POINTS, *ACTIONS, *SET_POINTS)
DOUBLE = "double"
"""The table of points with two bits, which DNP3 and IEC 104 code alike."""
IN_TRANSIT, OFF, ON, INDETERMINATE = range(4)


class Sample(NamedTuple):
    key: Key
    value: Value | None
    """None if its quality is bad."""
    ts: float | None = None
    """By the station's clock."""


class StationWrite(NamedTuple):
    key: Key
    code: str = ""
    """The protocol's word for the operation, or for the coding of a number."""
    value: Value | None = None
    select: bool = False
    pulse_s: float = 0.0
    qualifier: int = 0


@dataclass(frozen=True)
class StationPoint:
    name: str
    table: str
    address: int | str
    scale: float = 1.0
    bias: float = 0.0
    """The reading is raw * scale + bias."""
    invert: bool = False
    value: Value | None = None
    """What a command writes, or the raw value at which a flag is true."""
    code: str = ""
    select: bool = False
    pulse_s: float = 0.0
    qualifier: int = 0
    phase: str = ""

    @cached_property
    def label(self) -> str:
        return on_phase(self.name, self.phase)

    @cached_property
    def key(self) -> Key:
        return self.table, self.address

    @cached_property
    def is_flag(self) -> bool:
        return self.name in FLAG_POINTS

    def reading(self, raw: Value | None, *, two_bits: bool) -> float | None:
        """None if the raw value says nothing that can be used."""
        if raw is None or (not isinstance(raw, str) and not math.isfinite(raw)):
            return None
        if not self.is_flag:
            return None if isinstance(raw, str) else float(f"{raw * self.scale + self.bias:.12g}")
        if two_bits:
            return (raw == ON) != self.invert if raw in (OFF, ON) else None
        if self.value is not None:
            return is_same(raw, self.value) != self.invert if _can_compare(raw, self.value) else None
        # With no value named, a 2 may be the code for anything, so it is not taken for true.
        return bool(raw) != self.invert if raw in (0, 1) else None

    def raw(self, reading: float | None, *, two_bits: bool) -> Value | None:
        """The mirror of `reading`."""
        if reading is None:
            return None
        if not self.is_flag:
            return (reading - self.bias) / self.scale
        on = bool(reading) != self.invert
        if two_bits:
            return ON if on else OFF
        if self.value is None or on:
            return on if self.value is None else self.value
        return "" if isinstance(self.value, str) else float(not self.value)

    def write(self, value: Value | None) -> StationWrite:
        return StationWrite(self.key, self.code, value, self.select, self.pulse_s, self.qualifier)


@dataclass(frozen=True)
class StationLine(MapLine[StationPoint]):
    link: LinkUrl | None
    """None where all stations are behind one broker."""
    station: int | str
    kv: float
    reversed: bool = False
    options: tuple[tuple[str, str], ...] = ()
    """Its link's, such as a time zone."""

    def has_two_bits(self, point: StationPoint) -> bool:
        return self.link is not None and point.table == DOUBLE

    def writes(self, command: Command) -> list[StationWrite]:
        """In order. Nothing if its profile has no such command."""
        writes = []
        for point in self.profile.writes(command.action):
            value = point.value
            if point.name in SET_POINTS:
                field = point.name.removeprefix("set_")
                asked = getattr(command.setting, field, None) or 0
                value = point.raw(turned_round(field, asked)[1] if self.reversed else asked, two_bits=False)
            writes.append(point.write(value))
        return writes


def is_same(one: Value | None, other: Value | None) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return as_text(one).strip().casefold() == as_text(other).strip().casefold()
    return one == other


def as_text(value: Value | None) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return value if isinstance(value, str) else "" if value is None else f"{value:g}"


def _can_compare(raw: Value, wanted: Value) -> bool:
    """A word in the profile and a number from the device are a mistake, and not a flag that is clear."""
    return isinstance(raw, str) or not isinstance(wanted, str)


def read_point(row: Row, name: str, table: str, address: int | str, value: Value | None) -> StationPoint:
    """With the columns that every protocol has. One that would be passed over in silence is an error."""
    scale = 1.0 if row.text("scale") is None else row.need("scale", row.number("scale"))
    point = StationPoint(
        name,
        table,
        address,
        scale,
        row.number("bias") or 0.0,
        row.flag("invert") or False,
        value,
        phase=phase_in(row, name),
    )
    is_number = name in (*NUMBER_POINTS, *SET_POINTS)
    if not scale or (not is_number and (scale != 1 or point.bias)):
        raise row.error("scale", "scale and bias are for numbers, and a scale is never 0")
    if point.invert and not point.is_flag:
        raise row.error("invert", "is for flags")
    if is_number and value is not None:
        raise row.error("value", f"{name} has no fixed value")
    return point


def contradictions(profile: DeviceProfile[StationPoint]) -> Iterator[str]:
    def sent(action: str) -> list[object]:
        return [(point.key, point.code, point.value) for point in profile.named(action)]

    for one, other in (("open", "close"), ("reset", "open"), ("reset", "close")):
        if sent(one) and sent(one) == sent(other):
            yield f"{one} and {other} send the same thing"
