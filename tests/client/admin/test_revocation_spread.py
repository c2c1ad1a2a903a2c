"""What a service that missed a revocation believes of the nodes, and when."""

import asyncio
from contextlib import suppress

import pytest

from reknit._core.admin.revoking import revoke_token
from reknit_cluster.auth.access import Operation
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import Unauthenticated, Unavailable
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.revocation_sync import RevocationSync, Round
from reknit_protos.node_pb2 import RevocationList
from reknit_protos.transport_pb2 import Revocation
from tests.support.access import issue, read_at, stored_label
from tests.support.clusters.processes import NODES
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.revoking import (
    assert_dead,
    id_of,
    named_by,
    offline,
    renew_credentials,
    revoke,
    withhold_revocations,
)
from tests.support.waiting import eventually


async def cut_off(_):
    raise Unavailable("cut off")


@on_virtual_clock
async def test_a_node_that_was_away_asks_the_others_before_it_serves(cluster):
    label = await stored_label(cluster)
    _, admin = await issue(cluster, admin=[""])
    tokens = [offline(cluster, "") for _ in range(3)]
    withhold_revocations(cluster)
    await cluster.stop("node-1")
    assert list((await revoke(cluster, tokens[0], admin)).unconfirmed) == ["node-1"]
    await revoke(cluster, admin)  # Only the nodes now vouch for this admin's orders.
    await revoke(cluster, tokens[1], tokens[1])
    await cluster.start("node-1")
    await assert_dead(cluster, label, *tokens[:2], at=["node-1"])

    await cluster.stop("node-1", "node-2", "node-3", "node-4")
    with pytest.raises(Unavailable, match="has reached node-5, but 3 nodes"):
        await revoke(cluster, tokens[2])
    await cluster.start("node-1")
    with pytest.raises(Unavailable, match="too few other nodes"):
        await read_at(cluster, "node-1", label, tokens[2])
    await cluster.start("node-2")
    await assert_dead(cluster, label, tokens[2], at=["node-1", "node-2"])


@on_virtual_clock
async def test_nodes_that_cannot_reach_their_peers_are_not_reported_as_well(cluster):
    await cluster.stop("node-1", "node-2")
    cluster.hooks = {(node, methods.LIST_REVOCATIONS): cut_off for node in NODES}
    await cluster.start("node-1", "node-2")
    status = await cluster.until(lambda s: sum(n.awaits_revocations for n in s.nodes) == 2)
    assert (status.health, status.writable) == ("degraded", False)
    assert "node-1 has reached too few other nodes" in status.nodes[0].problem
    with pytest.raises(Unavailable, match="node-2 has reached too few other nodes"):
        await cluster.client.require_writable()

    cluster.hooks.clear()
    await cluster.healthy()
    await cluster.put("key", b"value")


@on_virtual_clock
async def test_hide_nodes_cannot_revoke_a_token_by_listing_it(cluster, monkeypatch):
    await stored_label(cluster)
    _, dead_admin = await issue(cluster, admin=[""])
    await revoke(cluster, dead_admin)
    target = id_of(cluster, cluster.token)
    order = cluster.tokens.for_revocation(dead_admin, target)
    for liar in ("node-4", "node-5"):
        listing = RevocationList(digest="new", ids=[target], orders=[order])
        monkeypatch.setattr(
            cluster.nodes[liar]._revocations._sync, "listing", lambda _, x=listing: x
        )
    await cluster.stop("coordinator", "node-1", "node-2")
    await cluster.start("coordinator", "node-1", "node-2")
    await cluster.healthy()
    assert await cluster.get("app/key", only=NODES[:3]) == b"value"


def list_falsely(cluster, monkeypatch, node, *orders):
    listing = RevocationList(digest="false", orders=orders)
    monkeypatch.setattr(cluster.nodes[node]._revocations._sync, "listing", lambda _: listing)


@on_virtual_clock
async def test_a_revoked_admin_is_not_obeyed_by_services_that_were_away(cluster, monkeypatch):
    await stored_label(cluster)
    _, dead_admin = await issue(cluster, admin=[""])
    await cluster.stop("coordinator", "node-1")
    await revoke(cluster, dead_admin)
    order = cluster.tokens.for_revocation(dead_admin, id_of(cluster, cluster.token))
    list_falsely(cluster, monkeypatch, "node-5", order)
    for node in NODES[:4]:  # The liar's list comes first.
        cluster.hooks[node, methods.LIST_REVOCATIONS] = lambda _: asyncio.sleep(0.2)
    await cluster.start("coordinator", "node-1")
    for server, method in (("coordinator", methods.REVOKE), ("node-1", methods.REVOKE_AT_NODE)):
        with pytest.raises((Unauthenticated, Unavailable)):
            await cluster.link("gateway", server).call(method, Revocation(order=order))
    await cluster.healthy()
    for service in ("coordinator", "node-1"):
        assert named_by(cluster.credentials(service)) == {id_of(cluster, dead_admin)}


@pytest.mark.parametrize("lost", [["node-3"], ["node-2", "node-3"]])
@on_virtual_clock
async def test_a_revocation_outlives_its_revoker_or_status_warns(cluster, lost):
    label = await stored_label(cluster)
    token, rights = offline(cluster, ""), [(Operation.ADMIN, "")]
    admin = cluster.tokens.derive(cluster.token, rights, cluster.runtime.now() + 600)
    await cluster.stop("coordinator", "node-4", "node-5")
    await revoke(cluster, token, admin)
    cluster.runtime.ahead_s = 700
    await cluster.wipe(*lost)
    renew_credentials(cluster, *lost)
    await cluster.start("coordinator", *lost, "node-4", "node-5")
    await cluster.healthy()
    if len(lost) > 1:
        warning = f"the token {id_of(cluster, token)} is revoked only at node-1"
        await cluster.until(lambda status: warning in str(status.warnings))
        await revoke(cluster, token)
    await eventually(lambda: all(cluster.credentials(node).revoked.ids for node in NODES))
    await assert_dead(cluster, label, token)
    await cluster.until(lambda status: "revoked" not in str(status.warnings))


