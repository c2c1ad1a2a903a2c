"""Which slots lack which shares. Each function runs inside one transaction.

A slot's entry speaks of one incarnation of its store. News from any other is ignored, so an
acknowledgement that was on its way during a wipe can never count.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.errors import Unavailable
from reknit_cluster.model.labels import Extent, Label
from reknit_cluster.model.manifest import Member
from reknit_cluster.model.names import LOST_AND_FOUND
from reknit_coding.schemes import parse_spec
from reknit_coding.schemes.scheme import Scheme, Slots
from reknit_coordinator.storage import tables
from reknit_coordinator.storage.prepared import Prepared
from reknit_coordinator.storage.tables import slots, slots_from_text, slots_to_text, versions

_INCARNATIONS = Prepared(
    sa.select(slots.c.slot, slots.c.incarnation, slots.c.closed).where(
        slots.c.group_name == sa.bindparam("group_name")
    )
)
_KIND = versions.c["group_name", "scheme", "missing"]
_GAPS = Prepared(sa.select(*_KIND, sa.func.count()).where(tables.HAS_GAPS).group_by(*_KIND))
_DOUBTS = Prepared(
    sa.select(versions.c.disputed, sa.func.count())
    .where(tables.IN_DOUBT)
    .group_by(versions.c.disputed)
)
_KEPT = sa.not_(versions.c.destroyed)
_STATES = sa.select(
    *versions.c["id", "epoch", "scheme", "missing", "unverified", "disputed", "displaced"]
).where(versions.c.id.in_(sa.bindparam("ids", expanding=True)), _KEPT)
_EPOCHS = _STATES.with_only_columns(versions.c.id, versions.c.epoch)


@dataclass(frozen=True)
class Gap:
    """Versions of one scheme that the same slots lack. One plan repairs them all."""

    group: str
    spec: str
    missing: Slots

    @property
    def scheme(self) -> Scheme:
        return parse_spec(self.spec)

    @property
    def is_hopeless(self) -> bool:
        """Too few shares are left, even if every node that is down comes back."""
        return self.scheme.n - len(self.missing) < self.scheme.need


class Placement(NamedTuple):
    id: int
    extent: Extent
    missing: Slots
    unverified: Slots
    disputed: bool
    displaced: bool

    @property
    def label(self) -> Label:
        return self.extent.label


def slots_without(db: sa.Connection, label: Label, stored: Mapping[int, str]) -> Slots:
    """Return the slots whose present store is not among those that took a write."""
    rows = _INCARNATIONS.all(db, {"group_name": label.group})
    if any(row.closed for row in rows):
        raise Unavailable(f"{label.group} was drained during the write, and takes no more")
    present = {row.slot: row.incarnation for row in rows}
    return tuple(s for s in label.scheme.slots if s not in present or stored.get(s) != present[s])


def register(db: sa.Connection, node: Member, incarnation: str) -> bool:
    """Note a node's store. If it is a new one, it lacks everything, and the result is True."""
    known = _incarnations(db, node.group).get(node.slot)
    if known == incarnation:
        return False
    mine = sa.update(slots).where(slots.c.group_name == node.group, slots.c.slot == node.slot)
    change = mine if known else sa.insert(slots).values(group_name=node.group, slot=node.slot)
    db.execute(change.values(incarnation=incarnation))
    for missing in sorted({(), *(gap.missing for gap in gaps(db))}):
        if node.slot not in missing:
            same = versions.c.missing == slots_to_text(missing)
            update = sa.update(versions).where(versions.c.group_name == node.group, same, _KEPT)
            db.execute(update.values(missing=slots_to_text((*missing, node.slot))))
    return True


def gaps(db: sa.Connection) -> dict[Gap, int]:
    """Return each gap with its number of versions."""
    rows = _GAPS.all(db)
    return {Gap(group, spec, slots_from_text(text)): count for group, spec, text, count in rows}


