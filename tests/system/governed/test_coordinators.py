"""A governed cluster with two coordinators on PostgreSQL."""

import subprocess

import pytest

from reknit_cli.governing import trial
from reknit_cli.local.cluster_folder import ClusterFolder, Topology
from tests.support.clusters.processes import REKNIT, Up, reknit
from tests.support.waiting import wait_for

pytestmark = pytest.mark.postgres


def test_either_coordinator_schedules_though_only_the_first_made_the_seal_key(postgres, tmp_path):
    folder = ClusterFolder(tmp_path / "cluster")
    trial.found(folder, 3, 2, topology=Topology(coordinators=2))
    first, second = (folder.credentials(n) / "seal.key" for n in ("coordinator", "coordinator-2"))
    assert (true_key := first.read_text()) != second.read_text()
    with Up(folder.root, "--catalog", postgres.new_database(), "--coordinators", "2") as up:
        up.wait_healthy()
        values = up.store({"key": b"value"})
        operator = ("--as", folder.operators / "operator-1")
        assert reknit("propose", "guard", "root/", *operator).returncode == 0
        with up.kept_down("coordinator"):
            wait_for(lambda: up.status().get("scheduler") == "coordinator-2", "a failover")
            up.wait_healthy()
            up.assert_holds(values | up.store({"other": b"more"}))
            assert b"manifest 2" in reknit("proposals", *operator).stdout
    assert second.read_text() == true_key


def test_a_coordinator_that_cannot_get_the_seal_key_gives_up_the_lease(postgres, tmp_path):
    folder, url = ClusterFolder(tmp_path / "cluster"), postgres.new_database()
    trial.found(folder, 1, 1, 3, topology=Topology(coordinators=2))
    command = [REKNIT, "coordinator", "serve", "--catalog", url, "--listen", "127.0.0.1:0"]
    logs, running = {name: tmp_path / name for name in ("coordinator-2", "coordinator")}, []
    try:
        for name, log in logs.items():
            with log.open("wb") as file:
                own = ["--credentials", folder.credentials(name)]
                running.append(subprocess.Popen([*command, *own], stderr=file))
            wait_for(lambda log=log: "this coordinator is the scheduler" in log.read_text(), name)
    finally:
        for process in running:
            process.kill()
            process.wait()
