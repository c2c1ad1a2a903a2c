"""The audit trail: what the nodes log, who may read it, and what a lying node can do to it."""

import asyncio
import json
from contextlib import suppress

import httpx
import pytest

from reknit._core.admin import token_admin
from reknit._core.admin.trail import read_trail
from reknit._core.admin.trail_merge import NodeTrail, merge
from reknit._core.signin import logins
from reknit._gateway.app import create_app
from reknit._sdk.trail import TrailQuery as Asked
from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import BadRequest, Forbidden, ReknitError, Unauthenticated
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.rpc import methods
from reknit_cluster.signin import approle
from reknit_cluster.signin.key_binding import binding_of
from reknit_cluster.telemetry import origins, request_ids
from reknit_cluster.telemetry.audit_lines import time_text
from reknit_protos.coordinator_pb2 import ChangeRequest, MountRequest, Settings
from reknit_protos.node_pb2 import AuditReport, NewToken, ReadBlockRequest, TrailPage, TrailQuery
from reknit_protos.transport_pb2 import Revocation
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.providers import AUDIENCE, SUBJECT, Provider
from tests.support.signin import Access

ALL = [f"node-{n}" for n in range(1, 6)]


async def trail(cluster, name="", token=None, **query):
    return await read_trail(cluster.client.cluster, token or cluster.token, name, **query)


async def entries(cluster, event, name="", **query):
    return [e for e in (await trail(cluster, name, **query))["entries"] if e["event"] == event]


def states(found):
    return {node["name"]: node["state"] for node in found["nodes"] if node["state"] != "complete"}


def logs(cluster, node):
    return "".join(path.read_text() for path in cluster.data(node).rglob("*.jsonl"))


async def issue(cluster, name="", **prefixes):
    rights = {Operation(right): given for right, given in prefixes.items()}
    return await token_admin.create_token(cluster.client.cluster, cluster.token, rights, 600, name)


def http_client(cluster, address="192.0.2.7"):
    """A client of a gateway in this process. No socket is opened: the address is only a label."""
    transport = httpx.ASGITransport(create_app(cluster.client), client=(address, 1234))
    return httpx.AsyncClient(transport=transport, base_url="http://gateway")


def bearer(token, **more):
    return {"Authorization": f"Bearer {token}", **more}


def answer_with(cluster, node, answer):
    async def handler(_, query):
        return answer(query)

    cluster.nodes[node].service.handlers[methods.READ_TRAIL] = handler


async def test_a_read_is_one_entry_with_its_subject_login_and_source(cluster):
    access = await Access(cluster).ready()
    await cluster.put("secret/db", b"hunter2")
    await cluster.put("secret/large", bytes(2 * limits.MIB))
    token = await access.token_for({"secret/data/*": "read"}, "web")
    async with http_client(cluster) as http:
        for name in ("db", "db", "large"):  # The caller gives every request the same id.
            headers = bearer(token, **{"X-Request-Id": "same"})
            assert (await http.get(f"/api/v1/secrets/secret/{name}", headers=headers)).is_success
        query = {"subject": "approle/web", "since": "2020-01-01T00:00:00Z"}
        found = (
            await http.get("/api/v1/trail", params=query, headers=bearer(cluster.token))
        ).json()
        for bad in ({"since": "yesterday"}, {"limit": "10001"}, {"name": "a\n"}):
            answer = await http.get("/api/v1/trail", params=bad, headers=bearer(cluster.token))
            assert answer.status_code == 400
    login, *reads = found["entries"]
    assert (login["event"], login["policies"], login["nodes"]) == ("login", ["web"], ALL)
    assert [read["name"] for read in reads] == ["secret/db", "secret/db", "secret/large"]
    who = {"subject": "approle/web", "login": "approle/web", "token_name": "web"}
    where = {"source": "192.0.2.7", "gateway": "gateway", "request_id": "same"}
    for read in reads:
        assert read.items() >= (who | where | {"token": login["token"]}).items()
        assert len(read["nodes"]) >= 3


