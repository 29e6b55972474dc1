"""What a protocol gives to the register: its settings, its link, a read-only probe and a simulated end."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

from pydantic import BaseModel

from ...agent.control.effects import Command
from ...agent.control.events import CommandResult
from ...agent.control.timing import Timing
from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ...agent.runtime.ports import FieldLink
from ..points import Report
from .observed import SiteSurvey
from .pointmap import Line
from .sockets import Listener
from .stations.served import ServedStation

Settings = TypeVar("Settings", bound=BaseModel)


class Site(Protocol):
    """What the links of one agent share."""

    state_dir: Path | None

    async def own_broker(self, port: int) -> str:
        """The URL of a broker inside this process, which is started the first time that it is asked for."""


@dataclass(frozen=True)
class ProbeTerms:
    timings: Mapping[Device, Timing]
    listen_s: float | None = None
    """The longest of each wait for a device that speaks unasked. By default that follows from `timings`."""
    may_publish: bool = True
    """Whether it may send polls through a broker, where others see them."""


@dataclass(frozen=True)
class SimulatorHooks:
    on_command: Callable[[Command], None]
    on_poll: Callable[[Device], None] = lambda _: None
    """The device is to answer in its own time."""
    on_read: Callable[[Device], None] = lambda _: None
    """The device is to publish its state before this returns."""


class SimulatedEnd(Protocol):
    """The devices' side of a wire. It is served for the length of an `async with`."""

    @property
    def url(self) -> str: ...

    @property
    def problem(self) -> str | None:
        """Why the agent cannot reach it yet."""

    async def __aenter__(self) -> Self: ...

    async def __aexit__(self, *_: object) -> None: ...

    def carries(self, device: Device) -> bool: ...

    def publish(self, news: Report | CommandResult) -> None: ...

    def silence(self, device: Device) -> None:
        """It answers nothing until its next report."""


class Wire(ABC, Generic[Settings]):
    """One protocol, as one site uses it. Each subclass is listed in `register.py`.

    The configuration imports every one, so its module leaves the protocol's library to the methods that need it.
    """

    name: ClassVar[str]
    """Of its table in the configuration, its flag, its extra, and its `--transport`."""
    title: ClassVar[str]
    settings_type: ClassVar[type[BaseModel]]
    flag_help: ClassVar[str]
    libraries: ClassVar[tuple[str, ...]] = ()
    """The modules that its extra installs."""
    point_map_name: ClassVar[str | None] = None
    """As `init` names it. A protocol with no point map carries every device that the others leave."""
    uses_broker: ClassVar[bool] = False
    transit_s: ClassVar[float] = 1.0
    """The simulator's checker takes the agent to have decided this long before its command arrives."""

    devices: tuple[Device, ...]

    def __init__(self, grid: Grid, settings: Settings, among: Collection[Device] | None = None) -> None:
        """It carries those of its devices that are `among` these. Raises `InputError` for a bad point map."""
        self.grid, self.settings = grid, settings

    def without(self, devices: Collection[Device]) -> Self:
        if set(devices).isdisjoint(self.devices):
            return self
        return type(self)(self.grid, self.settings, [device for device in self.devices if device not in devices])

    def keep(self, lines: Iterable[Line], among: Collection[Device] | None) -> tuple[Line, ...]:
        """The lines of its point map that it carries. It takes its `devices` from them."""
        wanted = None if among is None else set(among)
        kept = tuple(line for line in lines if wanted is None or line.device in wanted)
        self.devices = tuple(dict.fromkeys(line.device for line in kept))
        return kept

    @property
    def report_s(self) -> float | None:
        """For a link that would hear of any change: the longest that it lets a device go without a report."""
        return None

    @abstractmethod
    async def link(self, site: Site) -> FieldLink:
        """Not yet running."""

    @abstractmethod
    async def probe(self, survey: SiteSurvey, terms: ProbeTerms) -> None:
        """Read and time each device, with no way to operate one."""

    @abstractmethod
    def simulated(self, hooks: SimulatorHooks) -> SimulatedEnd: ...

    @classmethod
    def starter_map(cls, grid: Grid) -> str:
        """The text of a point map that fits the simulator."""
        raise NotImplementedError

    @classmethod
    def hurried(cls, report_s: float) -> dict[str, Any]:
        """The settings for a demonstration, whose devices have something new to say this often."""
        return {}

    @classmethod
    def serve(
        cls, stations: Sequence[ServedStation], listener: Listener, options: Mapping[str, str]
    ) -> AbstractAsyncContextManager[str]:
        """Serves these stations, and yields where. A protocol that has this can carry the agent's points to SCADA."""
        raise NotImplementedError
