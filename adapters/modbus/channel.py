"""The connections to one endpoint, and whose turn it is to use them."""

import asyncio
import time
from collections import OrderedDict, deque
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager, suppress

from ..cancelling import raise_if_cancelled
from .connection import Connection, NotSent
from .endpoints import Endpoint
from .settings import ModbusSettings

_FIRST_WAIT_S = 0.1
_LONGEST_WAIT_S = 2.0
_LONGEST_SPARE_WAIT_S = 60.0

_Waiter = asyncio.Future[Connection | None]


class Unreachable(NotSent):
    """No connection can be opened."""


class Channel:
    """A connection carries one request at a time. With several, a unit that is silent holds up only one of them."""

    def __init__(self, endpoint: Endpoint, units: Collection[int], settings: ModbusSettings) -> None:
        self.endpoint = endpoint
        self.up: bool | None = None
        """None until the first attempt has ended."""
        self.problem = "not connected"
        """Why it last went down."""
        self._size = 1 if endpoint.rtu else min(settings.connections, len(units))
        self._timeout_s = settings.timeout_s
        self._open: set[Connection] = set()
        self._idle: list[Connection] = []
        self._reachable = asyncio.Event()
        # Each line of the point map waits with one read and one command at the most.
        self._urgent: deque[_Waiter] = deque()
        self._reads: OrderedDict[object, _Waiter] = OrderedDict()

    @property
    def has_spare(self) -> bool:
        return len(self._open) > 1

    async def run(self, on_change: Callable[[bool], None] = lambda _: None) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                for number in range(self._size):
                    tasks.create_task(self._keep_open(number, on_change))
        finally:
            self._go_down()

    @asynccontextmanager
    async def turn(self, asker: object, *, urgent: bool = False) -> AsyncIterator[Connection]:
        connection = await self._wait_for_turn(asker, urgent)
        try:
            yield connection
        finally:
            self._pass_on(connection)

    def hurry(self, asker: object) -> None:
        """If it is waiting with a read, that goes ahead of the other reads."""
        if waiter := self._reads.pop(asker, None):
            self._urgent.append(waiter)

    async def _wait_for_turn(self, asker: object, urgent: bool) -> Connection:
        while self.up is not False:
            waiter: _Waiter = asyncio.get_running_loop().create_future()
            if urgent or asker in self._reads:
                self._urgent.append(waiter)
            else:
                self._reads[asker] = waiter
            idle, self._idle = self._idle, []
            for free in idle:
                self._pass_on(free)
            try:
                connection = await waiter
            except asyncio.CancelledError:
                if not waiter.cancelled() and (granted := waiter.result()):
                    self._pass_on(granted)
                raise
            if connection and not connection.closed.is_set():
                return connection
        raise Unreachable(f"{self.endpoint}: {self.problem}")

    def _pass_on(self, connection: Connection) -> None:
        if connection.closed.is_set():
            return
        if waiter := self._next_waiter(reads_only=connection.on_trial):
            waiter.set_result(connection)
        else:
            self._idle.append(connection)

    def _next_waiter(self, *, reads_only: bool = False) -> _Waiter | None:
        while (urgent := self._urgent and not reads_only) or self._reads:
            waiter = self._urgent.popleft() if urgent else self._reads.popitem(last=False)[1]
            if not waiter.done():
                return waiter
        return None

    def _go_down(self) -> None:
        self.up = False
        self._reachable.clear()
        while waiter := self._next_waiter():
            waiter.set_result(None)

    async def _keep_open(self, number: int, on_change: Callable[[bool], None]) -> None:
        wait_s = 0.0
        while True:
            if number:  # a spare is tried only while the first works, and a gateway may well refuse it
                await self._reachable.wait()
            connection = Connection(self.endpoint, self._timeout_s, spare=number > 0)
            began = time.monotonic()
            try:
                opened = await connection.open()
                raise_if_cancelled()
                if opened:
                    await self._offer(connection, on_change)
                elif not self._open and self.up is not False and number == 0:
                    self.problem = connection.problem
                    self._go_down()
                    on_change(False)
            finally:
                connection.close()
            longest_s = _LONGEST_SPARE_WAIT_S if number else _LONGEST_WAIT_S
            # Some gateways make room by closing their oldest connection, so a spare that is closed soon backs off.
            was_of_use = time.monotonic() - began > longest_s if number else connection.has_served
            wait_s = 0.0 if was_of_use or connection.timed_out else min(max(2 * wait_s, _FIRST_WAIT_S), longest_s)
            await asyncio.sleep(wait_s)

    async def _offer(self, connection: Connection, on_change: Callable[[bool], None]) -> None:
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
