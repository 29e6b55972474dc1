"""Served stations as DNP3 outstations, any number on one port."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, suppress
from itertools import groupby
from typing import Any

from py1815.application import FunctionCode, ObjectHeader, object_header
from py1815.control import AnalogOutput, CommandStatus
from py1815.events import BinaryEvent, Event, EventBuffers, EventClass
from py1815.master.controls import OPERATIONS
from py1815.objects import AnalogPoint, AnalogVariation, BinaryPoint, encode_analog, encode_binary
from py1815.session import Control, Session, UnknownObject

from ..field.sockets import LinkError, Listener, Stream
from ..field.stations.points import DOUBLE, Sample, StationWrite, Value
from ..field.stations.served import ServedStation
from .frames import frames_from
from .objects import STATIC_GROUPS

_ONLINE, _COMM_LOST = 0x01, 0x04
_DOUBLE_EVENTS = 4
_MOST_IN_A_BLOCK = 200
_BITS = ("binary", DOUBLE, "binary_output")
_CODES = {operation: code for code, operation in OPERATIONS.items()}


class _DoubleEvent(BinaryEvent):
    """The library makes no double-bit event. One is laid out as a binary event is, under another group."""


class _Session(Session):
    def _event_blocks(self, chosen: Sequence[tuple[Event, int]], headers: Sequence[ObjectHeader]) -> list[Any]:
        blocks = []
        for is_double, run in groupby(chosen, key=lambda entry: isinstance(entry[0], _DoubleEvent)):
            for block in super()._event_blocks(list(run), headers):
                block.group = _DOUBLE_EVENTS if is_double else block.group
                blocks.append(block)
        return blocks


class _Outstation:
    """It answers whichever connection spoke to it last, and keeps its events while there is none."""

    def __init__(self, station: ServedStation, master: int | None) -> None:
        self._station = station
        self._events = EventBuffers(analog_latest_only=True)
        self._session = _Session(
            self,
            control_provider=self,
            events=self._events,
            outstation_address=int(station.address),
            master_address=master,
            unsolicited=True,
        )
        self._stream: Stream | None = None
        self._timer: asyncio.TimerHandle | None = None

    def receive(self, stream: Stream, frame: bytes) -> None:
        if self._station.silent:
            return
        if stream is not self._stream:
            self._stream = stream
            self._session.connection_reset()
        stream.write(self._session.receive(frame))
        self._speak_in(0)

    def on_events(self, samples: Sequence[Sample]) -> None:
        for (table, address), value, ts in samples:
            index, ms = int(address), round(1000 * (ts or time.time()))
            if table == "binary":
                self._events.record_binary(index, _bits(table, value), event_class=EventClass.CLASS_1, timestamp_ms=ms)
            elif table == DOUBLE:
                event = _DoubleEvent(index, _bits(table, value), ms, order=self._events._next_order())
                self._events._buffer(EventClass.CLASS_1, event)
            elif table == "analog":
                self._events.record_analog(index, _number(value), event_class=EventClass.CLASS_2, timestamp_ms=ms)
        self._speak_in(0)

    def stop(self) -> None:
        self._stream = None
        self._speak_in(None)

    def read(self, headers: Sequence[ObjectHeader]) -> bytes:
        return b"".join(self.read_blocks(headers))

    def read_blocks(self, headers: Sequence[ObjectHeader]) -> list[bytes]:
        self._station.before_read()
        blocks: list[bytes] = []
        for header in headers:
            tables = [name for name, group in STATIC_GROUPS.items() if header.event_class == 0 or group == header.group]
            if not tables:
                raise UnknownObject(f"group {header.group}")
            for table in tables:
                own = sorted(int(address) for kind, address in self._station.values if kind == table)
                blocks += self._blocks(table, (index for index in own if _is_named(header, index)))
        return blocks

    def select(self, controls: Sequence[Control]) -> list[CommandStatus]:
        return [self._verdict(_write(control)) for control in controls]

    def operate(self, controls: Sequence[Control]) -> list[CommandStatus]:
        statuses = self.select(controls)
        for place, control in enumerate(controls):
            if statuses[place] is CommandStatus.SUCCESS and not self._station.obeys(_write(control)):
                statuses[place] = CommandStatus.BLOCKED
        return statuses

    def _verdict(self, write: StationWrite) -> CommandStatus:
        if self._station.accepts(write):
            return CommandStatus.SUCCESS
        takes_others = write.key in self._station.outputs and write.value is not None
        return CommandStatus.OUT_OF_RANGE if takes_others else CommandStatus.NOT_SUPPORTED

    def _blocks(self, table: str, indices: Iterable[int]) -> Iterator[bytes]:
        for _, members in groupby(enumerate(indices), key=lambda at: (at[1] - at[0], at[0] // _MOST_IN_A_BLOCK)):
            run = [index for _, index in members]
            values = [self._station.values[table, index] for index in run]
            if table in _BITS:
                variation, objects = 2, [encode_binary(_bits(table, value)) for value in values]
            else:
                whole = table == "counter" or not any(isinstance(value, float) for value in values)
                coding = AnalogVariation.INT32_WITH_FLAG if whole else AnalogVariation.FLOAT32_WITH_FLAG
                variation = 1 if whole else 5 if table == "analog" else 3
                objects = [encode_analog(_number(value), coding) for value in values]
            yield object_header(STATIC_GROUPS[table], variation, start=run[0], stop=run[-1]) + b"".join(objects)

    def _speak_in(self, wait_s: float | None) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None if wait_s is None else asyncio.get_running_loop().call_later(wait_s, self._speak)

    def _speak(self) -> None:
        if self._stream and not self._stream.problem and not self._station.silent:
            with suppress(LinkError):
                self._stream.write(self._session.initiate())
                self._speak_in(self._session.initiate_after())


@asynccontextmanager
async def serving(stations: Sequence[ServedStation], listener: Listener, master: int | None) -> AsyncIterator[str]:
    """With no `master`, it answers any."""
    outstations = {int(station.address): _Outstation(station, master) for station in stations}
    for station in stations:
        station.listeners.append(outstations[int(station.address)].on_events)

    async def converse(stream: Stream) -> None:
        async for frame, raw in frames_from(stream, listener.on_junk):
            if (outstation := outstations.get(frame.destination)) and master in (None, frame.source):
                outstation.receive(stream, raw)

    try:
        async with listener.serving(converse) as url:
            yield str(url)
    finally:
        for station in stations:
            station.listeners.remove(outstations[int(station.address)].on_events)
            outstations[int(station.address)].stop()


def _is_named(header: ObjectHeader, index: int) -> bool:
    if header.indices is not None:
        return index in header.indices
    return header.start is None or header.stop is None or header.start <= index <= header.stop


def _bits(table: str, value: Value | None) -> BinaryPoint:
    if value is None:
        return BinaryPoint(False, _COMM_LOST)
    state = int(value) << (6 if table == DOUBLE else 7)
    return BinaryPoint(bool(state & 0x80), _ONLINE | state & 0x40)


def _number(value: Value | None) -> AnalogPoint:
    return AnalogPoint(0, _COMM_LOST) if value is None else AnalogPoint(float(value))


def _write(control: Control) -> StationWrite:
    selected, command = control.function is FunctionCode.OPERATE, control.command
    if isinstance(command, AnalogOutput):
        return StationWrite(("analog_output", control.index), value=float(f"{command.value:.7g}"), select=selected)
    # A count of 0, or the bit that cancels a control, asks for no operation.
    code = _CODES.get((command.operation, command.trip_close), "") if command.count and not command.clear else ""  # type: ignore[arg-type]
    return StationWrite(("binary_output", control.index), code, select=selected)
