"""Gathers rows on the event loop, and hands them to a thread that waits for the disk."""

import asyncio
import math
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field

from ...agent.control.effects import Command, Effect, Notice
from ...agent.control.events import Event, OperatorAction
from ...agent.control.settings import ControlSettings
from ...agent.errors import InputError
from ...agent.grid.model import Grid
from ...agent.runtime.log import log
from ...agent.runtime.ports import JournalError
from .encoding import decisions, encode
from .schema import damaged
from .store import JournalFile, RowBatch, SegmentStart

_MEGABYTE = 1_000_000
_SEGMENT_BYTES = 3 * _MEGABYTE  # a restart reruns one segment, so this bounds its time
_SEGMENT_IN_SNAPSHOTS = 2  # or a large network would do little but write them
_SEGMENTS_AT_LEAST = 32
_SEGMENT_S = 900.0


class JournalSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    max_mb: float = Field(default=500, ge=1, le=1e7)
    """Past this size the oldest routine records go, and only then the oldest incidents."""
    write_timeout_s: float = Field(default=5, ge=0.1, le=60)
    """A write that takes longer has failed."""


class _Snapshot:
    """One that is being compressed, a piece at a time."""

    def __init__(self, at: float, pieces: Iterator[bytes]) -> None:
        self._at, self._pieces = at, pieces
        self._compressor, self._compressed = zlib.compressobj(1), bytearray()
        self.size_bytes = self.events_since = 0
        self.eventful_since = False

    def take_piece(self) -> bool:
        piece = next(self._pieces, None)
        if piece is not None:
            self.size_bytes += len(piece)
            self._compressed += self._compressor.compress(piece)
        return piece is not None

    def finish(self, *, follows: bool) -> RowBatch:
        start = SegmentStart(self._at, bytes(self._compressed + self._compressor.flush()), follows, self.events_since)
        return RowBatch(start, eventful=self.eventful_since)


