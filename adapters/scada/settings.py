"""The [scada] table of the configuration."""

from typing import Annotated, Self

from pydantic import Field, IPvAnyNetwork, PlainSerializer, PlainValidator, model_validator

from ...agent.control.events import Mode
from ..console.settings import is_loopback
from ..dnp3 import settings as dnp3
from ..field.sockets import LinkUrl, Scheme
from ..field.tls import TlsFiles
from ..iec104 import settings as iec104

_SCHEMES = (dnp3.SCHEME, iec104.SCHEME, Scheme("modbus", 502, 802))
_STATIONS = {"dnp3": dnp3.ADDRESSING.stations, "iec104": iec104.ADDRESSING.stations, "modbus": range(1, 256)}


def parse_listen(url: object) -> LinkUrl:
    """Raises ValueError. With no host, it is on loopback."""
    if isinstance(url, LinkUrl):
        return url
    name, _, rest = str(url).strip().partition("://")
    for scheme in _SCHEMES:
        if name.lower() in (scheme.name, f"{scheme.name}s"):
            return scheme.parse(f"{name}://{'127.0.0.1' * (rest[:1] in ':')}{rest}")
    raise ValueError("should be dnp3://HOST:PORT, iec104://HOST:PORT or modbus://HOST:PORT, with an s added for TLS")


class ScadaSettings(TlsFiles):
    table = "scada"

    listen: Annotated[LinkUrl, PlainValidator(parse_listen), PlainSerializer(str, when_used="json")]
    """`dnp3://`, `iec104://` or `modbus://`, then `HOST:PORT`. With no host it is on loopback. An `s`, as in
    `dnp3s://`, turns TLS on."""
    station: int | None = None
    """The agent's own address. Default: 10 on DNP3, and otherwise 1."""
    master: Annotated[int, Field(ge=0, le=dnp3.LAST_STATION)] | None = None
    """On DNP3, the only master address that is answered. Default: any."""
    time_zone: iec104.ZoneName = "UTC"
    """The time zone of the time tags on IEC 104."""
    allow: tuple[IPvAnyNetwork, ...] | None = None
    """The addresses that may connect."""
    feeders: tuple[str, ...] | None = None
    """The feeders that are served, by head switch, in the order of their points. Default: all, in the network file's
    order."""
    modes: tuple[Mode, ...] = ()
    """The modes that SCADA may set."""

    @property
    def address(self) -> int:
        return (10 if self.listen.scheme == "dnp3" else 1) if self.station is None else self.station

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        stations, listen = _STATIONS[self.listen.scheme], self.listen
        if self.address not in stations or (listen.scheme == "dnp3" and self.address == self.master):
            raise ValueError(f"station should be from {stations[0]} to {stations[-1]}, and not the master's address")
        if listen.tls != bool(self.cert_file) or (self.ca_file and not listen.tls):
            raise ValueError(f"TLS needs both cert_file and a listen that starts with {listen.scheme}s://")
        if not (is_loopback(listen.host) or self.allow or self.ca_file):
            raise ValueError("anyone who connects can lift the inhibit: beyond loopback give allow, or TLS and ca_file")
        return self
