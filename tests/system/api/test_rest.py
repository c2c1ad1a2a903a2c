"""The REST API, on `reknit up`."""

import os
import re
import socket
import subprocess
from pathlib import Path
from urllib.parse import quote

import httpx
import pytest

from reknit._gateway.rest import (
    cluster_routes,
    profile_routes,
    secret_routes,
    token_routes,
    version_routes,
)
from reknit._gateway.rest.trail_route import trail_route
from reknit_cluster.auth.access import Operation
from reknit_cluster.auth.authority import Authority
from reknit_cluster.limits import MIB
from tests.support import stored
from tests.support.clusters.processes import REKNIT, Up, clean_environment
from tests.support.waiting import PATIENCE_S, wait_for

OVERHEAD = 70


def problem(response, status):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status
    return response.json()["detail"]


def raw(up, method, target, *headers, body=b""):
    """Send what a well-behaved HTTP library would have tidied up. Returns the connection."""
    connection = socket.create_connection(("127.0.0.1", httpx.URL(up.address).port), 60)
    lines = [f"{method} {target} HTTP/1.1", "Host: reknit", f"Authorization: Bearer {up.token}"]
    connection.sendall("\r\n".join([*lines, "Connection: close", *headers, "\r\n"]).encode() + body)
    return connection


def answer(connection):
    with connection, connection.makefile("rb") as file:
        return file.read().decode()


def test_a_secret_has_versions_and_can_be_hidden_and_destroyed(up):
    first = up.put("app/password", b"one")
    assert (first.status_code, first.json()) == (201, {"name": "app/password", "version": 1})
    assert up.put("app/password", b"two").json()["version"] == 2
    latest = up.get("app/password")
    assert (latest.content, latest.headers["etag"]) == (b"two", '"2"')
    assert latest.headers["cache-control"] == "no-store"

    assert up.delete("app/password").status_code == 204
    assert "version 2 of 'app/password' was deleted" in problem(up.get("app/password"), 404)
    assert up.get("app/password?version=1").content == b"one"
    assert up.delete("app/password?destroy=true").status_code == 204
    assert "destroyed" in problem(up.get("app/password?version=1"), 404)
    assert "no version 9" in problem(up.get("app/password?version=9"), 404)
    assert "no secret named" in problem(up.delete("app/typo"), 404)


@pytest.mark.parametrize("profile", ["default", "ramp"])
def test_sizes_around_every_boundary_come_back_exact(up, profile):
    padding = [256 - OVERHEAD, 256, 512 - OVERHEAD]
    inline = [65536 - OVERHEAD, 65536, 2 * 65536 - OVERHEAD]
    segment = [MIB - OVERHEAD, MIB, 2 * (MIB - OVERHEAD)]
    sizes = [edge + step for edge in (1, *padding, *inline, *segment) for step in (-1, 0, 1)]
    values = {f"{profile}/{size}": os.urandom(size) for size in sizes}
    values |= {f"{profile}/zeros/{size}": bytes(size) for size in (1, 186, MIB - OVERHEAD, MIB)}
    up.assert_holds(up.store(values, params={"profile": profile}))
    for name, value in values.items():
        head = up.http.head(f"/api/v1/secrets/{name}")
        assert (int(head.headers["content-length"]), head.content) == (len(value), b"")


def test_a_body_of_unknown_length_is_streamed(up):
    pieces = [os.urandom(700_000) for _ in range(4)]
    up.store({"chunked": iter(pieces)})
    up.assert_holds({"chunked": b"".join(pieces)})


def test_ranges(up):
    up.store({"ranges": (value := os.urandom(3 * MIB)), "empty": b""})
    edge, size = MIB - OVERHEAD, len(value)
    for header, start, end in [
        ("0-0", 0, 1),
        (f"{edge - 1}-{edge}", edge - 1, edge + 1),
        (f"{edge}-{2 * edge - 1}", edge, 2 * edge),
        ("5-", 5, size),
        ("-300", size - 300, size),
        (f"{size - 1}-{2 * size}", size - 1, size),
    ]:
        response = up.get("ranges", headers={"Range": f"bytes={header}"})
        assert (response.status_code, response.content) == (206, value[start:end])
        assert response.headers["content-range"] == f"bytes {start}-{end - 1}/{size}"
    for name, header in [("ranges", f"{size}-"), ("ranges", "-0"), ("empty", "0-")]:
        response = up.get(name, headers={"Range": f"bytes={header}"})
        assert "outside the value" in problem(response, 416)
    for headers in ({"Range": "bytes=0-1,5-6"}, {"Range": "bytes=0-1", "If-Range": '"7"'}):
        assert up.get("ranges", headers=headers).content == value


