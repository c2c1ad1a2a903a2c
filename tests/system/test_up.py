"""`reknit up`, and the commands that use its cluster."""

import base64
import json
import os
import shutil
import signal
import stat
import subprocess

import psutil
import pytest

from reknit_cluster.limits import MIB
from tests.support import stored
from tests.support.clusters.processes import NODES, REKNIT, Up, clean_environment, reknit
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow

MARKER = b"MARKER-that-no-file-may-hold"


@pytest.fixture
def run(up):
    def run(*arguments, status=0, **options):
        result = reknit(*arguments, cwd=up.root.parent, **options)
        assert result.returncode == status, result.stderr
        return result.stderr.decode() if status else result.stdout

    return run


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_each_service_is_a_process_with_a_private_folder_and_no_token(up):
    services = [*NODES, "coordinator", "gateway"]
    assert {up.pid(name) for name in services} == {child.pid for child in up.children()}
    for path in (up.root, *up.root.rglob("*")):
        assert not stat.S_IMODE(path.stat().st_mode) & 0o077, path
    holders = stored.files_holding(up.root, up.token.encode())
    assert set(holders) == {up.root / "client.env", up.root / "admin" / "admin.token"}


def test_put_get_ls_and_rm(run, up):
    value, source, copy = os.urandom(MIB + 1), up.root.parent / "in", up.root.parent / "out"
    source.write_bytes(value)
    assert run("put", "cli/a", stdin=b"line\r\n") == b"cli/a version 1\n"
    assert json.loads(run("put", "cli/a", "é", "--if-version", 1, "--json"))["version"] == 2
    run("put", "cli/[b]", "--file", source, "--profile", "ramp")
    assert run("get", "cli/a", "--version", 1) == b"line\r\n"
    run("get", "cli/[b]", "-o", copy)
    assert (copy.read_bytes(), stat.S_IMODE(copy.stat().st_mode)) == (value, 0o600)
    run("rm", "cli/a")
    assert run("ls", "cli/").split() == [b"VERSION", b"NAME", b"1", b"cli/[b]"]
    assert "was deleted" in run("get", "cli/a", "-o", copy, status=3)
    assert copy.read_bytes() == value


def test_errors_say_the_problem_and_the_next_step(run, up):
    assert run("get", "a/../b", status=2).startswith("error: the name has '..' as a part\nhint: ")
    absent = run("put", "a", "--file", "absent", status=1)
    assert absent.startswith("error: absent: No such file or directory\nhint: ")
    assert "\nhint: set REKNIT_TOKEN" in run("status", status=4, REKNIT_TOKEN="wrong")
    assert "another reknit process" in run("up", status=1)
    taken = up.address.rsplit(":", 1)[1]
    assert "choose another with --port" in run("up", "--dir", "other", "--port", taken, status=1)


def test_a_misplaced_value_is_neither_stored_nor_quoted(run, up):
    for words in (["correct", "hunter2"], ["--hunter2"], ["-fhunter2"]):
        assert "hunter2" not in run("put", "misplaced", *words, status=2)
    run("put", "misplaced", "--", "--hunter2")
    assert up.get("misplaced?version=1").content == b"--hunter2"


def test_get_fails_when_its_output_is_cut_short(up):
    up.store({"cut": bytes(3000)})
    script = f"ulimit -f 1; '{REKNIT}' get cut > cut"
    environment = clean_environment(PYTHONUNBUFFERED="1", PYTHONDONTWRITEBYTECODE="1")
    result = subprocess.run(
        ["sh", "-c", script], cwd=up.root.parent, env=environment, capture_output=True
    )
    assert (result.returncode, result.stderr.splitlines()[0]) == (1, b"error: File too large")


