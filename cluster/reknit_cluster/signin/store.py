"""The statements that a node or a coordinator holds, in a SQLite file among its credentials.

The file is outside the data folder, as the manifest is, so that neither a wipe nor a restore takes
a policy back. It is made when the first statement arrives.
"""

import sqlite3
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from secrets import token_hex
from typing import Any, NamedTuple

from reknit_cluster import limits
from reknit_cluster.disk import sqlite
from reknit_cluster.errors import Damaged, SetupError
from reknit_cluster.model.manifest import Manifest
from reknit_cluster.signin import node_keys
from reknit_cluster.signin.node_keys import NodeKeys, Signer
from reknit_cluster.signin.statements import Kind, Statement

FILE = "statements.db"
FORMAT = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE statements (
    sequence INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT NOT NULL, name TEXT NOT NULL,
    account TEXT NOT NULL, expires_at INTEGER NOT NULL, body BLOB NOT NULL,
    signatures BLOB NOT NULL, UNIQUE (kind, name));
CREATE INDEX statements_by_account ON statements (account) WHERE account != '';
CREATE INDEX statements_by_expiry ON statements (expires_at) WHERE expires_at;
CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT NOT NULL);
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_SELECT = "SELECT body, signatures, sequence FROM statements WHERE "


class Added(NamedTuple):
    """How many statements were new or had new signatures, and how many did not count."""

    kept: int
    refused: int


