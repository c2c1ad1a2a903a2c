"""Names and their versions. Each function runs inside one transaction, which gives the order.

Every change to a version takes the catalog's next sequence number, and so becomes a record that
the nodes are sent. A put that will never commit is recorded too, as a destroyed version 0.

A *found* version has a number of its name, but is reached only by that name under lost+found/.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa

from reknit_cluster.errors import NotFound, PreconditionFailed, ReknitError, Unavailable
from reknit_cluster.labels import Extent, Label
from reknit_cluster.manifest import write_quorum
from reknit_cluster.names import LOST_AND_FOUND
from reknit_coding.scheme import Slots
from reknit_coding.schemes import parse_spec
from reknit_coordinator import placement, tables
from reknit_coordinator.placement import Placed
from reknit_coordinator.tables import names, versions
from reknit_protos.coordinator_pb2 import ChangeRequest, Condition
from reknit_protos.shares_pb2 import Record

_name = sa.bindparam("the_name", type_=sa.LargeBinary)
_NAME = sa.select(names).where(names.c.name == _name)
_SET_NAME = sa.update(names).where(names.c.name == _name)
_VERSIONS = sa.select(versions).where(versions.c.name == _name)
_BY_ID = _VERSIONS.where(versions.c.version_id == sa.bindparam("version_id"))
_BY_NUMBER = _VERSIONS.where(versions.c.version == sa.bindparam("version"))
_NEWEST_FIRST = _VERSIONS.where(versions.c.version > 0).order_by(versions.c.version.desc())
_LATEST = _NEWEST_FIRST.where(sa.not_(versions.c.found)).limit(1)
_FOUND = _NEWEST_FIRST.where(versions.c.found)
_INSERT_NAME = sa.insert(names)
_RECORDS = (
    sa.select(versions)
    .where(versions.c.sequence > sa.bindparam("after"))
    .order_by(versions.c.sequence)
    .limit(sa.bindparam("limit"))
)
_LAST_SEQUENCE = sa.select(tables.catalog.c.sequence)
_NEXT_SEQUENCE = (
    sa.update(tables.catalog)
    .values(sequence=tables.catalog.c.sequence + 1)
    .returning(tables.catalog.c.sequence)
)
UNDOUBTED = {"unverified": "", "disputed": False, "displaced": False}


class Committed(NamedTuple):
    version: int
    missing: Slots


class Located(NamedTuple):
    version: int
    share: Placed


def commit(
    db: sa.Connection, extent: Extent, stored: Mapping[int, str], condition: Condition, now: float
) -> Committed:
    """Number a version whose shares are on the stores in `stored`, or else abort it and raise."""
    label = extent.label
    key = {"the_name": label.name.encode()}
    known = by_id(db, label)
    if known and known.version and not known.found:
        return Committed(known.version, ())
    latest = db.execute(_NAME, key).first()
    missing = placement.slots_without(db, label, stored)
    try:
        _require(condition, label.name, latest)
        if known and known.destroyed:
            raise Unavailable("the write was aborted before it could commit")
        if label.scheme.n - len(missing) < write_quorum(label.scheme):
            raise Unavailable("nodes lost their stores during the write, and too few hold it")
    except ReknitError:
        abort(db, label, now)
        raise
    taken = latest.taken if latest else 0
    version = taken if known and known.version == taken else taken + 1
    name = {"version": version, "live": True, "taken": version}
    if latest:
        db.execute(_SET_NAME, key | name)
    else:
        db.execute(_INSERT_NAME, name | {"name": key["the_name"], "purged": 0})
    if known:  # It was found while its writer was still trying.
        db.execute(sa.delete(versions).where(versions.c.id == known.id))
        extent = tables.extent_of(known)
    insert(db, extent, version, missing, now)
    if known:
        reindex(db, label.name)
    return Committed(version, missing)


def abort(db: sa.Connection, label: Label, now: float) -> None:
    """Rule out the commit, unless it came first. Only the put's writer may say this."""
    known = by_id(db, label)
    if known and known.found and not known.destroyed:
        _update(db, known, _effect(ChangeRequest.DESTROY, known, now) | {"version": 0})
        reindex(db, label.name)
    abort_unknown(db, label, now)


