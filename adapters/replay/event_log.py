"""A SCADA sequence-of-events log, from CSV, a workbook or JSON Lines."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

from ...agent.errors import InputError, Problem
from ...agent.grid.model import Grid
from ..files.documents import parse_json
from ..files.numerals import readings
from ..files.sheets import is_workbook
from ..files.tables import Columns, Row, Table, parse_table, read_table, word_key
from ..files.text import decode, read_bytes
from .mapping import ANALOG_POINTS, IGNORE, POINTS, SiteMapping, SiteNames
from .times import Times

_MOST_NAMED = 5
_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_HEADERS = {
    "time": ("timestamp", "ts", "date time", "event time", "time utc"),
    "date": ("event date",),
    "ms": ("msec", "milliseconds"),
    "device": ("switch", "device id"),
    "point": ("signal",),
    "value": ("state",),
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


@dataclass(frozen=True, slots=True)
class Record:
    at: float
    switch: str
    point: str
    value: bool | float | str | None
    channel: str = ""
    """The site's name for the point. A flag is set while any of its channels is, such as one for each phase."""


@dataclass
class EventLog:
    records: list[Record] = field(default_factory=list)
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
    return EventLog(sorted(records, key=lambda record: record.at), [f"{path.name}: {note}" for note in reader.notes()])


def _table(path: Path, mapping: SiteMapping) -> Table:
    # A site's own header displaces the usual ones, which may mean something else in its export.
    aliases = {
        header: column for column, headers in _HEADERS.items() if column not in mapping.columns for header in headers
    }
    aliases |= {header: column for column, header in mapping.columns.items()}
    needed = ("time", "point", "value") if mapping.tags else ("time", "device", "point", "value")
    columns = _SiteColumns(needed, ("date", "ms", "device"), aliases, frozenset(mapping.columns.values()))
    data = read_bytes(path)
    if is_workbook(data):
        return read_table(path, columns)
    text = decode(data, str(path), mapping.encoding)
    if path.suffix.lower() in _JSON_SUFFIXES or text.lstrip().removeprefix("[").lstrip().startswith("{"):
        order = list(_HEADERS)
        rows = [(line, [cells.get(name) for name in order]) for line, cells in _json_rows(text, str(path), columns)]
        return Table(str(path), [(0, list(order)), *rows], Columns(order))
    return parse_table(text, str(path), columns)


@dataclass(frozen=True)
class _SiteColumns(Columns):
    own: frozenset[str] = frozenset()

    @cached_property
    def by_key(self) -> dict[str, str]:
        taken = {self.aliases[header] for header in self.own}
        plain = {name: name for name in _HEADERS if name not in taken}
        return {word_key(header): name for header, name in {**plain, **self.aliases}.items()}


def _json_rows(text: str, origin: str, columns: Columns) -> Iterator[tuple[int, dict[str, Any]]]:
    """An object is one point's change, or holds several points by name, like a state message."""
    by_key = columns.by_key
    for line, entry in _json_entries(text, origin):
        if not isinstance(entry, dict):
            raise InputError(origin, [Problem(f"row {line}", "should be a JSON object")])
        given = {key: (value.strip() or None) if isinstance(value, str) else value for key, value in entry.items()}
        cells = {by_key[word_key(key)]: value for key, value in given.items() if word_key(key) in by_key}
        others = {key: value for key, value in given.items() if word_key(key) not in by_key and value is not None}
        if "point" in cells or not others:
            yield line, cells
        else:
            yield from ((line, {**cells, "point": key, "value": value}) for key, value in others.items())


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
        self._values = {word_key(word) or word: meaning for word, meaning in mapping.values.items()}
        self._skipped: dict[str, Counter[str]] = {"device": Counter(), "point": Counter()}
        self._named: set[tuple[str, str]] = set()
        self.times = Times(table.rows, mapping)

    def notes(self) -> Iterator[str]:
        for what, names in self._skipped.items():
            if names:
                listed = ", ".join(repr(name[:60]) for name, _ in names.most_common(_MOST_NAMED))
                more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
                yield f"passed over {names.total()} rows with an unknown {what}: {listed}{more}"
        if self.times.dateless:
            yield "its times have no date"
        elif self.times.assumed_utc:
            yield "its times state no zone, and are taken as UTC"

    def read(self, row: Row) -> Record | None:
        if row.cells.keys().isdisjoint(("device", "point")) and not str(next(iter(row.cells.values())))[:1].isdigit():
            return None  # a total, a footer or a page's title
        channel = row.need("point", row.text("point"))
        switch, point = self._tags.get(channel.casefold()) or ("", self._point(row, channel))
        switch = IGNORE if point == IGNORE else switch or self._switch(row)
        if switch == IGNORE:
            return None
        at, word = self.times.of(row), row.text("value") or ""
        stated = self._values.get(word_key(word) or word)
        if stated == IGNORE or word_key(word) in _IN_BETWEEN:
            return None
        if point in ANALOG_POINTS:
            return Record(at, switch, point, row.number("value"))
        if point == "direction":
            direction = stated if isinstance(stated, str) else _DIRECTIONS.get(word_key(word))
            if direction is None and word_key(word) not in ("", "none", "unknown", "0"):
                raise row.error("value", f"{word[:60]!r} should be forward or reverse; map it under [values]")
            return Record(at, switch, point, direction)
        flag = point.removeprefix("not ")
        return Record(at, switch, flag, self._flag(row, word, stated, point), channel)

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