def test_conditions(up):
    def put(header, tags):
        return up.put("cas", b"value", headers={header: tags})

    assert "no current version" in problem(put("If-Match", "*"), 412)
    assert put("If-None-Match", "*").status_code == 201
    for header, tags in [("If-None-Match", "*"), ("If-Match", '"2"'), ("If-Match", 'W/"1", "x"')]:
        assert "is at version 1" in problem(put(header, tags), 412)
    for tags in ("", '"1', "latest"):
        assert "in quotes" in problem(put("If-Match", tags), 400)
    assert put("If-Match", '"7", "1"').json()["version"] == 2
    assert up.get("cas", headers={"If-None-Match": '"2"'}).status_code == 304
    problem(up.get("cas", headers={"If-Match": '"1"'}), 412)
    problem(up.delete("cas", headers={"If-Match": '"1"'}), 412)


def test_listing_is_by_name_in_pages(up):
    names = [f"list/{tail}" for tail in ("B", "a", "a b", "a+b", "a/b", "é")]
    up.store({quote(name): b"" for name in [*names, "list/gone", "listing"]})
    up.delete("list/gone")
    found, after, pages = [], "", 0
    while after is not None:
        query = {"prefix": "list/", "after": after, "limit": 2}
        page = up.http.get("/api/v1/secrets", params=query).json()
        found, after, pages = found + page["secrets"], page["next"], pages + 1
    assert (found, pages) == ([{"name": name, "version": 1} for name in names], 3)


def test_names_are_any_text_and_are_normalised(up):
    for name in ("x" * 1024, "a?b#c%d e", "..a/b..", "C:\\dir", "鍵/🔑", "Case", "case"):
        assert up.put(quote(name), name.encode()).json() == {"name": name, "version": 1}
        assert up.get(quote(name, safe="")).content == name.encode()
    assert up.put(quote("cafe\u0301"), b"value").json()["name"] == "caf\u00e9"
    assert up.get(quote("caf\u00e9")).content == b"value"


@pytest.mark.parametrize(
    ("target", "reason"),
    [
        ("", "name is empty"),
        ("a//b", "empty part"),
        ("a/", "empty part"),
        ("a/./b", "'.' as a part"),
        ("../etc/passwd", "'..' as a part"),
        ("a%2F%2E%2E", "'..' as a part"),
        ("a%00", "U+0000"),
        ("a%0A", "U+000A"),
        ("a%FF", "not valid UTF-8"),
        pytest.param("x" * 1025, "1,025 bytes", id="long"),
        ("a?profile=gold", "no profile 'gold'"),
        ("a?profil=ramp", "unknown parameter 'profil'"),
        ("a?profile=%FF", "no profile"),
    ],
)
def test_a_bad_name_or_parameter_is_a_400_that_says_which(up, target, reason):
    text = answer(raw(up, "PUT", f"/api/v1/secrets/{target}", "Content-Length: 0"))
    assert text.startswith("HTTP/1.1 400")
    assert reason in text


def test_other_bad_requests_are_problems_too(up):
    for version in ("0", "-1", "x", "9" * 30):
        assert "whole number" in problem(up.get(f"a?version={version}"), 400)
    assert "true or false" in problem(up.delete("a?destroy=maybe"), 400)
    assert "Content-Range" in problem(
        up.put("a", b"", headers={"Content-Range": "bytes 0-0/9"}), 400
    )
    problem(up.http.post("/api/v1/secrets/a"), 405)
    problem(up.http.get("/nowhere"), 404)
    problem(up.http.get("/api/v1/jobs/unknown"), 404)
    for body in (b"hunter2", b'{"hunter2": 1}', b'{"nodes": "hunter2", "fault": "kill"}'):
        assert "hunter2" not in problem(up.http.post("/api/v1/drills", content=body), 400)
    assert "no node 'node-9'" in problem(up.start_drill("kill", "node-9"), 400)
    assert "kill, wipe or corrupt" in problem(up.start_drill("melt", "node-1"), 400)
    problem(up.start_drill("wipe", "node-1", "node-2", "node-3"), 409)
    too_large = answer(raw(up, "PUT", "/api/v1/secrets/a", f"Content-Length: {2**36 + 1}"))
    assert too_large.startswith("HTTP/1.1 413")


