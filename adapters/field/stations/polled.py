"""Stations that can be read whole, as on DNP3 and IEC 104, and their TCP connections.

Nothing says that every point of such a station makes events, so silence does not show that a flag is clear. Only
a whole read does. A change of status is passed on at once, and a read follows it. A measurement only prompts a read.
"""

import asyncio
import random
import ssl
import time
from abc import abstractmethod
from collections.abc import AsyncIterator, Coroutine, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any, Generic, TypeVar

from ....agent.runtime.log import log
from ..sockets import LinkError, LinkUrl, Stream, dial
from .points import Key, Sample, Value
from .settings import StationSettings
from .station import Channel, NotSent, Order, Refused, Station
from .turns import Turns

_BURST_OF_READS, _READS_PER_S = 20, 5
_TRIES, _BETWEEN_TRIES_S = 2, 0.3
_MOST_SPOILT = 10
_SILENT_HOLDS_LINE_S = 1.0
_BACKLOG_S, _UNDATED_BACKLOG_S = 30.0, 2.0  # after a connection's first read
_FIRST_WAIT_S, _LONGEST_WAIT_S, _LONGEST_SILENT_WAIT_S = 0.1, 5.0, 30.0
_STEADY_AFTER_S = 5.0
_MEASUREMENT_KEEPS_S = 30.0
_LEAST_DIAL_S = 5.0

Settings = TypeVar("Settings", bound=StationSettings)


class PolledStation(Station):
    """A station whose points the agent reads, and reads again when it may have missed a change."""

    def __init__(self, channel: "TcpChannel[Any]", name: str) -> None:
        super().__init__(channel, name)
        self._timing: StationSettings = channel.settings
        self._line = channel.line
        self._wanted, self._stirred = asyncio.Event(), asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._began = self._read_at = self._came_up_at = 0.0
        self._is_spoilt, self._spoilt_reads = False, 0
        """Events may have been lost since the last read began; and for how many reads running."""
        self._own_turns, self._is_retrying = Turns(), False
        self._overtaking: dict[Key, Value | None] = {}
        """The changes of status since the last read began."""
        self._measured: dict[Key, tuple[Value | None, float]] = {}
        """Since the last change of status. Many stations leave their cyclic measurements out of a whole read."""

    @abstractmethod
    async def read(self) -> list[Sample]:
        """The present value of every point. It asks in a `turn`, after `begin_read`. Raises `LinkError`."""

    @abstractmethod
    async def write(self, order: Order, index: int) -> None:
        """One of the order's writes, with its select. Raises as `operate` does."""

    async def operate(self, order: Order) -> bool:
        for index in range(len(order.writes)):
            try:
                await self.write(order, index)
            except (NotSent, Refused) as error:
                if index:
                    raise LinkError(f"after its first write: {error}") from None
                raise
        return True

    def ask(self) -> None:
        self._wanted.set()

    @asynccontextmanager
    async def turn(self, urgent_until: float | None = None) -> AsyncIterator[None]:
        """A silent station is waited for in full, but keeps the others on its link waiting only briefly."""
        hold_s = _SILENT_HOLDS_LINE_S if self._is_retrying or not self.up else None
        async with self._own_turns.taken(urgent_until), self._line.taken(urgent_until, hold_s):
            yield

    def begin_read(self) -> None:
        """Whoever has asked up to now is answered by this one."""
        self._wanted.clear()
        self._overtaking, self._is_spoilt, self._began = {}, False, time.monotonic()

    def stir(self) -> None:
        """It has spoken, so if it was given up on it is tried again now."""
        self._stirred.set()

    def lose_track(self, cause: str) -> None:
        """Events may have been lost. It takes no command until it has been read whole."""
        self.channel.count_drop(cause)
        self._is_spoilt, self.in_step = True, False
        self.ask()

    def take_events(self, samples: Iterable[Sample]) -> None:
        status = []
        for sample in samples:
            if watchers := self.watchers.get(sample.key):
                if not any(reporter.is_status(self, sample.key) for reporter in watchers):
                    self._take_measurement(sample)
                elif self.in_step and self._may_be_backlog(sample):
                    for reporter in watchers:
                        reporter.on_doubtful_event()
                else:
                    status.append(sample)
                    self._overtaking[sample.key] = sample.value
        # Out of step, these are a backlog with holes in it. The read that is due tells how it ended.
        if not self.in_step:
            return
        for touched in self.changes_in(status):
            for reporter, ts in touched.items():
                if reporter.on_event(ts):
                    self._measured.clear()

    async def keep_read(self) -> None:
        """For the length of a connection. Raises `LinkError` once every station on it is silent."""
        allowance, allowed_at, wait_s = float(_BURST_OF_READS), time.monotonic(), 0.0
        self.up = None
        self.ask()
        try:
            while True:
                await self._wanted.wait()
                # A chattering point must not take the whole link.
                allowance = min(allowance + (time.monotonic() - allowed_at) * _READS_PER_S, _BURST_OF_READS) - 1
                allowed_at = time.monotonic()
                if allowance < 0:
                    await asyncio.sleep(-allowance / _READS_PER_S)
                if (problem := await self._try_to_read()) is None:
                    wait_s = 0.0
                    continue
                self._fall_silent(problem)
                wait_s = min(max(2 * wait_s, 1.0), _LONGEST_SILENT_WAIT_S)
                self._stirred.clear()
                await asyncio.sleep(_FIRST_WAIT_S)
                with suppress(TimeoutError):
                    async with asyncio.timeout(wait_s):
                        await self._stirred.wait()
                self.ask()
        finally:
            self._measured.clear()
            self._read_in(None)

    async def _try_to_read(self) -> str | None:
        """Why it failed, if it did."""
        problem = None
        tries = _TRIES if self.up else 1
        for _ in range(tries):
            self._is_retrying = problem is not None
            await asyncio.sleep(_BETWEEN_TRIES_S * self._is_retrying)
            try:
                samples = await self.read()
            except LinkError as error:
                problem = str(error)
                continue
            finally:
                self._is_retrying = False
            # If it is spoilt, what was lost may be newer than it, and another read has been asked for.
            self._spoilt_reads = self._spoilt_reads + 1 if self._is_spoilt else 0
            if not self._is_spoilt:
                self._take_whole(samples)
            return "its events keep being lost" if self._spoilt_reads >= _MOST_SPOILT else None
        return problem

    def _may_be_backlog(self, sample: Sample) -> bool:
        """A station may send what it stored while the link was down only after its first read."""
        since_s = time.monotonic() - self._came_up_at
        if sample.ts is None:
            return since_s < _UNDATED_BACKLOG_S
        return since_s < min(_BACKLOG_S, time.time() - sample.ts)

    def _take_whole(self, samples: Iterable[Sample]) -> None:
        now, was_in_step = time.monotonic(), self.in_step
        values = {key: value for key, (value, at) in self._measured.items() if now - at < _MEASUREMENT_KEEPS_S}
        values |= {sample.key: sample.value for sample in samples if sample.key in self.watchers}
        # An event can overtake the older value of a read. Which is the newer cannot be told, so it is read again.
        disputed = {key: value for key, value in self._overtaking.items() if values.get(key, value) != value}
        doubtful = {reporter for key in disputed for reporter in self.watchers[key]}
        self.values, self._read_at = values | disputed, now
        was_up = self.up
        self._came_up_at = self._came_up_at if was_up else self._began
        self.come_up()
        for reporter in self.reporters:
            if reporter in doubtful:
                reporter.ask(afresh=True)
            else:
                reporter.on_read(self, self._began, had_every_event=was_in_step)
        if not was_up:
            self.channel.come_up()
            self.channel.on_station(self)
        self._read_in(self._timing.read_s * random.uniform(0.8, 1.0))  # so that many do not stay in time

    def _fall_silent(self, problem: str) -> None:
        self.go_down(problem)
        if all(station.up is False for station in self.channel.stations):
            raise LinkError(problem)
        self.channel.on_station(self)

    def _take_measurement(self, sample: Sample) -> None:
        key, value, _ = sample
        self._measured[key] = value, time.monotonic()
        if not self.in_step or (key in self.values and self.values[key] == value):
            return
        urgent = [reporter for reporter in self.watchers[key] if reporter.cannot_wait(self, key, value)]
        for reporter in urgent:
            reporter.ask(afresh=True)
        wait_s = self._read_at + self._timing.refresh_s - time.monotonic()
        if not urgent and self._timer and asyncio.get_running_loop().time() + wait_s < self._timer.when() - 0.01:
            self._read_in(wait_s)

    def _read_in(self, wait_s: float | None) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None if wait_s is None else asyncio.get_running_loop().call_later(wait_s, self._read_all)

    def _read_all(self) -> None:
        self._timer = None
        for reporter in self.reporters:
            reporter.ask(afresh=False)


