"""From a command to the writes that carry it out."""

from dataclasses import dataclass, replace

from ...agent.control.effects import Command
from ..field.profiles import SET_POINTS
from ..points import turned_round
from .connection import Request
from .pointmap import Placement
from .registers import ModbusPoint

_ALL_BITS = 0xFFFF


@dataclass(frozen=True)
class ModbusWrite:
    point: ModbusPoint
    words: tuple[int, ...]

    def request(self, unit: int) -> Request:
        address, words = self.point.address, list(self.words)
        match self.point.function or (5 if self.point.table == "coil" else 6 if len(words) == 1 else 16):
            case 5:
                return lambda client: client.write_coil(address, bool(words[0]), device_id=unit)
            case 15:
                return lambda client: client.write_coils(address, [bool(words[0])], device_id=unit)
            case 6:
                return lambda client: client.write_register(address, words[0], device_id=unit)
            case 22:
                others = _ALL_BITS ^ 1 << self.point.bit
                return lambda client: client.mask_write_register(
                    address=address, and_mask=others, or_mask=words[0], device_id=unit
                )
            case _:
                return lambda client: client.write_registers(address, words, device_id=unit)


def writes_for(line: Placement, command: Command) -> tuple[list[ModbusWrite], list[ModbusWrite]]:
    """Those that select, and those that operate. Raises ValueError for a value that its point cannot hold."""
    writes: list[ModbusWrite] = []
    for point in line.profile.writes(command.action):
        if point.name not in SET_POINTS:
            writes.append(fixed_write(point))
            continue
        field = point.name.removeprefix("set_")
        value = getattr(command.setting, field, None) or 0
        _, value = turned_round(field, value) if line.reversed else (field, value)
        write = ModbusWrite(point, tuple(point.words(point.unscaled(value or 0))))
        # Neighbouring set points go in one request, so that a device never has new kW with old kvar.
        if writes and _continues(writes[-1], point):
            writes[-1] = replace(writes[-1], words=writes[-1].words + write.words)
        else:
            writes.append(write)
    return [fixed_write(point) for point in line.profile.named(f"select_{command.action}")], writes


def fixed_write(point: ModbusPoint) -> ModbusWrite:
    return ModbusWrite(point, tuple(point.words(1 if point.value is None else point.value)))


def release_of(point: ModbusPoint) -> ModbusWrite:
    """The write that ends its pulse."""
    return ModbusWrite(point, (0,) * len(point.cells))


def _continues(write: ModbusWrite, point: ModbusPoint) -> bool:
    whole_registers = all(p.type != "bit" and p.function in (None, 16) for p in (write.point, point))
    return whole_registers and point.address == write.point.address + len(write.words)
