"""Parses and checks the shares that an order lists.

A repair and the checks before and after it list the same shares, so the last result is cached.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest
from reknit_cluster.model.labels import Extent
from reknit_cluster.model.manifest import Manifest
from reknit_protos import shares_pb2
from reknit_protos.node_pb2 import RepairOrder


class OrderShares:
    """The shares that an order lists: distinct, of one group and scheme, and within limits."""

    def __init__(self, listed: Sequence[shares_pb2.Extent], manifest: Manifest) -> None:
        """Raises BadRequest for a repeated share, mixed groups or schemes, or too many blocks."""
        self.shares = shares = tuple([Extent.from_wire(share, manifest) for share in listed])
        if len({(share.label.group, share.label.spec) for share in shares}) != 1:
            raise BadRequest("its shares must all be of this node's group, and of one scheme")
        labels = [share.label.encoded for share in shares]
        if len(set(labels)) != len(shares):
            raise BadRequest("it lists a share twice")
        if sum([share.blocks for share in shares]) > limits.BLOCKS_MAX:
            raise BadRequest("it is too large")
        self.framed = b"".join(
            [
                (len(label) + 8).to_bytes(4) + label + share.width.to_bytes(8)
                for label, share in zip(labels, shares, strict=True)
            ]
        )
        """The shares' labels and widths, encoded as they go into the plan's digest."""


def order_shares(wire: RepairOrder, manifest: Manifest) -> OrderShares:
    if wire.manifest_number != manifest.number:
        raise BadRequest(f"it is for manifest {wire.manifest_number}, not {manifest.number}")
    if not 0 < len(wire.shares) <= limits.REPAIR_SHARES_MAX:
        raise BadRequest(f"it must list 1 to {limits.REPAIR_SHARES_MAX} shares")
    return _parsed(_Key(RepairOrder(shares=wire.shares).SerializeToString(), manifest))


class _Key(NamedTuple):
    """The key of `_parsed`'s cache, which hashes only the length of the encoded list.

    A manifest is not hashable, and hashing a long list would be slow.
    """

    encoded: bytes
    manifest: Manifest

    def __hash__(self) -> int:
        return len(self.encoded)


@lru_cache(1)
def _parsed(key: _Key) -> OrderShares:
    return OrderShares(RepairOrder.FromString(key.encoded).shares, key.manifest)
