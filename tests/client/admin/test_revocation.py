"""Any live token can be revoked, and stays so, whatever is down, lost or restored."""

from contextlib import suppress

import pytest

from reknit._core.admin.revoking import revoke_token
from reknit._core.admin.token_admin import list_tokens
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import Conflict, Forbidden, NotFound, Unauthenticated, Unavailable
from reknit_cluster.rpc import methods
from reknit_protos.transport_pb2 import Revocation
from tests.support import catalogs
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
)
from tests.support.waiting import eventually


@on_virtual_clock
async def test_any_id_can_be_revoked_and_the_listed_dead_are_counted(cluster):
    label = await stored_label(cluster)
    _, parent = await issue(cluster, read=[""])
    children = [(await issue(cluster, parent, read=["app/"]))[1] for _ in range(3)]
    await revoke(cluster, children[0])
    assert (await revoke(cluster, parent))[1:] == (True, 2, {})
    assert all(info.revoked for info in await list_tokens(cluster.client.cluster, cluster.token))

    _, forgotten = await issue(cluster, read=[""])
    await catalogs.lose(cluster)
    await cluster.start("coordinator")
    await cluster.healthy()
    unlisted = [forgotten, offline(cluster, ""), cluster.authority.issue_token()]
    for token in unlisted:
        assert await cluster.client.get(token, "app/key") == b"value"
        assert (await revoke(cluster, token)).listed is False
        with pytest.raises(Unauthenticated, match="revoked"):
            await cluster.client.page(token)
    await assert_dead(cluster, label, parent, *children, *unlisted)
    with pytest.raises(NotFound, match="24 hex digits"):
        await revoke_token(cluster.client.cluster, cluster.token, "key")


@on_virtual_clock
async def test_rule_8_revocations_reach_the_nodes_with_the_coordinator_down(cluster):
    label = await stored_label(cluster)
    tokens = [(await issue(cluster, read=["app/"]))[1] for _ in range(3)]
    _, prefix_admin = await issue(cluster, admin=["app/"])
    await cluster.stop("coordinator")
    cluster.client = cluster.new_client()  # It knows only the addresses saved on disk.
    with pytest.raises(Conflict, match="no list of tokens confirms"):
        await revoke(cluster, tokens[1], prefix_admin)
    for token, by in ((tokens[0], cluster.token), (tokens[2], tokens[2])):
        outcome = await revoke(cluster, token, by)
        assert outcome.descendants is None
        assert [name[:15] for name in outcome.unconfirmed] == ["the coordinator"]
    await assert_dead(cluster, label, *tokens)

    await cluster.start("coordinator")
    for token in tokens:  # Each is refused from the very first answer on.
        with pytest.raises(Unauthenticated, match="revoked"):
            await eventually_answered(cluster, token)
    listed = await list_tokens(cluster.client.cluster, cluster.token)
    assert [info.revoked for info in listed] == [True, True, True, False]


async def eventually_answered(cluster, token):
    async def page():
        try:
            return await cluster.client.page(token) is not None
        except Unavailable:
            return False

    await eventually(page)


@on_virtual_clock
async def test_a_prefix_admin_revokes_only_tokens_that_lie_wholly_under_its_prefixes(cluster):
    label = await stored_label(cluster)
    _, admin = await issue(cluster, admin=["app/", "ops/"])
    _, listed_outside = await issue(cluster, read=["app/", "db/"])
    with pytest.raises(Forbidden, match="outside"):
        await revoke(cluster, listed_outside, admin)
    inside, outside = offline(cluster, "app/k", "ops/"), offline(cluster, "ap")
    narrowed = cluster.tokens.derive(outside, [(Operation.READ, "app/")], 2**32)
    for token in (inside, outside, cluster.token):
        with pytest.raises(Conflict, match="recorded, but holds only if") as doubt:
            await revoke(cluster, token, admin)
        assert doubt.value.details["only_under"] == ["app/", "ops/"]
    await assert_dead(cluster, label, inside)
    for token in (listed_outside, outside, narrowed, cluster.token):
        assert await cluster.client.get(token, "app/key") == b"value"


