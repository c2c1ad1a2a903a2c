"""Unmodified hvac against a live cluster."""

import re
from datetime import UTC, datetime

import hvac
import pytest
from hvac.exceptions import Forbidden, InvalidPath, InvalidRequest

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
