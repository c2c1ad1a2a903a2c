"""A cluster that the last release made is upgraded one service at a time, and stays in use."""

import json
import os
import re
import shutil
from itertools import count

import pytest

from reknit_cluster.auth.revocations import Revocations
from tests.support import stored
from tests.support.clusters.processes import NODES, REKNIT, Hosts, reknit
from tests.support.clusters.released import Release
from tests.support.waiting import wait_for

pytestmark = [pytest.mark.upgrade, pytest.mark.timeout(600)]

ORDERS = {
    "nodes first": [*NODES, "coordinator", "gateway"],
    "gateway first": ["gateway", "coordinator", *NODES],
}
LARGE_BYTES = 2_200_000  # Three segments.
RAMP = "ramp:n=5,need=3,hide=1"
METADATA = {"max_versions": 7, "custom": {"owner": "caf\u00e9"}}


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return Release(tmp_path_factory.mktemp("release"))


@pytest.fixture
def cluster(release, tmp_path):
    with Upgrading(tmp_path, release) as running:
        for process in running.processes.values():
            release.assert_runs_in(process)
        running.fill()
        yield running
    for name in running.programs:
        assert "Traceback" not in running.log(name), running.log(name)


class Upgrading(Hosts):
    """Remembers each value and token that it was given, to check them all after each step."""

    def __init__(self, folder, release):
        super().__init__(folder / "hosts", "--profile", f"ramp={RAMP}", program=release.program)
        self.release, self.values, self.revoked, self._numbers = release, {}, [], count()
        # Apart from the services' folders, so that a manifest reaches them only over the network.
        self.admin = folder / "admin-host"
        self.admin.mkdir()
        (self.root / "admin").rename(self.admin / "admin")

    def old(self):
        return {name for name, program in self.programs.items() if program != REKNIT}

    def run(self, *arguments, program=REKNIT, status=0, **options):
        """Returns the command's output and its errors."""
        settings = {
            "REKNIT_ADDR": self.address,
            "REKNIT_TOKEN": self.token,
            "REKNIT_COORDINATOR": self.reached_at("coordinator"),
            "REKNIT_CREDENTIALS": str(self.admin / "client"),
        }
        result = reknit(*arguments, program=program, **settings | options)
        assert result.returncode == status, (arguments, self.old(), result.stderr.decode())
        return result.stdout.decode(), result.stderr.decode()

    def administer(self, *arguments, **options):
        where = ["--dir", self.admin, "--coordinator", self.reached_at("coordinator")]
        return self.run(*arguments, *where, **options)

    def manifest_numbers(self):
        files = [self.admin / "admin/manifest.json", *self.root.glob("*/*/manifest.json")]
        return {json.loads(file.read_text())["manifest"]["number"] for file in files}

    def new_name(self, kind):
        return f"app/{kind}-{next(self._numbers)}"

    def new_token(self):
        response = self.http.post("/api/v1/tokens", json={"read": ["app/"]})
        assert response.status_code == 201, response.text
        return response.json()

    def history(self, name):
        return self.http.get(f"/api/v1/history/{name}").json()["versions"]

    def formats(self):
        return {name: self.history(name)[-1]["format"] for name in self.values}

    def shares(self):
        return {node: stored.share_digests(self.data(node)) for node in NODES}

    def fill(self):
        add_client = ["client", "add", "app", "--out", self.admin / "client", "--dir", self.admin]
        self.run(*add_client, program=self.release.program)
        self.store({"app/password": b"first"})
        self.values |= self.store({"app/password": b"second", "app/empty": b""})
        self.values |= self.store({"app/large": os.urandom(LARGE_BYTES)})
        self.values |= self.store({"app/ramp": os.urandom(5000)}, params={"profile": "ramp"})
        assert self.http.patch("/api/v1/metadata/app/password", json=METADATA).is_success
        self.reader = self.new_token()["token"]
        self.revoke_a_token(self.release.program)
        self.check()

    def write(self):
        """Store a small value and one that goes to a file. Returns their names."""
        values = {self.new_name("value"): os.urandom(size) for size in (20, 100_000)}
        self.values |= self.store(values)
        return list(values)

    def check(self):
        self.assert_holds(self.values)
        assert self.get("app/password", params={"version": 1}).content == b"first"
        assert METADATA.items() <= self.http.get("/api/v1/metadata/app/password").json().items()
        assert self.get("app/password", headers=bearing(self.reader)).content == b"second"
        for token in self.revoked:
            assert self.get("app/password", headers=bearing(token["token"])).status_code == 401

    def revoke_a_token(self, program):
        token = self.new_token()
        assert self.get("app/password", headers=bearing(token["token"])).is_success
        output, errors = self.run("token", "revoke", token["id"], program=program)
        assert output == f"revoked {token['id']}\n"
        assert "warning" not in errors
        assert "No listed token" not in errors  # An old coordinator does not say.
        self.revoked.append(token)
        for node in NODES:
            assert token["id"] in Revocations(self.root / node / "credentials")

    def step(self, name):
        self.switch(name, REKNIT)
        self.settle()
        self.write()
        self.check()

    def settle(self):
        """A node that has just restarted may still count as healthy, so ask each for a share."""

        def is_on_every_node():
            name = self.new_name("probe")
            if not self.put(name, b"probe").is_success:
                return False
            self.values[name] = b"probe"
            return all(stored.shares_named(self.data(node), name) for node in NODES)

        self.wait_healthy()
        wait_for(is_on_every_node, "a put that reaches every node")
        self.wait_healthy()

    def heal(self, node):
        before = stored.share_digests(self.data(node))
        self.wipe(node)
        self.wait_down(node)
        self.restore()
        assert stored.share_digests(self.data(node)) == before


