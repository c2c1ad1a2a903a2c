"""The work that repairs have to do: versions with missing shares, grouped into gaps.

The queue has no table of its own. It is an index over the `missing` column of `versions`.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.model.names import LOST_AND_FOUND
from reknit_coding.schemes import parse_spec
from reknit_coding.schemes.scheme import Scheme, Slots
from reknit_coordinator.catalog import placement, version_rows
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.storage import tables
from reknit_coordinator.storage.prepared import Prepared
from reknit_coordinator.storage.rows import slots_from_text, slots_to_text
from reknit_coordinator.storage.tables import versions

_KIND = versions.c["group_name", "scheme", "missing"]


_GAPS = Prepared(sa.select(*_KIND, sa.func.count()).where(tables.HAS_GAPS).group_by(*_KIND))


@dataclass(frozen=True)
class Gap:
    """The versions of one group and scheme that the same slots lack. One plan repairs them all."""

    group: str
    spec: str
    missing: Slots

    @property
    def scheme(self) -> Scheme:
        return parse_spec(self.spec)

    @property
    def is_hopeless(self) -> bool:
        """Whether too few shares are left for a repair, even if every node comes back up."""
        return self.scheme.n - len(self.missing) < self.scheme.need


def gaps(db: sa.Connection) -> dict[Gap, int]:
    """Return each gap with its number of versions."""
    rows = _GAPS.all(db)
    return {Gap(group, spec, slots_from_text(text)): count for group, spec, text, count in rows}


def next_batch(db: sa.Connection, gap: Gap, deferred: Collection[int] = ()) -> list[Placement]:
    """Return a gap's next batch, smallest versions first, so no password waits for an archive.

    `deferred` has the row ids of versions whose repair failed lately. They go last, and only half
    of them at a time, so that a version that always fails blocks no other.
    """
    query = sa.select(versions).where(_in(gap)).order_by(versions.c.width)
    rows = version_rows.select(db, query.limit(limits.REPAIR_SHARES_MAX + len(deferred)))
    others = [row for row in rows if not deferred or row.id not in deferred]
    if not others:
        turns = {row_id: turn for turn, row_id in enumerate(deferred)}
        others = sorted(rows, key=lambda row: turns[row.id])[: -(-len(rows) // 2)]
    return next(placement.batches(map(Placement.of, others[: limits.REPAIR_SHARES_MAX])), [])


def names_in(db: sa.Connection, wanted: Sequence[Gap]) -> list[tuple[str, int]]:
    """Return the first few names and version numbers in these gaps, for messages."""
    named: list[tuple[str, int]] = []
    for gap in wanted:
        query = sa.select(versions).where(_in(gap)).limit(limits.NAMED_MAX - len(named))
        for row in version_rows.select(db, query):
            named.append((LOST_AND_FOUND * row.found + row.name.decode(), row.version))
    return sorted(named)


def _in(gap: Gap) -> sa.ColumnElement[bool]:
    values = gap.group, gap.spec, slots_to_text(gap.missing)
    return sa.and_(tables.HAS_GAPS, *(c == value for c, value in zip(_KIND, values, strict=True)))
