"""The rows of names and versions. Each function runs inside one transaction, which gives the order.

Every change to a version takes the catalog's next sequence number, and so becomes a record that
the nodes are sent. A put that will never commit is recorded too, as a destroyed version 0, and so
is metadata.

A *found* version has a number of its name, but is reached only by that name under lost+found/.
"""

from typing import Any

import sqlalchemy as sa

from reknit_cluster.limits import PAGE_ROWS
from reknit_cluster.model.labels import Extent, Label
from reknit_cluster.model.manifest import write_quorum
from reknit_cluster.model.metadata import NO_METADATA, Metadata
from reknit_cluster.model.names import LOST_AND_FOUND
from reknit_cluster.model.records import METADATA_ID, first_page
from reknit_coding.schemes import parse_spec
from reknit_coding.schemes.scheme import Slots
from reknit_coordinator.storage import tables
from reknit_coordinator.storage.prepared import Prepared
from reknit_coordinator.storage.tables import names, versions
from reknit_protos.shares_pb2 import Record

_name = sa.bindparam("the_name", type_=sa.LargeBinary)
_NAME = Prepared(sa.select(names).where(names.c.name == _name))
_SET_NAME = Prepared(sa.update(names).where(names.c.name == _name))
_INSERT_NAME = Prepared(sa.insert(names))
_INSERT_VERSION = Prepared(tables.INSERT_VERSION)
VERSIONS = sa.select(versions).where(versions.c.name == _name)
_BY_ID = Prepared(VERSIONS.where(versions.c.version_id == sa.bindparam("version_id")))
_BY_NUMBER = Prepared(VERSIONS.where(versions.c.version == sa.bindparam("version")))
_CURRENT = Prepared(
    VERSIONS.where(
        versions.c.version
        == sa.select(names.c.version).where(names.c.name == _name).scalar_subquery(),
        versions.c.version > 0,
    )
)
_NEWEST_FIRST = VERSIONS.where(versions.c.version > 0).order_by(versions.c.version.desc())
_LATEST = _NEWEST_FIRST.where(sa.not_(versions.c.found)).limit(1)
_FOUND = _NEWEST_FIRST.where(versions.c.found)
_RECORDS = (
    sa.select(versions)
    .where(
        versions.c.sequence > sa.bindparam("after"),
        sa.or_(
            versions.c.group_name == sa.bindparam("group"),
            versions.c.group_name == "",  # Metadata and mounts go to every node.
            versions.c.also_in.contains(sa.bindparam("spaced")),
        ),
    )
    .order_by(versions.c.sequence)
    .limit(PAGE_ROWS)
)
_LAST_SEQUENCE = Prepared(sa.select(tables.catalog.c.sequence))
_NEXT_SEQUENCE = Prepared(
    sa.update(tables.catalog)
    .values(sequence=tables.catalog.c.sequence + 1)
    .returning(tables.catalog.c.sequence)
)
UNDOUBTED = {"unverified": "", "disputed": False, "displaced": False}
DESTROYED = {"destroyed": True, "missing": "", **UNDOUBTED}


def key(name: str) -> dict[str, bytes]:
    return {"the_name": name.encode()}


def name_row(db: sa.Connection, name: str) -> Any:
    return _NAME.first(db, key(name))


def set_name(db: sa.Connection, name: str, columns: dict[str, Any], *, exists: bool = True) -> None:
    if exists:
        _SET_NAME.all(db, key(name) | columns)
    else:
        _INSERT_NAME.all(db, columns | {"name": name.encode(), "purged": 0})


def by_id(db: sa.Connection, name: str, version_id: bytes) -> Any:
    return _BY_ID.first(db, key(name) | {"version_id": version_id})


def by_number(db: sa.Connection, name: str, version: int) -> Any:
    return _BY_NUMBER.first(db, key(name) | {"version": version})


def current(db: sa.Connection, name: str) -> Any:
    """Return the version that a name's row points to. For a name in lost+found/, there is none."""
    return _CURRENT.first(db, key(name))


