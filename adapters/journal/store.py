"""The journal's file, for its one writer. Every method may block on the disk."""

import hashlib
import sqlite3
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from itertools import chain, pairwise
from pathlib import Path

from ...agent.grid.network import Network
from .schema import TABLES, has_tables

_ROWS_A_STATEMENT = 199
_ROWS_A_DELETION = 2000
_WAL_BYTES = 4 << 20
_BUSY_S = 1.0


@dataclass(frozen=True)
class SegmentStart:
    at: float
    snapshot: bytes
    """Compressed."""
    follows: bool
    events_since: int = 0
    """This many were given to the segment before while the snapshot was being written, and belong to this one."""


@dataclass
class RowBatch:
    """Rows of one segment. With a `start`, they begin a new one."""

    start: SegmentStart | None = None
    events: list[tuple[float, str, str]] = field(default_factory=list)
    effects: list[tuple[int, int, str, str | None, str]] = field(default_factory=list)
    """The first column is the index of the event in this batch."""
    eventful: bool = False


class JournalFile:
    """Appends to the SQLite file, and keeps it within its size."""

    def __init__(self, path: Path, network: Network, settings: str, most_bytes: int) -> None:
        self.size_bytes = 0
        self._path = path
        as_json = network.model_dump_json(exclude_none=True).encode()
        self._digest, self._compressed_network = hashlib.sha256(as_json).hexdigest(), zlib.compress(as_json, 1)
        self._settings = settings
        self._software = version("feedermend")
        self._most_bytes = most_bytes
        self._orphans: list[range] | None = None
        """The events of removed segments, which are deleted a few at a time."""
        self._database = database = sqlite3.connect(path, _BUSY_S, isolation_level=None, check_same_thread=False)
        try:
            fresh = not has_tables(database, path)
            if fresh:
                database.execute("PRAGMA auto_vacuum = INCREMENTAL")
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA synchronous = FULL")
            database.execute("PRAGMA secure_delete = FAST")
            database.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
            if fresh:
                database.executescript(TABLES)
            self._inode = path.stat().st_ino
        except BaseException:
            database.close()
            raise

    def close(self) -> None:
        self._database.close()

    def write(self, batches: Sequence[RowBatch]) -> None:
        """All of them are on the disk when it returns, or none."""
        # SQLite would go on writing to a file that has been deleted.
        if self._path.stat().st_ino != self._inode:
            raise OSError("the file was replaced")
        with self._database:
            self._database.execute("BEGIN IMMEDIATE")
            for batch in batches:
                self._append(batch)

    def trim_a_little(self) -> bool:
        """Whether there may be more to do. Each call is brief, since a command may be waiting for the disk."""
        if self._orphans is None:
            spans = self._database.execute("SELECT first_seq, last_seq FROM segments ORDER BY id").fetchall()
            self._orphans = [range(last + 1, first) for (_, last), (first, _) in pairwise([(0, 0), *spans])]
        deleted = self._delete_orphans(self._orphans)
        is_over = self._measure() > self._most_bytes
        if deleted or (is_over and self._remove_segment(self._orphans)):
            return True
        # Freed pages are used again, so the file needs shrinking only once its limit has been lowered.
        if self._pragma("page_count") * self._pragma("page_size") > 1.25 * self._most_bytes:
            self._database.executescript("PRAGMA incremental_vacuum")
        return False

    def _remove_segment(self, orphans: list[range]) -> bool:
        """Routine ones go first, then the oldest. The last two always stay."""
        database = self._database
        oldest = database.execute(
            "SELECT id, first_seq, last_seq FROM segments WHERE id < (SELECT max(id) - 1 FROM segments)"
            " ORDER BY eventful, id LIMIT 1"
        ).fetchone()
        if oldest is None:
            return False
        number, first, last = oldest
        with database:
            database.execute("BEGIN IMMEDIATE")
            database.execute("DELETE FROM effects WHERE seq BETWEEN ? AND ?", (first, last))
            database.execute("DELETE FROM snapshots WHERE segment = ?", (number,))
            database.execute("DELETE FROM segments WHERE id = ?", (number,))
            database.execute("DELETE FROM networks WHERE digest NOT IN (SELECT network FROM segments)")
        orphans.append(range(first, last + 1))
        return True

    def _delete_orphans(self, orphans: list[range]) -> bool:
        some = "SELECT seq FROM events WHERE seq >= ? AND seq < ? LIMIT ?"
        while orphans:
            bounds = orphans[-1].start, orphans[-1].stop, _ROWS_A_DELETION
            if self._database.execute(f"DELETE FROM events WHERE seq IN ({some})", bounds).rowcount:
                return True
            orphans.pop()
        return False

    def _measure(self) -> int:
        self.size_bytes = (self._pragma("page_count") - self._pragma("freelist_count")) * self._pragma("page_size")
        return self.size_bytes

    def _pragma(self, name: str) -> int:
        return int(self._database.execute(f"PRAGMA {name}").fetchone()[0])

    def _append(self, batch: RowBatch) -> None:
        database = self._database
        segment, last = database.execute("SELECT max(id), coalesce(last_seq, 0) FROM segments").fetchone()
        first = last + 1
        if start := batch.start:
            segment = self._begin(start, segment, last)
        self._insert("events", [(seq, *row) for seq, row in enumerate(batch.events, first)])
        self._insert("effects", [(first + index, *row) for index, *row in batch.effects])
        database.execute(
            "UPDATE segments SET last_seq = ?, eventful = eventful OR ? WHERE id = ?",
            (last + len(batch.events), batch.eventful, segment),
        )

    def _begin(self, start: SegmentStart, before: int | None, last: int) -> int | None:
        database, cut = self._database, last - start.events_since
        if not start.follows:
            network = zlib.decompress(self._compressed_network).decode()
            database.execute("INSERT OR IGNORE INTO networks VALUES (?, ?)", (self._digest, network))
        database.execute("UPDATE segments SET last_seq = ? WHERE id = ?", (cut, before))
        segment = database.execute(
            "INSERT INTO segments VALUES (NULL, ?, ?, ?, ?, 0, ?, ?, ?)",
            (cut + 1, last, start.at, start.follows, self._software, self._digest, self._settings),
        ).lastrowid
        database.execute("INSERT INTO snapshots VALUES (?, ?)", (segment, start.snapshot))
        return segment

    def _insert(self, table: str, rows: Sequence[tuple[object, ...]]) -> None:
        # Each statement gives up the GIL and then waits behind the event loop, so one takes many rows.
        for at in range(0, len(rows), _ROWS_A_STATEMENT):
            some = rows[at : at + _ROWS_A_STATEMENT]
            marks = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
            self._database.execute(f"INSERT INTO {table} VALUES {marks}", list(chain.from_iterable(some)))
