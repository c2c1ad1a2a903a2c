"""A governed cluster's life, on real processes that each have only their own folder."""

import json
import os
import shutil
from contextlib import aclosing

import pytest
from cryptography.hazmat.primitives.serialization import load_ssh_private_key

from reknit_cli.local import event_loop
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import Forbidden, Unreachable
from reknit_cluster.model.identity import Role
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.grpc_client import GrpcNetwork
from reknit_protos.node_pb2 import RevocationsRequest
from tests.support import stored
from tests.support.clusters.governed import Strangers
from tests.support.clusters.processes import NODES, Up, reknit
from tests.support.waiting import PATIENCE_S, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Strangers(tmp_path_factory.mktemp("strangers")) as running:
        running.values = running.store({"app/db": b"password", "app/large": os.urandom(300_000)})
        yield running
    for log in running.root.glob("*/log"):
        assert "Traceback" not in log.read_text(), log.read_text()


def bearing(token):
    return {"Authorization": f"Bearer {token}"}


def test_each_private_key_is_in_one_folder_and_the_operators_are_encrypted(cluster):
    files = [
        path for path in cluster.root.rglob("*") if path.is_file() and "data" not in path.parts
    ]
    private = [path for path in files if b"PRIVATE KEY" in path.read_bytes()]
    assert len({path.read_bytes() for path in private}) == len(private)
    assert not [path for path in private if "mail" in path.parts or path.stat().st_mode & 0o077]
    for path in (cluster.root / "alice/operator.key", *cluster.root.glob("alice/grants/*.key")):
        with pytest.raises((TypeError, ValueError), match="password"):
            load_ssh_private_key(path.read_bytes(), None)
    assert "Governed: 2 of the operators alice, bob, carol must agree." in cluster.command("status")


def test_a_wiped_node_heals(cluster):
    before = stored.share_digests(cluster.data("node-3"))
    cluster.wipe("node-3")
    cluster.wait_down("node-3")
    cluster.restore()
    assert stored.share_digests(cluster.data("node-3")) == before


def test_a_guarded_secret_is_written_by_one_and_read_when_two_agree(cluster):
    where = ("--coordinator", cluster.reached_at("coordinator"))
    posted = json.loads(
        cluster.command("propose", "guard", "root-keys/", "--as", "alice", "--json", *where)
    )
    assert posted["id"] in cluster.command("proposals", "--as", "bob", *where)
    cluster.approve(posted["id"], "bob", "alice")
    for _ in range(2):  # It is safe to repeat.
        cluster.command("apply", posted["id"], "--as", "bob")
    cluster.store({"root-keys/ca": b"root"})
    assert "under the guard 'root-keys/'" in cluster.command("get", "root-keys/ca", status=4)

    asked = ("propose", "grant", "--as", "dana", "--manifest", "founding.json", "--subject", "dana")
    cluster.command(*asked, "--read", "root-keys/ca", "--ttl", "1h", "--out", "read.json")
    cluster.approve("read.json", "alice")
    assert "1 more signature" in cluster.command("apply", "read.json", "--as", "dana", status=1)
    assert "OPENS THE GUARD" in " ".join(cluster.approve("read.json", "bob")["effects"])
    token = cluster.command("apply", "read.json", "--as", "dana").strip()
    assert cluster.get("root-keys/ca", headers=bearing(token)).content == b"root"
    assert cluster.get("app/db", headers=bearing(token)).status_code == 403


def test_a_node_is_replaced_and_its_old_key_does_nothing(cluster):
    old = stored.share_digests(cluster.data("node-1"))
    cluster.kill("node-2")
    (cluster.root / "node-2").rename(cluster.root / "old-node-2")
    file, shown = cluster.decide("node", cluster.make_key("node-2"))
    assert "node-2's slot goes to a new key" in shown["effects"][0]
    cluster.join("node-2", file, shown)
    cluster.restore()
    wait_for(lambda: not cluster.status()["warnings"], "the refresh")
    assert not set(old.values()) & set(stored.share_digests(cluster.data("node-1")).values())
    cluster.assert_holds(cluster.values)

    async def call_as_the_old_node():
        old_key = Credentials(cluster.root / "old-node-2/credentials", Role.NODE)
        async with aclosing(GrpcNetwork(old_key)) as network:
            link = network.link(old_key.manifest.node("group-1", 1), cluster.reached_at("node-1"))
            await link.call(methods.LIST_REVOCATIONS, RevocationsRequest())

    with pytest.raises((Unreachable, Forbidden)):
        event_loop.run(call_as_the_old_node())


