"""Reads whatever can be read from a stopped node's data folder, and changes nothing there.

SQLite writes beside a database even to read it, so each index is copied first. A share file carries
its label in its header, and is found even if the index is gone.
"""

import shutil
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import mkdtemp
from typing import TypeVar

from reknit_cluster.errors import Damaged, SetupError
from reknit_cluster.limits import KIB, PAGE_ROWS
from reknit_cluster.model.labels import Extent
from reknit_node.store.index import FILE, Index
from reknit_node.store.share_format import ShareFormat, parse_header
from reknit_protos.shares_pb2 import Record

T = TypeVar("T")

_HEADER_BYTES_MAX = 4 * KIB
_UNREADABLE = (sqlite3.Error, OSError, Damaged, ValueError, TypeError)


@dataclass(frozen=True)
class Share:
    """A share found in a data folder. `read(offset, size)` returns its stored bytes."""

    folder: Path
    extent: Extent
    slot: int
    read: Callable[[int, int], bytes]

    def block(self, number: int) -> bytes | None:
        """Return the block with this number, or None if it is unreadable or fails its checksum."""
        share = ShareFormat(self.extent.label, self.slot)
        try:
            return share.unframed(number, self.read(*share.span(self.extent.width, number)))
        except _UNREADABLE:
            return None


@dataclass
class Salvage:
    """All that was found in one data folder. `troubles` describes what could not be read."""

    folder: Path
    owners: set[str] = field(default_factory=set)
    records: list[Record] = field(default_factory=list)
    shares: list[Share] = field(default_factory=list)
    troubles: list[str] = field(default_factory=list)


@contextmanager
def salvaging(folder: Path, scratch: Path) -> Iterator[Salvage]:
    """Read every store in `folder`, including any that are set aside.

    `folder` may be a node's folder, or the `data` folder inside it. Copies of the indexes go in
    `scratch`, and the shares can be read until the `with` block ends.
    """
    if not folder.is_dir():
        raise SetupError(f"{folder} is not a folder")
    marks = (f"{depth}{mark}" for depth in ("", "*/", "data/*/") for mark in (FILE, "shares"))
    stores = sorted({path.parent for mark in marks for path in folder.glob(mark)})
    if not stores:
        raise SetupError(f"{folder} is not a node's data folder: it has no store/{FILE}")
    found = Salvage(folder)
    with ExitStack() as indexes:
        for store in stores:
            try:
                _read_index(indexes.enter_context(_copy_of_index(store, scratch)), store, found)
            except _UNREADABLE as error:
                if isinstance(error, OSError) and not str(error.filename).startswith(str(store)):
                    raise  # The fault is in the scratch folder, and not in the store.
                found.troubles.append(f"{store / FILE} cannot be read: {_reason(error)}")
            for path in sorted(store.glob("shares/*/*")):
                try:
                    found.shares.append(
                        _share(folder, partial(_read_file, path), path.stat().st_size)
                    )
                except _UNREADABLE as error:
                    found.troubles.append(f"{path} is left out: {_reason(error)}")
        yield found


@contextmanager
def _copy_of_index(store: Path, scratch: Path) -> Iterator[Index]:
    copy = Path(mkdtemp(dir=scratch))
    shutil.copyfile(store / FILE, copy / FILE)
    with suppress(FileNotFoundError):
        shutil.copyfile(store / f"{FILE}-wal", copy / f"{FILE}-wal")
    with closing(sqlite3.connect(copy / FILE)) as db:
        db.execute("PRAGMA writable_schema = ON")  # Lets SQLite open a truncated file.
        yield Index(db)


def _read_index(index: Index, store: Path, found: Salvage) -> None:
    failures: list[str] = []
    try:
        found.owners |= {index.owner()} - {""}
    except SetupError as error:
        raise SetupError(f"{store}: {error}") from None
    except _UNREADABLE as error:
        failures.append(_reason(error))
    found.records += _rows(index.records_after, failures)
    bodies = _rows(index.body_sizes_after, failures)
    for key, size in bodies:
        try:
            found.shares.append(_share(found.folder, partial(_read_body, index, key), size))
        except _UNREADABLE as error:
            failures.append(_reason(error))
    if failures:
        found.troubles.append(f"parts of {store / FILE} cannot be read: {failures[0]}")


def _rows(page: Callable[[bytes, int], dict[bytes, T]], failures: list[str]) -> Iterator[T]:
    """Yield a table's rows in key order, and step over damaged parts.

    Keys are hashes, and so evenly spread. After a failure this reads one row at a time, and skips
    ever larger ranges of keys until it finds a readable row.
    """
    after, limit, step = b"", PAGE_ROWS, 1
    while True:
        try:
            rows = page(after, limit)
            if not rows or max(rows) <= after:
                return
            after, limit, step = max(rows), min(PAGE_ROWS, 2 * limit), 1
        except _UNREADABLE as error:
            failures.append(_reason(error))
            if limit == 1:
                if (start := int.from_bytes(after[:4].ljust(4, b"\0")) + step) >= 1 << 32:
                    return
                after, step = start.to_bytes(4), min(2 * step, 1 << 24)
            limit = 1
        else:
            yield from rows.values()


def _share(folder: Path, read: Callable[[int, int], bytes], size: int) -> Share:
    label, slot = parse_header(read(0, _HEADER_BYTES_MAX))
    width = ShareFormat(label, slot).width_in(size)
    if width < 1:
        raise ValueError("it has no block")
    return Share(folder, Extent(label, width), slot, read)


def _read_file(path: Path, offset: int, size: int) -> bytes:
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(size)


def _read_body(index: Index, key: bytes, offset: int, size: int) -> bytes:
    entry = index.entry(key)
    return bytes(entry.body or b"")[offset : offset + size] if entry else b""


def _reason(error: Exception) -> str:
    """Describe an error for the report, leaving out any stored bytes that its message quotes."""
    if isinstance(error, UnicodeError | TypeError) or str(error).startswith("Could not decode"):
        return "it is malformed"
    return getattr(error, "strerror", None) or str(error)
