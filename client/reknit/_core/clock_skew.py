"""Compares the services' clocks with this client's, and adds the result to a status."""

from reknit._core.cluster import Cluster
from reknit_cluster.limits import CLOCK_AHEAD_MAX_S
from reknit_cluster.model.clocks import offsets_from_median, skew_warnings
from reknit_cluster.model.manifest import DEFAULT_PROFILE, write_quorum
from reknit_protos.coordinator_pb2 import Status


def judge_clocks(status: Status, cluster: Cluster) -> dict[str, float]:
    """Add clock warnings to a status that has just arrived, and correct `health` and `writable`.

    A service whose clock is too far ahead of this client's refuses the client's short-lived tokens,
    so it cannot take writes. Returns how many seconds each clock is ahead of the median clock.
    """
    if not status.now:  # A coordinator of release 0.1 does not report its time.
        return {}
    me, manifest = cluster.credentials.identity.name, cluster.manifest
    lead_s = status.now - cluster.runtime.now()
    ahead_s = {node.name: lead_s + node.clock_ahead_s for node in status.nodes if node.up}
    offsets = offsets_from_median(ahead_s | {status.scheduler: lead_s, me: 0})
    status.warnings.extend(skew_warnings(offsets))
    refusing = {name for name, seconds in ahead_s.items() if seconds > CLOCK_AHEAD_MAX_S}
    if refusing or lead_s > CLOCK_AHEAD_MAX_S:
        usable = {node.name for node in status.nodes if node.up and not node.full} - refusing
        status.health = "degraded" if status.health == "healthy" else status.health
        status.writable &= lead_s <= CLOCK_AHEAD_MAX_S and any(
            sum(node.name in usable for node in nodes)
            >= write_quorum(manifest.profile(DEFAULT_PROFILE, group))
            for group, nodes in manifest.groups.items()
            if group not in manifest.draining
        )
    return offsets
