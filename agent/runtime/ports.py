"""What the live loop needs from its adapters."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from ..control.effects import Command, Effect, Poll, PublishPlan, PublishStatus
from ..control.events import Event, FieldEvent
from ..grid.state import Device

Deliver = Callable[[FieldEvent], None]
"""Hands an event to the agent. It never blocks."""

CountDrop = Callable[[str], None]
"""Counts one dropped message under its cause, such as "junk", "oversized" or "retained"."""


class FieldLink(Protocol):
    def carries(self, device: Device) -> bool: ...

    async def run(self, deliver: Deliver, count_drop: CountDrop) -> None:
        """Listen or poll until cancelled, reconnecting as needed."""

    async def send(self, command: Command) -> None:
        """At most once. A command that certainly did not leave is answered with a `CommandResult` that is not ok."""

    async def poll(self, poll: Poll) -> None:
        """Ask its own devices among these for their state, as far as it can. They answer with reports."""

    async def announce(self, news: PublishPlan | PublishStatus) -> None:
        """Tell outside tools, if this link has a way to."""


class JournalError(Exception):
    """What was recorded since the last flush may not be on the disk."""


class Journal(Protocol):
    def record(self, event: Event, effects: Sequence[Effect]) -> None: ...

    def wants_snapshot(self, at: float, *, busy: bool) -> bool:
        """While `busy` with an incident, it waits longer before asking."""

    def start_segment(self, at: float, snapshot: Iterator[bytes]) -> None:
        """After a `JournalError`, nothing is recorded until this is called. The snapshot is JSON, in pieces."""

    def begin_snapshot(self, at: float, snapshot: Iterator[bytes]) -> None:
        """The same at leisure. The segment begins here, once `continue_snapshot` has taken every piece."""

    def continue_snapshot(self) -> bool:
        """Whether there was anything to do."""

    def write_in_background(self) -> bool:
        """Begin to write what is recorded, without waiting. False if it cannot now. `flush` tells of a failure."""

    async def flush(self) -> None:
        """Returns once all is durable, or raises `JournalError`."""

    def trim(self) -> None:
        """Apply retention, without waiting for it."""


class Meter(Protocol):
    def count_drop(self, cause: str) -> None: ...

    def time_stage(self, stage: str, seconds: float) -> None: ...

    def observe(self, event: Event, effects: Sequence[Effect], done_at: float) -> None:
        """An event has been handled, and these effects of it carried out."""
