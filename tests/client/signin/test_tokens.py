"""Leases, children, orphans, secret ids, and the ways in which a login ends."""

import asyncio

import pytest

from reknit._core.admin import token_admin
from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, Forbidden, NotFound, Unauthenticated
from reknit_protos.coordinator_pb2 import TokensRequest
from tests.support.access import issue, read_at, stored_label
from tests.support.clusters.processes import NODES
from tests.support.revoking import assert_dead, id_of, named_by, revoke

READ = {"app/*": "read"}


async def test_nodes_enforce_a_lease_which_renewals_extend_up_to_the_roles_limit(cluster, access):
    label = await stored_label(cluster)
    token = await access.token_for(READ, token_ttl="1h", token_max_ttl="3h")
    lapsing = await access.login(**await access.approle("test", "test"))
    child = await access.child(lapsing, ttl="2h")
    cluster.runtime.ahead_s = 3000
    assert (await access.call("POST auth/token/renew-self", token)).auth["lease_duration"] == 3600
    cluster.runtime.ahead_s = 6000
    for node in NODES:
        await read_at(cluster, node, label, token)
        for dead in (lapsing, child):
            with pytest.raises(Unauthenticated, match="lease ended"):
                await read_at(cluster, node, label, dead)
    with pytest.raises(Unauthenticated):
        await access.call("POST auth/token/renew-self", lapsing)
    reply = await access.call("POST auth/token/renew-self", token, increment="10h")
    assert 4700 < reply.auth["lease_duration"] <= 4800
    assert "exceeded the effective max_ttl" in reply.warnings[0]
    cluster.runtime.ahead_s = 3 * 3600 + 1
    with pytest.raises(Unauthenticated, match="expired"):
        await read_at(cluster, "node-1", label, token)


async def test_a_periodic_token_outlives_the_usual_limit_and_an_admin_renews_it(cluster, access):
    label = await stored_label(cluster)
    token = await access.child(period="20d", display_name="Backup Job")
    accessor = id_of(cluster, token)
    cluster.runtime.ahead_s = 15 * limits.DAY_S
    reply = await access.call("POST auth/token/renew-self", token, increment="1h")
    assert reply.auth["lease_duration"] == 20 * limits.DAY_S
    cluster.runtime.ahead_s = 30 * limits.DAY_S
    await access.call("POST auth/token/renew-accessor", accessor=accessor)
    cluster.runtime.ahead_s = 45 * limits.DAY_S
    await read_at(cluster, "node-1", label, token)
    found = (await access.call("POST auth/token/lookup-accessor", accessor=accessor)).data
    assert (found["display_name"], found["id"]) == ("backup-job", "")
    assert round(found["ttl"] / limits.DAY_S) == 5


async def test_an_orphan_outlives_its_maker_and_a_child_does_not(cluster, access):
    label = await stored_label(cluster)
    await access.policy("read", READ)
    person = await access.child(display_name="dana")
    child = await access.child(person, policies=["read"])
    orphan = await access.child(person, policies=["read"], no_parent=True, display_name="web")
    assert (await revoke(cluster, person)).descendants == 1
    await assert_dead(cluster, label, child)
    await read_at(cluster, "node-1", label, orphan)
    assert cluster.tokens.principal_of(orphan).subject == "token/web"
    with pytest.raises(Forbidden, match="`grant`"):
        await access.child(orphan, policies=["read"], no_parent=True)


async def test_each_way_to_revoke_a_login_holds_at_every_node(cluster, access):
    label = await stored_label(cluster)
    await access.policy("read", READ)
    ids, others = await access.approle("job", "read"), await access.approle("other", "read")
    own, given, listed, unlisted = [await access.login(**ids) for _ in range(4)]
    survivor, child = await access.login(**others), await access.child(own)
    await access.call("POST auth/token/revoke-self", own)
    await access.call("POST auth/token/revoke", survivor, token=given)
    await access.call("POST auth/token/revoke-accessor", accessor=id_of(cluster, listed))
    await assert_dead(cluster, label, own, child, given, listed)

    reply = await access.call("POST auth/token/revoke-subject", subject="approle/job")
    assert reply.data == {"revoked": 1}
    await assert_dead(cluster, label, unlisted)
    await read_at(cluster, "node-1", label, survivor)
    with pytest.raises(Forbidden, match="less than four minutes ago"):
        await access.login(**ids)
    cluster.runtime.ahead_s = 300
    await read_at(cluster, "node-1", label, await access.login(**ids))

    await access.call("DELETE sys/auth/approle")
    await access.call("POST sys/auth/approle", type="approle")
    with pytest.raises(Unauthenticated, match="was disabled"):
        await read_at(cluster, "node-1", label, survivor)
    with pytest.raises(BadRequest, match="invalid role or secret ID"):
        await access.login(**others)


