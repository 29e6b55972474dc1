"""The agent as a controlling station."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from ..field.sockets import LinkError, Stream
from ..field.stations.points import Sample, StationWrite
from ..field.stations.polled import PolledStation, TcpChannel
from ..field.stations.station import NotSelected, NotSent, Order, Refused
from . import asdus
from .asdus import AsduHeader, Information, TransmissionCause
from .connection import Iec104Connection, connection_on
from .settings import Iec104Settings, zone_named

_UNDERSTOOD = {*asdus.MONITORED_TABLES, *asdus.COMMANDED_TABLES, asdus.INTERROGATION, asdus.END_OF_INITIALISATION}
_SHORT_TIME_TAGS = (2, 4)  # positions and flags as only IEC 101 should send them
_LONGEST_READ_S = 300.0


class Iec104Channel(TcpChannel[Iec104Settings]):
    connection: Iec104Connection

    def station_at(self, address: int) -> "ControlledStation":
        return ControlledStation(self, address)

    async def converse(self, stream: Stream) -> None:
        settings = self.settings
        timers = {"t1_s": settings.t1_s, "t3_s": settings.keepalive_s, "start_within_s": settings.timeout_s}
        async with connection_on(stream, lambda: self.count_drop("junk"), **timers) as self.connection:
            await self.alongside_stations(self._receive())

    async def _receive(self) -> None:
        stations = {station.address: station for station in self.stations if isinstance(station, ControlledStation)}
        while True:
            asdu = await self.connection.receive()
            try:
                header = asdus.header_of(asdu)
            except ValueError:
                for unsure in stations.values():
                    unsure.lose_track("junk")
                continue
            station = stations.get(header.station)
            if station is None or header.test or header.kind not in (*_UNDERSTOOD, *_SHORT_TIME_TAGS):
                continue
            try:
                station.take(header, asdus.objects_of(asdu))
            except ValueError:
                if header.cause == TransmissionCause.INTERROGATED:  # its points are then missing from that read
                    self.count_drop("junk")
                else:  # nothing is sent twice on this protocol, and it may have told of a lockout
                    station.lose_track("junk")


class ControlledStation(PolledStation):
    """One IEC 104 station, as the agent interrogates and commands it."""

    def __init__(self, channel: Iec104Channel, address: int) -> None:
        super().__init__(channel, f"{channel.name} station {address}")
        self.address, self._link, self._settings = address, channel, channel.settings
        self._zone = zone_named(channel.options["time_zone"])
        self._timed_commands = channel.options["timed_commands"] == str(True)
        self._on_read: Callable[[AsduHeader, list[Sample]], None] | None = None
        self._awaited: tuple[StationWrite, asyncio.Future[AsduHeader]] | None = None
        self._one_select_at_a_time = asyncio.Lock()

    def take(self, header: AsduHeader, objects: list[Information]) -> None:
        if table := asdus.MONITORED_TABLES.get(header.kind):
            samples = [asdus.sample_of(table, information, self._zone) for information in objects]
            if header.cause == TransmissionCause.INTERROGATED and self._on_read:
                self._on_read(header, samples)
            elif header.cause < TransmissionCause.INTERROGATED:
                self.stir()
                self.take_events(samples)
        elif header.kind == asdus.END_OF_INITIALISATION:
            self.stir()
            self.lose_track("restarted")
        elif header.originator not in (0, self._settings.originator):
            pass  # the answer to another client
        elif header.kind == asdus.INTERROGATION and self._on_read:
            self._on_read(header, [])
        elif (table := asdus.COMMANDED_TABLES.get(header.kind)) and self._awaited:
            self._take_confirmation(header, asdus.write_of(table, objects[0]), *self._awaited)

    def go_down(self, problem: str) -> None:
        super().go_down(problem)
        if self._awaited and not self._awaited[1].done():
            self._awaited[1].set_exception(LinkError("no answer before the connection was lost"))

    def is_missing(self, key: tuple[str, int | str]) -> str:
        return "is not in its interrogation, as that type"

    async def read(self) -> list[Sample]:
        async with self.turn():
            self.begin_read()
            return await self._interrogate()

    async def _interrogate(self) -> list[Sample]:
        loop, timeout_s = asyncio.get_running_loop(), self._settings.timeout_s
        found: dict[object, Sample] = {}
        ended: asyncio.Future[str | None] = loop.create_future()
        confirmed, last_at = False, loop.time() + _LONGEST_READ_S

        def on_read(header: AsduHeader, samples: list[Sample]) -> None:
            nonlocal confirmed
            # Until then, it is the end of an interrogation that was given up.
            confirmed |= header.cause == TransmissionCause.CONFIRMATION
            if ended.done() or wait.expired() or not (confirmed or header.refusal):
                return
            found.update((sample.key, sample._replace(ts=None)) for sample in samples if sample.key in self.watchers)
            if header.kind == asdus.INTERROGATION and (header.refusal or header.cause == TransmissionCause.TERMINATION):
                ended.set_result(header.refusal)
            wait.reschedule(min(loop.time() + timeout_s, last_at))

        try:
            async with asyncio.timeout(timeout_s) as wait:
                self._on_read = on_read
                await self._link.connection.send(asdus.interrogation(self.address, self._settings.originator))
                refusal = await ended
        except TimeoutError:
            raise LinkError(f"its interrogation {'did not end' if confirmed else 'had no answer'} in time") from None
        finally:
            self._on_read = None
        if refusal:
            raise LinkError(f"to an interrogation, {refusal}")
        return list(found.values())

    async def write(self, order: Order, index: int) -> None:
        write, connection = order.writes[index], self._link.connection
        execute = write._replace(select=False)
        try:
            self._message(write)
        except ValueError as error:
            raise Refused(str(error)) from None
        async with self._one_select_at_a_time:
            order.check()
            if write.select:
                await self._select(connection, write, order)
            async with connection.stream.answered_by(order.deadline):
                answer = await self._exchange(connection, execute, order.deadline)
        if answer.refusal:
            # A gateway also confirms negatively when its own link has timed out, and the switch may have moved.
            raise (LinkError if answer.cause == TransmissionCause.CONFIRMATION else Refused)(answer.refusal)

    async def _select(self, connection: Iec104Connection, write: StationWrite, order: Order) -> None:
        until = min(order.deadline, asyncio.get_running_loop().time() + self._settings.timeout_s)
        try:
            try:
                answer = await self._exchange(connection, write, until)
            except LinkError as error:
                raise NotSelected(f"its select had {error}") from None
            if answer.refusal:
                raise Refused(f"to its select, {answer.refusal}")
            order.check()
            if connection is not self._link.connection:
                raise NotSent("the connection was lost after its select")
        except NotSent:
            with suppress(LinkError):  # or it would turn down the next select until this one had lapsed
                await connection.send(self._message(write, TransmissionCause.DEACTIVATION))
            raise

    async def _exchange(self, connection: Iec104Connection, write: StationWrite, until: float) -> AsduHeader:
        self._awaited = write, (answer := asyncio.get_running_loop().create_future())
        try:
            async with asyncio.timeout_at(until):
                await connection.send(self._message(write))
                header: AsduHeader = await answer
                return header
        except TimeoutError:
            raise LinkError("no answer in time") from None
        finally:
            self._awaited = None

    @staticmethod
    def _take_confirmation(
        header: AsduHeader, echo: StationWrite, sent: StationWrite, answer: asyncio.Future[AsduHeader]
    ) -> None:
        is_answer = header.cause == TransmissionCause.CONFIRMATION or header.cause >= TransmissionCause.UNKNOWN_TYPE
        if is_answer and (echo.key, echo.code, echo.select) == (sent.key, sent.code, sent.select) and not answer.done():
            answer.set_result(header)

    def _message(self, write: StationWrite, cause: TransmissionCause = TransmissionCause.ACTIVATION) -> bytes:
        kind = asdus.COMMANDED[write.key[0]][self._timed_commands]
        tag = asdus.tag_of(time.time(), self._zone) if self._timed_commands else None
        header = AsduHeader(kind, cause, self.address, originator=self._settings.originator)
        return asdus.messages(header, [asdus.commanded(kind, write, tag)])[0]
