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
from reknit_cluster.governance.grants import MoveTerms
from reknit_cluster.model.manifest import SIGNED_FORMAT, Manifest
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
    terms = terms_of(cluster.manifest, source, destination, profile, prefix)
    spec = cluster.manifest.profile(profile, destination).spec if profile else ""
    return await order_move(cluster, token, terms, spec)


def terms_of(
    manifest: Manifest, source: str, destination: str, profile: str, prefix: str
) -> MoveTerms:
    """Work out which scheme each of the source's schemes would move to."""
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
    return MoveTerms(source, destination, normalise_fragment(prefix, "prefix"), specs)


async def order_move(cluster: Cluster, token: str, terms: MoveTerms, profile_spec: str) -> Job:
    """`profile_spec` is the one scheme that everything moves to, if there is one."""
    order = move_orders.sign(cluster.tokens, token, *terms)
    request = BeginMoveRequest(token=cluster.for_coordinator(token), order=order)
    request.manifest_number, request.profile_spec = cluster.manifest.number, profile_spec
    return await cluster.ask_once(methods.BEGIN_MOVE, request)


def _fits(old: Scheme, new: Scheme) -> bool:
    """Say whether `new` can hold `old`'s versions. A move cannot change their stripe layout."""
    block_bytes = segments.block_width(old, SIGNED_FORMAT) * new.alpha
    return old.message == new.message and block_bytes <= limits.BLOCK_BYTES_MAX
