"""Staying connected to a broker, which aiomqtt does not do by itself."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from secrets import token_hex

import aiomqtt
from paho.mqtt.reasoncodes import ReasonCode

from ..cancelling import raise_if_cancelled
from .connection import MqttConnection, OnMessage
from .login import read_login
from .settings import BrokerSettings

_FIRST_WAIT_S = 0.1
_LONGEST_WAIT_S = 2.0
_STEADY_AFTER_S = 5.0
_FAREWELL_TIMEOUT_S = 1.0
_FILTERS_AT_ONCE = 100
_NO_ANSWER = "no answer to the login; check the port, and whether it needs mqtts:// or a client certificate"

OnChange = Callable[[str | None], None]
"""Takes None once connected and subscribed, and otherwise what went wrong."""


class Session:
    def __init__(
        self, settings: BrokerSettings, subscriptions: Sequence[str], role: str, optional: Sequence[str] = ()
    ) -> None:
        """The broker may refuse `optional` subscriptions. Raises InputError for a secret that cannot be read."""
        self._settings, self._subscriptions, self._optional = settings, [*subscriptions, *optional], optional
        self._login = read_login(settings)
        # A second client with the agent's id would throw the agent off the broker.
        self._client_id = (role == "agent" and settings.client_id) or f"feedermend-{role}-{token_hex(4)}"
        self.connection: MqttConnection | None = None
        """None unless connected and subscribed."""

    async def run(
        self, on_message: OnMessage, on_change: OnChange, last_word: Callable[[], aiomqtt.Will | None] = lambda: None
    ) -> None:
        """Until cancelled. `last_word` is the will, and is also published at a clean stop."""
        clock = asyncio.get_running_loop().time
        wait_s, told = _FIRST_WAIT_S, None
        while True:
            connection = MqttConnection(self._settings, self._login, self._client_id, last_word(), on_message)
            began, problem = clock(), "the connection was lost"
            try:
                async with connection:
                    connection.stream()
                    await self._subscribe(connection)
                    self.connection, told = connection, None
                    on_change(None)
                    await self._stay(connection, last_word)
            except aiomqtt.MqttError as error:
                if self.connection is None:
                    problem = str(error).replace("Operation timed out", _NO_ANSWER)
            finally:
                self.connection = None
                connection.discard()
            raise_if_cancelled()
            if problem != told:
                on_change(told := problem)
            wait_s = _FIRST_WAIT_S if clock() - began > _STEADY_AFTER_S else min(wait_s * 2, _LONGEST_WAIT_S)
            await asyncio.sleep(wait_s)

    async def _subscribe(self, connection: MqttConnection) -> None:
        for first in range(0, len(self._subscriptions), _FILTERS_AT_ONCE):
            filters = self._subscriptions[first : first + _FILTERS_AT_ONCE]
            codes = await connection.subscribe([(topic, 0) for topic in filters])
            raise_if_cancelled()
            for topic, code in zip(filters, codes, strict=False):
                if isinstance(code, ReasonCode) and code.is_failure and topic not in self._optional:
                    raise aiomqtt.MqttError(f"the broker refused a subscription to {topic}")

    @staticmethod
    async def _stay(connection: MqttConnection, last_word: Callable[[], aiomqtt.Will | None]) -> None:
        try:
            await connection.until_lost()
        finally:
            # Leaving the `async with` disconnects cleanly, and the broker then discards the will.
            if will := last_word():
                with suppress(aiomqtt.MqttError):
                    await connection.publish(
                        will.topic, will.payload, will.qos, will.retain, timeout=_FAREWELL_TIMEOUT_S
                    )
