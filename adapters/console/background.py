"""A low-priority process for the console's computing. A thread would share the agent's interpreter lock."""

import asyncio
import os
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from ...agent.grid.model import Grid
from ...agent.grid.network import Network
from ...agent.runtime.worker import Worker
from ...agent.runtime.worker_tasks import Work

_LIMIT_S = 180.0
_IDLE_S = 120.0
_MOST_WAITING = 16
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class BackgroundFailed(Exception):
    """The process is too busy, or the work failed."""


def _calling(network: Network) -> Work:
    os.nice(5)
    grid = Grid(network)
    return lambda task, _: task[0](grid, *task[1], **task[2])


class BackgroundProcess:
    """It starts with its first call and ends when idle, so an agent that nobody watches pays nothing."""

    def __init__(self, name: str, grid: Grid) -> None:
        self._worker = Worker(name, _calling, grid.network)
        self._turn = asyncio.Lock()
        self._waiting = 0
        self._running: asyncio.Task[None] | None = None
        self._idle: asyncio.TimerHandle | None = None

    async def call(
        self,
        function: Callable[Concatenate[Grid, _Arguments], _Result],
        *arguments: _Arguments.args,
        **named: _Arguments.kwargs,
    ) -> _Result:
        """`function(grid, ...)`, over there."""
        if self._waiting >= _MOST_WAITING:
            raise BackgroundFailed("too many requests are waiting")
        self._waiting += 1
        try:
            async with self._turn:
                result, failure = await self._ask((function, arguments, named))
        finally:
            self._waiting -= 1
        if failure:
            raise BackgroundFailed(failure)
        return cast(_Result, result)

    async def close(self) -> None:
        if self._idle:
            self._idle.cancel()
        if self._running:
            self._running.cancel()
            await asyncio.wait([self._running])

    async def _ask(self, task: object) -> tuple[Any, str]:
        loop = asyncio.get_running_loop()
        if self._idle:
            self._idle.cancel()
        if self._running and self._running.cancelling():
            await asyncio.wait([self._running])
        if self._running is None or self._running.done():
            self._running = asyncio.create_task(self._worker.run())
        answer: asyncio.Future[tuple[Any, str]] = loop.create_future()
        self._worker.ask(task, _LIMIT_S, lambda *outcome: None if answer.done() else answer.set_result(outcome))
        try:
            return await answer
        finally:
            self._idle = loop.call_later(_IDLE_S, self._running.cancel)
