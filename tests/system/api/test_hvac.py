"""Unmodified hvac against a live cluster."""

import re
from datetime import UTC, datetime

import hvac
import pytest
from hvac.exceptions import Forbidden, InvalidPath, InvalidRequest

from tests.support.providers import AUDIENCE, SUBJECT, Provider
from tests.support.waiting import wait_for

pytestmark = pytest.mark.filterwarnings("ignore:The raise_on_deleted_version")


def connect(steady, token=None, **options):
    client = hvac.Client(steady.address, token or steady.token, **options)
    client.adapter.session.trust_env = False
    return client


@pytest.fixture
def vault(steady):
    return connect(steady)


@pytest.fixture
def kv(vault):
    return vault.secrets.kv.v2


@pytest.fixture
def mount(vault, request):
    path = re.sub(r"\W", "-", request.node.name)
    vault.sys.enable_secrets_engine("kv", path, options={"version": "2"})
    return {"mount_point": path}


def test_the_server_and_the_token_are_recognised(steady, vault):
    assert vault.is_authenticated()
    assert not connect(steady, "wrong").is_authenticated()
    assert vault.sys.is_initialized()
    assert not vault.sys.is_sealed()
    assert vault.sys.read_health_status().status_code == 200
    assert vault.sys.read_leader_status()["ha_enabled"] is False

    issued = steady.http.post("/api/v1/tokens", json={"read": ["secret/mine/"]}).json()
    limited = connect(steady, issued["token"])
    assert limited.is_authenticated()
    assert 0 < limited.auth.token.lookup_self()["data"]["ttl"] <= 30 * 86_400
    steady.http.delete(f"/api/v1/tokens/{issued['id']}")
    assert not limited.is_authenticated()


def test_versions_are_written_patched_and_read(kv):
    assert kv.create_or_update_secret("hvac/db", {"user": "app"}, cas=0)["data"]["version"] == 1
    assert kv.patch("hvac/db", {"password": "hunter2"})["data"]["version"] == 2
    with pytest.raises(InvalidRequest, match="did not match the current version"):
        kv.create_or_update_secret("hvac/db", {}, cas=1)
    assert kv.read_secret("hvac/db")["data"]["data"] == {"user": "app", "password": "hunter2"}
    first = kv.read_secret_version("hvac/db", version=1)["data"]
    assert (first["data"], first["metadata"]["version"]) == ({"user": "app"}, 1)
    age = datetime.now(UTC) - datetime.fromisoformat(first["metadata"]["created_time"])
    assert abs(age.total_seconds()) < 3600
    for absent in ({"path": "hvac/none"}, {"path": "hvac/db", "version": 3}):
        with pytest.raises(InvalidPath):
            kv.read_secret_version(**absent)


def test_versions_are_deleted_undeleted_and_destroyed(kv):
    def fates():
        versions = kv.read_secret_metadata("hvac/fates")["data"]["versions"].values()
        return [(bool(version["deletion_time"]), version["destroyed"]) for version in versions]

    for number in range(3):
        kv.create_or_update_secret("hvac/fates", {"n": number})
    kv.delete_latest_version_of_secret("hvac/fates")
    with pytest.raises(InvalidPath):
        kv.read_secret("hvac/fates", raise_on_deleted_version=True)
    hidden = kv.read_secret("hvac/fates", raise_on_deleted_version=False)["data"]
    assert (hidden["data"], hidden["metadata"]["version"]) == (None, 3)
    kv.delete_secret_versions("hvac/fates", [2, 99])
    kv.destroy_secret_versions("hvac/fates", [1])
    assert fates() == [(False, True), (True, False), (True, False)]
    kv.undelete_secret_versions("hvac/fates", [1, 3])
    assert fates() == [(False, True), (True, False), (False, False)]
    assert kv.read_secret("hvac/fates")["data"]["data"] == {"n": 2}

    kv.delete_metadata_and_all_versions("hvac/fates")
    with pytest.raises(InvalidPath):
        fates()
    assert kv.create_or_update_secret("hvac/fates", {}, cas=0)["data"]["version"] == 1
    assert fates() == [(False, False)]


@pytest.mark.parametrize("strict_http", [False, True])
def test_folders_are_listed_with_either_method(steady, mount, strict_http):
    kv = connect(steady, strict_http=strict_http).secrets.kv.v2
    for path in ("a", "a/b", "a/c/d", "b"):
        kv.create_or_update_secret(path, {}, **mount)
    kv.delete_latest_version_of_secret("b", **mount)
    assert kv.list_secrets("", **mount)["data"]["keys"] == ["a", "a/", "b"]
    assert kv.list_secrets("a", **mount)["data"]["keys"] == ["b", "c/"]
    with pytest.raises(InvalidPath):
        kv.list_secrets("b", **mount)


