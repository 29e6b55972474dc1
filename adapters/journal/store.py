"""The journal's file, for its one writer. Every method may block on the disk."""

import hashlib
import sqlite3
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from itertools import chain
from pathlib import Path

from ...agent.grid.network import Network
from .schema import TABLES, has_tables

_ROWS_A_STATEMENT = 199
_WAL_BYTES = 4 << 20
_BUSY_S = 1.0


@dataclass(frozen=True)
class SegmentStart:
    at: float
    snapshot: str
    follows: bool


@dataclass
class Batch:
    """Rows of one segment. With a `start`, they begin a new one."""

    start: SegmentStart | None = None
    events: list[tuple[float, str, str]] = field(default_factory=list)
    effects: list[tuple[int, int, str, str | None, str]] = field(default_factory=list)
    """The first column is the index of the event in this batch."""
    eventful: bool = False


class Store:
    def __init__(self, path: Path, network: Network, settings: str, most_bytes: int) -> None:
        self.size_bytes = 0
        self._path = path
        self._network = network.model_dump_json(exclude_none=True)
        self._digest = hashlib.sha256(self._network.encode()).hexdigest()
        self._settings = settings
        self._software = version("feedermend")
        self._most_bytes = most_bytes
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

    def write(self, batches: Sequence[Batch]) -> None:
        """All of them are on the disk when it returns, or none."""
        # SQLite would go on writing to a file that has been deleted.
        if self._path.stat().st_ino != self._inode:
            raise OSError("the file was replaced")
        with self._database:
            self._database.execute("BEGIN IMMEDIATE")
            for batch in batches:
                self._append(batch)

    def trim(self) -> None:
        """Remove whole segments until it fits: routine ones first, then the oldest. The last two always stay."""
        database = self._database
        while self._measure() > self._most_bytes:
            oldest = database.execute(
                "SELECT id, first_seq, last_seq FROM segments WHERE id < (SELECT max(id) - 1 FROM segments)"
                " ORDER BY eventful, id LIMIT 1"
            ).fetchone()
            if oldest is None:
                break
            number, *span = oldest
            with database:
                database.execute("BEGIN IMMEDIATE")
                database.execute("DELETE FROM effects WHERE seq BETWEEN ? AND ?", span)
                database.execute("DELETE FROM events WHERE seq BETWEEN ? AND ?", span)
                database.execute("DELETE FROM snapshots WHERE segment = ?", (number,))
                database.execute("DELETE FROM segments WHERE id = ?", (number,))
                database.execute("DELETE FROM networks WHERE digest NOT IN (SELECT network FROM segments)")
        # Freed pages are used again, so the file needs shrinking only once its limit has been lowered.
        if self._pragma("page_count") * self._pragma("page_size") > 1.25 * self._most_bytes:
            database.executescript("PRAGMA incremental_vacuum")

    def _measure(self) -> int:
        self.size_bytes = (self._pragma("page_count") - self._pragma("freelist_count")) * self._pragma("page_size")
        return self.size_bytes

    def _pragma(self, name: str) -> int:
        return int(self._database.execute(f"PRAGMA {name}").fetchone()[0])

    def _append(self, batch: Batch) -> None:
        database = self._database
        segment, last = database.execute("SELECT max(id), coalesce(last_seq, 0) FROM segments").fetchone()
        first = last + 1
        if start := batch.start:
            if not start.follows:
                database.execute("INSERT OR IGNORE INTO networks VALUES (?, ?)", (self._digest, self._network))
            segment = database.execute(
                "INSERT INTO segments VALUES (NULL, ?, ?, ?, ?, 0, ?, ?, ?)",
                (first, last, start.at, start.follows, self._software, self._digest, self._settings),
            ).lastrowid
            database.execute(
                "INSERT INTO snapshots VALUES (?, ?)", (segment, zlib.compress(start.snapshot.encode(), 1))
            )
        self._insert("events", [(seq, *row) for seq, row in enumerate(batch.events, first)])
        self._insert("effects", [(first + index, *row) for index, *row in batch.effects])
        database.execute(
            "UPDATE segments SET last_seq = ?, eventful = eventful OR ? WHERE id = ?",
            (last + len(batch.events), batch.eventful, segment),
        )

    def _insert(self, table: str, rows: Sequence[tuple[object, ...]]) -> None:
        # Each statement gives up the GIL and then waits behind the event loop, so one takes many rows.
        for at in range(0, len(rows), _ROWS_A_STATEMENT):
            some = rows[at : at + _ROWS_A_STATEMENT]
            marks = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
            self._database.execute(f"INSERT INTO {table} VALUES {marks}", list(chain.from_iterable(some)))
