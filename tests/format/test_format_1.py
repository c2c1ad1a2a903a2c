"""A stored cluster of format 1, which every release must open."""

import shutil
from pathlib import Path

import pytest

from tests.format import spec_reader
from tests.format.vector import VERSIONS, assert_has_its_settings, assert_has_its_versions
from tests.support import stored
from tests.support.clusters.embedded import Embedded


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).with_name("v1"), tmp_path / "v1")


async def test_the_services_open_it_and_repair_it(folder):
    async with Embedded(folder) as cluster:
        await assert_has_its_versions(cluster, VERSIONS)
        await assert_has_its_settings(cluster)

        shares = stored.shares_named(cluster.data("node-1"), "caf\u00e9/segments")
        await cluster.wipe("node-1")  # The ramp profile needs all three, so its one share is lost.
        await cluster.start("node-1")
        await cluster.until(
            lambda status: status.nodes[0].shares == 6 and status.shares_missing == 1
        )
        assert stored.shares_named(cluster.data("node-1"), "caf\u00e9/segments") == shares


async def test_a_catalog_is_rebuilt_from_its_nodes(folder):
    shutil.rmtree(folder / "coordinator")
    async with Embedded(folder) as cluster:
        for (name, version), (value, _) in VERSIONS.items():
            if name != "deleted":
                assert await cluster.get(name, version=version) == value
        await assert_has_its_settings(cluster)


def test_the_specification_is_enough_to_read_it(folder):
    found = spec_reader.read_versions(folder)
    assert {key: version.value for key, version in found.items()} == {
        key: value for key, (value, _) in VERSIONS.items()
    }
    for label, _, padding in found.values():
        assert (label.format, label.epoch, label.group) == (1, 0, b"group-1")
        assert not any(padding)
    admin = folder / "admin"
    manifest, _ = spec_reader.read_manifest(admin / "manifest.json", admin / "authority.crt")
    assert manifest.keys().isdisjoint({"payload_format", "history"})