def bearing(token):
    return {"Authorization": f"Bearer {token}"}


def confirming(errors):
    """Return how many nodes a command says have confirmed an erasure."""
    found = re.search(r"^(\d+) nodes? confirms? ", errors, re.M)
    return int(found[1]) if found else 0


def assert_reports_only_what_was_checked(cluster, errors):
    unchecked = set(NODES) if "gateway" in cluster.old() else cluster.old() & set(NODES)
    assert set(re.findall(r"warning: (\S+) was not checked", errors)) == unchecked, errors
    if len(unchecked) > 2:
        assert "warning: nothing can be confirmed" in errors
    assert confirming(errors) == (0 if len(unchecked) > 2 else len(NODES) - len(unchecked)), errors


def use_the_commands(cluster, program):
    """Each of these worked in the release, and so must work whatever is upgraded."""

    def run(*arguments):
        return cluster.run(*arguments, program=program)

    def assert_erased(errors, is_gone):
        wait_for(is_gone, "the old shares to be erased")
        if program == REKNIT:
            assert_reports_only_what_was_checked(cluster, errors)

    name = cluster.new_name("command")
    assert run("put", name, "typed")[0] == f"{name} version 1\n"
    assert run("get", name)[0] == "typed"
    assert "healthy" in run("status")[0]
    _, errors = run("rm", "--destroy", name)
    assert_erased(
        errors, lambda: not any(stored.shares_named(cluster.data(n), name) for n in NODES)
    )

    before = cluster.shares()
    _, errors = run("refresh")
    assert_erased(
        errors, lambda: all(before[n].keys().isdisjoint(now) for n, now in cluster.shares().items())
    )
    cluster.revoke_a_token(program)


def verify_while_mixed(cluster):
    """Unlike the commands above, this one exists only to verify, and fails if it cannot."""
    old = cluster.old()
    can_verify = not old & {"gateway", "coordinator"} and len(old) <= 2
    output, errors = cluster.run("status", "--verify", "--json", status=0 if can_verify else 1)
    verdict = json.loads(output)["verification"]
    assert bool(verdict["problems"]) != can_verify
    assert old.isdisjoint(verdict["confirmed_by"])
    if can_verify:
        assert_reports_only_what_was_checked(cluster, errors)
    else:
        assert not confirming(errors)


def work_while_mixed(cluster, *wiped):
    for node in wiped:
        cluster.heal(node)
    for program in (cluster.release.program, REKNIT):
        use_the_commands(cluster, program)
    name = cluster.new_name("direct")
    cluster.run("put", name, "direct", "--direct", program=cluster.release.program)
    assert cluster.run("get", name, "--direct")[0] == "direct"
    cluster.values[name] = b"direct"
    verify_while_mixed(cluster)
    cluster.check()


def assert_upgrade_is_refused(cluster):
    """An old coordinator cannot say which gateways are old, so those are named after it."""
    _, errors = cluster.administer("upgrade", status=5)
    named = set(re.findall(r"node-\d|coordinator|gateway", errors))
    assert named == cluster.old() - ({"gateway"} if "coordinator" in cluster.old() else set())
    assert cluster.manifest_numbers() == {1}


def assert_an_old_gateway_that_only_reads_is_noticed(cluster):
    """A coordinator that restarts forgets its clients, and a get asks it less than a put does."""
    cluster.switch("coordinator", REKNIT)
    wait_for(lambda: cluster.get("app/large").is_success, "the coordinator")
    assert "older release" in cluster.administer("upgrade", status=5)[1]
    cluster.settle()


