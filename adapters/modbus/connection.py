"""One pymodbus client, set never to retry and never to reconnect by itself."""

import asyncio
import math
import os
import socket
import struct
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field

from pymodbus import FramerType, ModbusException
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.constants import ExcCodes
from pymodbus.pdu import ModbusPDU

from .endpoints import Endpoint, SerialEndpoint
from .needs import Exchange, Needs
from .registers import BIT_TABLES, Block

Request = Callable[[ModbusBaseClient], Awaitable[ModbusPDU]]

_READERS = {
    "coil": ModbusBaseClient.read_coils,
    "discrete_input": ModbusBaseClient.read_discrete_inputs,
    "holding_register": ModbusBaseClient.read_holding_registers,
    "input_register": ModbusBaseClient.read_input_registers,
}
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    5: "still working",
    6: "busy",
    7: "negative acknowledge",
    10: "the gateway has no path",
    11: "no answer behind the gateway",
}
_NEVER_S = 86_400.0  # the waiting is timed here, and not by pymodbus


class ModbusLinkError(Exception):
    """A request that failed. Unless a subclass says otherwise, a write may still have been carried out."""

    @property
    def is_silence(self) -> bool:
        """The device itself gave no answer, over a connection that works."""
        return False


class RequestNotSent(ModbusLinkError):
    """It never left."""


class Unanswered(ModbusLinkError):
    @property
    def is_silence(self) -> bool:
        return True


class OutOfStep(ModbusLinkError):
    """An answer came, and may have been the late one to an earlier request."""


class ExceptionReply(ModbusLinkError):
    def __init__(self, code: int) -> None:
        super().__init__(f"exception {code} ({_EXCEPTIONS.get(code, 'not standard')})")
        self.code = code

    @property
    def did_nothing(self) -> bool:
        """The device certainly did not act. After a failure, or a gateway's timeout, it may have."""
        return self.code <= ExcCodes.ILLEGAL_VALUE or self.code in (ExcCodes.DEVICE_BUSY, ExcCodes.NEGATIVE_ACKNOWLEDGE)

    @property
    def is_about_address(self) -> bool:
        return self.code in (ExcCodes.ILLEGAL_ADDRESS, ExcCodes.ILLEGAL_VALUE)

    @property
    def is_busy(self) -> bool:
        return self.code in (ExcCodes.ACKNOWLEDGE, ExcCodes.DEVICE_BUSY)

    @property
    def is_from_gateway(self) -> bool:
        return self.code in (ExcCodes.GATEWAY_PATH_UNAVIABLE, ExcCodes.GATEWAY_NO_RESPONSE)

    @property
    def is_passing(self) -> bool:
        return self.is_busy or self.is_from_gateway

    @property
    def is_silence(self) -> bool:
        return self.code == ExcCodes.GATEWAY_NO_RESPONSE


@dataclass
class Traffic:
    """What is under way at one endpoint. Its connections share it, and it outlasts them. Times are monotonic."""

    in_flight: int = 0
    answered_at: float = -math.inf
    owed_since: dict[int, float] = field(default_factory=dict)
    """The RTU units that may yet answer a request that was given up, each with when that was sent."""


