"""Reads every share of a version, and tells the coordinator which shares are wrong.

Only a client can do this, because only a client may see the tags. A reader's report makes the
coordinator start a blind check, in which the nodes compare shares without revealing them. A report
whose token may also write the name settles what a blind check cannot: which share is wrong, when
too few other shares are left to outvote the wrong one.
"""

import asyncio
from collections.abc import Mapping
from functools import partial
from itertools import combinations, islice

from reknit._core.cluster import Cluster
from reknit._core.read.decoding import open_blocks
from reknit._core.read.fetch import Fetch
from reknit._core.read.location import Location
from reknit._core.read.segment_read import SegmentRead
from reknit_cluster import limits
from reknit_cluster.model.labels import Extent
from reknit_cluster.model.manifest import Member
from reknit_cluster.rpc import methods
from reknit_coding.protocols import checks
from reknit_protos.coordinator_pb2 import ReadReport
from reknit_protos.node_pb2 import ShareAccess


class Verifier:
    """Runs a client's verifications in the background: a few at once, and one for each version."""

    def __init__(self, cluster: Cluster, large_segments: asyncio.Semaphore) -> None:
        self._cluster, self._large_segments = cluster, large_segments
        self._running: set[bytes] = set()
        """The ids of the versions that are being verified."""

    def start(self, token: str, location: Location) -> None:
        """Begin to verify a version, unless that is under way or the verifier is busy."""
        version_id = location.extent.label.version_id
        if version_id not in self._running and len(self._running) < limits.VERIFICATIONS_AT_ONCE:
            self._running.add(version_id)
            task = self._cluster.background.start(self._verify(token, location))
            task.add_done_callback(lambda _: self._running.remove(version_id))

    async def _verify(self, token: str, location: Location) -> None:
        cluster, extent, label = self._cluster, location.extent, location.extent.label
        right, wrong = location.readers.holders, list[Member]()
        for number in range(extent.blocks):
            async with self._large_segments:
                read = SegmentRead(Fetch(cluster, token, extent, right, number), patient=True)
                blocks = await read.all_blocks()
                agreeing = await cluster.runtime.offload(
                    partial(_right_slots, extent, number, blocks, location.readers.unverified)
                )
            if not agreeing:
                return
            wrong += [node for node in right if node.slot in blocks and node.slot not in agreeing]
            right = {node: address for node, address in right.items() if node.slot in agreeing}

        # Once all n shares are known to be right, the nodes can drop any share that a check set
        # aside. Only a caller with a write right may tell them to.
        is_whole = len(right) == label.scheme.n and cluster.caller(token).may_destroy(
            cluster.manifest, label.name
        )
        for node in right if is_whole else ():
            narrowed = cluster.tokens.narrow(token, node.identity)
            access = ShareAccess(token=narrowed, label=label.to_wire(), slot=node.slot)
            await cluster.link(node, right[node]).call(methods.DROP_DISPLACED, access)
        report = ReadReport(
            token=cluster.for_coordinator(token),
            label=label.to_wire(),
            right=[node.slot for node in right],
            wrong=[node.slot for node in wrong],
            displaced_dropped=is_whole,
        )
        await cluster.ask(methods.REPORT_READ, report)


def _right_slots(
    extent: Extent, number: int, blocks: Mapping[int, bytes], unverified: frozenset[int]
) -> frozenset[int]:
    """Return the slots of the largest set of blocks that are one codeword with a good tag.

    A good tag alone is not enough: an error that changes only the scheme's random keys leaves the
    message right. Of two equally large sets, the one with fewer unverified shares wins. If there
    is still a tie, or no such set, the result is empty.
    """
    scheme = extent.label.scheme
    for size in range(len(blocks), scheme.need - 1, -1):
        found = []
        for slots in islice(combinations(sorted(blocks), size), limits.READ_SUBSETS_MAX):
            data = open_blocks(extent, number, {s: blocks[s] for s in slots[: scheme.need]})
            if data is not None and checks.agree(scheme, {s: blocks[s] for s in slots}):
                found.append(frozenset(slots))
        if found:
            fewest = min(len(slots & unverified) for slots in found)
            best = [slots for slots in found if len(slots & unverified) == fewest]
            return best[0] if len(best) == 1 else frozenset()
    return frozenset()
