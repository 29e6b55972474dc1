"""The tables inside a pandapower file, read as plain data. The modules and classes that it names are never loaded."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ....agent.errors import InputError, Problem
from ..documents import parse_json
from ..sheets import Cells
from .draft import Fields
from .pandapower_out import ID_COLUMN, OWN_KEY

# The tables' own columns have the last word on these, whatever is stored beside them.
_STRUCTURE = {"line", "to_bus", "from", "to", "r_ohm", "b_us", "g_us", "i_max_a", "shift_deg", "tap"}
_WITH_POWERS = ("load", "sgen", "gen", "trafo")
UPGRADE = "a version that is not read; open it with pandapower 2 or later, and save it again"
_NO_ROWS = re.compile(r'"data":\s*\[\s*\]|^\s*\{\s*\}\s*$')


def is_pandapower(document: object) -> bool:
    return isinstance(document, dict) and (document.get("_class") == "pandapowerNet" or _is_frame(document.get("bus")))


def is_pandapower_workbook(sheets: Mapping[str, list[Cells]]) -> bool:
    return "bus" in sheets and not sheets.keys().isdisjoint(("dtypes", "parameters"))


def workbook_as_document(sheets: Mapping[str, list[Cells]]) -> Fields:
    """What `to_excel` wrote, laid out as `to_json` would have. Each sheet's first column is its index."""
    net: Fields = {}
    for title, rows in sheets.items():
        if len(rows) < 2 or title == "dtypes" or title.endswith("_std_types"):
            continue
        header, *body = ([*cells, *[None] * (len(rows[0][1]) - len(cells))][: len(rows[0][1])] for _, cells in rows)
        columns, data = list(map(str, header[1:])), [[_from_sheet(cell) for cell in row[1:]] for row in body]
        if title == "parameters":
            by_row = {str(row[0]): row[-1] for row in body}  # as early versions wrote it
            net |= by_row if columns == ["parameter"] else dict(zip(columns, data[0], strict=True))
        elif title == "user_pf_options":
            net[title] = dict.fromkeys(columns)
        else:
            content = {"columns": columns, "index": [row[0] for row in body], "data": data}
            net[title] = {"_class": "DataFrame", "_object": content}
    return net


def _from_sheet(cell: object) -> object:
    return (
        {"inf": math.inf, "-inf": -math.inf, "null": None, "NaN": None}.get(cell, cell) if type(cell) is str else cell
    )


def _is_frame(value: object) -> bool:
    return isinstance(value, dict) and value.get("_class") in ("DataFrame", "GeoDataFrame")


def _plain(value: Any) -> Any:
    """A cell or setting without its numpy wrapper. NaN is None."""
    if isinstance(value, dict) and value.get("_module") == "numpy":
        value = value.get("_object")
        if isinstance(value, str):
            try:
                value = {"true": True, "false": False}[value.lower()] if value[:1] in "tTfF" else float(value)
            except (KeyError, ValueError):
                return value
    return None if isinstance(value, float) and math.isnan(value) else value


