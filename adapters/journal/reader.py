"""Reads a journal, also while an agent writes it."""

import json
import os
import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from ...agent.control.effects import Effect, Notice
from ...agent.control.events import Event
from ...agent.control.settings import ControlSettings
from ...agent.errors import InputError
from ...agent.grid.model import Grid
from ...agent.grid.validation import build_grid
from .encoding import decode
from .schema import FILE_NAME, damaged, has_tables

_SQLITE_MAGIC = b"SQLite format 3\0"
_NO_ACCESS = ("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_PERM", "SQLITE_BUSY")


@dataclass(frozen=True)
class Segment:
    """A snapshot and the events after it. It replays by itself."""

    id: int
    first_seq: int
    last_seq: int
    started_at: float
    follows: bool
    """It carries straight on from the one listed before, with the same network and settings."""
    eventful: bool
    """It holds part of an incident, a command or an operator's action."""
    software: str


class Start(NamedTuple):
    grid: Grid
    settings: ControlSettings
    snapshot: Any


class JournalEntry(NamedTuple):
    seq: int
    event: Event
    effects: tuple[Effect, ...]
    """What was decided on it: compare with `encoding.decisions` of a rerun."""


@dataclass(frozen=True)
class IncidentSummary:
    id: str
    first: Notice
    last: Notice
    first_seq: int
    last_seq: int


def is_journal(path: Path) -> bool:
    """Whether it is a state folder or an SQLite file, and so not a text log."""
    if path.is_dir():
        return (path / FILE_NAME).is_file()
    try:
        with path.open("rb") as file:
            return file.read(len(_SQLITE_MAGIC)) == _SQLITE_MAGIC
    except OSError:
        return False


class JournalReader:
    """Each read is short, so that a slow reader never makes the agent's write-ahead log grow."""

    def __init__(self, path: Path) -> None:
        self.path = path / FILE_NAME if path.is_dir() else path
        if not self.path.is_file():
            raise InputError(str(path), "there is no journal here")
        self._grids: dict[str, Grid] = {}
        file = self.path.resolve()
        # SQLite wants to make an index beside the file. With no log there, no agent is writing, and none is needed.
        archived = not os.access(file.parent, os.W_OK) and not Path(f"{file}-wal").exists()
        with self._checked():
            self._database = sqlite3.connect(f"{file.as_uri()}?mode=ro&immutable={archived:d}", uri=True)
        try:
            with self._checked():
                self._has_tables = has_tables(self._database, self.path)
        except InputError:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._database.close()

    def segments(self) -> list[Segment]:
        """Oldest first."""
        rows = self._rows(
            "SELECT id, first_seq, last_seq, started_at, follows, eventful, software FROM segments ORDER BY id"
        )
        kept = {row[0] for row in rows}
        return [
            Segment(number, first, last, at, bool(follows) and number - 1 in kept, bool(eventful), software)
            for number, first, last, at, follows, eventful, software in rows
        ]

    def start_of(self, segment: Segment) -> Start:
        rows = self._rows(
            "SELECT network, settings, body FROM segments JOIN snapshots ON segment = id WHERE id = ?", segment.id
        )
        if not rows:
            raise self._gone(segment)
        ((digest, settings, snapshot),) = rows
        with self._checked():
            if digest not in self._grids:
                ((network,),) = self._rows("SELECT body FROM networks WHERE digest = ?", digest)
                self._grids[digest] = build_grid(json.loads(network), str(self.path))
            return Start(
                self._grids[digest],
                ControlSettings.model_validate_json(settings),
                json.loads(zlib.decompress(snapshot)),
            )

    def entries(self, segment: Segment) -> Iterator[JournalEntry]:
        found = 0
        for entry in self._entries(segment.first_seq, segment.last_seq):
            found += 1
            yield entry
        if found != segment.last_seq - segment.first_seq + 1:
            raise self._gone(segment)

    def incidents(self, most: int = 1000) -> list[IncidentSummary]:
        """The latest ones, oldest first."""
        spans = self._rows(
            "SELECT incident, min(seq), max(seq) FROM effects WHERE incident IS NOT NULL"
            " GROUP BY incident ORDER BY 2 DESC LIMIT ?",
            most,
        )
        return [
            IncidentSummary(incident, ends[0], ends[-1], first, last)
            for incident, first, last in reversed(spans)
            if (ends := self._notices("incident = ? AND seq IN (?, ?)", incident, first, last))
        ]

    def notices(self, incident: str) -> list[Notice]:
        return self._notices("incident = ?", incident)

    def _notices(self, condition: str, *values: object) -> list[Notice]:
        query = f"SELECT kind, body FROM effects WHERE kind = 'notice' AND {condition} ORDER BY seq, position"
        with self._checked():
            return [decode(*row) for row in self._rows(query, *values)]

    def _entries(self, first: int, last: int) -> Iterator[JournalEntry]:
        span = "WHERE seq BETWEEN ? AND ? ORDER BY seq"
        effects: dict[int, list[Effect]] = defaultdict(list)
        with self._checked():
            # Effects first: if retention strikes in between, the events are missing too.
            for seq, kind, body in self._rows(f"SELECT seq, kind, body FROM effects {span}, position", first, last):
                effects[seq].append(decode(kind, body))
            for seq, kind, body in self._rows(f"SELECT seq, kind, body FROM events {span}", first, last):
                yield JournalEntry(seq, decode(kind, body), tuple(effects.get(seq, ())))

    def _gone(self, segment: Segment) -> InputError:
        if self._rows("SELECT 1 FROM segments WHERE id = ?", segment.id):
            return damaged(self.path, f"part of segment {segment.id} is missing")
        return InputError(str(self.path), f"retention removed segment {segment.id} while it was read; try again")

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self._checked():
            return self._database.execute(query, values).fetchall() if self._has_tables else []

    @contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (sqlite3.Error, zlib.error, ValueError, TypeError) as error:
            if getattr(error, "sqlite_errorname", "").startswith(_NO_ACCESS):
                raise InputError(str(self.path), f"the journal cannot be opened: {error}") from error
            raise damaged(self.path, " ".join(str(error).split())[:200]) from error
