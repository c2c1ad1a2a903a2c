"""An order that only looks like a true one neither gains that order's standing nor displaces it."""

from dataclasses import replace

import pytest
from biscuit_auth import BlockBuilder

from reknit_cluster.auth import grant_tokens
from reknit_cluster.errors import Forbidden, Unauthenticated
from reknit_cluster.rpc import methods
from reknit_protos.node_pb2 import RevocationList
from reknit_protos.transport_pb2 import Revocation
from tests.support.access import issue, read_at, stored_label
from tests.support.clusters.governed import Governed
from tests.support.governance import signed
from tests.support.grafting import under_an_unsigned_grant
from tests.support.revoking import assert_dead, id_of, revoke


async def test_rule_19_a_prefix_admin_cannot_widen_an_order_by_changing_its_first_block(cluster):
    label = await stored_label(cluster)
    _, victim = await issue(cluster, read=[""], admin=[""])
    _, admin = await issue(cluster, admin=["team/"])
    only_an_expiry = BlockBuilder("check if time($time), $time < 2090-01-01T00:00:00Z;")
    admin = cluster.tokens._append(admin, only_an_expiry)
    order = cluster.tokens.for_revocation(admin, id_of(cluster, victim))
    twin = under_an_unsigned_grant(order, "")
    assert cluster.tokens.read_order(twin).prefixes == ("",)
    coordinator = cluster.link("gateway", "coordinator")
    with pytest.raises(Forbidden):
        await coordinator.call(methods.REVOKE, Revocation(order=order))
    with pytest.raises(Unauthenticated):
        await coordinator.call(methods.REVOKE, Revocation(order=twin))
    assert id_of(cluster, victim) not in cluster.credentials("coordinator").revoked
    await read_at(cluster, "node-1", label, victim)


@pytest.mark.parametrize("twin_is", ["under another grant", "without signatures"])
async def test_rule_8_one_node_cannot_hide_a_revocation_behind_a_shorter_twin(tmp_path, twin_is):
    async with Governed(tmp_path) as cluster:
        label, founding = await stored_label(cluster), cluster.founding
        grant, key = founding.grant(read=["app/"])
        victim = grant_tokens.mint(signed(grant, founding.alice, founding.bob), key)
        if twin_is == "under another grant":
            _, victim = await issue(cluster, read=["app/"])
        await cluster.stop("coordinator", "node-1", "node-2")
        await revoke(cluster, victim, victim)
        if twin_is == "under another grant":
            (order,) = cluster.credentials("node-5").revoked.orders.values()
            twin = under_an_unsigned_grant(order.text, "other/")
        else:
            unsigned = grant_tokens.mint(replace(grant, signatures={}), key)
            twin = cluster.tokens.for_revocation(unsigned, grant.id)
        lie = RevocationList(digest="false", orders=[twin])
        cluster.nodes["node-5"]._revocations._sync.listing = lambda _: lie
        await cluster.stop("node-4")
        await cluster.start("coordinator", "node-1", "node-2")
        await assert_dead(cluster, label, victim, at=["node-1", "node-2"])
