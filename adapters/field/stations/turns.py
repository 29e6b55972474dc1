"""Whose turn it is to ask. A command goes ahead of every read that has not begun."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


class Turns:
    def __init__(self) -> None:
        self._holder: object | None = None
        self._urgent: deque[asyncio.Future[None]] = deque()
        self._routine: deque[asyncio.Future[None]] = deque()

    @asynccontextmanager
    async def taken(self, urgent_until: float | None = None, longest_s: float | None = None) -> AsyncIterator[None]:
        """Raises TimeoutError if it is still waiting at `urgent_until`. After `longest_s` the next goes ahead."""
        loop = asyncio.get_running_loop()
        turn: asyncio.Future[None] = loop.create_future()
        (self._routine if urgent_until is None else self._urgent).append(turn)
        self._pass_on(None)
        timer = None
        try:
            async with asyncio.timeout_at(urgent_until):
                await turn
            timer = None if longest_s is None else loop.call_later(longest_s, self._pass_on, turn)
            yield
        finally:
            if timer:
                timer.cancel()
            turn.cancel()
            self._pass_on(turn)

    def _pass_on(self, holder: object) -> None:
        if self._holder is not holder:
            return
        self._holder = None
        while waiting := self._urgent or self._routine:
            if not (turn := waiting.popleft()).done():
                self._holder = turn
                turn.set_result(None)
                return
