"""The objects in a response.

The library reads no double-bit input, and gives up at any object that it does not know, such as a text. A lockout
may lie behind either. So they are read here, and objects that are of no use are stepped over.
"""

import struct
from typing import NamedTuple

from ..field.stations.points import DOUBLE, Sample

STATIC_GROUPS = {"binary": 1, DOUBLE: 3, "binary_output": 10, "counter": 20, "analog": 30, "analog_output": 40}

_ONLINE = 0x01
_RESTART, _COMM_LOST, _FORCED = 0x02, 0x04, 0x18
_CHATTER_OR_OVER_RANGE, _REFERENCE_ERROR = 0x20, 0x40
_ABSOLUTE, _RELATIVE = 6, 2
_COMMON_TIME = 51
_SIZED_BY_VARIATION = (110, 111, 112, 113)
_RANGE_BYTES = {0: 1, 1: 2, 2: 4}
_COUNT_BYTES = {7: 1, 8: 2, 9: 4}
_INDEX_BYTES = {0: 0, 1: 1, 2: 2, 3: 4}


class _ObjectFormat(NamedTuple):
    table: str | None
    """None for an object that is stepped over."""
    is_event: bool = False
    has_flags: bool = True
    number: str = ""
    time_bytes: int = 0

    @property
    def size(self) -> int:
        return self.has_flags + struct.calcsize(f"<{self.number}") + self.time_bytes


def _layouts() -> dict[tuple[int, int], _ObjectFormat]:
    found: dict[tuple[int, int], _ObjectFormat] = {}
    for table, static, event in (("binary", 1, 2), (DOUBLE, 3, 4), ("binary_output", 10, 11)):
        found[static, 2] = _ObjectFormat(table)
        for variation, time_bytes in enumerate((0, _ABSOLUTE, _RELATIVE), 1):
            found[event, variation] = _ObjectFormat(table, True, time_bytes=time_bytes)
    # Each variation's number, in the order of the variations. A ! is one with no flags, and a + one with a time.
    events = "i h i+ h+ f d f+ d+"
    for group, kind, is_event, variations in (
        (20, "counter", False, "I H I H I! H! I! H!"),
        (21, None, False, "I H I H I+ H+ I+ H+ I! H! I! H!"),
        (22, "counter", True, "I H I H I+ H+ I+ H+"),
        (23, None, True, "I H I H I+ H+ I+ H+"),
        (30, "analog", False, "i h i! h! f d"),
        (31, None, False, "i h i+ h+ i! h! f d"),
        (32, "analog", True, events),
        (33, None, True, events),
        (34, None, False, "H! I! f!"),
        (40, "analog_output", False, "i h f d"),
        (42, "analog_output", True, events),
        (43, None, True, events),
        (13, None, True, "0s 0s+"),
        (50, None, False, "6s! 10s! 6s! 11s!"),
        (_COMMON_TIME, None, False, "6s! 6s!"),
        (52, None, False, "H! H!"),
        (102, None, False, "B!"),
        (121, None, False, "6s"),
        (122, None, True, "6s 6s+"),
    ):
        for variation, code in enumerate(variations.split(), 1):
            found[group, variation] = _ObjectFormat(
                kind, is_event, "!" not in code, code.rstrip("!+"), 6 * ("+" in code)
            )
    return found


_LAYOUTS = _layouts()
_PACKED = {(1, 1): ("binary", 1), (3, 1): (DOUBLE, 2), (10, 1): ("binary_output", 1), (80, 1): (None, 1)}


class Objects(NamedTuple):
    events: list[Sample]
    static: list[Sample]
    is_whole: bool
    """False if something could not be read, and so hides whatever followed it."""


def read_objects(body: bytes) -> Objects:
    reader, found = _ObjectReader(body), Objects([], [], True)
    try:
        while reader.at < len(body):
            samples, is_event = reader.block()
            (found.events if is_event else found.static).extend(samples)
    except (KeyError, ValueError):
        return found._replace(is_whole=False)
    return found


class _ObjectReader:
    def __init__(self, body: bytes) -> None:
        self._body, self.at = body, 0
        self._common_ms: int | None = None

    def block(self) -> tuple[list[Sample], bool]:
        group, variation, qualifier = self._take(3)
        index_bytes, first = _INDEX_BYTES[qualifier >> 4], None
        if width := _RANGE_BYTES.get(qualifier):
            first = self._number(width)
            count = self._number(width) - first + 1
        else:
            count = self._number(_COUNT_BYTES[qualifier & 0xF])
        if not 0 <= count <= 8 * len(self._body):
            raise ValueError("its count cannot be right")
        if (group, variation) in _PACKED and first is not None:
            return self._packed(*_PACKED[group, variation], first, count), False
        is_text = group in _SIZED_BY_VARIATION
        layout = _ObjectFormat(None, has_flags=False, number=f"{variation}s") if is_text else _LAYOUTS[group, variation]
        if layout.table and first is None and not index_bytes:
            raise ValueError("nothing says which points these are")
        samples, size = [], layout.size
        for place in range(count):
            index = self._number(index_bytes) if first is None else first + place
            data = self._take(size)
            if layout.table:
                samples.append(Sample((layout.table, index), _value(layout, data), self._time(layout, data)))
            elif group == _COMMON_TIME:  # variation 2 is from a clock that has not been set
                self._common_ms = int.from_bytes(data, "little") if variation == 1 else None
        return samples, layout.is_event

    def _packed(self, table: str | None, width: int, first: int, count: int) -> list[Sample]:
        bits, mask = self._number((count * width + 7) // 8), (1 << width) - 1
        return [Sample((table, first + place), bits >> place * width & mask) for place in range(count) if table]

    def _time(self, layout: _ObjectFormat, data: bytes) -> float | None:
        if not layout.time_bytes:
            return None
        ms = int.from_bytes(data[-layout.time_bytes :], "little")
        if layout.time_bytes == _RELATIVE:
            return None if self._common_ms is None else (self._common_ms + ms) / 1000
        return ms / 1000 or None

    def _number(self, size: int) -> int:
        return int.from_bytes(self._take(size), "little")

    def _take(self, size: int) -> bytes:
        self.at += size
        if self.at > len(self._body):
            raise ValueError("it is cut short")
        return self._body[self.at - size : self.at]


def _value(layout: _ObjectFormat, data: bytes) -> float | None:
    flags = data[0] if layout.has_flags else _ONLINE
    bad = _RESTART | _COMM_LOST | _FORCED
    if layout.table != "counter":
        bad |= _CHATTER_OR_OVER_RANGE | (_REFERENCE_ERROR if layout.number else 0)
    if flags & (bad | _ONLINE) != _ONLINE:
        return None
    if not layout.number:
        return flags >> (6 if layout.table == DOUBLE else 7)
    value: float = struct.unpack_from(f"<{layout.number}", data, layout.has_flags)[0]
    return float(f"{value:.7g}") if layout.number == "f" else value  # so that 0.3 comes back as 0.3
