"""Asks the coordinator where a version is, and checks the answer against this client's manifest."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from reknit._core.cluster import Cluster
from reknit_cluster.model.labels import Extent
from reknit_cluster.model.manifest import SIGNED_FORMAT, Manifest, Member
from reknit_cluster.rpc import methods
from reknit_coding.protocols.read import has_cheap_read
from reknit_protos import coordinator_pb2 as wire


async def locate(cluster: Cluster, token: str, name: str, version: int) -> wire.Location:
    """Look up a version (0 means the latest). Fetches a newer manifest if the answer needs one."""
    request = wire.LocateRequest(
        token=cluster.for_coordinator(token),
        name=name,
        version=version,
        payload_format=SIGNED_FORMAT,
    )
    answer = await cluster.ask(methods.LOCATE, request)
    if answer.manifest_number > cluster.manifest.number:
        await cluster.refresh()
    return answer


class Readers(NamedTuple):
    """The nodes from which a version can be read. Many cached locations share one instance."""

    addresses: Mapping[Member, str]
    """Each node's address, in the order in which to ask the nodes."""
    holders: Mapping[Member, str]
    """The addresses of the nodes that are up and, according to the catalog, hold their share."""
    unverified: frozenset[int]
    """The slots whose share was rebuilt by a repair and has not passed a check since."""
    lying: frozenset[int]
    """The slots of nodes that were caught sending wrong shares.

    These nodes come last in `addresses`, but `==` ignores a mapping's order. This field makes two
    `Readers` unequal once a node is caught, so that cached locations are not used.
    """

    @classmethod
    def from_wire(cls, listed: Sequence[wire.Reader], group: str, manifest: Manifest) -> "Readers":
        """Parse the coordinator's list, dropping repeated slots and slots not in the manifest."""
        nodes = {node.slot: node for node in manifest.nodes_of(group)}
        known = {node: reader for reader in listed if (node := nodes.pop(reader.slot, None))}
        return cls(
            {node: reader.address for node, reader in known.items()},
            {node: reader.address for node, reader in known.items() if reader.ready},
            frozenset(reader.slot for reader in known.values() if reader.unverified),
            frozenset(reader.slot for reader in known.values() if reader.lying),
        )


class Location(NamedTuple):
    """Where one version's shares are, and what label and size the shares have."""

    version: int
    extent: Extent
    readers: Readers
    in_doubt: bool
    """Whether the coordinator wants a client to read every share and report the wrong ones."""
    is_simple: bool
    """Whether the version can be read by asking `need` nodes for one small block each."""

    @classmethod
    def of(
        cls, answer: wire.Location, extent: Extent, readers: Readers, small_bytes: int
    ) -> "Location":
        scheme = extent.label.scheme
        is_simple = (
            extent.blocks == 1
            and extent.width * max(scheme.alpha, scheme.message) <= small_bytes
            and len(readers.holders) >= scheme.need
            and not (answer.in_doubt or has_cheap_read(scheme))
        )
        return cls(answer.version, extent, readers, answer.in_doubt, is_simple)
