"""Spreads the manifest and revoked tokens among the coordinators that share a catalog."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from reknit_cluster.credentials import Credentials
from reknit_coordinator.tables import lease, revocations

_REVOKED = sa.select(sa.func.count()).select_from(revocations).scalar_subquery()


class Notices:
    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials
        self._agreed: tuple[int, int] | None = None

    def exchange(self, db: sa.Connection) -> None:
        """Give the catalog what it lacks, and take what it has. Both only ever grow."""
        own = self._credentials
        number, count = db.execute(sa.select(lease.c.manifest_number, _REVOKED)).one()
        if number > own.manifest.number:
            own.adopt(db.execute(sa.select(lease.c.manifest)).scalar_one())
        elif (mine := own.manifest.number) > number:
            older = sa.update(lease).where(lease.c.manifest_number < mine)
            db.execute(older.values(manifest_number=mine, manifest=own.manifest_after(0)))
        if self._agreed != (count, len(own.revoked.ids)):
            theirs = set(db.execute(sa.select(revocations.c.id)).scalars())
            own.revoked.add(theirs)
            if lacking := [{"id": token_id} for token_id in sorted(own.revoked.ids - theirs)]:
                db.execute(insert(revocations).on_conflict_do_nothing(), lacking)
            else:
                self._agreed = len(theirs), len(theirs)
