"""Reading each Modbus device until its endpoint's needs are known, and timing a round."""

import asyncio
import time
from contextlib import AsyncExitStack

from pymodbus.constants import ExcCodes

from ...agent.grid.state import Device
from ..cancelling import in_background, raise_if_cancelled
from ..field.observed import Observed, ObservedEndpoint, ReadFailure, SiteSurvey
from ..points import Dropped
from .channel import ModbusChannel, Rank
from .connection import ExceptionReply, ModbusLinkError
from .poller import report_of, units_by_device
from .unit import Sample, Unit

_MOST_PASSES = 6
_MOST_PATIENT_READS = 3  # enough to show that an endpoint is slow, and each dead unit costs a long wait
_LEARNING_ROUNDS = 2


class _Reader:
    def __init__(self) -> None:
        self.outcomes: dict[Unit, Sample | ModbusLinkError] = {}
        self.took_s: dict[Unit, float] = {}

    async def round_s(self, channel: ModbusChannel, units: list[Unit]) -> float:
        """How long those that answer take to be read once."""
        for number in range(_MOST_PASSES):
            failing, before = self._failing(units), channel.needs.as_settings()
            await asyncio.gather(*map(self._read, failing))
            if number == 0:
                for unit in self._failing(units)[:_MOST_PATIENT_READS]:
                    await self._read(unit, patient=True)
            if self._failing(units) == failing and channel.needs.as_settings() == before:
                break
        answering = [unit for unit in units if not isinstance(self.outcomes[unit], ModbusLinkError)]
        for _ in range(_LEARNING_ROUNDS + 1):
            began = time.monotonic()
            await asyncio.gather(*map(self._read, answering))
        return time.monotonic() - began

    def _failing(self, units: list[Unit]) -> list[Unit]:
        return [unit for unit in units if not isinstance(self.outcomes.get(unit), dict)]

    async def _read(self, unit: Unit, *, patient: bool = False) -> None:
        try:
            sample = await (unit.read(Rank.POLLED, tries=1, patient=True) if patient else unit.read())
        except ModbusLinkError as error:
            self.outcomes[unit] = error
        else:
            now = time.monotonic()
            self.outcomes[unit] = sample
            self.took_s[unit] = now - min((part.began for part in sample.values()), default=now)
        raise_if_cancelled()


async def survey_modbus(survey: SiteSurvey, channels: dict[ModbusChannel, list[Unit]], poll_s: float) -> None:
    reader, period_s = _Reader(), dict[ModbusChannel, float]()

    async def read_all(channel: ModbusChannel, units: list[Unit]) -> None:
        period_s[channel] = max(await reader.round_s(channel, units), poll_s)
        link, devices = str(channel.endpoint), tuple(dict.fromkeys(unit.line.device for unit in units))
        if channel.up:
            survey.endpoints[link] = ObservedEndpoint(period_s[channel], devices, channel.needs.as_settings())
        else:
            survey.dead_links[link] = f"it cannot be opened: {channel.problem}"
            survey.cut_off.update(unit.line.device for unit in units if unit.line.essential)

    async with AsyncExitStack() as stack:
        for channel in channels:
            await stack.enter_async_context(in_background(channel.run()))
        await asyncio.gather(*(read_all(channel, units) for channel, units in channels.items()))
    for device, units in units_by_device(channels).items():
        seen = survey.devices[device] = _observe(device, {unit: reader.outcomes[unit] for unit in units})
        if seen.report:
            seen.answers_polls, seen.by_exception = True, False
            seen.round_trips_s = [sum(reader.took_s.get(unit, 0.0) for unit in units)]
            seen.period_s = max(period_s[unit.channel] for unit in units)


def _observe(device: Device, outcomes: dict[Unit, Sample | ModbusLinkError]) -> Observed:
    profiles = [unit.line.profile for unit in outcomes]
    actions = frozenset(action for profile in profiles for action in profile.actions)
    where = " and ".join(str(unit.line) for unit in outcomes)
    seen = Observed(where, actions, any(profile.named("trip_target") for profile in profiles))
    samples = {unit: None if isinstance(got, ModbusLinkError) else got for unit, got in outcomes.items()}
    seen.failures = [_failure(unit, got) for unit, got in outcomes.items() if isinstance(got, ModbusLinkError)]
    if not any(sample is None and unit.line.essential for unit, sample in samples.items()):
        try:
            seen.report = report_of(device, samples)
        except Dropped as dropped:
            seen.dropped[dropped.cause] = str(dropped)
    return seen


def _failure(unit: Unit, error: ModbusLinkError) -> ReadFailure:
    is_unknown_register = isinstance(error, ExceptionReply) and error.code == ExcCodes.ILLEGAL_ADDRESS
    return ReadFailure(f"{unit.line}: {error}", is_unknown_register)
