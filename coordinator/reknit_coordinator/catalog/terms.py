"""The catalog's list of terms, which shows whether a node has records that the catalog lacks.

Each start of a scheduler begins a *term* with a random id. A node's *cursor* has the term and the
sequence number of the last records that the node was sent. A catalog that has never heard of that
term, or saw the term end at a lower sequence number, is empty or is an old copy. Each function runs
inside one transaction.
"""

from collections.abc import Iterable

import sqlalchemy as sa

from reknit_coordinator.storage.tables import catalog, terms, versions
from reknit_protos.shares_pb2 import Cursor

# Each new term skips this many sequence numbers. So after a restore from backup, new records
# outrank the records that the backup lacks, of which nodes may still have copies.
_LEAP = 1 << 32


def begin(db: sa.Connection, term: str, server_run: sa.ColumnElement[str]) -> None:
    """End the present term, if there is one, and begin another."""
    old = db.execute(sa.select(catalog).with_for_update()).one()
    if old.term:
        db.execute(sa.insert(terms), {"id": old.term, "last": old.sequence})
    db.execute(sa.update(catalog).values(term=term, run=server_run, sequence=old.sequence + _LEAP))


def last_of(db: sa.Connection, term: str) -> int | None:
    """Return the catalog's last sequence number in a term, or None for an unknown term."""
    present = db.execute(sa.select(catalog)).one()
    if term == present.term:
        return int(present.sequence)
    return db.execute(sa.select(terms.c.last).where(terms.c.id == term)).scalar()


def covers(db: sa.Connection, cursor: Cursor) -> bool:
    """Say whether the catalog has every record that a node with this cursor can have."""
    return cursor.sequence <= (last_of(db, cursor.term) or 0)


def reach(db: sa.Connection, sequence: int) -> None:
    """Raise the catalog's sequence number to at least `sequence`."""
    db.execute(sa.update(catalog).where(catalog.c.sequence < sequence).values(sequence=sequence))


def take_over(db: sa.Connection, cursors: Iterable[Cursor]) -> None:
    """After a rebuild, renumber every record past all nodes' cursors, so that all are resent."""
    for cursor in cursors:
        if not covers(db, cursor):
            db.execute(sa.delete(terms).where(terms.c.id == cursor.term))
            db.execute(sa.insert(terms), {"id": cursor.term, "last": cursor.sequence})
            reach(db, cursor.sequence)
    first = db.execute(sa.select(catalog.c.sequence)).scalar_one() + _LEAP
    db.execute(sa.update(versions).values(sequence=versions.c.id + first))
    reach(db, first + (db.execute(sa.select(sa.func.max(versions.c.id))).scalar() or 0))
