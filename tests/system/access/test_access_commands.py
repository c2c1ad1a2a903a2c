"""The commands for access, as a person, a CI job, a pod and an admin use them."""

import json
import os
import pty
import subprocess
import sys
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread
from urllib.parse import parse_qs, urlsplit

import httpx
import pytest

from reknit import Client
from reknit_cli.signin import fields
from reknit_cluster.errors import BadRequest
from tests.support.clusters.processes import REKNIT, clean_environment
from tests.support.waiting import PATIENCE_S

POLICY = '# The caf\u00e9.\npath "shop/data/*" {\n  capabilities = ["read"]\n}\n'
SIGN = """
import json, os, jwt
claims = json.load(open("claims.json")) | {"aud": os.environ["REKNIT_JWT_AUDIENCE"]}
print(jwt.encode(claims, open("key.pem").read(), "ES256"))
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_policy_is_read_however_it_was_saved(tmp_path, encoding, line_end):
    (file := tmp_path / "a.hcl").write_bytes(POLICY.replace("\n", line_end).encode(encoding))
    assert fields.read_text(str(file)) == POLICY


@pytest.mark.parametrize(
    "arguments",
    [["s3cret"], ["a=s3cret", "a=b"], ["oidc_client_secret=s3cret"], ["bound_claims={s3cret"]],
)
def test_a_bad_field_is_refused_without_quoting_it(arguments):
    with pytest.raises(BadRequest) as failure:
        fields.parse(arguments)
    assert "s3cret" not in str(failure.value)


def test_a_login_is_saved_used_and_revoked(admin, own, run, tmp_path):
    admin.enable_auth("approle", path=own)
    admin.write_role(own, "app", token_policies=[own])
    secret_id = admin.create_secret_id(own, "app")["secret_id"]
    options = "--path", own, "--role-id", admin.role_id(own, "app"), "--secret-id-file", "-"
    shown = run("login", *options, stdin=f"{secret_id}\r\n".encode("utf-16"))
    assert shown == f"logged in as {own}/app, with policy {own}"
    (file,) = tmp_path.glob("reknit/logins/*")
    assert file.stat().st_mode & 0o777 == 0o600
    assert json.loads(run("whoami", "--json"))["source"] == str(file)
    run("logout")
    assert not file.exists()
    assert [token["revoked"] for token in admin.tokens(subject=f"{own}/app")] == [True]


@pytest.mark.slow
def test_an_approle_from_its_making_to_its_end(as_admin, run, own, tmp_path):
    role = f"{own}/ci"
    assert "reknit auth list" in as_admin("role", "write", role, status=3)
    as_admin("auth", "enable", "approle", "--path", own)
    as_admin("role", "write", role, "--policy", own, "--ttl", "15m", "secret_id_num_uses=9")
    assert as_admin("role", "list", own) == role
    as_admin("role", "secret-id", role, "-o", "id")
    job = {"LOGIN": "approle", "AUTH_PATH": own, "ROLE_ID": as_admin("role", "role-id", role)}
    job["SECRET_ID"] = (tmp_path / "id").read_text()
    job = {f"REKNIT_{name}": value for name, value in job.items()}
    script = 'echo "$db$REKNIT_SECRET_ID"'
    assert run("run", "--prefix", own, "--", "sh", "-c", script, **job) == "hunter2"
    assert "REKNIT_LOGIN is set" in run("login", with_errors=True, **job)
    assert run("token", "renew", "--increment", "3h").endswith("3 hours left")
    as_admin("role", "destroy-secret-id", role, as_admin("role", "secret-ids", role))
    assert "invalid role or secret ID" in run("get", f"{own}/db", status=4, **job)
    as_admin("auth", "disable", own)
    assert "run `reknit login` again" in run("get", f"{own}/db", status=4)
    assert run("logout").startswith("logged out")


@contextmanager
def github_actions(provider):
    """Serve JWTs as a runner does, and yield the variables that a job gets."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            query = parse_qs(urlsplit(self.path).query)
            assert (query["api-version"], self.headers["Authorization"]) == (["2"], "Bearer asks")
            jwt = provider.issue(aud=query["audience"][0], repository="acme/shop")
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"value": jwt}).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/token?api-version=2"
        yield {"ACTIONS_ID_TOKEN_REQUEST_URL": url, "ACTIONS_ID_TOKEN_REQUEST_TOKEN": "asks"}
        server.shutdown()


@pytest.mark.slow
def test_a_ci_job_logs_in_with_a_jwt_that_is_bound_to_a_key(as_admin, run, own, provider, tmp_path):
    (tmp_path / "ca.pem").write_text(provider.ca_pem)
    as_admin("auth", "enable", "jwt", "--path", own)
    source = f"oidc_discovery_url={provider.url}", "oidc_discovery_ca_pem=@ca.pem"
    as_admin("auth", "config", own, *source)
    as_admin("role", "write", f"{own}/ci", "--policy", own, "--claim", "repository=acme/shop")
    job = {"REKNIT_LOGIN": "jwt", "REKNIT_AUTH_PATH": own, "REKNIT_ROLE": "ci"}
    with github_actions(provider) as runner:
        assert run("get", f"{own}/db", **job, **runner) == "hunter2"
        assert run("--direct", "get", f"{own}/db", **job, **runner) == "hunter2"
    login = "login", "--path", own, "--role", "ci"
    bearer = provider.issue(repository="acme/shop").encode()
    assert "allow_bearer_jwt" in run(*login, "--jwt-file", "-", stdin=bearer, status=4)
    (tmp_path / "claims.json").write_text(json.dumps(provider.claims(repository="acme/shop")))
    (tmp_path / "key.pem").write_text(provider.keys[0].private_pem)
    (tmp_path / "sign.py").write_text(SIGN)
    assert run(*login, "--jwt-command", f"{sys.executable} sign.py").startswith("logged in")


