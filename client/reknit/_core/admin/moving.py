"""Starts a move of versions to another group or scheme.

Nodes move shares only on an order that an admin has signed. The order is made here, from the
caller's token and this client's manifest, so that the coordinator cannot choose the destination.
"""

from reknit._core import segments
from reknit._core.cluster import Cluster
from reknit_cluster import limits
from reknit_cluster.auth import move_orders
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import BadRequest
from reknit_cluster.model.manifest import SIGNED_FORMAT
from reknit_cluster.model.names import normalise_fragment
from reknit_cluster.rpc import methods
from reknit_coding.schemes.scheme import Scheme
from reknit_protos.coordinator_pb2 import BeginMoveRequest, Job


async def start_move(
    cluster: Cluster, token: str, source: str, destination: str, profile: str, prefix: str
) -> Job:
    """Start a move and return its job. With no `profile`, versions keep their profile's name."""
    cluster.authorize(token, Operation.ADMIN)
    await cluster.refresh()
    manifest = cluster.manifest
    leaving, offered = manifest.schemes_of(source), manifest.schemes_of(destination)
    if source == destination and not profile:
        raise BadRequest("a move within a group needs a profile to move to")
    wanted = manifest.profile(profile, destination) if profile else None
    specs: dict[str, str] = {}
    for name, old in leaving.items():
        if (new := wanted or offered.get(name)) and _fits(old, new):
            specs.setdefault(old.spec, new.spec)
    if wanted and source == destination:
        del specs[wanted.spec]
    prefix = normalise_fragment(prefix, "prefix")
    order = move_orders.sign(cluster.tokens, token, source, destination, prefix, specs)
    request = BeginMoveRequest(token=cluster.for_coordinator(token), order=order)
    request.manifest_number, request.profile_spec = manifest.number, wanted.spec if wanted else ""
    return await cluster.ask_once(methods.BEGIN_MOVE, request)


def _fits(old: Scheme, new: Scheme) -> bool:
    """Say whether `new` can hold `old`'s versions. A move cannot change their stripe layout."""
    block_bytes = segments.block_width(old, SIGNED_FORMAT) * new.alpha
    return old.message == new.message and block_bytes <= limits.BLOCK_BYTES_MAX