@on_virtual_clock
async def test_a_peer_that_hangs_does_not_keep_a_node_from_serving(cluster):
    is_asked, is_given_up = asyncio.Event(), asyncio.Event()

    async def hang(_):
        is_asked.set()
        await is_given_up.wait()

    await cluster.stop(*NODES[:4])
    cluster.hooks["node-5", methods.LIST_REVOCATIONS] = hang
    await cluster.start("node-1")
    await is_asked.wait()
    await cluster.start(*NODES[1:4])
    await eventually(cluster.nodes["node-1"].is_serving)
    is_given_up.set()


@on_virtual_clock
async def test_a_coordinator_asks_the_nodes_before_it_obeys_an_admin(cluster):
    await stored_label(cluster)
    _, dead_admin = await issue(cluster, admin=[""])
    cluster.hooks["coordinator", methods.REVOKE] = cut_off
    for node in NODES:
        cluster.hooks[node, methods.LIST_REVOCATIONS] = lambda _: asyncio.sleep(0.7)
    await revoke(cluster, dead_admin)
    del cluster.hooks["coordinator", methods.REVOKE]
    with pytest.raises(Unauthenticated, match="revoked"):
        await revoke(cluster, cluster.token, dead_admin)
    assert named_by(cluster.credentials("coordinator")) == {id_of(cluster, dead_admin)}


@on_virtual_clock
async def test_an_admin_that_signed_out_loses_to_no_liar(cluster, monkeypatch):
    await stored_label(cluster)
    _, admin = await issue(cluster, admin=[""])
    await cluster.stop("coordinator", "node-1", "node-2")
    await revoke(cluster, admin, admin)
    order = cluster.tokens.for_revocation(admin, id_of(cluster, cluster.token))
    list_falsely(cluster, monkeypatch, "node-5", order)
    await cluster.stop("node-3")
    await cluster.start("coordinator", "node-1", "node-2")
    await eventually(cluster.nodes["node-1"].is_serving)
    assert named_by(cluster.credentials("node-1")) == {id_of(cluster, admin)}


@on_virtual_clock
async def test_rule_8_the_coordinator_has_what_all_the_nodes_lost(cluster):
    label = await stored_label(cluster)
    await revoke(cluster, token := offline(cluster, ""), token)
    await cluster.stop(*NODES)
    renew_credentials(cluster, *NODES)
    for node in NODES:
        (cluster.data(node) / "revocation-orders").unlink()
    await cluster.start(*NODES)
    await assert_dead(cluster, label, token)


@pytest.mark.limits(revocation_order_bytes_max=2000)
@on_virtual_clock
async def test_a_full_admins_newest_orders_are_kept_for_the_peers(cluster):
    await cluster.stop("coordinator")
    for token_id in (ids := [f"{number:024x}" for number in range(6)]):
        await revoke_token(cluster.client.cluster, cluster.token, token_id)
    revoked = cluster.credentials("node-1").revoked
    kept = [token_id for token_id, _ in revoked.orders]
    assert (revoked.ids, kept) == (set(ids), ids[-len(kept) :])
    assert 0 < len(kept) < len(ids)


@on_virtual_clock(profiles=["default=shamir:n=2,need=2"])
async def test_a_coordinator_that_hears_too_few_nodes_still_refuses_the_token(cluster):
    _, token = await issue(cluster, write=[""])
    await cluster.stop("node-2")
    assert len((await revoke(cluster, token)).unconfirmed) == 2
    with pytest.raises(Unauthenticated, match="revoked"):
        await cluster.client.status(token)


@pytest.mark.parametrize("is_own", [False, True])
@on_virtual_clock
async def test_one_honest_node_is_enough_to_stop_a_token(cluster, is_own):
    label = await stored_label(cluster)

    async def is_refused():
        with suppress(Unauthenticated):
            await read_at(cluster, "node-4", label, token)
            return False
        return True

    token = offline(cluster, "")
    cluster.hooks = {(node, methods.LIST_REVOCATIONS): cut_off for node in NODES[:2]}
    cluster.hooks["coordinator", methods.REVOKE] = cut_off
    cluster.hooks["node-4", methods.REVOKE_AT_NODE] = cut_off
    await cluster.stop("node-5")
    await revoke(cluster, token, token if is_own else None)
    await eventually(is_refused)


@on_virtual_clock
async def test_a_late_liar_stores_no_dead_admins_order(cluster):
    """The other nodes answered this round before the admin was revoked."""
    credentials = cluster.credentials("coordinator")
    sync = RevocationSync(credentials, cluster.network("coordinator"), cluster.runtime)
    tokens = Tokens(cluster, cluster.runtime.now, credentials.revoked)
    members, (_, admin) = cluster.manifest.members, await issue(cluster, admin=[""])
    await revoke(cluster, admin)
    order = cluster.tokens.for_revocation(admin, id_of(cluster, cluster.token))
    await sync.note(members["node-5"], RevocationList(digest="false", orders=[order]))
    await sync.judge(Round(answered=set(members.values())))
    assert not named_by(credentials)

    await sync.pull({members[node]: cluster.addresses[node] for node in NODES[:4]})
    assert named_by(credentials) == {id_of(cluster, admin)}
    assert not credentials.revoked.provisional
    tokens.authorize(cluster.narrowed("coordinator"), cluster.manifest.coordinator, Operation.ADMIN)
