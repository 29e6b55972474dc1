"""The agent's picture of one station, and the connection that several may share."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..sockets import LinkError
from .points import Key, Sample, StationWrite, Value

if TYPE_CHECKING:
    from .reporter import Reporter


class NotSent(LinkError):
    """The device certainly did not act on a command, for a reason that may pass."""


class Refused(LinkError):
    """The device certainly did not act, and asking again is of no use."""


class NotSelected(NotSent):
    """A select was left unanswered, or turned down for now."""


@dataclass(frozen=True)
class Order:
    writes: Sequence[StationWrite]
    deadline: float
    """On the event loop's clock."""
    objection: Callable[[], str | None]

    def check(self) -> None:
        """Call just before each message leaves. Raises `NotSent` if it is too late, or the field has changed."""
        if asyncio.get_running_loop().time() >= self.deadline:
            raise NotSent("it had expired")
        if why := self.objection():
            raise NotSent(why)


class Station(ABC):
    """One remote terminal, with the devices whose points it holds."""

    def __init__(self, channel: "Channel", name: str) -> None:
        self.channel, self.name = channel, name
        channel.stations.append(self)
        self.values: dict[Key, Value | None] = {}
        """None is a value of bad quality."""
        self.up: bool | None = None
        """None until the first attempt to read it has ended."""
        self.problem = ""
        self.in_step = False
        """No event has been missed since it was last read whole."""
        self.reporters: list[Reporter] = []
        self.watchers: dict[Key, list[Reporter]] = {}

    @abstractmethod
    def ask(self) -> None:
        """Have it read whole, by a read that begins after now."""

    @abstractmethod
    async def operate(self, order: Order) -> bool:
        """Whether it has acknowledged the order. Each message is sent once.

        Raises `NotSent` or `Refused` if it certainly did not act, and `LinkError` if it may have.
        """

    def awaits(self, key: Key) -> bool:
        """Whether this point is about to be told afresh, so that no report should be made without it."""
        return False

    def is_missing(self, key: Key) -> str:
        """Why it has no value for this point."""
        return "is not among its points"

    def come_up(self) -> None:
        """Call before its reporters are told, and `channel.on_station` after."""
        self.up, self.in_step, self.problem = True, True, ""

    def go_down(self, problem: str) -> None:
        was_up, self.up, self.in_step, self.problem = self.up, False, False, problem
        self.values.clear()
        if not was_up:
            return
        for reporter in self.reporters:
            reporter.on_down(self)

    def changes_in(self, samples: Iterable[Sample]) -> Iterator[dict["Reporter", float | None]]:
        """Takes the samples in, and yields the devices to report on, each with its time, while they are current.

        Changes that come together are told together, but never so that a second change of a point hides the first.
        """
        touched: dict[Reporter, float | None] = {}
        changed: set[Key] = set()
        for key, value, ts in samples:
            if key not in self.watchers:
                continue
            if key not in self.values or self.values[key] != value:
                if key in changed:
                    yield touched
                    touched, changed = {}, set()
                changed.add(key)
            self.values[key] = value
            touched |= dict.fromkeys(self.watchers[key], ts)
        yield touched


class Channel(ABC):
    """One connection. Its link sets the hooks before it runs."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.stations: list[Station] = []
        self.up: bool | None = None
        self.problem = ""
        self.count_drop: Callable[[str], None] = lambda _: None
        self.on_change: Callable[[], None] = lambda: None
        self.on_station: Callable[[Station], None] = lambda _: None
        """It has come up or gone down, apart from its connection."""

    @abstractmethod
    async def run(self) -> None:
        """Until cancelled, reconnecting as needed."""

    def come_up(self) -> None:
        if not self.up:
            self.up, self.problem = True, ""
            self.on_change()

    def go_down(self, problem: str) -> None:
        for station in self.stations:
            station.go_down(problem)
        if (self.up, self.problem) != (False, problem):
            self.up, self.problem = False, problem
            self.on_change()
