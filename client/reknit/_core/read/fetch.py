"""Asks nodes for their blocks of one segment, and checks the size of what they send."""

from collections.abc import Awaitable, Mapping

from reknit._core.cluster import Cluster
from reknit_cluster import limits
from reknit_cluster.errors import ReknitError, ShareUnusable
from reknit_cluster.model.labels import Extent
from reknit_cluster.model.manifest import Member
from reknit_cluster.rpc import methods
from reknit_coding.protocols.read import cheap_projections
from reknit_coding.schemes.scheme import Slots
from reknit_protos.node_pb2 import Block, ReadBlockRequest


class Fetch:
    def __init__(
        self,
        cluster: Cluster,
        token: str,
        extent: Extent,
        addresses: Mapping[Member, str],
        number: int,
        *,
        readers: Slots = (),
        displaced: bool = False,
    ) -> None:
        """With `readers`, each sends only its part for the scheme's cheap read."""
        self._cluster, self._token, self._addresses = cluster, token, addresses
        self._number, self._readers, self._displaced = number, readers, displaced
        self._label, self._scheme = extent.label, extent.label.scheme
        self._width = extent.width_of(number)
        self._block_bytes = self._width * self._scheme.alpha

    def begin(self, node: Member) -> Awaitable[Block]:
        access = (request := ReadBlockRequest()).access
        access.token, access.slot = (
            self._cluster.tokens.narrow(self._token, node.identity),
            node.slot,
        )
        self._label.fill(access.label)
        if self._number or self._readers or self._displaced:
            request.index, request.displaced = self._number, self._displaced
            request.readers.extend(self._readers)
        link = self._cluster.link(node, self._addresses[node])
        if self._block_bytes <= limits.SMALL_BYTES or self._size(node) <= limits.SMALL_BYTES:
            return link.begin(methods.READ_BLOCK, request)
        return link.call(methods.READ_BLOCK, request, batched=False)

    def data_of(self, node: Member, outcome: Block | ReknitError) -> bytes | ReknitError:
        if isinstance(outcome, ReknitError):
            return outcome
        if len(data := outcome.data) != self._size(node):
            return ShareUnusable(f"{node.name} sent a block of the wrong size")
        return data

    def _size(self, node: Member) -> int:
        if self._readers:
            return self._width * len(cheap_projections(self._scheme, self._readers)[node.slot])
        return self._block_bytes
