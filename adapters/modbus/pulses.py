"""Outputs that the agent turns on and must turn off again. A close coil that is left on could close again."""

import asyncio
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Literal
from urllib.parse import quote, unquote

from ...agent.grid.state import Device
from ...agent.runtime.log import log
from ..cancelling import raise_if_cancelled
from .connection import ExceptionReply, ModbusLinkError, RequestNotSent
from .registers import ModbusPoint
from .unit import Unit
from .writes import ModbusWrite, release_of

OnAlarm = Callable[[Device, str, bool], None]
"""Takes the device, a text, and whether the alarm is active."""

_Fate = Literal["on", "off", "unknown"]

_ALARM_AFTER_S = 3.0
_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.1, 4.0
_STRAGGLER_S = 1.0
_RUN_ON_AT_STOP_S, _RELEASE_AT_STOP_S = 1.0, 7.0


class Pulses:
    """Each pulse has a task of its own, which outlives the command and ends only once the output is off."""

    def __init__(self, folder: Path | None, on_alarm: OnAlarm) -> None:
        """`folder` holds an empty file for each output that may be on, for the next run if this one is killed."""
        self._folder, self._on_alarm = folder, on_alarm
        self._held: dict[Unit, tuple[ModbusPoint, asyncio.Task[None]]] = {}
        self._stuck: set[Unit] = set()
        self._stopping = False
        self._cut_short = asyncio.Event()

    def start(self, units: Iterable[Unit]) -> None:
        """Release what an earlier run left on."""
        self._stopping = False
        self._cut_short.clear()
        left = {path.name for path in self._folder.glob("*")} if self._folder else set()
        if left:
            for unit in units:
                for point in unit.line.profile.points:
                    if point.pulse_s and (name := _file_name(unit, point)) in left:
                        left.remove(name)
                        self._stuck.add(unit)  # that run may have raised the alarm, and this one must clear it
                        self._hold(unit, point).set_result("unknown")
        for name in sorted(left):
            log.error("output left on", output=unquote(name), problem="it is no longer a pulse in the point map")

    async def stop(self) -> None:
        self._stopping = True
        for wait_s in (_RUN_ON_AT_STOP_S, _RELEASE_AT_STOP_S):
            if self._held:
                await asyncio.wait([task for _, task in self._held.values()], timeout=wait_s)
            self._cut_short.set()
        while self._held:
            unit, (point, task) = self._held.popitem()
            self._raise_alarm(unit, point, "the agent is stopping")
            task.cancel()
            await asyncio.wait([task])

    async def all_off(self, unit: Unit, within_s: float) -> bool:
        if unit in self._held:
            await asyncio.wait([self._held[unit][1]], timeout=max(within_s, 0))
        return unit not in self._held

    async def turn_on(self, unit: Unit, write: ModbusWrite, expires: float) -> None:
        """Call once `all_off`. It returns when the output is on, and raises what `Unit.write` does."""
        if self._stopping:
            raise RequestNotSent("the agent is stopping")
        written = self._hold(unit, write.point)
        fate: _Fate = "off"
        try:
            await self._remember(unit, write.point)
            fate = "unknown"
            await unit.write(write, expires)
            fate = "on"
        except ModbusLinkError as error:
            if isinstance(error, RequestNotSent) or (isinstance(error, ExceptionReply) and error.did_nothing):
                fate = "off"
            raise
        finally:
            if not written.done():
                written.set_result(fate)

    def _hold(self, unit: Unit, point: ModbusPoint) -> asyncio.Future[_Fate]:
        written: asyncio.Future[_Fate] = asyncio.get_running_loop().create_future()
        self._held[unit] = point, asyncio.create_task(self._see_out(unit, point, written))
        return written

    async def _see_out(self, unit: Unit, point: ModbusPoint, written: asyncio.Future[_Fate]) -> None:
        fate = await written
        if fate == "on":
            await self._wait(point.pulse_s or 0)
        elif fate == "unknown":
            # The write may still be in a gateway's queue, where a release on another connection could overtake it.
            await self._release(unit, point)
            await asyncio.sleep(_STRAGGLER_S)
        if fate != "off":
            await self._release(unit, point)
        self._held.pop(unit, None)
        if self._folder:
            with suppress(OSError):  # the next run then releases it once more
                (self._folder / _file_name(unit, point)).unlink()
        self._clear_alarm(unit, point)

    async def _release(self, unit: Unit, point: ModbusPoint) -> None:
        """The one write that is repeated with no read-back, since it moves nothing."""
        problem, wait_s = "no answer", _FIRST_WAIT_S
        alarm = asyncio.get_running_loop().call_later(_ALARM_AFTER_S, lambda: self._raise_alarm(unit, point, problem))
        try:
            while True:
                try:
                    return await unit.write(release_of(point))
                except ModbusLinkError as error:
                    problem = str(error)
                raise_if_cancelled()
                await (asyncio.sleep(_FIRST_WAIT_S) if self._stopping else self._wait(wait_s))
                wait_s = min(2 * wait_s, _LONGEST_WAIT_S)
        finally:
            alarm.cancel()

    async def _wait(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._cut_short.wait()

    async def _remember(self, unit: Unit, point: ModbusPoint) -> None:
        if self._folder:
            try:
                await asyncio.to_thread(_create_durably, self._folder / _file_name(unit, point))
            except OSError as error:
                raise RequestNotSent(f"its pulse cannot be recorded in {self._folder}: {error.strerror}") from None

    def _raise_alarm(self, unit: Unit, point: ModbusPoint, problem: str) -> None:
        self._stuck.add(unit)
        device = unit.line.device
        text = f"the {point.name} output of {device.id} was not released, and may still be on ({problem})"
        log.error("output left on", device=device.id, link=str(unit.line), text=text)
        self._on_alarm(device, text, True)

    def _clear_alarm(self, unit: Unit, point: ModbusPoint) -> None:
        if unit not in self._stuck:
            return
        self._stuck.remove(unit)
        device = unit.line.device
        text = f"the {point.name} output of {device.id} has been released"
        log.info("output released", device=device.id, link=str(unit.line), text=text)
        if all(other.line.device != device for other in self._stuck):
            self._on_alarm(device, text, False)


def _file_name(unit: Unit, point: ModbusPoint) -> str:
    return quote(f"{unit.line.endpoint} unit {unit.line.unit} {point.table} {point.address}.{point.bit}", safe=" ")


def _create_durably(path: Path) -> None:
    path.parent.mkdir(exist_ok=True)
    path.touch()
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