def test_the_larger_limit_of_key_and_mount_says_how_many_versions_are_kept(kv, mount):
    def kept_after(writes):
        for _ in range(writes):
            kv.create_or_update_secret("key", {}, **mount)
        return list(map(int, kv.read_secret_metadata("key", **mount)["data"]["versions"]))

    assert kept_after(11) == list(range(2, 12))
    kv.configure(max_versions=2, **mount)
    kv.update_metadata("key", max_versions=3, custom_metadata={"owner": "me"}, **mount)
    assert kept_after(1) == [10, 11, 12]
    metadata = kv.read_secret_metadata("key", **mount)["data"]
    assert (metadata["oldest_version"], metadata["current_version"]) == (10, 12)
    assert metadata["custom_metadata"] == {"owner": "me"}
    with pytest.raises(InvalidPath):
        kv.read_secret_version("key", 9, **mount)


def test_a_mount_can_require_check_and_set_and_make_versions_expire(steady, kv, mount):
    kv.configure(cas_required=True, delete_version_after="30m", **mount)
    assert kv.read_configuration(**mount)["data"] == {
        "max_versions": 10,
        "cas_required": True,
        "delete_version_after": "30m0s",
    }
    with pytest.raises(InvalidRequest, match="check-and-set parameter required for this call"):
        kv.create_or_update_secret("key", {}, **mount)
    assert steady.put(f"{mount['mount_point']}/key", b"").status_code == 428
    assert kv.create_or_update_secret("key", {"n": 1}, cas=0, **mount)["data"]["deletion_time"]

    kv.update_metadata("key", delete_version_after="1ms", **mount)
    kv.create_or_update_secret("key", {"n": 2}, cas=1, **mount)
    wait_for(lambda: kv.read_secret("key", mount["mount_point"], False)["data"]["data"] is None)
    assert kv.read_secret_version("key", 1, **mount)["data"]["data"] == {"n": 1}


def test_removing_a_mount_destroys_its_data_and_no_other(steady, vault, kv):
    neighbours = steady.store({"team/kv": b"kept", "team/kv2/key": b"kept"})
    vault.sys.enable_secrets_engine("kv-v2", "team/kv", description="Ours")
    kv.create_or_update_secret("key", {"n": 1}, mount_point="team/kv")
    vault.sys.tune_mount_configuration("team/kv", description="Still ours")
    assert vault.sys.read_mount_configuration("team/kv")["data"]["description"] == "Still ours"
    mounts = vault.sys.list_mounted_secrets_engines()["data"]
    assert mounts["team/kv/"]["options"] == mounts["secret/"]["options"] == {"version": "2"}
    for taken in ("team/kv", "team", "team/kv/inner"):
        with pytest.raises(InvalidRequest, match="already in use"):
            vault.sys.enable_secrets_engine("kv-v2", taken)

    vault.sys.disable_secrets_engine("team/kv")
    assert "team/kv/" not in vault.sys.list_mounted_secrets_engines()["data"]
    assert "was destroyed" in steady.get("team/kv/key").json()["detail"]
    steady.assert_holds(neighbours)
    vault.sys.enable_secrets_engine("kv-v2", "team/kv")
    with pytest.raises(InvalidPath):
        kv.list_secrets("", mount_point="team/kv")


def test_a_token_has_only_its_rights(steady, kv, mount):
    for path in ("rights/mine/key", "rights/theirs/key"):
        kv.create_or_update_secret(path, {"n": 1})
    rights = {"read": ["secret/rights/mine/"], "write": ["secret/rights/mine/new"]}
    limited = connect(steady, steady.http.post("/api/v1/tokens", json=rights).json()["token"])
    its_kv = limited.secrets.kv.v2
    assert its_kv.read_secret("rights/mine/key")["data"]["data"] == {"n": 1}
    assert its_kv.list_secrets("rights")["data"]["keys"] == ["mine/"]
    its_kv.create_or_update_secret("rights/mine/new", {})
    assert list(limited.sys.list_mounted_secrets_engines()["data"]) == ["secret/"]
    for refused in (
        lambda: its_kv.read_configuration(**mount),
        lambda: its_kv.read_secret("rights/theirs/key"),
        lambda: its_kv.read_secret("rights/theirs/absent"),
        lambda: its_kv.read_secret_metadata("rights/theirs/key"),
        lambda: its_kv.list_secrets("rights/theirs"),
        lambda: its_kv.create_or_update_secret("rights/mine/key", {}),
        lambda: its_kv.update_metadata("rights/mine/key", max_versions=1),
        lambda: its_kv.destroy_secret_versions("rights/mine/key", [1]),
        lambda: its_kv.delete_metadata_and_all_versions("rights/mine/key"),
        lambda: its_kv.configure(max_versions=1),
        lambda: limited.sys.enable_secrets_engine("kv-v2", "mine"),
        lambda: limited.sys.disable_secrets_engine("secret"),
    ):
        with pytest.raises(Forbidden, match="permission denied"):
            refused()


