"""One pymodbus client, set never to retry and never to reconnect by itself."""

import asyncio
import os
import socket
import struct
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

from pymodbus import FramerType, ModbusException
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.constants import ExcCodes
from pymodbus.pdu import ModbusPDU

from .endpoints import Endpoint, SerialEndpoint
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


class LinkError(Exception):
    """A request that failed. Unless a subclass says otherwise, a write may still have been carried out."""


class NotSent(LinkError):
    """It never left."""


class ExceptionReply(LinkError):
    def __init__(self, code: int) -> None:
        super().__init__(f"exception {code} ({_EXCEPTIONS.get(code, 'not standard')})")
        self.code = code

    @property
    def is_refusal(self) -> bool:
        """The device certainly did not act. After a failure, or a gateway's timeout, it may have."""
        return self.code <= ExcCodes.ILLEGAL_VALUE or self.code in (ExcCodes.DEVICE_BUSY, ExcCodes.NEGATIVE_ACKNOWLEDGE)


class Connection:
    """Never reopened, so that nothing is left over from before."""

    def __init__(self, endpoint: Endpoint, timeout_s: float, *, spare: bool) -> None:
        self.closed = asyncio.Event()
        self.has_served = self.timed_out = False
        self._spare, self._timeout_s = spare, timeout_s
        self._frame_gap_s = endpoint.frame_gap_s if isinstance(endpoint, SerialEndpoint) else 0.0
        self._asking = False
        self.problem = ""
        self._client: ModbusBaseClient
        if isinstance(endpoint, SerialEndpoint):
            self._client = AsyncModbusSerialClient(
                endpoint.path,
                baudrate=endpoint.baud,
                parity=endpoint.parity,
                stopbits=endpoint.stopbits,
                handle_local_echo=endpoint.echo,
                timeout=timeout_s,
                retries=0,
                reconnect_delay=0,
                trace_connect=self._on_connection,
            )
        else:
            self._client = AsyncModbusTcpClient(
                endpoint.host,
                port=endpoint.port,
                framer=FramerType.RTU if endpoint.rtu else FramerType.SOCKET,
                timeout=timeout_s,
                retries=0,
                reconnect_delay=0,
                trace_connect=self._on_connection,
            )

    @property
    def on_trial(self) -> bool:
        """A gateway with no room for another connection often accepts it, and then closes it."""
        return self._spare and not self.has_served

    async def open(self) -> bool:
        """If it fails, `problem` says why."""
        try:
            # Not `connect`, which keeps the cause to itself.
            async with asyncio.timeout(self._timeout_s):
                self._client.ctx.transport, _ = await self._client.ctx.call_create()
        except TimeoutError:
            self.problem = f"no answer in {self._timeout_s:g} s"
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
        self._client.close()
        self._on_connection(up=False)

    async def read(self, unit: int, block: Block) -> list[int]:
        read = _READERS[block.table]
        reply = await self.ask(lambda client: read(client, block.address, count=block.size, device_id=unit))
        values, size = reply.registers, block.size
        if block.table in BIT_TABLES:
            values, size = list(map(int, reply.bits)), -(-block.size // 8) * 8
        if len(values) != size:
            raise LinkError("its answer has the wrong length")
        return list(values[: block.size])

    async def ask(self, request: Request, expires: float | None = None) -> ModbusPDU:
        """At `expires` the connection is cut, so that the request cannot arrive later."""
        if self._frame_gap_s:
            await asyncio.sleep(self._frame_gap_s)
        within_s = None if expires is None else expires - time.time()
        if within_s is not None and within_s <= 0:
            raise NotSent("it had expired")
        if not self._client.connected:
            raise NotSent("the connection was lost")
        guard = None if within_s is None else asyncio.get_running_loop().call_later(within_s, self.close)
        self._asking = True
        try:
            reply = await request(self._client)
        except (ModbusException, asyncio.CancelledError) as error:
            lost = self.closed.is_set()
            self.timed_out = not lost
            # A serial line stays open. A socket may be half dead, or still hold the request.
            if not self._frame_gap_s:
                self.close()
            if isinstance(error, asyncio.CancelledError):
                raise
            raise LinkError("the connection was lost" if lost else f"no answer in {self._timeout_s:g} s") from None
        finally:
            self._asking = False
            if guard:
                guard.cancel()
        self.has_served = True
        if reply.isError():
            raise ExceptionReply(reply.exception_code)
        return reply

    def _on_connection(self, up: bool) -> None:
        if up:
            return
        self.closed.set()
        answer = self._client.ctx.response_future
        if self._asking and not answer.done():
            answer.set_exception(TimeoutError())  # pymodbus would wait out its timeout
