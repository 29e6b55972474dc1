"""The live agent: events from the inbox go through the state machine, into the journal, and out as effects."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple, TypeVar

from ..control.effects import Command, Effect, EstimateLoads, FindPlan, Poll, PublishStatus, Refusal, SetTimer
from ..control.events import Event, FieldEvent, JournalFailed, JournalRestored, OperatorAction, Started, assembled
from ..control.incidents.phases import AT_REST
from ..control.machine import Machine
from .clock import Clock
from .dispatch import Dispatcher, SolverSettings, not_sent
from .inbox import Inbox
from .log import log
from .ports import FieldLink, Journal, JournalError, Meter

_TICK_S = 1.0
_JOURNAL_RETRY_S = 5.0
_LINK_RETRY_S = 1.0
_MOST_BEHIND_S = 1.0  # an older decision is not acted on if the field has changed since
_TURN_S = 0.003  # enough for more reports than a link delivers in one turn, so that a backlog shrinks
_EVENTS_A_WRITE = 200  # a command waits for every row ahead of it
_MOST_UNWRITTEN = 2000
_BUSY_TURNS_A_PIECE = 8  # a trip may be in the backlog, so a snapshot gets little of its time
_MOST_WAITING_ACTIONS = 100
_STOPPING = Refusal("the agent is stopping")

_Event = TypeVar("_Event", bound=Event)
Listener = Callable[[Effect], None]


class Ports(NamedTuple):
    links: Sequence[FieldLink]
    journal: Journal
    meter: Meter
    clock: Clock


class AgentLoop:
    """Drives the state machine in real time. It journals each command before the command is sent."""

    def __init__(self, machine: Machine, ports: Ports, inbox: Inbox, solver: SolverSettings) -> None:
        self.machine = machine
        self.inbox = inbox
        self.dispatcher = Dispatcher(machine.grid, ports.links, ports.clock, solver, self._put_own)
        self.listeners: list[Listener] = []
        self.started = asyncio.Event()
        self.revision = 0
        """How many events it has handled."""
        self.journal_failure = ""
        self.ticked_at = ports.clock.now()
        self._links, self._journal, self._meter, self._clock = ports
        self._actions: deque[tuple[OperatorAction, asyncio.Future[Refusal | None]]] = deque()
        self._stirred = asyncio.Event()
        self._alarm: asyncio.TimerHandle | None = None
        """For the next tick."""
        self._at = ports.clock.now()
        self.phase = "watching"
        self._decided = False
        """Something that matters waits to be made durable."""
        self._written_revision = 0
        self._busy_turns = count()
        self._journal_retry_at = 0.0
        self._stopping = False

    async def run(self, first: Sequence[OperatorAction] = ()) -> None:
        """Until `stop`. An error in the machine ends it too: a restart from the journal is then the safe way on."""
        workers = self.dispatcher.solver, self.dispatcher.estimator
        try:
            async with asyncio.TaskGroup() as group:
                helpers = [group.create_task(worker.run()) for worker in workers]
                self._start_segment()
                await self._handle(Started(self._at))
                for action in first:
                    await self._handle(action)
                await self._flush()
                helpers += [group.create_task(self._listen(link)) for link in self._links]
                self.started.set()
                await self._drive()
                # With a snapshot last, a newer version need not rerun this one's events.
                self._start_segment()
                await self._flush()
                await self.dispatcher.close()
                for helper in helpers:
                    helper.cancel()
        finally:
            self._stopping = True
            for _, answer in self._actions:
                _settle(answer, _STOPPING)

    def stop(self) -> None:
        self._stopping = True
        self._stirred.set()

    async def submit(self, action: OperatorAction) -> Refusal | None:
        if self._stopping or len(self._actions) >= _MOST_WAITING_ACTIONS:
            return _STOPPING if self._stopping else Refusal("too many actions are waiting")
        answer: asyncio.Future[Refusal | None] = asyncio.get_running_loop().create_future()
        self._actions.append((action, answer))
        self._stirred.set()
        return await answer

    def deliver(self, event: FieldEvent) -> None:
        self.inbox.put(_stamped(event, self._clock.now()))
        self._stirred.set()

    def _put_own(self, event: Event) -> None:
        self.inbox.put_own(event)
        self._stirred.set()

    async def _listen(self, link: FieldLink) -> None:
        while True:
            try:
                await link.run(self.deliver, self._meter.count_drop)
            except Exception:
                log.exception("link_restarted")
            await asyncio.sleep(_LINK_RETRY_S)

    async def _drive(self) -> None:
        while not self._stopping:
            if self._clock.now() >= self.ticked_at + _TICK_S:
                await self._tick()
            until = self._clock.now() + _TURN_S
            while self._clock.now() < until:
                # Operators go first, so that an abort is ahead of any report that would bring the next command.
                if self._actions:
                    await self._operate()
                elif not self._stopping and (event := self.inbox.take()):
                    await self._handle(event)
                else:
                    await self._rest()
                    break
            else:
                await self._catch_up()

    async def _catch_up(self) -> None:
        """Between the turns of a backlog, the journal must not fall behind."""
        if next(self._busy_turns) % _BUSY_TURNS_A_PIECE == 0:
            self._journal.continue_snapshot()
        self._write_in_background()
        if self._unwritten >= _MOST_UNWRITTEN:
            await self._flush()
        await asyncio.sleep(0)

    @property
    def _unwritten(self) -> int:
        return self.revision - self._written_revision

    def _write_in_background(self) -> None:
        """The loop does not wait for routine rows, unless the disk falls far behind."""
        if self._unwritten >= _EVENTS_A_WRITE and self._journal.write_in_background():
            self._written_revision = self.revision

    async def _rest(self) -> None:
        self._write_in_background()
        if self._decided or self._unwritten >= _MOST_UNWRITTEN:
            await self._flush()
        elif self._journal.continue_snapshot():
            await asyncio.sleep(0)
        elif not self._stopping:
            self._stirred.clear()
            if self._alarm is None:
                wake_in_s = self.ticked_at + _TICK_S - self._clock.now()
                self._alarm = asyncio.get_running_loop().call_later(wake_in_s, self._ring)
            await self._stirred.wait()

    def _ring(self) -> None:
        self._alarm = None
        self._stirred.set()

    async def _operate(self) -> None:
        action, answer = self._actions[0]
        effects = await self._handle(replace(action, at=self._ahead_of_inbox()))
        await self._flush()
        refusal = next((effect for effect in effects if isinstance(effect, Refusal)), None)
        log.info("operator_action", operator=action.operator, verb=action.verb, refused=refusal and refusal.reason)
        self._actions.popleft()
        _settle(answer, refusal)

    def _ahead_of_inbox(self) -> float:
        """The time of an event that jumps the queue. Those that it overtakes keep their times of arrival."""
        return self._at if self.inbox else self._clock.now()

    async def _handle(self, event: Event) -> list[Effect]:
        if event.at < self._at:
            event = _stamped(event, self._at)
        self._at = event.at
        effects = self.machine.handle(event)
        self.revision += 1
        self._journal.record(event, effects)
        if effects:
            self._meter.time_stage("decide", self._clock.now() - event.at)
            await self._carry_out(event, effects)
        else:
            self._meter.observe(event, effects, event.at)
        return effects

    async def _carry_out(self, event: Event, effects: list[Effect]) -> None:
        self._decided |= any(not isinstance(effect, SetTimer | EstimateLoads | Poll) for effect in effects)
        commands = [effect for effect in effects if isinstance(effect, Command)]
        failure = await self._write() if commands else ""
        withheld = "the journal cannot be written" if failure else ""
        if commands and self._clock.now() - event.at > _MOST_BEHIND_S and self.inbox.holds_changes():
            withheld = withheld or "newer reports were waiting"
        if withheld:
            effects = [effect for effect in effects if not isinstance(effect, Command)]
        for effect in effects:
            self.dispatcher.carry_out(effect)
            if isinstance(effect, PublishStatus):
                self.phase = effect.phase
        self._meter.observe(event, effects, self._clock.now())
        if commands or any(isinstance(effect, FindPlan) for effect in effects):
            await asyncio.sleep(0)  # it leaves before anyone is told
        self._tell(effects)
        if failure:
            await self._stop_commanding(failure)
        if not withheld:
            return
        for command in commands:
            self._put_own(not_sent(command, self._clock.now(), withheld))

    def _tell(self, effects: list[Effect]) -> None:
        for listener in tuple(self.listeners):
            try:
                for effect in effects:
                    listener(effect)
            except Exception:
                log.exception("listener_failed")

    async def _tick(self) -> None:
        self._clock.follow_wall(may_step=self.phase == "watching")
        self.ticked_at = self._clock.now()
        if not self.journal_failure:
            if self._journal.wants_snapshot(self._at, busy=self.phase not in AT_REST):
                self._journal.begin_snapshot(self._at, self.machine.snapshot_in_pieces())
            await self._flush()
            self._journal.trim()
        elif self.ticked_at >= self._journal_retry_at:
            self._journal_retry_at = self.ticked_at + _JOURNAL_RETRY_S
            self._start_segment()
            if not await self._write():
                self.journal_failure = ""
                await self._handle(JournalRestored(self._ahead_of_inbox()))

    def _start_segment(self) -> None:
        self._journal.start_segment(self._at, self.machine.snapshot_in_pieces())

    async def _write(self) -> str:
        """Why it failed, if it did."""
        self._decided, self._written_revision = False, self.revision
        began = self._clock.now()
        try:
            await self._journal.flush()
        except JournalError as error:
            return str(error)
        self._meter.time_stage("journal", self._clock.now() - began)
        return ""

    async def _flush(self) -> None:
        if failure := await self._write():
            await self._stop_commanding(failure)

    async def _stop_commanding(self, failure: str) -> None:
        if not self.journal_failure:
            self.journal_failure = failure
            self._journal_retry_at = self._clock.now() + _JOURNAL_RETRY_S
            await self._handle(JournalFailed(self._ahead_of_inbox(), failure))


def _stamped(event: _Event, at: float) -> _Event:
    return assembled(type(event), vars(event) | {"at": at})


def _settle(answer: asyncio.Future[Refusal | None], refusal: Refusal | None) -> None:
    if not answer.done():
        answer.set_result(refusal)
