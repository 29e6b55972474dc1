"""The polls that wait to be published. They give way to commands, and stop if the broker will not have them."""

import asyncio
import time
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from ...agent.grid.state import Device
from .connection import MqttConnection
from .routes import TopicRoutes

POLLS_REFUSED = (
    "the connection was lost straight after polls twice running, so no more are sent until a restart; "
    "allow the poll topics in the broker's access list, or set mqtt.polls = false"
)

_HOLD_S = 0.05  # after a trip, most devices are about to report by themselves
SLICE = 50
BETWEEN_SLICES_S = 0.01
_STRAIGHT_AFTER_S = 2.0
_LOSSES_TO_STOP = 2


class _Ask(NamedTuple):
    poll_id: str
    at: float


class PollQueue:
    """It holds at most one poll for each device, and keeps them until there is a connection."""

    def __init__(self, routes: TopicRoutes) -> None:
        self._routes = routes
        self._waiting: dict[Device, _Ask] = {}
        self._first_sent: dict[Device, _Ask] = {}
        """On this connection. A broker that forbids a topic objects to the first message on it."""
        self._connection: MqttConnection | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._losses = 0

    @property
    def refused(self) -> bool:
        """The broker keeps ending the connection over polls, so no more are sent."""
        return self._losses >= _LOSSES_TO_STOP

    def ask(self, poll_id: str, devices: Iterable[Device]) -> None:
        if self.refused:
            return
        now = time.monotonic()
        for device in reversed([device for device in devices if self._routes.can_poll(device)]):
            earlier = self._waiting.pop(device, None)
            self._waiting[device] = _Ask(poll_id, earlier.at if earlier else now)
        self._send_after(_HOLD_S)

    def heard(self, device: Device) -> None:
        self._waiting.pop(device, None)

    def connected(self, connection: MqttConnection) -> None:
        self._connection = connection
        self._send_after(_HOLD_S)

    def disconnected(self) -> None:
        if self._connection is None:
            return
        if self._timer:
            self._timer.cancel()
        since = time.monotonic() - _STRAIGHT_AFTER_S
        suspects = {device: ask for device, ask in self._first_sent.items() if ask.at > since}
        self._connection, self._timer, self._first_sent = None, None, {}
        if not self.refused:
            self._losses = self._losses + 1 if suspects else 0
        # Asking again settles the matter now, and not in the middle of an incident.
        self._waiting = {} if self.refused else suspects | self._waiting

    def _send_after(self, wait_s: float) -> None:
        if self._waiting and self._connection and self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(wait_s, self._send_slice, self._connection)

    def _send_slice(self, connection: MqttConnection) -> None:
        self._timer, now = None, time.monotonic()
        if not connection.is_congested():
            # Newest first, so that the poll before a close does not wait for a sweep of the whole network.
            due = (entry for entry in reversed(self._waiting.items()) if now - entry[1].at >= _HOLD_S)
            taken = list(islice(due, SLICE))
            for device, ask in taken:
                del self._waiting[device]
                self._first_sent.setdefault(device, _Ask(ask.poll_id, now))
            # Devices behind one gateway may share a message.
            for message in dict.fromkeys(self._routes.poll(device, ask.poll_id) for device, ask in taken):
                connection.post(*message)
        self._send_after(BETWEEN_SLICES_S)
