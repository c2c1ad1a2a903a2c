"""Looks into a node's data folder with nothing but SQLite and docs/format.md."""

import hashlib
import sqlite3
from contextlib import closing, suppress

NOT_THERE_YET = (sqlite3.OperationalError, FileNotFoundError)


def query(data, statement, *values):
    return _query(data / "store" / "index.db", statement, values)


def catalog(data, statement, *values):
    return _query(data / "catalog" / "catalog.db", statement, values)


def _query(path, statement, values):
    existing = path.as_uri() + "?mode=rw"
    with closing(sqlite3.connect(existing, timeout=30, uri=True)) as db, db:
        return db.execute(statement, values).fetchall()


def share_file(data, key):
    return data / "store" / "shares" / key.hex()[:2] / key.hex()


def share_digests(data):
    """Return a digest of every stored share's bytes, by key."""
    digests = {}
    for key, body in query(data, "SELECT key, body FROM shares"):
        if body is None:
            # A running node removes a file just before its row.
            with suppress(FileNotFoundError), share_file(data, key).open("rb") as file:
                digests[key] = hashlib.file_digest(file, "sha256").digest()
        else:
            digests[key] = hashlib.sha256(body).digest()
    return digests


def shares_named(data, name):
    """Return each stored share of that name, by key."""
    rows = query(data, "SELECT key, body FROM shares WHERE instr(label, ?)", name.encode())
    return {key: body or share_file(data, key).read_bytes() for key, body in rows}


def overwrite(data, key, content):
    if share_file(data, key).exists():
        share_file(data, key).write_bytes(content)
    else:
        query(data, "UPDATE shares SET body = ? WHERE key = ?", content, key)


def flip_a_bit(data, name, offset=-40):
    for key, content in shares_named(data, name).items():
        damaged = bytearray(content)
        damaged[offset] ^= 1
        overwrite(data, key, bytes(damaged))


def files_holding(root, needle):
    return [path for path in root.rglob("*") if path.is_file() and needle in _read(path)]


def _read(path):
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""
