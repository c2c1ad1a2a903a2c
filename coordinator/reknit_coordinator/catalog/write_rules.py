"""What governs a write to a name: its own settings, its mount's, and the writer's condition."""

from typing import NamedTuple

import sqlalchemy as sa

from reknit_cluster.errors import NotFound, PreconditionFailed, PreconditionRequired
from reknit_cluster.limits import KEEP_ALL, MOUNT_VERSIONS_KEPT
from reknit_cluster.model.metadata import NO_METADATA, Metadata
from reknit_cluster.model.names import FIRST_MOUNT
from reknit_coordinator.catalog import version_rows
from reknit_coordinator.storage.prepared import Prepared
from reknit_coordinator.storage.rows import Kind, NameRow
from reknit_coordinator.storage.tables import versions
from reknit_protos.coordinator_pb2 import Condition

_MOUNTS = sa.select(versions.c.name, versions.c.metadata_json).where(
    versions.c.version_id == Kind.MOUNT.value
)
_MOUNTS_BETWEEN = Prepared(
    _MOUNTS.where(versions.c.name.between(sa.bindparam("shortest"), sa.bindparam("longest")))
)
_FIRST_MOUNT_DEFAULTS = Metadata(created_at=1, description="key/value secret storage")


class Rules(NamedTuple):
    own: Metadata
    mount: str
    """The path of the mount that the name is in, if any."""
    inherited: Metadata

    @property
    def versions_kept(self) -> int:
        limit = max(self.own.max_versions, self.inherited.max_versions)
        return limit or (MOUNT_VERSIONS_KEPT if self.mount else KEEP_ALL)

    def expiry(self, now: float) -> float:
        lives = [m.delete_after_s for m in (self.own, self.inherited) if m.delete_after_s]
        return now + min(lives) if lives else 0


def rules_of(db: sa.Connection, name: str) -> Rules:
    mount, inherited = next(iter(mounts(db, name).items()), ("", NO_METADATA))
    return Rules(version_rows.metadata_of(db, name), mount, inherited)


def mounts(db: sa.Connection, holding: str | None = None) -> dict[str, Metadata]:
    """Return every mount by its path, or just the one that a name is in."""
    if holding is None:
        rows = list(db.execute(_MOUNTS))
    else:
        name = holding.encode()
        ends = {"shortest": name.partition(b"/")[0], "longest": name}
        rows = [row for row in _MOUNTS_BETWEEN.all(db, ends) if name.startswith(row.name)]
    found = (
        {FIRST_MOUNT: _FIRST_MOUNT_DEFAULTS}
        if holding is None or holding.startswith(FIRST_MOUNT)
        else {}
    )
    found |= {path.decode(): Metadata.from_json(text) for path, text in rows}
    return {path: found[path] for path in sorted(found) if found[path].created_at}


def require_mount(rules: Rules, mount: str) -> None:
    """A write that raced with the removal of its mount must not outlive it."""
    if mount and mount != rules.mount:
        raise NotFound(f"there is no mount at {mount}")


def require(
    condition: Condition, name: str, latest: NameRow | None, rules: Rules, now: float
) -> None:
    require_mount(rules, condition.mount)
    if condition.HasField("kv_version"):
        current = max(0, latest.version - rules.own.erased) if latest else 0
        if current != condition.kv_version:
            raise PreconditionFailed(f"{name!r} is at version {current}", version=current)
    if not (latest and latest.is_readable(now)):
        if condition.present or condition.one_of:
            raise PreconditionFailed(f"{name!r} has no current version")
    elif (
        condition.absent
        or latest.version in condition.none_of
        or (condition.one_of and latest.version not in condition.one_of)
    ):
        raise PreconditionFailed(f"{name!r} is at version {latest.version}", version=latest.version)


def require_a_condition(condition: Condition, name: str, rules: Rules) -> None:
    is_given = condition.absent or condition.one_of or condition.HasField("kv_version")
    if not is_given and (rules.own.cas_required or rules.inherited.cas_required):
        raise PreconditionRequired(f"a write to {name!r} must say which version it replaces")
