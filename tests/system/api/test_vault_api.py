"""The Vault API, request by request, as clients in Go send them."""

import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from reknit_cluster.limits import DOCUMENT_BYTES_MAX
from tests.support.waiting import PATIENCE_S, wait_for

MERGE_PATCH = {"Content-Type": "application/merge-patch+json"}


@pytest.fixture
def ask(steady):
    """A body goes with no Content-Type."""
    headers = {"X-Vault-Token": steady.token, "X-Vault-Request": "true"}
    options = {"headers": headers, "trust_env": False, "timeout": PATIENCE_S}
    with httpx.Client(base_url=f"{steady.address}/v1/", **options) as http:

        def ask(method, path, body=None, status=None, **options):
            content = json.dumps(body) if isinstance(body, dict) else body
            response = http.request(method, path, content=content, **options)
            assert response.status_code in ([status] if status else [200, 204]), response.text
            assert response.headers["cache-control"] == "no-store"
            if response.content:
                assert response.headers["content-type"] == "application/json"
                return json.loads(response.content, parse_int=int, parse_float=str)
            return None

        yield ask


def test_what_the_vault_command_sends(ask):
    status = ask("GET", "sys/seal-status")
    assert (status["sealed"], status["initialized"], status["t"], status["n"]) == (0, 1, 3, 5)
    assert ask("GET", "sys/leader")["ha_enabled"] is False
    for path in ("secret", "secret/", "secret/go/key"):
        mount = ask("GET", f"sys/internal/ui/mounts/{path}")["data"]
        assert (mount["path"], mount["options"]) == ("secret/", {"version": "2"})
    ask("GET", "sys/internal/ui/mounts/unmounted/key", status=403)

    written = ask("PUT", "secret/data/go/key", {"data": {"a": "1"}, "options": {}})
    assert set(written.pop("data")) == {
        *("version", "created_time", "deletion_time", "destroyed", "custom_metadata")
    }
    assert written.pop("request_id")
    assert written == {
        "lease_id": "",
        "renewable": False,
        "lease_duration": 0,
        **dict.fromkeys(["wrap_info", "warnings", "auth"]),
    }
    ask("PATCH", "secret/data/go/key", {"data": {"b": "2"}, "options": {}}, headers=MERGE_PATCH)
    ask("PUT", "secret/delete/go/key", {"versions": ["2"]}, 204)
    hidden = ask("GET", "secret/data/go/key", status=404)["data"]
    assert (hidden["data"], hidden["metadata"]["version"]) == (None, 2)
    ask("PUT", "secret/undelete/go/key", {"versions": ["2"]}, 204)
    assert ask("GET", "secret/data/go/key?version=0")["data"]["data"] == {"a": "1", "b": "2"}
    for method, path in (("LIST", "go"), ("LIST", "go/"), ("GET", "go/?list=true")):
        assert ask(method, f"secret/metadata/{path}")["data"] == {"keys": ["key"]}
    assert ask("GET", "secret/data/go/absent", status=404) == {"errors": []}
    assert ask("LIST", "secret/metadata/go/absent", status=404) == {"errors": []}


def test_what_external_secrets_sends(ask, steady):
    token = ask("GET", "auth/token/lookup-self")["data"]
    assert (token["id"], token["type"], token["renewable"]) == (steady.token, "service", False)
    assert (token["ttl"], token["expire_time"], token["policies"]) == (0, None, ["root"])
    assert token["accessor"]

    label = {"managed-by": "external-secrets"}
    ask("GET", "secret/data/eso/key", status=404)
    ask("PUT", "secret/metadata/eso/key", {"custom_metadata": label}, 204)
    metadata = ask("GET", "secret/metadata/eso/key")["data"]
    assert (metadata["current_version"], metadata["versions"]) == (0, {})
    assert ask("GET", "secret/data/eso/key", status=404) == {"errors": []}
    assert ask("LIST", "secret/metadata/eso")["data"]["keys"] == ["key"]
    ask("PUT", "secret/data/eso/key", {"data": {"a": "1"}, "options": {"cas": 0}})
    assert ask("GET", "secret/data/eso/key")["data"]["metadata"]["custom_metadata"] == label
    ask("DELETE", "secret/data/eso/key", status=204)
    ask("DELETE", "secret/metadata/eso/key", status=204)
    ask("LIST", "secret/metadata/eso", status=404)


def test_numbers_keep_their_digits_through_a_patch(ask, steady):
    document = '{"big":123456789012345678901234567890,"price":1.10,"huge":1E+999,"minus":-0}'
    ask("POST", "secret/data/digits", f'{{"data": {document}}}')
    ask("PATCH", "secret/data/digits", {"data": {}}, headers=MERGE_PATCH)
    assert document in steady.http.get("/v1/secret/data/digits").text
    assert steady.get("secret/digits").text == document


