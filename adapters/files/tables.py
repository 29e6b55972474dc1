"""A user's table, from CSV or a workbook: find its header, then read each cell as what it should be."""

import datetime
import math
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import TypeVar

from ...agent.errors import InputError, Problem
from .numerals import DECIMAL_VARIABLE, DecimalMark, readings
from .sheets import Cells, Uncalculated, csv_rows, is_workbook, workbook_rows
from .text import decode, read_bytes

MOST_TITLE_ROWS = 100

_Parsed = TypeVar("_Parsed")
_Word = TypeVar("_Word", bound=str)
_DELIMITERS = ",;\t|"
_MOST_PROBLEMS = 200
_MOST_HEADER_CHARACTERS = 200_000
_TOTALS = ("total", "totals", "grandtotal", "sum", "summe")
_TRUE = ("true", "yes", "y", "on", "1", "wahr", "vrai", "verdadero", "ja", "oui")
_FALSE = ("false", "no", "n", "off", "0", "falsch", "faux", "falso", "nein", "non")
_FLAGS = dict.fromkeys(_TRUE, True) | dict.fromkeys(_FALSE, False)


def word_key(name: object) -> str:
    """Equal for `p_kw`, `P (kW)` and `P kW`."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


@dataclass(frozen=True)
class Columns:
    """What a table should have. Letter case, spaces and punctuation in a header do not count."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Other headers, each with the column that it means."""

    @cached_property
    def by_key(self) -> dict[str, str]:
        names = {name: name for name in (*self.required, *self.optional)}
        return {word_key(header): name for header, name in {**self.aliases, **names}.items()}

    def found_in(self, cells: Iterable[object]) -> set[str]:
        return {self.by_key[key] for cell in cells if cell is not None and (key := word_key(cell)) in self.by_key}


class Names:
    """Ids to look cells up in. It forgives letter case, and the zeros that a spreadsheet adds to or drops from one."""

    def __init__(self, what: str, ids: Iterable[str]) -> None:
        self.what = what
        self._exact = set(ids)
        self._alike: dict[str, list[str]] = defaultdict(list)
        for name in sorted(self._exact):
            self._alike[self._key(name)].append(name)

    def matches(self, text: str) -> list[str]:
        return [text] if text in self._exact else self._alike.get(self._key(text), [])

    @staticmethod
    def _key(name: str) -> str:
        whole = re.fullmatch(r"(\d++)(?:[.,]0++)?", name)
        return whole[1].lstrip("0") if whole else name.strip().casefold()


