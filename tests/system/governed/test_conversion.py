"""`reknit govern`: a cluster that the last release made is converted while it serves."""

import os
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import datetime

import pytest

from reknit_cli.governing.operator_folder import read_chain
from reknit_cluster.auth.authority import Authority
from tests.support import stored
from tests.support.clusters.governed import OPERATORS, Operated
from tests.support.clusters.processes import NODES, REKNIT, Hosts, Up
from tests.support.clusters.released import Release
from tests.support.governance import edited
from tests.support.load import Load
from tests.support.waiting import wait_for

pytestmark = [pytest.mark.upgrade, pytest.mark.timeout(600)]

EVERYTHING = ("--read", "", "--write", "", "--admin", "", "--ttl", "30d")


def lower_the_threshold(body, _):
    body["governance"]["threshold"] = 1


class Converted(Operated, Hosts):
    pass


@contextmanager
def reading(cluster, values):
    """Read without a pause and with no retry, under whichever token the cluster has by then."""
    stopping, counts = threading.Event(), []

    def read():
        while not stopping.is_set():
            for name, value in values.items():
                response = cluster.get(name, headers={"Authorization": f"Bearer {cluster.token}"})
                assert (response.status_code, response.content) == (200, value)
                counts.append(name)
            time.sleep(0.02)

    with ThreadPoolExecutor(2) as pool:
        readers = [pool.submit(read) for _ in range(2)]
        try:
            yield
        finally:
            stopping.set()
        for reader in readers:
            reader.result()
    assert len(counts) > 100


def test_a_released_cluster_is_converted_with_no_failed_read(tmp_path):
    (tmp_path / "release").mkdir()
    release = Release(tmp_path / "release")
    with Converted(tmp_path / "hosts", program=release.program) as cluster:
        values = cluster.store({"app/db": b"password", "app/large": os.urandom(200_000)})
        old_token, where = cluster.token, ("--coordinator", cluster.reached_at("coordinator"))
        (cluster.root / "laptop").mkdir()
        (cluster.root / "admin").rename(cluster.root / "laptop/admin")
        shutil.copytree(cluster.root / "laptop", cluster.root / "stolen")
        cluster.command("client", "add", "thief", "--out", "thief", "--dir", "stolen")
        files = [*cluster.make_operators(*OPERATORS), *map(cluster.make_key, cluster.programs)]
        govern = ("govern", "--dir", "laptop", "--threshold", 2, "--out", "govern.json", *where)
        assert "upgrade node-1" in cluster.command(*govern, *files, status=5)
        for name in cluster.programs:
            cluster.switch(name, REKNIT)
            cluster.wait_healthy()
        wait_for(lambda: cluster.put("app/probe", b"").is_success and not cluster.down())
        before = stored.share_digests(cluster.data("node-1"))
        assert cluster.status()["governance"]["kind"] == "single-admin"

        with reading(cluster, values):
            cluster.command(*govern, "--grace", 60, *files)
            swapped = edited(read_chain(cluster.root / "govern.json"), lower_the_threshold)
            (cluster.root / "swapped.json").write_bytes(swapped)
            cluster.approve("swapped.json", "carol")
            refusal = cluster.command("apply", "swapped.json", "--dir", "laptop", *where, status=1)
            assert "did not propose that conversion" in refusal
            cluster.approve("govern.json")
            cluster.command("apply", "govern.json", "--dir", "laptop", *where)
            cluster.connect(
                cluster.address, cluster.granted(*EVERYTHING, "--manifest", "govern.json")
            )
            governance = cluster.status()["governance"]
            assert governance["kind"] == "converting"
            assert cluster.get(
                "app/db", headers={"Authorization": f"Bearer {old_token}"}
            ).is_success
            with Load("load", cluster.token, cluster.address) as load:
                ends_at = datetime.fromisoformat(governance["old_keys_end_at"]).timestamp()
                wait_for(lambda: time.time() > ends_at, "the old keys to end")
                wait_for(lambda: cluster.status()["refresh"]["finished_at"], "the refresh")
                load.wait_for_more()

        cluster.wait_healthy()
        cluster.assert_holds(load.values)
        assert cluster.status()["governance"]["kind"] == "governed"
        assert not {*before.values()} & {*stored.share_digests(cluster.data("node-1")).values()}
        minted = Authority(cluster.root / "stolen/admin").issue_token()
        for token in (old_token, minted):
            assert "before the cluster was converted" in cluster.command(
                "get", "app/db", REKNIT_TOKEN=token, status=4
            )
        stolen = ("profile", "add", "weak=shamir:n=5,need=4", "--dir", "stolen", *where)
        cluster.command(*stolen, status=6)
        direct = {
            "REKNIT_CREDENTIALS": "thief",
            "REKNIT_COORDINATOR": where[1],
            "REKNIT_RETRY_S": "0",
        }
        cluster.command("get", "--direct", "app/db", **direct, status=6)

        cluster.kill(*cluster.processes)
        cluster.wipe("coordinator", NODES[0])
        cluster.restore()
        cluster.assert_holds(values)
    for name in cluster.programs:
        assert "Traceback" not in cluster.log(name), cluster.log(name)


class SoleAdmin(Operated, Up):
    def reached_at(self, _):
        return (self.root / "coordinator/address").read_text().strip()


def test_a_single_admin_replaces_stolen_keys_with_one_command(tmp_path):
    with SoleAdmin(tmp_path / ".reknit") as cluster:
        values = cluster.store({"key": b"value"})
        cluster.make_operators("alice")
        cluster.command("govern", "--dir", ".", "--as", "alice", "--grace", "1h", "--yes")
        token = cluster.granted(*EVERYTHING, by=["alice"])
        cluster.decide("end-conversion", by=["alice"])
        wait_for(lambda: cluster.get("key").status_code == 401, "the old token to end")
        cluster.connect(cluster.address, token)
        wait_for(lambda: cluster.status().get("refresh", {}).get("finished_at"), "the refresh")
    with SoleAdmin(cluster.root) as cluster:
        cluster.connect(cluster.address, token)
        cluster.assert_holds(values)
