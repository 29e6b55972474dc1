"""TCP connections that leave nothing behind to be delivered late, and listeners that know whom to admit."""

import asyncio
import os
import re
import socket
import ssl
import struct
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from ipaddress import IPv4Network, IPv6Network, ip_address
from urllib.parse import urlsplit

from ...agent.runtime.log import log
from ..unavailable import failure_to_listen

_MOST_UNSENT_BYTES = 1_000_000
_HANDSHAKE_S = 10.0
_KEEPALIVE = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}


class LinkError(Exception):
    """A connection is lost, or a request on it has failed."""


@dataclass(frozen=True)
class LinkUrl:
    scheme: str
    """Without the final s that asks for TLS."""
    host: str
    port: int
    tls: bool = False

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}{'s' * self.tls}://{host}:{self.port}"


@dataclass(frozen=True)
class Scheme:
    name: str
    port: int
    tls_port: int

    def parse(self, url: object) -> LinkUrl:
        """Raises ValueError. A bare HOST or HOST:PORT has no TLS."""
        if isinstance(url, LinkUrl):
            return url
        text, forms = str(url).strip(), f"should be {self.name}://HOST:PORT, or {self.name}s://HOST:PORT for TLS"
        try:
            parts = urlsplit(text if "://" in text else f"{self.name}://{text}")
            port = {self.name: self.port, f"{self.name}s": self.tls_port}[parts.scheme]
            port = port if parts.port is None else parts.port
            (parts.hostname or "").encode("idna")
        except (ValueError, KeyError):
            raise ValueError(forms) from None
        rest = parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc
        if rest or not re.fullmatch(r"[\w.:%-]+", parts.hostname or ""):
            raise ValueError(forms)
        return LinkUrl(self.name, parts.hostname or "", port, parts.scheme != self.name)


class Stream:
    """One connection. Its methods raise `LinkError` once it is lost."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self._problem: str | None = None

    async def read(self, exactly: int | None = None) -> bytes:
        try:
            data = await (self._reader.readexactly(exactly) if exactly else self._reader.read(65536))
        except asyncio.IncompleteReadError:
            data = b""
        except OSError as error:
            raise LinkError(self._problem or _in_words(error)) from None
        if self._problem or not data:
            raise LinkError(self._problem or "the other end closed the connection")
        return data

    def write(self, data: bytes) -> None:
        if self._writer.transport.is_closing():
            raise LinkError(self._problem or "the connection is lost")
        self._writer.write(data)
        if self._writer.transport.get_write_buffer_size() > _MOST_UNSENT_BYTES:
            self.abort("the other end has stopped reading")

    def abort(self, problem: str = "the connection was closed") -> None:
        """Whatever has not been delivered is thrown away. The kernel would otherwise offer it for minutes."""
        self._problem = self._problem or problem
        if sock := self._writer.get_extra_info("socket"):
            with suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._writer.transport.abort()

    @asynccontextmanager
    async def answered_by(self, deadline: float) -> AsyncIterator[None]:
        """Around a command and its answer. Unanswered, it may still be queued, so the connection is cut."""
        cut = partial(self.abort, "a command had no answer by its expiry")
        timer = asyncio.get_running_loop().call_at(deadline, cut)
        try:
            yield
        except BaseException:
            cut()
            raise
        finally:
            timer.cancel()

    @property
    def problem(self) -> str | None:
        """Why it was aborted."""
        return self._problem


async def dial(url: LinkUrl, tls: ssl.SSLContext | None, server_name: str | None, within_s: float) -> Stream:
    try:
        async with asyncio.timeout(within_s):
            secure = {"ssl": tls, "server_hostname": server_name or url.host} if url.tls else {}
            return Stream(*await asyncio.open_connection(url.host, url.port, **secure))  # type: ignore[arg-type]
    except TimeoutError:
        raise LinkError(f"no connection within {within_s:g} s") from None
    except OSError as error:
        raise LinkError(_in_words(error)) from None


@dataclass(frozen=True)
class Listener:
    url: LinkUrl
    tls: ssl.SSLContext | None = None
    allowed: tuple[IPv4Network | IPv6Network, ...] | None = None
    """With None, anyone who can reach it."""
    most_connections: int = 8
    """A further one ends the oldest, whose peer may be long gone."""
    on_junk: Callable[[], None] = lambda: None

    @asynccontextmanager
    async def serving(self, converse: Callable[[Stream], Awaitable[None]]) -> AsyncIterator[LinkUrl]:
        """Yields where it listens, with the port that was taken in place of port 0."""
        peers: dict[asyncio.Task[None], Stream] = {}

        def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            stream = Stream(reader, writer)
            if not self._admits(writer.get_extra_info("peername")):
                stream.abort()
                return
            _probe_when_idle(writer)
            if len(live := [other for other in peers.values() if not other.problem]) >= self.most_connections:
                live[0].abort()
            task = asyncio.create_task(self._attend(stream, converse))
            peers[task] = stream
            task.add_done_callback(peers.pop)

        url, handshake_s = self.url, _HANDSHAKE_S if self.tls else None
        try:
            server = await asyncio.start_server(
                accept, url.host, url.port, ssl=self.tls, ssl_handshake_timeout=handshake_s
            )
        except OSError as error:
            raise failure_to_listen(error)(str(url), f"cannot be served: {_in_words(error)}") from None
        try:
            yield LinkUrl(url.scheme, url.host, server.sockets[0].getsockname()[1], url.tls)
        finally:
            server.close()
            for task, stream in peers.items():
                stream.abort()
                task.cancel()
            if peers:
                await asyncio.wait(peers)

    def _admits(self, peer: tuple[str, int] | None) -> bool:
        if peer is None or self.allowed is None:
            return peer is not None
        address = ip_address(peer[0].partition("%")[0])
        address = getattr(address, "ipv4_mapped", None) or address
        return any(address in network for network in self.allowed)

    async def _attend(self, stream: Stream, converse: Callable[[Stream], Awaitable[None]]) -> None:
        try:
            await converse(stream)
        except* LinkError:
            pass
        except* Exception:  # one peer's bytes must not stop the others
            log.exception("connection_failed", link=str(self.url))
        finally:
            stream.abort()


def _probe_when_idle(writer: asyncio.StreamWriter) -> None:
    sock = writer.get_extra_info("socket")
    with suppress(OSError, AttributeError):  # not every system has these options
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _KEEPALIVE.items():
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)


def _in_words(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {error.reason or error}"
    if isinstance(error, socket.gaierror) or not error.errno:
        return str(error.strerror or error) or "the connection is lost"
    return os.strerror(error.errno).lower()
