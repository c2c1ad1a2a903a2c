"""Faults that have each cost some other store its data, on real processes."""

import json
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from reknit_cluster.limits import MIB
from tests.support import stored
from tests.support.clusters.processes import NODES, reknit
from tests.support.paging import page_through_while_writing
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow


def digests(hosts):
    return {node: stored.share_digests(hosts.data(node)) for node in NODES}


def run(hosts, *arguments):
    return reknit(*arguments, REKNIT_ADDR=hosts.address, REKNIT_TOKEN=hosts.token)


def test_a_value_survives_the_killing_of_every_process_right_after_its_answer(hosts, tmp_path):
    written = hosts.store({"last/large": os.urandom(2 * MIB), "last/small": b"value"})
    hosts.kill(*hosts.running())
    assert reknit("recover", "--out", tmp_path, *map(hosts.data, NODES[2:])).returncode == 0
    assert {name: (tmp_path / name).read_bytes() for name in written} == written
    hosts.restore()
    hosts.assert_holds(written)


def test_what_was_deleted_while_a_node_was_down_stays_gone(hosts):
    hosts.store({"deleted": b"value", "destroyed": b"value"})
    hosts.kill("node-1")
    assert hosts.delete("deleted").status_code == 204
    assert hosts.delete("destroyed?destroy=true").status_code == 204
    hosts.wipe("coordinator")  # So that the node that missed them has a say in a rebuild.
    hosts.restore()
    assert [hosts.get(name).status_code for name in ("deleted", "destroyed")] == [404, 404]
    wait_for(lambda: not stored.shares_named(hosts.data("node-1"), "destroyed"))
    job = json.loads(run(hosts, "catalog", "rebuild", "--json").stdout)
    assert (job["state"], job["report"]["records_taken"]) == ("succeeded", 0)


def test_a_target_that_dies_between_the_rounds_is_not_claimed_as_repaired(hosts):
    hosts.store({"rounds": os.urandom(8 * MIB)})
    before = digests(hosts)
    hosts.wipe("node-2")
    hosts.wait_down("node-2")
    # More than an order, and less than one piece of round one. Round two cannot pass it.
    with hosts.proxies["node-2"].holding_after(MIB // 4) as is_holding:
        hosts.start("node-2")
        wait_for(is_holding.is_set)
        job = hosts.http.get("/api/v1/jobs").json()["jobs"][0]
        hosts.kill("node-2")
    job = hosts.finished(job["id"])
    assert (job["kind"], job["state"], job["done"]) == ("repair", "failed", 0)
    hosts.restore()
    assert digests(hosts) == before


def test_a_wipe_beside_a_truncated_share_leaves_both_right(hosts):
    hosts.store({"truncated": os.urandom(2 * MIB)})
    before = digests(hosts)
    (key,) = stored.shares_named(hosts.data("node-3"), "truncated")
    os.truncate(stored.share_file(hosts.data("node-3"), key), MIB)
    hosts.wipe("node-1")
    hosts.restore()
    assert digests(hosts) == before


def test_a_folder_copied_over_anothers_is_never_counted_twice(hosts):
    value = hosts.store({"copied": os.urandom(100_000)})
    before = digests(hosts)
    hosts.wipe("node-2")
    hosts.kill("node-1", "node-4", "node-5")
    shutil.copytree(hosts.data("node-1"), hosts.data("node-2"))
    hosts.start("node-1", "node-2")
    hosts.wait_down("node-4", "node-5")
    assert hosts.status()["nodes"][1]["shares"] == 0
    assert (hosts.get("copied").status_code, hosts.get("copied").json()["answered"]) == (503, 2)
    hosts.restore()
    hosts.assert_holds(value)
    assert digests(hosts) == before
    assert "node-2 has shares in unusable-1-from-node-1" in run(hosts, "status").stdout.decode()


def test_old_backups_copied_over_running_services_are_noticed(hosts, tmp_path):
    victims = ("coordinator", "node-1")
    hosts.store({"overwritten": b"first", "marker": b""})
    for name in victims:
        with hosts.frozen(name):
            shutil.copytree(hosts.data(name), tmp_path / name)
    written = hosts.store({"overwritten": b"second"})
    hosts.delete("marker")  # Waits for the records.
    before = digests(hosts)
    for name in victims:
        with hosts.frozen(name):
            shutil.copytree(tmp_path / name, hosts.data(name), dirs_exist_ok=True)
    assert hosts.get("overwritten").content != b"first"
    wait_for(lambda: not hosts.running() & set(victims), "both to stop")
    hosts.restore()
    hosts.assert_holds(written)
    assert digests(hosts) == before


def test_one_create_wins_and_a_stale_condition_is_refused_with_or_without_quorum(hosts):
    together = threading.Barrier(12)

    def create(number):
        together.wait()
        return hosts.put("race", bytes([number]), headers={"If-None-Match": "*"}).status_code

    def stale():
        tries = [("race", '"1"'), ("race", '"3"'), ("absent", '"1"'), ("absent", "*")]
        return {hosts.put(n, b"stale", headers={"If-Match": tag}).status_code for n, tag in tries}

    with ThreadPoolExecutor(12) as threads:
        statuses = list(threads.map(create, range(12)))
    assert sorted(statuses) == [201] + [412] * 11
    assert hosts.get("race").content == bytes([statuses.index(201)])
    hosts.store({"race": b"second"})
    assert stale() == {412}
    hosts.kill("node-1", "node-2")
    assert stale() == {503}
    hosts.restore()
    assert (hosts.get("race").content, hosts.get("absent").status_code) == (b"second", 404)


def test_names_page_through_once_each_while_others_are_written(hosts):
    """`python -m benchmarks paging` does the same with 50,000."""
    assert page_through_while_writing(hosts, 150, page=10) > 0
