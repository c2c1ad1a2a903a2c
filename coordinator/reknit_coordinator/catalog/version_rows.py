"""Reads and writes the rows of `names` and `versions`, inside the caller's transaction.

Every change to a row of `versions` takes the catalog's next sequence number, and so becomes a
record that the nodes are sent. Aborts, metadata and mounts are rows there too: see `rows.Kind`.

A *found* version is a put whose shares were on the nodes, with no record of a commit. It uses up
one of its name's numbers, but is read only under lost+found/.
"""

from typing import Any, Literal, cast

import sqlalchemy as sa

from reknit_cluster.limits import PAGE_ROWS, Limits
from reknit_cluster.model.labels import Extent, Label
from reknit_cluster.model.manifest import write_quorum
from reknit_cluster.model.metadata import NO_METADATA, Metadata
from reknit_cluster.model.names import LOST_AND_FOUND
from reknit_cluster.model.records import first_page
from reknit_coding.schemes import parse_spec
from reknit_coding.schemes.scheme import Slots
from reknit_coordinator.storage import tables
from reknit_coordinator.storage.prepared import Prepared
from reknit_coordinator.storage.rows import Kind, NameRow, VersionRow, extent_columns, slots_to_text
from reknit_coordinator.storage.tables import names, versions
from reknit_protos.shares_pb2 import Record

_name = sa.bindparam("the_name", type_=sa.LargeBinary)
_NAME = Prepared(sa.select(names).where(names.c.name == _name), NameRow)
_SET_NAME = Prepared(sa.update(names).where(names.c.name == _name))
_INSERT_NAME = Prepared(sa.insert(names))
_INSERT_VERSION = Prepared(tables.INSERT_VERSION)
_ROWS = sa.select(versions).where(versions.c.name == _name)
VERSIONS = _ROWS.where(tables.IS_VERSION)
"""Selects the versions of one name, without its aborts and metadata."""
_BY_ID = Prepared(_ROWS.where(versions.c.version_id == sa.bindparam("version_id")), VersionRow)
_BY_NUMBER = Prepared(_ROWS.where(versions.c.version == sa.bindparam("version")), VersionRow)
_CURRENT_NUMBER = sa.select(names.c.version).where(names.c.name == _name).scalar_subquery()
_CURRENT = Prepared(VERSIONS.where(versions.c.version == _CURRENT_NUMBER), VersionRow)
_NEWEST_FIRST = VERSIONS.order_by(versions.c.version.desc())
_LATEST = _NEWEST_FIRST.where(sa.not_(versions.c.found)).limit(1)
_FOUND = _NEWEST_FIRST.where(versions.c.found)
_IS_FOR_GROUP = sa.or_(
    versions.c.group_name == sa.bindparam("group"),
    versions.c.group_name == "",  # Metadata and mounts go to every node.
    versions.c.also_in.contains(sa.bindparam("spaced")),
)
_RECORDS = sa.select(versions).where(versions.c.sequence > sa.bindparam("after"), _IS_FOR_GROUP)
_RECORDS = _RECORDS.order_by(versions.c.sequence).limit(PAGE_ROWS)
_LAST_SEQUENCE = Prepared(sa.select(tables.catalog.c.sequence))
_NEXT_SEQUENCE = Prepared(
    sa.update(tables.catalog)
    .values(sequence=tables.catalog.c.sequence + 1)
    .returning(tables.catalog.c.sequence)
)
UNDOUBTED = {"unverified": "", "disputed": False, "displaced": False}
"""Column values for a version with no share that is unverified, disputed or set aside."""
DESTROYED = {"destroyed": True, "missing": "", **UNDOUBTED}
_DEFAULTS = {"expires_at": 0, "deleted_at": None, "destroyed": False, "found": False, **UNDOUBTED}
_DEFAULTS |= dict.fromkeys(("changed_by", "also_in", "request_key", "metadata_json"), "")


def key(name: str) -> dict[str, bytes]:
    """Return the parameters that bind a query built on `VERSIONS` to one name."""
    return {"the_name": name.encode()}


def name_row(db: sa.Connection, name: str) -> NameRow | None:
    return cast("NameRow | None", _NAME.first(db, key(name)))


def set_name(db: sa.Connection, name: str, columns: dict[str, Any], *, exists: bool = True) -> None:
    if exists:
        _SET_NAME.all(db, key(name) | columns)
    else:
        _INSERT_NAME.all(db, columns | {"name": name.encode(), "purged": 0})


def by_id(db: sa.Connection, name: str, version_id: bytes) -> VersionRow | None:
    return cast("VersionRow | None", _BY_ID.first(db, key(name) | {"version_id": version_id}))


