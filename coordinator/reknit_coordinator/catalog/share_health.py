"""Records what is learnt about each share: missing, rebuilt, verified, disputed or displaced.

An *incarnation* is the random id of a node's store, and changes when the node is wiped. The catalog
knows one for each slot, and ignores news from any other. So an acknowledgement that was on its way
while a node was wiped can never count. `storage.rows.VersionRow` explains the states.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import sqlalchemy as sa

from reknit_cluster.errors import Unavailable
from reknit_cluster.model.labels import Label
from reknit_cluster.model.manifest import Member
from reknit_coding.schemes.scheme import Slots
from reknit_coordinator.catalog import repair_queue
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.storage.prepared import Prepared
from reknit_coordinator.storage.rows import slots_from_text, slots_to_text
from reknit_coordinator.storage.tables import HAS_SHARES, slots, versions

_SLOTS = sa.select(*slots.c["slot", "incarnation", "closed"])
_INCARNATIONS = Prepared(_SLOTS.where(slots.c.group_name == sa.bindparam("group_name")))


_STATES = sa.select(
    *versions.c["id", "epoch", "scheme", "missing", "unverified", "disputed", "displaced"]
).where(versions.c.id.in_(sa.bindparam("ids", expanding=True)), HAS_SHARES)


def slots_without(db: sa.Connection, label: Label, stored: Mapping[int, str]) -> Slots:
    """Return the slots that lack a write. `stored` has the id of each store that took it.

    A slot also lacks the write if its store has been replaced since.
    """
    rows = _INCARNATIONS.all(db, {"group_name": label.group})
    if any(row.closed for row in rows):
        raise Unavailable(f"{label.group} was drained during the write, and takes no more")
    present = {row.slot: row.incarnation for row in rows}
    return tuple(s for s in label.scheme.slots if s not in present or stored.get(s) != present[s])


def register(db: sa.Connection, node: Member, incarnation: str) -> bool:
    """Record a node's store. If the store is new, mark its shares as missing and return True."""
    known = _incarnations(db, node.group).get(node.slot)
    if known == incarnation:
        return False
    mine = sa.update(slots).where(slots.c.group_name == node.group, slots.c.slot == node.slot)
    change = mine if known else sa.insert(slots).values(group_name=node.group, slot=node.slot)
    db.execute(change.values(incarnation=incarnation))
    for missing in sorted({(), *(gap.missing for gap in repair_queue.gaps(db))}):
        if node.slot not in missing:
            same = versions.c.missing == slots_to_text(missing)
            update = sa.update(versions).where(
                versions.c.group_name == node.group, same, HAS_SHARES
            )
            db.execute(update.values(missing=slots_to_text((*missing, node.slot))))
    return True


def mark(
    db: sa.Connection, node: Member, incarnation: str, shares: Sequence[Placement], *, held: bool
) -> int:
    """Record that a store lacks these shares or, with `held`, that it holds them unverified.

    Returns how many versions changed.
    """
    if _incarnations(db, node.group).get(node.slot) != incarnation:
        return 0
    return _amend(db, shares, partial(_marked, slot=node.slot, held=held))


def passed(db: sa.Connection, shares: Sequence[Placement], slots: Slots, fresh: Slots) -> None:
    """Record that the shares in these slots passed a blind check.

    The shares become verified if every slot took part, or if more than `need` of them were verified
    already. `fresh` slots were just rebuilt, and do not count towards that number.
    """
    _amend(db, shares, partial(_passed, slots=slots, fresh=fresh))


def rebuilt_and_passed(
    db: sa.Connection, shares: Sequence[Placement], slots: Slots, stores: Mapping[int, str]
) -> None:
    """Do `mark` and then `passed` in one update. `stores` has each target's incarnation."""
    present = _incarnations(db, shares[0].label.group)

    def change(share: Placement) -> Placement:
        for slot, incarnation in stores.items():
            if present.get(slot) == incarnation:
                share = _marked(share, slot, held=True)
        return _passed(share, slots, tuple(stores))

    _amend(db, shares, change)


def read_in_full(
    db: sa.Connection, share: Placement, right: Slots, displaced_dropped: bool
) -> None:
    """Record that a client read a version, and found the shares in the `right` slots correct."""

    def change(now: Placement) -> Placement:
        return _vouched(now, right)._replace(displaced=now.displaced and not displaced_dropped)

    _amend(db, [share], change)


def dispute(db: sa.Connection, shares: Sequence[Placement]) -> None:
    _amend(db, shares, lambda share: share._replace(disputed=True))


def note_displaced(db: sa.Connection, shares: Sequence[Placement]) -> None:
    _amend(db, shares, lambda share: share._replace(displaced=True))


def displace(db: sa.Connection, wrong: Mapping[int, Sequence[Placement]], fresh: Slots) -> None:
    """Record that nodes set their wrong shares aside, so that those shares count as missing.

    The version is also marked `displaced` until a client's read confirms the verdict, since the
    share set aside may be the right one. That is not done for `fresh` slots, which were just
    rebuilt.
    """

    def without(slot: int, share: Placement) -> Placement:
        return share._replace(
            missing=_with(share.missing, slot, True), displaced=share.displaced or slot not in fresh
        )

    for slot, shares in wrong.items():
        _amend(db, shares, partial(without, slot))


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
    """Return the placement with the shares of these slots verified."""
    unchecked = set(share.label.scheme.slots) - {*slots, *share.missing}
    unverified = tuple(slot for slot in share.unverified if slot in unchecked)
    return share._replace(unverified=unverified, disputed=share.disputed and bool(unchecked))


def _amend(
    db: sa.Connection, shares: Sequence[Placement], change: Callable[[Placement], Placement]
) -> int:
    """Apply `change` to each version that is still in the same epoch. Returns how many changed.

    Versions in the same state are updated by one statement.
    """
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
            update = sa.update(versions).where(versions.c.id.in_(ids))
            update = update.values(missing=slots_to_text(new.missing), disputed=new.disputed)
            db.execute(
                update.values(unverified=slots_to_text(new.unverified), displaced=new.displaced)
            )
            changed += len(ids)
    return changed


def _with(members: Slots, slot: int, present: bool) -> Slots:
    return tuple(sorted({*members, slot} if present else set(members) - {slot}))


def _incarnations(db: sa.Connection, group: str) -> dict[int, str]:
    return {row.slot: row.incarnation for row in _INCARNATIONS.all(db, {"group_name": group})}
