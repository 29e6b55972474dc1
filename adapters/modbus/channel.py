"""The connections to one endpoint, and whose turn it is to use them."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from contextlib import asynccontextmanager, suppress
from enum import IntEnum

from ..cancelling import raise_if_cancelled
from .connection import ModbusConnection, RequestNotSent, Traffic
from .endpoints import Endpoint
from .needs import Needs
from .settings import ModbusSettings

_FIRST_WAIT_S = 0.1
_LONGEST_WAIT_S = 2.0
_LONGEST_SPARE_WAIT_S = 60.0
_TURNED_AWAY_WITHIN_S = 1.0
_PATIENT_EVERY = 4

_Waiter = asyncio.Future[ModbusConnection | None]


class Rank(IntEnum):
    """Who goes first."""

    WRITE = 0
    READ_BACK = 1
    """Also the rest of a read that has begun."""
    POLLED = 2
    """Also a second try. On a slow line the polls may never run out, so a lower rank could wait for ever."""
    ROUTINE = 3
    """Only these are risked on a spare that has never answered."""


class EndpointUnreachable(RequestNotSent):
    """No connection can be opened."""


class ModbusChannel:
    """A connection carries one request at a time. With several, a unit that is silent holds up only one of them."""

    def __init__(self, endpoint: Endpoint, units: Collection[int], settings: ModbusSettings) -> None:
        self.endpoint = endpoint
        self.up: bool | None = None
        """None until the first attempt has ended."""
        self.problem = "not connected"
        """Why it last went down."""
        self.needs = Needs(settings, 1 if endpoint.rtu else min(settings.connections, len(units)))
        self.read_at: dict[object, float] = {}
        """When each reader last ended a read. Of those that are polled, the longest unheard goes first."""
        self._traffic = Traffic()
        self._dialled_at: dict[int, float] = {}
        self._open: set[ModbusConnection] = set()
        self._idle: list[ModbusConnection] = []
        self._reachable = asyncio.Event()
        # Each line of the point map waits with one read and one write at the most.
        self._waiting: dict[Rank, OrderedDict[object, _Waiter]] = {rank: OrderedDict() for rank in Rank}

    @property
    def has_spare(self) -> bool:
        return len(self._open) > 1

    async def run(self, on_change: Callable[[bool], None] = lambda _: None) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                for number in range(self.needs.most_connections):
                    tasks.create_task(self._keep_open(number, on_change))
        finally:
            self._go_down()

    @asynccontextmanager
    async def turn(self, asker: object, rank: Rank) -> AsyncIterator[ModbusConnection]:
        connection = await self._wait_for_turn(asker, rank)
        try:
            yield connection
        finally:
            # Not at once, so that a reader with more to read can ask again, and compete by its rank.
            self._idle.append(connection)
            asyncio.get_running_loop().call_soon(self._pass_on_idle)

    def hurry(self, asker: object, rank: Rank) -> None:
        """If it is waiting at a lower rank, that moves up."""
        for lower in Rank:
            if lower > rank and (waiter := self._waiting[lower].pop(asker, None)):
                self._waiting[rank][asker] = waiter

    async def _wait_for_turn(self, asker: object, rank: Rank) -> ModbusConnection:
        while self.up is not False:
            waiter: _Waiter = asyncio.get_running_loop().create_future()
            self._waiting[rank][asker] = waiter
            self._pass_on_idle()
            try:
                connection = await waiter
            except asyncio.CancelledError:
                if not waiter.cancelled() and (granted := waiter.result()):
                    self._pass_on(granted)
                raise
            if connection and not connection.closed.is_set():
                return connection
        raise EndpointUnreachable(f"{self.endpoint}: {self.problem}")

    def _pass_on_idle(self) -> None:
        idle, self._idle = self._idle, []
        for free in idle:
            self._pass_on(free)

    def _pass_on(self, connection: ModbusConnection) -> None:
        if connection.closed.is_set():
            return
        if connection.number >= self.needs.connections:
            connection.close()
        elif waiter := self._next_waiter([Rank.ROUTINE] if connection.on_trial else Rank):
            waiter.set_result(connection)
        else:
            self._idle.append(connection)

    def _next_waiter(self, ranks: Iterable[Rank] = Rank) -> _Waiter | None:
        for rank in ranks:
            waiting = self._waiting[rank]
            while waiting:
                # A slow line cannot answer every poll in time. This way no device waits much longer than one round.
                waiter = waiting.pop(min(waiting, key=self._served_at) if rank is Rank.POLLED else next(iter(waiting)))
                if not waiter.done():
                    return waiter
        return None

    def _served_at(self, asker: object) -> float:
        return self.read_at.get(asker, 0.0)

    def _go_down(self) -> None:
        self.up = False
        self._reachable.clear()
        while self._open:  # a spare that has never answered shows nothing, and may hold a gateway's only place
            self._open.pop().close()
        while waiter := self._next_waiter():
            waiter.set_result(None)

    async def _keep_open(self, number: int, on_change: Callable[[bool], None]) -> None:
        wait_s, failures = 0.0, 0
        while True:
            if number:  # a spare is tried only while the first works, and a gateway may well refuse it
                await self._reachable.wait()
            if number >= self.needs.connections:
                await asyncio.sleep(_LONGEST_SPARE_WAIT_S)
                continue
            connection = ModbusConnection(self.endpoint, self.needs, self._traffic, number)
            began = self._dialled_at[number] = time.monotonic()
            try:
                opened = await connection.open(patient=failures % _PATIENT_EVERY == 1)
                raise_if_cancelled()
                failures = 0 if opened else failures + 1
                if opened:
                    await self._offer(connection, on_change)
                elif number == 0 and self.up is not False and all(spare.on_trial for spare in self._open):
                    self.problem = connection.problem
                    self._go_down()
                    on_change(False)
            finally:
                connection.close()
            if self._was_turned_away(connection):
                self.needs.on_connection_turned_away()
            longest_s = _LONGEST_SPARE_WAIT_S if number else _LONGEST_WAIT_S
            was_of_use = time.monotonic() - began > longest_s if number else connection.has_served
            wait_s = 0.0 if was_of_use or connection.timed_out else min(max(2 * wait_s, _FIRST_WAIT_S), longest_s)
            await asyncio.sleep(wait_s)

    def _was_turned_away(self, connection: ModbusConnection) -> bool:
        """A gateway that is full refuses a new connection, closes it, or closes an older one to make room."""
        if connection.problem:
            return bool(self._open)
        since = time.monotonic() - _TURNED_AWAY_WITHIN_S
        just_dialled = {number for number, at in self._dialled_at.items() if at > since}
        return connection.closed_by_peer and bool(just_dialled - {connection.number} or (just_dialled and self._open))

    async def _offer(self, connection: ModbusConnection, on_change: Callable[[bool], None]) -> None:
        self._open.add(connection)
        try:
            if not self.up:
                self.up = True
                self._reachable.set()
                on_change(True)
            self._pass_on(connection)
            await connection.closed.wait()
        finally:
            self._open.discard(connection)
            with suppress(ValueError):
                self._idle.remove(connection)
