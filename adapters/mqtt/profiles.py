"""How a site describes its own topics and payloads in the configuration."""

from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, model_validator

from ...agent.grid.keys import Id
from ...agent.grid.phases.keys import Phase
from ...agent.grid.state import DeviceKind
from ..field.tls import SettingsTable
from ..points import FLAG_POINTS, NUMBER_POINTS, Action

_STATE_FIELDS = ("ts", "direction", *FLAG_POINTS, *NUMBER_POINTS)

Scalar = bool | int | float | str


def _has_no_wildcard(topic: str) -> str:
    if not topic.isprintable() or "+" in topic or "#" in topic:
        raise ValueError("should hold no +, # or control character; write {address} where the devices differ")
    return topic


TopicPattern = Annotated[str, Field(min_length=1, max_length=1000), AfterValidator(_has_no_wildcard)]


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


class PayloadField(SettingsTable):
    path: Annotated[str, Field(max_length=500)] = ""
    """Keys and list indexes, joined by dots. With none, the whole payload is the value."""
    topic: TopicPattern | None = None
    """The value's own topic, in place of the profile's `state_topic`."""
    quality: Annotated[str, Field(min_length=1, max_length=500)] | None = None
    """The path of its quality, in the same message."""
    good: Annotated[tuple[Scalar, ...], BeforeValidator(_listed)] = ()
    """The values of `quality` that are good."""
    phase: Phase | None = None
    """For a value of one phase alone."""
    scale: float = 1.0
    """Multiplies a number."""
    invert: bool = False
    """Turns a flag round."""
    true: Annotated[tuple[Scalar, ...], BeforeValidator(_listed)] = ()
    """The values that mean true. For `direction`, true is forward."""
    false: Annotated[tuple[Scalar, ...], BeforeValidator(_listed)] = ()
    """The values that mean false."""

    @property
    def place(self) -> str:
        return self.path or "the payload"

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: object) -> object:
        return {"path": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _is_decisive(self) -> Self:
        if bool(self.true) != bool(self.false):
            raise ValueError("give both true and false, so that any other value is not taken for one of them")
        if not (self.path or self.topic):
            raise ValueError("give a path, or a topic whose payload is the value")
        if bool(self.quality) != bool(self.good):
            raise ValueError("give both quality and the values of it that are good, or neither")
        if not self.scale:
            raise ValueError("scale should not be 0")
        return self


class ResultFields(SettingsTable):
    id: PayloadField = PayloadField(path="id")
    """Where a result gives the id of its command."""
    ok: PayloadField = PayloadField(path="ok")
    """Where it says whether the command was accepted."""
    reason: PayloadField = PayloadField(path="reason")
    """Where it says why not."""


class MqttProfile(SettingsTable):
    """`{address}` in a topic, a path or a command stands for the device's address."""

    state_topic: TopicPattern | None = None
    """The topic on which the device reports."""
    command_topic: TopicPattern | None = None
    """The topic on which it takes commands."""
    command_topics: dict[Action, TopicPattern] = Field(default_factory=dict)
    """For commands that each have a topic of their own."""
    result_topic: TopicPattern | None = None
    """The topic on which it answers commands."""
    poll_topic: TopicPattern | None = None
    """The topic on which it takes polls."""
    state: dict[str, Annotated[tuple[PayloadField, ...], BeforeValidator(_listed), Field(min_length=1)]]
    """Where each field of a report is found. A path alone may stand for the table."""
    commands: dict[Action, JsonValue] = Field(default_factory=dict)
    """The payload of each command. Text is sent as it is, and anything else as JSON."""
    result: ResultFields = ResultFields()
    """Where each field of a command's result is found."""
    poll: JsonValue = None
    """What asks a device for its state, written like a command. With none, it is not polled."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        for name in self.state:
            if name not in _STATE_FIELDS:
                raise ValueError(f"state.{name} is not known; the fields are {', '.join(_STATE_FIELDS)}")
        if "direction" in self.state and self.state.keys().isdisjoint({"fault", "trip_target"}):
            raise ValueError("state.direction needs state.fault")
        topics = [source.topic for sources in self.state.values() for source in sources]
        if not (self.state_topic or all(topics)):
            raise ValueError("give state_topic, or a topic for every field of state")
        if "ts" in self.state and len({topic or self.state_topic for topic in topics}) > 1:
            raise ValueError("state.ts is for a device that says all in one message")
        unplaced = self.commands.keys() ^ self.command_topics.keys()
        if bool(self.commands.keys() & unplaced) != bool(self.command_topic) or unplaced - self.commands.keys():
            raise ValueError("give both command_topic and commands, or neither; or command_topics for each command")
        if (self.poll is None) != (self.poll_topic is None):
            raise ValueError("give both poll_topic and poll, or neither")
        return self


class MappedDevice(SettingsTable):
    device: Id
    """Its id in the network file."""
    kind: DeviceKind = "switch"
    """The kind of device."""
    profile: str
    """The name of its profile."""
    address: Id | None = None
    """The site's name for it, used as it is. Default: its id, made safe for a topic."""
    reversed: bool = False
    """It counts power and direction as forward towards the switch's `bus`."""
