"""Polling one device, through all its lines in the point map."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress

from ...agent.control.events import SwitchReport
from ...agent.grid.state import Device
from ..cancelling import raise_if_cancelled
from ..points import Report, merge_points, report_from
from .channel import Channel, Unreachable
from .connection import LinkError
from .endpoints import Endpoint
from .pointmap import Placement, PointMap
from .registers import Memory
from .settings import ModbusSettings
from .unit import Unit

_WATCH_EVERY_S = 0.05
_WATCH_FOR_S = 5.0


def units_of(point_map: PointMap, settings: ModbusSettings) -> dict[Channel, list[Unit]]:
    lines: dict[Endpoint, list[Placement]] = {}
    for line in point_map:
        lines.setdefault(line.endpoint, []).append(line)
    channels = {Channel(at, {line.unit for line in own}, settings): own for at, own in lines.items()}
    return {channel: [Unit(line, channel) for line in own] for channel, own in channels.items()}


def units_by_device(channels: dict[Channel, list[Unit]]) -> dict[Device, list[Unit]]:
    units: dict[Device, list[Unit]] = {}
    for unit in (unit for own in channels.values() for unit in own):
        units.setdefault(unit.line.device, []).append(unit)
    return units


def report_of(device: Device, memories: dict[Unit, Memory | None]) -> Report:
    """Raises `Dropped`."""
    readings = [reading for unit, memory in memories.items() for reading in unit.readings(memory)]
    return report_from(device, time.time(), merge_points(readings, next(iter(memories)).line.kv))


def status_of(report: Report | None) -> object:
    """What changes only when something happens."""
    if isinstance(report, SwitchReport):
        return report.closed, report.fault, report.direction, report.lockout
    return report and report.setting


class Poller:
    def __init__(self, device: Device, units: Sequence[Unit], silent: dict[Unit, float]) -> None:
        """A unit that fails is put in `silent`, with the time, and is left alone until it is taken out again."""
        self.device, self.units = device, units
        self.last: Report | None = None
        self._silent = silent
        self._due = asyncio.Event()
        self._watch_until = 0.0

    def wake(self) -> None:
        self._due.set()

    def watch(self) -> None:
        """After a command: poll often and ahead of the others, until something changes."""
        self._watch_until = time.monotonic() + _WATCH_FOR_S
        self.wake()
        for unit in self.units:
            unit.channel.hurry(unit)

    @property
    def watched(self) -> bool:
        return time.monotonic() < self._watch_until

    async def rest(self, seconds: float) -> None:
        raise_if_cancelled()
        with suppress(TimeoutError):
            async with asyncio.timeout(min(seconds, _WATCH_EVERY_S) if self.watched else seconds):
                await self._due.wait()
        self._due.clear()

    async def poll(self) -> Report | None:
        """None if it cannot be read. Raises `Dropped` if what was read is of no use."""
        report = await self._read()
        if report and status_of(report) != status_of(self.last):
            # Read in several requests, it could join the flag from before a trip to the position after it.
            if self.device.kind == "switch" and sum(len(unit.blocks) for unit in self.units) > 1:
                report = await self._read()
            self._watch_until = 0.0
        self.last = report or self.last
        return report

    async def _read(self) -> Report | None:
        memories: dict[Unit, Memory | None] = dict.fromkeys(self.units)
        for unit in self.units:
            try:
                if unit not in self._silent:
                    memories[unit] = await unit.read(urgent=self.watched)
            except Unreachable:
                pass
            except LinkError:
                self._silent[unit] = time.monotonic()
            raise_if_cancelled()
            if memories[unit] is None and unit.line.essential:
                return None
        return report_of(self.device, memories)
