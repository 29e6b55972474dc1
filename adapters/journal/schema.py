"""The journal's tables, and how a file is known to be a journal."""

import sqlite3
from pathlib import Path

from ...agent.errors import InputError

FILE_NAME = "journal.sqlite"
FORMAT = 1
APPLICATION_ID = int.from_bytes(b"FDMN")

TABLES = f"""
BEGIN;
CREATE TABLE networks (digest TEXT PRIMARY KEY, body TEXT NOT NULL);
CREATE TABLE segments (
    id INTEGER PRIMARY KEY,
    first_seq INTEGER NOT NULL,
    last_seq INTEGER NOT NULL,  -- first_seq - 1 while it is empty
    started_at REAL NOT NULL,
    follows INTEGER NOT NULL,   -- nothing was lost or changed since the segment before
    eventful INTEGER NOT NULL,
    software TEXT NOT NULL,
    network TEXT NOT NULL REFERENCES networks,
    settings TEXT NOT NULL
);
CREATE TABLE snapshots (segment INTEGER PRIMARY KEY REFERENCES segments, body BLOB NOT NULL);  -- JSON, in zlib
CREATE TABLE events (seq INTEGER PRIMARY KEY, at REAL NOT NULL, kind TEXT NOT NULL, body TEXT NOT NULL);
CREATE TABLE effects (
    seq INTEGER NOT NULL REFERENCES events,
    position INTEGER NOT NULL,
    kind TEXT NOT NULL,
    incident TEXT,
    body TEXT NOT NULL,
    PRIMARY KEY (seq, position)
);
CREATE INDEX effects_by_incident ON effects (incident, seq) WHERE incident IS NOT NULL;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""


def damaged(path: Path, cause: object) -> InputError:
    return InputError(
        str(path),
        f"the journal is damaged ({cause}), and was left as it is. Restore a backup, or move the state folder away "
        "to start afresh; tags, modes and isolated faults that it held must then be entered again",
    )


def has_tables(database: sqlite3.Connection, path: Path) -> bool:
    """False for an empty file. Anything else but a journal that this version can read is refused."""
    (application,) = database.execute("PRAGMA application_id").fetchone()
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if application != APPLICATION_ID:
        if database.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise InputError(str(path), "this is another program's database, not a feedermend journal")
        return False
    if version > FORMAT:
        raise InputError(
            str(path), f"the journal has format {version} and this feedermend reads up to {FORMAT}; upgrade feedermend"
        )
    return True
