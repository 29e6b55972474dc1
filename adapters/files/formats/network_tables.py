"""A network as tables: a workbook with a sheet for each kind of element, or a folder with a CSV file for each.

The columns are the network format's own keys. A nested key is joined to its parent's, as in `tap_position`.
"""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args, get_origin

from pydantic import BaseModel

from ....agent.errors import InputError, Problem
from ....agent.grid.network import Network
from ..sheets import Contents, workbook_rows, write_table, write_workbook
from ..tables import Columns, Names, Row, Table, read_table, word_key
from ..text import read_bytes
from .draft import SHUNT_TABLES, SPAN_TABLES, TABLES, Draft, Fields, elements_of

CSV_SUFFIXES = (".csv", ".tsv", ".txt")

_HEADER = "network"
_HOURS = tuple(f"h{hour}" for hour in range(24))
_PER_KM = ("r_ohm", "x_ohm", "b_us", "g_us")
_ALIASES = {"from_bus": "from", "to_bus": "to"}
_REFERENCES = {"bus": "bus", "to_bus": "bus", "from": "bus", "to": "bus", "line": "line", "profile": "profile"}
_SHEET_NAMES = {name: table for table in (_HEADER, *TABLES) for name in (table, table[:-1], table.removesuffix("es"))}


class _Column(NamedTuple):
    path: tuple[str, ...]
    kind: Any
    required: bool


def _leaves(annotation: Any) -> list[Any]:
    """What it can be, without None and without constraints."""
    inner = () if get_origin(annotation) is Literal else get_args(annotation)
    return [leaf for part in inner for leaf in _leaves(part)] if inner else [annotation]


def _columns_of(model: type[BaseModel], path: tuple[str, ...] = ()) -> Iterator[tuple[str, _Column]]:
    for name, field in model.model_fields.items():
        kind, here = _leaves(field.annotation)[0], (*path, field.alias or name)
        if get_origin(field.annotation) is tuple or name == "out_of_service":
            continue
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            yield from _columns_of(kind, here)
        else:
            yield "_".join(here), _Column(here, kind, field.is_required() and not path)


_LAYOUT = {_HEADER: dict(_columns_of(Network))} | {
    table: dict(_columns_of(_leaves(Network.model_fields[table].annotation)[0])) for table in TABLES
}


def write_tables(network: Network, path: Path) -> None:
    """Empty tables are written too: they show the columns, and replace any from an earlier export."""
    sheets = {table: _contents(network, table) for table in _LAYOUT}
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
    for element, in_service in [(network, True)] if table == _HEADER else elements_of(network, table):
        data = element.model_dump(exclude=set(TABLES))
        row = [
            (data[path[0]] or {}).get(path[1]) if path[1:] else data[path[0]] for path, _, _ in _LAYOUT[table].values()
        ]
        rows.append([*row, *data.get("hourly", ()), *[in_service][: table in SHUNT_TABLES]])
    extra = _HOURS if table == "profiles" else ("in_service",) if table in SHUNT_TABLES else ()
    return [*_LAYOUT[table], *extra], rows


def is_one_of_the_tables(path: Path) -> bool:
    return path.suffix.lower() in CSV_SUFFIXES and word_key(path.stem) in _SHEET_NAMES


def read_tables(path: Path) -> Draft:
    """`path` is a workbook or a folder."""
    draft = Draft(str(path), "tables")
    tables = _open_tables(path, draft)
    if missing := [table for table in ("buses", "sources", "lines", "loads") if table not in tables]:
        what = "file" if path.is_dir() else "sheet"
        raise InputError(str(path), f"has no {what} named {' or '.join(missing)}; convert a network to see the layout")
    known: dict[str, Names] = {}
    for name in sorted(tables, key=("buses", "profiles", *SPAN_TABLES, *SHUNT_TABLES, "switches", _HEADER).index):
        table = tables[name]
        table.refuse_misspelt()
        for header in table.unknown:
            draft.leave_out("columns that the format does not have", f"{name}.{header}")
        for what, rows in (
            ("bus", draft.tables["buses"]),
            ("profile", draft.tables["profiles"]),
            ("line", draft.spans),
        ):
            known[what] = Names(what, (row["id"] for row in rows))
        rows = table.parse(partial(_read_row, name, known))
        if name != _HEADER:
            draft.tables[name] = rows
        elif len(rows) != 1:
            raise InputError(table.origin, f"should have one row below its header, not {len(rows)}")
        else:
            draft.header = rows[0]
    _refuse_totals(draft, tables["buses"])
    draft.has_own_switchgear = "format" in draft.header and "switches" in tables
    return draft


