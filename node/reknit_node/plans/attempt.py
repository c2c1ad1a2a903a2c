"""One node's part in one attempt at a plan: connects the executor to the store and the peers."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack
from typing import Any, TypeAlias

from reknit_cluster import limits
from reknit_cluster.errors import Refused, ShareUnusable, Unreachable
from reknit_cluster.model.manifest import Member
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Network, Stream, Streaming
from reknit_cluster.runtime import Runtime, Signal, together
from reknit_coding.protocols.checks import commitment_to
from reknit_coding.protocols.plan import COORDINATOR, Piece, Share
from reknit_node.plans.chunks import chunks_of
from reknit_node.plans.executor import Executor
from reknit_node.plans.orders import Order
from reknit_node.plans.rate_limit import RateLimiter
from reknit_node.plans.share_cache import ShareCache
from reknit_node.store.draft import Draft
from reknit_node.store.share_store import ShareStore
from reknit_protos.node_pb2 import RepairOrder, RepairProgress, RoundOnePiece, RoundTwoPiece

WirePiece: TypeAlias = RoundOnePiece | RoundTwoPiece
ROUNDS: dict[int, Streaming[Any, Any]] = {1: methods.ROUND_ONE, 2: methods.ROUND_TWO}


class Attempt:
    """The state of one running order. Implements `PlanIO`, the executor's reads and sends.

    `progress` is what the coordinator is told, and `changed` wakes the call that reports it.
    """

    def __init__(
        self,
        order: Order,
        me: Member,
        store: ShareStore,
        network: Network,
        limiter: RateLimiter,
        runtime: Runtime,
    ) -> None:
        self.progress = RepairProgress(incarnation=store.incarnation, plan_digest=order.digest)
        self.changed = Signal()
        self._order, self._me, self._limiter = order, me, limiter
        self._store, self._network, self._runtime = store, network, runtime
        self._place, fold = order.place_of(me) or 0, order.plan.fold
        self._busy_slowdown = limits.BUSY_SLOWDOWN_OF_CHECKS if fold else limits.BUSY_SLOWDOWN
        lanes = fold.width if fold else order.plan.lanes
        self._chunks = chunks_of(
            order.shares, lanes, order.stripe_bytes, runtime.limits.chunk_bytes
        )
        widths = [chunk.lane_width for chunk in self._chunks]
        self._executor = Executor(order.plan, self._place, widths, runtime)
        self._challenge: bytes | None = None
        self._awaited = {(piece.round, piece.sender): piece for piece in self._executor.incoming}
        """The pieces whose sender has not opened its stream yet, by round and sender."""
        self._streams: dict[Piece, Stream[Any, Any]] = {}
        self._drafts: dict[int, Draft] = {}
        """The shares that are being written, by their position in the order."""
        self._cached: dict[int, bytes] = {}
        """Small shares that `check_shares` has already read, by their position in the order."""

    async def check_shares(self, cache: ShareCache) -> None:
        """List in `progress.unusable` the order's shares that this node must read and cannot.

        Raises DiskFull if there is no room for the shares that it must write.
        """
        if self._executor.writes_shares:
            self._store.require_room(sum(share.share_bytes for share in self._order.results))
        if self._executor.reads_shares:
            held, self._cached = await cache.holds(self._order.wire.series, self._order.shares)
            self.progress.unusable.extend([i for i, is_held in enumerate(held) if not is_held])

    async def run(self) -> None:
        if self._order.wire.kind in (RepairOrder.REFRESH, RepairOrder.MOVE):
            await self._store.drop_unfinished([share.label for share in self._order.shares])
        try:
            with ExitStack() as streams:
                for piece in (p for p in self._executor.outgoing if p.receiver != COORDINATOR):
                    # The link checks the peer's certificate against this identity, so a false
                    # address in the order cannot divert a piece.
                    peer = self._order.nodes[piece.receiver].identity
                    link = self._network.link(peer, self._order.wire.addresses[piece.receiver])
                    self._streams[piece] = streams.enter_context(link.stream(ROUNDS[piece.round]))
                await self._executor.run(self)
                for stream in self._streams.values():
                    await stream.finish()
                for stream in self._streams.values():
                    await stream.receive()
        finally:
            await asyncio.shield(together(*(draft.aclose() for draft in self._drafts.values())))

    async def receive(
        self, round_number: int, sender: Member, first: WirePiece, rest: AsyncIterator[WirePiece]
    ) -> None:
        """Feed the executor from a peer's stream. Each piece may be streamed only once."""
        piece = self._awaited.pop((round_number, self._order.place_of(sender) or 0), None)
        if piece is None:
            raise Refused(f"{self._me.name} expects no round {round_number} from {sender.name}")
        message: WirePiece | None = first
        while message is not None:
            if message.plan_digest != self._order.digest:
                raise Refused(f"{sender.name} changed plans in mid-stream")
            await self._executor.deliver(piece, message.chunk, message.data)
            message = await anext(rest, None)
        if not self._executor.has_all_of(piece):
            raise Unreachable(f"{sender.name} hung up", peer=sender.name)

    def open_challenge(self, challenge: bytes) -> None:
        """Take a check's challenge, provided that it matches the hash in the order.

        The challenge sets the weights by which each node sums its shares. If nodes used different
        weights, their results would show parts of their true shares.
        """
        if commitment_to(challenge) != self._order.wire.commitment:
            raise Refused(f"{self._me.name} was given a challenge that the order did not commit to")
        self._challenge, self.progress.wants_challenge = challenge, False
        self.changed.notify()

    async def challenge(self) -> bytes:
        self.progress.wants_challenge = True
        self.changed.notify()
        await self.changed.until(lambda: self._challenge is not None)
        return self._challenge or b""

    def note_folded(self, size: int) -> None:
        self.progress.folded_bytes += size

    async def read_share(self, source: Share, chunk: int) -> bytes:
        shares = self._order.results if source.next_epoch else self._order.shares
        blocks, cached = [], {} if source.next_epoch else self._cached
        for part in self._chunks[chunk].parts:
            if part.block == 0 and (block := cached.pop(part.share, None)):
                blocks.append(block)
                continue
            share = shares[part.share]
            try:
                blocks.append(await self._store.read_block(share.label, part.block, share.width))
            except ShareUnusable:
                self.progress.unusable.append(part.share)
                raise
        size, lag = sum(map(len, blocks)), 0 if chunk else self._stagger()
        await self._limiter.spend(size, self._order.wire.bytes_per_s, self._busy_slowdown, lag)
        return self._chunks[chunk].pack(blocks, shares[0].label.scheme.alpha)

    def _stagger(self) -> float:
        """Return this node's rank among the nodes that read shares, as a fraction from 0 to 1.

        Each delays its start by its rank, so that a client's read meets few busy nodes at once.
        """
        steps = self._order.plan.steps
        readers = {step.node for step in steps if any(isinstance(i, Share) for i in step.inputs)}
        return sum(reader < self._place for reader in readers) / len(readers)

    async def write_share(self, chunk: int, data: bytes) -> None:
        """Append a chunk to the new shares, and store each share that is now complete."""
        whole = []
        blocks = self._chunks[chunk].unpack(data, self._order.results[0].label.scheme.alpha)
        for part, block in zip(self._chunks[chunk].parts, blocks, strict=True):
            share = self._order.results[part.share]
            if part.block == 0:
                self._drafts[part.share] = self._store.draft(share.label)
            await self._drafts[part.share].append(block)
            if part.block == share.blocks - 1:
                whole.append(part.share)
        if whole:
            await self._store.keep_rebuilt([self._drafts[share] for share in whole])
            for position in whole:
                await self._drafts.pop(position).aclose()
        self.progress.rebuilt_bytes += sum(map(len, blocks))

    async def send(self, piece: Piece, chunk: int, data: bytes) -> None:
        if piece.receiver == COORDINATOR:
            self.progress.masked_folds = data
            return
        message, digest = ROUNDS[piece.round].request, self._order.digest
        await self._streams[piece].send(message(plan_digest=digest, chunk=chunk, data=data))
        sent = self.progress.round_one_bytes if piece.round == 1 else self.progress.round_two_bytes
        sent[piece.receiver] += len(data)
