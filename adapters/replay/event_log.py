"""A SCADA sequence-of-events log, from CSV, a workbook or JSON Lines."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import Any

from ...agent.errors import InputError, Problem
from ...agent.grid.model import Grid
from ..files.documents import parse_json
from ..files.numerals import readings
from ..files.remarks import Remark
from ..files.sheets import is_workbook
from ..files.tables import Columns, Row, Table, parse_table, read_table
from ..files.text import decode, read_bytes
from ..files.units import PER_UNIT, split_unit, unit_key, word_key
from .mapping import ANALOG_POINTS, IGNORE, POINTS, SiteMapping, SiteNames, name_key
from .point_names import may_be_a_flag, words_of
from .times import Times

_MOST_NAMED = 20
SAME_EVENT_S = 60.0
_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_HEADERS = {
    "time": ("timestamp", "ts", "date time", "event time", "time utc"),
    "date": ("event date",),
    "ms": ("msec", "milliseconds"),
    "device": ("switch", "device id"),
    "point": ("signal",),
    "value": ("state",),
    "unit": ("units",),
    "quality": ("validity",),
}


def _words(true: str, false: str) -> dict[str, bool]:
    return dict.fromkeys(true.split(), True) | dict.fromkeys(false.split(), False)


_STATES = _words(
    "asserted set active alarm pickup pickedup operated raised high t",
    "deasserted notasserted reset inactive normal dropout droppedout clear cleared low f",
)
_STATES_OF = {
    # "Normal" or "alarm" does not say which way a switch stands.
    "closed": _words("closed close asserted t", "open opened trip tripped deasserted notasserted f"),
    "fault": _STATES | _words("fault", "nofault"),
    "lockout": _STATES | _words("lockout lockedout", ""),
    "local": _STATES | _words("local", "remote"),
    "tagged": _STATES | _words("tagged", "untagged"),
    "load_shed": _STATES,
}
_DIRECTIONS = dict.fromkeys(("forward", "fwd"), "forward") | dict.fromkeys(("reverse", "rev", "backward"), "reverse")
_IN_BETWEEN = ("intermediate", "intransit", "transit", "travel", "moving")
_NOT_KNOWN = ("unknown", "invalid", "bad", "offline", "failed", "commfail", "commsfail", "commlost", "stale", "old")
_QUALITIES = _words("good ok valid normal online", " ".join(_NOT_KNOWN) + " questionable uncertain suspect test")


@dataclass(frozen=True, slots=True)
class EventRecord:
    at: float
    switch: str
    point: str
    value: bool | float | str | None
    """None is not known. A fault flag that is not known must never count as clear."""
    channel: str = ""
    """The site's name for the point. A flag is set while any of its channels is, such as one for each phase."""


@dataclass
class EventLog:
    records: list[EventRecord] = field(default_factory=list)
    """Oldest first."""
    notes: list[str] = field(default_factory=list)
    """What was assumed or passed over."""


def read_event_log(path: Path, grid: Grid, mapping: SiteMapping) -> EventLog:
    table = _table(path, mapping)
    reader = _RowReader(table, grid, mapping)
    records = [record for record in table.parse(reader.read) if record]
    if table.rows and not records:
        advice = "give the site's names in a mapping, with --mapping"
        raise InputError(str(path), f"no row is about a switch's state ({'; '.join(reader.notes())}); {advice}")
    if reader.times.mixes_zones:
        raise InputError(str(path), "some times state a time zone and some do not; say `timezone` in the mapping")
    steps = [later.at - earlier.at for earlier, later in pairwise(records)]
    if reader.times.dateless and any(abs(step) > 12 * 3600 for step in steps):
        raise InputError(str(path), "is ambiguous: its times have no dates, and may pass midnight; add the dates")
    # Rows that share a time keep the order in which they happened.
    if sum(step < 0 for step in steps) > sum(step > 0 for step in steps):
        records.reverse()
    doubted = _doubted_flags(reader.unread, records)
    notes = list(reader.notes())
    if doubted:
        text = "a point that was not understood may be a flag, so the switch's flag is unknown; map it, or ignore it"
        notes.append(str(Remark(text, tuple(dict.fromkeys(f"{r.switch} {r.channel[:60]!r}" for r in doubted)))))
    return EventLog(sorted([*doubted, *records], key=lambda r: r.at), [f"{path.name}: {note}" for note in notes])


