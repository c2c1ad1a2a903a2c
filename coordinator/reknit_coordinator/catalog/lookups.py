"""Finds versions and lists names. Each function runs inside one transaction."""

from dataclasses import replace
from typing import Any, NamedTuple

import sqlalchemy as sa

from reknit_cluster.errors import NotFound
from reknit_cluster.limits import FOLDER_PEEK_ROWS, PAGE_ROWS
from reknit_cluster.model.metadata import Metadata
from reknit_cluster.model.names import LOST_AND_FOUND
from reknit_coordinator.catalog import version_rows
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.storage.prepared import Prepared
from reknit_coordinator.storage.rows import NameRow, has_expired
from reknit_coordinator.storage.tables import names, versions
from reknit_protos.coordinator_pb2 import History, HistoryRequest

_END = b"\xff"  # Never occurs in UTF-8, so prefix + _END sorts after every name with that prefix.
_FOUND = LOST_AND_FOUND.encode()
_IS_FOUND = names.c.name.between(_FOUND, _FOUND + _END)
_ANY_FOUND = Prepared(sa.select(names.c.name).where(_IS_FOUND, names.c.live).limit(1))


class Located(NamedTuple):
    """The number and placement of the version that a get should read."""

    version: int
    share: Placement


def no_secret(name: str) -> NotFound:
    return NotFound(f"there is no secret named {name!r}")


def latest(db: sa.Connection, name: str) -> NameRow:
    if (row := version_rows.name_row(db, name)) and row.version:
        return row
    raise no_secret(name)


def locate(db: sa.Connection, name: str, version: int, now: float) -> Located:
    """Find a version, or the latest if `version` is 0. Raises NotFound with the reason."""
    if not version and (row := version_rows.current(db, name)):
        version = row.version
    else:
        version = version or latest(db, name).version
        row = version_rows.by_number(db, name.removeprefix(LOST_AND_FOUND), version)
    if row is None or row.found != name.startswith(LOST_AND_FOUND):
        raise NotFound(f"{name!r} has no version {version}")
    if not row.is_live:
        fate = "destroyed" if row.destroyed else "deleted"
        raise NotFound(f"version {version} of {name!r} was {fate}")
    if has_expired(row.expires_at, now):
        raise NotFound(f"version {version} of {name!r} has expired")
    return Located(version, Placement.of(row))


def history(db: sa.Connection, request: HistoryRequest, now: float, since_erase: bool) -> History:
    """Return a page of a name's versions, and its metadata.

    With `since_erase`, an erased name is absent, erased and pruned versions are left out, and
    `request.only` counts from the last erase. The records keep the catalog's own numbers.
    """
    row = version_rows.name_row(db, request.name)
    metadata = version_rows.metadata_of(db, request.name)
    if not row or not (row.listed or (row.version and not since_erase)):
        raise no_secret(request.name)
    query = _oldest_first(request.name, max(request.after, metadata.forgotten * since_erase))
    if request.HasField("only"):
        wanted = request.only + metadata.erased * since_erase if request.only else row.version
        query = query.where(versions.c.version == wanted)
    records = [found.to_record() for found in version_rows.select(db, query.limit(PAGE_ROWS + 1))]
    for record in records:
        if has_expired(record.expires_at, now) and not record.HasField("deleted_at"):
            record.deleted_at = record.expires_at
    return History(
        versions=records[:PAGE_ROWS],
        more=len(records) > PAGE_ROWS,
        metadata_json=dated(db, request.name, metadata, 0).to_json(),
    )


def dated(db: sa.Connection, name: str, metadata: Metadata, now: float) -> Metadata:
    """Fill in a name's creation time, if the metadata lacks one, from the name's first version."""
    if metadata.created_at:
        return metadata
    first = db.execute(_oldest_first(name, metadata.forgotten).limit(1)).first()
    return replace(metadata, created_at=first.created_at if first else now)


def live_names(
    db: sa.Connection, prefix: str, after: str, limit: int, now: float
) -> list[tuple[str, int]]:
    """List readable names with their latest versions. lost+found/ is listed only on request."""
    is_unexpired = sa.or_(names.c.expires_at == 0, names.c.expires_at > now)
    query = within(prefix, after.encode()).where(names.c.live, is_unexpired)
    if not prefix.startswith(LOST_AND_FOUND):
        query = query.where(sa.not_(_IS_FOUND))
    return [(row.name.decode(), row.version) for row in db.execute(query.limit(limit))]


def has_found(db: sa.Connection) -> bool:
    return _ANY_FOUND.first(db) is not None


def children(
    db: sa.Connection, folder: str, prefix: str, after: str, limit: int, now: float
) -> list[tuple[str, int, bool]]:
    """List a folder's keys and subfolders, among the names that start with `prefix`.

    A key is listed until it is erased, whatever became of its versions. Each entry has the name,
    its latest version, and whether that version is deleted, destroyed or expired.
    """
    found: dict[str, tuple[int, bool]] = {}
    while len(found) < limit:
        start = after.encode() + _END * after.endswith("/")
        rows = db.execute(within(prefix, start).where(names.c.listed).limit(FOLDER_PEEK_ROWS)).all()
        for row in rows:
            child, slash, _ = row.name.decode()[len(folder) :].partition("/")
            is_hidden = not row.live or has_expired(row.expires_at, now)
            after = folder + child + slash
            found[after] = (0, False) if slash else (row.version, is_hidden)
        if len(rows) < FOLDER_PEEK_ROWS:
            break
    return [(name, *latest) for name, latest in found.items()][:limit]


def within(prefix: str, after: bytes = b"") -> Any:
    """Select the rows of the names with a prefix, in order."""
    start, name = prefix.encode(), names.c.name
    lower = name > after if after >= start else name >= start
    return sa.select(names).where(lower, name < start + _END).order_by(name)


def _oldest_first(name: str, after: int) -> Any:
    own_name = name.removeprefix(LOST_AND_FOUND)
    query = sa.select(versions).where(versions.c.name == own_name.encode())
    query = query.where(versions.c.found == (name != own_name), versions.c.version > after)
    return query.order_by(versions.c.version)