@pytest.mark.parametrize(
    ("value", "document"),
    [
        (b'{"a": "b"}', {"a": "b"}),
        (b"hunter2", {"value": "hunter2"}),
        (b"[1]", {"value": "[1]"}),
        (b"{not JSON", {"value": "{not JSON"}),
        (b"", {"value": ""}),
        (b"\xff\0", {"base64": "/wA="}),
    ],
)
def test_any_stored_value_reads_as_an_object(ask, steady, value, document):
    steady.store({"secret/raw": value})
    assert ask("GET", "secret/data/raw")["data"]["data"] == document


def test_a_patch_merges_and_subkeys_hide_the_values(ask):
    ask("PATCH", "secret/data/tree", {"data": {}}, 404, headers=MERGE_PATCH)
    ask("POST", "secret/data/tree", {"data": {"a": {"b": {"c": 1}, "d": 2}, "e": [3]}})
    patch = {"data": {"a": {"d": None}, "f": {}}}
    ask("PATCH", "secret/data/tree", patch, 415)
    ask("PATCH", "secret/data/tree", patch | {"options": {"cas": 2}}, 400, headers=MERGE_PATCH)
    ask("PATCH", "secret/data/tree", patch | {"options": {"cas": 1}}, headers=MERGE_PATCH)
    for depth, inner in ((0, {"b": {"c": None}}), (2, {"b": None}), (1, None)):
        subkeys = ask("GET", f"secret/subkeys/tree?depth={depth}")["data"]["subkeys"]
        assert subkeys == {"a": inner, "e": None, "f": None}

    ask("POST", "secret/metadata/tree", {"custom_metadata": {"x": "1", "y": "2"}})
    change = {"custom_metadata": {"x": None}, "delete_version_after": 5400}
    ask("PATCH", "secret/metadata/tree", change, headers=MERGE_PATCH)
    metadata = ask("GET", "secret/metadata/tree")["data"]
    assert (metadata["custom_metadata"], metadata["delete_version_after"]) == (
        {"y": "2"},
        "1h30m0s",
    )


def test_racing_patches_all_take_effect(ask):
    def patch(key):
        ask("PATCH", "secret/data/raced", {"data": {key: 1}}, headers=MERGE_PATCH)

    ask("POST", "secret/data/raced", {"data": {}})
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(patch, "abcdefgh"))
    assert sorted(ask("GET", "secret/data/raced")["data"]["data"]) == list("abcdefgh")


def test_check_and_set_compares_with_a_deleted_version_too(ask):
    ask("POST", "secret/data/cas", {"data": {}})
    ask("DELETE", "secret/data/cas")
    ask("POST", "secret/data/cas", {"data": {}, "options": {"cas": 0}}, 400)
    ask("POST", "secret/data/cas", {"data": {}, "options": {"cas": 1}})


def test_an_empty_or_impossible_list_of_versions_destroys_nothing(ask):
    ask("POST", "secret/data/spared", {"data": {"a": 1}})
    for body, status in (({}, 400), ({"versions": []}, 400), ({"versions": [0, -1]}, 204)):
        ask("POST", "secret/destroy/spared", body, status)
    assert ask("GET", "secret/data/spared")["data"]["data"] == {"a": 1}


def test_a_mount_over_existing_names_keeps_all_their_versions(ask, steady):
    for number in range(12):
        steady.store({"adopted/key": b"%d" % number})
    (warning,) = ask("POST", "sys/mounts/adopted", {"type": "kv-v2"})["warnings"]
    assert "has secrets already" in warning
    ask("POST", "adopted/data/key", {"data": {}})
    assert ask("GET", "adopted/data/key?version=1")["data"]["data"] == {"value": "0"}
    (warning,) = ask("POST", "adopted/config", {"max_versions": 10})["warnings"]
    assert "destroys all but 10" in warning