class TcpChannel(Channel, Generic[Settings]):
    def __init__(
        self, url: LinkUrl, options: Mapping[str, str], settings: Settings, tls: ssl.SSLContext | None, read_only: bool
    ) -> None:
        """A channel that is `read_only` also leaves the stations' events and settings alone."""
        super().__init__(str(url))
        self.url, self.options, self.settings, self.read_only, self._tls = url, options, settings, read_only, tls
        self.line = Turns()
        """Its stations are read one at a time: they may share a serial line, or a gateway that can do no more."""

    @abstractmethod
    def station_at(self, address: int) -> PolledStation:
        """A new one."""

    @abstractmethod
    async def converse(self, stream: Stream) -> None:
        """Through `alongside_stations`. It ends by raising `LinkError`."""

    async def alongside_stations(self, *work: Coroutine[None, None, None]) -> None:
        async with asyncio.TaskGroup() as tasks:
            for job in (*work, *(s.keep_read() for s in self.stations if isinstance(s, PolledStation))):
                tasks.create_task(job)

    async def run(self) -> None:
        wait_s = 0.0
        while True:
            began, stream, problem = time.monotonic(), None, "the connection is lost"
            try:
                within_s = max(self.settings.timeout_s, _LEAST_DIAL_S)
                stream = await dial(self.url, self._tls, self.options.get("server_name"), within_s)
                await self.converse(stream)
            except* LinkError as errors:
                problem = (stream and stream.problem) or _first_of(errors)
            except* Exception:  # whatever one station sends, the other links go on
                log.exception("connection_failed", link=self.name)
                self.count_drop("junk")
            finally:
                if stream:
                    stream.abort()
            was_steady = self.up and time.monotonic() - began > _STEADY_AFTER_S
            self.go_down(problem)
            wait_s = 0.0 if was_steady else min(max(2 * wait_s, _FIRST_WAIT_S), _LONGEST_WAIT_S)
            await asyncio.sleep(wait_s)


def _first_of(error: BaseException) -> str:
    return _first_of(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else str(error)