@pytest.mark.slow
def test_a_pod_logs_in_once_its_role_allows_that(as_admin, run, own, provider, tmp_path):
    (tmp_path / "sa.pub").write_text(provider.keys[0].pem)
    (tmp_path / "token").write_text(provider.issue_to_pod("shop", "web"))
    as_admin("auth", "enable", "kubernetes", "--path", own)
    as_admin("auth", "config", own, "pem_keys=@sa.pub", f"issuer={provider.issuer}")
    write = "role", "write", f"{own}/web", "--policy", own
    bound = "--service-account", "web", "--namespace", "shop"
    assert "--allow-bearer-jwt" in as_admin(*write, *bound, with_errors=True)
    as_admin(*write, "--allow-bearer-jwt")
    pod = {"REKNIT_LOGIN": "kubernetes", "REKNIT_ROLE": "web", "REKNIT_JWT_FILE": "token"}
    assert run("get", f"{own}/db", REKNIT_AUTH_PATH=own, **pod) == "hunter2"


@contextmanager
def at_a_terminal(settings, *arguments):
    """Yield a command's process, a function that types, and one that reads up to a text."""
    ours, theirs = pty.openpty()

    def read_to(text):
        shown = ""
        with suppress(OSError):  # The command has ended.
            while text not in shown and (piece := os.read(ours, 65536)):
                shown += piece.decode()
        assert text in shown, shown
        return shown

    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    process = subprocess.Popen([REKNIT, *arguments], env=clean_environment(**settings), **streams)
    os.close(theirs)
    try:
        yield process, lambda text: os.write(ours, f"{text}\n".encode()), read_to
    finally:
        process.kill()
        process.wait()
        os.close(ours)


@pytest.mark.slow
@pytest.mark.parametrize("is_pasted", [False, True])
def test_a_login_with_no_browser_takes_only_its_own_answer(
    admin, own, provider, settings, is_pasted
):
    admin.enable_auth("oidc", path=own)
    admin.configure_auth(own, **provider.config(), oidc_client_id="cli", default_role="staff")
    uris = {"allowed_redirect_uris": ["http://localhost:8250/oidc/callback"]}
    admin.write_role(own, "staff", user_claim="sub", bound_subject="alice", **uris)
    command = "login", "--path", own, "--no-browser", "--port", "0"
    with at_a_terminal(settings, *command) as (process, type_in, read_to):
        (url,) = [word for word in read_to("ends up.").split() if word.startswith("https://")]
        answer = provider.sign_in(url).replace("localhost", "127.0.0.1")
        assert httpx.get(answer.replace("state=", "state=x"), trust_env=False).status_code == 400
        if is_pasted:
            type_in(answer)
        else:
            assert httpx.get(answer, trust_env=False).is_success
        read_to(f"logged in as {own}/alice")
        assert process.wait(PATIENCE_S) == 0


@pytest.mark.slow
def test_a_revocation_asks_only_at_a_terminal_if_more_would_die(
    steady, admin, as_admin, own, settings
):
    made = as_admin("token", "create", "--name", "laptop", "--policy", own, "--json")
    with Client(steady.address, (parent := json.loads(made))["token"]) as client:
        child = client.create_token(read=[f"{own}/"], name="service")
        lone = client.create_token(read=[f"{own}/"])
    assert child["id"] in as_admin("token", "revoke", parent["id"], "--dry-run")
    settings = settings | {"REKNIT_TOKEN": steady.token}
    with at_a_terminal(settings, "token", "revoke", lone["id"]) as (process, _, _):
        assert process.wait(PATIENCE_S) == 0
    for answer, status in (("", 1), ("y", 0)):
        assert not all(token["revoked"] for token in admin.tokens(issued_by=parent["id"]))
        with at_a_terminal(settings, "token", "revoke", parent["id"]) as (
            process,
            type_in,
            read_to,
        ):
            assert "service" in read_to("[y/N]")
            type_in(answer)
            assert process.wait(PATIENCE_S) == status


@pytest.mark.slow
def test_a_subjects_tokens_are_listed_in_pages_and_revoked_together(admin, as_admin, own):
    admin.enable_auth("approle", path=own)
    admin.write_role(own, "app", token_policies=[own])
    ids = {"role_id": admin.role_id(own, "app")}
    ids["secret_id"] = admin.create_secret_id(own, "app")["secret_id"]
    for _ in range(3):
        admin.request("POST", f"auth/{own}/login", ids)
    subject = "--subject", f"{own}/app"
    page = json.loads(as_admin("token", "list", *subject, "--limit", "2", "--json"))
    _, last = as_admin("token", "list", *subject, "--after", page["next"]).splitlines()
    assert last.endswith(f"policy {own} (as {own}/app)  app   login {own}/app")
    assert as_admin("token", "revoke", *subject).endswith("3 listed tokens died")
    assert all(token["revoked"] for token in admin.tokens(subject=subject[1]))
