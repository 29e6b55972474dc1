"""One device that speaks a site's own topics and payloads."""

import re
from collections.abc import Container, Mapping

from ...agent.control.effects import Command
from ...agent.control.events import CommandResult
from ...agent.grid.state import Device
from ..points import (
    FLAG_POINTS,
    NEEDED_POINTS,
    POLE_POINTS,
    SETTING_FIELDS,
    Dropped,
    Report,
    direction_from,
    flag_in,
    merge_points,
    number_in,
    on_phase,
    report_from,
    state_point,
    turned_round,
)
from .gathering import Gathering
from .payloads import command_message, encode, read_result
from .profiles import MappedDevice, MqttProfile, PayloadField
from .topics import topic_level

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_LARGEST_RAW = 1e20


class SiteDevice:
    """Reads and writes one device's messages by its profile."""

    def __init__(self, mapped: MappedDevice, profile: MqttProfile, kv: float) -> None:
        """Raises ValueError where the profile does not fit the device."""
        self.device = Device(mapped.kind, mapped.device)
        self._profile, self._reversed, self._kv = profile, mapped.reversed, kv
        self.actions: frozenset[str] = frozenset(profile.commands)
        self.has_trip_target = "trip_target" in profile.state
        self._address = mapped.address or mapped.device
        in_topics = mapped.address or topic_level(mapped.device)
        if not in_topics.isprintable() or "+" in in_topics or "#" in in_topics:
            raise ValueError("its address should hold no +, # or control character")

        def topic(pattern: str | None) -> str:
            return str(_filled(pattern or "", {"address": in_topics}))

        self.result_topic, self.poll_topic = topic(profile.result_topic) or None, topic(profile.poll_topic) or None
        self.command_topics = {a: topic(profile.command_topics.get(a, profile.command_topic)) for a in profile.commands}
        self._sources = [
            (name, source, topic(source.topic or profile.state_topic))
            for name, sources in profile.state.items()
            for source in sources
        ]
        self._state_point = state_point(mapped.kind)
        if self._state_point not in profile.state:
            raise ValueError(f"the profile {mapped.profile!r} should map state.{self._state_point}")
        _, position, self.state_topic = next(entry for entry in self._sources if entry[0] == self._state_point)
        self.state_topics = list(dict.fromkeys(topic for _, _, topic in self._sources))
        self.bare_topics = {topic for _, source, topic in self._sources if not source.path}
        """Those whose payload is a value, and need not be JSON."""
        self._status_names = {*FLAG_POINTS, "direction", *SETTING_FIELDS.get(mapped.kind, ())}
        self._gathering = Gathering({topic for name, _, topic in self._sources if name in self._status_names})
        self._status: dict[str, object] = {}
        self.wants_poll = False
        """Its last report was of a change, and some of its other points were old."""
        blank = dict.fromkeys(("id", "action", "expires", *SETTING_FIELDS.get(mapped.kind, ())), "")
        self.signatures = [
            (self.state_topic, position.path.replace("{address}", self._address)),
            *(
                (self.command_topics[action], repr(_filled(template, {"address": self._address, **blank})))
                for action, template in profile.commands.items()
            ),
        ]
        """Where its position is read, and what it obeys: no other device may share one."""
        commands = self.signatures[1:] if profile.command_topics and "{action}" not in repr(profile.commands) else []
        if len(commands) > len(set(commands)):
            raise ValueError(f"two commands of the profile {mapped.profile!r} send the same thing")
        self.poll_signature = self.poll_topic, repr(_filled(profile.poll, {"address": self._address, "id": ""}))

    def read_state(self, topic: str, at: float, message: object) -> Report | None:
        """None while a device with several topics has more to say. Raises `Dropped`."""
        if len(self.state_topics) == 1:
            return self._report(at, {topic: message}, None)
        own = [(name, source) for name, source, found_at in self._sources if found_at == topic]
        needed = [source for name, source in own if name in (*NEEDED_POINTS, self._state_point)]
        try:
            status = [found for found in self._readings({topic: message}) if _point(found[0]) in self._status_names]
            if message is None or any(self._find(source.path, message) is None for source in needed):
                raise Dropped("junk", "it has no value")
        except Dropped as dropped:
            self._gathering.forget(topic)
            raise Dropped("bad_quality" if needed else dropped.cause, str(dropped)) from None
        changed, self._status[topic] = self._status.get(topic, status) != status, status
        gathered = self._gathering.take(topic, message, at, changed=changed)
        self.wants_poll = bool(gathered and gathered.old)
        return gathered and self._report(at, *gathered)

    def forget(self) -> None:
        """Messages may have been missed."""
        self._gathering.forget()

    def _report(
        self, at: float, messages: Mapping[str, object], since: float | None, old: Container[str] = ()
    ) -> Report:
        # An old flag that is set still counts, but one that is clear proves nothing now.
        doubted = {name for name, _, topic in self._sources if topic in old and name in ("fault", "lockout")}
        readings = [
            (name, None if _point(name) in doubted and not raw else raw) for name, raw in self._readings(messages)
        ]
        ts = next((value for name, value in reversed(readings) if name == "ts"), since)
        readings = [turned_round(*found) if self._reversed else found for found in readings if found[0] != "ts"]
        return report_from(self.device, at, merge_points(readings, self._kv) | {"ts": ts})

    def _readings(self, messages: Mapping[str, object]) -> list[tuple[str, float | None]]:
        readings: list[tuple[str, float | None]] = []
        for name, source, topic in self._sources:
            raw = self._find(source.path, messages.get(topic))
            if topic in messages and source.quality and self._find(source.quality, messages[topic]) not in source.good:
                if name in (*NEEDED_POINTS, self._state_point):
                    raise Dropped("bad_quality", f"{name} has bad quality")
                raw = None
            if name == "direction":
                readings += _direction(source, raw)
            else:
                label = on_phase(name, source.phase or "") if name in POLE_POINTS else name
                readings.append((label, _flag(source, raw) if name in FLAG_POINTS else _number(source, raw)))
        return readings

    def read_result(self, at: float, message: object) -> CommandResult:
        result = self._profile.result
        ok = _flag(result.ok, self._find(result.ok.path, message))
        fields = {
            "id": self._find(result.id.path, message),
            "ok": ok,
            "reason": self._find(result.reason.path, message),
        }
        return read_result(self.device, at, fields)

    def command_payload(self, command: Command) -> bytes | None:
        """None if the profile has no such command."""
        template = self._profile.commands.get(command.action)
        if template is None:
            return None
        values = {"address": self._address, **command_message(command)}
        for name in SETTING_FIELDS.get(self.device.kind, ()):
            value = getattr(command.setting, name, None) or 0
            values[name] = turned_round(name, value)[1] if self._reversed else value
        return _payload(template, values)

    def poll_payload(self, poll_id: str) -> bytes:
        return _payload(self._profile.poll, {"address": self._address, "id": poll_id})

    def _find(self, path: str, message: object) -> object:
        if path:
            for step in path.split("."):
                key = step.replace("{address}", self._address)
                if isinstance(message, list) and key.isdecimal() and int(key) < len(message):
                    message = message[int(key)]
                else:
                    message = message.get(key) if isinstance(message, dict) else None
        return message


