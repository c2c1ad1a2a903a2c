"""A dead token, or a statement that was signed and held back, undoes nothing that came later."""

import asyncio
from dataclasses import replace

import pytest

from reknit._core.signin.statements import Statements, Written
from reknit_cluster import limits
from reknit_cluster.errors import Forbidden, NotFound, TooFewNodes, Unauthenticated
from reknit_cluster.rpc import methods
from reknit_cluster.signin.statements import Kind
from tests.support.access import issue, read_at, stored_label
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.revoking import assert_dead, id_of, revoke
from tests.support.signin import Access

TEAM = {right: ["team/"] for right in ("read", "write", "grant")}


class HoldingBack(Statements):
    """Has statements signed, and hands them to nobody."""

    async def _hand_out(self, statement):
        return Written(statement, {})


async def spread_by_a_node(cluster, statement):
    cluster.nodes["node-5"]._credentials.statements.add([statement])
    await asyncio.sleep(2 * limits.REVOCATIONS_POLL_S)


@on_virtual_clock
async def test_an_admins_token_revokes_nothing_once_its_lease_has_ended_or_it_is_revoked(cluster):
    label, access = await stored_label(cluster), await Access(cluster).ready()
    lapsed, revoked, renewed = [await access.child(ttl="10m") for _ in range(3)]
    await access.call("POST auth/token/revoke-self", revoked)
    await access.call("POST auth/token/renew-self", renewed, increment="1h")
    cluster.runtime.ahead_s = 700
    for dead in (lapsed, revoked):
        with pytest.raises(Unauthenticated):
            await revoke(cluster, cluster.token, dead)
        order = cluster.tokens.for_revocation(dead, id_of(cluster, cluster.token))
        liar = cluster.nodes["node-5"]._revocations._sync
        await liar.keep(orders=[cluster.tokens.read_order(order)._replace(prefixes=("x",))])
    await asyncio.sleep(3 * limits.REVOCATIONS_POLL_S)
    await read_at(cluster, "node-1", label, cluster.token)
    _, victim = await issue(cluster, read=[""])
    await revoke(cluster, victim, renewed)
    await assert_dead(cluster, label, victim)


@on_virtual_clock
async def test_an_edit_that_was_held_back_loses_to_a_removal_and_to_a_wider_admin(cluster):
    label, access = await stored_label(cluster), await Access(cluster).ready()
    _, admin = await issue(cluster, **TEAM)
    await access.policy("gone", {"team/*": "read"}, admin)
    holder = HoldingBack(cluster.client.cluster, admin)
    terms = {"text": "", "rules": {}, "mounts": []}
    held = []
    for name in ("gone", "deny", "new"):
        draft = holder._next(Kind.POLICY, name, await holder.latest(Kind.POLICY, name), terms=terms)
        held.append((await holder.publish(replace(draft, written_at=draft.written_at + 200)))[0])
    await revoke(cluster, admin)
    await access.call("DELETE sys/policy/gone")
    await access.policy("deny", {"app/data/key": "deny"})
    await access.policy("all", {"*": "read"})
    token = await access.child(policies=["all", "deny"])

    for statement in held[:2]:
        await spread_by_a_node(cluster, statement)
    with pytest.raises(NotFound):
        await access.call("GET sys/policy/gone")
    with pytest.raises(Forbidden, match="do not allow"):
        await read_at(cluster, "node-1", label, token)

    cluster.runtime.ahead_s = 600
    with pytest.raises(TooFewNodes, match="that old only from another node"):
        await Statements(cluster.client.cluster, admin)._hand_out(held[2])


@pytest.mark.parametrize("reach", [[""], ["team/", "infrastructure/"]])
@on_virtual_clock
async def test_a_wider_admins_edit_of_a_role_beats_what_was_held_back(cluster, reach):
    access, (_, admin) = await Access(cluster).ready(), await issue(cluster, **TEAM)
    _, wider = await issue(cluster, **dict.fromkeys(TEAM, reach))
    await access.approle("job", "wide", token=admin)
    holder = HoldingBack(cluster.client.cluster, admin)
    role = await holder.latest(Kind.ROLE, "approle/1/job")
    held = []
    for change in ({"terms": role.terms}, {"is_removal": True}):
        draft = holder._next(Kind.ROLE, role.name, role, **change)
        held.append((await holder.publish(replace(draft, written_at=draft.written_at + 200)))[0])
    await access.call("POST auth/approle/role/job", wider, policies="narrow")
    for statement in held:
        await spread_by_a_node(cluster, statement)
    assert (await access.call("GET auth/approle/role/job")).data["token_policies"] == ["narrow"]


@on_virtual_clock
async def test_a_renewal_that_was_held_back_does_not_undo_a_revocation(cluster):
    label, access = await stored_label(cluster), await Access(cluster).ready()
    token = await access.token_for({"app/*": "read"}, token_ttl="10m")
    holder, own_id = HoldingBack(cluster.client.cluster, token), id_of(cluster, token)
    draft = holder.draft(Kind.LEASE, own_id, terms={"account": own_id})
    ends_at = draft.written_at + limits.DAY_S
    renewal = (await holder.publish(replace(draft, number=ends_at, expires_at=ends_at))).statement
    cluster.runtime.ahead_s = 700
    await access.call("POST auth/token/revoke", token=token)
    await spread_by_a_node(cluster, renewal)
    await assert_dead(cluster, label, token)


@on_virtual_clock
async def test_rule_21_a_prefixs_admin_cannot_stand_in_for_a_missing_policy(cluster):
    label, access = await stored_label(cluster), await Access(cluster).ready()
    await access.policy("all", {"*": "read create update"})
    token = await access.login(**await access.approle("central", "all", "missing"))
    _, admin = await issue(cluster, read=["team/"], grant=["team/"])
    await access.policy("missing", {"team/data/other": "read"}, admin)
    await cluster.put("team/key", b"value")
    assert await cluster.client.get(token, "team/key") == b"value"
    with pytest.raises(Forbidden):
        await read_at(cluster, "node-1", label, token)
    with pytest.raises(Forbidden, match="no write right"):  # That admin could not write.
        await cluster.client.put(token, "team/key", b"new")


@on_virtual_clock
async def test_a_node_that_lists_forged_statements_is_left_unread_for_a_while(cluster):
    access = await Access(cluster).ready()
    await access.policy("true", {"app/*": "read"})
    held = cluster.nodes["node-5"]._credentials.statements
    forged = [replace(held.latest(Kind.POLICY, "true"), name="forged")]

    async def take_a_while(_):
        await asyncio.sleep(0.2)

    def claim_many(listed, _):
        listed.statements_sequence = 10**9

    held.after = lambda sequence: (forged, sequence + 1)
    cluster.nodes["node-5"]._revocations._sync.statements.describe = claim_many
    cluster.hooks["node-5", methods.LIST_STATEMENTS] = take_a_while
    await asyncio.sleep(6 * limits.REVOCATIONS_POLL_S)
    asked = [s for s in cluster.requests(methods.LIST_STATEMENTS) if s.receiver == "node-5"]
    assert 5 <= sum(seen.sender == "node-1" for seen in asked) <= 12  # One poll's worth.
    assert (await access.call("LIST sys/policy")).data["keys"] == ["default", "root", "true"]
