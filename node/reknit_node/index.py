"""A store's SQLite index: its shares, the small ones' bytes, and the catalog's records."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from reknit_cluster.errors import SetupError
from reknit_node.share_format import KEY_PART_BYTES, version_key
from reknit_protos.shares_pb2 import Record

FORMAT = 1

_SCHEMA = (
    """CREATE TABLE store (
        owner TEXT NOT NULL, incarnation TEXT NOT NULL,
        catalog_id TEXT NOT NULL DEFAULT '', cursor INTEGER NOT NULL DEFAULT 0,
        shares INTEGER NOT NULL DEFAULT 0)""",
    """CREATE TABLE shares (
        key BLOB NOT NULL UNIQUE, label BLOB NOT NULL, width INTEGER NOT NULL,
        damaged INTEGER NOT NULL, body BLOB)""",
    "CREATE INDEX damaged_shares ON shares (key) WHERE damaged",
    """CREATE TRIGGER count_added AFTER INSERT ON shares
        BEGIN UPDATE store SET shares = shares + 1; END""",
    """CREATE TRIGGER count_removed AFTER DELETE ON shares
        BEGIN UPDATE store SET shares = shares - 1; END""",
    """CREATE TABLE records (
        key BLOB PRIMARY KEY, sequence INTEGER NOT NULL, name TEXT NOT NULL,
        version_id BLOB NOT NULL, version INTEGER NOT NULL, created_at REAL NOT NULL,
        deleted_at REAL, destroyed INTEGER NOT NULL, epoch INTEGER NOT NULL,
        epoch_digest BLOB NOT NULL) WITHOUT ROWID""",
    f"PRAGMA user_version = {FORMAT}",
)
_RECORD_FIELDS = (
    "sequence",
    "name",
    "version_id",
    "version",
    "created_at",
    "deleted_at",
    "destroyed",
    "epoch",
    "epoch_digest",
)


class Summary(NamedTuple):
    owner: str
    incarnation: str
    catalog_id: str
    cursor: int
    shares: int


class Entry(NamedTuple):
    key: bytes
    label: bytes
    width: int
    damaged: bool
    body: bytes | None
    """None for a share that is in a file."""


class Index:
    """One connection, for one thread at a time."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection
        self._erased = False

    def prepare(self, owner: str, incarnation: str) -> None:
        """Create the tables if this is a new store."""
        with self.transaction():
            found = self._db.execute("PRAGMA user_version").fetchone()[0]
            if found > FORMAT:
                raise SetupError(f"the store has format {found}, which needs a newer reknit")
            if not found:
                for statement in _SCHEMA:
                    self._db.execute(statement)
                self._db.execute(
                    "INSERT INTO store (owner, incarnation) VALUES (?, ?)", (owner, incarnation)
                )
        self._empty_log()  # A crash may have come between an erasure and this.

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def transaction(self) -> Iterator["Index"]:
        self._db.execute("BEGIN IMMEDIATE")
        try:
            yield self
            self._db.execute("COMMIT")
        finally:
            if self._db.in_transaction:
                self._db.execute("ROLLBACK")
        if self._erased:
            self._empty_log()

    def summary(self) -> Summary:
        return Summary(*self._rows("SELECT * FROM store")[0])

    def entry(self, key: bytes) -> Entry | None:
        rows = self._rows("SELECT * FROM shares WHERE key = ?", key)
        return Entry(*rows[0]) if rows else None

    def entries_after(self, key: bytes, limit: int) -> list[Entry]:
        rows = self._rows("SELECT * FROM shares WHERE key > ? ORDER BY key LIMIT ?", key, limit)
        return [Entry(*row) for row in rows]

    def put(self, entry: Entry) -> None:
        self._db.execute(
            """INSERT INTO shares VALUES (?, ?, ?, ?, ?) ON CONFLICT (key) DO UPDATE
            SET width = excluded.width, damaged = excluded.damaged, body = excluded.body""",
            entry,
        )

    def mark_damaged(self, key: bytes, *, damaged: bool = True) -> None:
        self._db.execute("UPDATE shares SET damaged = ? WHERE key = ?", (damaged, key))

    def damaged(self, limit: int) -> list[tuple[bytes, int]]:
        """Return labels and widths."""
        return self._rows("SELECT label, width FROM shares WHERE damaged LIMIT ?", limit)

    def entries_of(self, version: bytes) -> list[Entry]:
        last = version + b"\xff" * KEY_PART_BYTES
        return [
            Entry(*row)
            for row in self._rows("SELECT * FROM shares WHERE key BETWEEN ? AND ?", version, last)
        ]

    def erase(self, key: bytes) -> None:
        self._erased |= self._db.execute("DELETE FROM shares WHERE key = ?", (key,)).rowcount > 0

    def record(self, key: bytes) -> Record | None:
        """Return the record of the version that a key, or its first half, belongs to."""
        rows = self._rows("SELECT * FROM records WHERE key = ?", key[:KEY_PART_BYTES])
        return _record(rows[0]) if rows else None

    def put_record(self, record: Record) -> None:
        """Keep the later of two records. Nothing replaces a destroy."""
        self._db.execute(
            """INSERT INTO records VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (key) DO UPDATE
            SET sequence = excluded.sequence, version = excluded.version,
                deleted_at = excluded.deleted_at, destroyed = excluded.destroyed,
                epoch = excluded.epoch, epoch_digest = excluded.epoch_digest
            WHERE NOT destroyed AND (excluded.destroyed OR excluded.sequence >= sequence)""",
            (
                version_key(record.name, record.version_id),
                record.sequence,
                record.name,
                record.version_id,
                record.version,
                record.created_at,
                record.deleted_at if record.HasField("deleted_at") else None,
                record.destroyed,
                record.epoch,
                record.epoch_digest,
            ),
        )

    def records_after(self, key: bytes, limit: int) -> dict[bytes, Record]:
        rows = self._rows("SELECT * FROM records WHERE key > ? ORDER BY key LIMIT ?", key, limit)
        return {row[0]: _record(row) for row in rows}

    def set_cursor(self, catalog_id: str, cursor: int) -> None:
        self._db.execute("UPDATE store SET catalog_id = ?, cursor = ?", (catalog_id, cursor))

    def _rows(self, query: str, *values: object) -> list[Any]:
        """Fetch every row: an unfinished query would keep the log from being emptied."""
        return self._db.execute(query, values).fetchall()

    def _empty_log(self) -> None:
        """Erased pages stay in the write-ahead log until it is cut.

        If the log is busy or the disk is full, this is tried again after the next transaction.
        """
        self._erased = True
        with suppress(sqlite3.OperationalError):
            self._erased = bool(self._rows("PRAGMA wal_checkpoint(TRUNCATE)")[0][0])


def _record(row: Any) -> Record:
    return Record(**dict(zip(_RECORD_FIELDS, row[1:], strict=True)))
