"""Fills a stopped cluster with small secrets, much faster than puts would.

The shares, records and rows are made by the services' own code, and are what puts leave behind.
"""

from contextlib import ExitStack, closing
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from reknit._core import segments
from reknit_cli.local.cluster_folder import COORDINATOR, ClusterFolder
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.model.authorship import Author
from reknit_cluster.model.identity import Role
from reknit_cluster.model.labels import Label, version_key
from reknit_cluster.model.manifest import DEFAULT_PROFILE
from reknit_cluster.runtime import Runtime
from reknit_coordinator.catalog import version_rows
from reknit_coordinator.catalog.seals import Seals
from reknit_coordinator.storage import rows, tables
from reknit_coordinator.storage.engine import EmbeddedStorage
from reknit_node.store.index import FILE, Entry, Index
from reknit_node.store.rules import STORE
from reknit_node.store.share_format import ShareFormat, share_key
from reknit_protos.shares_pb2 import Cursor, Record

_AT_ONCE = 20_000


def name_of(number: int) -> str:
    return f"filled/{number * 2654435761 % (1 << 32):08x}"  # In no order, as real names come.


def value_of(name: str) -> bytes:
    return name.encode().ljust(32)


def fill(root: Path, count: int) -> None:
    folder, runtime = ClusterFolder(root), Runtime()
    credentials = Credentials(folder.credentials(COORDINATOR), Role.COORDINATOR)
    seals, ((group, nodes),) = (
        Seals(cache(credentials.seal_key)),
        credentials.manifest.groups.items(),
    )
    scheme, names = credentials.manifest.profile(DEFAULT_PROFILE), map(name_of, range(count))
    with ExitStack() as stack:
        storage = stack.enter_context(closing(EmbeddedStorage(Disk(folder.data(COORDINATOR)))))
        indexes = [
            stack.enter_context(
                closing(Index(Disk(folder.data(n.name)).database(f"{STORE}/{FILE}")))
            )
            for n in nodes
        ]
        while batch := list(islice(names, _AT_ONCE)):
            with ExitStack() as transactions:
                db = transactions.enter_context(storage.transaction(writes=True))
                for index in indexes:
                    transactions.enter_context(index.transaction())
                place, records = db.execute(sa.select(tables.catalog)).one(), []
                for sequence, name in enumerate(batch, place.sequence + 1):
                    width = segments.block_width(scheme, credentials.manifest.payload_format)
                    author = Author(Label(name, b"", group, scheme.spec, width), runtime.random)
                    records.append(_store(author, sequence, indexes, seals, runtime))
                seals.seal(cursor := Cursor(term=place.term, sequence=records[-1].sequence))
                for index in indexes:
                    index.set_cursor(cursor)
                _enter(db, records)


def _store(
    author: Author, sequence: int, indexes: list[Index], seals: Seals, runtime: Runtime
) -> Record:
    label = author.label
    blocks = segments.encode(
        author, segments.Segment(0, True, value_of(label.name)), runtime.random
    )
    record = Record(sequence=sequence, version=1, created_at=runtime.now(), width=len(blocks[0]))
    record.name, record.version_id, record.group = label.name, label.version_id, label.group
    record.scheme, record.block_width = label.spec, label.block_width
    seals.seal(record)
    for slot, (index, block) in enumerate(zip(indexes, blocks, strict=True), 1):
        body = b"".join(ShareFormat(label, slot).framed(0, block))
        index.put(Entry(share_key(label), label.encoded, record.width, False, body))
        index.put_records({version_key(record.name, record.version_id): record})
    return record


def _enter(db: sa.Connection, records: list[Record]) -> None:
    whole: dict[str, Any] = version_rows.UNDOUBTED | {"missing": "", "changed_by": ""}
    db.execute(tables.INSERT_VERSION, [rows.record_columns(r) | whole for r in records])
    first = {"version": 1, "taken": 1, "purged": 0, "expires_at": 0, "live": True, "listed": True}
    db.execute(sa.insert(tables.names), [first | {"name": r.name.encode()} for r in records])
    db.execute(sa.update(tables.catalog).values(sequence=records[-1].sequence))