@on_virtual_clock
async def test_every_change_of_access_is_logged_and_no_credential_is(cluster):
    access = await Access(cluster).ready()
    await access.policy("web", {"secret/data/*": "read"})
    proof = await access.approle("web", "web", token_ttl=600)
    token = await access.login(**proof)
    for mount, fields in (
        ("approle", proof | {"secret_id": "a-wrong-secret-id"}),
        ("a-pasted-credential", proof),
    ):
        with pytest.raises(ReknitError):
            await access.login(mount, **fields)
    with pytest.raises(Forbidden):
        await access.call("POST auth/token/create-orphan", token, policies=["web"])
    await access.call("POST auth/token/renew-self", token, increment=900)
    await access.call("POST auth/token/revoke-self", token)
    info, child = await issue(cluster, "backup", read=["a/"])
    await access.call("POST auth/token/revoke-accessor", accessor=info.id)
    await access.call("POST auth/token/revoke-subject", subject="approle/web")
    await access.call("DELETE auth/approle/role/web")
    await access.call("DELETE sys/policies/acl/web")

    found = [e for e in (await trail(cluster))["entries"] if e["nodes"] == ALL]
    own = cluster.tokens.principal_of
    seen = {(e["event"], e.get("subject"), e.get("target")) for e in found}
    assert seen >= {
        ("policy-written", "admin", "web"),
        ("method-written", "admin", "approle"),
        ("role-written", "admin", "approle/web"),
        ("login", "approle/web", None),
        ("denied", "approle/web", None),
        ("token-renewed", "approle/web", login_id := cluster.client.cluster.caller(token).id),
        ("token-revoked", "approle/web", login_id),
        ("token-created", "admin", own(child).id),
        ("token-revoked", "admin", info.id),
        ("subject-revoked", "admin", "approle/web"),
        ("role-removed", "admin", "approle/web"),
        ("policy-removed", "admin", "web"),
    }
    assert [e["role"] for e in found if e["event"] == "secret-id-written"] == ["web"]
    assert {e.get("login") for e in found if e["event"] == "login-refused"} == {"approle", None}
    assert not any("reported_by" in entry for entry in found)
    for secret in (*proof.values(), token[:60], child[-60:], "a-wrong", "a-pasted"):
        assert secret not in logs(cluster, "node-1")


@on_virtual_clock
async def test_changes_in_the_catalog_are_logged_as_the_coordinators_word(cluster):
    client, token = cluster.client, cluster.token
    await cluster.put("app/key", b"value")
    origins.source.set("192.0.2.9")
    for action in (ChangeRequest.DELETE, ChangeRequest.UNDELETE):
        await client.change(token, "app/key", action)
    await client.configure(token, "app/key", Settings(custom={"owner": "a private note"}))
    await client.change(token, "app/key", ChangeRequest.DESTROY, [1])
    for action in (MountRequest.ADD, MountRequest.CONFIGURE, MountRequest.REMOVE):
        await cluster.ask(methods.CHANGE_MOUNT, MountRequest(path="app/kv/", action=action))

    _, *found = (await trail(cluster, "app/"))["entries"]
    assert [entry["event"] for entry in found] == [
        *("delete", "undelete", "metadata-changed", "destroy-ordered", "destroy"),
        *("mount-added", "mount-changed", "mount-removed"),
    ]
    assert all((e["reported_by"], e["nodes"]) == ("coordinator", ALL) for e in found)
    assert found[0].items() >= {"subject": "admin", "source": "192.0.2.9", "versions": [1]}.items()
    assert found[2]["settings"] == ["custom"]
    assert "a private note" not in logs(cluster, "node-1")


@on_virtual_clock
async def test_an_admin_of_a_prefix_sees_only_that_prefix_and_a_reader_nothing(cluster):
    await cluster.put("app/key", b"value")
    await cluster.put("bank/key", b"value")
    _, admin = await issue(cluster, admin=["app/"])
    info, reader = await issue(cluster, read=[""], write=[""])
    for query in ({}, {"subject": "admin"}, {"name": "app/"}, {"name": "app/key"}):
        found = await trail(cluster, token=admin, **query)
        assert [entry["name"] for entry in found["entries"]] == ["app/key"]
        assert found["prefixes"] == ["app/"]
    for name, token in (("bank/key", admin), ("bank/", admin), ("app/key", reader), ("", reader)):
        with pytest.raises(Forbidden):
            await trail(cluster, name, token)
    assert info.id in {entry["token"] for entry in await entries(cluster, "denied")}
    assert len(await entries(cluster, "trail-read")) >= 4
    cluster.runtime.ahead_s = 700
    with pytest.raises(Unauthenticated):
        await trail(cluster, "app/key", admin)


