"""The simulator's devices as stations, whichever protocol then serves them."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from functools import partial
from typing import Self

from ....agent.control.events import CommandResult
from ....agent.grid.state import Device
from ...points import ACTIONS, Action, Dropped, Report, device_of
from ..front_panel import FrontPanel
from ..profiles import SET_POINTS
from ..sockets import LinkUrl
from ..wire import SimulatorHooks
from .points import Key, StationLine, StationPoint, StationWrite, Value, is_same
from .served import ServedStation

Serve = Callable[[Sequence[StationLine], Sequence[ServedStation]], AbstractAsyncContextManager[str]]
"""Serves the stations of one link, and yields where."""


class _Controller:
    """One line of the point map, from the device's side."""

    def __init__(self, line: StationLine, station: ServedStation) -> None:
        self.line, self.station = line, station
        self.panel = FrontPanel(line.device, line.kv, reversed=line.reversed)
        self.set_points: dict[str, float | None] = {}
        self._shares = Counter(point.label for point in line.profile.named("p_kw", "q_kvar"))
        self._noisy = [point.key for point in line.profile.polled if not point.is_flag and line.device.kind == "switch"]
        station.values |= {point.key: None for point in line.profile.polled}
        station.outputs |= {point.key for point in line.profile.named(*ACTIONS, *SET_POINTS)}

    def show(self, report: Report) -> None:
        shown, raws = self.panel.values(report), dict[Key, Value | None]()
        for point in self.line.profile.polled:
            reading = shown.get(point.label)
            if reading is not None and point.label in self._shares:
                reading /= self._shares[point.label]
            # Where one point has a value for closed and another for opened, it shows the one that is true.
            if point.key not in raws or (point.value is not None and bool(reading) != point.invert):
                raws[point.key] = point.raw(reading, two_bits=self.line.has_two_bits(point))
        self.station.update(raws, report.ts, self._noisy)

    def addressed(self, write: StationWrite) -> tuple[Action, StationPoint] | None:
        for action in ACTIONS:
            for point in self.line.profile.writes(action):
                fits = point.name in SET_POINTS or (point.code == write.code and is_same(point.value, write.value))
                if point.key == write.key and fits:
                    return action, point
        return None


class SimulatedStations:
    """Shows each simulated device at the points that its profile names."""

    def __init__(self, lines: Sequence[StationLine], hooks: SimulatorHooks, serve: Serve) -> None:
        self._lines, self._hooks, self._serve = lines, hooks, serve
        self.stations: dict[tuple[LinkUrl | None, int | str], ServedStation] = {}
        self._controllers: dict[Device, list[_Controller]] = {}
        self._silenced: set[Device] = set()
        self._refused = False
        self._stack = AsyncExitStack()
        self.urls: list[str] = []
        self._on_station: dict[ServedStation, list[_Controller]] = {}
        for line in lines:
            station = self.stations.setdefault((line.link, line.station), ServedStation(line.station))
            controller = _Controller(line, station)
            self._controllers.setdefault(line.device, []).append(controller)
            self._on_station.setdefault(station, []).append(controller)
        for station, own in self._on_station.items():
            station.before_read, station.obeys = partial(self._read, own), partial(self._obey, own)
            station.accepts = partial(self._accepts, own)

    @property
    def url(self) -> str:
        """Of the first line's link."""
        return self.urls[0]

    @property
    def problem(self) -> str | None:
        return None

    async def __aenter__(self) -> Self:
        links: dict[LinkUrl | None, list[StationLine]] = {}
        for line in self._lines:
            links.setdefault(line.link, []).append(line)
        async with AsyncExitStack() as stack:
            for link, lines in links.items():
                stations = list(dict.fromkeys(self.stations[link, line.station] for line in lines))
                self.urls.append(await stack.enter_async_context(self._serve(lines, stations)))
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def carries(self, device: Device) -> bool:
        return device in self._controllers

    def publish(self, news: Report | CommandResult) -> None:
        """A refusal from inside `on_command` becomes the answer to the write. No other result has a place."""
        if isinstance(news, CommandResult):
            self._refused = not news.ok
            return
        self._silenced.discard(device_of(news))
        for controller in self._controllers[device_of(news)]:
            controller.station.silent = False
            controller.show(news)

    def silence(self, device: Device) -> None:
        """A station with no other device stops answering. On a gateway, its points go bad."""
        self._silenced.add(device)
        for controller in self._controllers[device]:
            station = controller.station
            station.silent = all(other.line.device in self._silenced for other in self._on_station[station])
            station.update({point.key: None for point in controller.line.profile.polled}, None)

    def _read(self, controllers: Sequence[_Controller]) -> None:
        for controller in controllers:
            self._hooks.on_read(controller.line.device)

    def _accepts(self, controllers: Sequence[_Controller], write: StationWrite) -> bool:
        return any(controller.addressed(write) for controller in controllers)

    def _obey(self, controllers: Sequence[_Controller], write: StationWrite) -> bool:
        for controller in controllers:
            if found := controller.addressed(write):
                action, point = found
                if point.select and not write.select:
                    return False
                if point.name in SET_POINTS:
                    controller.set_points[point.name] = point.reading(write.value, two_bits=False)
                return point is not controller.line.profile.writes(action)[-1] or self._command(controller, action)
        return False

    def _command(self, controller: _Controller, action: Action) -> bool:
        self._refused = False
        try:
            self._hooks.on_command(controller.panel.command(action, controller.set_points.items()))
        except Dropped:
            return False
        return not self._refused
