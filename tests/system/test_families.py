"""Every family on a cluster of real processes, with its traffic counted at the sockets."""

import os

import pytest

from reknit_cluster.limits import MIB
from reknit_coding.analysis.figures import figures
from reknit_coding.schemes import FAMILIES, parse_spec
from tests.support import stored
from tests.support.clusters.processes import Hosts, reknit
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow

SPECS = [
    "shamir:n=4,need=2",
    "ramp:n=4,need=3,hide=1",
    "msr:n=4,need=2,hide=1,helpers=3,readers=4",
    "trace:n=4,need=3",
    "mbr:n=4,need=3,hide=1,helpers=3",
    "tandon:table=3",
    "mbcr:n=4,need=2,hide=1,helpers=2,together=2",
    "mscr:n=4,need=2,hide=1,watched=1,together=2",
    "mscr-pair:n=4,watched=1",
]
PROFILES = {spec.split(":")[0]: parse_spec(spec) for spec in SPECS}
FIRST = [name for name, scheme in PROFILES.items() if scheme.need == 2]  # They allow two victims.


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    options = [f"--profile={name}={PROFILES[name].spec}" for name in FIRST]
    root = tmp_path_factory.mktemp("four")
    with Hosts(root, f"--profile=default={SPECS[0]}", *options, counted=True) as running:
        yield running


def add_profile(four, name):
    if name not in four.status()["profiles"]:
        options = (
            "--allow-weak",
            "--dir",
            four.root,
            "--coordinator",
            four.reached_at("coordinator"),
        )
        result = reknit("profile", "add", f"{name}={PROFILES[name].spec}", *options)
        assert b"The cluster has it" in result.stdout, result.stderr


def wipe_drill(four, profiles, victims):
    values = {}
    for profile in profiles:
        sizes = {f"{profile}/{size}": os.urandom(size) for size in (0, 32, MIB + 1)}
        values |= four.store(sizes, params={"profile": profile})
    before = {node: stored.share_digests(four.data(node)) for node in victims}
    job = four.start_drill("wipe", *victims).json()
    wait_for(lambda: not four.running() & set(victims), "the victims to exit")
    four.start(*victims)
    job = four.finished(job["id"])
    assert (job["state"], job["error"]) == ("succeeded", None)
    assert {node: stored.share_digests(four.data(node)) for node in victims} == before
    four.assert_holds(values)
    for name in values:
        assert four.delete(f"{name}?destroy=true").status_code == 204


def counted(four, work):
    before = sum(proxy.bytes for proxy in four.proxies.values())
    work()
    return sum(proxy.bytes for proxy in four.proxies.values()) - before


def test_wipe_drills_of_two_nodes_and_then_of_one_with_every_family_side_by_side(four):
    assert set(PROFILES) == set(FAMILIES)
    wipe_drill(four, FIRST, ["node-1", "node-3"])
    for name in PROFILES:
        add_profile(four, name)
    wipe_drill(four, PROFILES, ["node-2"])


@pytest.mark.parametrize("profile", PROFILES)
def test_reads_and_repairs_cost_what_the_plans_say(four, profile):
    add_profile(four, profile)
    planned, size = figures(PROFILES[profile]), 8 * MIB
    values = four.store({"counted": os.urandom(size)}, params={"profile": profile})
    try:
        read = counted(four, lambda: four.assert_holds(values))
        victims = four.nodes[: len(planned.roles.targets)]
        four.wipe(*victims)
        four.wait_down(*victims)
        repair = counted(four, four.restore)
    finally:
        four.delete("counted?destroy=true")
    assert 1 <= read / (size * planned.read_per_byte) <= 1.1
    assert 1 <= repair / (size * planned.repair_per_byte * len(victims)) <= 1.1
