"""What governs a write: the name's settings, its mount's settings, and the writer's condition."""

from typing import NamedTuple, TypeAlias

import sqlalchemy as sa

from reknit_cluster.errors import Forbidden, NotFound, PreconditionFailed, PreconditionRequired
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

Count: TypeAlias = int | None
"""How many versions a writer expects a name to have had since its last erase. None for any."""


class Rules(NamedTuple):
    """The settings that apply to one name: its `own`, and those `inherited` from its mount."""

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


class Refusals(NamedTuple):
    """Why the writer may not write a name that is new, or one that exists. None if it may.

    Policies tell `create` from `update`, and only the write's transaction knows which one it is.
    """

    if_new: Forbidden | None = None
    if_listed: Forbidden | None = None

    def require_none(self, name: NameRow | None) -> None:
        if refusal := self.if_listed if name and name.listed else self.if_new:
            raise refusal


NO_REFUSALS = Refusals()


def rules_of(db: sa.Connection, name: str) -> Rules:
    mount, inherited = next(iter(mounts(db, name).items()), ("", NO_METADATA))
    return Rules(version_rows.metadata_of(db, name), mount, inherited)


def mounts(db: sa.Connection, holding: str | None = None) -> dict[str, Metadata]:
    """Return every mount by its path, or only the mount `holding` a name."""
    if holding is None:
        rows = list(db.execute(_MOUNTS))
    else:
        name = holding.encode()
        ends = {"shortest": name.partition(b"/")[0], "longest": name}
        rows = [row for row in _MOUNTS_BETWEEN.all(db, ends) if name.startswith(row.name)]
    wants_first = holding is None or holding.startswith(FIRST_MOUNT)
    found = {FIRST_MOUNT: _FIRST_MOUNT_DEFAULTS} if wants_first else {}
    found |= {path.decode(): Metadata.from_json(text) for path, text in rows}
    return {path: found[path] for path in sorted(found) if found[path].created_at}


def require_mount(rules: Rules, mount: str) -> None:
    """Raise if the mount that a write went through is gone: the write must not outlive it."""
    if mount and mount != rules.mount:
        raise NotFound(f"there is no mount at {mount}")


def require(
    condition: Condition, name: str, latest: NameRow | None, rules: Rules, now: float
) -> None:
    """Raise unless the writer's condition holds for the name's latest version."""
    require_mount(rules, condition.mount)
    if not (latest and latest.is_readable(now)):
        if condition.present or condition.one_of:
            raise PreconditionFailed(f"{name!r} has no current version")
    elif (
        condition.absent
        or latest.version in condition.none_of
        or (condition.one_of and latest.version not in condition.one_of)
    ):
        raise PreconditionFailed(f"{name!r} is at version {latest.version}", version=latest.version)


def require_count(expected: Count, name: str, latest: NameRow | None, rules: Rules) -> None:
    """Raise unless the name has had `expected` versions since its last erase, readable or not."""
    count = max(0, latest.version - rules.own.erased) if latest else 0
    if expected not in (None, count):
        raise PreconditionFailed(f"{name!r} is at version {count}", version=count)


def require_a_condition(condition: Condition, count: Count, name: str, rules: Rules) -> None:
    """Raise if the name requires check-and-set, and the write gives no condition or `count`."""
    is_given = condition.absent or condition.one_of or count is not None
    if not is_given and (rules.own.cas_required or rules.inherited.cas_required):
        raise PreconditionRequired(f"a write to {name!r} must say which version it replaces")
