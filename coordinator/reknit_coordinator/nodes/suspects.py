"""The nodes that were blamed for a failed repair, and are left out while they can be spared."""

from collections.abc import Collection, Mapping

from reknit_cluster.limits import SUSPECT_S
from reknit_cluster.runtime import monotonic
from reknit_coordinator.nodes.state import NodeState


class Suspects:
    """Remembers recent failures, each with the nodes that it blamed."""

    def __init__(self) -> None:
        self._failures: list[tuple[Collection[str], Mapping[NodeState, str], float]] = []

    def blame(self, names: Collection[str], present: Mapping[NodeState, str]) -> None:
        """Note a failure. `present` maps each node that was up at the start to its run id."""
        self._failures = [failure for failure in self._failures if failure[2] > monotonic()]
        self._failures.append((names, present, monotonic() + SUSPECT_S))

    def __contains__(self, node: NodeState) -> bool:
        """A failure blames nobody once a node that was present has gone down, which explains it."""
        return any(
            node.name in names
            and until > monotonic()
            and all(other.up and other.liveness.run == run for other, run in present.items())
            for names, present, until in self._failures
        )