def test_an_upload_that_breaks_off_stores_nothing(up):
    def arriving():
        return any(up.data("node-1").glob("store/incoming/*"))

    with raw(up, "PUT", "/api/v1/secrets/torn", f"Content-Length: {4 * MIB}", body=bytes(3 * MIB)):
        wait_for(arriving)
    wait_for(lambda: not arriving())
    problem(up.get("torn"), 404)
    assert not stored.shares_named(up.data("node-1"), "torn")


def test_tokens(up, tmp_path):
    def bearer(token):
        return {"Authorization": f"Bearer {token}"}

    up.store({"team/key": b"value"})
    foreign = Authority.create(tmp_path, 2, {}, drills=False).issue_token()
    for headers in ({"Authorization": ""}, bearer("x"), bearer(up.token[:-9]), bearer(foreign)):
        for route in ("secrets/team/key", "secrets", "status", "jobs"):
            problem(up.http.get(f"/api/v1/{route}", headers=headers), 401)
    reader = bearer(Authority(up.root / "admin").issue_token([(Operation.READ, "team/")]))
    assert up.get("team/key", headers=reader).content == b"value"
    for method, route in [
        ("GET", "secrets/other"),
        ("PUT", "secrets/team/key"),
        ("DELETE", "secrets/team/key"),
        ("GET", "jobs"),
    ]:
        problem(up.http.request(method, f"/api/v1/{route}", headers=reader), 403)
    for route in ("healthz", "readyz"):
        assert up.http.get(route, headers={"Authorization": ""}).status_code == 200


@pytest.fixture
def empty(tmp_path):
    """The jobs that schemathesis starts would each work through all that a cluster holds."""
    with Up(tmp_path / "cluster", "--nodes", "2") as running:
        yield running
    assert not stored.files_holding(running.root, b"Traceback")


@pytest.mark.slow
def test_no_request_that_schemathesis_makes_up_is_a_500_or_hangs(empty, tmp_path):
    up = empty
    command = [Path(REKNIT).with_name("schemathesis"), "run", f"{up.address}/api/v1/openapi.json"]
    command += ["--url", up.address, "--header", f"Authorization: Bearer {up.token}"]
    command += ["--seed", "1", "--max-examples", "8", "--request-timeout", str(PATIENCE_S)]
    command += ["--phases", "examples,coverage,fuzzing", "--suppress-health-check", "all"]
    command += [
        "--checks",
        "not_a_server_error,content_type_conformance,response_schema_conformance",
    ]
    result = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, env=clean_environment(NO_PROXY="*")
    )
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize("is_chunked", [False, True])
def test_an_offer_of_another_protocol_is_declined_and_the_body_is_stored(up, is_chunked):
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AA"}
    for value in (b"GET /healthz HTTP/1.1\r\n\r\n", os.urandom(MIB)):
        body = iter([value]) if is_chunked else value
        assert up.put("secret/offer/key", body, headers=offer).status_code == 201
        assert up.get("secret/offer/key", headers=offer).content == value
    listing = up.http.request("LIST", "/v1/secret/metadata/offer", headers=offer)
    assert listing.json()["data"] == {"keys": ["key"]}
    assert up.http.request("CONNECT", "/", headers=offer).status_code == 400


def test_every_route_is_described(up):
    paths = up.http.get("/api/v1/openapi.json").json()["paths"]
    modules = (secret_routes, version_routes, cluster_routes, token_routes, profile_routes)
    routers = [cluster_routes.probes, trail_route(), *(module.router for module in modules)]
    served = {route.path_format for router in routers for route in router.routes}
    assert set(paths) == served
    for path, operations in paths.items():
        for operation in operations.values():
            assert "422" not in operation["responses"]
            assert "application/problem+json" in operation["responses"]["default"]["content"]
            assert ("security" in operation) == path.startswith("/api/")


@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("POST tokens", b'{"read": "hunter2"}'),
        ("POST tokens", b'{"read": [{"hunter2": 1}]}'),
        ("POST tokens", b'{"read": [""], "ttl_s": "hunter2"}'),
        ("POST tokens", b'{"read": [""], "ttl_s": true}'),
        ("POST tokens", b'{"read": ["hunter2\\ud800"]}'),
        ("POST moves", b'{"source": "hunter2", "destination": "b"}'),
        ("POST scrubs", b'["hunter2"]'),
        ("POST scrubs", b"null"),
        ("POST rebuilds", b'{"hunter2": 1}'),
        ("PATCH metadata/a", b'{"custom": {"hunter2": 1}}'),
        ("PATCH metadata/a", b'{"max_versions": "2"}'),
    ],
)
def test_a_bad_body_is_a_400_that_quotes_none_of_it(up, route, body):
    method, path = route.split()
    response = up.http.request(method, f"/api/v1/{path}", content=body)
    problem(response, 400)
    assert "hunter2" not in response.text
    assert response.json()["code"] == "bad-request"