@on_virtual_clock
async def test_hide_nodes_cannot_conceal_or_alter_a_read(cluster):
    await cluster.put("prod/db", b"value")
    with request_ids.working_on("theft"):
        await cluster.get("prod/db", only=ALL[:3])
    (true,) = await entries(cluster, "read", "prod/db")
    line = {key: value for key, value in true.items() if key != "nodes"}
    lies = [line | {"subject": "bob\x1b[2J\ud800"}, line | {"time": time_text(5), "token": [{}]}]
    flood = [json.dumps(line | {"request_id": f"r{n}"}).encode() for n in range(500)]

    def stall(_):
        raise Forbidden("go away\x1b[2J")

    for answer in (
        lambda _: TrailPage(),
        lambda _: TrailPage(lines=[json.dumps(each).encode() for each in lies]),
        lambda _: TrailPage(lines=flood, next={"segment": 1}),
        lambda _: TrailPage(next={"segment": 1}),
        lambda _: TrailPage(lines=[b"[" * 60_000, b"\xff", b'{"time": 1e999}']),
        lambda _: TrailPage(whole_since=float("nan")),
        stall,
    ):
        for node in ALL[:2]:
            answer_with(cluster, node, answer)
        found = await trail(cluster, "prod/db", limit=600)
        assert [e["nodes"] for e in found["entries"] if e.items() >= line.items()] == [["node-3"]]
        assert "\\u001b" not in json.dumps(found, allow_nan=False)
        json.dumps(found, ensure_ascii=False).encode()


@pytest.mark.limits(audit_segment_bytes=1000)
@on_virtual_clock
async def test_the_trail_says_which_nodes_are_silent_short_or_cut_off(cluster):
    await cluster.put("prod/db", b"value")
    await asyncio.sleep(1)
    since = cluster.runtime.now()
    for number in range(8):
        with request_ids.working_on(f"get-{number}"):
            await cluster.get("prod/db", only=ALL[:3])
        await asyncio.sleep(1)
    assert len(list(cluster.data("node-1").glob("audit/*.jsonl"))) > 1
    assert states(await trail(cluster, "prod/db", since=since)) == {}
    found = await trail(cluster, "prod/db", since=since, limit=2)
    assert states(found) == dict.fromkeys(ALL[:3], "cut-off")
    assert [entry["request_id"] for entry in found["entries"]] == ["get-6", "get-7"]

    await cluster.wipe("node-2")
    await cluster.start("node-2")
    await cluster.healthy()
    await cluster.stop("node-1")
    found = await trail(cluster, "prod/db", since=since)
    assert states(found) == {"node-1": "silent", "node-2": "short"}
    assert [entry["nodes"] for entry in found["entries"]] == [["node-3"]] * 8
    assert found["complete_since"] == time_text(since)
    await cluster.stop("coordinator", "node-3", "node-4")
    assert (await trail(cluster, "prod/db", since=since))["complete_since"] is None


@on_virtual_clock
async def test_old_lines_are_merged_and_old_nodes_stop_nothing(cluster):
    old = {"event": "read", "token": "ab" * 12, "issued_by": [], "name": "old", "version_id": "01"}
    for second, nodes in ((1000, ALL[:3]), (2000, ALL[1:4])):
        for node in nodes:
            line = {"format": 1, "time": time_text(second + int(node[-1]) / 100)} | old
            cluster.disks[node].append("audit.jsonl", json.dumps(line).encode() + b"\n")

    async def unknown(_):
        raise BadRequest("node-5 has no such call")

    for method in (methods.READ_TRAIL, methods.REPORT_EVENTS, methods.SHOW_NEW_TOKEN):
        cluster.hooks["node-5", method] = unknown
    await issue(cluster, read=[""])
    await cluster.client.configure(cluster.token, "new", Settings(max_versions=3))
    found = await trail(cluster, "old")
    assert [entry["nodes"] for entry in found["entries"]] == [ALL[:3], ALL[1:4]]
    assert "too old" in found["nodes"][4]["problem"]
    assert (await entries(cluster, "metadata-changed", "new"))[0]["nodes"] == ALL[:4]