async def test_a_revocation_is_dropped_once_its_token_has_expired(cluster, access):
    label = await stored_label(cluster)
    _, brief = await issue(cluster, read=[""], ttl_s=3600)
    _, lasting = await issue(cluster, read=[""], ttl_s=10 * limits.DAY_S)
    await revoke(cluster, brief)
    await revoke(cluster, lasting)
    cluster.runtime.ahead_s = 2 * limits.DAY_S
    await revoke(cluster, (await issue(cluster, read=[""]))[1])
    for service in (*NODES, "coordinator"):
        credentials = cluster.credentials(service)
        assert len(credentials.revoked.ids) == 2
        assert id_of(cluster, brief) not in named_by(credentials)
    await assert_dead(cluster, label, lasting)
    with pytest.raises(Unauthenticated, match="expired"):
        await read_at(cluster, "node-1", label, brief)


async def test_a_secret_id_counts_its_uses_expires_and_can_be_destroyed(cluster, access):
    path, refusal = "auth/approle/role/job", "invalid role or secret ID"
    counted = await access.approle("job", secret_id_num_uses=3, secret_id_ttl="1h")
    logins = await asyncio.gather(
        *(access.login(**counted) for _ in range(8)), return_exceptions=True
    )
    assert sorted(type(each).__name__ for each in logins) == ["BadRequest"] * 5 + ["str"] * 3
    with pytest.raises(NotFound):
        await access.call(f"LIST {path}/secret-id")
    with pytest.raises(BadRequest, match="than its role allows"):
        await access.call(f"POST {path}/secret-id", num_uses=4)

    destroyed, expiring = await access.approle("job"), await access.approle("job")
    await access.call(f"POST {path}/secret-id/destroy", secret_id=destroyed["secret_id"])
    assert len((await access.call(f"LIST {path}/secret-id")).data["keys"]) == 1
    await access.login(**expiring)
    for wrong in (destroyed, expiring | {"role_id": "other"}, expiring | {"secret_id": "other"}):
        with pytest.raises(BadRequest, match=refusal):
            await access.login(**wrong)
    cluster.runtime.ahead_s = 3601
    with pytest.raises(BadRequest, match=refusal):
        await access.login(**expiring)


async def test_a_role_that_is_made_again_takes_no_old_secret_id_and_renews_no_token(access):
    ids = await access.approle("job")
    token = await access.login(**ids)
    await access.call("DELETE auth/approle/role/job")
    await access.approle("job", role_id=ids["role_id"])
    with pytest.raises(BadRequest, match="invalid role or secret ID"):
        await access.login(**ids)
    with pytest.raises(BadRequest, match="was removed"):
        await access.call("POST auth/token/renew-self", token)


@pytest.mark.limits(page_bytes=1000)
async def test_large_tokens_are_listed_in_pages(cluster, access):
    made = [(await issue(cluster, read=[f"{n}/" + "x" * 400]))[0].id for n in range(7)]
    login = await access.token_for(READ)
    first = await token_admin.page(cluster.client.cluster, cluster.token, TokensRequest())
    assert first.next == first.tokens[-1].id
    assert len(first.tokens) < 5
    listed = await token_admin.list_tokens(cluster.client.cluster, cluster.token)
    assert sorted(info.id for info in listed) == sorted([*made, id_of(cluster, login)])
    by_subject = token_admin.list_tokens(
        cluster.client.cluster, cluster.token, subject="approle/test"
    )
    assert [(i.name, i.login, i.policies) for i in await by_subject] == [
        ("test", "approle/test", ["test"])
    ]