def by_number(db: sa.Connection, name: str, version: int) -> VersionRow | None:
    return cast("VersionRow | None", _BY_NUMBER.first(db, key(name) | {"version": version}))


def current(db: sa.Connection, name: str) -> VersionRow | None:
    """Return a name's latest version in one query. A name in lost+found/ gives None."""
    return cast("VersionRow | None", _CURRENT.first(db, key(name)))


def select(db: sa.Connection, query: Any, name: str | None = None) -> list[VersionRow]:
    """Run a query for whole rows of `versions`. Give `name` for a query built on `VERSIONS`."""
    return list(map(VersionRow._make, db.execute(query, {} if name is None else key(name)).all()))


def add_version(
    db: sa.Connection, extent: Extent, version: int, missing: Slots, now: float, **columns: Any
) -> None:
    row = {"version": version, "created_at": now, "missing": slots_to_text(missing)}
    row["sequence"] = _NEXT_SEQUENCE.first(db).sequence
    _INSERT_VERSION.all(db, _DEFAULTS | extent_columns(extent) | row | columns)


def add_without_shares(
    db: sa.Connection, label: Label, now: float, metadata_json: str = ""
) -> None:
    """Add the row of an aborted put, or, if `label` has a reserved id, of metadata or a mount."""
    add_version(db, Extent(label, 0), 0, (), now, destroyed=True, metadata_json=metadata_json)


def destroy(db: sa.Connection, row: VersionRow, **columns: Any) -> None:
    update(db, row.id, DESTROYED | columns)


def update(db: sa.Connection, row_id: int, columns: dict[str, Any]) -> None:
    """Change a row and give it the next sequence number, so that its record is sent again."""
    sequence = _NEXT_SEQUENCE.first(db).sequence
    db.execute(tables.UPDATE_VERSION, columns | {"row": row_id, "sequence": sequence})


def metadata_of(db: sa.Connection, name: str) -> Metadata:
    row = by_id(db, name, Kind.METADATA.value)
    return Metadata.from_json(row.metadata_json) if row else NO_METADATA


def set_metadata(
    db: sa.Connection, name: str, new: Metadata, kind: Literal[Kind.METADATA, Kind.MOUNT]
) -> None:
    """Store the settings of a name or of a mount. No record is made if they are unchanged."""
    row, text = by_id(db, name, kind.value), new.to_json()
    if row is None:
        add_without_shares(db, Label(name, kind.value, "", "", 0), 0, text)
    elif row.metadata_json != text:
        update(db, row.id, {"metadata_json": text})


def reindex(db: sa.Connection, name: str) -> None:
    """Recompute the `names` rows of a name and of its lost+found/ alias from `versions`."""
    latest, found = next(iter(select(db, _LATEST, name)), None), select(db, _FOUND, name)
    metadata = metadata_of(db, name)
    taken = max([metadata.erased, *(row.version for row in (latest, *found) if row)])
    is_listed = bool(metadata.created_at or (latest and latest.version > metadata.erased))
    _derive_name(db, name, latest, {"taken": taken, "listed": is_listed})
    alias = LOST_AND_FOUND + name
    if found or name_row(db, alias):
        best = max(found, key=lambda row: row.is_live, default=None)
        _derive_name(db, alias, best, {"taken": 0, "listed": False})


def quorums(db: sa.Connection, name: str) -> dict[str, int]:
    """Return how many nodes of each group must record a change to a name."""
    query = VERSIONS.with_only_columns(versions.c.group_name, versions.c.scheme).distinct()
    found: dict[str, int] = {}
    for group, spec in db.execute(query, key(name.removeprefix(LOST_AND_FOUND))):
        found[group] = max(found.get(group, 0), write_quorum(parse_spec(spec)))
    return found


def records_after(
    db: sa.Connection, sequence: int, group: str, limits: Limits
) -> tuple[list[Record], bool]:
    """Return a page of a group's records after a sequence number, and whether the page is full."""
    with db.execute(_RECORDS, {"after": sequence, "group": group, "spaced": f" {group} "}) as rows:
        return first_page((VersionRow._make(row).to_record() for row in rows), limits)


def last_sequence(db: sa.Connection) -> int:
    return int(_LAST_SEQUENCE.first(db).sequence)


def _derive_name(
    db: sa.Connection, name: str, latest: VersionRow | None, columns: dict[str, Any]
) -> None:
    columns = columns | {
        "version": latest.version if latest else 0,
        "live": bool(latest and latest.is_live),
        "expires_at": latest.expires_at if latest else 0,
    }
    exists = name_row(db, name) is not None
    if exists or any(columns.values()):
        set_name(db, name, columns, exists=exists)
