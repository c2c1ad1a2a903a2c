"""Reads one version, segment by segment. No byte is released before its segment's tag has passed.

A download looks the version up, and then runs a `SegmentRead` for each segment that is wanted. If
a segment cannot be read, the download looks the version up again and retries.
"""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection, Mapping
from itertools import count, islice

from reknit._core import segments
from reknit._core.cluster import Cluster
from reknit._core.read.fetch import Fetch
from reknit._core.read.hints import LocationHints
from reknit._core.read.location import Location, locate
from reknit._core.read.reader_rotation import ReaderRotation
from reknit._core.read.segment_read import SegmentRead
from reknit._core.read.verification import Verifier
from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import Corrupt, NotFound, ReknitError, Unavailable
from reknit_cluster.model.labels import Extent
from reknit_cluster.model.manifest import Member
from reknit_cluster.model.names import LOST_AND_FOUND
from reknit_cluster.runtime import Background, monotonic
from reknit_cluster.telemetry import request_ids
from reknit_coding.protocols.read import has_cheap_read


class Downloads:
    """What all of one client's downloads share: its caches, and its limits on memory."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster, self.rotation = cluster, ReaderRotation()
        self.hints = LocationHints(cluster.runtime.limits)
        self.large_segments = asyncio.Semaphore(limits.SEGMENTS_AT_ONCE)
        """Held while a large segment is in flight, to bound memory.

        Uploads have their own semaphore, so that writes waiting for a slow node hold up no read.
        """
        self.verifier = Verifier(cluster, self.large_segments)
        self.streaming = 0
        """How many calls of `Download.read` are under way."""


class Download:
    """The read of one version. `open` finds the version and its size, and `read` yields its bytes.

    If `only` names some nodes, no others are asked. Drills use that to test particular shares.
    """

    version = 0
    size: int
    _location: Location
    _addresses: Mapping[Member, str]
    """The nodes to ask for the next segment, best first."""
    _cheap_addresses: Mapping[Member, str] | None = None
    """The nodes for a cheap read (a part of each block), until one fails. Else None."""

    def __init__(self, shared: Downloads, token: str, name: str, only: Collection[str]) -> None:
        self._shared, self._cluster = shared, shared.cluster
        self._token, self._name, self._only = token, name, only
        self._request_id = request_ids.current.get()

    async def open(self, version: int, before_large: Callable[[], Awaitable[None]] | None) -> None:
        """Find the version (0 means the latest), and read its last segment to learn its size.

        `before_large` is awaited before a large value is fetched, so that a caller can queue.
        """
        hint = None if self._only else self._hint(version)
        early = self._start_early(hint) if hint else None
        try:
            location = await self._locate(version)
            if early and location is not hint:
                # The cached location was stale, so drop the read that was started from it.
                early.cancel()
                early = None
            if location.is_simple and not self._only:
                self._tail = await self._read_segment(0, early or self._start_early(location))
                self.size = len(self._tail)
                return
        finally:
            if early:
                early.cancel()
        extent, small_bytes = location.extent, self._cluster.runtime.limits.small_bytes
        if before_large and extent.width * extent.label.scheme.message > small_bytes:
            await before_large()
        self._tail = await self._segment(extent.blocks - 1)
        self.size = (extent.blocks - 1) * segments.capacity(extent.label) + len(self._tail)

    @property
    def whole(self) -> bytes | None:
        """The whole value if it is a single segment, which `open` has read. Otherwise None."""
        return self._tail if len(self._tail) == self.size else None

    async def read(self, start: int, end: int) -> AsyncGenerator[bytes, None]:
        """Yield the bytes from `start` up to `end`."""
        extent, shared = self._location.extent, self._shared
        capacity = segments.capacity(extent.label)
        numbers = range(start // capacity, -(-end // capacity))
        unasked = (number for number in numbers if number < extent.blocks - 1)
        ahead: deque[asyncio.Task[bytes]] = deque()
        fetching = Background()
        shared.streaming += 1
        try:
            for number in numbers:
                # When more downloads run than the semaphore admits, reading ahead only wastes
                # memory.
                is_crowded = shared.streaming > limits.SEGMENTS_AT_ONCE
                depth = 1 if is_crowded else limits.SEGMENTS_IN_FLIGHT
                more = islice(unasked, max(0, depth - len(ahead)))
                ahead.extend(fetching.start(self._segment(wanted)) for wanted in more)
                data = await ahead.popleft() if ahead else self._tail
                yield data[max(0, start - number * capacity) : end - number * capacity]
        finally:
            shared.streaming -= 1
            fetching.cancel()

    def _hint(self, version: int) -> Location | None:
        """Return the cached location, if any.

        The token is checked first, so that a caller with no right to the name cannot tell from
        the timing whether someone has read that name lately.
        """
        cluster = self._cluster
        try:
            cluster.authorize(self._token, Operation.READ, self._name.removeprefix(LOST_AND_FOUND))
        except ReknitError:  # The coordinator refuses the look-up too, and says why.
            return None
        return self._shared.hints.guess(self._name, version, cluster.manifest)

    def _start_early(self, location: Location) -> SegmentRead:
        addresses = self._shared.rotation.addresses(location)
        fetch = Fetch(self._cluster, self._token, location.extent, addresses, 0)
        return SegmentRead(fetch).start_early(location.readers.holders)

    async def _locate(self, version: int) -> Location:
        """Look the version up, check the answer, and choose the nodes to read from."""
        cluster, hints = self._cluster, self._shared.hints
        try:
            answer = await locate(cluster, self._token, self._name, version)
        except (NotFound, Unavailable):
            hints.forget(self._name)
            raise
        # Use the name that was asked for, not the one in the answer. The tags cover the name, so a
        # coordinator that points to another secret's shares only makes the read fail.
        answer.extent.label.name = self._name.removeprefix(LOST_AND_FOUND)
        location = hints.learn(self._name, version, answer, cluster.manifest)
        if version not in (0, location.version):
            hints.forget(self._name)
            raise Corrupt(f"the coordinator gave version {location.version}, and not {version}")
        if hasattr(self, "_location") and _shape(location.extent) != _shape(self._location.extent):
            raise Corrupt("the coordinator now gives another secret for this version")
        label, readers = location.extent.label, location.readers
        self.version, self._location = location.version, location
        self._addresses, self._cheap_addresses = readers.addresses, None
        if self._only:
            self._addresses = {n: at for n, at in readers.addresses.items() if n.name in self._only}
        elif not location.is_simple and has_cheap_read(scheme := label.scheme):
            first = dict(islice(readers.holders.items(), scheme.cheap_readers))
            self._cheap_addresses = first if len(first) == scheme.cheap_readers else None
        if location.in_doubt and cluster.caller(self._token).may_destroy(
            cluster.manifest, label.name
        ):
            self._verify_soon()
        return location

    def _verify_soon(self) -> None:
        if not self._only:
            self._shared.verifier.start(self._token, self._location)

    async def _segment(self, number: int) -> bytes:
        """Read a segment, after waiting for room in memory if the segment is large."""
        # A direct client may have begun other requests since this one opened.
        with request_ids.working_on(self._request_id):
            if not self._fetch(number, self._addresses).is_large:
                return await self._read_segment(number)
            async with self._shared.large_segments:
                return await self._read_segment(number)

    async def _read_segment(self, number: int, early: SegmentRead | None = None) -> bytes:
        """Read and decode one segment, falling back step by step.

        First comes the scheme's cheap read, if it has one. Then come full reads, with a new look-up
        after each failure. If the shares are still corrupt, the last try uses the displaced shares:
        those that a check judged wrong, and that the nodes have set aside.
        """
        if self._cheap_addresses:
            fetch = self._fetch(number, self._cheap_addresses, cheap=True)
            if (data := await SegmentRead(fetch).decode_cheap(self._verify_soon)) is not None:
                return data
            self._cheap_addresses = None
        retries = count()
        while True:
            tried, began = (self._addresses, self._location.extent), monotonic()
            try:
                return await self._decode(early or SegmentRead(self._fetch(number, tried[0])))
            except Unavailable as error:
                # Nodes may have moved, or the version may have a new epoch or be destroyed.
                early, extent = None, (await self._locate(self.version)).extent
                is_same, retry = tried == (self._addresses, extent), next(retries)
                if is_same and not retry and monotonic() - began < limits.BLINK_S:
                    await asyncio.sleep(limits.BLINK_S)
                elif is_same or retry >= limits.RELOCATIONS_MAX:
                    if not isinstance(error, Corrupt):
                        raise
                    fetch = self._fetch(number, self._addresses, displaced=True)
                    return await self._decode(SegmentRead(fetch))

    async def _decode(self, read: SegmentRead) -> bytes:
        """Finish a read. The nodes whose blocks were good are asked first for later segments."""
        data, slots = await read.decode(self._verify_soon)
        if self._location.extent.blocks > 1:
            ranked = sorted(self._addresses.items(), key=lambda item: item[0].slot not in slots)
            self._addresses = dict(ranked)
        return data

    def _fetch(self, number: int, addresses: Mapping[Member, str], **options: bool) -> Fetch:
        extent = self._location.extent
        return Fetch(self._cluster, self._token, extent, addresses, number, **options)


def _shape(extent: Extent) -> tuple[bytes, int, int, int]:
    """Return the properties of a version that neither a refresh nor a move changes."""
    label = extent.label
    return label.version_id, label.block_width, label.scheme.message, extent.width
