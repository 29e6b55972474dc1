"""What point maps and profiles share as tables: a version, comments and limits."""

import logging
from collections.abc import Container
from pathlib import Path

from ...agent.errors import InputError
from ..files.tables import Columns, Row, Table, read_table
from ..files.text import MEGABYTE

FORMAT = 1
MOST_BYTES = 16 * MEGABYTE


def read_sheet(path: Path, columns: Columns, most_rows: int, ids: Container[str] = ()) -> Table:
    """A row that starts with # and a space is a comment. `ids` are the devices that a row may start with."""
    if path.is_file() and path.stat().st_size > MOST_BYTES:
        raise InputError(str(path), f"is larger than the limit of {MOST_BYTES // MEGABYTE} MB")
    table = read_table(path, columns)
    table.refuse_misspelt()
    table.rows = [row for row in table.rows if not _is_comment(row, ids)]
    if len(table.rows) > most_rows:
        raise InputError(table.origin, f"has more rows than the limit of {most_rows:,}")
    if not table.rows:
        raise InputError(table.origin, "has no rows below its header")
    for row in table.rows:
        if (version := row.integer("format")) not in (None, FORMAT):
            raise row.error("format", f"is {version}, and this version of feedermend reads format {FORMAT}")
    return table


def tell_of_columns(table: Table, needless: Container[str] = ()) -> None:
    """Most sheets lack most optional columns, so that is for the log only."""
    absent = [name for name in table.expected.optional if name not in (*table.columns, "format", "note", "phase")]
    table.tell_of_columns([name for name in absent if name not in needless], logging.INFO)


def whole_number(row: Row, column: str, lowest: int, highest: int) -> int | None:
    """Decimal, or hexadecimal as manuals print it: 0x2000 or 2000H."""
    text = (row.text(column) or "").lower()
    if text.startswith("0x") or text.endswith("h"):
        try:
            number: int | None = int(text.removesuffix("h"), 16)
        except ValueError:
            raise row.error(column, f"{text[:60]!r} is not a number") from None
    else:
        number = row.integer(column)
    if number is not None and not lowest <= number <= highest:
        raise row.error(column, f"should be from {lowest} to {highest}")
    return number


def _is_comment(row: Row, ids: Container[str]) -> bool:
    first = str(row.cells.get(row.table.columns[0], ""))
    # Not every #: a spreadsheet writes #N/A, and an id may start with one.
    disabled = first[1:] in ids or (row.table.columns[0] == "format" and first[1:].isdigit())
    return first.startswith("#") and first not in ids and (disabled or not first[1:2].strip())