@dataclass(frozen=True, slots=True)
class Row:
    """Each reader gives None for an empty cell or an absent column, and raises `InputError` for a wrong one."""

    table: "Table"
    line: int
    cells: Mapping[str, object]
    """The cells that are not empty: text from CSV; from a workbook also numbers, booleans and dates."""

    def error(self, column: str, cause: str) -> InputError:
        return InputError(self.table.origin, [Problem(f"row {self.line}, {column}".removesuffix(", "), cause)])

    def has_total(self) -> bool:
        return any(word_key(cell) in _TOTALS for cell in self.cells.values())

    def need(self, column: str, value: _Parsed | None) -> _Parsed:
        """As in `row.need("p_kw", row.number("p_kw"))`."""
        if value is None:
            raise self.error(column, "is empty")
        return value

    def text(self, column: str) -> str | None:
        cell = self.cells.get(column)
        if isinstance(cell, Uncalculated):
            raise self.error(column, "is a formula with no saved result; open the workbook and save it again")
        if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
            raise self.error(column, f"the spreadsheet has made it a date ({cell}); format it as text and retype it")
        return None if cell is None else str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)

    def number(self, column: str) -> float | None:
        if (text := self.text(column)) is None:
            return None
        values = readings(text)
        if not values or not all(map(math.isfinite, values.values())):
            advice = "" if re.search(r"\d", text) else "; leave the cell empty if there is no value"
            raise self.error(column, f"{text[:60]!r} is not a number{advice}")
        if len(set(values.values())) == 1:
            return next(iter(values.values()))
        mark = self.table.decimal_mark(column, text) if isinstance(self.cells[column], str) else "."
        if mark is None:
            either = " or ".join(f"{value:g}" for value in sorted(values.values()))
            advice = f"write it with no mark between thousands, or set {DECIMAL_VARIABLE} to point or comma"
            raise self.error(column, f"{text!r} is ambiguous: it could be {either}; {advice}")
        return values[mark]

    def integer(self, column: str) -> int | None:
        value = self.number(column)
        if value is not None and not value.is_integer():
            raise self.error(column, f"{value:g} is not a whole number")
        return None if value is None else int(value)

    def flag(self, column: str, words: Mapping[str, bool] | None = None) -> bool | None:
        """`words` are further spellings, in lower case."""
        if (text := self.text(column)) is None:
            return None
        key = unicodedata.normalize("NFKC", re.sub(r"[.,]0*$", "", text)).casefold()
        value = (words or {}).get(key, _FLAGS.get(key))
        if value is None:
            raise self.error(column, f"{text[:60]!r} should be true or false")
        return value

    def choice(self, column: str, options: Collection[_Word]) -> _Word | None:
        if (text := self.text(column)) is None:
            return None
        for option in options:
            if word_key(option) == word_key(text):
                return option
        raise self.error(column, f"{text[:60]!r} should be one of {', '.join(options)}")

    def reference(self, column: str, names: Names) -> str | None:
        """The id that the cell means, as the network spells it."""
        if (text := self.text(column)) is None:
            return None
        found = names.matches(text)
        if len(found) > 1:
            raise self.error(column, f"{text!r} is ambiguous: it could be {' or '.join(map(repr, found))}")
        if not found:
            raise self.error(column, f"there is no {names.what} {text[:200]!r}")
        return found[0]


class Table:
    """The rows below the header, which is the row near the top that names the most columns."""

    def __init__(self, origin: str, rows: Iterable[Cells], columns: Columns, delimiter: str | None = None) -> None:
        self.origin = origin
        self._delimiter = delimiter
        self._marks: dict[str, set[DecimalMark]] = {}
        self._expected = columns
        below = iter(rows)
        top = list(islice(below, MOST_TITLE_ROWS))
        titles = self._find_header(top)
        self.header_line, header = top[titles]
        names = [None if cell is None else columns.by_key.get(word_key(cell)) for cell in header]
        self.columns = [name for name in names if name]
        self.unknown = [str(cell) for cell, name in zip(header, names, strict=True) if cell is not None and not name]
        """Headers that were passed over."""
        if twice := [name for name in dict.fromkeys(self.columns) if self.columns.count(name) > 1]:
            raise InputError(origin, [Problem(f"row {self.header_line}", f"two columns mean {twice[0]}")])
        width = max(index for index, cell in enumerate(header) if cell is not None) + 1
        self.rows: list[Row] = []
        for line, cells in chain(top[titles + 1 :], below):
            known = {name: cell for name, cell in zip(names, cells, strict=False) if name and cell is not None}
            if delimiter and any(cells[width:]):
                cause = f"has more cells than the header's {width}; a value that holds {delimiter!r} needs quotes"
                raise Row(self, line, known).error("", cause)
            if known and cells != header:
                self.rows.append(Row(self, line, known))

    def parse(self, read_row: Callable[[Row], _Parsed]) -> list[_Parsed]:
        """`read_row` of every row, or one error that lists each row where it raised."""
        parsed, problems = [], list[Problem]()
        for row in self.rows:
            try:
                parsed.append(read_row(row))
            except InputError as error:
                problems += [Problem(found.place, found.cause + self._hint(row)) for found in error.problems]
                if len(problems) >= _MOST_PROBLEMS:
                    break
        if problems:
            raise InputError(self.origin, problems)
        return parsed

    def refuse_misspelt(self) -> None:
        """Passing over a misspelt optional column would lose its values in silence."""
        absent = [key for key, name in self._expected.by_key.items() if name not in self.columns]
        for header in self.unknown:
            for key in get_close_matches(word_key(header), absent, n=1, cutoff=0.66):
                cause = f"the column {header!r} is unknown; call it {self._expected.by_key[key]} if it is that, in"
                problem = Problem(f"row {self.header_line}", f"{cause} the same unit, or else something unlike it")
                raise InputError(self.origin, [problem])

    def decimal_mark(self, column: str, text: str) -> DecimalMark | None:
        """For a number such as 1,234: as the column's other numbers show, else as the table's do."""
        marks = self._marks_in(column) or {mark for other in self.columns for mark in self._marks_in(other)}
        if len(marks) == 1:
            return next(iter(marks))
        stated: dict[str, DecimalMark] = {"point": ".", "comma": ","}
        usual: DecimalMark | None = "." if not marks and self._delimiter == "," and "." in text else None
        return stated.get(os.environ.get(DECIMAL_VARIABLE, "").lower(), usual)

    def _hint(self, row: Row) -> str:
        texts = [str(cell) for cell in row.cells.values()]
        if row is self.rows[-1] and row.has_total():
            return " (if this is a row of totals, delete it)"
        if row is self.rows[0] and len(texts) > 1 and not any(map(readings, texts)):
            return " (if this is a row of units, check that they are those in the column names, and delete it)"
        return ""

    def _marks_in(self, column: str) -> set[DecimalMark]:
        if column not in self._marks:
            texts = {cell for row in self.rows if isinstance(cell := row.cells.get(column), str)}
            values = [readings(text) for text in texts]
            # A column of names shows nothing, though some of them may look like numbers.
            numeric = 2 * sum(map(bool, values)) > len(values)
            self._marks[column] = {mark for value in values if numeric and len(value) == 1 for mark in value}
        return self._marks[column]

    def _find_header(self, rows: list[Cells]) -> int:
        required = self._expected.required
        found = [self._expected.found_in(cells) for _, cells in rows]
        best = max(range(len(rows)), key=lambda at: (found[at].issuperset(required), len(found[at])), default=None)
        if best is None or not found[best]:
            raise InputError(self.origin, f"has no header row with the columns {', '.join(required)}")
        if missing := [name for name in required if name not in found[best]]:
            cause = f"the header has no column {', '.join(missing)}"
            raise InputError(self.origin, [Problem(f"row {rows[best][0]}", cause)])
        return best


