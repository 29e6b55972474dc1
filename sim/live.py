"""The simulated feeder in real time, with its devices on real wires."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

from ..adapters.cancelling import in_background
from ..adapters.field.wire import SimulatedEnd, SimulatorHooks, Wire
from ..adapters.modbus.link import ModbusLink
from ..adapters.modbus.pointmap import PointMap
from ..adapters.modbus.settings import ModbusSettings
from ..adapters.mqtt.devices import MqttDevices
from ..adapters.mqtt.wire import MqttWire
from ..adapters.points import Report
from ..agent.control.effects import Command
from ..agent.control.events import CommandResult, FieldEvent, InhibitReport, SettingReport, SwitchReport
from ..agent.grid.model import Grid
from ..agent.grid.state import Device
from .control_topics import ControlTopics
from .fault_current import pickups_a
from .feeder import LogEntry, SimulatedFeeder
from .scenario import Scenario
from .stimuli import Stimulus

_LEAST_SLEEP_S = 0.002  # thousands of reports a second then go out in batches
_LONGEST_SLEEP_S = 1.0
_POLLING_OUTSIDE = ModbusSettings(poll_s=0.1)


@dataclass(frozen=True)
class Wiring:
    served: Sequence[Wire[Any]] = ()
    """The simulated devices' own. MQTT also carries the simulator's topics, and outside equipment."""
    polled: PointMap = ()
    """Outside equipment on Modbus. It is only ever read."""


class LiveFeeder:
    """Get one from `live_feeder`, and use it on that event loop."""

    def __init__(self, grid: Grid, scenario: Scenario, wiring: Wiring, on_entry: Callable[[LogEntry], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._epoch = time.time() - self._loop.time()
        self._on_entry = on_entry
        polled = {line.device for line in wiring.polled}
        outside = {*scenario.outside, *polled}
        self.feeder = SimulatedFeeder(
            grid, scenario.settings, seed=scenario.seed, start=self.now(), outside=outside, on_entry=self._tell
        )
        self.ends: dict[str, SimulatedEnd] = {}
        """By protocol."""
        self.bench: ControlTopics | None = None
        for wire in wiring.served:
            own = wire.without(outside)
            if isinstance(wire, MqttWire):
                self.bench = ControlTopics(self.feeder, wire.settings, polled, self.inject, self.follow)
            if own.devices or isinstance(wire, MqttWire):
                hooks = SimulatorHooks(partial(self._take, wire.transit_s), self._answer_poll, self._answer_read)
                self.ends[wire.name] = own.simulated(hooks)
        self._timer: asyncio.TimerHandle | None = None
        self._running = False

    def now(self) -> float:
        """Unix time that never jumps."""
        return self._epoch + self._loop.time()

    def inject(self, stimulus: Stimulus) -> None:
        """Raises `InputError` for a name that the network does not have."""
        self.catch_up()
        self.feeder.inject(stimulus)
        self.catch_up()

    def follow(self, event: FieldEvent) -> None:
        if isinstance(event, SwitchReport | SettingReport):
            self.catch_up()
            self.feeder.follow(event)
            self.catch_up()

    def catch_up(self) -> None:
        """Run the feeder up to this moment, and send what its devices said."""
        if not self._running:
            return
        for event in self.feeder.advance(self.now()):
            self._publish(event)
        if self.bench:
            self.bench.refresh()
        if self._timer:
            self._timer.cancel()
        wait_s = min(max(self.feeder.next_due - self.now(), _LEAST_SLEEP_S), _LONGEST_SLEEP_S)
        self._timer = self._loop.call_later(wait_s, self.catch_up)

    def start(self) -> None:
        pickups_a(self.feeder.grid, self.feeder.settings)  # now, so that the first trip is not late
        self._running = True
        self.feeder.advance(self.now())  # nobody was listening yet
        self.feeder.devices.report_all()
        self.catch_up()

    def stop(self) -> None:
        self._running = False
        if self._timer:
            self._timer.cancel()

    def _publish(self, news: Report | CommandResult | InhibitReport) -> None:
        if isinstance(news, InhibitReport):
            if isinstance(mqtt := self.ends.get(MqttWire.name), MqttDevices):
                mqtt.publish(news)
            return
        device = Device("switch", news.switch) if isinstance(news, SwitchReport) else news.device
        for end in self.ends.values():
            if end.carries(device):
                end.publish(news)

    def _answer_read(self, device: Device) -> None:
        self.catch_up()
        self.feeder.devices.read(self.feeder.devices.all[device])
        self.catch_up()

    def _answer_poll(self, device: Device) -> None:
        self.catch_up()
        self.feeder.poll(device)
        self.catch_up()

    def _take(self, transit_s: float, command: Command) -> None:
        self.catch_up()
        now = self.feeder.now
        self.feeder.take(replace(command, expires=command.expires - time.time() + now), now - transit_s)
        self.catch_up()

    def _tell(self, entry: LogEntry) -> None:
        if entry.kind == "failure":
            for device, controller in self.feeder.devices.all.items():
                for end in self.ends.values():
                    if controller.failures.keys() & {"silent", "mute"} and end.carries(device):
                        end.silence(device)
        if self.bench:
            self.bench.tell(entry)
        self._on_entry(entry)


@asynccontextmanager
async def live_feeder(
    grid: Grid,
    scenario: Scenario,
    wiring: Wiring,
    on_entry: Callable[[LogEntry], None] = lambda _: None,
    on_waiting: Callable[[str], None] = lambda _: None,
) -> AsyncIterator[LiveFeeder]:
    """Runs for the length of the block. The block, and the scenario's clock, start once the broker is reached."""
    live = LiveFeeder(grid, scenario, wiring, on_entry)
    async with AsyncExitStack() as stack:
        for end in live.ends.values():
            await stack.enter_async_context(end)
        if wiring.polled:
            link = ModbusLink(wiring.polled, _POLLING_OUTSIDE)
            await stack.enter_async_context(in_background(link.run(live.follow, lambda _: None)))
        if live.bench:
            await stack.enter_async_context(in_background(live.bench.run()))
        await _until_connected(live, on_waiting)
        stack.callback(live.stop)
        start = live.now()
        for after_s, stimulus in scenario.events:
            live.feeder.inject(stimulus, start + after_s)
        live.start()
        yield live


async def _until_connected(live: LiveFeeder, on_waiting: Callable[[str], None]) -> None:
    told = None
    for tick in count(1):
        waiting = next((end for end in live.ends.values() if end.problem), None)
        if waiting is None and (live.bench is None or live.bench.connected):
            return
        if tick > 100 and waiting and waiting.problem != told:
            on_waiting(f"waiting for the broker at {waiting.url}: {(told := waiting.problem)}")
        await asyncio.sleep(0.01)
