"""Spreads the manifest and revoked tokens among the coordinators that share a catalog."""

import logging
from collections.abc import Callable

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.limits import PAGE_ROWS
from reknit_cluster.model.token_ids import is_long_expired
from reknit_coordinator.storage.tables import lease, revocations

log = logging.getLogger(__name__)

_REVOKED = sa.select(sa.func.count()).select_from(revocations).scalar_subquery()


class SharedState:
    """Keeps this coordinator's manifest and revocations in step with the copies in the catalog."""

    def __init__(self, credentials: Credentials, now: Callable[[], float]) -> None:
        self._credentials, self._now = credentials, now
        self._agreed: tuple[int, str] | None = None
        """The catalog's count of revocations and this coordinator's digest, when they agreed."""
        self._rival = ""  # The catalog's conflicting manifest, so that it is warned of only once.

    def exchange(self, db: sa.Connection, *, is_scheduler: bool) -> None:
        """Copy a newer manifest, and any new revocations, from the catalog or to the catalog."""
        own = self._credentials
        number, count = db.execute(sa.select(lease.c.manifest_number, _REVOKED)).one()
        if number != own.manifest.number:
            self._exchange_manifests(db, is_scheduler=is_scheduler)
        if self._agreed != (count, own.revoked.ids_digest):
            theirs = set(db.execute(sa.select(revocations.c.id)).scalars())
            own.revoked.add(theirs, now=(now := self._now()))
            if expired := sorted(each for each in theirs if is_long_expired(each, now)):
                db.execute(sa.delete(revocations).where(revocations.c.id.in_(expired[:PAGE_ROWS])))
            ids, digest = own.revoked.ids, own.revoked.ids_digest
            if lacking := [{"id": token_id} for token_id in sorted(ids - theirs)]:
                db.execute(insert(revocations).on_conflict_do_nothing(), lacking)
            elif not expired and own.revoked.ids is ids:
                self._agreed = len(theirs), digest

    def _exchange_manifests(self, db: sa.Connection, *, is_scheduler: bool) -> None:
        """Keep the newer manifest, both here and in the catalog.

        If neither follows from the other, the catalog keeps the scheduler's, which nodes follow.
        """
        own, mine = self._credentials, self._credentials.manifest_after(0)
        text = db.execute(sa.select(lease.c.manifest)).scalar_one()
        theirs, ours = own.verified(text) if text else None, own.verified(mine)
        if theirs and theirs.extends(ours):
            own.adopt(text)
        elif is_scheduler or not theirs or ours.extends(theirs):
            unchanged = sa.update(lease).where(lease.c.manifest == text)
            db.execute(unchanged.values(manifest_number=ours.number, manifest=mine))
        elif text != self._rival:
            self._rival = text
            log.warning(
                "this coordinator and another have rival manifests, signed from two copies of the "
                "admin's folder: `reknit manifest push` says what to do"
            )
