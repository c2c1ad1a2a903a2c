"""Revokes tokens on the embedded cluster, and asks the nodes whether they are dead."""

import shutil

import pytest

from reknit._core.admin.revoking import revoke_token
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import Unauthenticated
from reknit_cluster.rpc import methods
from tests.support.access import read_at
from tests.support.clusters.processes import NODES


def id_of(cluster, token):
    return cluster.tokens.principal_of(token).lineage[-1]


def offline(cluster, *prefixes):
    return cluster.tokens.derive(cluster.token, [(Operation.READ, p) for p in prefixes], 2**32)


async def revoke(cluster, token, by=None):
    return await revoke_token(cluster.client.cluster, by or cluster.token, id_of(cluster, token))


async def assert_dead(cluster, label, *tokens, at=NODES):
    for token in tokens:
        for node in at:
            with pytest.raises(Unauthenticated, match="revoked"):
                await read_at(cluster, node, label, token)


def renew_credentials(cluster, *names):
    for name in names:
        shutil.rmtree(folder := cluster.folder.credentials(name))
        cluster.authority.issue_credentials(cluster.identities[name], folder)


def withhold_revocations(cluster):
    async def withhold(beat):
        beat.revocations_digest = cluster.credentials("coordinator").revoked.ids_digest

    cluster.hooks["coordinator", methods.HEARTBEAT] = withhold


def named_by(credentials):
    """Return every token id that one of a service's stored revocations names."""
    return credentials.revoked.outright | {token_id for token_id, _ in credentials.revoked.orders}
