"""Requests to one outstation and its responses, between link frames and whole fragments."""

import asyncio
from collections.abc import Callable

from py1815 import link
from py1815.application import (
    SEQUENCE_MODULUS,
    FunctionCode,
    Response,
    ResponseError,
    build_confirm,
    build_request,
    parse_response,
)
from py1815.transport import Reassembler, TransportError, segment

from ..field.sockets import LinkError, Stream

_LARGEST_FRAGMENT = 65_536
_MOST_FRAGMENTS = 1000
_USER_DATA = (link.PrimaryFunction.CONFIRMED_USER_DATA, link.PrimaryFunction.UNCONFIRMED_USER_DATA)
_LINK_ANSWERS: dict[int, link.SecondaryFunction] = {
    link.PrimaryFunction.CONFIRMED_USER_DATA: link.SecondaryFunction.ACK,
    link.PrimaryFunction.RESET_LINK_STATES: link.SecondaryFunction.ACK,
    link.PrimaryFunction.TEST_LINK_STATES: link.SecondaryFunction.ACK,
    link.PrimaryFunction.REQUEST_LINK_STATUS: link.SecondaryFunction.LINK_STATUS,
}


class Association:
    """For one connection. No request is ever sent twice."""

    def __init__(
        self,
        stream: Stream,
        addresses: tuple[int, int],
        on_unsolicited: Callable[[Response], bool],
        on_junk: Callable[[], None],
    ) -> None:
        """`addresses` are the outstation's and the master's. `on_unsolicited` says whether to confirm."""
        self.stream, self._addresses = stream, addresses
        self._on_unsolicited, self._on_junk = on_unsolicited, on_junk
        self._reassembler = Reassembler(max_fragment=_LARGEST_FRAGMENT)
        self._sequence = self._transport_sequence = 0
        self._last_unsolicited: Response | None = None
        self._awaited: tuple[bool, int] | None = None
        """Whether the next fragment is to be a first one, and its sequence number."""
        self._last: asyncio.Future[Response] | None = None
        self._on_fragment: Callable[[Response], None] = lambda _: None

    async def ask(
        self, function: FunctionCode, body: bytes, timeout_s: float, take: Callable[[Response], None] = lambda _: None
    ) -> Response:
        """The last fragment. Each goes to `take` as it comes, so that events stay in order. Raises `LinkError`."""
        loop = asyncio.get_running_loop()
        last = self._last = loop.create_future()
        fragments = 0

        def on_fragment(response: Response) -> None:
            nonlocal fragments
            take(response)
            if response.control.fin and not last.done():
                last.set_result(response)
            elif (fragments := fragments + 1) < _MOST_FRAGMENTS and not wait.expired():
                wait.reschedule(loop.time() + timeout_s)

        sequence, self._sequence = self._sequence, (self._sequence + 1) % SEQUENCE_MODULUS
        try:
            async with asyncio.timeout(timeout_s) as wait:
                self._awaited, self._on_fragment = (True, sequence), on_fragment
                self._send(build_request(function, sequence=sequence, body=body))
                response: Response = await last
                return response
        except TimeoutError:
            raise LinkError(f"no answer within {timeout_s:.3g} s") from None
        finally:
            self._awaited = self._last = None

    def abandon(self) -> None:
        """The connection has ended, and a command that waits on it must not hold up the next."""
        if self._last and not self._last.done():
            self._last.set_exception(LinkError("no answer before the connection was lost"))

    def receive(self, frame: link.LinkFrame) -> None:
        if not frame.is_primary:
            return
        if frame.function != link.PrimaryFunction.UNCONFIRMED_USER_DATA:
            answer = _LINK_ANSWERS.get(frame.function, link.SecondaryFunction.NOT_SUPPORTED)
            control = link.control_byte(from_master=True, primary=False, function=answer)
            self.stream.write(link.build(control, *self._addresses))
        try:
            fragment = self._reassembler.add(frame.payload) if frame.function in _USER_DATA else None
            response = parse_response(fragment) if fragment else None
        except (TransportError, ResponseError):
            self._on_junk()
            return
        if response and self._takes(response) and response.control.con:
            self._send(build_confirm(sequence=response.control.sequence, unsolicited=response.unsolicited))

    def _takes(self, response: Response) -> bool:
        control = response.control
        if response.unsolicited:
            # The same again means that our confirmation was lost, and its events are not new.
            taken = response == self._last_unsolicited or self._on_unsolicited(response)
            self._last_unsolicited = response if taken else None
            return taken
        if self._awaited != (control.fir, control.sequence):  # a late answer, to a request that was given up
            return False
        self._awaited = None if control.fin else (False, (control.sequence + 1) % SEQUENCE_MODULUS)
        self._on_fragment(response)
        return True

    def _send(self, fragment: bytes) -> None:
        control = link.control_byte(from_master=True, primary=True, function=link.PrimaryFunction.UNCONFIRMED_USER_DATA)
        segments = segment(fragment, first_sequence=self._transport_sequence)
        self._transport_sequence += len(segments)
        self.stream.write(b"".join(link.build(control, *self._addresses, piece) for piece in segments))
