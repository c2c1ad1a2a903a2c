"""The nodes that were blamed for a failed attempt, and are left out while they can be spared."""

from collections.abc import Collection, Mapping

from reknit_cluster.limits import SUSPECT_S
from reknit_cluster.runtime import monotonic
from reknit_coordinator.nodes.state import NodeState


class Suspects:
    def __init__(self) -> None:
        self._failures: list[tuple[Collection[str], Mapping[NodeState, str], float]] = []

    def blame(self, names: Collection[str], present: Mapping[NodeState, str]) -> None:
        """`present` has each node that was up when the attempt began, with its run."""
        self._failures = [failure for failure in self._failures if failure[2] > monotonic()]
        self._failures.append((names, present, monotonic() + SUSPECT_S))

    def __contains__(self, node: NodeState) -> bool:
        """If some node has gone down since, that explains the failure, and clears the others."""
        return any(
            node.name in names
            and until > monotonic()
            and all(other.up and other.liveness.run == run for other, run in present.items())
            for names, present, until in self._failures
        )
