"""Promise 9. One party has node-4, node-5 and the coordinator, and tries to make itself a reader.

The party holds two shares of the secret. It sees every message that those services get, and it has
a client's credentials with which to call the honest nodes.
"""

from dataclasses import replace

import pytest
from biscuit_auth import BlockBuilder
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from reknit._core.signin.statements import Statements
from reknit_cli.governing import changes
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.grant_tokens import mint
from reknit_cluster.auth.parsed_token import parse
from reknit_cluster.errors import BadRequest, Conflict, Forbidden, Unauthenticated, Unavailable
from reknit_cluster.model.identity import Role
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.statement_sync import page_of
from reknit_cluster.signin.key_binding import binding_of
from reknit_cluster.signin.statements import Kind
from reknit_protos.signin_pb2 import LoginRequest, SigningRequest
from tests.support.access import issue, read_at, stored_label
from tests.support.clusters.embedded import Embedded
from tests.support.clusters.governed import Governed
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.providers import Provider
from tests.support.revoking import renew_credentials, revoke
from tests.support.signin import Access

HONEST, HOSTILE = ("node-1", "node-2", "node-3"), ("node-4", "node-5")
READ, NOTHING = {"app/*": "read"}, {"app/*": "deny"}


@pytest.fixture(params=[Embedded, Governed])
async def either(request, tmp_path):
    """A cluster of each kind in turn."""
    async with request.param(tmp_path) as running:
        yield running


def signed_by_the_party(cluster, thing):
    """Each hostile node signs twice, and the coordinator once."""
    signers = map(cluster.credentials, (*HOSTILE, *HOSTILE, "coordinator"))
    signed_bytes = thing.signed_bytes(cluster.manifest)
    return replace(thing, signatures=b"".join(each.sign(signed_bytes) for each in signers))


def grant_of(cluster, token):
    return parse(token, cluster.manifest.token_key).grant


def seen_by_the_party(cluster, method):
    return [seen.message for seen in cluster.requests(method) if seen.receiver in HOSTILE]


def held(cluster, kind, name, at="node-5"):
    return cluster.nodes[at]._credentials.statements.latest(kind, name)


async def hand_to(cluster, node, statement):
    page = page_of([statement], cluster.nodes["node-5"]._credentials)
    await cluster.link("gateway", node).call(methods.KEEP_AT_NODE, page)


async def assert_refused(cluster, label, token, error=Unauthenticated):
    for node in HONEST:
        with pytest.raises(error):
            await read_at(cluster, node, label, token)


async def test_the_party_can_neither_replay_an_approle_login_nor_forge_one(either):
    label, access = await stored_label(either), await Access(either).ready()
    true = grant_of(either, token := await access.token_for(READ))
    key = Ed25519PrivateKey.generate()
    public = key.public_key().public_bytes_raw()

    (seen, _) = seen_by_the_party(either, methods.LOGIN)
    (replayed := LoginRequest()).CopyFrom(seen)
    replayed.key = public
    for node in HONEST:
        with pytest.raises(BadRequest, match="invalid role or secret ID"):
            await either.link("gateway", node).call(methods.LOGIN, replayed)
    await assert_refused(either, label, either.narrowed("node-5", token))

    own = replace(true, key=public)
    forged = signed_by_the_party(either, own)
    for grant in (own, forged, replace(own, signatures=forged.signatures + true.signatures)):
        await assert_refused(either, label, mint(grant, key))
    with pytest.raises(Unauthenticated, match="malformed"):
        either.narrowed("node-1", mint(true, key))

    third = either.credentials("node-3").sign(own.signed_bytes(either.manifest))
    one_more = replace(own, signatures=forged.signatures + third)
    await read_at(either, "node-1", label, mint(one_more, key))  # So the forgery lacked only that.


