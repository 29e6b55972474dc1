"""One connection to a broker: aiomqtt, with no queue on the way in and a bounded one on the way out."""

import fcntl
import logging
import math
import socket
import ssl
import struct
import termios
from collections.abc import Callable
from contextlib import suppress
from typing import cast

import aiomqtt
from paho.mqtt.client import MQTTMessage

from .inflow import CHUNK_BYTES, Inflow
from .login import Login
from .settings import BrokerSettings

OnMessage = Callable[[str, bytes, bool], None]
"""Takes a topic, its payload, and whether the message was retained."""

_FLOOD_BYTES_A_SECOND = 1_000_000
_GATHER_S = 0.002
_MOST_UNSENT = 20_000
_MOST_UNACKNOWLEDGED = 100
_CONGESTED_BYTES = 4096
_ANSWER_TIMEOUT_S = 5.0
_GIVE_UP_SENDING_MS = 5000

# The session says once why a connection failed. paho would say it again at every attempt.
_SILENT = logging.Logger("mqtt", logging.CRITICAL)


class MqttConnection(aiomqtt.Client):
    """Never reuse one: after reconnecting, paho would send what was left over."""

    def __init__(
        self, settings: BrokerSettings, login: Login, client_id: str, will: aiomqtt.Will | None, on_message: OnMessage
    ) -> None:
        options = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
        if hasattr(socket, "TCP_USER_TIMEOUT"):
            # Or the kernel would go on offering an old command until the network came back.
            options.append((socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _GIVE_UP_SENDING_MS))
        super().__init__(
            settings.broker.host,
            settings.broker.port,
            username=login.username.get_secret_value() if login.username else None,
            password=login.password.get_secret_value() if login.password else None,
            tls_context=login.tls,
            identifier=client_id,
            will=will,
            clean_session=True,
            keepalive=settings.keepalive_s,
            timeout=_ANSWER_TIMEOUT_S,
            max_queued_outgoing_messages=_MOST_UNACKNOWLEDGED,
            socket_options=options,
            logger=_SILENT,
        )
        self._hand_over = on_message
        self._unsent = 0
        self._recent_bytes = self._read_at = 0.0
        self._inflow = Inflow(self._client._sock_recv)
        self._client.on_message = self._take

    def stream(self) -> None:
        """Call once connected. aiomqtt reads one packet for each turn of the loop, so a busy loop would fall behind."""
        self._client._sock_recv = self._inflow.read  # type: ignore[method-assign, assignment]
        self._listen()
        # aiomqtt defers this to the next turn, by when the socket may have closed.
        self._client.on_socket_register_write = lambda paho, _, sock: self._loop.add_writer(sock, paho.loop_write)

    async def until_lost(self) -> None:
        """Raises MqttError in the end. No message reaches aiomqtt's queue."""
        await anext(self.messages)

    def post(self, topic: str, payload: bytes, *, qos: int = 0, retain: bool = False) -> bool:
        """Publish without waiting. False if it was dropped."""
        self._unsent = self._unsent + 1 if self._client.want_write() else 0
        return self._unsent < _MOST_UNSENT and not self._client.publish(topic, payload, qos, retain).rc

    def post_now(self, topic: str, payload: bytes) -> bool:
        """Write it to the socket now, or never. False only if it certainly did not leave."""
        if not self._flush() or not self.post(topic, payload):
            return False
        if not self._flush():
            self._reset()
        return True

    def is_congested(self) -> bool:
        """Whether so much is still on its way to the broker that more would hold up a command."""
        if self._client.want_write() or (sock := self._client.socket()) is None:
            return True
        try:
            (in_kernel,) = struct.unpack("i", fcntl.ioctl(sock.fileno(), termios.TIOCOUTQ, bytes(4)))
        except OSError:  # only Linux tells
            return False
        return bool(in_kernel > _CONGESTED_BYTES)

    def discard(self) -> None:
        """aiomqtt leaves the socket open after a login that failed or was cancelled."""
        self._client._sock_close()

    def _flush(self) -> bool:
        return not self._client.loop_write() and not self._client.want_write()

    def _reset(self) -> None:
        if sock := cast(socket.socket | None, self._client.socket()):
            with suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                socket.socket.shutdown(sock, socket.SHUT_RDWR)  # beneath TLS, so that paho sees a plain loss

    def _read_burst(self) -> None:
        if self._client.socket() is None:
            return
        with suppress(OSError):  # paho meets a lost connection again, and deals with it
            self._pace(self._inflow.fill())
        if not self._inflow.holds_more:
            self._client.loop_read()
        while self._inflow.holds_more and self._client.socket():
            if not self._client._in_packet["command"]:
                for message in self._inflow.messages():
                    self._pass_on(*message)
            if self._inflow.holds_more and self._client.loop_read():
                return
        sock = self._client.socket()
        if isinstance(sock, ssl.SSLSocket) and sock.pending():
            self._loop.call_soon(self._read_burst)  # decrypted bytes do not wake the loop

    def _pace(self, size: int) -> None:
        """In a flood, waking for each message would cost more than the message. So a few are left to gather."""
        now, sock = self._loop.time(), self._client.socket()
        self._recent_bytes = size + self._recent_bytes * math.exp(self._read_at - now)
        self._read_at = now
        if sock and self._recent_bytes > _FLOOD_BYTES_A_SECOND and 0 < size < CHUNK_BYTES:
            self._loop.remove_reader(sock)
            self._loop.call_later(_GATHER_S, self._listen)

    def _listen(self) -> None:
        if sock := self._client.socket():
            self._loop.add_reader(sock, self._read_burst)

    def _take(self, _client: object, _userdata: object, message: MQTTMessage) -> None:
        with suppress(UnicodeDecodeError):
            self._pass_on(message.topic, bytes(message.payload), bool(message.retain))

    def _pass_on(self, topic: str, payload: bytes, retained: bool) -> None:
        # An error that reached paho would make it hand over the same packet for ever.
        try:
            self._hand_over(topic, payload, retained)
        except Exception as error:
            self._loop.call_exception_handler({"message": "an MQTT message could not be handled", "exception": error})
