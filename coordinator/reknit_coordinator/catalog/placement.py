"""Where each version's shares are, and the queries by which jobs select and count versions."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.model.labels import Extent, Label
from reknit_coding.schemes.scheme import Slots
from reknit_coordinator.catalog import version_rows
from reknit_coordinator.storage import tables
from reknit_coordinator.storage.prepared import Prepared
from reknit_coordinator.storage.rows import VersionRow, slots_from_text
from reknit_coordinator.storage.tables import HAS_SHARES, versions

_DOUBTS = Prepared(
    sa.select(versions.c.disputed, sa.func.count())
    .where(tables.IN_DOUBT)
    .group_by(versions.c.disputed)
)


_EPOCHS = sa.select(versions.c.id, versions.c.epoch).where(
    versions.c.id.in_(sa.bindparam("ids", expanding=True)), HAS_SHARES
)


class Placement(NamedTuple):
    """One version as jobs see it: its row id, its shares' label and size, and their health.

    The last four fields mean what they do in `VersionRow`.
    """

    id: int
    extent: Extent
    missing: Slots
    unverified: Slots
    disputed: bool
    displaced: bool

    @classmethod
    def of(cls, row: VersionRow) -> "Placement":
        slots = slots_from_text(row.missing), slots_from_text(row.unverified)
        return cls(row.id, row.extent, *slots, bool(row.disputed), bool(row.displaced))

    @property
    def label(self) -> Label:
        return self.extent.label


def batches(shares: Iterable[Placement]) -> Iterator[list[Placement]]:
    """Group versions into batches of limited size, each of which the nodes can run one plan on.

    The versions of a batch have the same group, scheme and missing slots.
    """
    kinds = defaultdict(list)
    for share in shares:
        kinds[share.label.group, share.label.spec, share.missing].append(share)
    for kind in kinds.values():
        batch: list[Placement] = []
        size = blocks = 0
        for share in kind:
            size, blocks = size + share.extent.share_bytes, blocks + share.extent.blocks
            if batch and (size > limits.REPAIR_BATCH_BYTES or blocks > limits.BLOCKS_MAX):
                yield batch
                batch, size, blocks = [], share.extent.share_bytes, share.extent.blocks
            batch.append(share)
        yield batch


def page(
    db: sa.Connection,
    after_id: int,
    *,
    group: str = "",
    prefix: str = "",
    specs: Sequence[str] | None = None,
    last_id: int = limits.VERSION_MAX,
    in_doubt: bool = False,
    rows: int = limits.PAGE_ROWS,
) -> list[Placement]:
    """Return the next page of versions that have shares and match the filters, by row id."""
    query = sa.select(versions).where(versions.c.id.between(after_id + 1, last_id))
    query = query.where(*_within(group, prefix, specs))
    query = query.where(tables.IN_DOUBT) if in_doubt else query
    return _select(db, query.order_by(versions.c.id).limit(rows))


def count_versions(
    db: sa.Connection, prefix: str, group: str = "", specs: Sequence[str] | None = None
) -> tuple[int, int]:
    """Return how many matching versions have shares, and the highest row id among them."""
    query = sa.select(sa.func.count(), sa.func.max(versions.c.id))
    count, last_id = db.execute(query.where(*_within(group, prefix, specs))).one()
    return count, last_id or 0


def specs_in_use(db: sa.Connection, group: str = "", prefix: str = "") -> set[str]:
    query = sa.select(versions.c.scheme).where(*_within(group, prefix, None))
    return set(db.execute(query.distinct()).scalars())


def totals(db: sa.Connection) -> dict[tuple[str, str], int]:
    """Count the versions of each group and scheme spec. This reads every row."""
    query = sa.select(versions.c.group_name, versions.c.scheme, sa.func.count()).where(HAS_SHARES)
    rows = db.execute(query.group_by(versions.c.group_name, versions.c.scheme))
    return {(group, spec): count for group, spec, count in rows}


def doubts(db: sa.Connection) -> tuple[int, int]:
    """Return how many versions are disputed, and how many more have an unverified share."""
    counts = {bool(disputed): int(count) for disputed, count in _DOUBTS.all(db)}
    return counts.get(True, 0), counts.get(False, 0)


def with_ids(db: sa.Connection, ids: Sequence[int]) -> list[Placement]:
    return _select(db, sa.select(versions).where(versions.c.id.in_(ids), HAS_SHARES))


def still_kept(db: sa.Connection, shares: Sequence[Placement]) -> list[Placement]:
    """Return the versions that have not been destroyed, and are still in the same epoch."""
    rows = db.execute(_EPOCHS, {"ids": [share.id for share in shares]})
    epochs = {row.id: row.epoch for row in rows}
    return [share for share in shares if epochs.get(share.id) == share.label.epoch]


def with_version_ids(
    db: sa.Connection, group: str, version_ids: Sequence[bytes]
) -> list[Placement]:
    query = sa.select(versions).where(
        versions.c.version_id.in_(version_ids), versions.c.group_name == group, HAS_SHARES
    )
    return _select(db, query)


def _select(db: sa.Connection, query: Any) -> list[Placement]:
    return list(map(Placement.of, version_rows.select(db, query)))


def _within(group: str, prefix: str, specs: Sequence[str] | None) -> Iterator[Any]:
    """Yield the SQL conditions for versions that have shares and match the given filters."""
    yield HAS_SHARES
    if group:
        yield versions.c.group_name == group
    if prefix:
        yield versions.c.name.between(prefix.encode(), prefix.encode() + b"\xff")
    if specs is not None:
        yield versions.c.scheme.in_(specs)
