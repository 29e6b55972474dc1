"""Gathers rows on the event loop, and hands them to a thread that waits for the disk."""

import asyncio
import sqlite3
from collections.abc import Sequence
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
from .encoding import decisions, encode, to_json
from .schema import damaged
from .store import Batch, SegmentStart, Store

_MEGABYTE = 1_000_000
_SEGMENT_BYTES = 3 * _MEGABYTE  # a restart reruns one segment, so this bounds its time
_SEGMENTS_AT_LEAST = 32
_SEGMENT_S = 900.0


class JournalSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    max_mb: float = Field(default=500, ge=1, le=1e7)
    """Past this size the oldest routine records go, and only then the oldest incidents."""
    write_timeout_s: float = Field(default=5, ge=0.1, le=60)
    """A write that takes longer has failed."""


class JournalWriter:
    def __init__(self, path: Path, grid: Grid, control: ControlSettings, settings: JournalSettings) -> None:
        most_bytes = int(settings.max_mb * _MEGABYTE)
        try:
            self._store = Store(path, grid.network, control.model_dump_json(), most_bytes)
        except (sqlite3.OperationalError, OSError) as error:
            raise InputError(str(path), f"the journal cannot be written: {error}") from error
        except sqlite3.DatabaseError as error:
            raise damaged(path, error) from error
        self._timeout_s = settings.write_timeout_s
        self._thread = ThreadPoolExecutor(1, "journal")
        self._writing: Future[None] | None = None
        self._batches: list[Batch] = []
        self._unbroken = False
        """Whether all since the last snapshot is written or waiting. After a gap, rows are of no use."""
        self._most_segment_bytes = min(_SEGMENT_BYTES, most_bytes // _SEGMENTS_AT_LEAST)
        self._segment_bytes = 0
        self._segment_at = 0.0
        self._trim_failed = False

    @property
    def size_bytes(self) -> int:
        return self._store.size_bytes

    def wants_snapshot(self, at: float, *, busy: bool) -> bool:
        full = max(self._segment_bytes / self._most_segment_bytes, (at - self._segment_at) / _SEGMENT_S)
        return self._unbroken and self._segment_bytes > 0 and full >= (2 if busy else 1)

    def start_segment(self, at: float, snapshot: object) -> None:
        self._batches.append(Batch(SegmentStart(at, to_json(snapshot), follows=self._unbroken)))
        self._unbroken = True
        self._segment_bytes, self._segment_at = 0, at

    def record(self, event: Event, effects: Sequence[Effect]) -> None:
        if not self._unbroken:
            return
        if not self._batches:
            self._batches.append(Batch())
        batch = self._batches[-1]
        for position, effect in enumerate(decisions(effects) if effects else ()):
            incident = effect.incident if isinstance(effect, Notice) else None
            kind, body = encode(effect)
            batch.effects.append((len(batch.events), position, kind, incident, body))
            batch.eventful |= incident is not None or isinstance(effect, Command)
            self._segment_bytes += len(body)
        kind, body = encode(event)
        batch.events.append((event.at, kind, body))
        batch.eventful |= isinstance(event, OperatorAction)
        self._segment_bytes += len(body)

    async def flush(self) -> None:
        """Call it from one task at a time, and do not cancel it."""
        batches, self._batches = self._batches, []
        if not self._unbroken:
            raise JournalError("an earlier write failed")
        if not batches:
            return
        try:
            if self._writing and not self._writing.done():
                raise TimeoutError
            self._writing = self._thread.submit(self._store.write, batches)
            async with asyncio.timeout(self._timeout_s):
                await asyncio.shield(asyncio.wrap_future(self._writing))
        except (sqlite3.Error, OSError) as error:
            self._unbroken = False
            self._batches.clear()
            raise JournalError(str(error) or f"the disk did not answer within {self._timeout_s:g} s") from error

    def trim(self) -> None:
        if self._unbroken:
            self._thread.submit(self._trim)

    def _trim(self) -> None:
        # Damage in an old segment stops retention, but is no reason to stop commanding.
        try:
            self._store.trim()
            self._trim_failed = False
        except sqlite3.Error as error:
            if not self._trim_failed:
                log.error("retention_failed", cause=str(error))
            self._trim_failed = True

    async def close(self) -> None:
        closing = asyncio.wrap_future(self._thread.submit(self._store.close))
        self._thread.shutdown(wait=False)
        await asyncio.wait([closing], timeout=self._timeout_s)
