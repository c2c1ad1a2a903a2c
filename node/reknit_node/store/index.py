"""A store's SQLite index: its shares, the small ones' bytes, and the catalog's records."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from operator import attrgetter
from typing import Any, NamedTuple

from reknit_cluster.errors import Damaged, SetupError
from reknit_cluster.limits import KEYS_PER_QUERY, SHIPPED, VERSION_MAX, Limits
from reknit_cluster.model.labels import KEY_PART_BYTES, Extent, Label
from reknit_cluster.model.records import first_page
from reknit_protos.shares_pb2 import Cursor, Record

FORMAT = 1
FILE = "index.db"

_SCHEMA = (
    """CREATE TABLE store (
        owner TEXT NOT NULL, incarnation TEXT NOT NULL, shares INTEGER NOT NULL DEFAULT 0,
        term TEXT NOT NULL DEFAULT '', sequence INTEGER NOT NULL DEFAULT 0,
        seal BLOB NOT NULL DEFAULT x'', changes INTEGER NOT NULL DEFAULT 0)""",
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
        epoch_digest BLOB NOT NULL, "group" TEXT NOT NULL, scheme TEXT NOT NULL,
        block_width INTEGER NOT NULL, width INTEGER NOT NULL, found INTEGER NOT NULL,
        seal BLOB NOT NULL, expires_at REAL NOT NULL, request_key TEXT NOT NULL,
        metadata_json TEXT NOT NULL) WITHOUT ROWID""",
    "CREATE TABLE strays (key BLOB PRIMARY KEY, term TEXT NOT NULL) WITHOUT ROWID",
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
    "group",
    "scheme",
    "block_width",
    "width",
    "found",
    "seal",
    "expires_at",
    "request_key",
    "metadata_json",
)
_PUT_RECORD = f"INSERT OR REPLACE INTO records VALUES (?{', ?' * len(_RECORD_FIELDS)})"
_DELETED_AT = _RECORD_FIELDS.index("deleted_at")
_values_of = attrgetter(*_RECORD_FIELDS)


class Summary(NamedTuple):
    """The one row of the `store` table.

    `incarnation` is a random id drawn when the store was created, so a wiped node has a new one.
    `cursor` says which of the catalog's records the store has. `changes` counts the transactions
    that wrote, so a drop in that count shows that an older copy has replaced the database.
    """

    owner: str
    incarnation: str
    shares: int
    cursor: Cursor
    changes: int


class Entry(NamedTuple):
    """A row of the `shares` table. `key` starts with the version's key, and `label` is encoded."""

    key: bytes
    label: bytes
    width: int
    damaged: bool
    body: bytes | None
    """The stored bytes of a small share. None for a share that is in a file."""

    @property
    def extent(self) -> Extent:
        with _decoding():
            return Extent(Label.decode(self.label), self.width)


class RecordState(NamedTuple):
    """The fields of a version's record that decide which of its shares may be stored."""

    destroyed: bool
    epoch: int
    epoch_digest: bytes