@dataclass(frozen=True)
class FrameRow:
    """One row of a table."""

    origin: str
    table: str
    index: str
    cells: Fields

    def __str__(self) -> str:
        return f"{self.table} {self.index}"

    def error(self, column: str, cause: str) -> InputError:
        return InputError(self.origin, [Problem(f"{self}, {column}".removesuffix(", "), cause)])

    def optional(self, column: str) -> float | None:
        value = self.cells.get(column)
        if value is None or value in (math.inf, -math.inf):
            return None
        if not isinstance(value, int | float) or abs(value) > 1e30:
            raise self.error(column, f"should be a number, not {repr(value)[:60]}")
        return float(value)

    def number(self, column: str, default: float | None = None) -> float:
        """`default` is for a column that is absent. An empty cell would make pandapower's own result NaN."""
        value = self.optional(column) if column in self.cells else default
        if value is None:
            raise self.error(column, "is missing")
        return float(value)

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) < 1e-12:
            raise self.error(column, f"should be above 0, not {value:g}")
        return value

    def whole(self, column: str, default: float | None = None) -> int:
        if not (value := self.number(column, default)).is_integer():
            raise self.error(column, f"{value:g} is not a whole number")
        return int(value)

    def flag(self, column: str, default: bool | None = False) -> bool:
        """With no `default`, an empty cell is refused."""
        value = self.cells.get(column)
        if value is None and default is None:
            raise self.error(column, "is missing")
        if value not in (None, True, False):
            raise self.error(column, f"should be true or false, not {repr(value)[:60]}")
        return bool(default if value is None else value)

    def text(self, column: str) -> str | None:
        return None if self.cells.get(column) in (None, "") else str(self.cells[column])

    def embedded(self, column: str) -> Fields:
        """A cell that holds a JSON object."""
        value = self.cells.get(column) or {}
        while isinstance(value, str):  # a workbook has it encoded twice
            value = _plain(parse_json(value, f"{self.origin}, {self}, {column}", allow_nan=True)) or {}
        if not isinstance(value, dict):
            raise self.error(column, "should hold a JSON object")
        return value

    def identity(self, prefix: str) -> Fields:
        """Its id, name and service state, and what we stored with it if it began in our format."""
        name, own_id = self.text("name"), self.text(ID_COLUMN) or prefix + self.index
        fields = {"id": own_id, "name": None if name == own_id else name, "in_service": self.flag("in_service", True)}
        return {key: value for key, value in self.embedded(OWN_KEY).items() if key not in _STRUCTURE} | fields


class Frames:
    def __init__(self, document: Fields, origin: str) -> None:
        self.origin = origin
        net = document.get("_object", document)
        if isinstance(net, str):
            net = parse_json(net, origin, allow_nan=True)
        if not isinstance(net, dict) or not _is_frame(net.get("bus")):
            raise InputError(origin, "is not a pandapower net: it has no bus table")
        self._net: Fields = net
        self._records: dict[str, list[FrameRow]] = {}
        self._refuse_version_1()

    def _refuse_version_1(self) -> None:
        """It has kilowatts where later versions have megawatts, and generation is negative."""
        version = str(self.setting("version") or "1")
        columns = {name for table in _WITH_POWERS for record in self.records(table)[:1] for name in record.cells}
        if version.split(".")[0] in ("0", "1") and columns & {"p_kw", "sn_kva"}:
            raise InputError(self.origin, f"is from pandapower {version[:20]}, {UPGRADE}")

    def setting(self, key: str) -> Any:
        return _plain(self._net.get(key))

    def filled_tables(self) -> list[str]:
        frames = {table: frame for table, frame in self._net.items() if _is_frame(frame)}
        return [table for table, frame in frames.items() if not _NO_ROWS.search(str(frame.get("_object")))]

    def records(self, table: str) -> list[FrameRow]:
        if table not in self._records:
            self._records[table] = self._read(table)
        return self._records[table]

    def _read(self, table: str) -> list[FrameRow]:
        frame = self._net.get(table)
        if frame is None:
            return []
        try:
            content = frame["_object"]
            if isinstance(content, str):
                content = parse_json(content, f"{self.origin}, table {table}", allow_nan=True)
            if frame.get("orient", "split") == "split":
                cells = (dict(zip(content["columns"], row, strict=True)) for row in content["data"])
                rows = list(zip(content["index"], cells, strict=True))
            else:
                indices: Fields = next(iter(content.values()), {})
                rows = [(index, {column: cells[index] for column, cells in content.items()}) for index in indices]
        except InputError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(self.origin, [Problem(table, "is not a table as pandapower writes them")]) from None
        return [
            FrameRow(self.origin, table, str(index).removesuffix(".0"), {key: _plain(v) for key, v in row.items()})
            for index, row in rows
        ]
