"""Chooses the group for a new version."""

from bisect import bisect_right
from itertools import accumulate

from reknit._core.cluster import Cluster
from reknit_cluster.model.manifest import write_quorum


def choose_group(cluster: Cluster, profile: str) -> str:
    """Draw a group at random, weighted by free space, so that the groups fill up together.

    A group with a node that is down or full is chosen only if no complete group offers the profile.
    """
    manifest = cluster.manifest
    first, *others = groups = manifest.groups_for(profile)
    if not others:
        return first
    ranks, room = {}, {}
    for group in groups:
        states = [cluster.state(node) for node in manifest.nodes_of(group)]
        usable = [state.free_bytes for state in states if state.up and not state.full]
        has_quorum = len(usable) >= write_quorum(manifest.profile(profile, group))
        ranks[group] = has_quorum, len(usable) == len(states)
        # A group's room is that of its fullest node, since every node gets a share.
        room[group] = max(1, min(usable, default=0))
    best = [group for group in groups if ranks[group] == max(ranks.values())]
    ends = list(accumulate(room[group] for group in best))
    return best[bisect_right(ends, int.from_bytes(cluster.runtime.random(16)) % ends[-1])]