@on_virtual_clock
async def test_nothing_that_a_node_was_shown_can_be_made_into_an_order(cluster):
    label = await stored_label(cluster)
    _, reader = await issue(cluster, read=[""])
    _, dead_admin = await issue(cluster, admin=[""])
    await revoke(cluster, dead_admin)
    target, tokens = id_of(cluster, cluster.token), cluster.tokens
    shown = [
        cluster.narrowed("node-1"),
        tokens.for_move(cluster.token, "terms", 60),
        tokens.for_revocation(cluster.token, "0" * 24),
    ]
    for token in (*shown, reader, dead_admin):
        for server, method in (("node-1", methods.REVOKE_AT_NODE), ("coordinator", methods.REVOKE)):
            for token_id in {target, id_of(cluster, token)} - {
                id_of(cluster, reader),
                id_of(cluster, dead_admin),
            }:
                order = Revocation(order=tokens.for_revocation(token, token_id))
                with pytest.raises((Unauthenticated, Forbidden)):
                    await cluster.link("gateway", server).call(method, order)
    with pytest.raises(Unauthenticated, match="revoked"):
        await revoke(cluster, reader, dead_admin)
    with pytest.raises(Forbidden):  # A revocation order does not carry the revoker's rights.
        await read_at(cluster, "node-1", label, shown[2])
    assert await cluster.client.get(reader, "app/key") == b"value"


@on_virtual_clock
async def test_rule_8_revocations_survive_a_wipe_and_a_restore_with_new_credentials(cluster):
    label = await stored_label(cluster)
    by_admin, by_itself = offline(cluster, ""), offline(cluster, "")
    await revoke(cluster, by_admin)
    await revoke(cluster, by_itself, by_itself)
    await cluster.stop("coordinator", *NODES)
    renew_credentials(cluster, "coordinator", *NODES)
    await cluster.start(*NODES)
    for node in NODES:
        assert {id_of(cluster, by_admin), id_of(cluster, by_itself)} == named_by(
            cluster.credentials(node)
        )
    await cluster.wipe(*NODES)
    await cluster.start("coordinator", *NODES)
    await assert_dead(cluster, label, by_admin, by_itself)


@on_virtual_clock
async def test_a_damaged_copy_in_the_data_folder_is_written_anew(cluster):
    label = await stored_label(cluster)
    await revoke(cluster, token := offline(cluster, ""))
    await cluster.stop("node-1")
    whole = (copy := cluster.data("node-1") / "revoked").read_bytes()
    copy.write_bytes(b"\xff rot")
    await cluster.start("node-1")
    await assert_dead(cluster, label, token, at=["node-1"])
    await eventually(lambda: copy.read_bytes() == whole)


@pytest.mark.limits(revocation_order_bytes_max=2500)
@on_virtual_clock
async def test_holders_cannot_crowd_out_an_admins_revocations(cluster):
    label = await stored_label(cluster)
    _, abuser = await issue(cluster, read=[""])

    async def flood():
        for _ in range(5):
            await revoke(cluster, own := cluster.tokens.derive(abuser, [], 2**32), own)

    with pytest.raises(Unavailable, match="no room for more revocations by holders"):
        await flood()
    for token in (abuser, *(offline(cluster, "") for _ in range(6))):
        await revoke(cluster, token)
        await assert_dead(cluster, label, token, at=["node-1"])
    await revoke(cluster, honest := offline(cluster, ""), honest)  # The abuser's have made room.


@pytest.mark.limits(revocation_order_bytes_max=6000)
@on_virtual_clock
async def test_one_tenant_cannot_use_up_the_room_of_the_others(cluster):
    label = await stored_label(cluster)
    _, abuser = await issue(cluster, admin=["tenant/"])
    _, honest = await issue(cluster, admin=["app/"])
    _, leaked = await issue(cluster, read=["app/"])

    async def flood():
        for number in range(50):
            child = cluster.tokens.derive(abuser, [(Operation.ADMIN, "tenant/")], 2**32)
            with suppress(Conflict):
                await revoke_token(cluster.client.cluster, child, f"{number:024x}")

    with pytest.raises(Unavailable, match="no room for more revocations by prefix admins"):
        await flood()
    await revoke(cluster, leaked, honest)
    await assert_dead(cluster, label, leaked)


@on_virtual_clock
async def test_a_token_that_revoked_itself_adds_no_more_orders(cluster):
    await revoke(cluster, leaked := offline(cluster, ""), leaked)
    await revoke(cluster, child := cluster.tokens.derive(leaked, [], 2**32), child)
    assert named_by(cluster.credentials("node-1")) == {id_of(cluster, leaked)}
