"""Sends a client's small reads to the same nodes for a moment, so that batches are larger."""

from collections.abc import Mapping

from reknit._core.read.location import Location, Readers
from reknit_cluster.limits import READ_TURN_S
from reknit_cluster.model.manifest import Member
from reknit_cluster.runtime import monotonic


class ReaderRotation:
    """Remembers, for each group, the order in which small reads currently ask the nodes.

    The coordinator gives different versions different orders. One of those orders is kept for
    READ_TURN_S and then replaced by the next read's, so over time the load spreads to all nodes.
    """

    def __init__(self) -> None:
        self._current: dict[str, tuple[Readers, float]] = {}

    def addresses(self, location: Location) -> Mapping[Member, str]:
        """Return the addresses of the version's nodes, in the order in which to ask the nodes."""
        group, now = location.extent.label.group, monotonic()
        readers, until = self._current.get(group, (None, now))
        if readers != location.readers or now >= until:
            self._current[group] = location.readers, now + READ_TURN_S
            return location.readers.addresses
        return readers.addresses
