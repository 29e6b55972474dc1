"""A network as tables: a workbook with a sheet for each kind of element, or a folder with a CSV file for each."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from ....agent.errors import InputError, Problem
from ....agent.grid.network import Network
from ..remarks import Remark
from ..sheets import Cells, Contents, write_table, write_workbook
from ..switch_words import IS_CLOSED, IS_REMOTE, KINDS
from ..tables import NEAR_MISS, Names, Row, Table, read_table
from ..units import converted, word_key
from .draft import SHUNT_TABLES, SPAN_TABLES, TABLES, Draft, Fields, elements_of
from .table_layout import HEADER, HOURS, LAYOUT, OTHER_TITLES, PER_KM, STAND_INS, TITLES, expected_columns

CSV_SUFFIXES = (".csv", ".tsv", ".txt")

_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
_REFERENCES = {"bus": "bus", "to_bus": "bus", "from": "bus", "to": "bus", "line": "line", "profile": "profile"}
_REFERRED_TO = {"bus": ("buses",), "line": SPAN_TABLES, "profile": ("profiles",)}
_WORDS = {"closed": IS_CLOSED, "remote": IS_REMOTE}
_RATINGS = ("i_max_a", "s_max_kva", "pickup_a", "trip_a")
_NO_BEARING = ("name", "origin", "x", "y")
_LEAST_UK_PERCENT = 0.5
_ROUNDING = 0.01  # between a column and another that was worked out from it


def write_tables(network: Network, path: Path) -> None:
    """Empty tables are written too: they show the columns, and replace any from an earlier export."""
    sheets = {table: _contents(network, table) for table in LAYOUT}
    if path.suffix.lower() == ".xlsx":
        write_workbook(path, sheets)
        return
    try:
        path.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(str(path), f"cannot be made a folder: {error.strerror}") from None
    for table, contents in sheets.items():
        write_table(path / f"{table}.csv", *contents)


def _contents(network: Network, table: str) -> Contents:
    rows = []
    elements = [(network, True)] if table == HEADER else elements_of(network, table)
    for element, in_service in elements:
        data = element.model_dump(exclude=set(TABLES))
        row = [
            (data[path[0]] or {}).get(path[1]) if path[1:] else data[path[0]] for path, _, _ in LAYOUT[table].values()
        ]
        rows.append([*row, *data.get("hourly", ()), *[in_service][: table in SHUNT_TABLES]])
    extra = HOURS if table == "profiles" else ("in_service",) if table in SHUNT_TABLES else ()
    return [*LAYOUT[table], *extra], rows


def is_one_of_the_tables(path: Path) -> bool:
    return path.suffix.lower() in CSV_SUFFIXES and word_key(path.stem) in TITLES | OTHER_TITLES


def read_tables(path: Path, sheets: Mapping[str, list[Cells]] | None = None) -> Draft:
    """From a workbook's `sheets`, or else from the folder at `path`."""
    draft, errors = Draft(str(path), "tables"), _Errors(str(path))
    tables: dict[str, Table] = {}
    for name, title in _titles(path, sheets, draft, errors).items():
        with errors.gathered():
            columns = expected_columns(name)
            tables[name] = (
                read_table(path / title, columns)
                if sheets is None
                else Table(f"{path}, sheet {title!r}", sheets[title], columns)
            )
            tables[name].refuse_misspelt(NEAR_MISS)
    errors.stop_if_any()
    known = {what: Names(what, _ids(tables, names)) for what, names in _REFERRED_TO.items()}
    for name, table in tables.items():
        with errors.gathered():
            rows = table.parse(partial(_read_row, name, known))
            if name != HEADER:
                draft.tables[name] = rows
            elif len(rows) != 1:
                raise InputError(table.origin, f"should have one row below its header, not {len(rows)}")
            else:
                draft.header = rows[0]
    errors.stop_if_any()
    _refuse_totals(draft, tables["buses"])
    if draft.base_kv is None and (buses := tables["buses"]).rows:
        unknown = f" ({Remark('not understood', tuple(buses.unknown), in_full=True)})" if buses.unknown else ""
        raise InputError(buses.origin, f"no bus has a kv, and no table named {HEADER} gives base_kv{unknown}")
    _rate_in_amperes(draft)
    draft.has_own_switchgear = "format" in draft.header and "switches" in tables
    _account_for_columns(draft, tables)
    return draft


