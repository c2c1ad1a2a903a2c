"""Where a version is, as the coordinator said and our own manifest allows."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from reknit_cluster.limits import SMALL_BYTES
from reknit_cluster.model.labels import Extent
from reknit_cluster.model.manifest import Manifest, Member
from reknit_coding.protocols.read import has_cheap_read
from reknit_protos.coordinator_pb2 import Location, Reader


class Way(NamedTuple):
    """Which nodes to ask. Many versions share one, so it is never changed."""

    readers: Mapping[Member, str]
    """Each node's address, in the order in which to ask them."""
    holders: Mapping[Member, str]
    """Those of them that are up, and thought to hold the share."""
    unverified: frozenset[int]
    lying: frozenset[int]
    """The order shows this too, but ways that differ only in their order are equal."""

    @classmethod
    def from_wire(cls, listed: Sequence[Reader], group: str, manifest: Manifest) -> "Way":
        nodes = {node.slot: node for node in manifest.nodes_of(group)}
        known = {node: reader for reader in listed if (node := nodes.pop(reader.slot, None))}
        return cls(
            {node: reader.address for node, reader in known.items()},
            {node: reader.address for node, reader in known.items() if reader.ready},
            frozenset(reader.slot for reader in known.values() if reader.unverified),
            frozenset(reader.slot for reader in known.values() if reader.lying),
        )

    def through(self, names: Collection[str]) -> "Way":
        readers = {node: address for node, address in self.readers.items() if node.name in names}
        holders = {node: address for node, address in self.holders.items() if node in readers}
        return Way(readers, holders, self.unverified & {node.slot for node in readers}, self.lying)


class Whereabouts(NamedTuple):
    version: int
    extent: Extent
    way: Way
    in_doubt: bool
    is_plain: bool
    """It is read by asking `need` nodes for one small block each."""

    @classmethod
    def of(cls, location: Location, extent: Extent, way: Way) -> "Whereabouts":
        scheme = extent.label.scheme
        is_plain = (
            extent.blocks == 1
            and extent.width * max(scheme.alpha, scheme.message) <= SMALL_BYTES
            and len(way.holders) >= scheme.need
            and not (location.in_doubt or has_cheap_read(scheme))
        )
        return cls(location.version, extent, way, location.in_doubt, is_plain)
