"""Issues tokens in an embedded cluster, and tries them on one node."""

from types import SimpleNamespace

from reknit._core.admin.token_admin import create_token
from reknit_cluster.auth.access import Operation
from reknit_cluster.model.manifest import Manifest
from reknit_cluster.rpc import methods
from reknit_protos.node_pb2 import ReadBlockRequest


async def issue(cluster, parent=None, ttl_s=3600, **rights):
    prefixes = {Operation(right): texts for right, texts in rights.items()}
    return await create_token(cluster.client.cluster, parent or cluster.token, prefixes, ttl_s)


async def stored_label(cluster):
    """Store the secret `app/key`, and return its label."""
    await cluster.put("app/key", b"value")
    return (await cluster.extent("app/key")).label


async def read_at(cluster, node, label, token):
    request = ReadBlockRequest(access=cluster.access(node, label, token))
    return await cluster.link("gateway", node).call(methods.READ_BLOCK, request)


def with_token_key(public_key):
    """Return what `Tokens` needs of a cluster whose admin has this token key."""
    return SimpleNamespace(manifest=Manifest("c", 1, str(public_key), False, {}, {}))
