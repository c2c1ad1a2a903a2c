"""The lease that decides which coordinator is the scheduler.

The holder keeps incrementing a counter. Another coordinator takes the lease when, by its own timer,
the counter has stood still for long enough, and so begins a new term. Every catalog transaction
checks the term, which fences off the old holder without relying on any clock.
"""

from typing import NamedTuple

import sqlalchemy as sa

from reknit_coordinator.catalog import terms
from reknit_coordinator.storage.engine import Storage
from reknit_coordinator.storage.tables import catalog, lease


class Lease(NamedTuple):
    """The lease row as one coordinator last read it."""

    term: str
    beats: int
    holder: str
    """The scheduler's name. Empty if the lease was given up, or the database has restarted."""
    roster: str
    sequence: int
    """The catalog's sequence number when the lease was read."""


def read(db: sa.Connection, storage: Storage) -> Lease:
    is_valid = sa.and_(catalog.c.run == storage.server_run, catalog.c.term == lease.c.term)
    holder = sa.case((is_valid, lease.c.holder), else_="")
    query = sa.select(lease.c.term, lease.c.beats, holder, lease.c.roster, catalog.c.sequence)
    return Lease(*db.execute(query.select_from(lease.join(catalog, sa.true()))).one())


def take(db: sa.Connection, storage: Storage, seen: Lease, holder: str, term: str) -> bool:
    """Take the lease and begin a term, unless the lease has changed since it was `seen`."""
    unchanged = sa.update(lease).where(lease.c.term == seen.term, lease.c.beats == seen.beats)
    if is_taken := db.execute(
        unchanged.values(term=term, beats=0, holder=holder, roster="")
    ).rowcount:
        terms.begin(db, term, storage.server_run)
    return bool(is_taken)


def renew(db: sa.Connection, storage: Storage, held: Lease, roster: str) -> Lease | None:
    """Increment the lease's counter, and publish the nodes' state, `roster`, in the lease row.

    Returns None if the lease is lost, or if the database has restarted or gone back in time.
    """
    mine = sa.update(lease).where(lease.c.term == held.term, lease.c.beats >= held.beats)
    now = read(db, storage)
    if not now.holder or now.sequence < held.sequence:
        return None
    is_renewed = db.execute(mine.values(beats=lease.c.beats + 1, roster=roster)).rowcount
    return now._replace(beats=now.beats + 1) if is_renewed else None


def give_up(db: sa.Connection, term: str) -> None:
    db.execute(sa.update(lease).where(lease.c.term == term).values(holder=""))
