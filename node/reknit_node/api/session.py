"""Ties a node to one scheduler at a time.

A scheduler that was paused, and has been replaced, may still send orders. An old order to refresh
would drop the shares of a newer refresh that its successor has just committed, and an old record
could be of a commit that the catalog has lost. So each must have the random id of the node's
present heartbeats, known only to the coordinator that hears them.
"""

from reknit_cluster.errors import Refused


class Session:
    def __init__(self, node: str) -> None:
        self.id, self._node = b"", node

    def require(self, given: bytes) -> None:
        if not given or given != self.id:
            raise Refused(f"{self._node} takes orders only from the coordinator that it reports to")
