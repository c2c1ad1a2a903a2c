"""One of several coordinators on a shared catalog.

Every peer serves puts, gets and listings straight from the catalog. The peer that holds the lease
also runs a whole `Coordinator`, which hears the nodes and runs the jobs. The other peers read from
the lease row which nodes are up, and whether the nodes have confirmed the catalog.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import partial
from typing import Any, NoReturn, TypeVar

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import NotScheduler, ReknitError, SetupError
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.manifest import Member
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Method, Network, Service
from reknit_cluster.rpc.revocation_sync import RevocationSync
from reknit_cluster.runtime import Runtime, monotonic, together
from reknit_coordinator.api.shared_api import shared_service
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.coordinator import Coordinator
from reknit_coordinator.failover import lease
from reknit_coordinator.failover.lease import Lease
from reknit_coordinator.failover.shared_state import SharedState
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.settings import Settings
from reknit_coordinator.storage import schema
from reknit_coordinator.storage.engine import Storage

T = TypeVar("T")
log = logging.getLogger(__name__)


class Peer:
    """Acts as the scheduler or as a follower, and passes each call to that role's service."""

    def __init__(
        self,
        credentials: Credentials,
        storage: Storage,
        network: Network,
        runtime: Runtime,
        settings: Settings,
    ) -> None:
        self._credentials, self._storage, self._network = credentials, storage, network
        self._runtime, self._settings = runtime, settings
        self._name = credentials.identity.name
        self._shared_state = SharedState(credentials, runtime.now)
        self._role: Service | None = None
        self._problem = self._own_term = ""
        self._pause_s = limits.LEASE_POLL_S
        """The wait before the next look at the lease: longer if another should take it first."""
        self._revocations = RevocationSync(credentials, network, runtime)
        self._addresses: dict[Member, str] = {}
        """The addresses of the live nodes, while this coordinator follows another."""
        self.service = Service(methods.COORDINATOR, credentials)
        for method in methods.of(methods.COORDINATOR):
            self.service.handlers[method] = partial(self._dispatch, method)
        self.service.takes_manifests(methods.UPDATE_COORDINATOR, runtime)

    def is_serving(self) -> bool:
        return self._role is not None

    def is_scheduler(self) -> bool:
        return self._role is not None and methods.HEARTBEAT in self._role.handlers

    async def run(self) -> None:
        await together(
            self._credentials.follow(self._runtime),
            self._revocations.follow(lambda: self._addresses),
            self._take_part(),
        )

    async def _take_part(self) -> NoReturn:
        """Be a follower or the scheduler, for ever. Outlasts database outages, not a SetupError."""
        cluster, where = self._credentials.manifest.cluster, self._storage.where
        is_restart = True
        while True:
            with self._tolerating_outages():
                await self._transact(partial(schema.prepare, cluster=cluster, where=where))
                seen = await self._transact(self._look)
                # A lease in our own name at start-up was held by this coordinator's last process.
                is_ours = seen.term == self._own_term or (is_restart and seen.holder == self._name)
                is_free = is_ours or not seen.holder
                is_restart = False
                if free := seen if is_free else await self._follow(seen):
                    await self._schedule(free)
                    continue
            pause_s, self._pause_s = self._pause_s, limits.LEASE_POLL_S
            await asyncio.sleep(pause_s)

    async def _follow(self, seen: Lease) -> Lease | None:
        """Serve during another coordinator's term. Returns the lease if it becomes free to take."""
        roster, moved_at = Roster(self._credentials, self._network), monotonic()
        tokens = Tokens(self._credentials, self._runtime.now, self._credentials.revoked)
        async with self._in_term(seen.term) as database:
            service = shared_service(database, roster, tokens, self._revocations, self._runtime)
            while not database.has_ended:
                await asyncio.sleep(limits.LEASE_POLL_S)
                now = await self._transact(self._look)
                if not now.holder:
                    return now
                if now.term != seen.term or now.beats < seen.beats:
                    break
                # Trust the lease row's roster only once its counter moves: a row that stands still
                # may have been restored from a backup.
                if now.beats > seen.beats:
                    if self._role is None and not self._problem:
                        log.info("%s is the scheduler", now.holder)
                    roster.mirror(now.roster, self._runtime.now())
                    self._addresses = roster.addresses()
                    database.notice(now.sequence)
                    seen, moved_at, self._problem = now, monotonic(), ""
                    if roster.is_current and not self._revocations.is_informed:
                        self._role = None  # Serving now could accept a token that was revoked.
                        if not await self._revocations.catch_up(roster.addresses, limits.HEDGE_S):
                            self._problem = f"{self._name} has not heard which tokens are revoked"
                            continue
                    self._role = service
                elif monotonic() - moved_at > limits.LEASE_S:
                    return now
        return None

    async def _schedule(self, free: Lease) -> None:
        """Try to take a free lease, and then be the scheduler until the lease is lost."""
        term = self._own_term = self._runtime.random(16).hex()
        take = partial(lease.take, storage=self._storage, seen=free, holder=self._name, term=term)
        if not await self._transact(take):
            return
        log.info("this coordinator is the scheduler")
        self._addresses = {}
        try:
            async with self._in_term(term) as database:
                coordinator = Coordinator(
                    self._credentials, database, self._network, self._runtime, self._settings
                )
                self._role, self._problem = coordinator.service, ""
                await together(coordinator.run(), self._hold(database, coordinator))
        finally:
            with suppress(ReknitError, TimeoutError):
                async with asyncio.timeout(limits.FAREWELL_S):
                    await self._transact(partial(lease.give_up, term=term))

    async def _hold(self, database: Database, coordinator: Coordinator) -> NoReturn:
        """Keep renewing the lease, and raise as soon as a renewal fails.

        A scheduler that cannot reach the catalog must drop the nodes' heartbeats, so that the nodes
        look for a coordinator that can.
        """

        def renew(held: Lease, roster: str, db: sa.Connection) -> Lease | None:
            self._shared_state.exchange(db, is_scheduler=True)
            return lease.renew(db, self._storage, held, roster)

        held: Lease | None = Lease(database.term, 0, self._name, "", 0)
        needs_key_by = monotonic() + 2 * limits.NODE_SILENCE_S
        try:
            while held and not database.has_ended:
                # In a new governed cluster, only one coordinator has the seal key to begin with.
                if coordinator.seal_key.problem and monotonic() > needs_key_by:
                    self._pause_s = limits.LEASE_S
                    raise NotScheduler(coordinator.seal_key.problem)
                if database.notice(held.sequence):
                    coordinator.roster.repair_wakeup.set()
                await asyncio.sleep(limits.LEASE_POLL_S)
                with suppress(TimeoutError):
                    last, held = held, None
                    async with asyncio.timeout(2 * limits.LEASE_S):
                        work = partial(renew, last, coordinator.roster.to_json(self._runtime.now()))
                        held = await self._transact(work)
        except ReknitError:
            database.has_ended = True
            raise
        database.has_ended = True
        raise NotScheduler("this coordinator has lost the lease")

    @asynccontextmanager
    async def _in_term(self, term: str) -> AsyncIterator[Database]:
        """Yield the catalog for one term. Work still queued when the term ends is refused."""
        database = Database(self._storage, term, self._runtime)
        try:
            yield database
        finally:
            self._role, database.has_ended = None, True

    def _look(self, db: sa.Connection) -> Lease:
        self._shared_state.exchange(db, is_scheduler=False)
        return lease.read(db, self._storage)

    async def _transact(self, work: Callable[[sa.Connection], T]) -> T:
        """Run lease work outside the catalog's write queue, so no long write delays a renewal."""

        def run() -> T:
            with self._storage.in_use(), self._storage.transaction(writes=True) as db:
                return work(db)

        return await self._runtime.offload(run)

    @contextmanager
    def _tolerating_outages(self) -> Iterator[None]:
        """Swallow any error but SetupError, and log each new problem once."""
        try:
            yield
        except SetupError:
            raise
        except ReknitError as error:
            if str(error) != self._problem:
                log.warning("%s", error)
            self._problem = str(error)

    def _dispatch(self, method: Method[Any, Any], peer: Identity, request: Any) -> Any:
        if self._role is None:
            raise NotScheduler(self._problem or "the coordinators are choosing a scheduler")
        if method not in self._role.handlers:
            raise NotScheduler(f"{self._name} is not the scheduler")
        return self._role.handlers[method](peer, request)
