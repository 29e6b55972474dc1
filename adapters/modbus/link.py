"""The agent's link to devices on Modbus."""

import asyncio
import time
from collections import Counter
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from ...agent.control.effects import Command, Poll, PublishPlan, PublishStatus
from ...agent.control.events import LinkAlarm, LinkChanged, SwitchReport
from ...agent.grid.state import Device
from ...agent.runtime.log import log
from ...agent.runtime.ports import CountDrop, Deliver
from ..cancelling import in_background, raise_if_cancelled
from ..points import Dropped, Report
from .channel import EndpointUnreachable, ModbusChannel, Rank
from .commands import Commander
from .connection import ModbusLinkError
from .pointmap import PointMap
from .poller import Poller, units_by_device, units_of
from .pulses import Pulses
from .settings import ModbusSettings
from .unit import Unit

# Where there is one connection for all, silent units together get a fifth of its time.
_REST_PER_SECOND_LOST = 4
# A silent unit may only be slow. The long wait that would show it is rare where it holds up the others.
_PATIENT_EVERY, _PATIENT_EVERY_IF_SHARED = 4, 64
_LASTING_TIMEOUTS, _LASTING_AT_MOST_S = 5, 5.0


class ModbusLink:
    """Polls and commands the devices of one point map."""

    def __init__(self, point_map: PointMap, settings: ModbusSettings, state_dir: Path | None = None) -> None:
        """With a `state_dir`, a pulse that a killed agent left on is released at the next start."""
        self._settings = settings
        self._tick_s = min(settings.poll_s, 1.0)
        self._channels = units_of(point_map, settings)
        self._set_aside: set[Unit] = set()
        self._down: set[Unit] = set()
        """Those whose failure has lasted, and has been reported."""
        self._pulses = Pulses(state_dir / "pulses" if state_dir else None, self._on_alarm)
        units = units_by_device(self._channels)
        self._pollers = {device: Poller(device, own, self._set_aside) for device, own in units.items()}
        self._commanders = {device: Commander(poller, self._pulses) for device, poller in self._pollers.items()}
        self._deliver: Deliver = lambda _: None

    def carries(self, device: Device) -> bool:
        return device in self._pollers

    async def run(self, deliver: Deliver, count_drop: CountDrop) -> None:
        self._deliver = deliver
        async with AsyncExitStack() as stack:
            for channel in self._channels:
                await stack.enter_async_context(in_background(channel.run(partial(self._on_change, channel))))
            # The channels outlive the polling, so that no pulse is left on at a stop.
            stack.push_async_callback(self._pulses.stop)
            self._pulses.start(unit for units in self._channels.values() for unit in units)
            async with asyncio.TaskGroup() as tasks:
                for poller in self._pollers.values():
                    tasks.create_task(self._poll(poller, count_drop))
                for channel in self._channels:
                    tasks.create_task(self._probe(channel))
                tasks.create_task(self._supervise())

    async def send(self, command: Command) -> None:
        if result := await self._commanders[command.device].carry_out(command):
            self._deliver(result)

    async def poll(self, poll: Poll) -> None:
        pollers = (self._pollers[device] for device in poll.devices if self.carries(device))
        # The first may get an idle line before the others have queued.
        for poller in sorted(pollers, key=lambda poller: poller.last.at if poller.last else 0.0):
            poller.ask(afresh=not poll.routine)

    async def announce(self, news: PublishPlan | PublishStatus) -> None:
        """Modbus has no way to."""

    async def _poll(self, poller: Poller, count_drop: CountDrop) -> None:
        while True:
            began, before, commanded = time.monotonic(), poller.last, poller.watched
            try:
                if report := await poller.poll():
                    self._deliver(report)
                    if not commanded and _has_tripped(before, report):
                        # Location waits for the other flags, so they are fetched now.
                        for other in self._pollers.values():
                            if other is not poller:
                                other.wake()
            except Dropped as dropped:
                count_drop(dropped.cause)
            await poller.rest(began + self._settings.poll_s - time.monotonic())

    async def _probe(self, channel: ModbusChannel) -> None:
        """Units that are set aside are tried one at a time, apart from the polling."""
        units, failures = self._channels[channel], Counter[Unit]()
        while True:
            await asyncio.sleep(self._tick_s)
            for unit in filter(self._set_aside.__contains__, units):
                shared = not channel.has_spare and not self._set_aside.issuperset(units)
                every = _PATIENT_EVERY_IF_SHARED if shared else _PATIENT_EVERY
                # One that has never answered gets the long wait first, and one that has gets it last.
                patient = (failures[unit] + unit.has_answered) % every == 0
                wait_s = channel.needs.longest_timeout_s if patient else channel.needs.timeout_s
                began = time.monotonic()
                try:
                    await unit.read(Rank.POLLED, tries=1, patient=patient)
                except EndpointUnreachable:
                    break
                except ModbusLinkError:
                    failures[unit] += 1
                    raise_if_cancelled()
                    lost_s = min(time.monotonic() - began, wait_s) if shared else 0
                    await asyncio.sleep(lost_s * _REST_PER_SECOND_LOST)
                else:
                    raise_if_cancelled()
                    del failures[unit]
                    self._set_aside.remove(unit)
                    self._on_unit_change(unit, None)
                    self._pollers[unit.line.device].wake()

    async def _supervise(self) -> None:
        """Tell of failures that have lasted, and of what an endpoint has proved to need."""
        lasting_s = min(_LASTING_TIMEOUTS * self._settings.timeout_s, _LASTING_AT_MOST_S)
        told: dict[ModbusChannel, dict[str, float | bool]] = {}
        while True:
            await asyncio.sleep(self._tick_s)
            for unit in self._set_aside - self._down:
                if unit.failing_since is not None and time.monotonic() - unit.failing_since > lasting_s:
                    self._on_unit_change(unit, unit.problem)
            for channel in self._channels:
                if (learnt := channel.needs.as_settings()) and learnt != told.get(channel):
                    told[channel] = learnt
                    log.info("Modbus adapted", link=str(channel.endpoint), **learnt)

    def _on_alarm(self, device: Device, text: str, active: bool) -> None:
        self._deliver(LinkAlarm(time.time(), device, text, active))

    def _on_unit_change(self, unit: Unit, problem: str | None) -> None:
        if (unit in self._down) == (problem is not None):
            return
        self._down ^= {unit}
        device, link = unit.line.device, str(unit.line)
        if problem:
            log.warning("device unreachable", device=device.id, link=link, problem=problem)
        else:
            log.info("device answers again", device=device.id, link=link)
        if unit.line.essential:
            self._deliver(LinkChanged(time.time(), link, problem is None, (device,)))

    def _on_change(self, channel: ModbusChannel, up: bool) -> None:
        link, units = str(channel.endpoint), self._channels[channel]
        if up:
            log.info("Modbus connected", link=link)
        else:
            log.warning("Modbus unreachable", link=link, problem=channel.problem)
        if devices := tuple(unit.line.device for unit in units if unit.line.essential and unit not in self._down):
            self._deliver(LinkChanged(time.time(), link, up, devices))
        if not up:
            return
        for unit in units:
            self._pollers[unit.line.device].wake()


def _has_tripped(before: Report | None, now: Report) -> bool:
    if not (isinstance(before, SwitchReport) and isinstance(now, SwitchReport)):
        return False
    return (before.closed and not now.closed) or bool(now.lockout and not before.lockout)