class Statements:
    """One service's statements. `add` and `note` block, and may run in any thread.

    The other methods are for the event loop. They have a connection of their own, so that they
    never wait for a write's fsync.
    """

    def __init__(
        self,
        folder: Path,
        manifest: Callable[[], Manifest],
        keys: NodeKeys,
        now: Callable[[], float],
    ) -> None:
        """Raises SetupError if the file is damaged, or has a newer format."""
        self._path, self._manifest, self._keys, self._now = folder / FILE, manifest, keys, now
        self._writer: sqlite3.Connection | None = None
        self._reader: sqlite3.Connection | None = None
        self._writing, self._caching = threading.Lock(), threading.Lock()
        self._cache: OrderedDict[tuple[Kind, str], Statement | None] = OrderedDict()
        self._cached_bytes = 0
        self.settings: dict[str, str] = {}
        """The store's random `id`, the nodes' `certificates`, and how far each node is read."""
        self.sequence = 0
        """Rises with each change to the statements."""
        self.is_current = False
        """Whether enough nodes have been read, since this process began, to miss no edit."""
        if self._path.exists():
            try:
                self._open()
            except Damaged:
                raise SetupError(
                    f"{self._path} is damaged: remove it, and it is fetched from the nodes again"
                ) from None
            keys.learn(self.settings.get("certificates", "").split("\0"))

    def latest(self, kind: Kind, name: str) -> Statement | None:
        """Return the highest statement of a name, even if it is a removal or counts no more."""
        with self._caching:
            if (key := (kind, name)) in self._cache:
                self._cache.move_to_end(key)
                return self._cache[key]
            found = self._cache[key] = self._find(self._reader, kind, name)
            self._cached_bytes += len(found.body) if found else 0
            while (
                len(self._cache) > limits.STATEMENTS_CACHED
                or self._cached_bytes > limits.STATEMENT_CACHE_BYTES
            ):
                self._uncache(next(iter(self._cache)))
            return found

    def live(self, kind: Kind, name: str) -> Statement | None:
        """Return the statement in force under a name, if any."""
        found = self.latest(kind, name)
        is_live = found and not found.is_removal and found.counts(self._manifest(), self._now())
        return found if is_live else None

    def under(self, kind: Kind, prefix: str, after: str) -> list[Statement]:
        """Return a page of the statements whose names have a prefix, in the order of the names."""
        where = "kind = ? AND name > ? AND name >= ? AND name < ? ORDER BY name"
        return self._page(where, kind, after, prefix, prefix + "\U0010ffff")[0]

    def after(self, sequence: int) -> tuple[list[Statement], int]:
        """Return a page of the changes since `sequence`, and the sequence that the page reaches."""
        reached = self.sequence
        page, last = self._page("sequence > ? ORDER BY sequence", sequence)
        return page, last or reached

    def count_in(self, account: str) -> int:
        query = "SELECT count(*) FROM statements WHERE account = ? AND account != ''"
        with self._errors():
            return self._reader.execute(query, [account]).fetchone()[0] if self._reader else 0

    def add(self, statements: Iterable[Statement], signer: Signer | None = None) -> Added:
        """Keep, durably, what a quorum has signed and is no older than what is held here."""
        refused, changed = 0, dict[tuple[Kind, str], Statement]()
        for new in statements:
            with self._writing, self._errors():
                old = changed.get(key := (new.kind, new.name)) or self._find(self._writer, *key)
            if (old and old.rank > new.rank) or 0 < new.expires_at <= self._now():
                continue
            same = old if old and old.rank == new.rank else None
            if (signatures := self._merged(new, same, signer)) is None:
                refused += 1
            elif not (same and signatures == same.signatures):
                changed[key] = replace(new, signatures=signatures)
        # Signatures were checked without the lock, so a higher statement may have come meanwhile.
        with self._writing, self._errors():
            held = {key: self._find(self._writer, *key) for key in changed}
            kept = [s for key, s in changed.items() if not (old := held[key]) or old.rank <= s.rank]
            if kept:
                self._write(kept, {})
        return Added(len(kept), refused)

    def note(self, settings: dict[str, str]) -> None:
        """Change some of the `settings`. They are stored with the first statement, or after it."""
        with self._writing, self._errors():
            if self._writer:
                self._write([], settings)
            self.settings = self.settings | settings

    def _merged(
        self, new: Statement, same: Statement | None, signer: Signer | None
    ) -> bytes | None:
        """Return the signatures to keep with a statement, or None if too few of them are good.

        Nodes countersign whatever they accept, so a statement outlives the nodes that first signed.
        """
        manifest, held = self._manifest(), same.signatures if same else b""
        if not new.counts(manifest, self._now()):
            return None
        offered = node_keys.key_ids(new.signatures) | ({signer.key_id} if signer else set())
        if same and offered <= node_keys.key_ids(held):
            return held
        whole = b"".join(node_keys.split(new.signatures)) + held
        good = self._keys.valid(whole, signed := new.signed_bytes(manifest), new.origin)
        if not (same or self._keys.is_quorum(good)):
            return None
        signatures = b"".join(good.values())
        if signer and signer.key_id not in node_keys.key_ids(signatures):
            signatures += signer.sign(signed)
        return b"".join(sorted(node_keys.split(signatures)))

    def _write(self, statements: Sequence[Statement], settings: dict[str, str]) -> None:
        db = self._writer or self._open()
        now = self.settings | settings | {"certificates": "\0".join(self._keys.certificates)}
        now.setdefault("id", token_hex(8))
        db.execute("BEGIN IMMEDIATE")
        with db:
            db.execute("DELETE FROM statements WHERE expires_at AND expires_at < ?", [self._now()])
            db.executemany(
                "REPLACE INTO statements VALUES (NULL, ?, ?, ?, ?, ?, ?)",
                [
                    (s.kind, s.name, _account(s), s.expires_at, s.body, s.signatures)
                    for s in statements
                ],
            )
            db.executemany("REPLACE INTO settings VALUES (?, ?)", now.items())
        with self._caching:
            for statement in statements:
                self._uncache((statement.kind, statement.name))
        self.settings, self.sequence = now, _last_sequence(db)

    def _open(self) -> sqlite3.Connection:
        with self._errors():
            db = sqlite.connect(self._path)
            weakref.finalize(self, db.close)
            if not (found := db.execute("PRAGMA user_version").fetchone()[0]):
                db.executescript(_SCHEMA)
            elif found != FORMAT:
                raise SetupError(f"{self._path} has a format that needs a newer reknit")
            self.settings = dict(db.execute("SELECT * FROM settings")) | self.settings
            reader = sqlite.connect(self._path)
            weakref.finalize(self, reader.close)
            for each in (db, reader):
                each.execute("PRAGMA cache_size = -256")  # In KiB. Parsed statements are cached.
            self._writer, self._reader, self.sequence = db, reader, _last_sequence(db)
            return db

    def _find(self, db: sqlite3.Connection | None, kind: Kind, name: str) -> Statement | None:
        with self._errors():
            rows = db.execute(_SELECT + "kind = ? AND name = ?", (kind, name)) if db else ()
            return next((Statement.parse(body, signed) for body, signed, _ in list(rows)), None)

    def _page(self, where: str, *values: Any) -> tuple[list[Statement], int]:
        """Return the first rows that fit in a message, and the sequence of the last."""
        page, size, last = list[Statement](), 0, 0
        if self._reader:
            with self._errors(), closing(self._reader.execute(_SELECT + where, values)) as rows:
                for body, signatures, sequence in rows:
                    page.append(Statement.parse(body, signatures))
                    size, last = size + len(body), sequence
                    if size >= limits.STATEMENT_PAGE_BYTES:
                        break
        return page, last

    def _uncache(self, key: tuple[Kind, str]) -> None:
        if found := self._cache.pop(key, None):
            self._cached_bytes -= len(found.body)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        with sqlite.storage_errors("the policies' store"):
            yield


def remove_from(folder: Path) -> None:
    """Remove a credentials folder's statements, which its service then fetches afresh."""
    for path in folder.glob(f"{FILE}*"):
        path.unlink()


def _account(statement: Statement) -> str:
    """A lease counts against the account that is in its terms: see `limits.LEASES_MAX`."""
    return str(statement.terms.get("account", "")) if statement.kind is Kind.LEASE else ""


def _last_sequence(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(seq), 0) FROM sqlite_sequence").fetchone()[0])
