"""The roster's JSON in the lease row is shared with coordinators of other releases."""

import pytest

from reknit_cluster import limits
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.model.manifest import Member
from reknit_coordinator.nodes.state import NodeState

FROM_RELEASE_0_1 = {
    "up": True,
    "why_down": "",
    "address": "node-1:7000",
    "run": "first",
    "full": True,
    "free_bytes": 7,
    "lies": limits.LIES_MAX,
    "has_history": True,
    "has_foreign_seal": True,
}


@pytest.mark.parametrize("added", [{}, {"awaits_revocations": True}])
def test_a_node_is_mirrored_under_the_keys_that_other_releases_use(added):
    node = NodeState(Member(Identity("c", Role.NODE, "node-1"), "g", 1))
    node.mirror(FROM_RELEASE_0_1 | added)
    assert node.mirrored() == {**FROM_RELEASE_0_1, "awaits_revocations": False, **added}
    shown = node.to_wire()
    assert (shown.up, shown.address, shown.full, shown.lying) == (True, "node-1:7000", True, True)
