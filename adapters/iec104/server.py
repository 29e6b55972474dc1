"""Served stations as controlled stations, any number on one port. Nothing is kept for a client that is away."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from datetime import tzinfo
from functools import partial
from itertools import groupby

from ..field.sockets import Listener, Stream
from ..field.stations.points import Sample, StationWrite
from ..field.stations.served import ServedStation
from . import asdus
from .asdus import AsduHeader, TransmissionCause
from .connection import Iec104Connection, connection_on
from .settings import EVERY_STATION

_T1_S, _T3_S = 15.0, 20.0
_SELECTED_FOR_S = 10.0
_OLDEST_COMMAND_S = 10.0
_MOST_WAITING = 20_000
_CLOCK_SYNCHRONISATION, _TEST = 103, 107


class _Client:
    def __init__(self, connection: Iec104Connection, stations: Mapping[int, ServedStation], zone: tzinfo) -> None:
        self._connection, self._stations, self._zone = connection, stations, zone
        self._outgoing: asyncio.Queue[bytes] = asyncio.Queue(_MOST_WAITING)
        self._selected: dict[int, tuple[StationWrite, float]] = {}

    async def send(self) -> None:
        while True:
            await self._connection.send(await self._outgoing.get())

    def on_events(self, station: ServedStation, samples: Sequence[Sample]) -> None:
        if not station.silent:
            self._put(
                self._data(AsduHeader(0, TransmissionCause.SPONTANEOUS, int(station.address)), samples, timed=True)
            )

    def take(self, asdu: bytes) -> None:
        """Raises ValueError for one that is malformed."""
        header = asdus.header_of(asdu)
        station = self._stations.get(header.station)
        if station and station.silent:
            return
        if header.kind == asdus.INTERROGATION and (station or header.station == EVERY_STATION):
            addressed = [station] if station else self._stations.values()
            for asked in addressed:
                self._interrogate(asked, header, asdu[:4] + int(asked.address).to_bytes(2, "little") + asdu[6:])
        elif station is None:
            self._answer(asdu, TransmissionCause.UNKNOWN_COMMON_ADDRESS, negative=True)
        elif header.kind in asdus.COMMANDED_TABLES:
            self._command(station, header, asdu)
        elif header.kind in (_CLOCK_SYNCHRONISATION, _TEST):  # many clients go no further without; no clock is set
            self._answer(asdu, TransmissionCause.CONFIRMATION)
        else:
            self._answer(asdu, TransmissionCause.UNKNOWN_TYPE, negative=True)

    def _interrogate(self, station: ServedStation, header: AsduHeader, asdu: bytes) -> None:
        qualifier = asdus.objects_of(asdu)[0].element.qualifier
        if header.cause != TransmissionCause.ACTIVATION:
            self._answer(asdu, TransmissionCause.UNKNOWN_CAUSE, negative=True)
            return
        station.before_read()
        samples = [Sample(key, value) for key, value in sorted(station.values.items(), key=lambda item: item[0])]
        answer = AsduHeader(0, TransmissionCause.INTERROGATED, int(station.address), originator=header.originator)
        self._answer(asdu, TransmissionCause.CONFIRMATION)
        self._put(self._data(answer, samples if qualifier == asdus.WHOLE_STATION else [], timed=False))
        self._answer(asdu, TransmissionCause.TERMINATION)

    def _command(self, station: ServedStation, header: AsduHeader, asdu: bytes) -> None:
        information = asdus.objects_of(asdu)[0]
        write = asdus.write_of(asdus.COMMANDED_TABLES[header.kind], information)
        selected, until = self._selected.pop(header.station, (None, 0.0))
        sent_at = asdus.seconds_of(information.time, self._zone)
        is_late = information.time is not None and abs(time.time() - (sent_at or 0.0)) > _OLDEST_COMMAND_S
        if write.key not in station.outputs:
            self._answer(asdu, TransmissionCause.UNKNOWN_OBJECT_ADDRESS, negative=True)
        elif header.cause == TransmissionCause.DEACTIVATION:
            self._answer(asdu, TransmissionCause.DEACTIVATION_CONFIRMATION)
        elif header.cause != TransmissionCause.ACTIVATION:
            self._answer(asdu, TransmissionCause.UNKNOWN_CAUSE, negative=True)
        elif is_late or header.test or not station.accepts(write):
            self._answer(asdu, TransmissionCause.CONFIRMATION, negative=True)
        elif write.select:
            self._selected[header.station] = write, time.monotonic() + _SELECTED_FOR_S
            self._answer(asdu, TransmissionCause.CONFIRMATION)
        else:
            was_selected = selected == write._replace(select=True) and time.monotonic() < until
            obeyed = (was_selected or selected is None) and station.obeys(write._replace(select=was_selected))
            self._answer(asdu, TransmissionCause.CONFIRMATION, negative=not obeyed)
            if obeyed:
                self._answer(asdu, TransmissionCause.TERMINATION)

    def _data(self, header: AsduHeader, samples: Iterable[Sample], *, timed: bool) -> Iterable[bytes]:
        for table, run in groupby(samples, key=lambda sample: sample.key[0]):
            kind = asdus.MONITORED[table][timed]
            tagged = ((sample, asdus.tag_of(sample.ts or time.time(), self._zone) if timed else None) for sample in run)
            yield from asdus.messages(header._replace(kind=kind), [asdus.monitored(kind, *pair) for pair in tagged])

    def _answer(self, asdu: bytes, cause: TransmissionCause, *, negative: bool = False) -> None:
        self._put([asdus.mirrored(asdu, cause, negative=negative)])

    def _put(self, messages: Iterable[bytes]) -> None:
        try:
            for asdu in messages:
                self._outgoing.put_nowait(asdu)
        except asyncio.QueueFull:  # it will interrogate again, which is better than to miss an event unawares
            self._connection.stream.abort("it has fallen behind")


@asynccontextmanager
async def serving(stations: Sequence[ServedStation], listener: Listener, zone: tzinfo) -> AsyncIterator[str]:
    by_address = {int(station.address): station for station in stations}

    async def converse(stream: Stream) -> None:
        async with connection_on(stream, listener.on_junk, t1_s=_T1_S, t3_s=_T3_S) as connection:
            client = _Client(connection, by_address, zone)
            listeners = {station: partial(client.on_events, station) for station in stations}
            try:
                for station, on_events in listeners.items():
                    station.listeners.append(on_events)
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(client.send())
                    while True:
                        try:
                            client.take(await connection.receive())
                        except ValueError:
                            listener.on_junk()
            finally:
                for station, on_events in listeners.items():
                    station.listeners.remove(on_events)

    async with listener.serving(converse) as url:
        yield str(url)