def test_a_direct_client_makes_its_own_key_and_goes_with_its_operator(cluster):
    doomed = cluster.granted("--read", "app/", "--manifest", "founding.json", by=("carol", "alice"))
    assert cluster.get("app/db", headers=bearing(doomed)).is_success
    cluster.command("client", "init", "billing", "--credentials", "billing")
    told = cluster.command(
        "client", "certify", "billing/join.json", "--as", "carol", "--out", "in.json"
    )
    cluster.command(
        "join", "in.json", "--credentials", "billing", "--fingerprint", told.split()[-1]
    )
    direct = {
        "REKNIT_CREDENTIALS": "billing",
        "REKNIT_COORDINATOR": cluster.reached_at("coordinator"),
    }
    assert cluster.command("get", "--direct", "app/db", **direct) == "password"

    _, shown = cluster.decide("operator", "--remove", "carol")
    assert "of carol ends. It has read on the names that start with 'app/'" in str(shown["effects"])
    assert cluster.get("app/db", headers=bearing(doomed)).status_code == 401
    wait_for(
        lambda: (
            reknit(
                "get",
                "--direct",
                "app/db",
                cwd=cluster.root,
                REKNIT_TOKEN=cluster.token,
                REKNIT_RETRY_S="0",
                **direct,
            ).returncode
        )
    )
    cluster.assert_holds(cluster.values)


def test_a_gateway_gets_a_new_key_and_the_old_one_stops(cluster):
    cluster.command("gateway", "init", "gateway", "--credentials", "new-gateway/credentials")
    file, shown = cluster.decide("gateway", "new-gateway/credentials/join.json")
    cluster.join("new-gateway", file, shown)
    assert not cluster.get("app/db").is_success
    cluster.join("gateway", file, shown)
    assert cluster.processes["gateway"].wait(PATIENCE_S) == 1
    shutil.rmtree(cluster.root / "gateway")
    (cluster.root / "new-gateway").rename(cluster.root / "gateway")
    cluster.restore()
    cluster.assert_holds(cluster.values)


def test_the_cluster_survives_the_loss_of_the_coordinators_host(cluster):
    cluster.lose_host("coordinator")
    file, shown = cluster.decide("coordinator", cluster.make_key("coordinator"))
    cluster.join("coordinator", file, shown)
    cluster.restore()
    cluster.assert_holds(cluster.values)
    assert cluster.put("app/db", b"password").json()["version"] == 2


def test_a_group_is_added_and_the_first_is_drained_into_it(cluster):
    added = ["node-6", "node-7", "node-8"]
    for name in added:
        cluster.add_host(name)
    file, shown = cluster.decide("group", *map(cluster.make_key, added))
    for name in added:
        cluster.join(name, file, shown)
    cluster.restore()
    assert "must agree on each move" in cluster.command("move", "group-1", "group-2", status=4)
    cluster.decide("group", "--drain", "group-1")
    with pytest.raises(AssertionError, match="group-1 cannot be retired"):
        cluster.decide("group", "--retire", "group-1")
    _, shown = cluster.decide("move", "group-1", "group-2")
    assert "succeeded" in cluster.applied
    wait_for(lambda: not any(n["shares"] for n in cluster.status()["nodes"] if n["name"] in NODES))
    cluster.decide("group", "--retire", "group-1")
    wait_for(lambda: not cluster.running() & set(NODES), "the retired nodes to stop")
    cluster.assert_holds(cluster.values)


def test_up_founds_a_governed_cluster_and_starts_it_again(tmp_path):
    root = tmp_path / ".reknit"
    with Up(root, "--operators", "3", "--threshold", "2") as up:
        up.store({"key": b"value"})
        assert "It is governed: 2 of operator-1, operator-2, operator-3" in up.output()
    with Up(root) as up:
        up.assert_holds({"key": b"value"})
        assert up.status()["governance"]["kind"] == "governed"
        assert reknit("proposals", "--as", root / "operators/operator-1").returncode == 0
        refused = reknit("profile", "add", "x=shamir:n=5,need=4", "--dir", root)
        assert b"only its operators can change it" in refused.stderr
    assert not (root / "admin").exists()


def test_the_demo_shows_a_guarded_read():
    result = reknit("demo", "--guard")
    assert result.returncode == 0, result.stderr.decode()
    assert result.stdout.count(b"Refused:") == 2
    assert b"root-keys/ca reads back exactly" in result.stdout