def test_drills_end_real_processes_and_leave_no_plaintext_behind(run, up):
    values = up.store({"marked/small": MARKER, "marked/large": MARKER * 80_000})
    up.put("marked/small", MARKER, headers={"If-None-Match": "*"})
    up.http.post("/api/v1/drills", content=MARKER)
    pids = {node: up.pid(node) for node in NODES}
    shares = stored.shares_named(up.data("node-2"), "marked/large")

    wiped = json.loads(run("drill", "node-2", "node-4", "--json"))
    assert wiped["state"] == "succeeded"
    assert wiped["done"] == wiped["total"] > 0
    assert wiped["lower_bound_bytes"] < wiped["wire_bytes"] < wiped["upper_bound_bytes"]
    assert stored.shares_named(up.data("node-2"), "marked/large") == shares
    assert b"time to heal" in run("drill", "node-1", "--fault", "kill")
    assert [node for node in NODES if up.pid(node) != pids[node]] == ["node-1", "node-2", "node-4"]

    up.assert_holds(values)
    assert wiped["id"].encode() in run("jobs")
    assert run("status").startswith(b"healthy")
    for form in (MARKER, MARKER.hex().encode(), base64.b64encode(MARKER)[:32]):
        assert not stored.files_holding(up.root, form)


def test_a_soak_gives_a_verdict_and_leaves_nothing_behind(run, up):
    verdict = json.loads(run("drill", "--soak", "1", "--fault", "wipe", "--json"))
    assert (verdict["verdict"], verdict["faults"]) == ("passed", {"wipe": 1})
    assert verdict["requests_checked"] > 0
    assert not run("ls", ".reknit/")


def test_tokens_scrub_refresh_and_replacing_a_node(run, up):
    values = up.store({"team/key": b"value", "team2/key": b"value"})
    issued = json.loads(run("token", "create", "--read", "team/", "--ttl", "1h", "--json"))
    limited = {"Authorization": f"Bearer {issued['token']}"}
    assert up.http.get("/api/v1/secrets", headers=limited).json()["secrets"] == [
        {"name": "team/key", "version": 1}
    ]
    assert up.get("team2/key", headers=limited).status_code == 403
    run("token", "revoke", issued["id"])
    assert up.get("team/key", headers=limited).status_code == 401
    assert b"revoked" in run("token", "list")
    for body in ({}, {"read": "team/"}, {"read": [""], "ttl_s": 0}, {"reed": [""]}):
        assert up.http.post("/api/v1/tokens", json=body).status_code == 400

    assert b"versions checked" in run("scrub")
    assert up.finished(up.http.post("/api/v1/refreshes").json()["id"])["state"] == "succeeded"
    shares, pid = stored.shares_named(up.data("node-1"), "team/key"), up.pid("node-5")
    run("node", "replace", "node-5")
    wait_for(lambda: up.pid("node-5") not in (None, pid))
    wait_for(lambda: up.status().get("warnings") == [], "the refresh")
    assert not shares.keys() & stored.shares_named(up.data("node-1"), "team/key").keys()
    up.assert_holds(values)


def test_whatever_dies_is_restarted_even_if_its_whole_folder_is_gone(up):
    values = up.store({"survivor": b"value"})
    pids = {name: up.pid(name) for name in ("node-3", "coordinator", "gateway")}
    os.kill(pids["node-3"], signal.SIGSTOP)
    shutil.rmtree(up.root / "node-3")
    for pid in pids.values():
        os.kill(pid, signal.SIGKILL)
    wait_for(lambda: all(up.pid(name) not in (None, pid) for name, pid in pids.items()))
    up.wait_healthy()
    assert stored.shares_named(up.data("node-3"), "survivor")
    up.assert_holds(values)


def test_stopping_and_starting_keeps_everything_and_leaves_no_process(tmp_path):
    with Up(tmp_path / "cluster", "--nodes", "3", "--no-restart") as first:
        values = first.store({"key": b"value"})
        os.kill(first.pid("node-1"), signal.SIGKILL)
        wait_for(lambda: "node-1 was ended by signal 9\n" in first.output())
        children = first.children()
        os.kill(first.pid("node-2"), signal.SIGSTOP)
    assert (first.process.returncode, len(children)) == (0, 4)
    assert not any(map(is_running, children))
    assert not stored.files_holding(first.root, b"Traceback")

    shutil.rmtree(tmp_path / "cluster" / "admin")  # No running service needs it.
    shutil.rmtree(tmp_path / "cluster" / "coordinator" / "data")  # The nodes are enough.
    with Up(tmp_path / "cluster") as second:
        second.assert_holds(values)
        assert second.status()["profiles"] == {"default": "shamir:n=3,need=2"}
        children = second.children()
        second.process.kill()
        wait_for(lambda: not any(map(is_running, children)), "the orphans to stop")