def _doubted_flags(unread: Sequence[EventRecord], records: Sequence[EventRecord]) -> list[EventRecord]:
    """Where such a point changed about when another switch opened, at a switch whose flag the log never gives."""
    flagged = {record.switch for record in records if record.point == "fault"}
    openings = sorted((record.at, record.switch) for record in records if record.point == "closed" and not record.value)
    doubted = []
    for record in unread:
        first, last = (bisect_left(openings, (record.at + side * SAME_EVENT_S,)) for side in (-1, 1))
        near = openings[first:last]
        if near and record.switch not in flagged and all(switch != record.switch for _, switch in near):
            doubted.append(replace(record, at=min(record.at, near[0][0])))
    return doubted


def _table(path: Path, mapping: SiteMapping) -> Table:
    # A site's own header displaces the usual ones, which may mean something else in its export.
    aliases = {
        header: column for column, headers in _HEADERS.items() if column not in mapping.columns for header in headers
    }
    aliases |= {header: column for column, header in mapping.columns.items()}
    needed = ("time", "point", "value") if mapping.tags else ("time", "device", "point", "value")
    columns = Columns(
        needed, [name for name in _HEADERS if name not in needed], aliases, renamed=mapping.columns.keys()
    )
    data = read_bytes(path)
    if is_workbook(data):
        return read_table(path, columns)
    text = decode(data, str(path), mapping.encoding)
    if path.suffix.lower() in _JSON_SUFFIXES or text.lstrip().removeprefix("[").lstrip().startswith("{"):
        order, objects = list(_HEADERS), list(_json_rows(text, str(path), columns))
        rows = [(line, [cells.get(name) for name in order]) for line, cells, _ in objects]
        table = Table(str(path), [(0, list(order)), *rows], Columns(order))
        table.unknown = list(dict.fromkeys(key for _, _, unread in objects for key in unread))
        return table
    return parse_table(text, str(path), columns)


def _json_rows(text: str, origin: str, columns: Columns) -> Iterator[tuple[int, dict[str, Any], list[str]]]:
    """An object is one point's change, or holds several points by name. Also gives the keys that are passed over."""
    for line, entry in _json_entries(text, origin):
        if not isinstance(entry, dict):
            raise InputError(origin, [Problem(f"row {line}", "should be a JSON object")])
        given = {key: (value.strip() or None) if isinstance(value, str) else value for key, value in entry.items()}
        cells = {meaning.column: value for key, value in given.items() if (meaning := columns.meaning(key))}
        others = {key: value for key, value in given.items() if not columns.meaning(key) and value is not None}
        if "point" in cells or not others:
            yield line, cells, list(others)
        else:
            yield from ((line, {**cells, "point": key, "value": value}, []) for key, value in others.items())


def _json_entries(text: str, origin: str) -> Iterator[tuple[int, object]]:
    if text.lstrip().startswith("["):
        yield from enumerate(parse_json(text, origin), 1)
        return
    for line, written in enumerate(text.split("\n"), 1):
        try:
            if written.strip():
                yield line, parse_json(written.lstrip("\ufeff"), origin)
        except InputError as error:
            place, cause = error.problems[0].place, error.problems[0].cause
            raise InputError(
                origin, [Problem(place.replace("line 1", f"line {line}") or f"line {line}", cause)]
            ) from None


