"""Names and their versions. Each function runs inside one transaction, which gives the order.

Every change to a version takes the catalog's next sequence number, and so becomes a record that
the nodes are sent. A put that will never commit is recorded too, as a destroyed version 0.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa

from reknit_cluster.errors import NotFound, PreconditionFailed, ReknitError, Unavailable
from reknit_cluster.labels import Extent, Label
from reknit_cluster.manifest import write_quorum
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
_NEXT_SEQUENCE = (
    sa.update(tables.catalog)
    .values(sequence=tables.catalog.c.sequence + 1)
    .returning(tables.catalog.c.sequence)
)
_UNDOUBTED = {"unverified": "", "disputed": False, "displaced": False}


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
    known = db.execute(_BY_ID, key | {"version_id": label.version_id}).first()
    if known and known.version:
        return Committed(known.version, ())
    latest = db.execute(_NAME, key).first()
    missing = placement.slots_without(db, label, stored)
    try:
        _require(condition, label.name, latest)
        if known:
            raise Unavailable("the write was aborted before it could commit")
        if label.scheme.n - len(missing) < write_quorum(label.scheme):
            raise Unavailable("nodes lost their stores during the write, and too few hold it")
    except ReknitError:
        abort(db, label, now)
        raise
    version = latest.version + 1 if latest else 1
    if latest:
        db.execute(_SET_NAME, key | {"version": version, "live": True})
    else:
        db.execute(sa.insert(names), {"name": key["the_name"], "version": version, "live": True})
    _insert(db, extent, version, missing, now)
    return Committed(version, missing)


def abort(db: sa.Connection, label: Label, now: float) -> None:
    """Rule out the commit, unless it came first."""
    key = {"the_name": label.name.encode(), "version_id": label.version_id}
    if not db.execute(_BY_ID, key).first():
        _insert(db, Extent(label, 0), 0, (), now)


def locate(db: sa.Connection, name: str, version: int) -> Located:
    """Find a version, or the latest for 0. Raises NotFound with the reason."""
    key = {"the_name": name.encode()}
    version = version or _latest(db, name).version
    row = db.execute(_BY_NUMBER, key | {"version": version}).first()
    if row is None:
        raise NotFound(f"{name!r} has no version {version}")
    if row.destroyed or row.deleted_at is not None:
        fate = "destroyed" if row.destroyed else "deleted"
        raise NotFound(f"version {version} of {name!r} was {fate}")
    return Located(version, placement.placed(row))


def change(db: sa.Connection, request: ChangeRequest, now: float, by: str = "") -> int:
    """Delete, undelete or destroy versions. Returns the last sequence that speaks of them."""
    key = {"the_name": request.name.encode()}
    _require(request.condition, request.name, db.execute(_NAME, key).first())
    latest = _latest(db, request.name)
    chosen = _VERSIONS.where(versions.c.version > 0)
    if request.versions or request.action != ChangeRequest.DESTROY:
        chosen = chosen.where(versions.c.version.in_(list(request.versions) or [latest.version]))
    sequence = 0
    for row in db.execute(chosen, key).all():
        update = _effect(request.action, row, now)
        if not update:
            sequence = max(sequence, row.sequence)
            continue
        sequence = db.execute(_NEXT_SEQUENCE).scalar_one()
        db.execute(
            sa.update(versions).where(versions.c.id == row.id),
            update | {"sequence": sequence, "changed_by": by},
        )
        if row.version == latest.version:
            db.execute(_SET_NAME, key | {"live": request.action == ChangeRequest.UNDELETE})
    return sequence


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
        new = {"epoch": labels[row].epoch + 1, "epoch_digest": digest, **_UNDOUBTED}
        new["sequence"] = db.execute(_NEXT_SEQUENCE).scalar_one()
        db.execute(sa.update(versions).where(versions.c.id == row), new)
    return moved


def quorums(db: sa.Connection, name: str) -> dict[str, int]:
    """Return how many nodes of each group must record a change to a name."""
    query = sa.select(versions.c.group_name, versions.c.scheme).distinct()
    found: dict[str, int] = {}
    for group, spec in db.execute(
        query.where(versions.c.name == name.encode(), versions.c.version > 0)
    ):
        found[group] = max(found.get(group, 0), write_quorum(parse_spec(spec)))
    return found


def live_names(db: sa.Connection, prefix: str, after: str, limit: int) -> list[tuple[str, int]]:
    start, name = prefix.encode(), names.c.name
    lower = name > after.encode() if after.encode() >= start else name >= start
    query = sa.select(names).where(lower, name < start + b"\xff", names.c.live)  # Not in UTF-8.
    return [
        (row.name.decode(), row.version) for row in db.execute(query.order_by(name).limit(limit))
    ]


def history(db: sa.Connection, name: str, after: int, limit: int) -> list[Record]:
    _latest(db, name)
    query = _VERSIONS.where(versions.c.version > after).order_by(versions.c.version).limit(limit)
    return [_record(row) for row in db.execute(query, {"the_name": name.encode()})]


def records_after(db: sa.Connection, sequence: int, limit: int) -> list[Record]:
    query = sa.select(versions).where(versions.c.sequence > sequence)
    return [_record(row) for row in db.execute(query.order_by(versions.c.sequence).limit(limit))]


def last_sequence(db: sa.Connection) -> int:
    return int(db.execute(sa.select(tables.catalog.c.sequence)).scalar_one())


def _latest(db: sa.Connection, name: str) -> Any:
    latest = db.execute(_NAME, {"the_name": name.encode()}).first()
    if latest is None:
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
        return {"destroyed": True, "missing": "", **_UNDOUBTED}
    if action == ChangeRequest.DELETE:
        return {"deleted_at": now} if row.deleted_at is None else {}
    return {} if row.deleted_at is None else {"deleted_at": None}


def _insert(db: sa.Connection, extent: Extent, version: int, missing: Slots, now: float) -> None:
    row = tables.extent_columns(extent) | {
        "sequence": db.execute(_NEXT_SEQUENCE).scalar_one(),
        "version": version,
        "created_at": now,
        "destroyed": not version,
        "missing": tables.slots_to_text(missing),
        "changed_by": "",
        **_UNDOUBTED,
    }
    db.execute(sa.insert(versions), row)


def _record(row: Any) -> Record:
    return Record(
        sequence=row.sequence,
        name=row.name.decode(),
        version_id=row.version_id,
        version=row.version,
        created_at=row.created_at,
        deleted_at=row.deleted_at,
        destroyed=row.destroyed,
        epoch=row.epoch,
        epoch_digest=row.epoch_digest,
        changed_by=row.changed_by,
    )
