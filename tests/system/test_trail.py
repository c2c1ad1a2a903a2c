"""`reknit trail` and the SDK's `trail`, against real processes."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from reknit import Client
from reknit._settings import read_client_env
from reknit_cluster.errors import BadRequest
from tests.support.clusters.processes import reknit
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow


def test_the_command_shows_who_read_a_secret_through_a_gateway_and_directly(steady, tmp_path):
    settings, name = read_client_env(steady.root / "client.env"), "trail/db\u202e"

    def run(*arguments, status=0):
        result = reknit(*arguments, cwd=tmp_path, **settings)
        assert result.returncode == status, result.stderr
        return result.stdout.decode(), result.stderr.decode()

    with Client(steady.address, steady.token) as client:
        client.put(name, b"hunter2")
        client.get(name)
        run("get", name, "--direct")
        client.delete(name)
        steady.http.get("/api/v1/secrets/trail/db", headers={"Authorization": ""})
        wait_for(lambda: client.trail("trail/db", since=timedelta(hours=1))["entries"])
        assert not client.trail(name, until=datetime(2020, 1, 1, tzinfo=UTC))["entries"]
        with pytest.raises(BadRequest):
            client.trail(name, since=datetime(2020, 1, 1))

    shown, warnings = run("trail", "trail/", "--since", "7d")
    _, write, read, direct, delete, refused = shown.splitlines()
    assert all(
        text in read for text in ("read", r"trail/db\u202e", "admin", "127.0.0.1 via gateway")
    )
    assert "node-1,node-2,node-3,node-4,node-5" in write
    assert "127.0.0.1" not in direct
    assert "the word of coordinator" in delete
    assert "unauthenticated" in refused
    assert "do not reach back" in warnings
    query = ("trail", name, "--subject", "admin", "--json")
    found = json.loads(run(*query)[0])["entries"]
    assert found == json.loads(run(*query, "--direct")[0])["entries"]
    assert len({entry["request_id"] for entry in found}) == 4
    assert "--since takes" in run("trail", "--since", "soon", status=2)[1]
    assert "may be missing" in run("trail", "--since=2020-01-01", "--until=9d", status=6)[1]
