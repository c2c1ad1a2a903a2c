"""Finds, adds, changes and removes KV mounts."""

from reknit._core.cluster import Cluster
from reknit_cluster.model.metadata import Metadata
from reknit_cluster.rpc import methods
from reknit_protos.coordinator_pb2 import MountReply, MountRequest, MountsRequest, Settings


async def find(cluster: Cluster, token: str, holding: str | None = None) -> dict[str, Metadata]:
    """Return the mounts in which the token has a right, or just the one that a path is in."""
    request = MountsRequest(token=cluster.for_coordinator(token), holding=holding)
    found = (await cluster.ask(methods.GET_MOUNTS, request)).metadata_json
    return {path: Metadata.from_json(found[path]) for path in sorted(found)}


async def change(
    cluster: Cluster,
    token: str,
    path: str,
    action: MountRequest.Action,
    settings: Settings | None = None,
) -> MountReply:
    request = MountRequest(path=path, action=action, settings=settings)
    while True:
        request.token = cluster.for_coordinator(token)
        reply = await cluster.ask_once(methods.CHANGE_MOUNT, request)
        if not reply.more:
            return reply
        request.after = reply.after
