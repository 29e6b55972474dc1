"""Carries out the state machine's effects, and brings back the events that answer them."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import replace

from pydantic import BaseModel, ConfigDict, Field

from ..control.effects import Command, Effect, EstimateLoads, FindPlan, Poll, PublishPlan, PublishStatus, SetTimer
from ..control.events import CommandResult, Event, LoadsEstimated, PlanReady, TimerExpired
from ..cores import usable_cores
from ..grid.model import Grid
from ..restoration.plan import Plan
from . import worker_tasks
from .clock import Clock
from .log import log
from .ports import FieldLink
from .worker import Worker

_LINK_CALL_S = 60.0
_ESTIMATE_S = 120.0
_MOST_SOLVERS = 4


class SolverSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    grace_s: float = Field(default=3, ge=0, le=600)
    """A solver that is this far past `budget_s` has hung, and is replaced."""
    processes: int | None = Field(default=None, ge=1, le=64)
    """The most solvers that plan side by side when incidents queue. Default: one for each core, up to four."""


class Dispatcher:
    """Sends commands and polls to the links, sets timers, and gives work to the solver and the estimator."""

    def __init__(
        self,
        grid: Grid,
        links: Sequence[FieldLink],
        clock: Clock,
        settings: SolverSettings,
        answer: Callable[[Event], None],
    ) -> None:
        self.solver = Worker(
            "solver", worker_tasks.planning, grid.network, settings.processes or min(usable_cores(), _MOST_SOLVERS)
        )
        self.estimator = Worker("estimator", worker_tasks.estimating, grid.network)
        self._links = links
        self._clock = clock
        self._grace_s = settings.grace_s
        self._answer = answer
        self._timers: dict[str, asyncio.TimerHandle] = {}
        self._calls: set[asyncio.Task[None]] = set()

    def carry_out(self, effect: Effect) -> None:
        """It never waits. A command must be durable already."""
        match effect:
            case Command():
                self._send(effect)
            case Poll():
                for link in self._links:
                    self._call(link.poll(effect))
            case SetTimer():
                self._set_timer(effect)
            case FindPlan():
                self._find_plan(effect)
            case EstimateLoads():
                self._estimate(effect)
            case PublishPlan() | PublishStatus():
                for link in self._links:
                    self._call(link.announce(effect))

    async def close(self) -> None:
        for timer in self._timers.values():
            timer.cancel()
        if self._calls:
            _, unfinished = await asyncio.wait(self._calls, timeout=1)
            for call in unfinished:
                call.cancel()

    def _send(self, command: Command) -> None:
        now = self._clock.now()
        link = next((link for link in self._links if link.carries(command.device)), None)
        if link is None or now >= command.expires:
            self._answer(not_sent(command, now, "it expired" if link else "no link carries this device"))
        else:
            self._call(link.send(replace(command, expires=command.expires + self._clock.lag_s())))

    def _set_timer(self, timer: SetTimer) -> None:
        def expire() -> None:
            now = self._clock.now()
            if now < timer.due:  # the agent's clock may run a little slower than the loop's
                self._set_timer(timer)
            else:
                del self._timers[timer.name]
                self._answer(TimerExpired(now, timer.name))

        if pending := self._timers.get(timer.name):
            pending.cancel()
        self._timers[timer.name] = asyncio.get_running_loop().call_later(timer.due - self._clock.now(), expire)

    def _find_plan(self, asked: FindPlan) -> None:
        def found(plan: Plan | None, failure: str) -> None:
            self._answer(PlanReady(self._clock.now(), asked.request_id, plan, failure))

        limit_s = asked.request.options.budget_s + self._grace_s
        self.solver.ask(asked.request, limit_s, found, asked.incident, asked.weighted_kw)

    def _estimate(self, asked: EstimateLoads) -> None:
        def estimated(loads: LoadsEstimated | None, _failure: str) -> None:
            now = self._clock.now()
            self._answer(replace(loads, at=now) if loads else LoadsEstimated(now, asked.measured_at))

        self.estimator.ask(asked, _ESTIMATE_S, estimated)

    def _call(self, call: Coroutine[None, None, None]) -> None:
        async def guarded() -> None:
            try:
                async with asyncio.timeout(_LINK_CALL_S):
                    await call
            except Exception:
                # A command may still have left. The machine reads the position back in any case.
                log.exception("link_call_failed")

        task = asyncio.create_task(guarded())
        self._calls.add(task)
        task.add_done_callback(self._calls.discard)


def not_sent(command: Command, at: float, why: str) -> CommandResult:
    return CommandResult(at, command.device, command.id, ok=False, reason=f"not sent: {why}", unsent=True)
