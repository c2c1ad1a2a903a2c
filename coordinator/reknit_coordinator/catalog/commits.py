"""How a put ends: committed with a version number, or aborted so that it can never commit."""

from dataclasses import replace
from typing import NamedTuple

import sqlalchemy as sa

from reknit_cluster.errors import Conflict, ReknitError, Unavailable
from reknit_cluster.limits import PAGE_ROWS
from reknit_cluster.model.labels import Extent, Label
from reknit_cluster.model.manifest import write_quorum
from reknit_coding.schemes.scheme import Slots
from reknit_coordinator.catalog import lookups, share_health, version_rows, write_rules
from reknit_coordinator.catalog.write_rules import Count, Rules
from reknit_coordinator.storage import tables
from reknit_coordinator.storage.prepared import Prepared
from reknit_coordinator.storage.rows import Kind, NameRow, VersionRow
from reknit_coordinator.storage.tables import versions
from reknit_protos.coordinator_pb2 import CommitReply, CommitRequest

_COMMITTED = version_rows.VERSIONS.where(sa.not_(versions.c.found))
_BY_REQUEST = Prepared(
    _COMMITTED.where(tables.HAS_KEY, versions.c.request_key == sa.bindparam("request_key")),
    VersionRow,
)


class Put(NamedTuple):
    """An authorized request to commit. `by` is the lineage of the writer's token."""

    extent: Extent
    request: CommitRequest
    by: str = ""
    expected_count: Count = None
    is_guarded: bool = False
    """Under a guard, a put destroys nothing: neither old versions, nor one in lost+found/."""
    refusals: write_rules.Refusals = write_rules.NO_REFUSALS
    may_destroy: bool = True


class Committed(NamedTuple):
    """The reply to a commit, and the slots that did not get their share."""

    reply: CommitReply
    missing: Slots = ()


def commit(db: sa.Connection, put: Put, now: float) -> Committed | ReknitError:
    """Give a put its version number, or else abort the put and return the reason.

    The reason is returned and not raised, because the abort must be committed with the transaction.
    A repeated commit, or a retry under the same idempotency key, gets the first reply again.
    """
    extent, request, by, expected_count, is_guarded, refusals, may_destroy = put
    keep_found = is_guarded or not may_destroy
    label, name = extent.label, extent.label.name
    known, rules = version_rows.by_id(db, name, label.version_id), write_rules.rules_of(db, name)
    if known and known.kind is Kind.VERSION and not known.found:
        return _earlier_reply(known, rules)
    key = version_rows.key(name) | {"request_key": request.request_key}
    if request.request_key and (first_try := _BY_REQUEST.first(db, key)):
        abort(db, label, now, keep_found=keep_found)
        if first_try.scheme == label.spec and first_try.width != extent.width:
            return Conflict(
                f"version {first_try.version} of {name!r} has this idempotency key, and another "
                "size: use a new key for each value"
            )
        return _earlier_reply(first_try, rules)
    latest = version_rows.name_row(db, name)
    try:
        refusals.require_none(latest)
        missing = share_health.slots_without(db, label, request.stored)
        write_rules.require_a_condition(request.condition, expected_count, name, rules)
        write_rules.require(request.condition, name, latest, rules, now)
        write_rules.require_count(expected_count, name, latest, rules)
        if known and known.destroyed:
            raise Unavailable("the write was aborted before it could commit")
        if known and not _is_next(known, latest):
            raise Unavailable("the catalog was rebuilt during the write, which must be sent again")
        if label.scheme.n - len(missing) < write_quorum(label.scheme):
            raise Unavailable("nodes lost their stores during the write, and too few hold it")
    except ReknitError as refusal:
        abort(db, label, now, keep_found=keep_found)
        return refusal
    taken, expires_at = latest.taken if latest else 0, rules.expiry(now)
    version = taken if known else taken + 1
    columns = {"version": version, "taken": version, "expires_at": expires_at}
    version_rows.set_name(db, name, columns | {"live": True, "listed": True}, exists=bool(latest))
    if known:  # A rebuild put the version in lost+found/ while its writer was still trying.
        db.execute(sa.delete(versions).where(versions.c.id == known.id))
        extent = known.extent
    version_rows.add_version(
        db, extent, version, missing, now, expires_at=expires_at, request_key=request.request_key
    )
    if version - rules.own.forgotten > rules.versions_kept and not is_guarded:
        _prune(db, name, rules, now, by)
    if known:
        version_rows.reindex(db, name)
    reply = CommitReply(
        version=version, created_at=now, expires_at=expires_at, metadata_json=rules.own.to_json()
    )
    return Committed(reply, missing)


def abort(db: sa.Connection, label: Label, now: float, *, keep_found: bool = False) -> None:
    """Make sure that a put never commits, unless it already has. Only its writer may ask this."""
    known = version_rows.by_id(db, label.name, label.version_id)
    if known and known.found and not (known.destroyed or keep_found):
        kept = 0 if _is_next(known, version_rows.name_row(db, label.name)) else known.version
        version_rows.destroy(db, known, version=kept)
        version_rows.reindex(db, label.name)
    abort_unknown(db, label, now)


def abort_unknown(db: sa.Connection, label: Label, now: float) -> bool:
    """Record an abort if the catalog has no row for the put. Returns whether it did so."""
    if is_unknown := version_rows.by_id(db, label.name, label.version_id) is None:
        version_rows.add_without_shares(db, label, now)
    return is_unknown


def _is_next(found: VersionRow, name: NameRow | None) -> bool:
    """Say whether a put in lost+found/ may still commit, under the version number it has there.

    It may only if it is the one put after the name's latest version.

    If several puts were found, the lost catalog may have given this put's number to another. Nor
    can the put take a new number: its shares are no longer strays, so losing the catalog again
    would leave no trace of the renumbering.
    """
    return bool(name and found.version == name.taken == name.version + 1)


def _earlier_reply(row: VersionRow, rules: Rules) -> Committed:
    times = {"created_at": row.created_at, "expires_at": row.expires_at}
    return Committed(CommitReply(version=row.version, metadata_json=rules.own.to_json(), **times))


def _prune(db: sa.Connection, name: str, rules: Rules, now: float, by: str) -> None:
    """Destroy up to a page of old versions beyond the name's limit, except in lost+found/."""
    remembered = _COMMITTED.where(versions.c.version > rules.own.forgotten)
    newest_first = remembered.order_by(versions.c.version.desc())
    last = version_rows.select(db, newest_first.offset(rules.versions_kept).limit(1), name)
    if not last:
        return
    own = lookups.dated(db, name, rules.own, now)
    doomed = remembered.where(versions.c.version <= last[0].version).order_by(versions.c.version)
    rows = version_rows.select(db, doomed.limit(PAGE_ROWS), name)
    for row in rows:
        if not row.destroyed:
            version_rows.destroy(db, row, changed_by=by)
    version_rows.set_metadata(db, name, replace(own, pruned=rows[-1].version), Kind.METADATA)
