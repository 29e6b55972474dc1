"""The agent's link to devices on MQTT."""

import asyncio
import time
from collections.abc import Iterable

import aiomqtt

from ...agent.control.effects import Command, Poll, PublishPlan, PublishStatus
from ...agent.control.events import LinkChanged
from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ...agent.runtime.log import log
from ...agent.runtime.ports import CountDrop, Deliver
from ..cancelling import in_background
from ..points import Dropped, Report, refused, unsent
from .payloads import encode
from .polls import POLLS_REFUSED, PollQueue
from .routes import Outcome, TopicRoutes
from .session import Session
from .settings import MqttSettings


class MqttLink:
    """Carries reports, polls and commands between the agent and one broker."""

    def __init__(self, grid: Grid, settings: MqttSettings, devices: Iterable[Device] | None = None) -> None:
        """It carries `devices`, by default all."""
        self._settings = settings
        self._routes = TopicRoutes(grid, settings, devices)
        self._polls = PollQueue(self._routes)
        self._session = Session(settings, self._routes.subscriptions, "agent")
        self._deliver: Deliver = lambda _: None
        self._up: bool | None = None
        self._unknown: set[Device] = set()
        self._status: PublishStatus | None = None
        self._unsent_plan: PublishPlan | None = None

    def carries(self, device: Device) -> bool:
        return self._routes.carries(device)

    async def run(self, deliver: Deliver, count_drop: CountDrop) -> None:
        inhibit_topic = self._routes.topics.inhibit

        def hand_over(outcome: Outcome) -> None:
            if isinstance(outcome, Dropped):
                count_drop(outcome.cause)
            elif outcome:
                deliver(outcome)

        def receive(topic: str, payload: bytes, retained: bool) -> None:
            if topic == inhibit_topic:
                hand_over(self._routes.read_inhibit(time.time(), payload))
                return
            outcomes = self._routes.read(time.time(), topic, payload, retained)
            if not outcomes:
                count_drop("retained" if retained else "unknown_device")
            for device, outcome in outcomes:
                hand_over(outcome)
                if isinstance(outcome, Report):
                    self._polls.heard(device)
                    if self._routes.wants_poll(device):
                        self._polls.ask("after-change", [device])
                    self._tell_of_quality(device, is_good=True)
                elif isinstance(outcome, Dropped) and outcome.cause == "bad_quality":
                    self._tell_of_quality(device, is_good=False)

        self._deliver = deliver
        try:
            async with in_background(self._repeat_status()):
                await self._session.run(receive, self._on_change, self._will)
        finally:
            self._polls.disconnected()

    async def send(self, command: Command) -> None:
        message, connection = self._routes.command(command), self._session.connection
        if message is None:
            self._deliver(refused(command, f"its profile has no {command.action} command"))
            return
        if time.time() >= command.expires:
            reason = "it had expired"
        elif connection is None:
            reason = "the broker is not connected"
        elif not connection.post_now(*message):
            reason = "the broker is not taking messages"
        else:
            return
        self._deliver(unsent(command, reason))

    async def poll(self, poll: Poll) -> None:
        self._polls.ask(poll.id, poll.devices)

    async def announce(self, news: PublishPlan | PublishStatus) -> None:
        if isinstance(news, PublishStatus):
            self._status = news
            self._publish_status()
        else:
            self._unsent_plan = news
            self._publish_plan()

    def _tell_of_quality(self, device: Device, *, is_good: bool) -> None:
        """Its silence would be taken to mean that nothing has changed."""
        if (device in self._unknown) == is_good:
            self._unknown ^= {device}
            self._deliver(LinkChanged(time.time(), f"{device.id} at {self._settings.broker}", is_good, (device,)))

    def _on_change(self, problem: str | None) -> None:
        broker, up = str(self._settings.broker), problem is None
        if connection := self._session.connection:
            log.info("broker connected", broker=broker)
            self._polls.connected(connection)
            self._publish_status()
            self._publish_plan()
        else:
            log.warning("broker unreachable", broker=broker, problem=problem)
            self._routes.forget()
            refused_before = self._polls.refused
            self._polls.disconnected()
            if self._polls.refused and not refused_before:
                log.warning("polls stopped", broker=broker, problem=POLLS_REFUSED)
        if up != self._up:
            self._up = up
            self._deliver(LinkChanged(time.time(), broker, up, self._routes.devices))

    def _will(self) -> aiomqtt.Will:
        offline = {"online": False, "mode": self._status.mode if self._status else "off"}
        return aiomqtt.Will(self._routes.topics.status, encode(offline), qos=1, retain=True)

    def _publish_status(self) -> None:
        if self._status and (connection := self._session.connection):
            status = {"online": True, **vars(self._status), "ts": time.time()}
            connection.post(self._routes.topics.status, encode(status), qos=1, retain=True)

    def _publish_plan(self) -> None:
        if (news := self._unsent_plan) and (connection := self._session.connection):
            plan = {**news.plan.to_json(), "plan_id": news.plan_id, "incident": news.incident}
            if connection.post(self._routes.topics.plan, encode(plan), qos=1):
                self._unsent_plan = None

    async def _repeat_status(self) -> None:
        """After a power cut, the broker may publish the will of the agent's last run over this run's status."""
        while True:
            await asyncio.sleep(self._settings.keepalive_s)
            self._publish_status()