@on_virtual_clock
async def test_refusals_are_logged_within_an_allowance_and_the_rest_counted(cluster):
    _, token = await issue(cluster, "ci", read=["app/"])
    async with http_client(cluster) as http:
        await http.delete(f"/api/v1/tokens/{token}")
        for _ in range(599):
            assert (await http.get("/api/v1/secrets/prod/db")).status_code == 401
        answer = await http.get("/v1/secret/data/db", headers={"X-Vault-Token": token})
        assert answer.status_code == 403
    await asyncio.sleep(limits.AUDIT_DROPPED_EVERY_S + 2)
    *anonymous, genuine = await entries(cluster, "refused")
    dropped = sum(entry["count"] for entry in await entries(cluster, "dropped"))
    assert 200 < len(anonymous) == 600 - dropped < 500
    expected = {"name": "secret/db", "token_name": "ci", "reason": "forbidden"}
    assert genuine.items() >= (expected | {"source": "192.0.2.7", "reported_by": "gateway"}).items()
    assert len(cluster.requests(methods.REPORT_EVENTS)) <= 3 * len(ALL)
    assert token[:60] not in logs(cluster, "node-1")

    size = len(logs(cluster, "node-1"))
    for _ in range(1500):
        with suppress(Unauthenticated):
            await cluster.link("gateway", "node-1").call(methods.READ_BLOCK, ReadBlockRequest())
    assert len(logs(cluster, "node-1")) - size < limits.AUDIT_REFUSALS_BURST_BYTES + 2000
    own = [e["count"] for e in await entries(cluster, "dropped") if "reported_by" not in e]
    assert sum(own) + len(await entries(cluster, "denied", limit=5000)) == 1500


@on_virtual_clock
async def test_a_replayed_order_or_token_names_no_subject_and_cannot_flush_the_log(cluster):
    order = cluster.tokens.for_revocation(cluster.token, "ab" * 12)
    narrowed = cluster.tokens.narrow(order, cluster.manifest.members["node-1"].identity)
    seen = cluster.tokens.narrow(cluster.token, cluster.manifest.members["node-2"].identity)
    link = cluster.link("gateway", "node-1")
    with pytest.raises(Unauthenticated):
        await link.call(methods.READ_TRAIL, TrailQuery(token=seen))
    for _ in range(300):
        with pytest.raises(Forbidden):
            await link.call(methods.READ_TRAIL, TrailQuery(token=narrowed, name="x" * 1000))
    with pytest.raises(Forbidden):
        await link.call(methods.SHOW_NEW_TOKEN, NewToken(token=narrowed))
    async with http_client(cluster) as http:
        assert (await http.get("/api/v1/secrets/a", headers=bearer(order))).status_code == 403
        assert (await http.get("/api/v1/secrets/a", headers=bearer(seen))).status_code == 401
    await asyncio.sleep(2)
    assert len(await entries(cluster, "refused")) == 2
    assert len(logs(cluster, "node-1")) < limits.AUDIT_REFUSALS_BURST_BYTES + 2000
    assert not await entries(cluster, "refused", subject="admin")
    assert not await entries(cluster, "denied", subject="admin")


@on_virtual_clock
async def test_a_replayed_login_cannot_flush_the_log_or_hide_the_next_login(cluster):
    access, client = await Access(cluster).ready(), cluster.client.cluster
    await access.policy("web", {"app/*": "read"})
    proof = await access.approle("web", "web")
    request = logins._request(client, logins._new_key(client), method="approle")
    approle.prove(request, cluster.manifest.cluster, **proof)
    for _ in range(700):
        await cluster.link("gateway", "node-1").call(methods.LOGIN, request)
    assert logs(cluster, "node-1").count('"event": "login"') < 650
    for _ in range(3):
        request.starts_at += 1
        approle.prove(request, cluster.manifest.cluster, **proof)
        before = logs(cluster, "node-1").count('"event": "login"')
        await cluster.link("gateway", "node-1").call(methods.LOGIN, request)
        assert logs(cluster, "node-1").count('"event": "login"') == before + 1


