"""Reading and operating what one line of the point map describes."""

import asyncio
from contextlib import suppress

from pymodbus.constants import ExcCodes

from ...agent.control.effects import Command
from ..cancelling import raise_if_cancelled
from ..points import NUMBER_POINTS, turned_round
from .channel import Channel
from .connection import Connection, ExceptionReply, LinkError, NotSent
from .pointmap import Placement
from .registers import Block, Memory, Point, Table, plan_reads
from .writes import Write, release_of, writes_for

Readings = list[tuple[str, float | None]]


class Refused(LinkError):
    """The device certainly did not act on a command."""


class Unit:
    def __init__(self, line: Placement, channel: Channel) -> None:
        self.line, self.channel = line, channel
        self._points = line.profile.polled
        self.blocks = plan_reads(self._points)
        self._operating = asyncio.Lock()
        self._held: Write | None = None
        """The end of a pulse, until the device has acknowledged it."""

    async def read(self, *, urgent: bool = False) -> Memory:
        """Raises LinkError. It writes nothing, unless `operate` has left a pulse unended."""
        if self._held and not self._operating.locked():
            await self.settle()
        while True:
            async with self.channel.turn(self, urgent=urgent) as connection:
                try:
                    return await self._read_all(connection)
                except LinkError:
                    # Each spare is turned away once before it backs off, and that is no fault of this unit.
                    if connection.timed_out or not connection.on_trial:
                        raise
            raise_if_cancelled()

    def readings(self, memory: Memory | None) -> Readings:
        """With no memory, or where the device says that it is not healthy, every point is missing."""
        found = [(point.name, _reading(point, memory) if memory else None) for point in self._points]
        if not self.line.essential and any(name == "healthy" and not value for name, value in found):
            found = [(name, None) for name, _ in found if name != "healthy"]
        invalid = {name.removesuffix("_valid") for name, value in found if name.endswith("_valid") and not value}
        if "fault" in invalid:
            invalid |= {"forward", "reverse"}
        if "closed" in invalid:
            invalid.add("opened")
        valid = [(name, None if name in invalid else value) for name, value in found if not name.endswith("_valid")]
        return [turned_round(*reading) for reading in valid] if self.line.reversed else valid

    async def operate(self, command: Command) -> None:
        """Each write is sent once. Raises NotSent or Refused if the device certainly did not act, else LinkError."""
        try:
            selects, writes = writes_for(self.line, command)
        except ValueError as error:
            raise Refused(str(error)) from None
        if self._operating.locked():
            raise NotSent("the device is busy with another command")
        async with self._operating:
            try:
                await self._release()
                for write in selects:
                    await self._write(write, command.expires)
                if selects:
                    await self._check_selected()
            except LinkError as error:
                raise (NotSent if isinstance(error, NotSent) else Refused)(f"before operating: {error}") from None
            for number, write in enumerate(writes):
                try:
                    await self._write(write, command.expires)
                except LinkError as error:
                    if number:
                        raise LinkError(f"after its first write: {error}") from None
                    if isinstance(error, ExceptionReply) and error.is_refusal:
                        raise Refused(str(error)) from None
                    raise

    async def settle(self) -> None:
        """Let a command in progress end, and end any pulse."""
        async with self._operating:
            with suppress(LinkError):
                await self._release()

    async def _write(self, write: Write, expires: float) -> None:
        raise_if_cancelled()
        try:
            async with self.channel.turn(self, urgent=True) as connection:
                self._held = release_of(write)
                try:
                    await connection.ask(write.request(self.line.unit), expires)
                except LinkError as error:
                    if isinstance(error, NotSent) or (isinstance(error, ExceptionReply) and error.is_refusal):
                        self._held = None
                    raise
            await asyncio.sleep(write.point.pulse_s or 0)
        finally:
            with suppress(LinkError):
                await self._release()

    async def _release(self) -> None:
        """The one write that is repeated: it moves nothing, and a close coil left on could close again."""
        if self._held:
            async with self.channel.turn(self, urgent=True) as connection:
                await connection.ask(self._held.request(self.line.unit))
            self._held = None

    async def _check_selected(self) -> None:
        points = self.line.profile.named("selected")
        if points:
            async with self.channel.turn(self, urgent=True) as connection:
                memory = await self._read_blocks(connection, plan_reads(points, across_gaps=False))
            if not all(point.flag(memory) for point in points):
                raise LinkError("it does not show as selected")

    async def _read_all(self, connection: Connection) -> Memory:
        try:
            return await self._read_blocks(connection, self.blocks)
        except ExceptionReply as reply:
            gapless = plan_reads(self._points, across_gaps=False)
            if reply.code not in (ExcCodes.ILLEGAL_ADDRESS, ExcCodes.ILLEGAL_VALUE) or gapless == self.blocks:
                raise
        # Many devices refuse a read that spans an address that they do not have.
        memory = await self._read_blocks(connection, gapless)
        self.blocks = gapless
        return memory

    async def _read_blocks(self, connection: Connection, blocks: list[Block]) -> Memory:
        memory: dict[tuple[Table, int], int] = {}
        for block in blocks:
            try:
                values = await connection.read(self.line.unit, block)
            except ExceptionReply as reply:
                reply.args = (f"{reply} on reading {block}",)
                raise
            memory.update(((block.table, address), value) for address, value in enumerate(values, block.address))
        return memory


def _reading(point: Point, memory: Memory) -> float | None:
    return point.number(memory) if point.name in NUMBER_POINTS else point.flag(memory)