def assert_nothing_is_signed_early(cluster):
    before = cluster.shares()
    for way in ([], ["--direct"]):
        _, errors = cluster.run("rewrite", "--unsigned", "", *way, status=5)
        assert "reknit upgrade" in errors
    assert cluster.shares() == before


def sign_everything(cluster):
    old_names = set(cluster.values)
    assert set(cluster.formats().values()) == {1}
    assert any("reknit upgrade" in warning for warning in cluster.status()["warnings"])
    assert "format 2" in cluster.administer("upgrade")[0]
    wait_for(lambda: cluster.status()["format"] == 2, "the gateway to get the manifest")
    assert cluster.manifest_numbers() == {2}
    new_names = cluster.write()
    assert cluster.formats() == dict.fromkeys(old_names, 1) | dict.fromkeys(new_names, 2)
    cluster.check()

    cluster.run("scrub")
    assert cluster.run("rewrite", "--unsigned", "")[0] == f"{len(old_names)} rewritten\n"
    assert set(cluster.formats().values()) == {2}
    assert cluster.history("app/ramp")[-1]["scheme"] == RAMP
    assert cluster.run("rewrite", "--unsigned", "")[0] == "0 rewritten\n"
    cluster.administer("upgrade")
    assert cluster.manifest_numbers() == {2}
    cluster.heal("node-3")
    assert confirming(cluster.run("status", "--verify")[1]) == len(NODES)
    cluster.check()


def bring_back_an_old_gateway(cluster):
    cluster.switch("gateway", cluster.release.program)
    cluster.wait_healthy()
    cluster.release.assert_runs_in(cluster.processes["gateway"])
    before = cluster.shares()
    for name in ("app/password", "app/large"):
        response = cluster.get(name)
        assert response.is_server_error
        assert "format 2, which needs a newer reknit" in response.text
    assert cluster.get("app/password", params={"version": 1}).content == b"first"
    assert cluster.shares() == before
    # Nodes take format 1 for a short while after the upgrade, and never once they have restarted.
    late = {"app/late": b"late"} if cluster.put("app/late", b"late").is_success else {}
    cluster.values |= late
    cluster.kill(*NODES)
    cluster.wait_down(*NODES)
    cluster.restore()
    response = cluster.put("app/password", b"unsigned")
    assert response.is_server_error
    assert "takes only signed versions" in response.text

    cluster.switch("gateway", REKNIT)
    cluster.wait_healthy()
    assert [name for name, found in cluster.formats().items() if found == 1] == list(late)
    assert cluster.run("rewrite", "--unsigned", "", "--direct")[0] == f"{len(late)} rewritten\n"
    cluster.run("scrub")
    status = cluster.status()
    assert (status["health"], status["warnings"]) == ("healthy", [])
    assert before["node-1"].items() <= cluster.shares()["node-1"].items()
    cluster.check()


@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
def test_a_cluster_stays_in_use_through_an_upgrade(cluster, order):
    for name in order:
        if cluster.old() == {"gateway"}:
            assert_an_old_gateway_that_only_reads_is_noticed(cluster)
        assert_upgrade_is_refused(cluster)
        cluster.step(name)
        if name == "node-3":
            work_while_mixed(cluster, "node-1", "node-5")  # A new node, and an old one.
        elif name in ("node-5", "coordinator", "gateway") and cluster.old():
            work_while_mixed(cluster, "node-2")
        if name == "node-3" or not cluster.old():
            assert_nothing_is_signed_early(cluster)
    sign_everything(cluster)
    use_the_commands(cluster, cluster.release.program)
    bring_back_an_old_gateway(cluster)


def test_an_upgrade_is_refused_while_services_hold_rival_manifests(cluster):
    """The old command signs no history, so only old services follow it after the new one."""
    cluster.step("coordinator")
    cluster.administer("profile", "add", "new=shamir:n=5,need=3")
    old_command = {"program": cluster.release.program, "status": 1}
    cluster.administer("profile", "add", "old=shamir:n=5,need=3", **old_command)
    for name in cluster.old():
        cluster.switch(name, REKNIT)
    cluster.settle()
    numbers = cluster.manifest_numbers()
    assert "held by the coordinator" in cluster.administer("upgrade", "--force", status=5)[1]
    assert cluster.manifest_numbers() == numbers

    for name in ("coordinator", "gateway"):
        cluster.kill(name)
        shutil.copy(cluster.admin / "admin/manifest.json", cluster.root / name / "credentials")
    cluster.restore()
    cluster.administer("upgrade")
    wait_for(lambda: cluster.status()["format"] == 2, "the gateway to get the manifest")
    cluster.write()
    cluster.check()
