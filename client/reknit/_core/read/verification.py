"""Reads every share of a version, and tells the coordinator which are wrong.

Only a client can do this, because only it may see the tags. Its report starts a blind check. With a
token that may also write the name, it settles what that check cannot: which share is wrong, when
too few others are left to outvote it.
"""

from collections.abc import Mapping
from functools import partial
from itertools import combinations, islice

from reknit._core.cluster import Cluster
from reknit._core.node_calls import NodeCalls
from reknit._core.read.decoding import open_blocks
from reknit._core.read.fetch import Fetch
from reknit_cluster import limits
from reknit_cluster.auth.tokens import Operation
from reknit_cluster.model.labels import Extent
from reknit_cluster.model.manifest import Member
from reknit_cluster.rpc import methods
from reknit_coding.protocols import checks
from reknit_coding.protocols.read import read_plan
from reknit_protos.coordinator_pb2 import ReadReport
from reknit_protos.node_pb2 import Block, ShareAccess


async def verify(
    cluster: Cluster,
    token: str,
    extent: Extent,
    addresses: Mapping[Member, str],
    unverified: frozenset[int],
) -> None:
    label = extent.label
    right, wrong = list(addresses), list[Member]()
    for number in range(extent.blocks):
        async with cluster.segments_read:
            blocks = await _blocks(cluster, Fetch(cluster, token, extent, addresses, number), right)
            agreeing = await cluster.runtime.offload(
                partial(_right_slots, extent, number, blocks, unverified)
            )
        if not agreeing:
            return
        wrong += [node for node in right if node.slot in blocks and node.slot not in agreeing]
        right = [node for node in right if node.slot in agreeing]

    is_whole = len(right) == label.scheme.n and cluster.may(token, Operation.WRITE, label.name)
    for node in right if is_whole else ():
        access = ShareAccess(
            token=cluster.tokens.narrow(token, node.identity), label=label.to_wire(), slot=node.slot
        )
        await cluster.link(node, addresses[node]).call(methods.DROP_DISPLACED, access)
    report = ReadReport(
        token=cluster.for_coordinator(token),
        label=label.to_wire(),
        right=[node.slot for node in right],
        wrong=[node.slot for node in wrong],
        displaced_dropped=is_whole,
    )
    await cluster.ask(methods.REPORT_READ, report)


async def _blocks(cluster: Cluster, fetch: Fetch, nodes: list[Member]) -> dict[int, bytes]:
    blocks = {}
    with NodeCalls[Block](cluster, large=True) as calls:
        for node in nodes:
            calls.start(node, fetch.begin)
        while calls.waiting:
            for node, outcome in (await calls.outcomes()).items():
                if isinstance(data := fetch.data_of(node, outcome), bytes):
                    blocks[node.slot] = data
    return blocks


def _right_slots(
    extent: Extent, number: int, blocks: Mapping[int, bytes], unverified: frozenset[int]
) -> frozenset[int]:
    """Return the largest set of blocks that are one codeword with a good tag, if only one is.

    A good tag alone is not enough: an error that changes only the keys leaves the message right.
    Of two such sets, the one with fewer unverified shares wins.
    """
    scheme = extent.label.scheme
    for size in range(len(blocks), scheme.need - 1, -1):
        found = []
        for slots in islice(combinations(sorted(blocks), size), limits.READ_SUBSETS_MAX):
            readers = slots[: scheme.need]
            plan = read_plan(scheme, readers)
            is_tagged = open_blocks(extent, number, plan, [blocks[s] for s in readers]) is not None
            if is_tagged and checks.agree(scheme, {slot: blocks[slot] for slot in slots}):
                found.append(frozenset(slots))
        if found:
            fewest = min(len(slots & unverified) for slots in found)
            best = [slots for slots in found if len(slots & unverified) == fewest]
            return best[0] if len(best) == 1 else frozenset()
    return frozenset()
