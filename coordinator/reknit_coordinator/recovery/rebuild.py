"""Rebuilds an empty catalog from the nodes, or brings an old copy up to date.

Every acknowledged change is on a write quorum of nodes, so enough nodes have every change between
them. Their records are merged, puts with no record go to lost+found/, and then every record is
renumbered and sent out again. No share is erased, unless a record of its destroy is found.
"""

import asyncio
import json
import logging
from collections import Counter
from collections.abc import Callable
from functools import partial

from reknit_cluster import limits
from reknit_cluster.errors import ReknitError, Unavailable
from reknit_cluster.model.labels import version_key
from reknit_cluster.model.records import first_page
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.revocation_sync import RevocationSync, Round
from reknit_cluster.runtime import repeat
from reknit_coordinator.catalog import merge, terms
from reknit_coordinator.catalog.seals import Seals
from reknit_coordinator.jobs.backoff import Backoff
from reknit_coordinator.jobs.checkpoints import NoCheckpoint
from reknit_coordinator.jobs.worker import JobContext, Worker
from reknit_coordinator.nodes import catalog_quorum
from reknit_coordinator.nodes.state import NodeState
from reknit_coordinator.recovery.strays import Strays
from reknit_protos.coordinator_pb2 import Job
from reknit_protos.node_pb2 import PageRequest, RevocationList

log = logging.getLogger(__name__)


class Rebuild(Worker[NoCheckpoint]):
    """The worker for rebuilds. After each start, it also decides whether one is needed."""

    kind, is_retried = "rebuild", True

    def __init__(
        self,
        context: JobContext,
        seals: Seals,
        strays: Strays,
        revocations: RevocationSync,
        on_records_taken: Callable[[], None],
    ) -> None:
        super().__init__(context)
        self._seals, self._strays, self._revocations = seals, strays, revocations
        self._on_records_taken, self._starting = on_records_taken, asyncio.Lock()
        self._backoff = Backoff((1, limits.INVENTORY_EVERY_S))

    async def run(self) -> None:
        await self._roster.heard()
        await repeat(self._confirm_or_rebuild, limits.REPAIR_RETRY_S[0], "rebuilding the catalog")

    async def begin(self) -> Job:
        """Return the running rebuild, starting one if there is none."""
        await self._roster.heard()
        catalog_quorum.require(self._roster, self._roster.up())
        async with self._starting:
            job = next(iter(self.running()), None) or await self.start({})
        self._roster.changed.notify()
        return job

    def _is_due(self) -> bool:
        return bool(self.running() or (self._roster.ahead() and self._backoff.is_over))

    def _has_work(self) -> bool:
        is_needed = self._is_due() or not self._roster.is_current
        return is_needed and catalog_quorum.is_quorum_up(self._roster)

    async def _confirm_or_rebuild(self) -> None:
        roster = self._roster
        await roster.changed.until(self._has_work)
        if self._is_due():
            job = await self.begin()
            # The more nodes are heard, the fewer puts end up in lost+found/.
            await roster.changed.until(
                lambda: roster.is_current or len(self._roster.up()) == len(roster.nodes),
                limits.NODE_SILENCE_S,
            )
            try:
                await self.carry_out(job)
            except ReknitError as error:
                job.error = f"trying again after: {error}"
                raise
        else:
            heard = await catalog_quorum.ask(roster, roster.up(), self._fetch_revocations)
            await self._revocations.judge(Round(answered={node.member for node in heard}))
            # A failover to a database replica can lose commits that no node has a record of yet.
            if self._database.storage.is_shared:
                await self._strays.rescue(roster.up())
            if not self._is_due():
                self._roster.confirm_catalog()

    async def work(self, job: Job, checkpoint: NoCheckpoint) -> None:
        # Keep other jobs out: the merge may change the epoch of a version that they work on.
        async with self._runner.batch_lock:
            cursors = {node: node.cursor.ahead for node in self._roster.up()}
            news = Counter[str]()
            read = await catalog_quorum.ask(self._roster, cursors, partial(self._read, job, news))
            await self._revocations.judge(Round(answered={node.member for node in read}))
            news["found"] = await self._strays.rescue(read)
            heard = {node: cursor for node in read if (cursor := cursors[node])}
            if is_news := bool(heard or news["taken"] or not self._roster.is_current):
                await self._database.write(terms.take_over, heard.values())
        for node in self._roster.nodes.values():
            node.cursor.merged(heard.get(node))
            if is_news:
                node.inventory.invalidate()
        if news["taken"]:
            self._on_records_taken()
        self._roster.confirm_catalog()
        log.warning(
            "the catalog took in %d records, and found %d puts", news["taken"], news["found"]
        )
        silent = [node.name for node in self._roster.nodes.values() if node not in read]
        report = {"records_taken": news["taken"], "lost_and_found": news["found"], "silent": silent}
        job.report_json = json.dumps(report)
        job.total = job.done
        # Back off if a node has newer records but will not list them, or rebuilds would never end.
        is_stuck = any(cursor and node not in read for node, cursor in cursors.items())
        self._backoff.record(has_failed=is_stuck)

    async def _read(self, job: Job, news: Counter[str], node: NodeState) -> None:
        """Merge one node's records, and then fetch its revocations."""
        request, incarnation = PageRequest(), node.liveness.incarnation
        while True:
            page = await self._roster.link(node).call(
                methods.LIST_RECORDS, request, timeout_s=limits.STREAM_TIMEOUT_S
            )
            node.require_same_store(incarnation, page.incarnation)
            if not request.after:  # A node of release 0.1 lists its revocations only here.
                await self._revocations.note(node.member, RevocationList(ids=page.revoked))
            records = {
                key: record
                for record in page.records
                if self._seals.is_sealed(record)
                and (key := version_key(record.name, record.version_id)) > request.after
            }
            taken = await self._database.write(merge.merge, [*records.values()], node.member.group)
            news["taken"] += taken
            job.done += len(records)
            if not page.next:
                return await self._fetch_revocations(node)
            _, is_half_full = first_page(2 * list(records.values()), self._database.limits)
            if not is_half_full:  # Otherwise a lying node could send tiny pages for ever.
                raise Unavailable(f"the records of {node.name} are not the coordinator's")
            request.after = max(records)

    async def _fetch_revocations(self, node: NodeState) -> None:
        """Fetch a node's revocations. Clients tell nodes directly, so some may be news here."""
        await self._revocations.fetch(node.member, node.liveness.address)
