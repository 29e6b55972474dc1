"""Reading and timing the devices of a link that cannot operate them."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from ....agent.control.effects import Poll
from ....agent.control.events import FieldEvent
from ....agent.grid.state import Device
from ...cancelling import in_background
from ...points import Report, device_of
from ..observed import Observed, ReadFailure, SiteSurvey
from .link import StationLink
from .reporter import Reporter

_ROUNDS = 3


async def probe_stations(survey: SiteSurvey, link: StationLink, wait_s: float, *, rounds: int = _ROUNDS) -> None:
    """`wait_s` bounds each wait for which nothing at all is heard."""
    seen = {device: _observed(reporter) for device, reporter in link.reporters.items()}
    survey.devices |= seen
    asked: dict[Device, float] = {}
    heard, drops, began = asyncio.Event(), Counter[str](), time.monotonic()

    def hear(event: FieldEvent) -> None:
        if isinstance(event, Report):
            own = seen[device := device_of(event)]
            if own.report is None or device in asked:  # one that keeps talking must not keep the probe waiting
                heard.set()
            own.report = event
            if event.ts is not None:
                own.stamped_ahead_s = event.ts - event.at
            if device in asked:
                own.round_trips_s.append(time.monotonic() - asked.pop(device))
        else:
            heard.set()

    async def until(done: Callable[[], bool]) -> None:
        with suppress(TimeoutError):
            while not done():
                heard.clear()
                await asyncio.wait_for(heard.wait(), wait_s)

    def is_settled(reporter: Reporter) -> bool:
        stations = [station.up for _, station in reporter.parts]
        return None not in stations and bool(seen[reporter.device].report or reporter.unknown or not all(stations))

    async with in_background(link.run(hear, lambda cause: drops.update([cause]))):
        await until(lambda: all(map(is_settled, link.reporters.values())))
        for _ in range(rounds):
            asked = {device: time.monotonic() for device, own in seen.items() if own.report}
            await link.poll(Poll("doctor", tuple(asked)))
            await until(lambda: not asked)  # noqa: B023
        survey.listened_s = max(survey.listened_s, time.monotonic() - began)
        _take_findings(survey, link, polled=bool(rounds))
    if drops["junk"]:
        survey.junk[" and ".join(channel.name for channel in link.channels[:3])] = drops["junk"]


def _observed(reporter: Reporter) -> Observed:
    profiles = [line.profile for line, _ in reporter.parts]
    where = " and ".join(dict.fromkeys(station.name for _, station in reporter.parts))
    actions = frozenset(action for profile in profiles for action in profile.actions)
    return Observed(where, actions, any(profile.named("trip_target") for profile in profiles))


def _take_findings(survey: SiteSurvey, link: StationLink, *, polled: bool) -> None:
    for channel in link.channels:
        if not channel.up:
            survey.dead_links[channel.name] = channel.problem or "it does not answer"
    for device, reporter in link.reporters.items():
        own = survey.devices[device]
        if any(line.essential and not station.channel.up for line, station in reporter.parts):
            survey.cut_off.add(device)
        silent = (station for _, station in reporter.parts if station.channel.up and station.up is False)
        own.failures = [ReadFailure(f"{station.name}: {station.problem}") for station in dict.fromkeys(silent)]
        if reporter.unknown:
            own.report, own.dropped["bad_quality"] = None, reporter.unknown
        elif own.report:
            own.gaps, own.answers_polls = reporter.gaps(), bool(own.round_trips_s) if polled else None
