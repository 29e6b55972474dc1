"""The least of MQTT, for benchmarks in which a client library would be most of what is measured."""

import socket
import struct
from collections.abc import Iterator, Sequence

_SO_TIMESTAMPNS = 35
_CONNECT, _PUBLISH, _SUBSCRIBE = 0x10, 0x30, 0x82


def _packet(kind: int, body: bytes) -> bytes:
    size, head = len(body), [kind]
    while size > 127:
        head.append(size & 127 | 128)
        size >>= 7
    return bytes([*head, size]) + body


def prefixed(text: str) -> bytes:
    return len(text.encode()).to_bytes(2) + text.encode()


def publication(topic: bytes, payload: bytes) -> bytes:
    """`topic` is `prefixed`."""
    return _packet(_PUBLISH, topic + payload)


class BareClient:
    """On loopback, at QoS 0. The kernel notes when each message arrives, so being busy does not delay that."""

    def __init__(self, port: int, subscriptions: Sequence[str]) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self.send = self.socket.sendall
        self._unread = b""
        self.send(_packet(_CONNECT, prefixed("MQTT") + b"\x04\x02\0\0" + prefixed("")))
        self.socket.recv(4, socket.MSG_WAITALL)
        self.send(_packet(_SUBSCRIBE, b"\0\1" + b"".join(prefixed(topic) + b"\0" for topic in subscriptions)))
        self.socket.recv(4 + len(subscriptions), socket.MSG_WAITALL)

    def receive(self) -> Iterator[tuple[str, bytes, float]]:
        """Waits for some, and gives each with its topic and the Unix time of its arrival."""
        data, [(_, _, stamp)], _, _ = self.socket.recvmsg(1 << 16, 64)
        seconds, nanoseconds = struct.unpack("qq", stamp)
        data, at = self._unread + data, 0
        while len(data) >= at + 3:
            is_long = data[at + 1] > 127
            start = at + 2 + is_long
            end = start + (data[at + 1] & 127) + (data[at + 2] << 7) * is_long
            if end > len(data):
                break
            topic_end = start + 2 + int.from_bytes(data[start : start + 2])
            yield data[start + 2 : topic_end].decode(), data[topic_end:end], seconds + nanoseconds / 1e9
            at = end
        self._unread = data[at:]
