"""Merges the nodes' copies of records into the catalog, within the caller's transaction."""

from collections.abc import Collection, Sequence
from typing import Any

import sqlalchemy as sa

from reknit_cluster.model.labels import Extent
from reknit_cluster.model.records import METADATA_ID, supersedes
from reknit_coordinator.catalog import commits, terms, version_rows
from reknit_coordinator.storage import tables
from reknit_coordinator.storage.rows import record_columns, with_groups
from reknit_coordinator.storage.tables import names, versions
from reknit_protos.shares_pb2 import Record

_PURGED = sa.select(names.c.purged).where(names.c.name == sa.bindparam("name"))


def merge(db: sa.Connection, records: Sequence[Record], group: str = "") -> int:
    """Merge a group's records, in any order. Returns how many of them changed the catalog."""
    # Every name's metadata has the same version id, so those rows are fetched by name instead.
    ids = {record.version_id for record in records} - {METADATA_ID}
    rows = version_rows.select(db, sa.select(versions).where(versions.c.version_id.in_(ids)))
    for name in (record.name for record in records if record.version_id == METADATA_ID):
        rows += filter(None, [version_rows.by_id(db, name, METADATA_ID)])
    known, news = {(row.name.decode(), row.version_id): row for row in rows}, 0
    for record in records:
        old = known.get((record.name, record.version_id))
        groups = (group, record.group) if record.group else ()
        if old is None:
            also_in = with_groups("", *groups, but=record.group)
            record.destroyed |= _was_purged(db, record)
        else:
            record = _joined(before := old.to_record(), record)
            also_in = with_groups(old.also_in, *groups, old.group_name, but=record.group)
            if _content(record) == _content(before) and also_in == old.also_in:
                if record.sequence > old.sequence:
                    db.execute(tables.UPDATE_VERSION, {"row": old.id, "sequence": record.sequence})
                continue
        columns = record_columns(record) | {"also_in": also_in}
        if record.version:
            _settle_number(db, record, columns)
        if old is None:
            columns |= version_rows.UNDOUBTED | {"missing": "", "changed_by": ""}
            db.execute(tables.INSERT_VERSION, columns)
        else:
            if record.destroyed or old.epoch_digest != record.epoch_digest:
                columns |= version_rows.UNDOUBTED | {"missing": ""}
            db.execute(tables.UPDATE_VERSION, columns | {"row": old.id})
        version_rows.reindex(db, record.name)
        news += 1
    terms.reach(db, max((record.sequence for record in records), default=0))
    return news


def keep_found(
    db: sa.Connection, extent: Extent, written_in: Collection[str], holders: set[int], now: float
) -> bool:
    """Keep an unrecorded put under lost+found/, since a lost catalog may have acknowledged it.

    The put uses up a version number. `written_in` has the terms in which nodes stored its shares.
    Returns False if the catalog has a row for the put, or if the name was destroyed after the put.
    """
    label = extent.label
    if version_rows.by_id(db, label.name, label.version_id):
        return False
    name = version_rows.name_row(db, label.name)
    ends = [terms.last_of(db, term) for term in written_in]
    if name and name.purged and all(end is not None and end < name.purged for end in ends):
        commits.abort(db, label, now)
        return False
    missing = tuple(set(label.scheme.slots) - holders)
    version_rows.add_version(db, extent, (name.taken if name else 0) + 1, missing, now, found=True)
    version_rows.reindex(db, label.name)
    return True


def _joined(old: Record, new: Record) -> Record:
    """Combine two records of one version.

    A record of a commit outranks one that puts the version in lost+found/. The later epoch wins.
    """
    later, earlier = (new, old) if supersedes(new, old) else (old, new)
    is_guess = later.found and not later.destroyed and not later.HasField("deleted_at")
    joined = Record()
    joined.CopyFrom(earlier if is_guess and earlier.version and not earlier.found else later)
    newest = max(later, earlier, key=lambda record: record.epoch)
    joined.epoch, joined.epoch_digest = newest.epoch, newest.epoch_digest
    if not joined.destroyed:  # A destroy's record keeps the group that a drain gave it to.
        joined.group, joined.scheme = newest.group, newest.scheme
    return joined


def _content(record: Record) -> dict[str, Any]:
    return record_columns(record) | {"sequence": 0}


def _was_purged(db: sa.Connection, record: Record) -> bool:
    """Say whether the whole name was destroyed after this record, which the catalog lacks."""
    return record.sequence < (db.execute(_PURGED, {"name": record.name.encode()}).scalar() or 0)


def _settle_number(db: sa.Connection, record: Record, columns: dict[str, Any]) -> None:
    """If a lost catalog and this one gave a number to different puts, move one to lost+found/."""
    rival = version_rows.by_number(db, record.name, record.version)
    if rival is None or rival.version_id == record.version_id:
        return
    taken = sa.select(names.c.taken).where(names.c.name == record.name.encode())
    lost = {"found": True, "version": db.execute(taken).scalar_one() + 1}
    if (not record.found, record.sequence) > (not rival.found, rival.sequence):
        db.execute(tables.UPDATE_VERSION, lost | {"row": rival.id})
    else:
        columns |= lost