@on_virtual_clock
async def test_a_jwt_that_is_replayed_with_other_start_times_cannot_flush_the_log(cluster):
    access, client = await Access(cluster).ready(), cluster.client.cluster
    request = logins._request(client, logins._new_key(client), method="jwt", role="web")
    with Provider(now=cluster.runtime.now) as provider:
        config = provider.config("static")
        request.jwt = provider.issue(nonce=binding_of(request.key))
        other = provider.issue(nonce=binding_of(request.key), jti="another")
    await access.policy("web", {"app/*": "read"})
    await access.call("POST sys/auth/jwt", type="jwt")
    await access.call("POST auth/jwt/config", **config)
    role = {"user_claim": "sub", "bound_subject": SUBJECT, "bound_audiences": [AUDIENCE]}
    await access.call("POST auth/jwt/role/web", role_type="jwt", policies=["web"], **role)
    now = request.starts_at
    for number in range(700):
        request.starts_at = now + number % 400 - 200
        await cluster.link("gateway", "node-1").call(methods.LOGIN, request)
    assert (before := len(logs(cluster, "node-1"))) < limits.AUDIT_REFUSALS_BURST_BYTES + 4000
    request.jwt = other
    await cluster.link("gateway", "node-1").call(methods.LOGIN, request)
    assert '"event": "login"' in logs(cluster, "node-1")[before:]


@on_virtual_clock
async def test_a_repeated_revocation_has_a_subject_only_if_its_revoker_repeats_it(cluster):
    order = cluster.tokens.for_revocation(cluster.token, "ab" * 12)
    for node in ("node-1", "node-1", "node-2"):
        token = cluster.tokens.narrow(cluster.token, cluster.manifest.members[node].identity)
        request = Revocation(token=token, order=order)
        await cluster.link("gateway", "node-1").call(methods.REVOKE_AT_NODE, request)
    lines = map(json.loads, logs(cluster, "node-1").splitlines())
    subjects = [line.get("subject") for line in lines if line["event"] == "token-revoked"]
    assert subjects == ["admin", "admin", None]


@on_virtual_clock
async def test_a_subject_is_found_as_its_provider_spelled_it(cluster):
    subject = "oidc/jose\u0301"
    line = {"format": 1, "time": time_text(1000), "event": "login", "subject": subject}
    cluster.disks["node-1"].append("audit.jsonl", json.dumps(line).encode() + b"\n")
    asked = Asked.of("", subject, None, None, None)
    assert len(await entries(cluster, "login", subject=asked.subject)) == 1


@on_virtual_clock
async def test_a_direct_client_names_no_source_and_a_gateway_reports_only_refusals(cluster):
    await cluster.put("key", b"value")
    node, direct = (
        cluster.nodes["node-1"],
        Identity(cluster.manifest.cluster, Role.CLIENT, "a", "7"),
    )
    request = ReadBlockRequest(access=cluster.access("node-1", (await cluster.extent("key")).label))
    origins.peer.set(direct)
    origins.source.set("192.0.2.1")
    await node.service.dispatch(methods.READ_BLOCK, direct, request)
    made_up = [json.dumps({"event": event, "name": "key"}) for event in ("read", "delete")]
    with pytest.raises(Forbidden):
        await node.service.dispatch(methods.REPORT_EVENTS, direct, AuditReport())
    report = AuditReport(events_json=[*made_up, "[", '{"event": "\\""}'])
    await cluster.link("gateway", "node-1").call(methods.REPORT_EVENTS, report)
    _, read = (await trail(cluster, "key"))["entries"]
    assert (read["client"], read.get("source"), read.get("gateway")) == ("a.7", None, None)


def test_a_liar_cannot_join_two_requests_or_move_one_in_time():
    line, trails = {"event": "read", "request_id": "reused"}, {node: NodeTrail() for node in ALL}
    for second, nodes in ((9000, ALL[2:4]), (1000, ALL[:2])):
        for node in nodes:
            trails[node].add(line, second)
    for second in range(9100, 800, -100):
        trails["node-5"].add(line, second)
    honest = [(e["time"], e["nodes"][:2]) for e in merge(trails) if e["nodes"] != ["node-5"]]
    assert honest == [(time_text(1000), ALL[:2]), (time_text(9000), ALL[2:4])]
