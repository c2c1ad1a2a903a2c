"""Builds the request for one node's block of a segment, and knows how large the answer must be."""

from collections.abc import Awaitable, Mapping

from reknit._core.cluster import Cluster
from reknit_cluster.model.labels import Extent
from reknit_cluster.model.manifest import Member
from reknit_cluster.rpc import methods
from reknit_coding.protocols.read import cheap_projections
from reknit_protos.node_pb2 import Block, ReadBlockRequest


class Fetch:
    """What to fetch: segment `number` of one version and epoch, from the nodes in `addresses`.

    With `cheap`, all the nodes are asked, and each sends only a part of its block, which in some
    schemes takes less traffic in total. With `displaced`, a node sends the share that a check has
    set aside, if it has one.
    """

    def __init__(
        self,
        cluster: Cluster,
        token: str,
        extent: Extent,
        addresses: Mapping[Member, str],
        number: int,
        *,
        cheap: bool = False,
        displaced: bool = False,
    ) -> None:
        self.cluster, self.extent, self.addresses, self.number = cluster, extent, addresses, number
        self._token, self._displaced = token, displaced
        self._cheap_slots = tuple(sorted(node.slot for node in addresses)) if cheap else ()
        self.block_bytes = extent.width_of(number) * extent.label.scheme.alpha
        self.is_large = self.block_bytes > cluster.runtime.limits.small_bytes

    def begin(self, node: Member) -> Awaitable[Block]:
        """Send the request to one node. Only requests for small answers are batched."""
        access = (request := ReadBlockRequest()).access
        access.token = self.cluster.tokens.narrow(self._token, node.identity)
        access.slot = node.slot
        self.extent.label.fill(access.label)
        if self.number or self._cheap_slots or self._displaced:
            request.index, request.displaced = self.number, self._displaced
            request.readers.extend(self._cheap_slots)
        link = self.cluster.link(node, self.addresses[node])
        if self.is_large and self.answer_bytes(node) > self.cluster.runtime.limits.small_bytes:
            return link.call(methods.READ_BLOCK, request, batched=False)
        return link.begin(methods.READ_BLOCK, request)

    def answer_bytes(self, node: Member) -> int:
        """Return the size of a correct answer from this node."""
        if not self._cheap_slots:
            return self.block_bytes
        projection = cheap_projections(self.extent.label.scheme, self._cheap_slots)[node.slot]
        return self.extent.width_of(self.number) * len(projection)
