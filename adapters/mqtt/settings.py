"""The [mqtt] table of the configuration, and the keys that [sparkplug] shares with it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self
from urllib.parse import unquote, urlsplit

from pydantic import Field, PlainSerializer, PlainValidator, SecretStr, model_validator

from ..field.tls import TlsFiles
from ..field.wire import Site
from .profiles import MappedDevice, MqttProfile

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_URL_FORM = "should be mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS"


@dataclass(frozen=True)
class BrokerUrl:
    """Its text never holds the credentials."""

    host: str
    port: int
    tls: bool = False
    username: SecretStr | None = None
    password: SecretStr | None = None

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def parse_url(url: object) -> BrokerUrl:
    if isinstance(url, BrokerUrl):
        return url
    try:
        parts = urlsplit(str(url).strip())
        port = _DEFAULT_PORTS[parts.scheme] if parts.port is None else parts.port
        (parts.hostname or "").encode("idna")
    except (ValueError, KeyError):
        raise ValueError(_URL_FORM) from None  # the cause may quote the password
    if parts.scheme not in _DEFAULT_PORTS or not (parts.hostname and port):
        raise ValueError(_URL_FORM)
    if parts.path.strip("/") or parts.query or parts.fragment:
        raise ValueError(f"{_URL_FORM}, with nothing after the port")
    username, password = (SecretStr(unquote(part)) if part else None for part in (parts.username, parts.password))
    return BrokerUrl(parts.hostname, port, parts.scheme == "mqtts", username, password)


class BrokerSettings(TlsFiles):
    url: Annotated[BrokerUrl, PlainValidator(parse_url), PlainSerializer(str, when_used="json")] | None = None
    """`mqtt://HOST:PORT`, or `mqtts://HOST:PORT` for TLS. With none, the agent runs a broker of its own on loopback."""
    embedded_port: Annotated[int, Field(ge=0, le=65535)] = 1883
    """The port of the agent's own broker. 0 takes a free one."""
    client_id: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """The agent's client id at the broker. Default: a new one for each process."""
    username: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """The name with which the agent logs in to the broker."""
    password_file: Path | None = None
    """A file that holds the password, on one line."""
    password_env: str | None = None
    """An environment variable that holds the password."""
    keepalive_s: Annotated[int, Field(ge=1, le=600)] = 10
    """The MQTT keep-alive interval."""

    @model_validator(mode="after")
    def _can_log_in(self) -> Self:
        if (self.ca_file or self.cert_file) and not (self.url and self.url.tls):
            raise ValueError("certificates need a url that starts with mqtts://")
        has_password = self.password_file or self.password_env or (self.url and self.url.password)
        if has_password and not (self.username or (self.url and self.url.username)):
            raise ValueError("a password needs a username")
        return self

    @property
    def broker(self) -> BrokerUrl:
        return self.url or BrokerUrl("127.0.0.1", self.embedded_port)

    async def on_broker(self, site: Site) -> Self:
        """With a `url`: if it has none, that of the agent's own broker."""
        return self.model_copy(update={"url": self.url or parse_url(await site.own_broker(self.embedded_port))})


class MqttSettings(BrokerSettings):
    table = "mqtt"

    max_payload_bytes: Annotated[int, Field(ge=256, le=1_000_000)] = 16_384
    """A larger message is dropped."""
    polls: bool = True
    """Whether the agent asks devices for their state."""
    profiles: dict[str, MqttProfile] = Field(default_factory=dict)
    """A site's own topics and payloads, under a name for each type of device."""
    devices: tuple[MappedDevice, ...] = ()
    """The devices that use one of those profiles."""

    @model_validator(mode="after")
    def _has_its_profiles(self) -> Self:
        for mapped in self.devices:
            if mapped.profile not in self.profiles:
                raise ValueError(f"{mapped.kind} {mapped.device!r}: there is no profile {mapped.profile!r}")
        return self
