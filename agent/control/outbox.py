"""The time of the event in hand, and the effects that it gathers."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

from ..grid.state import Device
from .effects import Effect, Notice

NO_SWITCH_REPORTS = "no switch is reporting"
NEVER = -1e18
"""Before any time, and still a JSON number."""
_MOST_NAMED = 6

Level = Literal["info", "warning", "alarm"]


def listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


@lru_cache(maxsize=1 << 17)
def switch(name: str) -> Device:
    return Device("switch", name)


@dataclass(frozen=True)
class Wait:
    """What must happen before a part can go on. The machine thinks again at `until`, and polls for `words`."""

    reason: str
    until: float | None = None
    words: Mapping[Device, float] = field(default_factory=dict)
    """Devices to hear from, each with the time that its report must be from."""


@dataclass(slots=True)
class OutboxState:
    now: float = 0.0
    started_at: float = 0.0
    serial: int = 0


class Outbox:
    """Every part puts its effects here, and reads the time from here."""

    def __init__(self, state: OutboxState) -> None:
        self.state = state
        self.now = state.now
        self.effects: list[Effect] = []
        self.waits: list[Wait] = []
        self.incident_at: Callable[[Device], str | None] = lambda _: None

    def begin(self, at: float, *, started: bool) -> None:
        self.now = self.state.now = max(at, self.now)
        self.effects, self.waits = [], []
        if started:
            self.state.started_at = self.now

    def put(self, effect: Effect) -> None:
        self.effects.append(effect)

    def expect(self, wait: Wait) -> None:
        self.waits.append(wait)

    def next_serial(self) -> int:
        self.state.serial += 1
        return self.state.serial

    def new_id(self) -> str:
        """Unlike any earlier one, even if the state folder was lost."""
        return f"{self.state.started_at:.0f}-{self.next_serial()}"

    def note(
        self, kind: str, text: str, level: Level = "info", about: Device | str | None = None, kw: float | None = None
    ) -> None:
        """`about` is an incident's id, or a device that may be on an incident's feeders."""
        incident = self.incident_at(about) if isinstance(about, Device) else about
        self.put(Notice(self.now, kind, text, level, incident, kw))
