"""Listening to the devices on MQTT, and then polling them.

A state message does not say whether it answers a poll. So each device's own rhythm is learnt first, and only a report
that breaks that rhythm counts as an answer.
"""

import asyncio
import math
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from secrets import token_hex

from ...agent.control.timing import Timing
from ...agent.grid.state import Device
from ..cancelling import in_background
from ..field.observed import Observed, SiteSurvey
from ..points import Dropped, Report
from .polls import BETWEEN_SLICES_S, SLICE
from .routes import TopicRoutes
from .session import Session
from .settings import MqttSettings

_MOST_STRAY_TOPICS = 20
_CONNECT_WITHIN_S = 15.0
_REPORTS_FOR_A_PERIOD = 3
_POLL_ROUNDS = 3
_EARLY = 0.7  # a report within this share of its shortest period was not due
_ROOM_TO_ANSWER_S = 0.2
_CONTROL_ROUND = 2  # times as long as the last


@dataclass
class _Arrivals:
    """One device's, on our clock."""

    reports: list[float] = field(default_factory=list)
    unasked: list[float] = field(default_factory=list)
    """Those before our first poll that followed nobody else's."""
    polls: list[float] = field(default_factory=list)
    asked_by_another: bool = False


class MqttSurvey:
    """What `doctor` runs on MQTT. It cannot operate a device."""

    def __init__(
        self,
        survey: SiteSurvey,
        settings: MqttSettings,
        routes: TopicRoutes,
        timings: Mapping[Device, Timing],
        wait_s: float,
    ) -> None:
        self._survey, self._settings, self._routes = survey, settings, routes
        self._timings, self._wait_s = timings, wait_s
        self._arrivals = {device: _Arrivals() for device in routes.devices}
        self._pollable = [device for device in routes.devices if routes.can_poll(device)]
        self._by_poll_topic: dict[str, list[Device]] = {}
        for device in self._pollable:
            self._by_poll_topic.setdefault(routes.poll(device, "")[0], []).append(device)
        own_polls = [routes.topics.every("poll")] if settings.polls else []
        sites_polls = [topic for topic in self._by_poll_topic if not topic.startswith(f"{routes.topics.root}/")]
        self._session = Session(settings, routes.subscriptions, "doctor", optional=[*own_polls, *sites_polls])
        self._problem: str | None = "no answer"
        self._changed, self._all_heard = asyncio.Event(), asyncio.Event()
        self._awaited: set[Device] = set()
        self._polling = self._polls_passed = False

    async def run(self) -> None:
        survey, routes, broker = self._survey, self._routes, str(self._settings.broker)
        for device in routes.devices:
            where, actions = routes.state_topic(device), routes.actions(device)
            survey.devices[device] = Observed(where, actions, routes.has_trip_target(device))
        async with in_background(self._session.run(self._receive, self._on_change)):
            with suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), _CONNECT_WITHIN_S)
            if self._problem:
                hint = "; with no url this is the agent's own broker, so start the agent first"
                self._give_up(self._problem + ("" if self._settings.url else hint))
                return
            await self._listen()
            if self._pollable and (blocked := await self._poll()):
                survey.polls_blocked[broker] = blocked
        if routes.devices and not any(seen.report or seen.dropped for seen in survey.devices.values()):
            example = routes.state_topic(routes.devices[0])
            silence = f"no device reported in {survey.listened_s:.0f} s, on topics such as {example}"
            self._give_up(f"{silence}; check the network's name and the broker's access rules")

    def _give_up(self, problem: str) -> None:
        self._survey.dead_links[str(self._settings.broker)] = problem
        self._survey.cut_off.update(self._routes.devices)

    async def _listen(self) -> None:
        began = time.time()
        self._awaited = set(self._arrivals)
        await self._until_all_heard()
        ended = time.time()
        self._survey.listened_s = ended - began
        for device, arrivals in self._arrivals.items():
            seen = self._survey.devices[device]
            seen.silence_s = max(b - a for a, b in pairwise([began, *arrivals.unasked, ended]))
            if len(arrivals.unasked) > 1:
                seen.period_s, seen.by_exception = max(b - a for a, b in pairwise(arrivals.unasked)), False

    async def _poll(self) -> str | None:
        """The sign, if any, that the broker does not let polls through."""
        self._polling = True
        self._changed.clear()
        expected, round_s = set(self._pollable), 0.0
        for _ in range(_POLL_ROUNDS):
            began = time.time()
            await self._send_polls(expected)
            await self._until_all_heard()
            if self._changed.is_set():
                return "the connection was lost straight after polls"
            expected -= self._awaited
            round_s = time.time() - began
        # A device with a long period fills each round with a routine report. It then also fills one with no polls.
        control_began = time.time()
        if any(self._survey.devices[device].period_s is None for device in expected):
            await asyncio.sleep(_CONTROL_ROUND * round_s)
        verdicts = {device: self._judge(device, control_began) for device in self._pollable}
        if not (self._polls_passed or any(verdicts.values())):
            return "no poll was seen to pass the broker, and none was answered"
        for device, answers in verdicts.items():
            seen = self._survey.devices[device]
            seen.answers_polls = answers
            if answers and not self._arrivals[device].unasked and seen.silence_s >= self._timings[device].answer_s:
                seen.by_exception = True
        return None

    async def _send_polls(self, expected: Collection[Device]) -> None:
        poll_id, sent = f"doctor-{token_hex(4)}", dict[tuple[str, bytes], float]()
        self._awaited = set()
        for number, device in enumerate(self._pollable, 1):
            if (connection := self._session.connection) is None or self._changed.is_set():
                return
            if (message := self._routes.poll(device, poll_id)) not in sent:  # a gateway's devices may share one
                sent[message] = time.time()
                self._survey.polls_sent += connection.post(*message)
            arrivals = self._arrivals[device]
            arrivals.polls.append(sent[message])
            if device in expected and max(arrivals.reports[-1:], default=0) < sent[message]:
                self._awaited.add(device)
            if number % SLICE == 0:
                await asyncio.sleep(BETWEEN_SLICES_S)

    def _judge(self, device: Device, control_began: float) -> bool | None:
        """Whether it answers polls. It notes the round trips."""
        arrivals, seen = self._arrivals[device], self._survey.devices[device]
        rounds = [
            (sent, next((at for at in arrivals.reports if sent <= at < ended), None))
            for sent, ended in pairwise([*arrivals.polls, control_began])
        ]
        if seen.period_s is None:
            if not any(at >= arrivals.polls[0] for at in arrivals.reports):
                return False
            if arrivals.reports[-1] >= control_began or any(answer is None for _, answer in rounds):
                return None
            seen.round_trips_s = [at - sent for sent, at in rounds if at is not None]
            return True
        early_s, ignored = _EARLY * min(b - a for a, b in pairwise(arrivals.unasked)), False
        if early_s < _ROOM_TO_ANSWER_S:
            return None
        for sent, answer in rounds:
            due = max(at for at in arrivals.reports if at < sent) + early_s
            if answer is not None and answer < due:
                seen.round_trips_s.append(answer - sent)
            else:
                ignored |= due - sent > _ROOM_TO_ANSWER_S
        return True if seen.round_trips_s else False if ignored else None

    async def _until_all_heard(self) -> None:
        self._all_heard.clear()
        if self._awaited and not (self._polling and self._changed.is_set()):
            with suppress(TimeoutError):
                await asyncio.wait_for(self._all_heard.wait(), self._wait_s)

    def _on_change(self, problem: str | None) -> None:
        self._problem = problem
        self._changed.set()
        if self._polling:
            self._all_heard.set()

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        survey, routes, now = self._survey, self._routes, time.time()
        if topic == routes.topics.inhibit:
            survey.inhibit = routes.read_inhibit(now, payload)
            return
        if topic in self._by_poll_topic and not retained:
            self._polls_passed |= self._polling
            for device in self._by_poll_topic[topic]:
                self._arrivals[device].asked_by_another = True
        outcomes = routes.read(now, topic, payload, retained)
        stray = not outcomes and topic.startswith(routes.topics.root) and topic.endswith("/state")
        if stray and len(survey.stray_topics) < _MOST_STRAY_TOPICS:
            survey.stray_topics.add(topic)
        for device, outcome in outcomes:
            if isinstance(outcome, Dropped):
                survey.devices[device].dropped[outcome.cause] = str(outcome)
            elif isinstance(outcome, Report):
                self._take(device, outcome)

    def _take(self, device: Device, report: Report) -> None:
        seen, arrivals = self._survey.devices[device], self._arrivals[device]
        seen.previous, seen.report = seen.report, report
        if report.ts is not None:
            so_far_s = -math.inf if seen.stamped_ahead_s is None else seen.stamped_ahead_s
            seen.stamped_ahead_s = max(so_far_s, report.ts - report.at)
        arrivals.reports.append(report.at)
        if not (self._polling or arrivals.asked_by_another):
            arrivals.unasked.append(report.at)
        arrivals.asked_by_another = False
        if self._polling or len(arrivals.unasked) >= _REPORTS_FOR_A_PERIOD:
            self._awaited.discard(device)
            if not self._awaited:
                self._all_heard.set()
