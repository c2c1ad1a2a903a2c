"""Reads one version. No byte is released before the tag of its segment has passed."""

import asyncio
import logging
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection, Mapping
from functools import partial
from itertools import count, islice

from reknit._core import segments
from reknit._core.cluster import Cluster
from reknit._core.node_calls import NodeCalls, too_few
from reknit._core.read.decoding import decode_with, open_blocks
from reknit._core.read.fetch import Fetch
from reknit._core.read.inline_read import FirstTry
from reknit._core.read.location import Whereabouts
from reknit._core.read.verification import verify
from reknit_cluster import limits
from reknit_cluster.auth.tokens import Operation
from reknit_cluster.errors import Corrupt, NotFound, ReknitError, Unavailable
from reknit_cluster.model.labels import Extent
from reknit_cluster.model.manifest import SIGNED_FORMAT, Member
from reknit_cluster.model.names import LOST_AND_FOUND
from reknit_cluster.rpc import methods
from reknit_cluster.runtime import Background, monotonic
from reknit_coding.protocols.read import has_cheap_read, read_plan
from reknit_protos.coordinator_pb2 import LocateRequest
from reknit_protos.node_pb2 import Block

log = logging.getLogger(__name__)


class Download:
    version = 0
    size: int
    _extent: Extent
    _readers: Mapping[Member, str]
    _holders: Mapping[Member, str]
    _unverified: frozenset[int]
    _first_try: FirstTry | None = None

    def __init__(self, cluster: Cluster, token: str, name: str, only: Collection[str]) -> None:
        self._cluster, self._token, self._name, self._only = cluster, token, name, only
        self._cheap_readers: list[Member] = []

    async def open(self, version: int, before_large: Callable[[], Awaitable[None]] | None) -> None:
        """Find the version, or the latest for 0, and learn its size from its last segment."""
        if not self._only:
            self._first_try = FirstTry.by_hint(self._cluster, self._token, self._name, version)
        try:
            found = await self._locate(version)
            if found.is_plain and not self._only:
                self._first_try = self._first_try or FirstTry(self._cluster, self._token, found)
                if (value := await self._first_try.value()) is not None:
                    self._tail, self.size = value, len(value)
                    return
            size = self._extent.width * self._extent.label.scheme.message
            if before_large and size > limits.SMALL_BYTES:
                await before_large()
            last = self._extent.blocks - 1
            self._tail = await self._segment(last)
        finally:
            self._drop_first_try()
        self.size = last * segments.capacity(self._extent.label) + len(self._tail)

    @property
    def whole(self) -> bytes | None:
        """The value, if `open` has read all of it."""
        return self._tail if len(self._tail) == self.size else None

    async def read(self, start: int, end: int) -> AsyncGenerator[bytes, None]:
        """Yield the bytes from `start` up to `end`."""
        capacity = segments.capacity(self._extent.label)
        numbers = range(start // capacity, -(-end // capacity))
        unasked = (number for number in numbers if number < self._extent.blocks - 1)
        ahead: deque[asyncio.Task[bytes]] = deque()
        fetching, readers = Background(), self._cluster.readers
        readers.add(fetching)
        try:
            for number in numbers:
                # When many read at once, fetching ahead would only take memory.
                depth = 1 if len(readers) > limits.SEGMENTS_AT_ONCE else limits.SEGMENTS_IN_FLIGHT
                more = islice(unasked, max(0, depth - len(ahead)))
                ahead.extend(fetching.start(self._segment(wanted)) for wanted in more)
                data = await ahead.popleft() if ahead else self._tail
                yield data[max(0, start - number * capacity) : end - number * capacity]
        finally:
            readers.remove(fetching)
            fetching.cancel()

    async def _locate(self, version: int) -> Whereabouts:
        token = self._cluster.for_coordinator(self._token)
        request = LocateRequest(
            token=token, name=self._name, version=version, payload_format=SIGNED_FORMAT
        )
        try:
            location = await self._cluster.ask(methods.LOCATE, request)
        except (NotFound, Unavailable):
            self._cluster.hints.forget(self._name)
            raise
        # Whatever the answer says, read no other name.
        location.extent.label.name = self._name.removeprefix(LOST_AND_FOUND)
        if location.manifest_number > self._cluster.manifest.number:
            await self._cluster.refresh()
        found = self._cluster.hints.learn(self._name, version, location, self._cluster.manifest)
        extent = found.extent
        if version not in (0, found.version):
            self._cluster.hints.forget(self._name)
            raise Corrupt(f"the coordinator gave version {found.version}, and not {version}")
        if hasattr(self, "_extent") and _shape(extent) != _shape(self._extent):
            raise Corrupt("the coordinator now gives another secret for this version")
        if self._first_try and self._first_try.found is not found:
            self._drop_first_try()
        self.version, self._extent, self._cheap_readers = found.version, extent, []
        way = found.way.through(self._only) if self._only else found.way
        self._readers, self._holders, self._unverified, _ = way
        scheme = extent.label.scheme
        if has_cheap_read(scheme) and not self._only and len(self._holders) >= scheme.cheap_readers:
            first = islice(self._holders, scheme.cheap_readers)
            self._cheap_readers = sorted(first, key=lambda node: node.slot)
        if found.in_doubt and self._cluster.may(self._token, Operation.WRITE, extent.label.name):
            self._verify_soon()
        return found

    def _drop_first_try(self) -> None:
        if self._first_try:
            self._first_try.cancel()
            self._first_try = None

    def _verify_soon(self) -> None:
        """Read every share in the background, and report the wrong ones, if there is room."""
        extent, holders, busy = self._extent, self._holders, self._cluster.verifying
        version_id = extent.label.version_id
        if not self._only and version_id not in busy and len(busy) < limits.VERIFICATIONS_AT_ONCE:
            busy.add(version_id)
            work = verify(self._cluster, self._token, extent, holders, self._unverified)
            self._cluster.background.start(work).add_done_callback(
                lambda _: busy.remove(version_id)
            )

    async def _segment(self, number: int) -> bytes:
        if not self._is_large(number):
            return await self._find_segment(number)
        async with self._cluster.segments_read:
            return await self._find_segment(number)

    async def _find_segment(self, number: int) -> bytes:
        if self._cheap_readers:
            if (data := await self._gather_cheaply(number, self._cheap_readers)) is not None:
                return data
            self._cheap_readers = []
        retries = count()
        while True:
            tried, began = (self._readers, self._extent), monotonic()
            try:
                return await self._gather(number)
            except Unavailable as error:
                # Nodes may have moved, or the version have a new epoch or be destroyed.
                await self._locate(self.version)
                is_same, retry = tried == (self._readers, self._extent), next(retries)
                if is_same and not retry and monotonic() - began < limits.BLINK_S:
                    await asyncio.sleep(limits.BLINK_S)
                elif is_same or retry >= limits.RELOCATIONS_MAX:
                    if not isinstance(error, Corrupt):
                        raise
                    return await self._gather(number, displaced=True)

    async def _gather_cheaply(self, number: int, nodes: list[Member]) -> bytes | None:
        """Fetch a part of each node's block. None is to spare, so give up at the first trouble."""
        extent, slots = self._extent, tuple(node.slot for node in nodes)
        fetch = Fetch(self._cluster, self._token, extent, self._readers, number, readers=slots)
        parts: dict[Member, bytes] = {}
        with NodeCalls[Block](self._cluster, large=self._is_large(number)) as calls:
            for node in nodes:
                calls.start(node, fetch.begin)
            while calls.waiting:
                for node, outcome in (await calls.outcomes()).items():
                    if isinstance(part := fetch.data_of(node, outcome), ReknitError):
                        return None
                    parts[node] = part
                # Until one has answered, no node is slower than the others.
                if parts and calls.waiting and calls.are_slow:
                    return None

        def decode() -> bytes | None:
            plan = read_plan(extent.label.scheme, slots, cheap=True)
            return open_blocks(extent, number, plan, [parts[node] for node in nodes])

        data = await self._cluster.runtime.compute(self._block_bytes(number), decode)
        if data is None:
            self._verify_soon()
        return data

    async def _gather(self, number: int, *, displaced: bool = False) -> bytes:
        """Ask as few nodes as will do: one more for each that fails, is slow or spoils the tag."""
        extent = self._extent  # Taken once: blocks of two epochs do not go together.
        fetch = Fetch(
            self._cluster, self._token, extent, self._readers, number, displaced=displaced
        )
        need = wanted = extent.label.scheme.need
        unasked, slow = deque(self._readers), set[Member]()
        blocks: dict[Member, bytes] = {}
        failures: dict[Member, ReknitError] = {}
        with NodeCalls[Block](self._cluster, large=self._is_large(number)) as calls:
            if first_try := self._first_try:
                slow, self._first_try = first_try.hand_over(calls, unasked), None
            while True:
                hoped_for = len(calls.waiting.keys() - slow) if slow else len(calls.waiting)
                for _ in range(min(len(unasked), wanted - len(blocks) - hoped_for)):
                    calls.start(unasked.popleft(), fetch.begin)
                if not calls.waiting:
                    break
                outcomes = await calls.outcomes(wanted - len(blocks))
                if calls.are_slow:
                    slow.update(calls.waiting)
                for node, outcome in outcomes.items():
                    if isinstance(data := fetch.data_of(node, outcome), ReknitError):
                        failures[node] = data
                        continue
                    blocks[node] = data
                    if len(blocks) >= need:
                        decode = partial(self._decode, extent, number, blocks, node)
                        if found := await self._cluster.runtime.compute(
                            len(data) * len(blocks), decode
                        ):
                            if extent.blocks > 1:
                                self._prefer(found[0])
                            return found[1]
                        wanted = len(blocks) + 1
                        self._verify_soon()
        if len(blocks) < need:
            raise too_few("read", need, len(blocks), failures)
        asked = ", ".join(sorted(node.name for node in blocks))
        raise Corrupt(f"no {need} of the shares from {asked} give back what was written")

    def _decode(
        self, extent: Extent, number: int, blocks: dict[Member, bytes], newest: Member
    ) -> tuple[list[Member], bytes] | None:
        if not (found := decode_with(extent, number, blocks, newest)):
            return None
        if len(found[0]) < len(blocks):
            left_out = [node.name for node in blocks if node not in found[0]]
            log.warning("a tag failed until %s was left out", " and ".join(left_out))
        return found

    def _prefer(self, nodes: list[Member]) -> None:
        self._readers = dict(sorted(self._readers.items(), key=lambda item: item[0] not in nodes))

    def _is_large(self, number: int) -> bool:
        return self._block_bytes(number) > limits.SMALL_BYTES

    def _block_bytes(self, number: int) -> int:
        return self._extent.width_of(number) * self._extent.label.scheme.alpha


def _shape(extent: Extent) -> tuple[bytes, int, int, int]:
    """Return what a refresh or a move leaves as it is."""
    label = extent.label
    return label.version_id, label.block_width, label.scheme.message, extent.width