def next_batch(db: sa.Connection, gap: Gap, deferred: Collection[int] = ()) -> list[Placement]:
    """Return one order's worth of a gap. Small shares go first: no key waits for an archive.

    Those in `deferred` go last, and few at a time, so that one that always fails stops no other.
    """
    query = sa.select(versions).where(_in(gap)).order_by(versions.c.width)
    rows = db.execute(query.limit(limits.REPAIR_SHARES_MAX + len(deferred))).all()
    others = [row for row in rows if not deferred or row.id not in deferred]
    if not others:
        turns = {row_id: turn for turn, row_id in enumerate(deferred)}
        others = sorted(rows, key=lambda row: turns[row.id])[: -(-len(rows) // 2)]
    return next(batches(map(placed, others[: limits.REPAIR_SHARES_MAX])), [])


def names_in(db: sa.Connection, kinds: Sequence[Gap]) -> list[tuple[str, int]]:
    """Return the first few names and versions of these gaps."""
    named: list[tuple[str, int]] = []
    for gap in kinds:
        query = sa.select(versions).where(_in(gap)).limit(limits.NAMED_MAX - len(named))
        named += [
            (LOST_AND_FOUND * r.found + r.name.decode(), r.version) for r in db.execute(query)
        ]
    return sorted(named)


def batches(shares: Iterable[Placement]) -> Iterator[list[Placement]]:
    """Cut shares into orders: each of one scheme, lacked by the same slots, and not too large."""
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
) -> list[Placement]:
    query = sa.select(versions).where(versions.c.id.between(after_id + 1, last_id))
    query = query.where(*_within(group, prefix, specs))
    query = query.where(tables.IN_DOUBT) if in_doubt else query
    return list(
        map(placed, db.execute(query.order_by(versions.c.id).limit(limits.PAGE_ROWS)).all())
    )


def count_versions(
    db: sa.Connection, prefix: str, group: str = "", specs: Sequence[str] | None = None
) -> tuple[int, int]:
    """Return how many versions have shares, and the last one's id."""
    query = sa.select(sa.func.count(), sa.func.max(versions.c.id)).where(
        *_within(group, prefix, specs)
    )
    count, last_id = db.execute(query).one()
    return count, last_id or 0


def specs_in_use(db: sa.Connection, group: str = "", prefix: str = "") -> set[str]:
    query = sa.select(versions.c.scheme).where(*_within(group, prefix, None))
    return set(db.execute(query.distinct()).scalars())


def kinds_stored(db: sa.Connection) -> set[tuple[str, str]]:
    """Return each group and spec that some version has."""
    query = sa.select(versions.c.group_name, versions.c.scheme).where(_KEPT).distinct()
    return {(group, spec) for group, spec in db.execute(query)}


def totals(db: sa.Connection) -> dict[tuple[str, str], int]:
    """Count the versions of each group and spec. It reads every row."""
    query = sa.select(versions.c.group_name, versions.c.scheme, sa.func.count()).where(_KEPT)
    rows = db.execute(query.group_by(versions.c.group_name, versions.c.scheme))
    return {(group, spec): count for group, spec, count in rows}


def doubts(db: sa.Connection) -> tuple[int, int]:
    """Return how many versions are disputed, and how many more have an unverified share."""
    counts = {bool(disputed): int(count) for disputed, count in _DOUBTS.all(db)}
    return counts.get(True, 0), counts.get(False, 0)


def with_ids(db: sa.Connection, ids: Sequence[int]) -> list[Placement]:
    return list(map(placed, db.execute(sa.select(versions).where(versions.c.id.in_(ids), _KEPT))))


def still_kept(db: sa.Connection, shares: Sequence[Placement]) -> list[Placement]:
    """Return the shares that are not destroyed, and whose epoch has not passed."""
    rows = db.execute(_EPOCHS, {"ids": [share.id for share in shares]})
    epochs = {row.id: row.epoch for row in rows}
    return [share for share in shares if epochs.get(share.id) == share.label.epoch]


def with_version_ids(
    db: sa.Connection, group: str, version_ids: Sequence[bytes]
) -> list[Placement]:
    query = sa.select(versions).where(
        versions.c.version_id.in_(version_ids), versions.c.group_name == group, _KEPT
    )
    return [placed(row) for row in db.execute(query).all()]


def mark(
    db: sa.Connection, node: Member, incarnation: str, shares: Sequence[Placement], *, held: bool
) -> int:
    """Record that a store lacks these shares, or holds them unverified. Counts the changes."""
    if _incarnations(db, node.group).get(node.slot) != incarnation:
        return 0
    return _amend(db, shares, partial(_marked, slot=node.slot, held=held))


def passed(db: sa.Connection, shares: Sequence[Placement], slots: Slots, fresh: Slots) -> None:
    """Record that these slots agree. With a voter to spare, or all slots, that verifies them."""
    _amend(db, shares, partial(_passed, slots=slots, fresh=fresh))


def rebuilt_and_passed(
    db: sa.Connection, shares: Sequence[Placement], slots: Slots, stores: Mapping[int, str]
) -> None:
    """`mark` and then `passed`, in one update. `stores` has each target's incarnation."""
    present = _incarnations(db, shares[0].label.group)

    def change(share: Placement) -> Placement:
        for slot, incarnation in stores.items():
            if present.get(slot) == incarnation:
                share = _marked(share, slot, held=True)
        return _passed(share, slots, tuple(stores))

    _amend(db, shares, change)


def read_in_full(
    db: sa.Connection, share: Placement, right: Slots, *, displaced_dropped: bool
) -> None:
    """Record that a client verified these slots by the tags."""
    _amend(
        db,
        [share],
        lambda now: _vouched(now, right)._replace(
            displaced=now.displaced and not displaced_dropped
        ),
    )


def dispute(db: sa.Connection, shares: Sequence[Placement]) -> None:
    _amend(db, shares, lambda share: share._replace(disputed=True))


def note_displaced(db: sa.Connection, shares: Sequence[Placement]) -> None:
    _amend(db, shares, lambda share: share._replace(displaced=True))


def displace(db: sa.Connection, wrong: Mapping[int, Sequence[Placement]], fresh: Slots) -> None:
    """A fresh share never counted, so nothing waits for a read on its account."""

    def without(slot: int, share: Placement) -> Placement:
        return share._replace(
            missing=_with(share.missing, slot, True), displaced=share.displaced or slot not in fresh
        )

    for slot, shares in wrong.items():
        _amend(db, shares, partial(without, slot))


def placed(row: Any) -> Placement:
    row = tables.plain(row)
    missing, unverified = slots_from_text(row.missing), slots_from_text(row.unverified)
    doubts = bool(row.disputed), bool(row.displaced)
    return Placement(row.id, tables.extent_of(row), missing, unverified, *doubts)


def _marked(share: Placement, slot: int, held: bool) -> Placement:
    if (slot in share.missing) != held:
        return share
    return share._replace(
        missing=_with(share.missing, slot, not held), unverified=_with(share.unverified, slot, held)
    )


def _passed(share: Placement, slots: Slots, fresh: Slots) -> Placement:
    scheme, voters = share.label.scheme, set(slots) - {*share.unverified, *fresh}
    is_proof = len(voters) > scheme.need or len(slots) == scheme.n
    return _vouched(share, slots) if is_proof else share


def _vouched(share: Placement, slots: Slots) -> Placement:
    unchecked = set(share.label.scheme.slots) - {*slots, *share.missing}
    unverified = tuple(slot for slot in share.unverified if slot in unchecked)
    return share._replace(unverified=unverified, disputed=share.disputed and bool(unchecked))


def _amend(
    db: sa.Connection, shares: Sequence[Placement], change: Callable[[Placement], Placement]
) -> int:
    """News of an epoch that has passed is ignored. Versions in one state change as one."""
    epochs = {share.id: share.label.epoch for share in shares}
    samples, alike = {share.id: share for share in shares}, defaultdict(list)
    for row_id, epoch, *state in db.execute(_STATES, {"ids": list(epochs)}).all():
        if epoch == epochs[row_id]:
            alike[tuple(state)].append(row_id)
    changed = 0
    for (_, missing, unverified, *doubts), ids in alike.items():
        slots = slots_from_text(missing), slots_from_text(unverified)
        old = Placement(ids[0], samples[ids[0]].extent, *slots, *doubts)
        if (new := change(old)) != old:
            texts = {
                "missing": slots_to_text(new.missing),
                "unverified": slots_to_text(new.unverified),
            }
            update = sa.update(versions).where(versions.c.id.in_(ids))
            db.execute(update.values(**texts, disputed=new.disputed, displaced=new.displaced))
            changed += len(ids)
    return changed


def _with(members: Slots, slot: int, present: bool) -> Slots:
    return tuple(sorted({*members, slot} if present else set(members) - {slot}))


def _in(gap: Gap) -> sa.ColumnElement[bool]:
    return sa.and_(
        tables.HAS_GAPS,
        versions.c.group_name == gap.group,
        versions.c.scheme == gap.spec,
        versions.c.missing == slots_to_text(gap.missing),
    )


def _within(group: str, prefix: str, specs: Sequence[str] | None) -> Iterator[Any]:
    """Yield the conditions for the versions that have shares, and are among these."""
    yield _KEPT
    if group:
        yield versions.c.group_name == group
    if prefix:
        yield versions.c.name.between(prefix.encode(), prefix.encode() + b"\xff")
    if specs is not None:
        yield versions.c.scheme.in_(specs)


def _incarnations(db: sa.Connection, group: str) -> dict[int, str]:
    return {row.slot: row.incarnation for row in _INCARNATIONS.all(db, {"group_name": group})}
