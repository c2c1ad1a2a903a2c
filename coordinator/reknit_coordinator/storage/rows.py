"""The rows of the two main tables, `names` and `versions`. `tables` makes the columns from these.

On SQLite, a field that is typed as bool may hold 0 or 1.
"""

from enum import Enum
from functools import lru_cache
from typing import Any, NamedTuple

from reknit_cluster.model.labels import Extent, Label
from reknit_cluster.model.records import METADATA_ID, MOUNT_ID
from reknit_coding.schemes.scheme import Slots
from reknit_protos.shares_pb2 import Record


class Kind(Enum):
    """What a row of `versions` stands for.

    Only a VERSION has shares. The stored format has no column for the kind: each other kind is
    stored, and sent to nodes, as a destroyed version 0, so that nothing looks for its shares. For
    metadata and mounts, the value here is the reserved version id that marks the row.
    """

    VERSION = "version"
    ABORT = "abort"
    """A put that can never commit. Its record has the nodes erase the put's shares."""
    METADATA = METADATA_ID
    MOUNT = MOUNT_ID


class NameRow(NamedTuple):
    """A summary of one name, derived from the name's rows in `versions`."""

    name: bytes
    version: int  # The number of the latest version, or 0.
    live: bool  # The latest version is neither deleted nor destroyed.
    taken: int  # The highest version number given out. No number is used twice.
    purged: int  # The catalog's sequence number when all versions were last destroyed.
    expires_at: float  # When the latest version expires, or 0 for never.
    listed: bool  # The name has metadata, or a version written since the name was last erased.

    def is_readable(self, now: float) -> bool:
        return bool(self.live) and not has_expired(self.expires_at, now)


class VersionRow(NamedTuple):
    """One version of a secret, or a row of another `kind`. Each row is one record for the nodes."""

    id: int
    sequence: int  # The catalog's sequence number at the row's latest change.
    name: bytes
    version_id: bytes
    version: int  # The version's number. 0 for the other kinds of row.
    created_at: float
    deleted_at: float | None
    destroyed: bool
    found: bool  # The put's commit was lost, so the version is read under lost+found/.
    group_name: str
    scheme: str
    block_width: int
    width: int
    epoch: int
    epoch_digest: bytes
    missing: str  # The slots that lack their share, such as "2,5".
    # The slots whose share was rebuilt, and has not yet been proved right by a check.
    unverified: str
    disputed: bool  # Some share is wrong, but which one is unknown.
    displaced: bool  # A check found a share wrong, and its node keeps that share aside for now.
    # The ids of the token that deleted or destroyed the version, and of its ancestors.
    changed_by: str
    expires_at: float  # 0 for never.
    request_key: str  # From the put's idempotency key, if the put had one.
    metadata_json: str
    # Other groups that are sent this record, because a move may have left shares there. The names
    # have spaces around them, as in " a b ".
    also_in: str

    @property
    def kind(self) -> Kind:
        if self.version:
            return Kind.VERSION
        return Kind(self.version_id) if self.version_id in (METADATA_ID, MOUNT_ID) else Kind.ABORT

    @property
    def is_live(self) -> bool:
        return not self.destroyed and self.deleted_at is None

    @property
    def extent(self) -> Extent:
        layout = self.group_name, self.scheme, self.block_width, self.epoch, self.epoch_digest
        return Extent(Label(self.name.decode(), self.version_id, *layout), self.width)

    def to_record(self) -> Record:
        fields = {field: getattr(self, field) for field in _AS_IN_RECORDS}
        name, group = self.name.decode(), self.group_name
        return Record(name=name, group=group, changed_by=self.changed_by, **fields)


_AS_IN_RECORDS = (
    *("sequence", "version_id", "version", "created_at", "deleted_at", "destroyed", "found"),
    *("epoch", "epoch_digest", "scheme", "block_width", "width", "expires_at", "request_key"),
    "metadata_json",
)


def has_expired(expires_at: float, now: float) -> bool:
    """Say whether an expiry time has passed. 0 means never.

    Expiry only hides a version, so that a wrong clock cannot erase one, or undo a delete.
    """
    return 0 < expires_at <= now


def slots_to_text(missing: set[int] | Slots) -> str:
    return ",".join(map(str, sorted(missing)))


@lru_cache(256)
def slots_from_text(text: str) -> Slots:
    return tuple(map(int, text.split(","))) if text else ()


def with_groups(also_in: str, *groups: str, but: str) -> str:
    names = sorted({*also_in.split(), *groups} - {but, ""})
    return f" {' '.join(names)} " if names else ""


def extent_columns(extent: Extent) -> dict[str, Any]:
    label = extent.label
    return {
        "name": label.name.encode(),
        "version_id": label.version_id,
        "group_name": label.group,
        "scheme": label.spec,
        "block_width": label.block_width,
        "epoch": label.epoch,
        "epoch_digest": label.epoch_digest,
        "width": extent.width,
    }


def record_columns(record: Record) -> dict[str, Any]:
    return {field: getattr(record, field) for field in _AS_IN_RECORDS} | {
        "name": record.name.encode(),
        "group_name": record.group,
        "deleted_at": record.deleted_at if record.HasField("deleted_at") else None,
    }
