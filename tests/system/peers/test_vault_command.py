"""The real `vault` command and Vault Agent, against a live cluster."""

import json

import pytest

from tests.support.peers import run, serving
from tests.support.providers import AUDIENCE, SUBJECT, Provider
from tests.support.waiting import wait_for

pytestmark = pytest.mark.peers

POLICY = """\
# What the command's tests may do.
path "secret/data/command/*" {
  capabilities = ["create", "read", "update", "patch"]
}

path "secret/data/command/hidden" { capabilities = ["deny"] }

path "secret/metadata/command/*" {
  capabilities = ["list"]
}
"""
REFUSED = 2  # The command's exit status for an error from the server.


class Command:
    """The `vault` command, as the admin unless a call gives another token."""

    def __init__(self, api, home):
        self._api, self._home = api, home

    def __call__(self, line, token=None, **options):
        token = self._api.token if token is None else token
        settings = {"VAULT_ADDR": self._api.address, "VAULT_TOKEN": token}
        return run(self._home, "vault", *line.split(), **settings | options)

    def json(self, line, token=None, **options):
        return json.loads(self(line, token, VAULT_FORMAT="json", **options))

    def new_token(self, options, token=None):
        return self.json(f"token create {options}", token)["auth"]


@pytest.fixture(scope="module")
def vault(api, tmp_path_factory):
    command = Command(api, tmp_path_factory.mktemp("command"))
    command("policy write command -", stdin=POLICY)
    command("kv put secret/command/db password=hunter2")
    return command


def is_alive(api, auth):
    response = api.send("GET secret/data/command/db", auth["client_token"])
    assert response.is_success or "invalid token" in response.text, response.text
    return response.is_success


def test_a_policy_is_written_read_listed_and_deleted(vault):
    assert vault.json("status")["sealed"] is False
    assert vault("token capabilities secret/data/any") == "root\n"
    assert vault("policy read command") == POLICY
    vault("policy write brief -", stdin='path "secret/*" { policy = "read" }')
    assert {"brief", "command", "default", "root"} <= set(vault("policy list").split())
    vault("policy delete brief")
    assert "No policy named: brief" in vault("policy read brief", status=REFUSED)
    system = 'path "sys/mounts/*" { capabilities = ["create"] }'
    assert "secrets only" in vault("policy write system -", stdin=system, status=REFUSED)


def test_a_policy_binds_the_kv_commands(vault):
    token = vault.new_token("-policy=command")["client_token"]
    vault("kv put secret/command/own a=1", token)
    vault("kv patch secret/command/own b=2", token)
    assert vault.json("kv get secret/command/own", token)["data"]["data"] == {"a": "1", "b": "2"}
    assert "own" in vault.json("kv list secret/command", token)
    for line in ("get secret/command/hidden", "destroy -versions=1 secret/command/own"):
        assert "permission denied" in vault(f"kv {line}", token, status=REFUSED)
    assert vault("token capabilities secret/data/command/hidden", token) == "deny\n"
    assert vault(f"token capabilities {token} secret/metadata/command/") == "list\n"


def test_an_approle_logs_in_renews_and_revokes_itself(vault, api):
    vault("auth enable -path=machines -description=Ours approle")
    vault("auth tune -max-lease-ttl=3h machines/")
    method = vault.json("auth list -detailed")["machines/"]
    assert (method["type"], method["config"]["max_lease_ttl"]) == ("approle", 10_800)
    assert vault("read -field=max_lease_ttl sys/auth/token/tune") == str(32 * 86_400)
    role = "auth/machines/role/web"
    vault(f"write {role} token_policies=command token_ttl=10m token_max_ttl=1h")
    assert vault.json("list auth/machines/role") == ["web"]
    role_id = vault(f"read -field=role_id {role}/role-id")
    secret = vault.json(f"write -f {role}/secret-id")["data"]
    log_in = f"write auth/machines/login role_id={role_id} secret_id={secret['secret_id']}"
    auth = vault.json(log_in, "")["auth"]
    assert (auth["policies"], auth["lease_duration"]) == (["command", "default"], 600)

    # `vault login` keeps the token in the home folder, where the commands after it find it.
    assert "Success!" in vault(f"login {auth['client_token']}", "")
    assert vault("kv get -field=password secret/command/db", "") == "hunter2"
    own = vault.json("token lookup", "")["data"]
    assert (own["accessor"], own["meta"]["role_name"]) == (auth["accessor"], "web")
    assert vault.json("token renew -increment=30m", "")["auth"]["lease_duration"] == 1800
    capped = vault.json("token renew -increment=2h", "")
    assert 3000 < capped["auth"]["lease_duration"] <= 3600
    assert "exceeded the effective max_ttl" in capped["warnings"][0]
    vault("token revoke -self", "")
    assert "invalid token" in vault("token lookup", "", status=REFUSED)

    second = vault.json(log_in, "")["auth"]
    accessor = secret["secret_id_accessor"]
    vault(f"write {role}/secret-id-accessor/destroy secret_id_accessor={accessor}")
    assert "invalid role or secret ID" in vault(log_in, "", status=REFUSED)
    assert is_alive(api, second)
    vault("auth disable machines")
    assert not is_alive(api, second)


