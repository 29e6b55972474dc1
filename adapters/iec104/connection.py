"""The library's numbered frames, windows and timers, on a stream of ours that can be cut at a command's expiry."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from hat import aio
from hat.drivers import net
from hat.drivers.iec60870 import apci
from hat.drivers.iec60870.apci import encoder
from hat.drivers.iec60870.apci.common import APDU, APDUU, ApduFunction

from ..field.sockets import LinkError, Stream

_START = 0x68
_CONTROL_BYTES = 4
# The standard's k. Frames are acknowledged well within its w and t2, so as to suit a peer that has smaller ones.
_MOST_UNACKNOWLEDGED = 12
_ACKNOWLEDGE_EVERY, _ACKNOWLEDGE_WITHIN_S = 4, 0.2
_MOST_WAITING = 20_000


class _Transport:
    """In place of the library's own."""

    def __init__(self, stream: Stream, on_junk: Callable[[], None]) -> None:
        self.async_group = aio.Group(log_exceptions=False)
        nowhere = net.TcpAddress("", 0)
        self.info = net.TcpConnectionInfo(None, nowhere, nowhere)  # only for the library's log
        self.problem = "its frames went unacknowledged, or came out of sequence"
        self._stream, self._on_junk = stream, on_junk

    async def read(self) -> APDU:
        try:
            while True:
                start, size = await self._stream.read(2)
                if start != _START or size < _CONTROL_BYTES:
                    # With no checksum, nothing would show where the next frame begins. A new connection does.
                    self._on_junk()
                    raise LinkError("it sent bytes that are no frame")
                frame = bytes((start, size)) + await self._stream.read(size)
                try:
                    return encoder.decode(frame)
                except ValueError:
                    self._on_junk()
        except LinkError as error:
            self.problem = str(error)
            raise ConnectionError from None

    async def write(self, apdu: APDU) -> None:
        try:
            self._stream.write(encoder.encode(apdu))
        except LinkError as error:
            self.problem = str(error)
            raise ConnectionError from None


class Iec104Connection:
    """Its methods raise `LinkError` once it is lost."""

    def __init__(self, stream: Stream, transport: _Transport, frames: apci.Connection) -> None:
        self.stream, self._transport, self._frames = stream, transport, frames

    async def receive(self) -> bytes:
        try:
            return bytes(await self._frames.receive())
        except ConnectionError:
            raise LinkError(self._transport.problem) from None

    async def send(self, asdu: bytes) -> None:
        """It only queues. With the window full, the frame leaves whenever the peer acknowledges."""
        try:
            await self._frames.send(asdu)
        except ConnectionError:
            raise LinkError(self._transport.problem) from None


@asynccontextmanager
async def connection_on(
    stream: Stream, on_junk: Callable[[], None], *, t1_s: float, t3_s: float, start_within_s: float | None = None
) -> AsyncIterator[Iec104Connection]:
    """A client gives `start_within_s`, and starts the transfer of data. A server waits to be told."""
    transport = _Transport(stream, on_junk)
    try:
        if start_within_s is not None:
            await _start_transfer(transport, start_within_s)
        frames = apci.Connection(
            transport,
            always_enabled=start_within_s is not None,
            response_timeout=t1_s,
            supervisory_timeout=_ACKNOWLEDGE_WITHIN_S,
            test_timeout=t3_s,
            send_window_size=_MOST_UNACKNOWLEDGED,
            receive_window_size=_ACKNOWLEDGE_EVERY,
            send_queue_size=_MOST_WAITING,
            receive_queue_size=_MOST_WAITING,
        )
        yield Iec104Connection(stream, transport, frames)
    finally:
        await aio.uncancellable(transport.async_group.async_close())


async def _start_transfer(transport: _Transport, within_s: float) -> None:
    try:
        async with asyncio.timeout(within_s):
            await transport.write(APDUU(ApduFunction.STARTDT_ACT))
            while (function := getattr(await transport.read(), "function", None)) != ApduFunction.STARTDT_CON:
                if function == ApduFunction.TESTFR_ACT:
                    await transport.write(APDUU(ApduFunction.TESTFR_CON))
    except TimeoutError:
        raise LinkError("it does not start the transfer of data; another client may have it") from None
    except ConnectionError:
        raise LinkError(transport.problem) from None