def abort_unknown(db: sa.Connection, label: Label, now: float) -> bool:
    if is_unknown := by_id(db, label) is None:
        insert(db, Extent(label, 0), 0, (), now)
    return is_unknown


def by_id(db: sa.Connection, label: Label) -> Any:
    key = {"the_name": label.name.encode(), "version_id": label.version_id}
    return db.execute(_BY_ID, key).first()


def by_number(db: sa.Connection, name: str, version: int) -> Any:
    return db.execute(_BY_NUMBER, {"the_name": name.encode(), "version": version}).first()


def locate(db: sa.Connection, name: str, version: int) -> Located:
    """Find a version, or the latest for 0. Raises NotFound with the reason."""
    version = version or _latest(db, name).version
    row = by_number(db, name.removeprefix(LOST_AND_FOUND), version)
    if row is None or row.found != name.startswith(LOST_AND_FOUND):
        raise NotFound(f"{name!r} has no version {version}")
    if row.destroyed or row.deleted_at is not None:
        fate = "destroyed" if row.destroyed else "deleted"
        raise NotFound(f"version {version} of {name!r} was {fate}")
    return Located(version, placement.placed(row))


def change(db: sa.Connection, request: ChangeRequest, now: float, by: str = "") -> int:
    """Delete, undelete or destroy versions. Returns the last sequence that speaks of them."""
    key = {"the_name": request.name.encode()}
    latest: Any = db.execute(_NAME, key).first()
    _require(request.condition, request.name, latest)
    is_all = request.action == ChangeRequest.DESTROY and not request.versions
    if not (is_all and latest and latest.taken):  # Its only versions may be found ones.
        _latest(db, request.name)
    name, is_found = (
        request.name.removeprefix(LOST_AND_FOUND),
        request.name.startswith(LOST_AND_FOUND),
    )
    chosen = _VERSIONS.where(versions.c.version > 0)
    if not is_all:
        chosen = chosen.where(versions.c.version.in_(list(request.versions) or [latest.version]))
    if is_found or not is_all:
        chosen = chosen.where(versions.c.found == is_found)
    sequence = 0
    for row in db.execute(chosen, {"the_name": name.encode()}).all():
        update = _effect(request.action, row, now)
        changed = _update(db, row, update | {"changed_by": by}) if update else row.sequence
        sequence = max(sequence, changed)
    if is_all:
        db.execute(_SET_NAME, key | {"purged": last_sequence(db)})
    reindex(db, name)
    return sequence


def reindex(db: sa.Connection, name: str) -> None:
    """Derive a name's row, and that of its found versions, from the versions."""
    key = {"the_name": name.encode()}
    latest, found = db.execute(_LATEST, key).first(), db.execute(_FOUND, key).all()
    taken = max((row.version for row in (latest, *found) if row), default=0)
    _set_name(db, name, latest, taken)
    alias = LOST_AND_FOUND + name
    if found or db.execute(_NAME, {"the_name": alias.encode()}).first():
        _set_name(db, alias, max(found, key=_is_live, default=None), 0)


def advance(
    db: sa.Connection, shares: Sequence[Placed], digest: bytes, stored: Mapping[int, str]
) -> list[int]:
    """Move versions to the epoch that every store in `stored` holds. Returns those that moved."""
    if placement.slots_without(db, shares[0].extent.label, stored):
        return []
    labels = {share.id: share.extent.label for share in shares}
    moved = [
        share.id
        for share in placement.with_ids(db, list(labels))
        if share.extent.label == labels[share.id] and not share.missing
    ]
    for row in moved:
        new = {"epoch": labels[row].epoch + 1, "epoch_digest": digest, **UNDOUBTED}
        db.execute(
            tables.UPDATE_VERSION,
            new | {"row": row, "sequence": db.execute(_NEXT_SEQUENCE).scalar_one()},
        )
    return moved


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