@pytest.mark.parametrize(
    ("request_line", "body", "status", "text"),
    [
        ("POST secret/data/bad", {}, 400, "no data provided"),
        ("POST secret/data/bad", '{"data": {"a": hunter2}}', 400, "failed to parse JSON"),
        ("POST secret/data/bad", {"data": "hunter2"}, 400, "must be a JSON object"),
        ("POST secret/data/bad", '{"data":' + "[" * 5000, 413, "nested"),
        ("POST secret/data/a//b", {"data": {}}, 400, "empty part"),
        ("POST secret/metadata/bad", {"max_versions": -1}, 400, "max_versions"),
        ("POST secret/metadata/bad", {"delete_version_after": "soon"}, 400, "duration"),
        ("POST secret/metadata/bad", {"custom_metadata": {"a": "x" * 513}}, 400, "512"),
        ("GET secret/data/bad?version=x", None, 400, "whole number"),
        ("GET secret/destroy/bad", None, 405, "unsupported operation"),
        ("GET secret/bad", None, 404, "values are under secret/data/"),
        ("GET unmounted/data/bad", None, 404, "no KV mount"),
        ("POST auth/userpass/login/me", {}, 404, "not this part of auth/"),
        ("POST sys/mounts/transit", {"type": "transit"}, 400, "one kind of secrets engine"),
        ("POST sys/mounts/old", {"type": "kv"}, 400, "only version 2"),
        ("POST sys/mounts/sys", {"type": "kv-v2"}, 400, "sys"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_refusal_has_vaults_shape(ask, request_line, body, status, text):
    (error,) = ask(*request_line.split(), body, status)["errors"]
    assert text in error
    assert "hunter2" not in error


def test_a_403_says_invalid_token_exactly_when_vaults_does(ask, steady):
    """Vault Agent logs in again on those words. The cases are as Vault 2.0.1 answers them."""

    def issue(**terms):
        return steady.http.post("/api/v1/tokens", json={"read": ["secret/own/"]} | terms).json()

    def refusal(request_line, token):
        headers = {"X-Vault-Token": token}
        (error,) = ask(*request_line.split(), None, 403, headers=headers)["errors"]
        return error

    expired, narrow, revoked = issue(ttl_s=1)["token"], issue()["token"], issue()
    steady.http.delete(f"/api/v1/tokens/{revoked['id']}").raise_for_status()
    bearer = {"Authorization": f"Bearer {expired}"}
    wait_for(lambda: steady.http.get("/api/v1/status", headers=bearer).status_code == 401)
    for token in ("hvs.garbage", expired, revoked["token"]):
        ask("GET", "sys/health", headers={"X-Vault-Token": token})
        for request_line in (
            *("GET secret/data/own/a", "POST secret/data/a", "LIST secret/metadata/"),
            *("GET auth/token/lookup-self", "POST auth/token/renew-self", "POST auth/token/create"),
            *("GET sys/mounts", "GET sys/internal/ui/mounts/secret/a", "POST sys/mounts/new"),
            *("POST sys/capabilities-self", "GET sys/policy", "GET unmounted/data/a"),
        ):
            error = refusal(request_line, token)
            assert error.startswith("permission denied: invalid token: "), request_line
    for token in ("", narrow):
        for path in ("secret/data/a", "secret/data/invalid%20token", "sys/internal/ui/mounts/no"):
            assert "invalid token" not in refusal(f"GET {path}", token)


def test_wrapping_namespaces_and_oversize_values_are_refused(ask, steady):
    for header in ({"X-Vault-Wrap-TTL": "60"}, {"X-Vault-Namespace": "team"}):
        ask("GET", "secret/data/any", None, 400, headers=header)
    ask("GET", "secret/data/any", None, 403, headers={"X-Vault-Token": ""})
    ask("POST", "secret/data/large", bytes(DOCUMENT_BYTES_MAX + 1), 413)


def test_list_works_on_a_used_connection_in_any_pieces_and_never_changes_a_body(steady):
    def request(line, body=""):
        head = f"Host: x\r\nX-Vault-Token: {steady.token}\r\nContent-Length: {len(body)}"
        return f"{line} HTTP/1.1\r\n{head}\r\n\r\n{body}".encode()

    def exchange(*pieces):
        for piece in pieces:
            connection.sendall(piece)
            steady.http.get("/healthz")  # By now the gateway has read that piece alone.
        head = b"".join(iter(answers.readline, b"\r\n")).decode()
        return answers.read(int(re.search(r"content-length: (\d+)", head)[1]))

    body = '{"data":{"a":"LIST /v1/secret/metadata/ HTTP/1.1"}}'
    write = request("POST /v1/secret/data/wire/key", body)
    listing = request("LIST /v1/secret/metadata/wire")
    address = httpx.URL(steady.address)
    connection = socket.create_connection((address.host, address.port), PATIENCE_S)
    with connection, connection.makefile("rb") as answers:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        exchange(write[: write.index(b"LIST")], write[write.index(b"LIST") :])
        for cut in (1, 4, 5, 20):
            assert b'"keys":["key"]' in exchange(listing[:cut], listing[cut:])
        assert body[8:-1].encode() in exchange(request("GET /v1/secret/data/wire/key"))
