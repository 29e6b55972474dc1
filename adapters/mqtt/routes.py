"""Which topic belongs to which device, whether the topics are feedermend's or a site's own."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from types import MethodType
from typing import NamedTuple

from ...agent.control.effects import Command
from ...agent.control.events import FieldEvent, InhibitReport
from ...agent.errors import InputError, Problem
from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ..points import ACTIONS, Dropped, field_devices, nominal_kv
from .mapping import SiteDevice
from .payloads import command_message, decode, encode, read_inhibit, read_result, read_state
from .settings import MqttSettings
from .topics import Topics


class TopicRoute(NamedTuple):
    device: Device
    read: Callable[[float, object], FieldEvent | None]
    takes_text: bool = False


Outcome = FieldEvent | Dropped | None
"""None is a point of a device that has more to say."""


class TopicRoutes:
    """Turns a topic's message into events, and a command or a poll into a message."""

    def __init__(self, grid: Grid, settings: MqttSettings, devices: Iterable[Device] | None = None) -> None:
        self.devices = tuple(field_devices(grid) if devices is None else devices)
        self._carried = frozenset(self.devices)
        self.topics = Topics(grid.name)
        self._most_bytes = settings.max_payload_bytes
        self._polls = settings.polls
        self._mapped = _mapped_devices(grid, settings, self._carried)
        self._incoming: dict[str, tuple[TopicRoute, ...]] = {}
        for device, site in self._mapped.items():
            for topic in site.state_topics:
                self._add(topic, TopicRoute(device, partial(site.read_state, topic), topic in site.bare_topics))
            if site.result_topic:
                self._add(site.result_topic, TopicRoute(device, site.read_result))
        self.subscriptions = [self.topics.every("state"), self.topics.every("result"), *self._incoming]
        for device in self.devices:
            if device not in self._mapped:  # a bound method is a third of the size of a partial
                self._add(self.topics.of(device, "state"), TopicRoute(device, MethodType(read_state, device)))
                self._add(self.topics.of(device, "result"), TopicRoute(device, MethodType(read_result, device)))

    def _add(self, topic: str, route: TopicRoute) -> None:
        self._incoming[topic] = (*self._incoming.get(topic, ()), route)

    def read(self, at: float, topic: str, payload: bytes, retained: bool) -> list[tuple[Device, Outcome]]:
        """What the message says of each device on its topic; nothing if there is none. The cheap checks come first."""
        routes = self._incoming.get(topic)
        if routes is None:
            return []
        try:
            if retained:
                raise Dropped("retained", "it is a retained message, of unknown age")
            message = self._decode(payload, routes)
        except Dropped as dropped:
            return [(route.device, dropped.with_traceback(None)) for route in routes]
        outcomes: list[tuple[Device, Outcome]] = []
        for route in routes:
            try:
                outcomes.append((route.device, route.read(at, message)))
            except Dropped as dropped:
                outcomes.append((route.device, dropped.with_traceback(None)))
        return outcomes

    def read_inhibit(self, at: float, payload: bytes) -> InhibitReport | Dropped:
        """A retained one counts: the input stands until SCADA changes it."""
        try:
            return read_inhibit(at, self._decode(payload))
        except Dropped as dropped:
            return dropped.with_traceback(None)

    def _decode(self, payload: bytes, routes: Sequence[TopicRoute] = ()) -> object:
        if len(payload) > self._most_bytes:
            raise Dropped("oversized", f"it is larger than the limit of {self._most_bytes:,} bytes")
        try:
            return decode(payload)
        except Dropped:
            if not (routes and all(route.takes_text for route in routes)):
                raise
            return payload.decode("utf-8-sig", "replace").strip()

    def forget(self) -> None:
        """The connection was lost, and messages with it."""
        for site in self._mapped.values():
            site.forget()

    def carries(self, device: Device) -> bool:
        return device in self._carried

    def state_topic(self, device: Device) -> str:
        return self._mapped[device].state_topic if device in self._mapped else self.topics.of(device, "state")

    def actions(self, device: Device) -> frozenset[str]:
        return self._mapped[device].actions if device in self._mapped else frozenset(ACTIONS)

    def has_trip_target(self, device: Device) -> bool:
        return device in self._mapped and self._mapped[device].has_trip_target

    def command(self, command: Command) -> tuple[str, bytes] | None:
        """Its topic and payload. None if the device's profile has no such command."""
        site = self._mapped.get(command.device)
        if site is None:
            return self.topics.of(command.device, "command"), encode(command_message(command))
        payload = site.command_payload(command)
        return None if payload is None else (site.command_topics[command.action], payload)

    def wants_poll(self, device: Device) -> bool:
        return device in self._mapped and self._mapped[device].wants_poll

    def can_poll(self, device: Device) -> bool:
        site = self._mapped.get(device)
        return self._polls and self.carries(device) and (site is None or site.poll_topic is not None)

    def poll(self, device: Device, poll_id: str) -> tuple[str, bytes]:
        """Its topic and payload, for a device that can be polled."""
        site = self._mapped.get(device)
        if site and site.poll_topic:
            return site.poll_topic, site.poll_payload(poll_id)
        return self.topics.of(device, "poll"), encode({"id": poll_id})


def _mapped_devices(grid: Grid, settings: MqttSettings, carried: frozenset[Device]) -> dict[Device, SiteDevice]:
    known = set(field_devices(grid))
    sites: dict[Device, SiteDevice] = {}
    addressed: dict[object, str] = {}
    problems = []
    for mapped in settings.devices:
        device = Device(mapped.kind, mapped.device)
        try:
            if device not in carried:
                raise ValueError("it is in a point map too" if device in known else "the network has none")
            if device in sites:
                raise ValueError("it is listed twice")
            site = sites[device] = SiteDevice(mapped, settings.profiles[mapped.profile], nominal_kv(grid, device))
            # Two devices behind one address would both obey a command that is meant for one.
            for key in site.signatures:
                if (other := addressed.setdefault(key, device.id)) != device.id:
                    raise ValueError(f"its messages cannot be told from those of {other!r}; check their addresses")
        except ValueError as error:
            problems.append(Problem(f"{device.kind} {device.id!r}", str(error)))
    for device, site in sites.items():
        if commanded := addressed.get(site.poll_signature):
            problems.append(Problem(f"{device.kind} {device.id!r}", f"its poll is also a command to {commanded!r}"))
    if problems:
        raise InputError("mqtt.devices", problems)
    return sites