def _point(label: str) -> str:
    return label.partition(".")[0]


def _payload(template: object, values: Mapping[str, object]) -> bytes:
    message = _filled(template, values)
    return message.encode() if isinstance(message, str) else encode(message)


def _filled(template: object, values: Mapping[str, object]) -> object:
    """A placeholder that stands alone keeps its type, so that a number stays a number."""
    if isinstance(template, dict):
        return {key: _filled(item, values) for key, item in template.items()}
    if isinstance(template, list):
        return [_filled(item, values) for item in template]
    if not isinstance(template, str):
        return template
    for name in _PLACEHOLDER.findall(template):
        if name not in values:
            raise ValueError(f"{{{name}}} is not known here; use {', '.join(f'{{{known}}}' for known in values)}")
    if whole := _PLACEHOLDER.fullmatch(template):
        return values[whole[1]]
    return _PLACEHOLDER.sub(lambda found: str(values[found[1]]), template)


def _flag(source: PayloadField, raw: object) -> bool | None:
    if raw is None:
        return None
    if source.true and raw not in source.true + source.false:
        raise Dropped("junk", f"{source.place} has a value that is listed under neither true nor false")
    return (raw in source.true if source.true else flag_in({source.place: raw}, source.place)) != source.invert


def _direction(source: PayloadField, raw: object) -> list[tuple[str, float | None]]:
    if source.true:
        forward = raw in source.true if raw in source.true + source.false else None
    else:
        forward = {"forward": True, "reverse": False, None: None}[direction_from(raw)]
    return [] if forward is None else [("forward" if forward != source.invert else "reverse", True)]


def _number(source: PayloadField, raw: object) -> float | None:
    if isinstance(raw, str):
        try:
            raw = float(raw)
        except ValueError:
            raise Dropped("junk", f"{source.place} is not a number") from None
    value = number_in({source.place: raw}, source.place, _LARGEST_RAW)
    return None if value is None else value * source.scale