def test_a_body_is_json_whatever_its_type_and_is_read_only_with_a_token_and_up_to_a_limit(up):
    form = {"Content-Type": "application/x-www-form-urlencoded"}  # As `curl --data` sends.
    made = up.http.post("/api/v1/tokens", content=b'{"admin": true}', headers=form)
    assert made.json()["admin"] == [""]
    problem(up.http.post("/api/v1/tokens", content=b"{", headers={"Authorization": ""}), 401)
    too_large = answer(raw(up, "POST", "/api/v1/tokens", f"Content-Length: {MIB}"))
    assert too_large.startswith("HTTP/1.1 413")


def test_no_parameter_is_ignored_or_guessed_at(up):
    for route, reason in [
        ("GET status?x=1", "takes none"),
        ("GET history/a?after=1&after=2", "given twice"),
        ("GET history/a?after=1.0", "after must be a whole number"),
        ("GET history/a%FF", "not valid UTF-8"),
        ("GET browse?prefix=%FF", "not valid UTF-8"),
        ("GET nodes/node-1/shares?exact=yes", "exact must be true or false"),
        ("POST undelete/a?version=", "version is empty"),
        ("DELETE secrets/a?destroy=true&version=", "version is empty"),
        ("DELETE secrets/a?destroy=true&versoin=1", "unknown parameter 'versoin'"),
        ("DELETE secrets/a?version=1&version=2", "given twice"),
    ]:
        method, path = route.split()
        assert reason in problem(up.http.request(method, f"/api/v1/{path}"), 400)
    assert up.http.get("/api/v1/secrets?limit=&after=").is_success
    assert up.http.post("/api/v1/secrets/a").headers["allow"] == "GET, HEAD, PUT, DELETE"


def test_a_value_is_never_served_as_a_page(up):
    up.store({"pages/index.html": b"<script>alert(1)</script>"})
    headers = up.get("pages/index.html", headers={"Accept": "text/html"}).headers
    assert headers["content-type"] == "application/octet-stream"
    assert headers["content-disposition"] == "attachment"
    assert headers["x-content-type-options"] == "nosniff"
    assert "sandbox" in headers["content-security-policy"]
    console = httpx.get(up.address, trust_env=False)
    assert "default-src 'none'; script-src 'self';" in console.headers["content-security-policy"]
    for path in re.findall(r'(?:src|href)="([^"]*)"', console.text):
        assert up.http.get(f"/{path}").is_success
    for path in ("index.html", "..%2Fapp.py", "absent.js"):
        problem(up.http.get(f"/console/{path}"), 404)


def test_folders_placement_and_profiles_keep_to_a_tokens_rights(up):
    up.store({"tree/a": b"1", "tree/a/b": b"2", "tree/gone": b"3", "tree2": b"4"})
    up.delete("tree/gone")
    made = up.http.post("/api/v1/tokens", json={"read": ["tree/"]}).json()

    def get(path):
        return up.http.get(f"/api/v1/{path}", headers={"Authorization": f"Bearer {made['token']}"})

    own = get("tokens/self").json()
    assert own.keys() >= {"id", "read", "write", "admin", "expires_at"}
    assert own == {key: made[key] for key in own}
    assert get("browse").json() == {"folders": ["tree/"], "secrets": [], "next": None}
    inside = get("browse?prefix=tree/").json()
    assert inside["folders"] == ["tree/a/"]
    assert [(s["name"], s["hidden"]) for s in inside["secrets"]] == [
        ("tree/a", False),
        ("tree/gone", True),
    ]
    assert [share["state"] for share in get("placement/tree/a").json()["shares"]] == ["held"] * 5
    problem(get("placement/tree2"), 403)
    assert [p["per_byte"]["storage"] for p in get("profiles").json()["profiles"]] == [5, 2.5]
    assert get("profiles/default/audit").json()["leak_by_size"] == [0, 0, 1, 1, 1]
    problem(get("profiles/absent/audit"), 404)
    up.http.delete(f"/api/v1/tokens/{made['id']}").raise_for_status()
    for path in ("tokens/self", "browse", "placement/tree/a", "profiles", "profiles/default/audit"):
        problem(get(path), 401)