async def test_the_party_can_neither_widen_a_role_nor_bring_back_a_policy(either):
    label, access = await stored_label(either), await Access(either).ready()
    await access.policy("wide", READ)
    token = await access.token_for(READ)
    old_policy = held(either, Kind.POLICY, "test")
    await access.policy("test", NOTHING)
    role = held(either, Kind.ROLE, grant_of(either, token).role_name)
    widened = replace(role, number=role.number + 1, terms=role.terms | {"token_policies": ["wide"]})
    renumbered = replace(old_policy, number=old_policy.number + 2)

    for node in HONEST:
        await hand_to(either, node, old_policy)
        for false in (widened, renumbered):
            for each in (false, signed_by_the_party(either, false)):
                with pytest.raises(BadRequest, match="too few good signatures"):
                    await hand_to(either, node, each)
        for seen in seen_by_the_party(either, methods.SIGN_STATEMENT)[-2:]:
            request = SigningRequest(token=seen.token, body=widened.body)
            with pytest.raises(Unauthenticated, match="another service"):
                await either.link("gateway", node).call(methods.SIGN_STATEMENT, request)
        assert held(either, Kind.ROLE, role.name, node).number == role.number
    await assert_refused(either, label, token, Forbidden)


@on_virtual_clock
async def test_the_party_cannot_give_a_new_node_an_old_policy(cluster):
    label, access = await stored_label(cluster), await Access(cluster).ready()
    token = await access.token_for(READ)
    await cluster.stop(*HOSTILE)
    await access.policy("test", NOTHING)
    await cluster.stop(*HONEST)
    renew_credentials(cluster, "node-1")
    await cluster.start(*HOSTILE, "node-1")
    with pytest.raises(Unavailable, match="to know the present policies"):
        await read_at(cluster, "node-1", label, token)
    assert held(cluster, Kind.POLICY, "test", "node-1").number == 1
    await cluster.start("node-2")
    await access.ready()
    with pytest.raises(Forbidden):
        await read_at(cluster, "node-1", label, token)


async def test_a_jwt_that_the_party_saw_is_no_use_to_it(cluster, access, tmp_path):
    label, key = await stored_label(cluster), Ed25519PrivateKey.generate()
    await access.policy("read", READ)
    await access.call("POST sys/auth/jwt", type="jwt")
    role = {"role_type": "jwt", "user_claim": "sub", "bound_subject": "job", "policies": "read"}
    await access.call("POST auth/jwt/role/ci", bound_audiences="reknit", **role)
    with Provider() as provider:
        await access.call("POST auth/jwt/config", **provider.config("static"))
        audience = f"reknit#{binding_of(key.public_key().public_bytes_raw())}"
        bound, bearer = (provider.issue(sub="job", aud=each) for each in (audience, "reknit"))
    seed = key.private_bytes_raw().hex()
    await read_at(
        cluster, "node-1", label, await access.login("jwt", role="ci", jwt=bound, key=seed)
    )
    await read_at(cluster, "node-1", label, await access.login("jwt", role="ci", jwt=bearer))

    with pytest.raises(BadRequest, match="key"):  # Not even through a gateway.
        await access.login("jwt", role="ci", jwt=bound)
    cluster.folder.add_client("gateway", tmp_path / "party")
    network = cluster.closing(cluster._new_network(Credentials(tmp_path / "party", Role.CLIENT)))
    for seen in seen_by_the_party(cluster, methods.LOGIN)[::2]:
        request = LoginRequest(method="jwt", role="ci", jwt=seen.jwt, starts_at=seen.starts_at)
        request.key = bytes(32)
        link = network.link(cluster.identities["node-1"], cluster.addresses["node-1"])
        with pytest.raises(BadRequest, match=r"key|gateway"):
            await link.call(methods.LOGIN, request)
        with pytest.raises(Forbidden, match="only this cluster's clients"):
            await cluster.link("node-5", "node-1").call(methods.LOGIN, request)


