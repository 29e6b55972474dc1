"""Where Modbus devices are reached: a TCP port or a serial line."""

import re
from dataclasses import dataclass
from urllib.parse import parse_qsl, unquote, urlsplit

_FORMS = "should be modbus://HOST:PORT, rtu+tcp://HOST:PORT or rtu:///dev/ttyUSB0?baud=19200&parity=E"
_RTU_FRAMED = {"modbus": False, "tcp": False, "rtu+tcp": True}
_SERIAL_OPTIONS = {"baud": r"[1-9]\d{2,6}", "parity": "[NEO]", "stopbits": "[12]", "echo": "[01]"}


@dataclass(frozen=True)
class TcpEndpoint:
    host: str
    port: int = 502
    rtu: bool = False
    """Serial frames pass through unchanged, as with a terminal server."""

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'rtu+tcp' if self.rtu else 'modbus'}://{host}:{self.port}"


@dataclass(frozen=True)
class SerialEndpoint:
    path: str
    baud: int = 19200
    parity: str = "E"
    stopbits: int = 1
    echo: bool = False
    """The adapter hears what it sends."""
    rtu = True

    def __str__(self) -> str:
        return f"rtu://{self.path}"

    @property
    def frame_gap_s(self) -> float:
        """The silence that ends a frame: 3.5 characters of 11 bits, and 1.75 ms at the least."""
        return max(3.5 * 11 / self.baud, 0.00175)


Endpoint = TcpEndpoint | SerialEndpoint


def parse_endpoint(url: object) -> Endpoint:
    """Raises ValueError. A bare HOST or HOST:PORT is Modbus TCP."""
    if isinstance(url, TcpEndpoint | SerialEndpoint):
        return url
    text = str(url).strip()
    try:
        parts = urlsplit(text if "://" in text else f"modbus://{text}")
        port = 502 if parts.port is None else parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise ValueError(_FORMS) from None
    if parts.scheme == "rtu" and bool(parts.netloc) != bool(parts.path) and not re.search("[:@]", parts.netloc):
        return _serial(unquote(parts.netloc or parts.path), parts.query)
    rest = parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc
    if parts.scheme not in _RTU_FRAMED or rest or not re.fullmatch(r"[\w.:%-]+", parts.hostname or ""):
        raise ValueError(_FORMS)
    return TcpEndpoint(parts.hostname or "", port, _RTU_FRAMED[parts.scheme])


def _serial(path: str, query: str) -> SerialEndpoint:
    options = {name.lower(): value.upper() for name, value in parse_qsl(query, keep_blank_values=True)}
    for name, value in options.items():
        if not re.fullmatch(_SERIAL_OPTIONS.get(name, "(?!)"), value):
            raise ValueError(f"{name}={value} is not one of baud=NUMBER, parity=N|E|O, stopbits=1|2, echo=0|1")
    baud, stopbits = int(options.get("baud", 19200)), int(options.get("stopbits", 1))
    return SerialEndpoint(path, baud, options.get("parity", "E"), stopbits, options.get("echo") == "1")
