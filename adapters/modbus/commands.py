"""Carrying out a command on one device. A write is repeated only after a read-back has shown that nothing moved."""

import asyncio
import time
from contextlib import suppress

from ...agent.control.effects import Command
from ...agent.control.events import CommandResult, SwitchReport
from ...agent.runtime.log import log
from ..points import Dropped, Report, refused, unsent
from .connection import ExceptionReply, ModbusLinkError, RequestNotSent
from .poller import Poller, status_of
from .pulses import Pulses
from .unit import NotReady, Unit
from .writes import ModbusWrite, writes_for

_MOST_TRIES = 3
_MOST_PUT_OFF = 3
_AFTER_BUSY_S = 0.5
_AFTER_GATEWAY_ERROR_S = 2.0  # long enough for a breaker to move, and for a motor to leave its contact
_LONGEST_READ_BACK_S = 10.0
_BETWEEN_READ_BACKS_S = 0.05


class CommandRefused(ModbusLinkError):
    """The device certainly did not act, and asking again is of no use."""


class Commander:
    """Writes one device's commands, and reads back what they did."""

    def __init__(self, poller: Poller, pulses: Pulses) -> None:
        self._poller, self._pulses = poller, pulses
        self._one_at_a_time = asyncio.Lock()
        self._newest: Command | None = None
        self._put_off = 0
        """How many commands running the device was not ready for."""

    async def carry_out(self, command: Command) -> CommandResult | None:
        """None if only the device's next reports can tell what it did."""
        units = [unit for unit in self._poller.units if unit.line.profile.writes(command.action)]
        if not units:
            return refused(command, f"its profile has no {command.action} command")
        self._newest, before = command, self._poller.last
        async with self._one_at_a_time:
            # Only a reset goes to more than one unit.
            errors = [await self._try(unit, command, before) for unit in units]
        self._poller.watch()
        self._put_off = self._put_off + 1 if all(isinstance(error, NotReady) for error in errors) else 0
        if self._put_off >= _MOST_PUT_OFF:
            return refused(command, f"{errors[0]}, for {self._put_off} commands running")
        if all(isinstance(error, RequestNotSent) for error in errors):
            return unsent(command, str(errors[0]))
        if all(isinstance(error, RequestNotSent | CommandRefused) for error in errors):
            return refused(command, str(errors[0]))
        if any(errors):
            log.warning("command unanswered", command=command.id, problem=str(next(filter(None, errors))))
            return None
        return CommandResult(time.time(), command.device, command.id, ok=True)

    async def _try(self, unit: Unit, command: Command, before: Report | None) -> ModbusLinkError | None:
        doubt: ModbusLinkError | None = None  # once a write may have been carried out, no later refusal undoes that
        tries = 0
        while True:
            try:
                await self._operate(unit, command)
                return None
            except NotReady as error:
                failure, watch_s = doubt or error, _AFTER_BUSY_S
            except ModbusLinkError as error:
                if not (isinstance(error, ExceptionReply) and error.is_from_gateway and self._shows(command, before)):
                    return doubt or error
                failure = doubt = error
                watch_s = _AFTER_GATEWAY_ERROR_S
            if (tries := tries + 1) == _MOST_TRIES or before is None:
                return failure
            try:
                if not await self._stays_as_it_was(command, before, watch_s):
                    return failure
            except Dropped as change:
                return ModbusLinkError(f"{failure}, and then {change}")

    def _shows(self, command: Command, before: Report | None) -> bool:
        """Whether a read-back can rule out that the command was carried out, where a second one could do harm.

        A switch that reads open after a close may be travelling, or may have closed onto a fault and tripped.
        """
        if command.action != "close":
            return True
        points = {point.name for unit in self._poller.units for point in unit.line.profile.points}
        shows_trip = isinstance(before, SwitchReport) and before.fault is False and before.lockout is False
        return shows_trip and {"closed", "opened"} <= points

    async def _stays_as_it_was(self, command: Command, before: Report, watch_s: float) -> bool:
        """Whether to write again. Raises `Dropped` if the switch has changed, or is between its contacts."""
        until = time.monotonic() + watch_s
        with suppress(TimeoutError):
            async with asyncio.timeout(min(command.expires - time.time(), _LONGEST_READ_BACK_S)):
                while True:
                    is_last = time.monotonic() >= until
                    report = await self._poller.read_back()
                    if isinstance(report, SwitchReport) and status_of(report) != status_of(before):
                        raise Dropped("changed", "its state changed")
                    if self._newest is not command or (report and (report.tagged or report.local)):
                        return False
                    if report and is_last:
                        return True
                    await asyncio.sleep(_BETWEEN_READ_BACKS_S)
        return False

    async def _operate(self, unit: Unit, command: Command) -> None:
        """Each write is sent once. Raises NotSent or Refused if the device certainly did not act, else LinkError."""
        try:
            selects, writes = writes_for(unit.line, command)
        except ValueError as error:
            raise CommandRefused(str(error)) from None
        try:
            for write in selects:
                await self._write(unit, write, command.expires)
            if selects and not await unit.is_selected():
                raise CommandRefused("it does not show as selected")
        except (RequestNotSent, CommandRefused):
            raise
        except ModbusLinkError as error:
            lasting = isinstance(error, ExceptionReply) and not error.is_passing
            raise (CommandRefused if lasting else NotReady)(f"before operating: {error}") from None
        for number, write in enumerate(writes):
            try:
                await self._write(unit, write, command.expires)
            except ModbusLinkError as error:
                if number:
                    raise ModbusLinkError(f"after its first write: {error}") from None
                if isinstance(error, ExceptionReply) and error.did_nothing:
                    raise (NotReady if error.is_passing else CommandRefused)(str(error)) from None
                raise

    async def _write(self, unit: Unit, write: ModbusWrite, expires: float) -> None:
        if not await self._pulses.all_off(unit, expires - time.time()):
            raise NotReady("the output of its last command has not been released")
        if write.point.pulse_s:
            await self._pulses.turn_on(unit, write, expires)
        else:
            await unit.write(write, expires)
