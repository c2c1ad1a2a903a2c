"""Adds, changes and removes KV mounts. Each function runs inside one transaction.

A mount is a folder of names with settings of its own. Mounts do not nest.
"""

from dataclasses import replace

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.errors import Conflict, NotFound
from reknit_cluster.model.metadata import Metadata, require_text
from reknit_coordinator.catalog import changes, lookups, version_rows, write_rules
from reknit_coordinator.storage.rows import Kind
from reknit_coordinator.storage.tables import names
from reknit_protos.coordinator_pb2 import MountReply, MountRequest


def add(db: sa.Connection, request: MountRequest, now: float) -> MountReply:
    """Add a mount.

    If names already exist under its path, the mount keeps every version, so that adding it does not
    begin to prune their history.
    """
    existing = write_rules.mounts(db)
    for other in existing:
        if other.startswith(request.path) or request.path.startswith(other):
            raise Conflict(f"path is already in use at {other}")
    if len(existing) >= limits.MOUNTS_MAX:
        raise Conflict(f"there are {limits.MOUNTS_MAX:,} mounts already")
    adopted = _has_keys(db, request.path)
    _set(db, request, Metadata(created_at=now, max_versions=limits.KEEP_ALL * adopted), now)
    return MountReply(adopted=adopted)


def configure(db: sa.Connection, request: MountRequest, now: float) -> MountReply:
    _set(db, request, _existing(db, request.path), now)
    return MountReply()


def remove(db: sa.Connection, request: MountRequest, by: str, page_names: int) -> MountReply:
    """Erase a page of the mount's names, and after the last page the mount itself.

    An interrupted removal leaves the mount in place, and so can be resumed.
    """
    _existing(db, request.path)
    query = lookups.within(request.path, request.after.encode()).limit(page_names)
    page = [row.name.decode() for row in db.execute(query)]
    for name in page:
        changes.erase(db, name, by)
    if len(page) == page_names:
        return MountReply(more=True, after=page[-1])
    if _has_keys(db, request.path):  # Names were written while earlier pages were erased.
        return MountReply(more=True)
    version_rows.set_metadata(db, request.path, Metadata(), Kind.MOUNT)
    return MountReply()


def _set(db: sa.Connection, request: MountRequest, old: Metadata, now: float) -> None:
    new = replace(changes.with_settings(old, request.settings, now), custom={})
    require_text(new.description, "the description", limits.CUSTOM_VALUE_BYTES_MAX)
    version_rows.set_metadata(db, request.path, new, Kind.MOUNT)


def _existing(db: sa.Connection, path: str) -> Metadata:
    if not (found := write_rules.mounts(db, path).get(path)):
        raise NotFound(f"there is no mount at {path}")
    return found


def _has_keys(db: sa.Connection, path: str) -> bool:
    return db.execute(lookups.within(path).where(names.c.listed).limit(1)).first() is not None
