"""The agent as a DNP3 master."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

from py1815.application import FunctionCode, IIN2Bit, IINBit, Response, all_objects_header
from py1815.master import requests

from ...agent.errors import InputError
from ..field.sockets import LinkError, Stream
from ..field.stations.points import Sample
from ..field.stations.polled import PolledStation, TcpChannel
from ..field.stations.station import NotSelected, NotSent, Order
from .association import Association
from .controls import check_answer, control_body
from .frames import frames_from
from .objects import STATIC_GROUPS, read_objects
from .settings import Dnp3Settings

_EVENTS = requests.class_scan(1, 2, 3)
_EVENTS_WAITING = IINBit.CLASS_1_EVENTS | IINBit.CLASS_2_EVENTS | IINBit.CLASS_3_EVENTS
_PUT_OFF_FOR_S = 10.0  # a read, by an outstation that waits for its unsolicited events to be confirmed


class Dnp3Channel(TcpChannel[Dnp3Settings]):
    def station_at(self, address: int) -> "Outstation":
        if address == self.master:
            raise InputError(self.name, f"the outstation address {address} is also the master's")
        return Outstation(self, address)

    @property
    def master(self) -> int:
        return int(self.options.get("master", self.settings.master))

    async def converse(self, stream: Stream) -> None:
        stations = {station.address: station for station in self.stations if isinstance(station, Outstation)}
        for station in stations.values():
            station.connect(stream)
        polling = [] if self.read_only else [station.keep_polling() for station in stations.values()]
        try:
            await self.alongside_stations(self._receive(stream, stations), *polling)
        finally:
            for station in stations.values():
                station.association.abandon()

    async def _receive(self, stream: Stream, stations: Mapping[int, "Outstation"]) -> None:
        async for frame, _ in frames_from(stream, lambda: self.count_drop("junk")):
            station = stations.get(frame.source)
            if station is None or frame.destination != self.master or frame.from_master:
                self.count_drop("unknown_device")
            else:
                station.stir()
                station.association.receive(frame)


class Outstation(PolledStation):
    """One DNP3 outstation, as the agent polls and commands it."""

    association: Association

    def __init__(self, channel: Dnp3Channel, address: int) -> None:
        super().__init__(channel, f"{channel.name} outstation {address}")
        self._link, self.address, self._settings = channel, address, channel.settings

    def connect(self, stream: Stream) -> None:
        addresses = self.address, self._link.master
        self.association = Association(stream, addresses, self._on_unsolicited, lambda: self._link.count_drop("junk"))
        self._restarted = self._overflowing = self._has_spoken_unasked = False
        self._needs_setting_up = True
        self._sends_unasked = False
        self._poll_now = asyncio.Event()

    async def read(self) -> list[Sample]:
        static: list[Sample] = []

        def take(response: Response, *, is_whole_read: bool = False) -> None:
            objects = read_objects(response.body)
            static.extend(objects.static)
            self.take_events(objects.events)
            if not objects.is_whole:
                self._link.count_drop("junk")
            self._note(response, is_whole_read=is_whole_read)

        read_only = self._link.read_only
        timeout_s = self._settings.timeout_s + _PUT_OFF_FOR_S * read_only
        async with self.turn():
            self.begin_read()
            classes = requests.scan("class0" if read_only else "integrity")
            last = await self.association.ask(FunctionCode.READ, classes, timeout_s, partial(take, is_whole_read=True))
            if last.iin.is_set(IIN2Bit.CONFIG_CORRUPT):
                raise LinkError("it says that its configuration is corrupt")
        if self._overflowing or last.iin.first & _EVENTS_WAITING:
            self._poll_now.set()
        # Those that class 0 leaves out, or that lay behind an object that could not be read.
        for table in sorted({table for table, _ in self.watchers.keys() - {sample.key for sample in static}}):
            group = all_objects_header(STATIC_GROUPS[table], 0)
            async with self.turn():
                await self.association.ask(FunctionCode.READ, group, timeout_s, take)
        return static

    def come_up(self) -> None:
        super().come_up()
        if self._needs_setting_up:
            self._poll_now.set()

    async def write(self, order: Order, index: int) -> None:
        write, loop = order.writes[index], asyncio.get_running_loop()
        body = control_body(write)
        try:
            # Nothing may come between a select and its operate, or the outstation forgets the select.
            async with self.turn(urgent_until=order.deadline):
                order.check()
                # A tag may be among the events that it has not sent. Fetching them undoes a select, so that is made
                # again; but only once, since a busy outstation always has some.
                has_news = await self._select(body, order) if write.select else not self._sends_unasked
                if has_news:
                    await self._fetch_before_operating(order)
                if has_news and write.select:
                    await self._select(body, order)
                order.check()
                function = FunctionCode.OPERATE if write.select else FunctionCode.DIRECT_OPERATE
                stream = self.association.stream
                async with stream.answered_by(order.deadline):
                    answer = await self.association.ask(function, body, order.deadline - loop.time(), self._note)
        except TimeoutError:
            raise NotSent("the link was busy until it had expired") from None
        check_answer(body, answer, function)

    async def _select(self, body: bytes, order: Order) -> bool:
        """Whether it has events waiting."""
        order.check()
        try:
            answer = await self.association.ask(FunctionCode.SELECT, body, self._wait_s(order), self._note)
        except LinkError as error:
            raise NotSelected(f"its select had {error}") from None
        check_answer(body, answer, FunctionCode.SELECT)
        return bool(answer.iin.first & _EVENTS_WAITING)

    async def _fetch_before_operating(self, order: Order) -> None:
        try:
            await self.association.ask(FunctionCode.READ, _EVENTS, self._wait_s(order), self._take_events)
        except LinkError as error:
            raise NotSelected(f"a poll for its events had {error}") from None

    def _wait_s(self, order: Order) -> float:
        return min(self._settings.timeout_s, order.deadline - asyncio.get_running_loop().time())

    async def keep_polling(self) -> None:
        """For events. Where they come unasked, that only tests the link."""
        while True:
            period_s = self._settings.keepalive_s if self._sends_unasked else self._settings.poll_s
            with suppress(TimeoutError):
                async with asyncio.timeout(period_s):
                    await self._poll_now.wait()
            self._poll_now.clear()
            if self.up:
                try:
                    await (self._set_up() if self._needs_setting_up else self._poll_events())
                except LinkError:
                    self.ask()

    async def _set_up(self) -> None:
        async with self.turn():
            self._needs_setting_up, timeout_s = False, self._settings.timeout_s
            if self._restarted:
                await self.association.ask(FunctionCode.WRITE, requests.clear_restart(), timeout_s, self._note)
            if self._settings.unsolicited:
                answer = await self.association.ask(FunctionCode.ENABLE_UNSOLICITED, _EVENTS, timeout_s, self._note)
                self._sends_unasked = not answer.iin.second & ~IIN2Bit.EVENT_BUFFER_OVERFLOW

    async def _poll_events(self) -> None:
        def take(response: Response) -> None:
            # It agreed to send these by itself, and has not.
            self._sends_unasked &= self._has_spoken_unasked or not response.body
            self._take_events(response)

        async with self.turn():
            await self.association.ask(FunctionCode.READ, _EVENTS, self._settings.timeout_s, take)

    def _on_unsolicited(self, response: Response) -> bool:
        if self._link.read_only:  # its events are left for the agent
            return not response.body
        if response.body:
            self._has_spoken_unasked = True
            self._sends_unasked |= self._settings.unsolicited and not self._needs_setting_up
        self._take_events(response)
        return True

    def _take_events(self, response: Response) -> None:
        objects = read_objects(response.body)
        was_overflowing = self._overflowing
        self._note(response)
        # Some never clear the mark, so then its events are taken, and a read shows whether any was lost.
        if was_overflowing and self._overflowing and response.body:
            self.ask()
        # They are confirmed all the same, or they would block the newer ones for ever. The read makes up for them.
        if not objects.is_whole:
            self.lose_track("junk")
        self.take_events([*objects.events, *objects.static])

    def _note(self, response: Response, *, is_whole_read: bool = False) -> None:
        """What its internal indications say. A whole read makes up for whatever was lost before it."""
        restarted = response.iin.is_set(IINBit.DEVICE_RESTART)
        overflowing = response.iin.is_set(IIN2Bit.EVENT_BUFFER_OVERFLOW)
        if restarted and not self._restarted:
            self._needs_setting_up, self._sends_unasked = True, False
            if self.in_step and not is_whole_read:
                self.lose_track("restarted")
        if overflowing and not self._overflowing and not is_whole_read:
            self.lose_track("overflow")
        self._restarted, self._overflowing = restarted, overflowing
