"""What a simulated device holds in its tables, and what it makes of a write. The mirror of `unit`."""

import math
import time
from collections import Counter

from ...agent.control.effects import Command
from ..field.front_panel import FrontPanel
from ..field.profiles import SET_POINTS
from ..points import ACTIONS, NUMBER_POINTS, Action, Dropped, Report
from .pointmap import Placement
from .profiles import COMMAND_POINTS
from .registers import Memory, ModbusPoint, Table

_SELECTED_FOR_S = 10.0


class Image:
    def __init__(self, line: Placement) -> None:
        self.line = line
        self.report: Report | None = None
        self.writable = {cell for point in line.profile.named(*COMMAND_POINTS) for cell in point.cells}
        self.cells = {cell for point in line.profile.points for cell in point.cells}
        self._written = dict.fromkeys(self.writable, 0)
        self._selected: tuple[str, float] = "", 0.0
        self._panel = FrontPanel(line.device, line.kv, reversed=line.reversed)

    def memory(self) -> Memory:
        memory = dict(self._written)
        points = [*self.line.profile.polled, *self.line.profile.named("selected")]
        values, shares = self._values(), Counter(point.label for point in points)
        for point in points:
            value = values.get(point.label)
            if value is not None and point.name in ("p_kw", "q_kvar"):
                value /= shares[point.label]
            for cell, word in zip(point.cells, _words(point, value), strict=True):
                memory[cell] = memory.get(cell, 0) | word
        return memory

    def write(self, cells: dict[tuple[Table, int], int]) -> Command | None:
        """The command that it completes, if any. Raises `Dropped` for one that a device would refuse."""
        self._written |= cells
        profile = self.line.profile
        selected, operated = (
            [action for action in ACTIONS if (own := points(action)) and self._completes(own[-1], cells)]
            for points in (lambda action: profile.named(f"select_{action}"), profile.writes)
        )
        # A command bit clears itself, unless it is the master's to clear.
        for point in profile.named(*COMMAND_POINTS):
            if point.name not in SET_POINTS and not point.pulse_s and point.type == "bit":
                self._written[point.cells[0]] &= ~(1 << point.bit)
        allowed = [a for a in operated if self._selection() == a or not profile.named(f"select_{a}")]
        if operated:
            self._selected = "", 0.0
        elif selected:
            self._selected = selected[0], time.monotonic() + _SELECTED_FOR_S
        if operated and len(allowed) != 1:
            raise Dropped("junk", "it was not selected, or is two commands at once")
        return self._command(allowed[0]) if allowed else None

    def _selection(self) -> str:
        action, until = self._selected
        return action if time.monotonic() < until else ""

    def _completes(self, point: ModbusPoint, cells: Memory) -> bool:
        if point.cells[-1] not in cells:
            return False
        return point.name in SET_POINTS or point.raw(self._written) == (1 if point.value is None else point.value)

    def _command(self, action: Action) -> Command:
        asked = self.line.profile.named(*SET_POINTS)
        return self._panel.command(action, [(point.name, point.number(self._written)) for point in asked])

    def _values(self) -> dict[str, float | None]:
        values = self._panel.values(self.report) | {"selected": bool(self._selection())}
        return values | {f"{name}_valid": True for name in values}


def _words(point: ModbusPoint, value: float | None) -> list[int]:
    if point.name not in NUMBER_POINTS:
        on = bool(value) != point.invert
        return point.words(on if point.value is None else point.value if on else point.value == 0)
    if value is None:
        return point.words(math.nan if point.type == "float32" else point.no_data or 0)
    try:
        return point.words(point.unscaled(value))
    except ValueError:  # a meter that is out of range stays at the end of it
        bits = 1 if point.type == "bit" else 16 * len(point.cells)
        lowest = 0 if point.type in ("bit", "uint16", "uint32") else -(2 ** (bits - 1))
        return point.words(lowest if point.unscaled(value) < 0 else lowest + 2**bits - 1)
