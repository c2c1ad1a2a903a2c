"""Two coordinators and two gateways on PostgreSQL, as real processes."""

import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import pytest

from reknit_cli.local.cluster_folder import ClusterFolder
from reknit_cluster.limits import MIB
from tests.support import stored
from tests.support.clusters.postgres import PASSWORD
from tests.support.clusters.processes import Api, Up, reknit
from tests.support.load import Load
from tests.support.waiting import wait_for

pytestmark = pytest.mark.postgres

COORDINATORS = {"coordinator", "coordinator-2"}


@pytest.fixture(scope="module")
def _up(postgres, tmp_path_factory):
    url, root = postgres.new_database(), tmp_path_factory.mktemp("shared") / "cluster"
    with Up(root, "--catalog", url, "--coordinators", "2", "--gateways", "2") as running:
        running.catalog, running.second = url, Api()
        port = httpx.URL(running.address).port
        running.second.connect(f"http://127.0.0.1:{port + 1}", running.token)
        yield running
    assert not stored.files_holding(root, b"Traceback")
    assert stored.files_holding(root, PASSWORD.encode()) == [root / "catalog.url"]


@pytest.fixture
def up(_up):
    _up.wait_healthy()
    wait_for(lambda: all(is_serving(_up, name) for name in COORDINATORS))
    return _up


@pytest.fixture
def load(up, request):
    return Load(request.node.name, up.token, up.address, up.second.address)


def is_serving(up, name):
    address = (up.root / "coordinator" / "address").read_text().split(",")[name != "coordinator"]
    folder = ("--credentials", up.root / name / "credentials")
    return reknit("coordinator", "probe", *folder, "--address", address.strip()).returncode == 0


def scheduler(up):
    return wait_for(lambda: up.status().get("scheduler"))


