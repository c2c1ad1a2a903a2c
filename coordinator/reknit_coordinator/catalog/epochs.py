"""What a refresh or a move does to the catalog. Each function runs inside one transaction."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from reknit_cluster.limits import PAGE_ROWS
from reknit_cluster.model.labels import Extent
from reknit_coordinator.catalog import placement, share_health, version_rows
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.storage import tables
from reknit_coordinator.storage.rows import VersionRow, extent_columns, with_groups
from reknit_coordinator.storage.tables import slots, versions
from reknit_protos.shares_pb2 import MoveOrder


class EpochChange(NamedTuple):
    """Versions whose refreshed or moved shares have passed their check.

    `renewed` maps a version's present extent (its label and size) to that of the new epoch.
    """

    shares: Sequence[Placement]
    renewed: Callable[[Extent], Extent]
    stored: Mapping[int, str]
    """By slot, the id of the store that holds the new shares."""


def advance(db: sa.Connection, epoch_changes: Sequence[EpochChange]) -> list[int]:
    """Switch versions to their next epoch if every slot holds it, and return their row ids."""
    return [row_id for epoch_change in epoch_changes for row_id in _advance(db, epoch_change)]


def _advance(db: sa.Connection, epoch_change: EpochChange) -> list[int]:
    shares, renewed, stored = epoch_change
    if share_health.slots_without(db, renewed(shares[0].extent).label, stored):
        return []
    extents, moved = {share.id: share.extent for share in shares}, []
    for row in _rows(db, shares):
        if row.extent == extents[row.id] and not row.missing:
            new = renewed(extents[row.id])
            also_in = with_groups(row.also_in, row.group_name, but=new.label.group)
            version_rows.update(
                db, row.id, extent_columns(new) | version_rows.UNDOUBTED | {"also_in": also_in}
            )
            moved.append(row.id)
    return moved


def announce(db: sa.Connection, shares: Sequence[Placement], order: MoveOrder) -> None:
    """Have the records of these versions sent to a move's destination too, from now on."""
    for row in _rows(db, shares):
        also_in = with_groups(row.also_in, order.destination, but=row.group_name)
        if also_in != row.also_in:
            version_rows.update(db, row.id, {"also_in": also_in})


def close(db: sa.Connection, group: str) -> bool:
    """Return whether a group is empty, and if so rule out any later commit to the group."""
    if is_empty := not placement.page(db, 0, group=group):
        db.execute(sa.update(slots).where(slots.c.group_name == group).values(closed=True))
    return is_empty


def hand_over_destroys(db: sa.Connection, order: MoveOrder, spec: str, after_id: int) -> int | None:
    """Give a page of a drained group's destroy records to the move's destination.

    The group's nodes are about to be retired. If no other node had these records, a rebuilt catalog
    would use the destroyed versions' numbers again. Returns the row id after which the next page
    begins, or None at the end.
    """
    query = sa.select(versions).where(
        versions.c.group_name == order.source, versions.c.destroyed, versions.c.id > after_id
    )
    rows = version_rows.select(db, query.order_by(versions.c.id).limit(PAGE_ROWS))
    for row in rows:
        also_in = with_groups(row.also_in, order.source, but=order.destination)
        version_rows.update(
            db, row.id, {"group_name": order.destination, "scheme": spec, "also_in": also_in}
        )
    return rows[-1].id if rows else None


def _rows(db: sa.Connection, shares: Sequence[Placement]) -> list[VersionRow]:
    query = sa.select(versions).where(versions.c.id.in_([share.id for share in shares]))
    return version_rows.select(db, query.where(tables.HAS_SHARES))
