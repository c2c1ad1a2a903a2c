"""Clients that log in by themselves, and manage access, against real processes."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import reknit
from tests.support.clusters.processes import clean_environment

DIRECT = """
import sys, reknit
own, role_id, secret_id, admin_token = sys.argv[1:]
with reknit.DirectClient(login=reknit.AppRole(role_id, secret_id, path=own)) as client:
    first = client.own_token()
    with reknit.DirectClient(token=admin_token) as admin:
        assert admin.roles(own) == ["app"] and own in admin.policies()
        child = client.create_token(policies=[own], name="child")
        assert [t["id"] for t in admin.tokens(issued_by=first["id"])] == [child["id"]]
        assert admin.token_page(limit=1, subject=first["subject"])["next"]
        assert admin.revoke_token(first["id"])["descendants"] == 1
    assert client.get(f"{own}/db") == b"hunter2"
    assert client.renew_token()["id"] != first["id"]
"""


def approle(admin, own, **fields):
    admin.enable_auth("approle", path=own)
    assert admin.write_role(own, "app", token_policies=[own], **fields) == []
    return admin.role_id(own, "app"), admin.create_secret_id(own, "app")["secret_id"]


def test_threads_log_in_once_after_a_revocation_and_write_once(steady, admin, own):
    login = reknit.AppRole(*approle(admin, own), path=own)
    with reknit.Client(steady.address, login=login) as client, ThreadPoolExecutor(6) as pool:
        first = client.own_token()
        admin.revoke_token(first["id"])
        list(pool.map(client.put, [f"{own}/new"] * 6, "abcdef"))
        assert len(client.history(f"{own}/new")) == 6
        assert len(admin.tokens(subject=first["subject"])) == 2
        with pytest.raises(reknit.Forbidden):
            client.policies()
        admin.destroy_secret_id(own, "app", *admin.secret_ids(own, "app"))
        client.revoke_token("self")
        with pytest.raises(reknit.Unauthenticated, match="invalid role or secret ID"):
            client.get(f"{own}/db")


async def test_a_new_role_takes_only_a_jwt_that_is_bound_to_a_key(steady, admin, own, provider):
    admin.enable_auth("jwt", path=own)
    admin.configure_auth(own, **provider.config("static"))
    bound = {"bound_audiences": ["reknit"], "bound_subject": "alice", "user_claim": "sub"}
    admin.write_role(own, "ci", role_type="jwt", token_policies=[own], **bound)

    async def fetch(audience):
        return provider.issue(aud=audience)

    async def read(jwt):
        login = reknit.Jwt("ci", jwt, path=own)
        async with reknit.AsyncClient(steady.address, login=login) as client:
            return await client.get(f"{own}/db")

    assert await read(fetch) == b"hunter2"
    with pytest.raises(reknit.Unauthenticated, match="allow_bearer_jwt") as failure:
        await read(bearer := provider.issue())
    assert bearer not in repr(failure.value)
    assert admin.write_role(own, "ci", allow_bearer_jwt=True)
    admin.write_role(own, "ci", token_ttl=60)
    assert await read(bearer) == b"hunter2"


def test_a_pod_reads_its_token_file_for_each_login(steady, admin, own, provider, tmp_path):
    admin.enable_auth("kubernetes", path=own)
    admin.configure_auth(own, **provider.config("kubernetes-static"))
    bound = {"bound_service_account_names": "*", "bound_service_account_namespaces": "shop"}
    admin.write_role(own, "web", token_policies=[own], allow_bearer_jwt=True, **bound)
    login = reknit.Kubernetes("web", token_file=tmp_path / "token", path=own)
    with reknit.Client(steady.address, login=login) as client:
        for account in ("first", "second"):
            (tmp_path / "token").write_text(provider.issue_to_pod("shop", account))
            assert client.own_token()["subject"].endswith(account)
            admin.revoke_token(client.own_token()["id"])


def test_what_is_missing_or_misnamed_is_an_error_of_the_right_kind(admin):
    assert admin.roles("absent") == []
    with pytest.raises(reknit.NotFound, match="no policy 'absent'"):
        admin.read_policy("absent")
    with pytest.raises(reknit.BadRequest, match="the name of a role"):
        admin.read_role("approle", "../../../sys/auth")
    with pytest.raises(reknit.BadRequest, match="a path in auth/ or sys/"):
        admin.request("GET", "sys/../secret/data/a")
    with pytest.raises(reknit.BadRequest, match="not renewable"):
        admin.renew_token()


@pytest.mark.slow
def test_an_idle_client_outlives_its_lease_on_one_use_of_a_secret_id(steady, admin, own):
    login = reknit.AppRole(*approle(admin, own, token_ttl=5, secret_id_num_uses=1), path=own)
    with reknit.Client(steady.address, login=login) as client:
        first = client.own_token()["id"]
        time.sleep(7)
        assert client.own_token()["id"] == first


@pytest.mark.slow
def test_a_direct_client_logs_in_and_manages_access(steady, admin, own, settings):
    command = [sys.executable, "-c", DIRECT, own, *approle(admin, own), steady.token]
    subprocess.run(command, env=clean_environment(**settings), check=True)
