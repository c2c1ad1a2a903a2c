import shutil
from dataclasses import replace

import pytest

from reknit_cluster.auth.authority import Authority
from reknit_cluster.auth.credentials import MANIFEST, Credentials
from reknit_cluster.auth.key_files import AUTHORITY, CERTIFICATE, KEY
from reknit_cluster.errors import Forbidden, SetupError
from reknit_cluster.model.identity import Role
from reknit_cluster.rpc.calls import Service
from reknit_cluster.rpc.methods import NODE, ROUND_ONE

FILES = [KEY, CERTIFICATE, AUTHORITY, MANIFEST]


def issue(root):
    authority = Authority.create(root / "admin", 2, {"default": "shamir:n=2,need=2"}, drills=False)
    authority.issue_credentials(authority.manifest.members["node-1"].identity, root / "node")
    return root / "node"


@pytest.mark.parametrize("file", FILES)
@pytest.mark.parametrize("harm", ["missing", "empty", "cut short", "binary", "another cluster's"])
def test_a_harmed_file_is_reported_without_being_quoted(tmp_path, file, harm):
    folder = issue(tmp_path / "ours")
    content = (folder / file).read_bytes()
    (folder / file).unlink()
    if harm == "another cluster's":
        shutil.copy(issue(tmp_path / "theirs") / file, folder)
    elif harm != "missing":
        (folder / file).write_bytes(
            {"empty": b"", "cut short": content[:99], "binary": b"\xff\0"}[harm]
        )
    with pytest.raises(SetupError, match=str(folder)) as failure:
        Credentials(folder, Role.NODE)
    assert content[40:60].decode() not in str(failure.value)


def test_an_edited_manifest_is_refused(tmp_path):
    path = issue(tmp_path) / MANIFEST
    path.write_text(path.read_text().replace('"drills": false', '"drills": true'))
    with pytest.raises(SetupError, match="was edited"):
        Credentials(path.parent, Role.NODE)


def test_rule_2_a_certificate_gives_no_slot_that_the_manifest_does_not(tmp_path):
    credentials = Credentials(issue(tmp_path), Role.NODE)
    service, peer = Service(NODE, credentials), credentials.manifest.members["node-2"].identity
    service.streaming(ROUND_ONE, lambda *_: "heard")
    assert service.dispatch(ROUND_ONE, peer, None) == "heard"
    for impostor in (replace(peer, serial="earlier"), replace(peer, cluster="other")):
        with pytest.raises(Forbidden):
            service.dispatch(ROUND_ONE, impostor, None)


def test_a_manifest_of_a_later_release_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr("reknit_cluster.model.manifest.FORMAT", 3)
        folder = issue(tmp_path)
    with pytest.raises(SetupError, match="format 3, which needs a newer reknit"):
        Credentials(folder, Role.NODE)