def read_table(path: str | Path, columns: Columns, *, encoding: str | None = None, sheet: str | None = None) -> Table:
    """From CSV, or from the one sheet of a workbook that has the columns, or from the sheet named."""
    origin, data = str(path), read_bytes(path)
    if not is_workbook(data):
        return parse_table(decode(data, origin, encoding), origin, columns)
    sheets = workbook_rows(data, origin)
    named = {name: rows for name, rows in sheets.items() if sheet is None or word_key(name) == word_key(sheet)}
    if not named:
        raise InputError(origin, f"has no sheet {sheet!r}, only {', '.join(map(repr, sheets))}")
    fits = {name: _fit(rows, columns) for name, rows in named.items()}
    if len(whole := [name for name, fit in fits.items() if fit[0]]) > 1:
        raise InputError(origin, f"is ambiguous: the sheets {' and '.join(map(repr, whole))} each hold such a table")
    best = max(fits, key=fits.__getitem__)
    return Table(f"{origin}, sheet {best!r}", named[best], columns)


def parse_table(text: str, origin: str, columns: Columns) -> Table:
    """From CSV text. The delimiter is the one that shows the header best."""
    head = text[:_MOST_HEADER_CHARACTERS]
    delimiter = max(_DELIMITERS, key=lambda delimiter: _fit(csv_rows(head, origin, delimiter), columns))
    return Table(origin, csv_rows(text, origin, delimiter), columns, delimiter)


def _fit(rows: Iterable[Cells], columns: Columns) -> tuple[bool, int]:
    """Whether some row has every required column, and how many known columns the best row has."""
    best = False, 0
    with suppress(InputError):  # a wrong delimiter makes quotes look misplaced
        for _, cells in islice(rows, MOST_TITLE_ROWS):
            found = columns.found_in(cells)
            best = max(best, (found.issuperset(columns.required), len(found)))
    return best
