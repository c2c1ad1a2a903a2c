"""The state machine of every read from the nodes: it collects the blocks of one segment.

Each node moves through these states:

    unasked --> waiting --> answered (with a block of the right size)
                  |   '---> failed
                  '--> slow: still awaited, while the next unasked node is asked in its place

`_advance` makes every transition. The three ways to read differ only in how many blocks they want
and in when they stop: `decode` wants `need` blocks, and one more after each bad tag; `decode_cheap`
wants a part of every block, and stops at the first trouble; `all_blocks` waits for every node.
"""

import logging
from collections import deque
from collections.abc import Callable, Container
from functools import partial

from reknit._core.node_calls import NodeCalls, too_few
from reknit._core.read.decoding import open_blocks, subsets_with_last
from reknit._core.read.fetch import Fetch
from reknit_cluster.errors import Corrupt, ReknitError, ShareUnusable
from reknit_cluster.model.manifest import Member
from reknit_protos.node_pb2 import Block

log = logging.getLogger(__name__)


class SegmentRead:
    """One attempt to read one segment. Call one of the three ways to read, once, or `cancel`.

    A `patient` read gives the nodes as long for a small block as for a large one.
    """

    def __init__(self, fetch: Fetch, *, patient: bool = False) -> None:
        self._fetch, self._need = fetch, fetch.extent.label.scheme.need
        self._unasked = deque(fetch.addresses)
        self._calls: NodeCalls[Block] = NodeCalls(fetch.cluster, large=patient or fetch.is_large)
        self._slow: set[Member] = set()
        self._blocks: dict[int, bytes] = {}
        """The blocks received so far, by slot, in the order of arrival."""
        self._failures: dict[Member, ReknitError] = {}
        self._retry_after: Container[Member] | None = None
        """The share holders that are asked before a failed node is retried: see `start_early`."""

    def start_early(self, holders: Container[Member]) -> "SegmentRead":
        """Ask the first `need` nodes now, possibly before the coordinator confirms the location.

        The look-up may wait out a restart of the cluster, which fails these requests. So a node
        that has failed by the end of the first wait is asked again, after the other `holders`.
        """
        self._retry_after = holders
        self._ask(self._need)
        return self

    def cancel(self) -> None:
        self._calls.cancel()

    async def decode(self, on_bad_tag: Callable[[], None]) -> tuple[bytes, tuple[int, ...]]:
        """Return the segment's data and the slots that gave it, asking as few nodes as possible.

        Raises Corrupt if enough nodes answered but no `need` of their blocks have a good tag.
        """
        fetch, wanted = self._fetch, self._need
        with self._calls:
            while await self._advance(wanted, enough=wanted - len(self._blocks)):
                while len(self._blocks) >= wanted:
                    size = fetch.block_bytes * (wanted if wanted > self._need else 1)
                    search = partial(self._search, list(self._blocks)[:wanted])
                    if found := await fetch.cluster.runtime.compute(size, search):
                        return found
                    wanted += 1
                    on_bad_tag()
        if len(self._blocks) < self._need:
            raise too_few("read", self._need, len(self._blocks), self._failures)
        asked = ", ".join(self._names(self._blocks))
        raise Corrupt(f"no {self._need} of the shares from {asked} give back what was written")

    async def decode_cheap(self, on_bad_tag: Callable[[], None]) -> bytes | None:
        """Decode from a part of every node's block. Returns None if any node fails or is slow.

        A bad tag gives None too. The caller then falls back to `decode`, which can spare nodes.
        """
        fetch = self._fetch
        with self._calls as calls:
            while await self._advance(len(fetch.addresses)):
                # A node counts as slow only once some other node has answered.
                if self._failures or (self._blocks and calls.waiting and calls.are_slow):
                    return None
        decode = partial(open_blocks, fetch.extent, fetch.number, self._blocks, cheap=True)
        if (data := await fetch.cluster.runtime.compute(fetch.block_bytes, decode)) is None:
            on_bad_tag()
        return data

    async def all_blocks(self) -> dict[int, bytes]:
        """Return the block of every node that has one to give, by slot and unchecked."""
        with self._calls:
            while await self._advance(len(self._fetch.addresses)):
                pass
        return self._blocks

    def _ask(self, wanted: int) -> None:
        """Ask more nodes, until the blocks in hand and the requests not yet slow make `wanted`."""
        waiting = self._calls.waiting
        timely = len(waiting.keys() - self._slow) if self._slow else len(waiting)
        for _ in range(min(wanted - len(self._blocks) - timely, len(self._unasked))):
            self._calls.start(self._unasked.popleft(), self._fetch.begin)

    async def _advance(self, wanted: int, enough: int = 1) -> bool:
        """Ask for `wanted` blocks, wait for `enough` more answers or for trouble, and record them.

        Returns False, without waiting, if no node is left to wait for.
        """
        if not self._retry_after:  # An early read has already sent its first requests.
            self._ask(wanted)
        if not self._calls.waiting:
            return False
        for node, outcome in await self._calls.outcomes(enough):
            if isinstance(outcome, ReknitError):
                if holders := self._retry_after:
                    self._unasked.insert(sum(other in holders for other in self._unasked), node)
                else:
                    self._failures[node] = outcome
            elif len(block := outcome.data) == self._fetch.answer_bytes(node):
                self._blocks[node.slot] = block
            else:
                self._failures[node] = ShareUnusable(f"{node.name} sent a block of the wrong size")
        self._retry_after = None
        if self._calls.are_slow:
            self._slow.update(self._calls.waiting)
        return True

    def _search(self, slots: list[int]) -> tuple[bytes, tuple[int, ...]] | None:
        """Find `need` of these slots, including the last, whose blocks decode with a good tag."""
        for chosen in subsets_with_last(slots, self._need):
            blocks = {slot: self._blocks[slot] for slot in chosen}
            if (data := open_blocks(self._fetch.extent, self._fetch.number, blocks)) is not None:
                if len(slots) > self._need:
                    left_out = self._names(set(slots) - blocks.keys())
                    log.warning("a tag failed until %s was left out", " and ".join(left_out))
                return data, chosen
        return None

    def _names(self, slots: Container[int]) -> list[str]:
        return sorted(node.name for node in self._fetch.addresses if node.slot in slots)
