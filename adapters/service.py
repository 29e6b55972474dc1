"""A whole live agent, wired from a network and a configuration."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any

from ..agent.control.effects import Refusal
from ..agent.control.events import OperatorAction
from ..agent.control.machine import Machine
from ..agent.control.view import View
from ..agent.grid.model import Grid
from ..agent.runtime.clock import Clock
from ..agent.runtime.inbox import Inbox
from ..agent.runtime.log import log
from ..agent.runtime.loop import AgentLoop, Listener, Ports
from ..agent.runtime.ports import FieldLink
from .config import Config
from .field.links import open_links, with_report_periods
from .field.register import wires_of
from .field.wire import Wire
from .journal.lock import locked
from .journal.recovery import recover
from .journal.schema import FILE_NAME
from .journal.writer import JournalWriter
from .metrics import Gauges, Metrics
from .points import field_devices
from .scada.outstation import serve_scada

_STALLED_S = 10.0


@dataclass(frozen=True)
class Health:
    """Whether the agent could act on a fault now. A lost device among others is a metric, not ill health."""

    ok: bool
    problems: tuple[str, ...]


class LiveAgent:
    """Get one from `live_agent`, and use it on that event loop."""

    def __init__(
        self,
        grid: Grid,
        config: Config,
        machine: Machine,
        journal: JournalWriter,
        links: Sequence[FieldLink],
        clock: Clock,
    ) -> None:
        self.grid = grid
        self.config = config
        self.journal_path = config.state_folder(grid.name) / FILE_NAME
        self.broker_url: str | None = None
        self.scada_url: str | None = None
        self.metrics = Metrics(self._gauges)
        inbox = Inbox(field_devices(grid), config.inbox, self.metrics.count_drop)
        self.loop = AgentLoop(machine, Ports(links, journal, self.metrics, clock), inbox, config.solver)
        self._journal = journal
        self._clock = clock
        self._view: tuple[int, View] | None = None
        self._summary: tuple[int, View] | None = None

    @property
    def revision(self) -> int:
        """Rises with every event handled."""
        return self.loop.revision

    def now(self) -> float:
        return self._clock.now()

    def view(self) -> View:
        if self._view is None or self._view[0] != self.revision:
            self._view = self.revision, self.loop.machine.view()
        return self._view[1]

    def summary(self) -> View:
        """The view with only the switches that are silent, failed or tagged, and no areas, which is cheap."""
        if self._summary is None or self._summary[0] != self.revision:
            self._summary = self.revision, self.loop.machine.summary()
        return self._summary[1]

    def subscribe(self, listener: Listener) -> Callable[[], None]:
        """`listener` gets each effect once it has been carried out, and must not block. Call the result to end it."""

        def unsubscribe() -> None:
            with suppress(ValueError):
                self.loop.listeners.remove(listener)

        self.loop.listeners.append(listener)
        return unsubscribe

    async def submit(self, action: OperatorAction) -> Refusal | None:
        """On return the action is in force and in the journal. Its `at` is replaced by the agent's time."""
        return await self.loop.submit(action)

    async def ready(self) -> None:
        """Wait for the solver to be warm. Reports are heard, and faults isolated, before that."""
        await self.loop.dispatcher.solver.warm.wait()

    def is_alive(self) -> bool:
        return self.now() - self.loop.ticked_at < _STALLED_S + self.config.journal.write_timeout_s

    def health(self) -> Health:
        links = self.summary().links
        found = (
            "" if self.is_alive() else "the loop has stalled",
            self.loop.journal_failure and f"the journal cannot be written: {self.loop.journal_failure}",
            self.loop.dispatcher.solver.failure,
            "" if any(links.values()) else "no link to the field is up",
        )
        problems = tuple(problem for problem in found if problem)
        return Health(not problems, problems)

    def _gauges(self) -> Gauges:
        loop = self.loop
        return Gauges(
            view=self.summary(),
            healthy=self.health().ok,
            events=loop.revision,
            waiting_events=len(loop.inbox),
            journal_writable=not loop.journal_failure,
            journal_bytes=self._journal.size_bytes,
            clock_lag_s=self._clock.lag_s(),
            workers=(loop.dispatcher.solver, loop.dispatcher.estimator),
        )


@asynccontextmanager
async def live_agent(
    grid: Grid,
    config: Config,
    links: Sequence[FieldLink] | None = None,
    *,
    wires: Sequence[Wire[Any]] | None = None,
    listener: Listener | None = None,
) -> AsyncIterator[LiveAgent]:
    """Runs for the length of the block. `links` or `wires` replace the configuration's; `listener` hears the start."""
    if links is None:
        wires = wires_of(grid, config.field_tables) if wires is None else wires
        config = config.model_copy(update={"control": with_report_periods(config.control, wires)})
    async with AsyncExitStack() as stack:
        path = config.state_folder(grid.name) / FILE_NAME
        stack.enter_context(locked(path.parent))
        journal = JournalWriter(path, grid, config.control, config.journal)
        stack.push_async_callback(journal.close)
        recovered = recover(path, grid, config.control)
        broker_url = None
        if links is None:
            field = await stack.enter_async_context(open_links(wires or (), path.parent))
            links, broker_url = field.links, field.broker_url
        clock = Clock(recovered.last_at)
        if clock.lag_s() < -1:
            log.warning("system_clock_behind_journal", seconds=round(-clock.lag_s()))
        agent = LiveAgent(grid, config, recovered.machine, journal, links, clock)
        agent.broker_url = broker_url
        if listener:
            agent.subscribe(listener)
        if config.scada:
            agent.scada_url = await stack.enter_async_context(serve_scada(agent, config.scada))
        try:
            async with asyncio.TaskGroup() as group:
                running = group.create_task(agent.loop.run(recovered.actions))
                try:
                    await agent.loop.started.wait()
                    yield agent
                finally:
                    agent.loop.stop()
                    await asyncio.wait([running])
        except ExceptionGroup as errors:
            raise _first_of(errors) from None


def _first_of(error: Exception) -> Exception:
    return _first_of(error.exceptions[0]) if isinstance(error, ExceptionGroup) else error
