"""Receives the nodes' heartbeats. A node is up while it sends them and answers probe calls."""

import asyncio
import hmac
import logging
from collections.abc import AsyncGenerator, AsyncIterator
from functools import partial
from typing import NoReturn

from reknit_cluster import limits
from reknit_cluster.auth.revocations import Revocations
from reknit_cluster.errors import BadRequest, Conflict, Forbidden, Refused, ReknitError
from reknit_cluster.model.addresses import split_address
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.labels import VERSION_ID_BYTES
from reknit_cluster.rpc import methods
from reknit_coordinator.catalog import placement, share_health, terms
from reknit_coordinator.catalog.seals import Seals
from reknit_coordinator.jobs.worker import JobContext
from reknit_coordinator.nodes import inventory
from reknit_coordinator.nodes.seal_key import SealKey
from reknit_coordinator.nodes.state import NodeState
from reknit_protos.coordinator_pb2 import Beat, BeatReply
from reknit_protos.node_pb2 import InventoryRequest
from reknit_protos.shares_pb2 import Cursor

log = logging.getLogger(__name__)


class Heartbeats:
    """Serves one heartbeat stream for each node, and updates the node's state from each beat."""

    def __init__(self, context: JobContext, seals: Seals, seal_key: SealKey) -> None:
        self._database, self._roster, self._jobs = context.database, context.roster, context.jobs
        self._seals, self._runtime = seals, context.runtime
        self._seal_key, self._heard = seal_key, set[NodeState]()
        self._refused: dict[NodeState, tuple[int, str]] = {}
        """For each node, the number and digest of its last manifest that could not be adopted."""

    def is_forked(self, node: NodeState) -> bool:
        """Say whether the node's manifest and this coordinator's are on different lines."""
        manifest, held = self._roster.manifest, node.report.manifest_held
        is_ahead = held[0] > manifest.number
        return self._refused.get(node) == held if is_ahead else manifest.is_rival_of(*held)

    async def hear(
        self, peer: Identity, beats: AsyncIterator[Beat]
    ) -> AsyncGenerator[BeatReply, None]:
        """Answer each beat with whatever the node lacks: a manifest, revocations or addresses."""
        node = self._roster.nodes[peer.name]
        if node in self._heard:
            # Refuse a second process under the same name: each switch between the two processes'
            # stores would look like a wipe.
            raise Conflict(f"the coordinator still hears another process as {node.name}")
        self._heard.add(node)
        probing, told, sent_orders = None, dict[str, str](), set[tuple[str, str]]()
        try:
            while (beat := await _next(beats)) is not None:
                self._database.require_term()
                if beat.manifest and beat.manifest_number > self._roster.manifest.number:
                    await self._adopt(node, beat)
                member = self._roster.manifest.member(peer)
                if member is None:
                    raise Forbidden(f"this {peer.name} was replaced or drained: it is retired")
                if member != node.member:
                    node.replaced_by(member)
                revoked = self._roster.credentials.revoked
                self._seal_key.take_shares(member, beat.seal_key_shares)
                share = self._seal_key.share_for(member)
                is_kept = any(hmac.compare_digest(share, kept) for kept in beat.seal_key_shares[:2])
                if probing is None:
                    await self._admit(node, beat)
                    probing = asyncio.create_task(self._probe(node))
                node.clock.note(beat.now, self._runtime.now())
                await self._note(node, beat)
                addresses = {n.name: n.liveness.address for n in self._roster.nodes.values()}
                has_news, told = addresses != told, addresses
                yield BeatReply(
                    drill_succeeded={
                        d: await self._jobs.succeeded(d)
                        for d in beat.drills[:1]
                        if d not in self._jobs.running
                    },
                    newer_manifest=self._roster.credentials.manifest_after(beat.manifest_number),
                    revoked=revoked.ids if revoked.ids_digest != beat.revocations_digest else (),
                    revocation_orders=_orders_to_send(revoked, beat, sent_orders),
                    addresses=addresses if has_news else {},
                    seal_key_share=b"" if is_kept else share,
                )
        finally:
            self._heard.remove(node)
            if probing:
                probing.cancel()
            self._set_state(node, why_down=f"{node.name} is not reporting")

    async def _adopt(self, node: NodeState, beat: Beat) -> None:
        """Adopt a node's newer manifest.

        An old manifest may lack a group. The coordinator would then take its catalog for up to date
        without asking that group's nodes, which may know of later changes.
        """
        try:
            await self._runtime.offload(partial(self._roster.credentials.adopt, beat.manifest))
        except Refused:  # The manifest is a rival, or another node has sent a newer one meanwhile.
            self._refused[node] = beat.manifest_number, beat.manifest_digest

    async def _probe(self, node: NodeState) -> NoReturn:
        """Keep calling the node, and mark it up or down by whether it answers.

        Heartbeats are not enough: they go on even if the node's address is wrong or its disk hangs.
        """
        while True:
            try:
                await self._roster.link(node).call(methods.INVENTORY, InventoryRequest())
            except ReknitError as error:
                self._set_state(node, why_down=str(error))
            else:
                self._set_state(node, why_down="")
            await asyncio.sleep(limits.CALL_BACK_S if node.up else limits.HEARTBEAT_S)

    def _set_state(self, node: NodeState, why_down: str) -> None:
        if (node.up, node.liveness.why_down) != (not why_down, why_down):
            if node.liveness.probed(why_down):
                state = "down" if why_down else "up"
                self._jobs.add_healing_event(state, f"{node.name} is {state}")
            log.info("%s", why_down or f"{node.name} is up at {node.liveness.address}")
            self._roster.changed.notify()
            self._roster.repair_wakeup.set()

    async def _admit(self, node: NodeState, beat: Beat) -> None:
        """Handle a stream's first beat.

        If the node's store is new, its shares are recorded as missing before the node counts as up.
        """
        split_address(beat.address)
        if not beat.incarnation or not beat.run:
            raise BadRequest("a beat names its store and its run")
        is_new = await self._database.write(share_health.register, node.member, beat.incarnation)
        cursor = beat.cursor if self._seals.is_sealed(beat.cursor) else Cursor()
        is_covered = await self._database.read(terms.covers, cursor)
        if not is_covered:
            log.warning("%s has records that this catalog lacks", node.name)
        node.connected(beat)
        is_foreign = beat.cursor.term != cursor.term
        node.cursor.connected(cursor, is_covered=is_covered, is_foreign=is_foreign)
        self._database.written.notify()
        if is_new:
            log.info("the store of %s is new to the catalog", node.name)
            node.inventory.store_replaced()
        if is_new and not beat.shares:
            # An empty store has nothing to compare with the catalog. Recording its run id now keeps
            # `_note` from taking this for a restart, and asking for an inventory.
            node.liveness.started(beat.run)

    async def _note(self, node: NodeState, beat: Beat) -> None:
        if beat.run != node.liveness.run:
            node.inventory.node_started(is_restart=bool(node.liveness.run))
            node.liveness.started(beat.run)
        if node.capacity.reported(beat):
            self._roster.repair_wakeup.set()
        node.report.reported(beat)
        self._roster.changed.notify()
        if beat.damaged:
            await self._note_damaged(node, beat)

    async def _note_damaged(self, node: NodeState, beat: Beat) -> None:
        """Mark as missing the shares that the node says have failed their checksums."""
        damaged = set(beat.damaged[: limits.PAGE_ROWS])
        ids = sorted(entry[:VERSION_ID_BYTES] for entry in damaged)
        named = await self._database.read(placement.with_version_ids, node.member.group, ids)
        shares = [s for s in named if s.label.version_id + s.label.epoch_digest in damaged]
        if found := await inventory.note_missing(self._database, node, beat.incarnation, shares):
            log.warning("%s reports %d damaged shares", node.name, found)

            self._roster.repair_wakeup.set()


def _orders_to_send(revoked: Revocations, beat: Beat, sent: set[tuple[str, str]]) -> list[str]:
    """Return the revocation orders that a node may lack, and add them to `sent`.

    After a restore from backup, every node may lack an order, so the nodes cannot learn it from
    each other.
    """
    if beat.revocation_orders_digest in ("", revoked.digest):
        return []
    orders = revoked.orders
    new = [orders[key] for key in sorted(orders.keys() - sent)]
    sent.update(orders)
    return [order.text for order in new if order.token_id not in revoked.outright]


async def _next(beats: AsyncIterator[Beat]) -> Beat | None:
    """Return the next beat, or None if the stream has ended or fallen silent."""
    try:
        async with asyncio.timeout(limits.NODE_SILENCE_S):
            return await anext(beats, None)
    except TimeoutError:
        return None
