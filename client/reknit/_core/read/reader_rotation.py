"""A client's small reads go to the same nodes for a moment, so that more share each message."""

from collections.abc import Mapping

from reknit._core.read.location import Way, Whereabouts
from reknit_cluster.limits import READ_TURN_S
from reknit_cluster.model.manifest import Member
from reknit_cluster.runtime import monotonic


class Turns:
    """A turn has the order that the coordinator gave its first read, so the load still spreads."""

    def __init__(self) -> None:
        self._turns: dict[str, tuple[Way, float]] = {}

    def readers(self, found: Whereabouts) -> Mapping[Member, str]:
        """Return the version's readers, in the order in which to ask them."""
        group, now = found.extent.label.group, monotonic()
        way, until = self._turns.get(group, (None, now))
        if way != found.way or now >= until:
            self._turns[group] = found.way, now + READ_TURN_S
            return found.way.readers
        return way.readers