class _RowReader:
    def __init__(self, table: Table, grid: Grid, mapping: SiteMapping) -> None:
        self._mapping, self._names = mapping, SiteNames(grid, mapping)
        self._tags = {name.casefold(): meaning for name, meaning in mapping.tags.items()}
        self._values = {name_key(word): meaning for word, meaning in mapping.values.items()}
        self._skipped: dict[str, Counter[str]] = {"device": Counter(), "point": Counter()}
        self._named: set[tuple[str, str]] = set()
        self._table = table
        self._not_known: dict[str, None] = {}
        self._odd_qualities: dict[str, None] = {}
        self._odd_units: dict[str, None] = {}
        self.unread: list[EventRecord] = []
        """An unknown flag for each row of a point that was not understood, and may be a flag."""
        self.times = Times(table, mapping)

    def notes(self) -> Iterator[str]:
        for what, names in self._skipped.items():
            if names:
                listed = ", ".join(repr(name[:60]) for name, _ in names.most_common(_MOST_NAMED))
                more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
                yield f"passed over {names.total()} rows with an unknown {what}: {listed}{more}"
        remarks = (
            Remark("passed over columns that were not understood", tuple(self._table.unknown), in_full=True),
            Remark("measurements whose unit does not fit them are not used", tuple(self._odd_units)),
            Remark("some rows say that their value is not known, so it is not used", tuple(self._not_known)),
            Remark("qualities that were not understood are taken as good", tuple(self._odd_qualities)),
        )
        yield from (str(remark) for remark in remarks if remark.elements)
        yield from map(str, self._table.doubts())
        if self.times.dateless:
            yield "its times have no date"
        elif self.times.assumed_utc:
            yield "its times state no zone, and are taken as UTC"

    def read(self, row: Row) -> EventRecord | None:
        if row.cells.keys().isdisjoint(("device", "point")) and not str(next(iter(row.cells.values())))[:1].isdigit():
            return None  # a total, a footer or a page's title
        channel = row.need("point", row.text("point"))
        switch, point = self._tags.get(channel.casefold()) or ("", self._point(row, channel))
        switch = IGNORE if point == IGNORE else switch or self._switch(row)
        if switch == IGNORE:
            return None
        at, word = self.times.of(row), row.text("value") or ""
        stated = self._values.get(name_key(word))
        if stated == IGNORE or word_key(word) in _IN_BETWEEN:
            return None
        if not self._is_good(row) or (stated is None and point != "direction" and word_key(word) in _NOT_KNOWN):
            self._not_known[f"{switch} {channel[:60]}"] = None
            may_be_unknown = point.endswith("fault") or point in ANALOG_POINTS
            return EventRecord(at, switch, point.removeprefix("not "), None, channel) if may_be_unknown else None
        if point in ANALOG_POINTS:
            return EventRecord(at, switch, point, self._analog(row, point))
        if point == "direction":
            direction = stated if isinstance(stated, str) else _DIRECTIONS.get(word_key(word))
            if direction is None and word_key(word) not in ("", "none", "unknown", "0"):
                raise row.error("value", f"{word[:60]!r} should be forward or reverse; map it under [values]")
            return EventRecord(at, switch, point, direction)
        flag = point.removeprefix("not ")
        return EventRecord(at, switch, flag, self._flag(row, word, stated, point), channel)

    def _analog(self, row: Row, point: str) -> float | None:
        units, unit = split_unit(point)[1] or PER_UNIT, unit_key(row.text("unit") or "")
        if unit and unit not in units:
            self._odd_units[f"{point} in {str(row.text('unit'))[:20]!r}"] = None
            return None
        return row.number("value", units, units.get(unit, 1.0))

    def _is_good(self, row: Row) -> bool:
        if (quality := row.text("quality")) is None:
            return True
        known = [_QUALITIES[word] for word in (word_key(quality), *words_of(quality)) if word in _QUALITIES]
        if not known:
            self._odd_qualities[quality[:60]] = None
        return all(known)

    def _flag(self, row: Row, word: str, stated: object, point: str) -> bool:
        flag, inverted = point.removeprefix("not "), point.startswith("not ")
        value = stated if isinstance(stated, bool) else _STATES_OF[flag].get(word_key(word))
        if value is not None and stated is None and word_key(word) not in _STATES:
            return value  # OPEN means open, whichever contact reports it
        if value is None and (numbers := set(readings(word).values())) in ({0}, {1}):
            value = numbers == {1}
        if value is None:
            try:
                value = row.need("value", row.flag("value"))
            except InputError:
                cause = f"{word[:60]!r} is not a known state of {flag}; map it under [values]"
                raise row.error("value", cause if word else "is empty") from None
        return value != inverted

    def _point(self, row: Row, name: str) -> str:
        if point := self._mapping.point_named(name):
            return point
        if name not in self._skipped["point"] and not self._mapping.skip_unknown:
            for near in get_close_matches(name.casefold(), POINTS, n=1, cutoff=0.8):
                self._name_once(row, "point", name, f"is unknown; if it is {near}, say so under [points] in a mapping")
        self._skipped["point"][name] += 1
        with suppress(InputError):  # nothing else in a row that is passed over has to be sound
            switches = self._names.matches(row.text("device") or "") if _may_be_set(row) and may_be_a_flag(name) else []
            self.unread += (EventRecord(self.times.of(row), switch, "fault", None, name) for switch in switches)
        return IGNORE

    def _switch(self, row: Row) -> str:
        name = row.need("device", row.text("device"))
        found = self._names.matches(name)
        if len(found) == 1:
            return found[0]
        if found:
            self._name_once(row, "device", name, f"is ambiguous: it could be {' or '.join(map(repr, found))}")
        elif not self._mapping.skip_unknown:
            self._name_once(row, "device", name, "is not a switch of the network; map it, or give --skip-unknown")
        self._skipped["device"][name] += 1
        return IGNORE

    def _name_once(self, row: Row, column: str, name: str, cause: str) -> None:
        if (column, name) not in self._named:
            self._named.add((column, name))
            raise row.error(column, f"{name[:200]!r} {cause}")


def _may_be_set(row: Row) -> bool:
    """Not a measurement, and not a word for clear."""
    word = row.text("value") or ""
    if numbers := set(readings(word).values()):
        return numbers == {1}
    return _STATES.get(word_key(word), word_key(word) not in ("", "false", "off", "no"))
