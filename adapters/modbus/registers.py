"""A point in a device's tables, how its value is coded, and how points are gathered into few reads."""

import math
import struct
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

from ..points import on_phase

Table = Literal["coil", "discrete_input", "input_register", "holding_register"]
DataType = Literal["bit", "uint16", "int16", "uint32", "int32", "float32"]
WordOrder = Literal["high_first", "low_first"]

Memory = Mapping[tuple[Table, int], int]
"""The value at each table and address."""

BIT_TABLES: tuple[Table, ...] = ("coil", "discrete_input")
LAST_ADDRESS = 0xFFFF

_CODES = {"bit": ">H", "uint16": ">H", "int16": ">h", "uint32": ">I", "int32": ">i", "float32": ">f"}
_MOST_REGISTERS, _MOST_BITS = 125, 2000
# Reading this many spare registers costs a serial line about as much as one more request.
_WIDEST_GAP_REGISTERS = 16


@dataclass(frozen=True)
class ModbusPoint:
    """Where one value is in a device's tables, and how it is coded."""

    name: str
    table: Table
    address: int
    type: DataType = "bit"
    bit: int = 0
    word_order: WordOrder = "high_first"
    scale: float = 1.0
    bias: float = 0.0
    """The reading is raw * scale + bias."""
    invert: bool = False
    value: float | None = None
    """What a command writes, or the raw value at which a flag is true."""
    no_data: float | None = None
    pulse_s: float | None = None
    function: int | None = None
    phase: str = ""

    @cached_property
    def label(self) -> str:
        return on_phase(self.name, self.phase)

    @cached_property
    def cells(self) -> list[tuple[Table, int]]:
        return [(self.table, self.address + word) for word in range(2 if self.type.endswith("32") else 1)]

    def raw(self, memory: Memory) -> float:
        words = [memory[cell] for cell in self.cells]
        if self.type == "bit":
            return words[0] >> self.bit & 1
        ordered = words if self.word_order == "high_first" else words[::-1]
        raw: float = struct.unpack(_CODES[self.type], struct.pack(f">{len(words)}H", *ordered))[0]
        # A float32 has seven digits, and 0.3 should come back as 0.3.
        return float(f"{raw:.7g}") if self.type == "float32" else raw

    def number(self, memory: Memory) -> float | None:
        raw = self.raw(memory)
        if math.isnan(raw) or raw == self.no_data:
            return None
        return float(f"{(1 - raw if self.invert else raw) * self.scale + self.bias:.12g}")

    def flag(self, memory: Memory) -> bool | None:
        raw = self.raw(memory)
        if math.isnan(raw) or raw == self.no_data:
            return None
        return (raw != 0 if self.value is None else raw == self.value) != self.invert

    def unscaled(self, number: float) -> float:
        raw = (number - self.bias) / self.scale
        return 1 - raw if self.invert else raw

    def words(self, raw: float) -> list[int]:
        """Raises ValueError if it does not fit. A bit comes in its place in an otherwise empty word."""
        if self.type == "bit":
            if raw not in (0, 1):
                raise ValueError(f"{raw:g} does not fit a bit")
            return [int(raw) << self.bit]
        try:
            packed = struct.pack(_CODES[self.type], raw if self.type == "float32" else round(raw))
        except (struct.error, OverflowError):
            raise ValueError(f"{raw:g} does not fit {self.type}") from None
        words = list(struct.unpack(f">{len(packed) // 2}H", packed))
        return words if self.word_order == "high_first" else words[::-1]


class Block(NamedTuple):
    """One read."""

    table: Table
    address: int
    size: int

    def __str__(self) -> str:
        last = f" to {self.address + self.size - 1}" if self.size > 1 else ""
        return f"{self.table} {self.address}{last}"


def plan_reads(points: Iterable[ModbusPoint], *, across_gaps: bool = True) -> list[Block]:
    """The two words of a value are never read apart."""
    blocks: list[Block] = []
    for table, address, size in sorted({(point.table, point.address, len(point.cells)) for point in points}):
        most, per_register = (_MOST_BITS, 16) if table in BIT_TABLES else (_MOST_REGISTERS, 1)
        gap = _WIDEST_GAP_REGISTERS * per_register if across_gaps else 0
        last = blocks[-1] if blocks and blocks[-1].table == table else None
        if last and address <= last.address + last.size + gap and address + size - last.address <= most:
            blocks[-1] = last._replace(size=max(last.size, address + size - last.address))
        else:
            blocks.append(Block(table, address, size))
    return blocks
