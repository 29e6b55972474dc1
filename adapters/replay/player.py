"""Gives events to the agent in virtual time, and keeps the chronicle of what it makes of them."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from ...agent.control.effects import Command, SetTimer
from ...agent.control.events import Event
from ...agent.control.virtual import VirtualAgent
from .chronicle import Chronicle


class Player:
    def __init__(self, agent: VirtualAgent, chronicle: Chronicle, now: float) -> None:
        self.agent, self.chronicle, self.now = agent, chronicle, now
        self.on_command: Callable[[Command], None] = lambda _: None
        self.timers_set: set[str] = set()

    def give(self, event: Event) -> None:
        """After all that falls due before it."""
        self.advance(event.at)
        self._handle(event)

    def advance(self, until: float) -> None:
        while self.agent.next_due <= until:
            event = self.agent.take_due()
            self._handle(replace(event, at=max(event.at, self.now)))
        self.now = max(self.now, until)

    def skip_to(self, events: Iterable[Event]) -> None:
        """Pass over a quiet time. What fell due in it comes once, after these."""
        for event in events:
            self._handle(event)

    def _handle(self, event: Event) -> None:
        self.now = max(self.now, event.at)
        effects = self.agent.give(event)
        self.chronicle.observe(self.agent.machine, event, effects)
        for effect in effects:
            if isinstance(effect, SetTimer):
                self.timers_set.add(effect.name)
            elif isinstance(effect, Command):
                self.on_command(effect)
