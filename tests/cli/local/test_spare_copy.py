"""Rule 12: an old copy of the admin's folder undoes nothing that was signed since."""

import asyncio
import shutil
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from reknit_cli.local.cluster_folder import ClusterFolder
from reknit_cli.local.latest_manifest import ManifestCopy, catch_up
from reknit_cli.local.rollout import roll_out
from reknit_cli.main import create_app
from reknit_cluster.auth.authority import Authority
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import Conflict, Refused, TooFewNodes, Unreachable
from reknit_cluster.model.identity import Role
from reknit_cluster.rpc import methods
from tests.support.clusters.processes import NODES

PROFILES = [f"{name}=shamir:n=5,need=3" for name in ("p2", "p3")]


@pytest.fixture
def spare(cluster, tmp_path_factory):
    ignore = shutil.ignore_patterns("data")
    return shutil.copytree(
        cluster.folder.root, tmp_path_factory.mktemp("x") / "spare", ignore=ignore
    )


async def run(cluster, folder, *arguments):
    words = [*arguments, "--dir", str(folder), "--coordinator", cluster.addresses["coordinator"]]
    result = await asyncio.to_thread(
        CliRunner().invoke, create_app(), words, catch_exceptions=False
    )
    assert result.exit_code == 0, result.output
    return result.output


def manifest_in(folder):
    return Authority(folder / "admin").manifest


async def retire_node_2(cluster):
    await cluster.stop("node-2")
    await run(cluster, cluster.folder.root, "node", "replace", "node-2")
    return cluster.identities["node-2"]


def assert_still_retired(cluster, identity):
    for name in ("coordinator", "node-1", "node-3"):
        assert cluster.credentials(name).manifest.member(identity) is None


async def test_a_spare_copy_catches_up_before_it_signs(cluster, spare):
    retired = await retire_node_2(cluster)
    for profile in PROFILES:
        await run(cluster, spare, "profile", "add", profile)
    assert_still_retired(cluster, retired)
    assert {"p2", "p3"} < cluster.credentials("node-1").manifest.profiles.keys()
    await run(cluster, cluster.folder.root, "manifest", "push")  # Now this one is the old copy.
    assert manifest_in(cluster.folder.root) == manifest_in(spare)


async def test_the_nodes_are_believed_over_a_coordinator_with_an_old_manifest(cluster, spare):
    async def refuse(_):
        raise Unreachable("injected")

    async def withhold(beat):  # The coordinator would take the nodes' manifest from a heartbeat.
        beat.manifest = ""

    cluster.hooks["coordinator", methods.HEARTBEAT] = withhold
    cluster.hooks["coordinator", methods.UPDATE_COORDINATOR] = refuse
    await cluster.stop("node-2")
    other = Authority(shutil.copytree(spare / "admin", spare.with_name("other")))
    other.replace_node("node-2")
    with pytest.raises(Unreachable):
        await roll_out(other, cluster.addresses["coordinator"])
    del cluster.hooks["coordinator", methods.UPDATE_COORDINATOR]
    assert cluster.credentials("coordinator").manifest.number == 1
    await run(cluster, spare, "profile", "add", PROFILES[0])
    assert_still_retired(cluster, cluster.identities["node-2"])


async def test_a_fork_signed_offline_is_refused_everywhere_and_a_pull_drops_it(cluster, spare):
    retired = await retire_node_2(cluster)
    for profile in PROFILES:
        await run(cluster, spare, "profile", "add", profile, "--offline")
    fork = Authority(spare / "admin")
    assert fork.manifest.number == 3
    with pytest.raises(Refused, match="does not follow from it"):
        await roll_out(fork, cluster.addresses["coordinator"])
    for command in (("manifest", "push"), ("node", "replace", "node-4")):
        with pytest.raises(Conflict, match="reknit manifest pull"):
            await run(cluster, spare, *command)
    assert manifest_in(spare) == fork.manifest
    assert_still_retired(cluster, retired)

    await run(cluster, spare, "manifest", "pull")
    await run(cluster, spare, "profile", "add", PROFILES[0])
    assert_still_retired(cluster, retired)
    assert "p2" in cluster.credentials("node-1").manifest.profiles


async def test_a_node_on_a_fork_is_named_and_blocks_nothing(cluster, spare):
    await cluster.stop("node-5")
    await run(cluster, cluster.folder.root, "profile", "add", PROFILES[0])
    for profile in reversed(PROFILES):
        await run(cluster, spare, "profile", "add", profile, "--offline")
    shutil.copy(spare / "admin/manifest.json", cluster.folder.credentials("node-5"))
    await cluster.start("node-5")
    await cluster.until(lambda status: all(node.up for node in status.nodes))
    output = await run(cluster, cluster.folder.root, "profile", "add", PROFILES[1])
    assert "node-5 has manifest 3, and will not go to another" in output
    await cluster.until(
        lambda status: "node-5 and the coordinator have rival" in str(status.warnings)
    )


async def test_nothing_is_signed_while_too_few_services_can_be_asked(cluster, spare):
    await cluster.stop(*NODES[:3])
    with pytest.raises(TooFewNodes, match="nothing was signed"):
        await run(cluster, spare, "profile", "add", PROFILES[0])
    await cluster.stop("coordinator")
    with pytest.raises(Unreachable, match="nothing was signed"):
        await run(cluster, spare, "node", "replace", "node-1")
    assert manifest_in(spare).number == 1


def test_manifests_with_no_history_follow_only_if_they_undo_nothing(tmp_path):
    """Release 0.1 kept no history, and its spare copies could sign any number."""
    original, spare = ClusterFolder(tmp_path / "original"), ClusterFolder(tmp_path / "spare")
    first = replace(original.prepare(None, [], True), history=None)
    shutil.copytree(original.root, spare.root)
    second = replace(original.replace_node("node-2").manifest, history=None)
    assert second.extends(first)
    for change in ("node-3", "node-1"):
        fork = replace(spare.replace_node(change).manifest, history=None)
        assert fork.extends(first)
        assert not fork.extends(second)
    assert not replace(first, number=9).extends(second)
    assert not replace(second, number=9, specs={}).extends(second)


def test_a_service_overwrites_no_manifest_that_it_has_yet_to_notice(tmp_path):
    original, spare = ClusterFolder(tmp_path / "original"), ClusterFolder(tmp_path / "spare")
    original.prepare(None, [], True)
    shutil.copytree(original.root, spare.root)
    running = Credentials(original.credentials("node-1"), Role.NODE)
    latest = original.replace_node("node-2").manifest
    with pytest.raises(Refused):
        running.adopt(spare.replace_node("node-3").signed_manifest.decode())
    assert Credentials(original.credentials("node-1"), Role.NODE).manifest == latest


def test_a_replacement_that_has_no_history_is_not_handed_out(tmp_path):
    """Enough replacements of another node make a fork look as if it undid nothing."""
    original, spare = ClusterFolder(tmp_path / "original"), ClusterFolder(tmp_path / "spare")
    original.prepare(None, [], True)
    shutil.copytree(original.root, spare.root)
    running = replace(original.replace_node("node-2").manifest, history=None)
    for _ in range(3):
        fork = spare.replace_node("node-3")
    fork.manifest = replace(fork.manifest, history=None)
    assert fork.manifest.extends(running)
    with pytest.raises(Conflict, match="another node-2 than the cluster"):
        catch_up(fork, {"node-1": ManifestCopy(running, b"")}, [])