def _open_tables(path: Path, draft: Draft) -> dict[str, Table]:
    sheets = {} if path.is_dir() else workbook_rows(read_bytes(path), str(path))
    try:
        files = sorted(path.iterdir()) if path.is_dir() else []
    except OSError as error:
        raise InputError(str(path), f"cannot be read: {error.strerror}") from None
    titles = {file.name: file.stem for file in files if file.suffix.lower() in CSV_SUFFIXES and file.name[0] != "."}
    titles |= {title: title for title, rows in sheets.items() if rows}
    named = {title: _SHEET_NAMES.get(word_key(stem)) for title, stem in titles.items()}
    absent = [table for table in _LAYOUT if table not in named.values()]
    tables: dict[str, Table] = {}
    for title, name in named.items():
        if name is None:
            for near in get_close_matches(word_key(titles[title]), absent, n=1, cutoff=0.75):
                raise InputError(str(path), [Problem(repr(title), f"is unknown; call it {near} if it is that table")])
            draft.leave_out("tables that the format does not have", title)
        elif name in tables:
            raise InputError(str(path), [Problem(repr(title), f"is ambiguous: there is another table of {name}")])
        elif sheets:
            tables[name] = Table(f"{path}, sheet {title!r}", sheets[title], _expected(name))
        else:
            tables[name] = read_table(path / title, _expected(name))
    return tables


def _expected(table: str) -> Columns:
    optional = list(_LAYOUT[table]) + ["in_service"] * (table not in (_HEADER, "switches", "profiles"))
    required = [name for name, column in _LAYOUT[table].items() if column.required]
    if table == "lines":
        optional += ["length_km", *(f"{name}_per_km" for name in _PER_KM)]
    spared = {_HEADER: required, "lines": _PER_KM, "switches": ["kind"]}.get(table, ())
    required = [name for name in required if name not in spared] + list(_HOURS) * (table == "profiles")
    return Columns(required, optional, _ALIASES if table in SPAN_TABLES else {})


def _read_row(table: str, known: Mapping[str, Names], row: Row) -> Fields:
    fields: Fields = {}
    for name, (path, kind, required) in _LAYOUT[table].items():
        value = row.reference(name, known[_REFERENCES[name]]) if name in _REFERENCES else _read_cell(row, name, kind)
        if table == "lines" and name in _PER_KM and (per_km := row.number(f"{name}_per_km")) is not None:
            if value is not None:
                raise row.error(name, f"give either it or {name}_per_km")
            value = per_km * row.need("length_km", row.number("length_km"))
        if required and table != _HEADER and name != "kind":
            row.need(name, value)
        if value is not None:
            (fields.setdefault(path[0], {}) if path[1:] else fields)[path[-1]] = value
    if table == "profiles":
        fields["hourly"] = [row.need(hour, row.number(hour)) for hour in _HOURS]
    return fields | ({"in_service": False} if row.flag("in_service") is False else {})


def _read_cell(row: Row, column: str, kind: Any) -> object:
    if kind is bool:
        return row.flag(column, {"closed": True, "open": False} if column == "closed" else None)
    if kind is int or column == "format":
        return row.integer(column)
    if kind is float:
        return row.number(column)
    return row.choice(column, get_args(kind)) if get_origin(kind) is Literal else row.text(column)


def _refuse_totals(draft: Draft, buses: Table) -> None:
    """Elsewhere a row of totals fails for want of a bus. Here it would pass as one."""
    used = {row.get(key) for rows in draft.tables.values() for row in rows for key in _REFERENCES}
    for row in buses.rows[-1:]:
        if row.has_total() and row.text("id") not in used:
            raise row.error("id", "looks like a row of totals, and nothing connects to it; delete it")
