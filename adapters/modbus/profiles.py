"""Modbus profiles: the table, address and coding of each point."""

from collections.abc import Iterator
from dataclasses import replace
from typing import get_args

from ..field.profiles import SET_POINTS, VALIDITY_POINTS, DeviceProfile, ProfileFormat, phase_in
from ..field.sheets import whole_number
from ..files.tables import Columns, Row
from ..points import ACTIONS, FLAG_POINTS, NUMBER_POINTS
from .registers import BIT_TABLES, LAST_ADDRESS, DataType, ModbusPoint, Table, WordOrder

COMMAND_POINTS = (*ACTIONS, *(f"select_{action}" for action in ACTIONS), *SET_POINTS)
_READ_FLAGS = (*FLAG_POINTS, *VALIDITY_POINTS, "selected")

_WRITE_FUNCTIONS = {"coil": (5, 15), "holding_register": (6, 16, 22)}
_COLUMNS = Columns(
    required=("point", "table", "address"),
    optional=(
        *("format", "bit", "type", "word_order", "scale", "bias", "invert"),
        *("value", "no_data", "pulse_s", "function", "phase", "note"),
    ),
    aliases={"register": "address", "data type": "type", "function code": "function", "offset": "bias"},
    late_comers=("phase",),
)


def moved(profile: DeviceProfile[ModbusPoint], offset: int) -> DeviceProfile[ModbusPoint]:
    points = tuple(replace(point, address=point.address + offset) for point in profile.points)
    return DeviceProfile(profile.name, points) if offset else profile


def _read_point(row: Row) -> ModbusPoint:
    name = row.need("point", row.choice("point", (*_READ_FLAGS, *NUMBER_POINTS, *COMMAND_POINTS)))
    table: Table = row.need("table", row.choice("table", get_args(Table)))
    bit = whole_number(row, "bit", 0, 15)
    data_type: DataType | None = row.choice("type", get_args(DataType))
    if table in BIT_TABLES or bit is not None:
        if data_type not in (None, "bit") or (table in BIT_TABLES and bit):
            raise row.error("type", "a coil or discrete input is a bit by itself, and a register's bit has type bit")
        data_type = "bit"
    elif data_type in (None, "bit"):
        raise row.error("type", "a register needs a type, such as uint16, or the number of a bit")
    word_order: WordOrder | None = row.choice("word_order", get_args(WordOrder))
    if word_order is None and str(data_type).endswith("32"):
        raise row.error("word_order", "a 32-bit value needs high_first or low_first")
    point = ModbusPoint(
        name=name,
        table=table,
        address=row.need("address", whole_number(row, "address", 0, LAST_ADDRESS)),
        type=data_type or "bit",
        bit=bit or 0,
        word_order=word_order or "high_first",
        scale=1.0 if row.text("scale") is None else row.need("scale", row.number("scale")),
        bias=row.number("bias") or 0.0,
        invert=row.flag("invert") or False,
        value=whole_number(row, "value", -(2**31), 2**32 - 1),
        no_data=whole_number(row, "no_data", -(2**31), 2**32 - 1),
        pulse_s=row.number("pulse_s"),
        function=whole_number(row, "function", 1, 127),
        phase=phase_in(row, name),
    )
    for column, cause in _misfits(point):
        raise row.error(column, cause)
    return point


def _misfits(point: ModbusPoint) -> Iterator[tuple[str, str]]:
    """Each column that is wrong for this point. One that would be passed over in silence is wrong too."""
    written, numeric = point.name in COMMAND_POINTS, point.name in (*NUMBER_POINTS, *SET_POINTS)
    if not point.scale or (not numeric and (point.scale != 1 or point.bias)):
        yield "scale", "scale and bias are for numbers, and a scale is never 0"
    if point.invert and (point.type != "bit" if numeric else written):
        yield "invert", "is for flags, and for a number that is a single bit"
    for column, raw in (("value", point.value), ("no_data", point.no_data)):
        try:
            point.words(raw or 0)
        except ValueError as error:
            yield column, str(error)
    if numeric and point.value is not None:
        yield "value", f"{point.name} has no fixed value"
    if point.pulse_s is not None and (numeric or not written or not 0 < point.pulse_s <= 10 or point.value == 0):
        yield "pulse_s", "is for a command that writes something other than 0, and is at most 10"
    if written and point.table not in _WRITE_FUNCTIONS:
        yield "table", "a command needs a coil or a holding_register"
    elif point.function is not None and (not written or point.function not in _WRITE_FUNCTIONS[point.table]):
        yield "function", "is for commands: 5 or 15 for a coil; 6, 16 or 22 for a register"
    elif (point.function == 22 and point.type != "bit") or (point.function == 6 and len(point.cells) > 1):
        yield "function", "6 writes one register, and 22 one bit of a register"


def _contradictions(profile: DeviceProfile[ModbusPoint]) -> Iterator[str]:
    names = {point.name for point in profile.points}
    for action in ACTIONS:
        if f"select_{action}" in names and not profile.writes(action):
            yield f"select_{action} has no {action} to follow it"
    opening, closing = (
        [(point.cells, point.bit, 1 if point.value is None else point.value) for point in profile.named(*pair)]
        for pair in (("select_open", "open"), ("select_close", "close"))
    )
    if opening and opening == closing:
        yield "open and close write the same thing"


PROFILES = ProfileFormat(__package__, _COLUMNS, _read_point, _contradictions)
