"""Finds, adds, changes and removes mounts: the prefixes that Vault's KV API serves."""

from reknit._core.cluster import Cluster
from reknit_cluster.model.metadata import Metadata
from reknit_cluster.rpc import methods
from reknit_protos.coordinator_pb2 import MountReply, MountRequest, MountsRequest, Settings


async def find(cluster: Cluster, token: str, holding: str | None = None) -> dict[str, Metadata]:
    """Return the mounts in which the token has a right, or only the mount `holding` a path."""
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
    """Apply an action to a mount, repeating the call while the coordinator has more to do."""
    request = MountRequest(path=path, action=action, settings=settings)
    while True:
        request.token = cluster.for_coordinator(token)
        reply = await cluster.ask_once(methods.CHANGE_MOUNT, request)
        if not reply.more:
            return reply
        request.after = reply.after
