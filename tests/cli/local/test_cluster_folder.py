import shutil

import pytest

from reknit_cli.local.cluster_folder import ClusterFolder
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import SetupError
from reknit_cluster.model.identity import Role


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("nodes", "profiles", "default"),
    [
        (None, [], "shamir:n=5,need=3"),
        (7, [], "shamir:n=7,need=4"),
        (None, ["big=ramp:n=9,need=6,hide=2"], "shamir:n=9,need=5"),
        (4, ["default=shamir:need=2,n=4"], "shamir:n=4,need=2"),
    ],
)
def test_what_is_not_given_is_filled_in(tmp_path, nodes, profiles, default):
    manifest = ClusterFolder(tmp_path).prepare(nodes, profiles, None)
    assert manifest.profiles["default"] == default
    assert len(manifest.members) == manifest.profile("default").n


@pytest.mark.parametrize(
    ("nodes", "profiles", "reason"),
    [
        (None, ["shamir:n=5,need=3"], "is NAME=SPEC"),
        (None, ["a=shamir:n=5,need=6"], "need must be at most n"),
        (None, ["a=shamir:n=5,need=3"] * 2, "given twice"),
        (7, ["a=shamir:n=5,need=3"], "is for 5 nodes, and there are 7"),
    ],
)
def test_bad_options_create_nothing(tmp_path, nodes, profiles, reason):
    with pytest.raises(SetupError, match=reason):
        ClusterFolder(tmp_path).prepare(nodes, profiles, None)
    assert not contents(tmp_path)


def test_an_existing_cluster_is_never_changed(tmp_path):
    folder = ClusterFolder(tmp_path)
    manifest, before = folder.prepare(None, [], None), contents(tmp_path)
    assert folder.prepare(5, ["default=shamir:need=3,n=5"], True) == manifest
    for options, difference in [
        ((7, [], None), "has 5 nodes"),
        (
            (None, ["default=shamir:n=5,need=2"], None),
            "default is shamir:n=5,need=3, and cannot change",
        ),
        ((None, [], False), "has drills turned on"),
    ]:
        with pytest.raises(SetupError, match=difference):
            folder.prepare(*options)
    assert contents(tmp_path) == before


def test_lost_credentials_are_issued_again_for_the_same_slot(tmp_path):
    folder = ClusterFolder(tmp_path)
    manifest = folder.prepare(None, [], None)
    shutil.rmtree(tmp_path / "node-2")
    folder.prepare(None, [], None)
    assert Credentials(folder.credentials("node-2"), Role.NODE).member == manifest.members["node-2"]


def test_no_new_cluster_is_founded_on_another_ones_data(tmp_path):
    (tmp_path / "node-1/data/store").mkdir(parents=True)
    with pytest.raises(SetupError, match="its keys are not here"):
        ClusterFolder(tmp_path).prepare(None, [], None)
