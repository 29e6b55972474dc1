"""What the live loop needs from its links to the field."""

from collections.abc import Callable
from typing import Protocol

from ..control.effects import Command, PublishPlan, PublishStatus
from ..control.events import FieldEvent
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

    async def announce(self, news: PublishPlan | PublishStatus) -> None:
        """Tell outside tools, if this link has a way to."""
