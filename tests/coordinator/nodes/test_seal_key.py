import os
from contextlib import suppress

from reknit_cli.governing import trial
from reknit_cli.local.cluster_folder import ClusterFolder
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import Unavailable
from reknit_cluster.model.identity import Role
from reknit_coordinator.nodes.seal_key import SealKey


def test_a_large_group_gives_the_key_back_though_every_first_share_is_false(tmp_path):
    trial.found(folder := ClusterFolder(tmp_path), 1, 1, None, ["default=shamir:n=13,need=12"])
    credentials = Credentials(folder.credentials("coordinator"), Role.COORDINATOR)
    old = SealKey(credentials)
    (credentials.folder / "seal.key").unlink()
    new = SealKey(credentials)
    for node in credentials.manifest.members.values():
        with suppress(Unavailable):
            new.take_shares(node, [os.urandom(32), old.share_for(node)])
    assert new.key() == old.key()