class _Errors:
    """Those of all the tables, so that one run shows them all."""

    def __init__(self, origin: str) -> None:
        self._origin = origin
        self._errors: list[InputError] = []

    def add(self, place: str, cause: str) -> None:
        self._errors.append(InputError(self._origin, [Problem(place, cause)]))

    @contextmanager
    def gathered(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._errors.append(error)

    def stop_if_any(self) -> None:
        if len(self._errors) == 1:
            raise self._errors[0]
        if self._errors:
            raise InputError(self._origin, [problem for error in self._errors for problem in self._placed(error)])

    def _placed(self, error: InputError) -> Iterator[Problem]:
        table = error.origin.removeprefix(self._origin).lstrip("/\\, ")
        return (Problem(", ".join(filter(None, (table, found.place))), found.cause) for found in error.problems)


def _titles(path: Path, sheets: Mapping[str, list[Cells]] | None, draft: Draft, errors: _Errors) -> dict[str, str]:
    """Each table's sheet or file."""
    stems = _files_in(path, draft) if sheets is None else {title: title for title, rows in sheets.items() if rows}
    titles: dict[str, str] = {}
    for title, stem in stems.items():
        if (name := TITLES.get(word_key(stem))) and titles.setdefault(name, title) != title:
            errors.add(repr(title), f"is ambiguous: there is another table of {name}")
    for title, stem in stems.items():
        key, absent = word_key(stem), [table for table in LAYOUT if table not in titles]
        if OTHER_TITLES.get(key) in absent:
            titles[OTHER_TITLES[key]] = title
        elif key not in TITLES:
            for near in get_close_matches(key, absent, n=1, cutoff=0.75):
                errors.add(repr(title), f"is unknown; call it {near} if it is that table")
            draft.leave_out("tables that the format does not have", title, in_full=True)
    if missing := [table for table in ("buses", "sources", "lines", "loads") if table not in titles]:
        what = "file" if sheets is None else "sheet"
        errors.add("", f"has no {what} named {' or '.join(missing)}; convert a network to see the layout")
    return titles


def _files_in(folder: Path, draft: Draft) -> dict[str, str]:
    try:
        files = [file for file in sorted(folder.iterdir()) if not file.name.startswith(".")]
    except OSError as error:
        raise InputError(str(folder), f"cannot be read: {error.strerror}") from None
    for file in files:
        if file.suffix.lower() in _WORKBOOK_SUFFIXES:
            draft.leave_out("workbooks, since a folder is read for its CSV files only", file.name, in_full=True)
    return {file.name: file.stem for file in files if file.suffix.lower() in CSV_SUFFIXES}


def _ids(tables: Mapping[str, Table], names: tuple[str, ...]) -> Iterator[str]:
    for row in (row for name in names if name in tables for row in tables[name].rows):
        with suppress(InputError):  # it is reported with its own row
            yield row.need("id", row.text("id"))


def _read_row(table: str, known: Mapping[str, Names], row: Row) -> Fields:
    fields: Fields = {}
    for name, (path, kind, required) in LAYOUT[table].items():
        value = row.reference(name, known[_REFERENCES[name]]) if name in _REFERENCES else _read_cell(row, name, kind)
        if name in STAND_INS.get(table, ()) and name in _WORKED_OUT:
            value = _WORKED_OUT[name](row, value)
        if value is None and required and (not path[1:] or any(key.startswith(f"{path[0]}_") for key in row.cells)):
            empty = name if name in row.table.columns else STAND_INS.get(table, {}).get(name, [name])[0]
            raise row.error(empty, "is empty" if empty in row.table.columns else "is needed, and is not a column")
        if value is not None:
            (fields.setdefault(path[0], {}) if path[1:] else fields)[path[-1]] = value
    if table == "profiles":
        fields["hourly"] = [row.need(hour, row.number(hour)) for hour in HOURS]
    if table == "lines" and "i_max_a" not in fields and (kva := _rating(row, "s_max_kva")) is not None:
        fields["s_max_kva"] = kva
    return fields | ({"in_service": False} if row.flag("in_service") is False else {})


def _read_cell(row: Row, column: str, kind: Any) -> object:
    if kind is bool:
        return row.flag(column, _WORDS.get(column))
    if kind is int or column == "format":
        return row.integer(column)
    if kind is float:
        return _rating(row, column) if column in _RATINGS else row.number(column)
    if get_origin(kind) is Literal:
        return row.choice(column, get_args(kind), KINDS if column == "kind" else None)
    return row.text(column)


def _rating(row: Row, column: str) -> float | None:
    """Other programs write 0 or -1 for one that is not known."""
    if (value := row.number(column)) is not None and value <= 0 and row.table.header.is_synonym(column):
        raise row.error(column, f"{value:g} is no rating")
    return value


def _by_length(column: str, row: Row, stated: float | None) -> float | None:
    by_km = f"{column}_per_km"
    if (per_km := row.number(by_km)) is None:
        return stated
    if stated is None:
        return converted(per_km, row.need("length_km", row.number("length_km")))
    if math.isclose(stated, per_km * (row.number("length_km") or 0), rel_tol=_ROUNDING):
        return stated
    doubted, other = (by_km, column) if row.table.header.is_synonym(by_km) else (column, by_km)
    raise row.error(doubted, f"give either it or {other}")


def _by_power_factor(row: Row, stated: float | None) -> float | None:
    if stated is not None or (factor := row.number("power_factor")) is None:
        return stated
    if not 0 < abs(factor) <= 1:
        raise row.error("power_factor", f"should be up to 1, and negative when leading, not {factor:g}")
    return row.need("p_kw", row.number("p_kw")) * math.sqrt(1 - factor**2) / factor


def _by_opposite(column: str, opposite: str, row: Row, stated: bool | None) -> bool | None:
    """A word such as "manual" means the same under either header. A yes or a no is turned round."""
    words = {word: not meant for word, meant in _WORDS[column].items()}
    if word_key(row.text(opposite)) == "no" and "nc" not in row.table.words_in(opposite):
        words.pop("no", None)  # it is "normally open" only beside "normally closed"
    if (value := row.flag(opposite, words)) is not None and value == stated:
        raise row.error(opposite, f"contradicts {row.table.label(column)}")
    return stated if value is None else not value


_WORKED_OUT: dict[str, Callable[[Row, Any], Any]] = {
    **{column: partial(_by_length, column) for column in PER_KM},
    **{column: partial(_by_opposite, column, opposite) for column, (opposite,) in STAND_INS["switches"].items()},
    "q_kvar": _by_power_factor,
}


def _rate_in_amperes(draft: Draft) -> None:
    """A line's rating in kVA holds at its nominal voltage."""
    kv = {bus["id"]: bus.get("kv") or draft.base_kv for bus in draft.tables["buses"]}
    for line in draft.tables["lines"]:
        if (kva := line.pop("s_max_kva", None)) is not None and (line_kv := kv[line["from"]]):
            line["i_max_a"] = kva / math.sqrt(3) / line_kv


def _account_for_columns(draft: Draft, tables: Mapping[str, Table]) -> None:
    for name, table in tables.items():
        if table.unknown:
            headers = (f"{name}.{header}" for header in table.unknown)
            draft.leave_out("columns that were not understood", *headers, in_full=True)
        for doubt in table.doubts():
            draft.leave_out(f"in the table of {name}, {doubt.text}", *doubt.elements)
        stand_ins = STAND_INS.get(name, {})
        given = {*table.columns, *(key for key, others in stand_ins.items() if others[0] in table.columns)}
        given |= {*_NO_BEARING, *(("line", "to_bus") if name == "switches" else ())}
        if table.rows and (absent := [column for column in LAYOUT[name] if column not in given]):
            draft.assume(f"the table of {name} lacks columns, which have their defaults", *absent, in_full=True)
    for unit in draft.tables["transformers"]:
        if unit["uk_percent"] < _LEAST_UK_PERCENT and not draft.has_own_switchgear:
            draft.assume("uk_percent is in percent, though it is so small that it may be a fraction", unit["id"])


def _refuse_totals(draft: Draft, buses: Table) -> None:
    """Elsewhere a row of totals fails for want of a bus. Here it would pass as one."""
    used = {row.get(key) for rows in draft.tables.values() for row in rows for key in _REFERENCES}
    for row in buses.rows[-1:]:
        if row.has_total() and row.text("id") not in used:
            raise row.error("id", "looks like a row of totals, and nothing connects to it; delete it")
