"""The agent as a host application: its own state on the broker, and which message is for which edge node."""

import time
from collections.abc import Iterable

import aiomqtt

from ..field.stations.station import Channel
from ..mqtt import payloads as json_payloads
from ..mqtt.session import Session
from ..points import Dropped
from .node import EdgeNode
from .payloads import NAMESPACE, decode
from .settings import SparkplugSettings

_FROM_NODES = frozenset({"NBIRTH", "NDATA", "NDEATH", "DBIRTH", "DDATA", "DDEATH"})


class Host(Channel):
    """The agent's Sparkplug host application, on one broker."""

    def __init__(self, settings: SparkplugSettings, nodes: Iterable[str], host_id: str | None, *, asks: bool) -> None:
        """Each node is GROUP/NODE. With no `host_id` it announces nothing. Unless it `asks`, it only listens."""
        super().__init__(f"{settings.broker} (Sparkplug)")
        self.settings, self._asks = settings, asks
        self.nodes = {name: EdgeNode(self, name) for name in dict.fromkeys(nodes)}
        self.rebirths_asked = 0
        self._state_topic = host_id and f"{NAMESPACE}/STATE/{host_id}"
        own = [node.topic("+", device) for node in self.nodes.values() for device in ("", "+")]
        role = "agent" if host_id else "doctor"
        self._session = Session(settings, [*filter(None, [self._state_topic]), *own], role)
        self._since_ms, self._is_leaving = 0, False

    async def run(self) -> None:
        try:
            await self._session.run(self._receive, self._on_connection, self._will)
        finally:
            for node in self.nodes.values():
                node.stop()

    def send(self, topic: str, payload: bytes) -> bool:
        """Now or never. False only if it certainly did not leave."""
        return bool((connection := self._session.connection) and connection.post_now(topic, payload))

    def ask_for_births(self, topic: str, payload: bytes) -> None:
        if self._asks and (connection := self._session.connection):
            self.rebirths_asked += connection.post(topic, payload)

    def _on_connection(self, problem: str | None) -> None:
        if problem:
            self.go_down(problem)
            return
        self._announce()
        self.come_up()
        for node in self.nodes.values():
            node.begin()

    def _will(self) -> aiomqtt.Will | None:
        self._is_leaving = self._session.connection is not None  # this is its farewell, then
        self._since_ms = round(1000 * time.time())
        return aiomqtt.Will(self._state_topic, self._state(online=False), 1, True) if self._state_topic else None

    def _announce(self) -> None:
        if self._state_topic and (connection := self._session.connection):
            connection.post(self._state_topic, self._state(online=True), qos=1, retain=True)

    def _state(self, *, online: bool) -> bytes:
        return json_payloads.encode({"online": online, "timestamp": self._since_ms})

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == self._state_topic:
            if not (retained or self._is_leaving or _says_online(payload)):  # the will of an earlier connection
                self._announce()
            return
        _, group, kind, name, *device = topic.split("/")
        node = self.nodes.get(f"{group}/{name}")
        if node is None or kind not in _FROM_NODES:
            return
        if retained:
            self.count_drop("retained")
        elif len(payload) > self.settings.max_payload_bytes:
            node.lose_track("oversized")
        else:
            try:
                if kind.startswith("D") != bool(device and device[0]):
                    raise ValueError("its topic does not fit its type")
                message = decode(payload)
            except ValueError:
                node.lose_track("junk")
            else:
                node.receive(kind, "".join(device), message)


def _says_online(payload: bytes) -> bool:
    try:
        state = json_payloads.decode(payload)
    except Dropped:
        return False
    return isinstance(state, dict) and state.get("online") is True
