"""Tracks the nodes blamed for a failed repair, so that the next attempts can do without them."""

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
        """Say whether a recent failure is blamed on this node.

        The blame lapses if any node that was up has since stopped or restarted, because that is the
        likelier cause.
        """
        return any(
            node.name in names
            and until > monotonic()
            and all(other.up and other.liveness.run == run for other, run in present.items())
            for names, present, until in self._failures
        )