def live_names(db: sa.Connection, prefix: str, after: str, limit: int) -> list[tuple[str, int]]:
    """Names under lost+found/ come only for a prefix that is under it."""
    start, name, found = prefix.encode(), names.c.name, LOST_AND_FOUND.encode()
    lower = name > after.encode() if after.encode() >= start else name >= start
    query = sa.select(names).where(lower, name < start + b"\xff", names.c.live)  # Not in UTF-8.
    if not start.startswith(found):
        query = query.where(sa.not_(name.between(found, found + b"\xff")))
    return [
        (row.name.decode(), row.version) for row in db.execute(query.order_by(name).limit(limit))
    ]


def history(db: sa.Connection, name: str, after: int, limit: int) -> list[Record]:
    _latest(db, name)
    same_kind = versions.c.found == name.startswith(LOST_AND_FOUND)
    query = _VERSIONS.where(versions.c.version > after, same_kind).order_by(versions.c.version)
    key = {"the_name": name.removeprefix(LOST_AND_FOUND).encode()}
    return [tables.record_of(row) for row in db.execute(query.limit(limit), key)]


def records_after(db: sa.Connection, sequence: int, limit: int) -> list[Record]:
    rows = db.execute(_RECORDS, {"after": sequence, "limit": limit})
    return [tables.record_of(row) for row in rows]


def last_sequence(db: sa.Connection) -> int:
    return int(db.execute(_LAST_SEQUENCE).scalar_one())


def insert(
    db: sa.Connection,
    extent: Extent,
    version: int,
    missing: Slots,
    now: float,
    *,
    found: bool = False,
) -> None:
    row = tables.extent_columns(extent) | {
        "sequence": db.execute(_NEXT_SEQUENCE).scalar_one(),
        "version": version,
        "created_at": now,
        "destroyed": not version,
        "found": found,
        "missing": tables.slots_to_text(missing),
        "changed_by": "",
        **UNDOUBTED,
    }
    db.execute(tables.INSERT_VERSION, row)


def _update(db: sa.Connection, row: Any, columns: dict[str, Any]) -> int:
    sequence: int = db.execute(_NEXT_SEQUENCE).scalar_one()
    db.execute(tables.UPDATE_VERSION, columns | {"row": row.id, "sequence": sequence})
    return sequence


def _set_name(db: sa.Connection, name: str, latest: Any, taken: int) -> None:
    key = {"the_name": name.encode()}
    row = {"version": latest.version if latest else 0, "live": bool(latest) and _is_live(latest)}
    if db.execute(_NAME, key).first():
        db.execute(_SET_NAME, key | row | {"taken": taken})
    elif latest or taken:
        db.execute(_INSERT_NAME, row | {"name": name.encode(), "taken": taken, "purged": 0})


def _is_live(row: Any) -> bool:
    return not row.destroyed and row.deleted_at is None


def _latest(db: sa.Connection, name: str) -> Any:
    latest = db.execute(_NAME, {"the_name": name.encode()}).first()
    if latest is None or not latest.version:
        raise NotFound(f"there is no secret named {name!r}")
    return latest


def _require(condition: Condition, name: str, latest: Any) -> None:
    version = latest.version if latest and latest.live else None
    if version is None:
        if condition.present or condition.one_of:
            raise PreconditionFailed(f"{name!r} has no current version")
    elif (
        condition.absent
        or version in condition.none_of
        or (condition.one_of and version not in condition.one_of)
    ):
        raise PreconditionFailed(f"{name!r} is at version {version}", version=version)


def _effect(action: int, row: Any, now: float) -> dict[str, Any]:
    if row.destroyed:
        return {}
    if action == ChangeRequest.DESTROY:
        return {"destroyed": True, "missing": "", **UNDOUBTED}
    if action == ChangeRequest.DELETE:
        return {"deleted_at": now} if row.deleted_at is None else {}
    return {} if row.deleted_at is None else {"deleted_at": None}
