"""A stored cluster of format 2, which every later release must open."""

import json
import shutil
from pathlib import Path

import pytest

from reknit_cluster.errors import Unauthenticated
from tests.format import spec_reader
from tests.format.vector import (
    REFRESHED,
    TOKENS,
    TOKENS_EXPIRE_AT,
    UNSIGNED,
    VERSIONS,
    assert_has_its_settings,
    assert_has_its_versions,
)
from tests.support import stored
from tests.support.access import read_at
from tests.support.clusters.embedded import Embedded
from tests.support.clusters.processes import reknit

VALUES = {key: value for key, (value, _) in (VERSIONS | UNSIGNED).items()}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).with_name("v2"), tmp_path / "v2")


def tokens_in(folder):
    return json.loads((folder / "tokens.json").read_text())


def read_manifest(folder, path="admin/manifest.json"):
    return spec_reader.read_manifest(folder / path, folder / "admin/authority.crt")


async def assert_has_its_revocations(cluster):
    label = (await cluster.extent("app/password")).label
    for key, token in tokens_in(cluster.folder.root).items():
        if key.startswith("revoked"):
            for node in cluster.nodes:
                with pytest.raises(Unauthenticated, match="revoked"):
                    await read_at(cluster, node, label, token)
        else:
            assert await cluster.client.get(token, "app/password") == b"second"


async def test_the_services_open_it_and_repair_it(folder):
    async with Embedded(folder) as cluster:
        await assert_has_its_versions(cluster, VERSIONS | UNSIGNED)
        assert (await cluster.extent("destroyed")).label.is_signed
        await assert_has_its_settings(cluster)
        await assert_has_its_revocations(cluster)

        shares = stored.shares_named(cluster.data("node-1"), "caf\u00e9/segments")
        await cluster.wipe("node-1")  # The ramp profile needs all three, so its one share is lost.
        await cluster.start("node-1")
        await cluster.until(
            lambda status: status.nodes[0].shares == len(VALUES) and status.shares_missing == 1
        )
        assert stored.shares_named(cluster.data("node-1"), "caf\u00e9/segments") == shares


async def test_the_nodes_data_alone_brings_back_the_catalog_and_the_revocations(folder):
    shutil.rmtree(folder / "coordinator")
    async with Embedded(folder) as cluster:
        for (name, version), value in VALUES.items():
            if name != "deleted":
                assert await cluster.get(name, version=version) == value
        await assert_has_its_settings(cluster)
        await assert_has_its_revocations(cluster)


def test_its_manifest_follows_from_the_earlier_ones_and_its_addresses_are_kept(folder):
    cluster = Embedded(folder)
    for path in (folder / "earlier-manifests").iterdir():
        earlier = cluster.authority.verified(path.read_bytes())
        assert cluster.manifest.extends(earlier)
        assert not earlier.extends(cluster.manifest)
    assert cluster.credentials("gateway").kept_addresses().keys() == cluster.manifest.members.keys()


def test_recover_reads_it_with_no_service(folder, tmp_path):
    result = reknit("recover", "--out", tmp_path / "out", *folder.glob("node-*/data"))
    assert result.returncode == 0, result.stderr
    for name, value in {name: value for (name, _), value in VALUES.items()}.items():
        if name != "deleted":
            assert (tmp_path / "out" / name).read_bytes() == value


def test_the_specification_is_enough_to_read_its_values(folder):
    found = spec_reader.read_versions(folder)
    assert {key: version.value for key, version in found.items()} == VALUES
    for key, (label, _, padding) in found.items():
        assert label.format == (1 if key in UNSIGNED else 2)
        assert label.epoch == (key[0] == REFRESHED)
        assert any(padding)


def test_the_specification_is_enough_to_follow_its_manifests(folder):
    paths = ["earlier-manifests/1.json", "earlier-manifests/2.json", "admin/manifest.json"]
    history = []
    for number, path in enumerate(paths, 1):
        manifest, digest = read_manifest(folder, path)
        assert (manifest["format"], manifest["number"], manifest["history"]) == (1, number, history)
        assert manifest["payload_format"] == (2 if path == paths[-1] else 1)
        history = [digest, *history]


@pytest.mark.parametrize("place", ["coordinator/credentials", "node-1/data"])
def test_the_specification_is_enough_to_read_its_revocations(folder, place):
    token_key = read_manifest(folder)[0]["token_key"]
    lineages = {k: spec_reader.lineage(token, token_key) for k, token in tokens_in(folder).items()}
    ids, orders = spec_reader.read_revocations(folder / place, token_key)
    assert ids == lineages["revoked by a full admin"][-1:]
    terms = {
        "full admin": ([""], None),
        "prefix admin": (["app/"], TOKENS_EXPIRE_AT),
        "revoked by itself": ([], TOKENS_EXPIRE_AT),
    }
    assert {order["token_id"]: (order["prefixes"], order["expires_at"]) for order in orders} == {
        lineages[key][-1]: terms[revoker] for key, (_, revoker) in TOKENS.items() if revoker
    }
