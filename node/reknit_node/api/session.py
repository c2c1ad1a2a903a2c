"""Ties a node to one scheduler (the coordinator in charge) at a time.

A scheduler that was paused and then replaced may still send orders. A stale order to refresh would
erase the shares of a newer refresh that the new scheduler has just committed, and a stale record
could describe a commit that the catalog has lost. So every order and record must carry the random
id of the node's current heartbeat stream, which only the coordinator on that stream knows.
"""

from reknit_cluster.errors import Refused


class Session:
    """The id of the node's current heartbeat stream. `Node` draws a new one for each stream."""

    def __init__(self, node: str) -> None:
        self.id, self._node = b"", node

    def require(self, given: bytes) -> None:
        if not given or given != self.id:
            raise Refused(f"{self._node} takes orders only from the coordinator that it reports to")
