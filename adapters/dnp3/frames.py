"""Link frames out of a stream of bytes. The library's own reader drops a bad frame without a word."""

from collections.abc import AsyncIterator, Callable

from py1815 import crc, link

from ..field.sockets import Stream


async def frames_from(stream: Stream, on_junk: Callable[[], None]) -> AsyncIterator[tuple[link.LinkFrame, bytes]]:
    """Each sound frame, with its bytes."""
    pending = bytearray()
    while True:
        pending += await stream.read()
        in_junk = False
        while len(pending) >= link.HEADER_SIZE:
            header = bytes(pending[: link.HEADER_SIZE])
            if header.startswith(link.START) and header[2] >= link.MIN_LENGTH and crc.verify(header):
                size = link.frame_size(header[2] - link.MIN_LENGTH)
                if len(pending) < size:
                    break
                try:
                    frame = link.parse(raw := bytes(pending[:size]))
                except link.LinkFrameError:
                    pass  # it may have been cut short, so the next frame is looked for inside it
                else:
                    del pending[:size]
                    in_junk = False
                    yield frame, raw
                    continue
            if not in_junk:
                on_junk()
            in_junk, start = True, pending.find(link.START, 1)
            del pending[: start if start > 0 else len(pending) - pending.endswith(link.START[:1])]