@on_virtual_clock
async def test_rule_21_a_prefixs_admin_cannot_reach_beyond_it(cluster):
    label, access = await stored_label(cluster), await Access(cluster).ready()
    await cluster.put("team/key", b"ours")
    own = {right: ["team/"] for right in ("read", "write", "admin", "grant")}
    _, admin = await issue(cluster, **own)
    await access.policy("everything", {"*": "read"})
    await access.approle("central", "everything")

    for path in ("app/*", "*", "+/data/*", "tea*", "app/data/key"):
        for capabilities in ("read", "deny"):
            with pytest.raises(Forbidden, match="reaches beyond"):
                await access.policy("mine", {path: capabilities}, admin)
    for line, fields in {
        "POST sys/policy/everything": {"policy": 'path "team/*" { capabilities = ["read"] }'},
        "DELETE sys/policy/everything": {},
        "POST auth/approle/role/central": {"token_ttl": 1},
        "POST auth/approle/role/central/secret-id": {},
        "GET auth/approle/role/central/role-id": {},
        "POST sys/auth/approle/tune": {"max_lease_ttl": 1},
        "DELETE sys/auth/approle": {},
        "POST auth/token/revoke-subject": {"subject": "approle/central"},
    }.items():
        with pytest.raises(Forbidden):
            await access.call(line, admin, **fields)

    ids = await access.approle("team", "everything", token=admin)
    edit = await access.call("POST auth/approle/role/team", token_ttl="1h")
    assert "no more than its first writer" in edit.warnings[0]
    secret_id = (await access.call("POST auth/approle/role/team/secret-id")).data["secret_id"]
    for token in (
        await access.login(**ids),
        await access.login(**ids | {"secret_id": secret_id}),
        await access.child(admin, policies=["everything"], no_parent=True),
    ):
        assert await cluster.client.get(token, "team/key") == b"ours"
        await assert_refused(cluster, label, token, Forbidden)


@on_virtual_clock
async def test_rule_21_nodes_sign_no_statement_that_its_writer_has_dressed_up(cluster):
    access = await Access(cluster).ready()
    await access.policy("theirs", READ)
    _, admin = await issue(cluster, **{right: ["team/"] for right in ("read", "grant")})
    statements = Statements(cluster.client.cluster, admin)
    terms = {"text": "", "rules": {"team/*": ["read"]}, "mounts": []}
    true = statements._next(Kind.POLICY, "mine", None, terms=terms)
    for change, error in [
        ({"rights": {right: [""] for right in true.rights}}, BadRequest),
        ({"subject": "someone else"}, BadRequest),
        ({"number": 1000}, Conflict),
        ({"written_at": true.written_at + 3600}, BadRequest),
        ({"expires_at": true.written_at + 60}, BadRequest),
        ({"name": "theirs", "number": 2}, Forbidden),
        ({"terms": terms | {"rules": {"team/*": ["update"]}}}, Forbidden),
        ({"terms": {"rules": 1}}, BadRequest),
        ({"kind": Kind.LEASE, "name": "0" * 24, "since": 0, "rights": {}}, Forbidden),
    ]:
        with pytest.raises(error):
            await statements.publish(replace(true, **change))
    await statements.publish(true)


@on_virtual_clock
async def test_a_token_from_before_logins_existed_cannot_make_one(cluster):
    access = await Access(cluster).ready()
    _, derived = await issue(cluster, read=[""], write=[""], admin=[""])
    only_an_expiry = BlockBuilder("check if time($time), $time < 2090-01-01T00:00:00Z;")
    for token in (derived, cluster.tokens._append(cluster.token, only_an_expiry)):
        with pytest.raises(Forbidden, match="`grant`"):
            await access.policy("mine", READ, token)


@on_virtual_clock
async def test_a_periodic_tokens_holder_cannot_have_a_longer_lease_signed(cluster):
    access = await Access(cluster).ready()
    token = await access.token_for(READ, token_period="1h")
    statements, own_id = Statements(cluster.client.cluster, token), grant_of(cluster, token).id
    draft = statements.draft(Kind.LEASE, own_id, terms={"account": own_id})
    ends_at = draft.written_at + 3600
    with pytest.raises(BadRequest):
        await statements.publish(replace(draft, number=ends_at + 1, expires_at=ends_at + 1))
    await statements.publish(replace(draft, number=ends_at, expires_at=ends_at))


async def test_rule_24_no_policy_opens_a_guard_and_no_node_signs_for_a_revoked_admin(tmp_path):
    async with Governed(tmp_path) as cluster:
        label, access = await stored_label(cluster), await Access(cluster).ready()
        token = await access.token_for(READ, token_ttl="10m", token_max_ttl="10m")
        await read_at(cluster, "node-1", label, token)
        await cluster.decide(changes.change_guard(cluster.founding.chain, "app/", remove=False))
        await assert_refused(cluster, label, token, Forbidden)
        await revoke(cluster, cluster.token)
        with pytest.raises(Unauthenticated, match="revoked"):
            await access.call("POST auth/approle/role/test/secret-id")