def insert(
    db: sa.Connection, extent: Extent, version: int, missing: Slots, now: float, **columns: Any
) -> int:
    """Add a version, and return its sequence."""
    sequence: int = _NEXT_SEQUENCE.first(db).sequence
    row = tables.extent_columns(extent) | {
        "sequence": sequence,
        "version": version,
        "created_at": now,
        "expires_at": 0,
        "destroyed": not version,
        "found": False,
        "missing": tables.slots_to_text(missing),
        "changed_by": "",
        "also_in": "",
        "deleted_at": None,
        "request_key": "",
        "metadata_json": "",
        **UNDOUBTED,
    }
    _INSERT_VERSION.all(db, row | columns)
    return sequence


def update(db: sa.Connection, row_id: int, columns: dict[str, Any]) -> int:
    """Change a version, and return its new sequence."""
    sequence: int = _NEXT_SEQUENCE.first(db).sequence
    db.execute(tables.UPDATE_VERSION, columns | {"row": row_id, "sequence": sequence})
    return sequence


def metadata_of(db: sa.Connection, name: str) -> Metadata:
    row = by_id(db, name, METADATA_ID)
    return Metadata.from_json(row.metadata_json) if row else NO_METADATA


def set_metadata(db: sa.Connection, name: str, new: Metadata, kind: bytes = METADATA_ID) -> int:
    """Returns the sequence of the record that says so."""
    row, text = by_id(db, name, kind), new.to_json()
    if row is None:
        return insert(db, Extent(Label(name, kind, "", "", 0), 0), 0, (), 0, metadata_json=text)
    return (
        row.sequence if row.metadata_json == text else update(db, row.id, {"metadata_json": text})
    )


def reindex(db: sa.Connection, name: str) -> None:
    """Derive a name's row, and that of its found versions, from the versions and the metadata."""
    latest, found = db.execute(_LATEST, key(name)).first(), db.execute(_FOUND, key(name)).all()
    metadata = metadata_of(db, name)
    taken = max([metadata.erased, *(row.version for row in (latest, *found) if row)])
    is_listed = bool(metadata.created_at or (latest and latest.version > metadata.erased))
    _derive_name(db, name, latest, {"taken": taken, "listed": is_listed})
    alias = LOST_AND_FOUND + name
    if found or name_row(db, alias):
        best = max(found, key=_is_live, default=None)
        _derive_name(db, alias, best, {"taken": 0, "listed": False})


def has_expired(row: Any, now: float) -> bool:
    """This only hides a version. No clock erases one, or undoes a delete."""
    return bool(0 < row.expires_at <= now)


def quorums(db: sa.Connection, name: str) -> dict[str, int]:
    """Return how many nodes of each group must record a change to a name."""
    query = sa.select(versions.c.group_name, versions.c.scheme).distinct()
    name = name.removeprefix(LOST_AND_FOUND)
    found: dict[str, int] = {}
    for group, spec in db.execute(
        query.where(versions.c.name == name.encode(), versions.c.version > 0)
    ):
        found[group] = max(found.get(group, 0), write_quorum(parse_spec(spec)))
    return found


def records_after(db: sa.Connection, sequence: int, group: str) -> tuple[list[Record], bool]:
    """Return a page of a group's records, and whether it is full."""
    with db.execute(_RECORDS, {"after": sequence, "group": group, "spaced": f" {group} "}) as rows:
        return first_page(map(tables.record_of, rows))


def last_sequence(db: sa.Connection) -> int:
    return int(_LAST_SEQUENCE.first(db).sequence)


def _derive_name(db: sa.Connection, name: str, latest: Any, columns: dict[str, Any]) -> None:
    columns = columns | {
        "version": latest.version if latest else 0,
        "live": bool(latest) and _is_live(latest),
        "expires_at": latest.expires_at if latest else 0,
    }
    exists = name_row(db, name) is not None
    if exists or any(columns.values()):
        set_name(db, name, columns, exists=exists)


def _is_live(row: Any) -> bool:
    return not row.destroyed and row.deleted_at is None
