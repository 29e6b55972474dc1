"""What a broker sends, read in bulk. paho takes three system calls and 18 microseconds for each message."""

from collections.abc import Callable, Iterator

CHUNK_BYTES = 12_000
_PUBLISH_AT_QOS_0, _RETAINED = 0x30, 0x01
_MORE = 0x80
_SHORTEST = 5


class Inflow:
    """It takes whole messages at QoS 0, as all subscriptions are. Anything else, sound or not, is left for paho."""

    def __init__(self, receive: Callable[[int], bytes]) -> None:
        self._receive = receive
        self._unread, self._at = b"", 0

    @property
    def holds_more(self) -> bool:
        return self._at < len(self._unread)

    def fill(self) -> int:
        """How many bytes came. Raises what the socket does."""
        self._unread, self._at = self._unread[self._at :] + (data := self._receive(CHUNK_BYTES)), 0
        return len(data)

    def read(self, most: int) -> bytes:
        """For paho, in place of the socket."""
        if not self.holds_more:
            return self._receive(most)
        data = self._unread[self._at : self._at + most]
        self._at += len(data)
        return data

    def messages(self) -> Iterator[tuple[str, bytes, bool]]:
        """Each with its topic, and whether it was retained. Call it only between packets."""
        data, at, length = self._unread, self._at, len(self._unread)
        while at + _SHORTEST <= length and data[at] | _RETAINED == _PUBLISH_AT_QOS_0 | _RETAINED:
            start, size = at + 2, data[at + 1]
            if size >= _MORE:
                if data[start] >= _MORE:
                    return
                start, size = start + 1, size - _MORE + data[start] * _MORE
            end, topic_end = start + size, start + 2 + (data[start] << 8 | data[start + 1])
            if not start + 2 < topic_end <= end <= length:
                return
            is_retained, self._at = data[at] != _PUBLISH_AT_QOS_0, end
            yield data[start + 2 : topic_end].decode("utf-8", "replace"), data[topic_end:end], is_retained
            at = end
