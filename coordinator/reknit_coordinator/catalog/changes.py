"""Deletes, undeletes, destroys and settings. Each function runs inside one transaction."""

from dataclasses import replace
from typing import Any

import sqlalchemy as sa

from reknit_cluster.errors import NotFound
from reknit_cluster.model.metadata import Metadata, require_custom, require_retention
from reknit_cluster.model.names import LOST_AND_FOUND
from reknit_coordinator.catalog import lookups, version_rows, write_rules
from reknit_coordinator.catalog.write_rules import NO_REFUSALS, Count, Refusals
from reknit_coordinator.storage import tables
from reknit_coordinator.storage.rows import Kind, VersionRow, has_expired
from reknit_coordinator.storage.tables import versions
from reknit_protos.coordinator_pb2 import ChangeRequest, ConfigureRequest, Settings


def change(
    db: sa.Connection, request: ChangeRequest, now: float, by: str, since_erase: bool, count: Count
) -> list[int]:
    """Delete, undelete or destroy versions, and return their numbers.

    With `since_erase`, the request counts versions from the name's last erase, and any that cannot
    be changed are skipped. `count` must hold, as well as the request's condition.
    """
    name = request.name.removeprefix(LOST_AND_FOUND)
    latest, rules = version_rows.name_row(db, request.name), write_rules.rules_of(db, name)
    write_rules.require(request.condition, request.name, latest, rules, now)
    write_rules.require_count(count, request.name, latest, rules)
    if request.action == ChangeRequest.DESTROY and not request.versions:
        # Raise NotFound only for an unknown name. A name that has just metadata, or just versions
        # in lost+found/, can be destroyed too.
        if not (latest and (latest.taken or latest.listed)):
            lookups.latest(db, request.name)
        erase(db, request.name, by)
        return []
    base = rules.own.erased if since_erase else 0
    wanted = {base + n for n in request.versions} or {lookups.latest(db, request.name).version}
    query = version_rows.VERSIONS.where(versions.c.found == (name != request.name))
    rows = version_rows.select(db, query.where(versions.c.version.in_(wanted)), name)
    if not since_erase:
        _require_possible(request, wanted, rows)
    for row in rows:
        if update := _effect(request.action, row, now, rules.expiry(now)):
            version_rows.update(db, row.id, update | {"changed_by": by})
    version_rows.reindex(db, name)
    return sorted(row.version for row in rows)


def erase(db: sa.Connection, name: str, by: str) -> None:
    """Destroy a name's versions and metadata. For lost+found/<name>, only the versions there."""
    own_name = name.removeprefix(LOST_AND_FOUND)
    query = version_rows.VERSIONS.where(tables.HAS_SHARES)
    query = query if own_name == name else query.where(versions.c.found)
    for row in version_rows.select(db, query, own_name):
        version_rows.destroy(db, row, changed_by=by)
    version_rows.set_name(db, name, {"purged": version_rows.last_sequence(db)})
    if own_name == name:
        taken = summary.taken if (summary := version_rows.name_row(db, name)) else 0
        version_rows.set_metadata(db, name, Metadata(erased=taken), Kind.METADATA)
    version_rows.reindex(db, own_name)


def configure(
    db: sa.Connection, request: ConfigureRequest, now: float, refusals: Refusals = NO_REFUSALS
) -> None:
    """Change a name's metadata. The name need not have a version."""
    rules, row = write_rules.rules_of(db, request.name), version_rows.name_row(db, request.name)
    refusals.require_none(row)
    write_rules.require_mount(rules, request.mount)
    if request.must_exist and not (row and row.listed):
        raise lookups.no_secret(request.name)
    old = lookups.dated(db, request.name, rules.own, now)
    new = with_settings(old, request.settings, now)
    version_rows.set_metadata(db, request.name, new, Kind.METADATA)
    version_rows.reindex(db, request.name)


def with_settings(old: Metadata, settings: Settings, now: float) -> Metadata:
    """Return `old` with the fields that `settings` gives. Raises if the result is out of bounds."""
    given: dict[str, Any] = {
        field.name: value for field, value in settings.ListFields() if field.has_presence
    }
    custom = {} if settings.replaces_custom else dict(old.custom)
    for key in settings.custom_removed:
        custom.pop(key, None)
    new = replace(old, **given, custom=custom | dict(settings.custom), updated_at=now)
    require_retention(new.max_versions, new.delete_after_s)
    require_custom(new.custom)
    return new


def _require_possible(request: ChangeRequest, wanted: set[int], rows: list[VersionRow]) -> None:
    if unknown := wanted - {row.version for row in rows}:
        raise NotFound(f"{request.name!r} has no version {min(unknown)}")
    for row in rows:
        if row.destroyed and request.action == ChangeRequest.UNDELETE:
            raise NotFound(f"version {row.version} of {request.name!r} was destroyed")


def _effect(action: int, row: VersionRow, now: float, expiry: float) -> dict[str, Any]:
    """Return the new column values that an action gives a version's row. Empty for no change."""
    if row.destroyed:
        return {}
    if action == ChangeRequest.DESTROY:
        return version_rows.DESTROYED

    if action == ChangeRequest.DELETE:
        when = row.expires_at if has_expired(row.expires_at, now) else now
        return {"deleted_at": when} if row.deleted_at is None else {}
    is_as_wanted = row.deleted_at is None and row.expires_at == expiry
    return {} if is_as_wanted else {"deleted_at": None, "expires_at": expiry}