class ModbusConnection:
    """Never reopened, so that nothing is left over from before."""

    def __init__(self, endpoint: Endpoint, needs: Needs, traffic: Traffic, number: int) -> None:
        """All but number 0 are spares."""
        self.number = number
        self.closed = asyncio.Event()
        self.has_served = self.timed_out = self.closed_by_peer = False
        self._needs, self._traffic, self._rtu = needs, traffic, endpoint.rtu
        self._frame_gap_s = endpoint.frame_gap_s if isinstance(endpoint, SerialEndpoint) else 0.0
        self._timer: asyncio.TimerHandle | None = None
        """Set while an answer is awaited."""
        self.problem = ""
        self._client: ModbusBaseClient
        if isinstance(endpoint, SerialEndpoint):
            self._client = AsyncModbusSerialClient(
                endpoint.path,
                baudrate=endpoint.baud,
                parity=endpoint.parity,
                stopbits=endpoint.stopbits,
                handle_local_echo=endpoint.echo,
                timeout=_NEVER_S,
                retries=0,
                reconnect_delay=0,
                trace_connect=self._on_connection,
                trace_pdu=self._on_frame,
            )
        else:
            self._client = AsyncModbusTcpClient(
                endpoint.host,
                port=endpoint.port,
                framer=FramerType.RTU if endpoint.rtu else FramerType.SOCKET,
                timeout=_NEVER_S,
                retries=0,
                reconnect_delay=0,
                trace_connect=self._on_connection,
                trace_pdu=self._on_frame,
            )

    @property
    def on_trial(self) -> bool:
        """A gateway with no room for another connection often accepts it, and then closes or ignores it."""
        return self.number > 0 and not self.has_served

    def is_out_of_step(self, unit: int) -> bool:
        return unit in self._traffic.owed_since

    async def open(self, *, patient: bool) -> bool:
        """If it fails, `problem` says why."""
        wait_s = self._wait_s(patient)
        try:
            # Not `connect`, which keeps the cause to itself.
            async with asyncio.timeout(wait_s):
                self._client.ctx.transport, _ = await self._client.ctx.call_create()
        except TimeoutError:
            self.problem = f"no answer in {wait_s:.3g} s"
        except Exception as error:  # pyserial lets the terminal driver's own errors through
            self.problem = os.strerror(error.errno or 0) if isinstance(error, ConnectionError) else str(error)
        return not self.problem

    def close(self) -> None:
        """Abruptly. After an orderly close, the kernel would go on offering a write that had timed out."""
        transport = self._client.ctx.transport
        if transport and not self._frame_gap_s:
            with suppress(OSError):
                linger = struct.pack("ii", 1, 0)
                transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        self.closed.set()
        self._client.close()
        self._give_up()

    async def read(self, unit: int, block: Block, *, patient: bool = False) -> list[int]:
        def request(client: ModbusBaseClient) -> Awaitable[ModbusPDU]:
            return _READERS[block.table](client, block.address, count=block.size, device_id=unit)

        try:
            reply = await self.ask(unit, request, patient=patient)
        except OutOfStep:
            reply = await self.ask(unit, request, patient=patient)
        values, size = reply.registers, block.size
        if block.table in BIT_TABLES:
            values, size = list(map(int, reply.bits)), -(-block.size // 8) * 8
        if len(values) != size:
            self._owe(unit, time.monotonic())
            raise ModbusLinkError("its answer has the wrong length")
        return list(values[: block.size])

    async def ask(
        self, unit: int, request: Request, expires: float | None = None, *, patient: bool = False
    ) -> ModbusPDU:
        """At `expires` the connection is cut, so that the request cannot arrive later."""
        needs, traffic = self._needs, self._traffic
        if (pause_s := max(self._frame_gap_s, traffic.answered_at + needs.pause_before(unit) - time.monotonic())) > 0:
            await asyncio.sleep(pause_s)
        if expires is not None and expires <= time.time():
            raise RequestNotSent("it had expired")
        if self.closed.is_set() or not self._client.connected:
            raise RequestNotSent("the connection was lost")
        sent, wait_s = time.monotonic(), self._wait_s(patient)
        exchange = Exchange(unit, sent - traffic.answered_at, traffic.in_flight)
        try:
            reply = await self._await_reply(request, wait_s, expires)
        except (ModbusException, asyncio.CancelledError) as error:
            lost = self.closed.is_set()
            self.timed_out = not lost
            self._owe(unit, sent)
            # A serial line stays open. A socket may be half dead, or still hold the request.
            if not self._frame_gap_s:
                self.close()
            if isinstance(error, asyncio.CancelledError):
                raise
            if lost:
                raise ModbusLinkError("the connection was lost") from None
            if not self.on_trial:
                needs.on_silence(exchange)
            raise Unanswered(f"no answer in {wait_s:.3g} s") from None
        self.has_served = True
        if self.is_out_of_step(unit):
            await self._get_in_step(unit, wait_s)
            raise OutOfStep("its answer may have been to an earlier request")
        refusal = ExceptionReply(reply.exception_code) if reply.isError() else None
        if refusal and refusal.is_silence:
            needs.on_silence(exchange)
        elif not (refusal and refusal.is_from_gateway):
            needs.on_answer(exchange, time.monotonic() - sent)
        if refusal:
            raise refusal
        return reply

    def _wait_s(self, patient: bool) -> float:
        return self._needs.longest_timeout_s if patient else self._needs.timeout_s

    async def _await_reply(self, request: Request, wait_s: float, expires: float | None) -> ModbusPDU:
        loop, traffic, sent = asyncio.get_running_loop(), self._traffic, time.monotonic()
        latest = sent + wait_s * (1 + traffic.in_flight)

        def check() -> None:
            # While the gateway answers other connections, this request may only be waiting for its turn there.
            left_s = min(max(sent, traffic.answered_at) + wait_s, latest) - time.monotonic()
            if left_s > 0:
                self._timer = loop.call_later(left_s, check)
            else:
                self._give_up()

        self._timer = loop.call_later(wait_s, check)
        guard = None if expires is None else loop.call_later(expires - time.time(), self.close)
        traffic.in_flight += 1
        try:
            return await request(self._client)
        finally:
            traffic.in_flight -= 1
            for timer in filter(None, (self._timer, guard)):
                timer.cancel()
            self._timer = None
            # After a cancelled request, newer releases of pymodbus would hold the next one back, untimed.
            getattr(self._client.ctx, "cancelled_requests", {}).clear()

    def _owe(self, unit: int, sent: float) -> None:
        if self._rtu:
            self._traffic.owed_since[unit] = sent

    async def _get_in_step(self, unit: int, wait_s: float) -> None:
        """An RTU answer does not say which request it is for. A unit that has spoken and then kept quiet owes none."""
        traffic, longest_s = self._traffic, self._needs.longest_timeout_s
        # If that was the late answer, the next may be as late.
        late_s = time.monotonic() - traffic.owed_since[unit]
        quiet_s = max(wait_s, late_s) if late_s < longest_s else wait_s
        deadline = time.monotonic() + quiet_s + longest_s
        while (left_s := traffic.answered_at + quiet_s - time.monotonic()) > 0:
            await asyncio.sleep(left_s)
            if self.closed.is_set() or time.monotonic() > deadline:
                raise ModbusLinkError("the line did not fall quiet after a late answer")
        del traffic.owed_since[unit]

    def _give_up(self) -> None:
        answer = self._client.ctx.response_future
        if self._timer and not answer.done():
            answer.set_exception(TimeoutError())

    def _on_frame(self, sending: bool, frame: ModbusPDU) -> ModbusPDU:
        if not sending:
            self._traffic.answered_at = time.monotonic()
        return frame

    def _on_connection(self, up: bool) -> None:
        if not up:
            self.closed_by_peer |= not self.closed.is_set()
            self.closed.set()
            self._give_up()
