"""Issues, lists and revokes tokens. A new token is only ever a narrowing of the caller's."""

import asyncio
from collections.abc import Mapping, Sequence

from reknit._direct.cluster import Cluster
from reknit._direct.node_calls import NodeCalls, too_few
from reknit_cluster import limits, methods
from reknit_cluster.errors import BadRequest, ReknitError, Unavailable
from reknit_cluster.manifest import Member
from reknit_cluster.names import normalise_fragment
from reknit_cluster.tokens import Operation
from reknit_protos.coordinator_pb2 import NoteTokenRequest, StatusRequest, TokenInfo
from reknit_protos.transport_pb2 import Empty, Revocation


async def create_token(
    cluster: Cluster, token: str, prefixes: Mapping[Operation, Sequence[str]], ttl_s: float
) -> tuple[TokenInfo, str]:
    """Return the new token's description, and the token. It expires no later than the caller's."""
    if not 0 < ttl_s <= limits.TOKEN_TTL_MAX_S:
        raise BadRequest(f"ttl_s must be from 1 to {limits.TOKEN_TTL_MAX_S:,} seconds")
    rights = [
        (op, normalise_fragment(text, "prefix")) for op, texts in prefixes.items() for text in texts
    ]
    if not rights:
        raise BadRequest('a token needs a prefix to read, write or administer; "" is every name')
    for operation, prefix in rights:
        cluster.authorize(token, operation, prefix)
    now = cluster.runtime.now()
    expires_at = min(-(-(now + ttl_s) // 1), cluster.tokens.expiry(token))
    new = cluster.tokens.derive(token, rights, expires_at)
    info = TokenInfo(
        id=cluster.tokens.verify(new).lineage[-1], created_at=now, expires_at=expires_at
    )
    for operation, prefix in rights:
        getattr(info, operation).append(prefix)
    await cluster.ask(
        methods.NOTE_TOKEN, NoteTokenRequest(token=cluster.for_coordinator(new), info=info)
    )
    return info, new


async def list_tokens(cluster: Cluster, token: str) -> list[TokenInfo]:
    request = StatusRequest(token=cluster.for_coordinator(token))
    return list((await cluster.ask(methods.LIST_TOKENS, request)).tokens)


async def revoke_token(cluster: Cluster, token: str, token_id: str) -> None:
    """Tell each node directly, so that a coordinator cannot pretend to have passed it on."""
    await cluster.refresh()
    request = Revocation(token=cluster.for_coordinator(token), id=token_id)
    await cluster.ask(methods.REVOKE, request)
    if not cluster.tokens.may(token, cluster.credentials.identity, Operation.ADMIN, ""):
        await asyncio.sleep(3 * limits.HEARTBEAT_S)  # Nodes hear of it from the coordinator.

    async def tell(node: Member) -> Empty:
        order = Revocation(token=cluster.tokens.narrow(token, node.identity), id=token_id)
        return await cluster.link(node, cluster.state(node).address).call(
            methods.REVOKE_AT_NODE, order
        )

    manifest = cluster.manifest
    failures: dict[Member, ReknitError] = {}
    with NodeCalls[Empty](cluster) as calls:
        for node in manifest.members.values():
            calls.start(node, tell)
        while calls.waiting:
            failures |= {
                n: e for n, e in (await calls.outcomes()).items() if isinstance(e, ReknitError)
            }
    # Those that have not heard must be too few to serve a read.
    for group, members in manifest.groups.items():
        unaware = {node: error for node, error in failures.items() if node.group == group}
        unaware_max = min(scheme.need for scheme in manifest.schemes_of(group).values()) - 1
        if len(unaware) > unaware_max:
            count = len(members)
            error = too_few("confirm it", count - unaware_max, count - len(unaware), unaware)
            raise Unavailable(f"the coordinator has the revocation, but {error}", **error.details)
