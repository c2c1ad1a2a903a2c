"""The read of a small secret when nothing goes wrong: `need` blocks, and one decoding.

It may begin by a hint, before the coordinator has said where the version is.
"""

import asyncio
from collections import deque
from contextlib import suppress
from itertools import islice

from reknit._core.cluster import Cluster
from reknit._core.node_calls import NodeCalls, prove_slow
from reknit._core.read.decoding import open_blocks
from reknit._core.read.fetch import Fetch
from reknit._core.read.location import Whereabouts
from reknit_cluster.auth.tokens import Operation
from reknit_cluster.errors import ReknitError
from reknit_cluster.model.manifest import Member
from reknit_cluster.model.names import LOST_AND_FOUND
from reknit_coding.protocols.read import read_plan
from reknit_protos.node_pb2 import Block


class FirstTry:
    """Take its value only once the coordinator has confirmed `found`. Cancel it in any case."""

    def __init__(self, cluster: Cluster, token: str, found: Whereabouts) -> None:
        self.found, readers = found, cluster.turns.readers(found)
        self._calls: dict[Member, asyncio.Future[Block]] = {}
        self._is_slow = False
        self._cluster, self._scheme = cluster, found.extent.label.scheme
        self._fetch = Fetch(cluster, token, found.extent, readers, 0)
        with suppress(ReknitError):  # The full read meets it again, and reports it.
            for node in islice(readers, self._scheme.need):
                self._calls[node] = asyncio.ensure_future(self._fetch.begin(node))

    @classmethod
    def by_hint(cls, cluster: Cluster, token: str, name: str, version: int) -> "FirstTry | None":
        """To a token with no right to the name, nothing shows whether there is a hint."""
        with suppress(ReknitError):
            cluster.authorize(token, Operation.READ, name.removeprefix(LOST_AND_FOUND))
            if guess := cluster.hints.guess(name, version, cluster.manifest):
                return cls(cluster, token, guess)
        return None

    async def value(self) -> bytes | None:
        """Return None at any trouble. The full read then takes the calls over."""
        self._is_slow = await prove_slow(self._cluster, self._calls.values())
        extent, blocks = self.found.extent, {}
        for node, call in self._calls.items():
            has_answered = call.done() and not call.exception()
            if has_answered and isinstance(data := self._fetch.data_of(node, call.result()), bytes):
                blocks[node.slot] = data
        if len(blocks) < self._scheme.need:
            return None
        slots = tuple(sorted(blocks))
        return open_blocks(extent, 0, read_plan(self._scheme, slots), [blocks[s] for s in slots])

    def hand_over(self, calls: NodeCalls[Block], unasked: deque[Member]) -> set[Member]:
        """Give the calls to the full read, and return the nodes that have been slow.

        One that failed may be asked again, after the other holders: the look-up may have waited
        out a restart.
        """
        slow = {node for node, call in self._calls.items() if self._is_slow and not call.done()}
        for node, call in list(self._calls.items()):
            unasked.remove(node)
            if call.done() and call.exception():
                unasked.insert(sum(other in self.found.way.holders for other in unasked), node)
            else:
                calls.start(node, self._calls.pop)
        return slow

    def cancel(self) -> None:
        while self._calls:
            self._calls.popitem()[1].cancel()
