"""An order that only looks like a true one neither gains that order's standing nor displaces it."""

import asyncio
from dataclasses import replace

import pytest
from biscuit_auth import BlockBuilder

from reknit_cluster import limits
from reknit_cluster.auth import grant_tokens
from reknit_cluster.errors import Forbidden, Unauthenticated
from reknit_cluster.rpc import methods
from reknit_protos.node_pb2 import RevocationList
from reknit_protos.transport_pb2 import Revocation
from tests.support.access import issue, read_at, stored_label
from tests.support.clusters.governed import Governed
from tests.support.clusters.processes import NODES
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.governance import signed
from tests.support.grafting import under_a_grant, under_an_unsigned_grant
from tests.support.revoking import assert_dead, id_of, offline, revoke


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


async def test_rule_8_a_twin_that_is_dropped_takes_no_true_revocation_with_it(tmp_path):
    async with Governed(tmp_path) as cluster:
        label, founding = await stored_label(cluster), cluster.founding
        grant, key = founding.grant(read=["other/"])
        grant = signed(grant, founding.alice, founding.bob)
        by_itself, by_an_admin = offline(cluster, "app/"), offline(cluster, "app/")
        for stolen in (by_itself, by_an_admin):
            order = cluster.tokens.for_revocation(stolen, id_of(cluster, stolen))
            twin = Revocation(order=under_a_grant(order, grant, key))
            for node in NODES:
                await cluster.link("gateway", node).call(methods.REVOKE_AT_NODE, twin)
        await revoke(cluster, by_itself, by_itself)
        await revoke(cluster, by_an_admin)
        thiefs = grant_tokens.mint(grant, key)
        await revoke(cluster, thiefs, thiefs)
        await assert_dead(cluster, label, by_itself, by_an_admin)


@on_virtual_clock
async def test_votes_for_an_id_and_for_its_dated_form_count_together(cluster):
    label = await stored_label(cluster)
    info, victim = await issue(cluster, read=["app/"])
    _, parent = await issue(cluster, admin=[""])
    first, second = [(await issue(cluster, parent, admin=[""]))[1] for _ in range(2)]
    await cluster.stop("coordinator", "node-4", "node-5")
    for node, admin, named in zip(
        NODES, (first, second, second), (info.dated_id, info.id, info.id), strict=False
    ):
        order = Revocation(order=cluster.tokens.for_revocation(admin, named))
        await cluster.link("gateway", node).call(methods.REVOKE_AT_NODE, order)
    await revoke(cluster, parent)
    await cluster.start("coordinator", "node-4", "node-5")
    await asyncio.sleep(2 * limits.REVOCATIONS_POLL_S)
    await assert_dead(cluster, label, victim, at=["node-4", "node-5"])