class Index:
    """The queries on one connection to a store's database. For one thread at a time."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection
        self._erased, self._changes_before = False, 0
        self.loss_count = 0
        """A counter that rises whenever a share may have been lost, and so invalidates caches."""
        self.term = ""
        """The id of the scheduler run that last sent records. Valid only in a transaction."""

    def owner(self) -> str:
        """Return the store's owner, or "" for a new store. Raises SetupError for a newer format."""
        found = self._rows("PRAGMA user_version")[0][0]
        if found > FORMAT:
            raise SetupError(f"the store has format {found}, which needs a newer reknit")
        return self.summary().owner if self._rows("SELECT 1 FROM sqlite_master") else ""

    def prepare(self, owner: str, incarnation: str) -> None:
        """Create the tables if this is a new store."""
        if not self.owner():
            with self.transaction():
                for statement in _SCHEMA:
                    self._db.execute(statement)
                self._db.execute(
                    "INSERT INTO store (owner, incarnation) VALUES (?, ?)", (owner, incarnation)
                )
        self._empty_log()  # A crash may have left erased shares in the write-ahead log.

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def transaction(self) -> Iterator["Index"]:
        self._db.execute("BEGIN IMMEDIATE")
        self._changes_before = self._db.total_changes
        try:
            yield self
            self._db.execute("COMMIT")
        finally:
            if self._db.in_transaction:
                self._db.execute("ROLLBACK")
        if self._erased:
            self._empty_log()

    def summary(self) -> Summary:
        with _decoding():
            (row,) = self._rows("SELECT * FROM store")
            owner, incarnation, shares, term, sequence, seal, changes = row
            cursor = Cursor(term=term, sequence=sequence, seal=seal)
            return Summary(owner, incarnation, max(0, shares), cursor, int(changes))

    def write_count(self) -> int:
        """Return how many rows this connection has written, including any that were rolled back."""
        return self._db.total_changes

    def count_change(self) -> bool:
        """Add this transaction to the `changes` count if it wrote, and say whether it did."""
        if has_changed := self._db.total_changes != self._changes_before:
            self._db.execute("UPDATE store SET changes = changes + 1")
        return has_changed

    def entry(self, key: bytes) -> Entry | None:
        rows = self._rows("SELECT * FROM shares WHERE key = ?", key)
        return Entry(*rows[0]) if rows else None

    def entries_at(self, keys: Sequence[bytes]) -> dict[bytes, Entry]:
        return {row[0]: Entry(*row) for row in self._rows_at("SELECT * FROM shares", keys)}

    def damage_at(self, keys: Sequence[bytes]) -> dict[bytes, bool]:
        """For each of these keys that has a share, say whether the share is marked as damaged."""
        return dict(self._rows_at("SELECT key, damaged FROM shares", keys))

    def entries_after(self, key: bytes, limit: int) -> list[Entry]:
        rows = self._rows("SELECT * FROM shares WHERE key > ? ORDER BY key LIMIT ?", key, limit)
        return [Entry(*row) for row in rows]

    def labels_with(self, text: bytes, after: int, rows: int) -> tuple[dict[int, Label], int]:
        """Scan `rows` rows after row `after`, and return the labels that contain `text`, by row.

        Also returns the last row scanned, or 0 at the end of the table. A share keeps its row
        number, so a scan in pages misses none.
        """
        query = "SELECT rowid FROM shares WHERE rowid > ? ORDER BY rowid LIMIT 1 OFFSET ?"
        ((last,),) = self._rows(query, after, rows - 1) or [(0,)]
        query = "SELECT rowid, label FROM shares WHERE rowid > ? AND rowid <= ? AND instr(label, ?)"
        found = self._rows(f"{query} ORDER BY rowid", after, last or VERSION_MAX, text)
        with _decoding():
            return {row: Label.decode(label) for row, label in found}, last

    def labels_of(self, version: bytes) -> set[Label]:
        rows = self._rows_of("label", version)
        with _decoding():
            return {Label.decode(label) for (label,) in rows}

    def keys_after(self, key: bytes, limit: int) -> list[bytes]:
        query = "SELECT key FROM shares WHERE key > ? ORDER BY key LIMIT ?"
        return [row[0] for row in self._rows(query, key, limit)]

    def count_strays(self) -> int:
        return int(self._rows("SELECT count(*) FROM strays")[0][0])

    def body_sizes_after(self, key: bytes, limit: int) -> dict[bytes, tuple[bytes, int]]:
        query = "SELECT key, length(body) FROM shares WHERE key > ? AND body NOTNULL ORDER BY key"
        return {row[0]: row for row in self._rows(f"{query} LIMIT ?", key, limit)}

    def put(self, *entries: Entry) -> None:
        self._db.executemany(
            """INSERT INTO shares VALUES (?, ?, ?, ?, ?) ON CONFLICT (key) DO UPDATE
            SET label = excluded.label, width = excluded.width, damaged = excluded.damaged,
                body = excluded.body""",
            entries,
        )

    def mark_damaged(self, key: bytes, *, damaged: bool = True) -> None:
        self.loss_count += 1
        self._db.execute("UPDATE shares SET damaged = ? WHERE key = ?", (damaged, key))

    def damaged(self, limit: int) -> list[Extent]:
        query = "SELECT key, label, width, damaged, NULL FROM shares WHERE damaged LIMIT ?"
        return [Entry(*row).extent for row in self._rows(query, limit)]

    def entries_of(self, version: bytes) -> list[Entry]:
        return [Entry(*row) for row in self._rows_of("*", version)]

    def erase(self, key: bytes) -> None:
        self.loss_count += 1
        self._erased |= self._db.execute("DELETE FROM shares WHERE key = ?", (key,)).rowcount > 0

    def record(self, key: bytes) -> Record | None:
        """Return a version's record, given the version's key or the key of one of its shares."""
        rows = self._rows("SELECT * FROM records WHERE key = ?", key[:KEY_PART_BYTES])
        return _record(rows[0]) if rows else None

    def records_at(self, versions: Sequence[bytes]) -> dict[bytes, Record]:
        return {row[0]: _record(row) for row in self._rows_at("SELECT * FROM records", versions)}

    def recorded_among(self, versions: Sequence[bytes]) -> dict[bytes, RecordState]:
        query = "SELECT key, destroyed, epoch, epoch_digest FROM records"
        return {row[0]: RecordState(*row[1:]) for row in self._rows_at(query, versions)}

    def put_records(self, records: Mapping[bytes, Record]) -> None:
        """Store records under their versions' keys. Those versions are then no longer strays."""
        rows = []
        for key in sorted(records):  # In key order, SQLite visits each page once.
            rows.append(row := [key, *_values_of(record := records[key])])
            if not record.HasField("deleted_at"):
                row[1 + _DELETED_AT] = None
        self._db.executemany(_PUT_RECORD, rows)
        self._rows_at("DELETE FROM strays", list(records))

    def records_after(
        self, key: bytes, limit: int, limits: Limits = SHIPPED
    ) -> dict[bytes, Record]:
        """Return the records after `key`: at most `limit`, and no more than fit in one message."""
        query, keys = "SELECT * FROM records WHERE key > ? ORDER BY key LIMIT ?", list[bytes]()

        def noted(row: Any) -> Record:
            keys.append(row[0])
            return _record(row)

        with closing(self._db.execute(query, (key, limit))) as rows:
            page, _ = first_page(map(noted, rows), limits)
        return dict(zip(keys, page, strict=True))

    def note_strays(self, versions: Iterable[bytes], term: str) -> None:
        """Note *strays*: versions that have a share here, but no record from the catalog yet.

        `term` tells a later scheduler whether the put began before that scheduler did.
        """
        rows = [(version, term) for version in versions]
        self._db.executemany("INSERT OR IGNORE INTO strays VALUES (?, ?)", rows)

    def strays_after(self, key: bytes, limit: int) -> dict[bytes, str]:
        return dict(
            self._rows("SELECT * FROM strays WHERE key > ? ORDER BY key LIMIT ?", key, limit)
        )

    def set_cursor(self, cursor: Cursor) -> None:
        self.term = cursor.term
        self._db.execute(
            "UPDATE store SET term = ?, sequence = ?, seal = ?",
            (cursor.term, cursor.sequence, cursor.seal),
        )

    def _rows(self, query: str, *values: object) -> list[Any]:
        """Run a query and fetch every row, since an unfinished query would block `_empty_log`."""
        return self._db.execute(query, values).fetchall()

    def _rows_of(self, columns: str, version: bytes) -> list[Any]:
        """Fetch these columns for every share of a version."""
        query = f"SELECT {columns} FROM shares WHERE key BETWEEN ? AND ?"
        return self._rows(query, version, version + b"\xff" * KEY_PART_BYTES)

    def _rows_at(self, statement: str, keys: Sequence[bytes]) -> list[Any]:
        """Run a statement on the rows that have these keys.

        Each batch of keys is padded to a power of two, so that SQLite compiles few statements.
        """
        rows, keys = [], sorted(keys)
        for start in range(0, len(keys), KEYS_PER_QUERY):
            part = keys[start : start + KEYS_PER_QUERY]
            part += part[:1] * ((1 << (len(part) - 1).bit_length()) - len(part))
            rows += self._rows(f"{statement} WHERE key IN (?{',?' * (len(part) - 1)})", *part)
        return rows

    def _empty_log(self) -> None:
        """Truncate the write-ahead log, which still holds the bytes of erased shares.

        If the log is busy or the disk is full, the next transaction tries the truncation again.
        """
        self._erased = True
        with suppress(sqlite3.OperationalError):
            self._erased = bool(self._rows("PRAGMA wal_checkpoint(TRUNCATE)")[0][0])


def _record(row: Any) -> Record:
    with _decoding():
        return Record(**dict(zip(_RECORD_FIELDS, row[1:], strict=True)))


@contextmanager
def _decoding() -> Iterator[None]:
    """Raise Damaged for a row that does not decode. SQLite has no checksums to catch bit rot."""
    try:
        yield
    except (ValueError, TypeError, AttributeError):
        raise Damaged("a row of the index has rotted") from None