class JournalWriter:
    """Records events, decisions and snapshots for the live loop."""

    def __init__(self, path: Path, grid: Grid, control: ControlSettings, settings: JournalSettings) -> None:
        most_bytes = int(settings.max_mb * _MEGABYTE)
        try:
            self._store = JournalFile(path, grid.network, control.model_dump_json(), most_bytes)
        except (sqlite3.OperationalError, OSError) as error:
            raise InputError(str(path), f"the journal cannot be written: {error}") from error
        except sqlite3.DatabaseError as error:
            raise damaged(path, error) from error
        self._timeout_s = settings.write_timeout_s
        self._thread = ThreadPoolExecutor(1, "journal")
        self._writing: Future[None] | None = None
        """The last write, until someone has waited for it."""
        self._awaited: Future[None] | None = None
        """The last that was waited for. If it outlasted the wait, nothing more is given to the disk until it ends."""
        self._batches: list[RowBatch] = []
        self._unbroken = False
        """Whether all since the last snapshot is written or waiting. After a gap, rows are of no use."""
        self._most_segment_bytes = most_bytes // _SEGMENTS_AT_LEAST
        self._segment_bytes = self._snapshot_bytes = 0
        self._segment_at = 0.0
        self._snapshot: _Snapshot | None = None
        self._write_waits = self._trim_gave_way = self._trim_failed = False
        self._tolerated_bytes = most_bytes + self._most_segment_bytes
        self._trimmed_to_bytes = math.inf

    @property
    def size_bytes(self) -> int:
        return self._store.size_bytes

    def wants_snapshot(self, at: float, *, busy: bool) -> bool:
        most_bytes = min(max(_SEGMENT_BYTES, _SEGMENT_IN_SNAPSHOTS * self._snapshot_bytes), self._most_segment_bytes)
        full = max(self._segment_bytes / most_bytes, (at - self._segment_at) / _SEGMENT_S)
        return self._unbroken and not self._snapshot and self._segment_bytes > 0 and full >= (2 if busy else 1)

    def start_segment(self, at: float, snapshot: Iterator[bytes]) -> None:
        self.begin_snapshot(at, snapshot)
        while self._snapshot is not None:
            self.continue_snapshot()

    def begin_snapshot(self, at: float, snapshot: Iterator[bytes]) -> None:
        self._snapshot, self._segment_bytes, self._segment_at = _Snapshot(at, snapshot), 0, at

    def continue_snapshot(self) -> bool:
        snapshot = self._snapshot
        if snapshot and not snapshot.take_piece():
            self._batches.append(snapshot.finish(follows=self._unbroken))
            self._unbroken, self._snapshot, self._snapshot_bytes = True, None, snapshot.size_bytes
        return snapshot is not None

    def record(self, event: Event, effects: Sequence[Effect]) -> None:
        if not self._unbroken:
            return
        if not self._batches:
            self._batches.append(RowBatch())
        batch, eventful = self._batches[-1], isinstance(event, OperatorAction)
        if effects:
            for position, effect in enumerate(decisions(effects)):
                incident = effect.incident if isinstance(effect, Notice) else None
                kind, body = encode(effect)
                batch.effects.append((len(batch.events), position, kind, incident, body))
                eventful |= incident is not None or isinstance(effect, Command)
                self._segment_bytes += len(body)
        kind, body = encode(event)
        batch.events.append((event.at, kind, body))
        batch.eventful |= eventful
        self._segment_bytes += len(body)
        if self._snapshot:
            self._snapshot.events_since += 1
            self._snapshot.eventful_since |= eventful

    def write_in_background(self) -> bool:
        last = self._writing
        if not self._unbroken or (last and (not last.done() or last.exception())):
            return False
        if self._trim_gave_way:
            self.trim()
        self._begin_writing()
        return True

    async def flush(self) -> None:
        """Call it from one task at a time, and do not cancel it."""
        if not self._unbroken:
            raise JournalError("an earlier write failed")
        try:
            async with asyncio.timeout(self._timeout_s):
                await self._finish_writing()
                self._begin_writing()
                await self._finish_writing()
        except (sqlite3.Error, OSError) as error:
            self._unbroken, self._snapshot = False, None
            self._batches.clear()
            raise JournalError(str(error) or f"the disk did not answer within {self._timeout_s:g} s") from error
        if self._trim_gave_way:
            self.trim()

    def _begin_writing(self) -> None:
        batches, self._batches = self._batches, []
        if batches:
            self._write_waits = True
            self._writing = self._thread.submit(self._write, batches)

    async def _finish_writing(self) -> None:
        """Each write's failure is raised once."""
        if self._awaited and not self._awaited.done():
            raise TimeoutError
        writing, self._writing = self._writing, None
        if writing and writing.done():
            writing.result()
        elif writing:
            self._awaited = writing
            await asyncio.shield(asyncio.wrap_future(writing))

    def _write(self, batches: list[RowBatch]) -> None:
        self._write_waits = False
        self._store.write(batches)

    def trim(self) -> None:
        if self._unbroken:
            self._trim_gave_way = False
            self._thread.submit(self._trim)

    def _trim(self) -> None:
        # Damage in an old segment stops retention, but is no reason to stop commanding.
        try:
            # Trimming gives way to a write, unless a steady stream of them would then grow the file without end.
            most_bytes = max(self._tolerated_bytes, self._trimmed_to_bytes)
            while not self._trim_gave_way and self._store.trim_a_little():
                self._trim_gave_way = self._write_waits and self.size_bytes <= most_bytes
            self._trimmed_to_bytes, self._trim_failed = self.size_bytes, False
        except sqlite3.Error as error:
            if not self._trim_failed:
                log.error("retention_failed", cause=str(error))
            self._trim_failed = True

    async def close(self) -> None:
        closing = asyncio.wrap_future(self._thread.submit(self._store.close))
        self._thread.shutdown(wait=False)
        await asyncio.wait([closing], timeout=self._timeout_s)