@contextmanager
def paused(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def test_create_only_puts_that_race_through_both_have_one_winner(up):
    def create(name, number):
        gateway = (up, up.second)[number % 2]
        return gateway.put(name, b"%d" % number, headers={"If-None-Match": "*"}).status_code

    with ThreadPoolExecutor(8) as pool:
        for name in (f"raced/{number}" for number in range(10)):
            statuses = list(pool.map(create, [name] * 8, range(8)))
            assert sorted(statuses) == [201] + [412] * 7
            for gateway in (up, up.second):
                gateway.assert_holds({name: b"%d" % statuses.index(201)})


def test_what_is_done_through_one_holds_at_once_through_the_other(up):
    for near, far in ((up, up.second), (up.second, up)):
        issued = near.http.post("/api/v1/tokens", json={"read": [""]}).json()
        far.assert_holds(near.store({"shared": os.urandom(8)}))
        assert near.delete("shared").status_code == 204
        assert far.get("shared").status_code == 404
        assert near.http.delete(f"/api/v1/tokens/{issued['id']}").status_code == 204
        listing = far.http.get(
            "/api/v1/secrets", headers={"Authorization": f"Bearer {issued['token']}"}
        )
        assert listing.status_code == 401
    assert up.http.get("/api/v1/jobs/%00").status_code in (400, 404)


def test_the_schedulers_death_in_mid_repair_loses_nothing(up, load):
    def repair():
        jobs = up.http.get("/api/v1/jobs").json().get("jobs", ())
        return next((job for job in jobs if job["state"] == "running"), None)

    values, first = up.store({"large": os.urandom(24 * MIB)}), scheduler(up)
    with load:
        up.wipe("node-2")
        job = wait_for(lambda: (job := repair()) and job["repaired_bytes"] and job, "a repair")
        with up.kept_down(first):
            load.wait_for_more()
            assert up.finished(job["id"])["state"] == "succeeded"
            assert {scheduler(up), first} == COORDINATORS
            assert up.second.delete("large").status_code == 204
            assert up.http.post("/api/v1/undelete/large").is_success
    up.wait_healthy()
    assert stored.shares_named(up.data("node-2"), "large")
    up.assert_holds(values | load.values)


def test_a_former_scheduler_that_is_resumed_in_mid_refresh_does_no_harm(up, load):
    values, first = up.store({"refreshed": os.urandom(8 * MIB)}), scheduler(up)
    with load:
        job = up.http.post("/api/v1/refreshes").json()
        with paused(up.pid(first)):
            wait_for(lambda: scheduler(up) != first, "a new scheduler")
            assert up.finished(job["id"])["state"] in ("succeeded", "failed")
            up.wait_healthy()
            again = up.http.post("/api/v1/refreshes", json={"prefix": "refreshed"}).json()
            assert up.finished(again["id"])["state"] == "succeeded"
            shares = stored.shares_named(up.data("node-1"), "refreshed")
        wait_for(lambda: is_serving(up, first))
        load.wait_for_more()
    assert scheduler(up) != first
    assert stored.shares_named(up.data("node-1"), "refreshed") == shares
    up.assert_holds(values | load.values)


def test_the_schedulers_freeze_in_turn_and_no_request_fails(up):
    """The second freezes before the first can serve again. test_failover.py bounds the delay."""
    for _ in COORDINATORS:
        with paused(up.pid(frozen := scheduler(up))):
            up.assert_holds(up.store({f"frozen/{frozen}": b"value"}))
            assert up.delete(f"frozen/{frozen}").status_code == 204


def test_a_restart_of_postgres_needs_no_other(up, load, postgres):
    pids = {child.pid for child in up.children()}
    with load:
        postgres.stop()
        postgres.start()
        load.wait_for_more()
    up.wait_healthy()
    assert {child.pid for child in up.children()} == pids
    up.assert_holds(load.values)


def test_a_database_that_goes_back_in_time_is_caught_up_before_anyone_is_answered(up, postgres):
    up.store({"doomed": b"value", "kept": b"old"})
    postgres.stop()
    data, old = postgres.root / "data", postgres.root / "old"
    postgres.copy(data, old)
    postgres.start()
    wait_for(lambda: up.put("kept", b"new", headers={"If-Match": '"1"'}).status_code != 503)
    wait_for(lambda: up.delete("doomed?destroy=true").status_code == 204)

    postgres.stop()
    postgres.copy(old, data)
    postgres.start()
    for gateway in (up, up.second):
        assert wait_for(lambda g=gateway: (r := g.get("kept")).is_success and r.content) == b"new"
        assert gateway.get("doomed").status_code == 404


def test_an_embedded_catalog_is_migrated_with_what_the_nodes_do_not_know(postgres, tmp_path):
    root, url = tmp_path / "cluster", postgres.new_database()
    migrate = ("catalog", "migrate", "--data", root / "coordinator" / "data", "--catalog", url)
    with Up(root, "--nodes", "3") as before:
        values = before.store({"key": b"value"})
        token = before.http.post("/api/v1/tokens", json={"read": [""]}).json()["id"]
        before.finished(before.http.post("/api/v1/scrubs").json()["id"])
        jobs = before.http.get("/api/v1/jobs").json()["jobs"]
        assert b"another reknit process" in reknit(*migrate).stderr
    assert reknit(*migrate).stdout.startswith(b"1 records were copied")

    with Up(root, "--catalog", url) as after:
        after.assert_holds(values | after.store({"new": b"value"}))
        after.finished(after.http.post("/api/v1/scrubs").json()["id"])
        assert after.http.get("/api/v1/jobs").json()["jobs"][1:] == jobs  # And no rebuild.
        assert token in [t["id"] for t in after.http.get("/api/v1/tokens").json()["tokens"]]
    assert not (root / "coordinator" / "data" / "catalog").exists()


def annotate(up, owner):
    return up.http.patch("/api/v1/metadata/key", json={"custom": {"owner": owner}})


def owner(up):
    return up.http.get("/api/v1/metadata/key").json()["custom"]["owner"]


def test_a_rival_manifest_in_the_catalog_stops_no_coordinator(postgres, tmp_path):
    url, root = postgres.new_database(), tmp_path / "cluster"
    with Up(root, "--nodes", "2", "--catalog", url, "--coordinators", "2") as up:
        spare = ClusterFolder(tmp_path / "spare")
        shutil.copytree(root / "admin", spare.admin)
        adding = reknit("profile", "add", "p=shamir:n=2,need=2", "--allow-weak", "--dir", root)
        assert adding.returncode == 0
        ours = (root / "admin" / "manifest.json").read_text()
        kept = [root / name / "credentials" / "manifest.json" for name in COORDINATORS]
        wait_for(lambda: postgres.query(url, "SELECT manifest FROM lease") == [(ours,)])
        wait_for(lambda: {path.read_text() for path in kept} == {ours})
        for node in ("node-1", "node-2"):
            rival = spare.replace_node(node).signed_manifest.decode()
        postgres.query(url, f"UPDATE lease SET manifest_number = 3, manifest = '{rival}'")
        wait_for(lambda: postgres.query(url, "SELECT manifest FROM lease") == [(ours,)])
        up.assert_holds(up.store({"key": b"value"}))
        assert {path.read_text() for path in kept} == {ours}


def test_a_database_in_sql_ascii_holds_any_text(postgres, tmp_path):
    with Up(tmp_path / "c", "--nodes", "2", "--catalog", postgres.new_database("SQL_ASCII")) as up:
        up.assert_holds(up.store({"key": b"value", "Łukasz €": b"value"}))
        assert annotate(up, "Łukasz €").is_success
        assert owner(up) == "Łukasz €"


def test_a_catalog_that_is_in_latin1_already_is_served_and_can_be_moved(postgres, tmp_path):
    def running_on(url):
        return Up(tmp_path / "cluster", "--nodes", "2", "--catalog", url)

    first, latin1, last = (postgres.new_database(name) for name in ("UTF8", "LATIN1", "UTF8"))
    with running_on(first) as up:
        values = up.store({"key": b"value", "Łukasz €": b"value"})
        assert annotate(up, "Zoë").is_success
    postgres.dump_and_restore(first, latin1)
    with running_on(latin1) as up:
        refusal = annotate(up, "Łukasz €")
        assert (refusal.status_code, "a UTF8 database" in refusal.text) == (400, True)
        assert owner(up) == "Zoë"
        up.assert_holds(values | up.store({"Łukasz €": b"new", "key": b"value"}))
    assert stored.files_holding(up.root, b"has the encoding LATIN1")
    postgres.dump_and_restore(latin1, last)
    with running_on(last) as up:
        assert owner(up) == "Zoë"
        assert annotate(up, "Łukasz €").is_success


def test_a_database_that_is_not_ours_is_refused(up, postgres, tmp_path):
    postgres.query(used := postgres.new_database(), "CREATE TABLE orders (id int)")
    assert reknit("init", "--dir", tmp_path, "--nodes", 2).returncode == 0
    serve = ("coordinator", "serve", "--credentials", tmp_path / "coordinator" / "credentials")
    for url, reason in (
        (up.catalog, b"another cluster"),
        (used, b"another program's tables"),
        (postgres.new_database("LATIN1"), b"has the encoding LATIN1"),
        (used.replace("postgresql", "mysql"), b"must be a URL"),
        (used.replace(PASSWORD, f"a/{PASSWORD}"), b"%2F"),
        (used.replace(PASSWORD, f"a@{PASSWORD}"), b"%40"),
    ):
        error = reknit(*serve, "--listen", "127.0.0.1:0", REKNIT_CATALOG=url).stderr
        assert (reason in error, PASSWORD.encode() in error) == (True, False)
