"""Reading and writing what one line of the point map describes."""

import asyncio
import time
from typing import NamedTuple

from ..cancelling import raise_if_cancelled
from ..points import NUMBER_POINTS, Dropped, turned_round
from .channel import EndpointUnreachable, ModbusChannel, Rank
from .connection import ExceptionReply, ModbusConnection, ModbusLinkError, RequestNotSent
from .pointmap import Placement
from .registers import Block, Memory, ModbusPoint, Table, plan_reads
from .writes import ModbusWrite

Readings = list[tuple[str, float | None]]

_AFTER_EXCEPTION_S = 0.05


class NotReady(RequestNotSent):
    """The device certainly did not act on a command, for a reason that may pass."""


class BlockReading(NamedTuple):
    """The answer to one request."""

    memory: Memory
    began: float
    """On the monotonic clock."""
    has_status: bool
    """It holds a position or a flag, and not only measurements."""


Sample = dict[Block, BlockReading]


class Unit:
    """One Modbus unit, as one line of the point map describes it."""

    def __init__(self, line: Placement, channel: ModbusChannel) -> None:
        self.line, self.channel = line, channel
        self.has_answered = False
        self.failing_since: float | None = None
        """On the monotonic clock. None once a read has succeeded."""
        self.problem = ""
        self._points = line.profile.polled
        self._status_cells = {cell for point in self._points if point.name not in NUMBER_POINTS for cell in point.cells}
        # Status first, so that no measurement is older than a change that comes with it.
        self._gapless, self._spanning = (
            sorted(plan_reads(self._points, across_gaps=across), key=lambda block: not self._has_status(block))
            for across in (False, True)
        )
        # A device is read across gaps only once it has answered without, so that silence has one meaning.
        self._tries_gaps = self._takes_gaps = False

    async def read(
        self, rank: Rank = Rank.ROUTINE, kept: Sample | None = None, *, tries: int = 2, patient: bool = False
    ) -> Sample:
        """Read what `kept` lacks. `patient` waits the longest for each answer.

        Raises LinkError once one request has failed `tries` times.
        """
        began = time.monotonic()
        try:
            sample = await self._read(rank, dict(kept or {}), tries, patient)
        except EndpointUnreachable:
            raise
        except ModbusLinkError as error:
            self.failing_since, self.problem = self.failing_since or began, str(error)
            if error.is_silence:
                self._tries_gaps = self._takes_gaps = False
            raise
        finally:
            self.channel.read_at[self] = time.monotonic()
        self.has_answered = self._tries_gaps = True
        self.failing_since = None
        return sample

    async def _read(self, rank: Rank, parts: Sample, tries: int, patient: bool) -> Sample:
        needs, profile = self.channel.needs, self.line.profile.name
        plan = self._spanning if self._tries_gaps and parts.keys() <= set(self._spanning) else self._gapless
        failures, spare_was_silent = 0, False
        while block := next((block for block in plan if block not in parts), None):
            try:
                async with self.channel.turn(self, rank) as connection:
                    if plan is self._spanning and not needs.may_span_gaps(
                        profile
                    ):  # another unit may just have shown it
                        plan, rank = self._gapless, Rank.READ_BACK
                        continue
                    began = time.monotonic()
                    memory = await self._read_block(connection, block, patient=patient)
            except EndpointUnreachable:
                raise
            except ModbusLinkError as error:
                raise_if_cancelled()
                rank = min(rank, Rank.POLLED)
                if connection.on_trial:  # no fault of this unit, unless it fails on a proven connection too
                    spare_was_silent = connection.timed_out
                elif block not in self._gapless and self._blames_gap(error):
                    plan = self._gapless
                elif (failures := failures + 1) >= tries:
                    raise
                elif isinstance(error, ExceptionReply):
                    await asyncio.sleep(_AFTER_EXCEPTION_S)
                continue
            if spare_was_silent:
                needs.on_connection_turned_away()
            parts[block] = BlockReading(memory, began, self._has_status(block))
            failures, spare_was_silent, rank = 0, False, Rank.READ_BACK
        if plan is self._spanning and not self._takes_gaps:
            self._takes_gaps = True
            needs.on_gap_read(profile, self, answered=True)
        return {block: parts[block] for block in plan}

    def _has_status(self, block: Block) -> bool:
        cells = self._status_cells
        return any(table == block.table and 0 <= address - block.address < block.size for table, address in cells)

    def _blames_gap(self, error: ModbusLinkError) -> bool:
        """Many devices refuse, or ignore, a read that spans an address that they do not have."""
        needs, profile = self.channel.needs, self.line.profile.name
        if isinstance(error, ExceptionReply) and error.is_about_address:
            needs.gapless.add(profile)
            return True
        if error.is_silence and not self._takes_gaps:
            needs.on_gap_read(profile, self, answered=False)
            return True
        return False

    async def _read_block(self, connection: ModbusConnection, block: Block, *, patient: bool = False) -> Memory:
        try:
            values = await connection.read(self.line.unit, block, patient=patient)
        except ExceptionReply as reply:
            reply.args = (f"{reply} on reading {block}",)
            raise
        return {(block.table, address): value for address, value in enumerate(values, block.address)}

    def readings(self, sample: Sample | None) -> Readings:
        """With no sample, or where the device does not say that it is healthy, every point is missing.

        Raises `Dropped` if there can be no report without them.
        """
        memory = {cell: value for part in (sample or {}).values() for cell, value in part.memory.items()}
        found = [(point.label, _reading(point, memory) if memory else None) for point in self._points]
        if any(name == "healthy" and not value for name, value in found):
            if self.line.essential:
                raise Dropped("unhealthy", "it does not say that its readings are valid")
            found = [(name, None) for name, _ in found if name != "healthy"]
        invalid = {name.removesuffix("_valid") for name, value in found if name.endswith("_valid") and not value}
        if "fault" in invalid:
            invalid |= {"forward", "reverse", "trip_target"}
        if "closed" in invalid:
            invalid.add("opened")
        valid = [
            (name, None if name.partition(".")[0] in invalid else value)
            for name, value in found
            if not name.endswith("_valid")
        ]
        return [turned_round(*reading) for reading in valid] if self.line.reversed else valid

    async def write(self, write: ModbusWrite, expires: float | None = None) -> None:
        """Sent once. Raises LinkError. A write that `expires` is a command's, and goes only to a unit that answers."""
        raise_if_cancelled()
        async with self.channel.turn(object(), Rank.WRITE) as connection:
            in_doubt = self.failing_since is not None or connection.is_out_of_step(self.line.unit)
            if expires is not None and in_doubt and self._gapless:
                try:
                    await self._read_block(connection, self._gapless[0])
                except ModbusLinkError as error:
                    raise NotReady(f"it cannot be read: {error}") from None
            await connection.ask(self.line.unit, write.request(self.line.unit), expires)

    async def is_selected(self) -> bool:
        points, memory = self.line.profile.named("selected"), dict[tuple[Table, int], int]()
        for block in plan_reads(points, across_gaps=False):
            async with self.channel.turn(object(), Rank.WRITE) as connection:
                memory |= await self._read_block(connection, block)
        return all(point.flag(memory) for point in points)


def _reading(point: ModbusPoint, memory: Memory) -> float | None:
    return point.number(memory) if point.name in NUMBER_POINTS else point.flag(memory)
