"""A warm process that does one task at a time, and is replaced when it hangs or dies.

While tasks queue up, more processes may join it. They cost memory, so they end when the rush is over.
"""

import asyncio
import math
import os
import pickle
import sys
import time
import zlib
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..grid.network import Network
from . import worker_process
from .log import log
from .worker_tasks import WarmUp

_WARM_UP_S = 120.0
_PING_EVERY_S = 5.0
_PING_S = 10.0
_RETRY_S = (0.0, 1.0, 5.0, 30.0)
_ATTEMPTS = 2
_QUEUE_S = 0.5
_EXTRA_IDLE_S = 30.0
_EXTRA_NICENESS = 5


class _Failed(Exception):
    """The task raised an error. Its argument is the traceback."""


@dataclass
class _Task:
    subject: str
    payload: object
    limit_s: float
    answer: Callable[[Any, str], None]
    urgency: float
    asked_at: float = field(default_factory=time.monotonic)
    best: Any = None
    attempts: int = 0
    process: asyncio.subprocess.Process | None = None
    """The one that is working on it."""


class Worker:
    """The agent's handle on one kind of worker process, with its queue of tasks."""

    def __init__(self, name: str, warm_up: WarmUp, network: Network, most_processes: int = 1) -> None:
        self.name = name
        self.warm = asyncio.Event()
        self.pid: int | None = None
        self.replacements = 0
        self.failure = ""
        """Why no process can be had, if none can."""
        self._warm_up, self._network, self._most_processes = warm_up, network, most_processes
        self._tasks: dict[str, _Task] = {}
        """By subject, oldest first."""
        self._asked = asyncio.Event()

    @cached_property
    def _start(self) -> bytes:
        """Kept, since pickling a large network would stall the agent."""
        return worker_process.frame("start", (self._warm_up, zlib.compress(pickle.dumps(self._network), 1)))

    def ask(
        self, payload: object, limit_s: float, answer: Callable[[Any, str], None], subject: str = "", urgency: float = 0
    ) -> None:
        """`answer` gets the result, or else the best so far (perhaps None) and what went wrong.

        The most urgent goes first. A newer task on the same subject supersedes this one, which is then not answered.
        """
        superseded, self._tasks[subject] = self._tasks.get(subject), _Task(subject, payload, limit_s, answer, urgency)
        self._asked.set()
        if superseded and superseded.process:
            _send(superseded.process, worker_process.frame("cancel"))

    async def run(self) -> None:
        """Until cancelled."""
        async with asyncio.TaskGroup() as group:
            for number in range(1, self._most_processes):
                group.create_task(self._run_extra(number))
            await self._run_first()

    async def _run_first(self) -> None:
        false_starts = 0
        while True:
            try:
                async with self._spawned(self.name) as process:
                    self.pid = process.pid
                    await _exchange(process, self._start, _WARM_UP_S)
                    false_starts, self.failure = 0, ""
                    self.warm.set()
                    log.info("worker_ready", worker=self.name, pid=self.pid)
                    await self._serve(process)
            except (OSError, EOFError, _Failed) as error:
                self._note_loss(self.name, error)
                if not self.warm.is_set():
                    false_starts += 1
                    self.failure = f"{self._cause(error)} while starting"
                    for task in self._waiting():
                        self._finish(task, self.failure)
                self.warm.clear()
            finally:
                self.pid = None
            with suppress(TimeoutError):
                await asyncio.wait_for(self._asked.wait(), _RETRY_S[min(false_starts, len(_RETRY_S) - 1)])

    async def _run_extra(self, number: int) -> None:
        """The second process starts once one task has had to queue, the third once two have, and so on."""
        name = f"{self.name} {number + 1}"
        while True:
            await asyncio.sleep(_QUEUE_S)
            queuing = sum(time.monotonic() - task.asked_at >= _QUEUE_S for task in self._waiting())
            if queuing < number or not self.warm.is_set():
                continue
            try:
                async with self._spawned(name) as process:
                    os.setpriority(os.PRIO_PROCESS, process.pid, os.getpriority(os.PRIO_PROCESS, 0) + _EXTRA_NICENESS)
                    await _exchange(process, self._start, _WARM_UP_S)
                    log.info("worker_ready", worker=name, pid=process.pid)
                    await self._serve(process, most_idle_s=_EXTRA_IDLE_S)
            except (OSError, EOFError, _Failed) as error:
                self._note_loss(name, error)
                await asyncio.sleep(_RETRY_S[-1])

    def _note_loss(self, name: str, error: Exception) -> None:
        self.replacements += 1
        log.warning("worker_replaced", worker=name, cause=self._cause(error), **_details(error))

    def _waiting(self) -> list[_Task]:
        return [task for task in self._tasks.values() if task.process is None]

    async def _serve(self, process: asyncio.subprocess.Process, most_idle_s: float = math.inf) -> None:
        death = asyncio.create_task(process.wait())
        death.add_done_callback(lambda _: self._asked.set())
        worked_at = time.monotonic()
        try:
            while not death.done():
                if task := max(self._waiting(), key=lambda task: task.urgency, default=None):
                    await self._work(process, task)
                    worked_at = time.monotonic()
                    continue
                if time.monotonic() >= worked_at + most_idle_s:
                    return
                self._asked.clear()
                try:
                    async with asyncio.timeout(min(_PING_EVERY_S, most_idle_s)):
                        await self._asked.wait()
                except TimeoutError:
                    await _exchange(process, worker_process.frame("ping"), _PING_S)
            raise EOFError
        finally:
            death.cancel()

    async def _work(self, process: asyncio.subprocess.Process, task: _Task) -> None:
        def keep(progress: Any) -> None:
            task.best = progress

        task.attempts += 1
        task.process = process
        try:
            task.best = await _exchange(process, worker_process.frame("task", task.payload), task.limit_s, keep)
        except _Failed as error:
            log.error("worker_task_failed", worker=self.name, **_details(error))
            self._finish(task, self._cause(error))
        except (OSError, EOFError) as error:
            if task.best is not None or task.attempts >= _ATTEMPTS:
                self._finish(task, self._cause(error))
            raise
        else:
            self._finish(task, "")
        finally:
            task.process = None
            if self._waiting():
                self._asked.set()

    def _finish(self, task: _Task, failure: str) -> None:
        if task is self._tasks.get(task.subject):
            del self._tasks[task.subject]
            if not self._tasks:
                self._asked.clear()
            task.answer(task.best, failure)

    def _cause(self, error: Exception) -> str:
        if isinstance(error, _Failed):
            return f"the {self.name} failed ({str(error).splitlines()[-1]})"
        return f"the {self.name} {'hung' if isinstance(error, TimeoutError) else 'died'}"

    @asynccontextmanager
    async def _spawned(self, name: str) -> AsyncIterator[asyncio.subprocess.Process]:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-c", f"from {worker_process.__name__} import main; main()", name),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
            process_group=0,  # so that Ctrl-C reaches only the agent
        )
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()


def _details(error: Exception) -> dict[str, str]:
    return {"exception": str(error)} if isinstance(error, _Failed) else {}


def _send(process: asyncio.subprocess.Process, frame: bytes) -> None:
    assert process.stdin
    process.stdin.write(frame)


async def _exchange(
    process: asyncio.subprocess.Process,
    frame: bytes,
    limit_s: float,
    on_progress: Callable[[Any], None] | None = None,
) -> Any:
    assert process.stdout
    _send(process, frame)
    async with asyncio.timeout(limit_s):
        while True:
            size = int.from_bytes(await process.stdout.readexactly(worker_process.HEADER_BYTES))
            kind, payload = pickle.loads(await process.stdout.readexactly(size))
            if kind == "done":
                return payload
            if kind == "failed":
                raise _Failed(payload)
            if on_progress:
                on_progress(payload)
