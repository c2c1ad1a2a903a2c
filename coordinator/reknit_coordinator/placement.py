"""Which slots lack which shares. Each function runs inside one transaction.

A slot's entry speaks of one incarnation of its store. News from any other is ignored, so an
acknowledgement that was on its way during a wipe can never count.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.labels import Extent, Label
from reknit_cluster.manifest import Member
from reknit_coding.scheme import Scheme, Slots
from reknit_coding.schemes import parse_spec
from reknit_coordinator import tables
from reknit_coordinator.tables import slots, slots_from_text, slots_to_text, versions

_INCARNATIONS = sa.select(slots.c.slot, slots.c.incarnation).where(
    slots.c.group_name == sa.bindparam("group_name")
)
_KEPT = sa.not_(versions.c.destroyed)


@dataclass(frozen=True)
class Gap:
    """Versions of one scheme that the same slots lack. One plan repairs them all."""

    group: str
    spec: str
    missing: Slots

    @property
    def scheme(self) -> Scheme:
        return parse_spec(self.spec)


class Placed(NamedTuple):
    id: int
    extent: Extent
    missing: Slots


def slots_without(db: sa.Connection, label: Label, stored: Mapping[int, str]) -> Slots:
    """Return the slots whose present store is not among those that took a write."""
    present = _incarnations(db, label.group)
    return tuple(s for s in label.scheme.slots if s not in present or stored.get(s) != present[s])


def register(db: sa.Connection, node: Member, incarnation: str) -> bool:
    """Note a node's store. If it is a new one, it lacks everything, and the result is True."""
    known = _incarnations(db, node.group).get(node.slot)
    if known == incarnation:
        return False
    db.execute(sa.delete(slots).where(slots.c.group_name == node.group, slots.c.slot == node.slot))
    db.execute(
        sa.insert(slots).values(group_name=node.group, slot=node.slot, incarnation=incarnation)
    )
    for missing in {(), *(gap.missing for gap in gaps(db))}:
        if node.slot not in missing:
            same = versions.c.missing == slots_to_text(missing)
            update = sa.update(versions).where(versions.c.group_name == node.group, same, _KEPT)
            db.execute(update.values(missing=slots_to_text((*missing, node.slot))))
    return True


def gaps(db: sa.Connection) -> dict[Gap, int]:
    """Return each gap with its number of versions."""
    kind = (versions.c.group_name, versions.c.scheme, versions.c.missing)
    rows = db.execute(sa.select(*kind, sa.func.count()).where(tables.HAS_GAPS).group_by(*kind))
    return {Gap(group, spec, slots_from_text(text)): count for group, spec, text, count in rows}


def next_batch(db: sa.Connection, gap: Gap) -> list[Placed]:
    """Return one order's worth of a gap. Small shares go first: no key waits for an archive."""
    query = sa.select(versions).where(
        tables.HAS_GAPS,
        versions.c.group_name == gap.group,
        versions.c.scheme == gap.spec,
        versions.c.missing == slots_to_text(gap.missing),
    )
    batch: list[Placed] = []
    size = blocks = 0
    for row in db.execute(query.order_by(versions.c.width).limit(limits.REPAIR_SHARES_MAX)).all():
        placed = _placed(row)
        size += placed.extent.share_bytes
        blocks += placed.extent.blocks
        if batch and (size > limits.REPAIR_BATCH_BYTES or blocks > limits.BLOCKS_MAX):
            break
        batch.append(placed)
    return batch


def page_of_group(db: sa.Connection, group: str, after_id: int) -> list[Placed]:
    query = sa.select(versions).where(
        versions.c.id > after_id, versions.c.group_name == group, _KEPT
    )
    return [
        _placed(row) for row in db.execute(query.order_by(versions.c.id).limit(limits.PAGE_ROWS))
    ]


def with_version_ids(db: sa.Connection, group: str, version_ids: Sequence[bytes]) -> list[Placed]:
    query = sa.select(versions).where(
        versions.c.version_id.in_(version_ids), versions.c.group_name == group, _KEPT
    )
    return [_placed(row) for row in db.execute(query)]


def mark(
    db: sa.Connection, node: Member, incarnation: str, shares: Sequence[Placed], *, held: bool
) -> int:
    """Record that a store holds these shares, or lacks them. Returns how many that changes."""
    if _incarnations(db, node.group).get(node.slot) != incarnation:
        return 0
    epochs = {share.id: share.extent.label.epoch for share in shares}
    query = sa.select(versions.c.id, versions.c.epoch, versions.c.missing)
    changes: dict[str, list[int]] = defaultdict(list)
    for row in db.execute(query.where(versions.c.id.in_(list(epochs)), _KEPT)).all():
        missing = set(slots_from_text(row.missing))
        if row.epoch == epochs[row.id] and (node.slot in missing) == held:
            changes[slots_to_text(missing ^ {node.slot})].append(row.id)
    for text, ids in changes.items():
        db.execute(sa.update(versions).where(versions.c.id.in_(ids)).values(missing=text))
    return sum(map(len, changes.values()))


def _incarnations(db: sa.Connection, group: str) -> dict[int, str]:
    return {row.slot: row.incarnation for row in db.execute(_INCARNATIONS, {"group_name": group})}


def _placed(row: Any) -> Placed:
    return Placed(row.id, tables.extent_of(row), slots_from_text(row.missing))