def test_a_jwt_logs_in_and_is_renewed_and_revoked_by_its_accessor(vault, api):
    vault("auth enable -path=ci jwt")
    role = f"role_type=jwt user_claim=sub bound_audiences={AUDIENCE} bound_subject={SUBJECT}"
    written = vault.json(f"write auth/ci/role/job {role} policies=command ttl=5m")
    assert "allow_bearer_jwt" in written["warnings"][0]
    with Provider("RS256") as provider:
        vault("write auth/ci/config -", stdin=json.dumps(provider.config()))
        log_in = "write auth/ci/login role=job jwt=-"
        auth = vault.json(log_in, "", stdin=provider.issue())["auth"]
        assert "Code: 400" in vault(log_in, "", stdin=provider.issue(sub="eve"), status=REFUSED)
    assert is_alive(api, auth)

    by_accessor = f"-accessor {auth['accessor']}"
    assert auth["accessor"] in vault.json("list auth/token/accessors")
    found = vault.json(f"token lookup {by_accessor}")["data"]
    assert (found["id"], found["path"], found["creation_ttl"]) == ("", "auth/ci/login", 300)
    assert vault.json(f"token renew -increment=1h {by_accessor}")["auth"]["lease_duration"] == 3600
    assert vault.json(f"token lookup {auth['client_token']}")["data"]["ttl"] > 3000
    vault(f"token revoke {by_accessor}")
    assert not is_alive(api, auth)
    assert "invalid accessor" in vault(f"token lookup {by_accessor}", status=REFUSED)


def test_a_child_dies_with_its_parent_and_an_orphan_does_not(vault, api):
    parent = vault.new_token("-ttl=1h -display-name=parent")
    child = vault.new_token("-policy=command -ttl=10m", parent["client_token"])
    orphan = vault.new_token("-orphan -policy=command -ttl=2h", parent["client_token"])
    assert (child["orphan"], child["lease_duration"]) == (False, 600)
    assert (orphan["orphan"], orphan["lease_duration"]) == (True, 7200)
    assert [is_alive(api, each) for each in (parent, child, orphan)] == [True, True, True]
    vault(f"token revoke {parent['client_token']}")
    assert [is_alive(api, each) for each in (parent, child, orphan)] == [False, False, True]


def test_a_periodic_token_is_renewed_by_its_period_and_a_fixed_one_is_not_renewed(vault):
    token = vault.new_token("-policy=command -period=20m")["client_token"]
    assert vault.json("token lookup", token)["data"]["period"] == 1200
    assert vault.json(f"token renew -increment=5h {token}")["auth"]["lease_duration"] == 1200
    fixed = vault.new_token("-policy=command -renewable=false -ttl=1h")["client_token"]
    assert "not renewable" in vault("token renew", fixed, status=REFUSED)
    for option in ("-use-limit=1", "-type=batch"):
        assert "cannot enforce" in vault(f"token create {option}", status=REFUSED)


AGENT = """
vault { address = "%s" }
auto_auth {
  method "approle" {
    mount_path = "auth/agents"
    min_backoff = "200ms"
    config = {
      role_id_file_path = "role_id"
      secret_id_file_path = "secret_id"
      remove_secret_id_file_after_reading = false
    }
  }
  sink "file" { config = { path = "token" } }
}
template_config { static_secret_render_interval = "1s" }
template {
  contents = "{{ with secret \\"secret/command/agent\\" }}{{ .Data.data.password }}{{ end }}"
  destination = "rendered"
}
"""


def test_the_agent_renders_a_template_and_logs_in_again_after_a_revocation(vault, api, tmp_path):
    def is_rendered(password):
        return (tmp_path / "rendered").read_text() == password

    role = "auth/agents/role/agent"
    api.call("POST sys/auth/agents", type="approle")
    api.call(f"POST {role}", token_policies="command", token_ttl="1h")
    ids = api.call(f"GET {role}/role-id")["data"] | api.call(f"POST {role}/secret-id")["data"]
    for name in ("role_id", "secret_id"):
        (tmp_path / name).write_text(ids[name])
    (tmp_path / "agent.hcl").write_text(AGENT % api.address)
    api.call("POST secret/data/command/agent", data={"password": "first"})

    command, sink = ("vault", "agent", "-config=agent.hcl"), tmp_path / "token"
    with serving(tmp_path, *command, is_ready=lambda: is_rendered("first")) as log:
        wait_for(lambda: sink.exists() and "renewed auth token" in log.read_text(), "a renewal")
        api.call("POST auth/token/revoke", token=(revoked := sink.read_text()))
        api.call("POST secret/data/command/agent", data={"password": "second"})
        wait_for(lambda: is_rendered("second"), "the new password")
        wait_for(lambda: sink.read_text() != revoked, "a new token")