@pytest.fixture
def policy(vault, kv, mount):
    """The name of a policy that reads one new secret."""
    name = mount["mount_point"]
    kv.create_or_update_secret("db", {"n": 1}, **mount)
    rules = {"path": {f"{name}/data/*": {"capabilities": ["read"]}}}
    vault.sys.create_or_update_acl_policy(name, rules)
    return name


def test_an_approle_is_set_up_used_and_removed(steady, vault, mount, policy):
    at, approle, job = {"mount_point": "hvac-approle"}, vault.auth.approle, connect(steady, "none")
    assert "/data/*" in vault.sys.read_policy(policy)["rules"]
    assert policy in vault.sys.list_acl_policies()["data"]["keys"]
    vault.sys.enable_auth_method("approle", path="hvac-approle")
    vault.sys.tune_auth_method("hvac-approle", default_lease_ttl="20m")
    approle.create_or_update_approle("job", token_policies=[policy], secret_id_ttl="1h", **at)
    assert approle.read_role("job", **at)["data"]["token_policies"] == [policy]
    role_id = approle.read_role_id("job", **at)["data"]["role_id"]
    secret_id = approle.generate_secret_id("job", {"host": "a"}, **at)["data"]["secret_id"]
    assert approle.read_secret_id("job", secret_id, **at)["data"]["metadata"] == {"host": "a"}

    assert job.auth.approle.login(role_id, secret_id, **at)["auth"]["lease_duration"] == 1200
    assert job.secrets.kv.v2.read_secret("db", **mount)["data"]["data"] == {"n": 1}
    assert job.sys.get_capabilities([f"{policy}/data/db"])["capabilities"] == ["read"]
    with pytest.raises(Forbidden):
        job.secrets.kv.v2.create_or_update_secret("db", {}, **mount)
    assert job.auth.token.renew_self("1h")["auth"]["lease_duration"] == 3600
    job.logout(revoke_token=True)

    approle.destroy_secret_id("job", secret_id, **at)
    assert approle.read_secret_id("job", secret_id, **at).status_code == 204
    with pytest.raises(InvalidRequest, match="invalid role or secret ID"):
        job.auth.approle.login(role_id, secret_id, **at)
    approle.delete_role("job", **at)
    vault.sys.disable_auth_method("hvac-approle")
    vault.sys.delete_acl_policy(policy)
    assert "hvac-approle/" not in vault.sys.list_auth_methods()
    assert policy not in vault.sys.list_policies()["policies"]


def test_a_jwt_logs_in_and_makes_a_child_that_dies_with_it(steady, vault, mount, policy):
    at, job = {"path": "hvac-jwt"}, connect(steady, "none")
    vault.sys.enable_auth_method("jwt", **at)
    role = {"bound_audiences": [AUDIENCE], "bound_subject": SUBJECT, "token_policies": [policy]}
    vault.auth.jwt.create_role("job", "sub", [], **role, **at)
    with Provider() as provider:
        vault.auth.jwt.configure(**provider.config("jwks"), **at)
        auth = job.auth.jwt.jwt_login("job", provider.issue(), **at)["auth"]
    assert auth["metadata"]["role"] == "job"
    child = connect(steady, job.auth.token.create(ttl="5m")["auth"]["client_token"])
    assert child.secrets.kv.v2.read_secret("db", **mount)["data"]["data"] == {"n": 1}
    vault.auth.token.revoke_accessor(auth["accessor"])
    assert not child.is_authenticated()
    with pytest.raises(InvalidRequest, match="invalid accessor"):
        vault.auth.token.lookup_accessor(auth["accessor"])


def test_a_deny_that_leaves_its_folder_listable_gets_a_warning(vault):
    rules = {"secret/metadata/*": ["list"], "secret/metadata/team/*": ["deny"]}
    policy = {"path": {path: {"capabilities": given} for path, given in rules.items()}}
    (warning,) = vault.sys.create_or_update_acl_policy("hvac-folder", policy)["warnings"]
    assert "deny 'secret/metadata/team' too" in warning


def test_a_mount_warns_of_tuning_that_it_does_not_keep(vault, mount):
    path = mount["mount_point"]
    (warning,) = vault.sys.tune_mount_configuration(path, max_lease_ttl="1h")["warnings"]
    assert "max_lease_ttl" in warning
    assert vault.sys.tune_mount_configuration(path, max_lease_ttl=0).status_code == 204
