"""The configuration's [http] table."""

import re
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple, Self

from pydantic import BaseModel, ConfigDict, field_validator, model_validator

DEFAULT_LISTEN = "127.0.0.1:8080"
_LISTEN = re.compile(r"(?:(?:\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]*)):)?(?P<port>[0-9]{1,5})", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str) -> Address:
    found = _LISTEN.fullmatch(text.strip())
    if found is None or int(found["port"]) > 65_535:
        raise ValueError(f"should be HOST:PORT, such as {DEFAULT_LISTEN}")
    return Address((found["v6"] or found["host"] or "127.0.0.1").lower(), int(found["port"]))


def is_loopback(host: str) -> bool:
    """No other name counts, whatever it resolves to today."""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class HttpSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    listen: str = DEFAULT_LISTEN
    """HOST:PORT. A port alone is on loopback, and port 0 is any free one."""
    tokens_file: Path | None = None
    """Written by `feedermend token`. Default: tokens.json in the state folder."""
    tokens_env: str | None = None
    """A variable that holds NAME:ROLE:TOKEN, or several with commas. Default: FEEDERMEND_TOKENS, if it is set."""
    host_names: tuple[str, ...] = ()
    """The DNS names by which it is reached. Addresses and `localhost` need no entry."""
    open_metrics: bool = False
    """Serve /metrics with no token."""
    cert_file: Path | None = None
    """A PEM certificate chain. It turns TLS on."""
    key_file: Path | None = None
    """The certificate's private key. Default: the key is in `cert_file`."""
    key_password_file: Path | None = None
    """A file that holds the password of an encrypted key."""
    key_password_env: str | None = None
    """An environment variable that holds that password."""

    @property
    def address(self) -> Address:
        return parse_address(self.listen)

    @field_validator("listen", mode="before")
    @classmethod
    def _check_listen(cls, value: object) -> str:
        return str(parse_address(str(value)))

    @field_validator("host_names")
    @classmethod
    def _check_names(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(r"[\w.-]+", name, re.ASCII) for name in names):
            raise ValueError("should be plain names, with no scheme, port or wildcard")
        return tuple(name.lower().rstrip(".") for name in names)

    @model_validator(mode="after")
    def _check_tls(self) -> Self:
        if self.cert_file is None and (self.key_file or self.key_password_file or self.key_password_env):
            raise ValueError("a key needs cert_file too")
        return self
