"""Polling one device, through all its lines in the point map."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from ...agent.control.events import SwitchReport
from ...agent.grid.state import Device
from ..cancelling import raise_if_cancelled
from ..points import Dropped, Report, merge_points, report_from
from .channel import EndpointUnreachable, ModbusChannel, Rank
from .connection import ExceptionReply, ModbusLinkError
from .endpoints import Endpoint
from .pointmap import Placement, PointMap
from .settings import ModbusSettings
from .unit import Sample, Unit

_WATCH_EVERY_S = 0.05
_WATCH_FOR_S = 5.0
_AFTER_BUSY_S = 0.25
_BUSY_AT_MOST_S = 15.0
_MOST_CHECKS = 2
_MOST_REPEATS_IN_PLACE = 4

Samples = dict[Unit, Sample | None]


def units_of(point_map: PointMap, settings: ModbusSettings) -> dict[ModbusChannel, list[Unit]]:
    lines: dict[Endpoint, list[Placement]] = {}
    for line in point_map:
        lines.setdefault(line.endpoint, []).append(line)
    channels = {ModbusChannel(at, {line.unit for line in own}, settings): own for at, own in lines.items()}
    return {channel: [Unit(line, channel) for line in own] for channel, own in channels.items()}


def units_by_device(channels: dict[ModbusChannel, list[Unit]]) -> dict[Device, list[Unit]]:
    units: dict[Device, list[Unit]] = {}
    for unit in (unit for own in channels.values() for unit in own):
        units.setdefault(unit.line.device, []).append(unit)
    return units


def report_of(device: Device, samples: Mapping[Unit, Sample | None]) -> Report:
    """Raises `Dropped`."""
    readings = [found for unit, sample in samples.items() for found in unit.readings(sample)]
    return report_from(device, time.time(), merge_points(readings, next(iter(samples)).line.kv))


def status_of(report: Report | None) -> object:
    """What changes only when something happens."""
    if isinstance(report, SwitchReport):
        return report.closed, report.fault, report.direction, report.lockout
    return report and report.setting


def _shows_no_event(report: Report) -> bool:
    return isinstance(report, SwitchReport) and report.closed and not report.fault and not report.lockout


class Poller:
    """Reads one device at its period, and at once when the agent asks."""

    def __init__(self, device: Device, units: Sequence[Unit], set_aside: set[Unit]) -> None:
        """A unit that fails is put in `set_aside`, and is left alone until it is taken out again."""
        self.device, self.units = device, units
        self.last: Report | None = None
        self._set_aside = set_aside
        self._due = asyncio.Event()
        self._woken_at = self._watch_until = 0.0
        self._asked_at: float | None = None
        """When the last poll came that has had no report yet."""
        self._read_back: asyncio.Future[Report | None] | None = None
        self._busy = False

    def wake(self) -> None:
        self._woken_at = time.monotonic()
        self._due.set()

    def ask(self, *, afresh: bool = True) -> None:
        """Read it ahead of the round. If `afresh`, no report is given from a read that began before now."""
        self._asked_at = time.monotonic() if afresh else self._asked_at or 0.0
        self._hurry()

    def watch(self) -> None:
        """After a command: poll often and ahead of the others, until something changes."""
        self._watch_until = time.monotonic() + _WATCH_FOR_S
        self._hurry()

    async def read_back(self) -> Report | None:
        """What `poll` makes of a read that begins after now."""
        self._read_back = asyncio.get_running_loop().create_future()
        self.ask()
        self.watch()
        return await self._read_back

    @property
    def watched(self) -> bool:
        return time.monotonic() < self._watch_until

    @property
    def _rank(self) -> Rank:
        return Rank.READ_BACK if self.watched else Rank.ROUTINE if self._asked_at is None else Rank.POLLED

    def _hurry(self) -> None:
        self.wake()
        for unit in self.units:
            if unit not in self._set_aside:
                unit.channel.hurry(unit, self._rank)

    async def rest(self, seconds: float) -> None:
        raise_if_cancelled()
        longest_s = _WATCH_EVERY_S if self.watched else _AFTER_BUSY_S if self._busy else seconds
        with suppress(TimeoutError):
            async with asyncio.timeout(min(seconds, longest_s)):
                await self._due.wait()
        self._due.clear()

    async def poll(self) -> Report | None:
        """None if it cannot be read. Raises `Dropped` if what was read is of no use."""
        try:
            report = await self._settled_report()
        except Dropped as dropped:
            if self._read_back and not self._read_back.done():
                self._read_back.set_exception(Dropped(dropped.cause, str(dropped)))
            raise
        if self._read_back and not self._read_back.done():
            self._read_back.set_result(report)
        if report and status_of(report) != status_of(self.last):
            self._watch_until = 0.0
        self.last = report or self.last
        return report

    async def _settled_report(self) -> Report | None:
        samples = await self._read({}, 0.0, self._rank)
        status, checks, repeats = status_of(self.last), 0, 0
        while samples:
            parts = [part for sample in samples.values() for part in (sample or {}).values()]
            began = min(part.began for part in parts)
            if self._asked_at is not None and began < self._asked_at:
                # At the back of a slow queue the next poll would outdate it again. Yet it must not keep the line.
                rank = Rank.READ_BACK if (repeats := repeats + 1) <= _MOST_REPEATS_IN_PLACE else self._rank
                samples = await self._read(samples, self._asked_at, rank)
                continue
            if began >= self._woken_at:
                self._due.clear()
            asked_at, self._asked_at = self._asked_at, None
            report = report_of(self.device, samples)
            is_settled = status_of(report) == status if status else _shows_no_event(report)
            if self.device.kind != "switch" or is_settled or checks == _MOST_CHECKS:
                return report
            # Read in several requests, it could join the flag from before a trip to the position after it.
            status, checks, self._asked_at = status_of(report), checks + 1, asked_at
            samples = await self._read(samples, max(part.began for part in parts if part.has_status), Rank.READ_BACK)
        return None

    async def _read(self, earlier: Samples, since: float, rank: Rank) -> Samples | None:
        """Of `earlier`, it keeps what was read `since`."""
        samples: Samples = dict.fromkeys(self.units)
        self._busy = False
        for unit in self.units:
            kept = {block: part for block, part in (earlier.get(unit) or {}).items() if part.began >= since}
            try:
                if unit not in self._set_aside:
                    samples[unit] = await unit.read(min(rank, self._rank), kept)
            except EndpointUnreachable:
                pass
            except ModbusLinkError as error:
                # A busy device is there and answers at once, so it costs the others nothing.
                failing_s = time.monotonic() - (unit.failing_since or 0)
                if isinstance(error, ExceptionReply) and error.is_busy and failing_s < _BUSY_AT_MOST_S:
                    self._busy = True
                else:
                    self._set_aside.add(unit)
            raise_if_cancelled()
            if samples[unit] is None and unit.line.essential:
                return None
        return samples
