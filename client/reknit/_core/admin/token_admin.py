"""Issues and lists tokens. A new token is only ever a narrowing of the caller's."""

from collections.abc import Mapping, Sequence

from reknit._core.cluster import Cluster
from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import BadRequest
from reknit_cluster.model.names import normalise_fragment
from reknit_cluster.rpc import methods
from reknit_protos.coordinator_pb2 import NoteTokenRequest, StatusRequest, TokenInfo


async def create_token(
    cluster: Cluster, token: str, prefixes: Mapping[Operation, Sequence[str]], ttl_s: float
) -> tuple[TokenInfo, str]:
    """Return a new token's description, and the token. It never outlives the caller's."""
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
    expires_at = min(-(-(now + ttl_s) // 1), cluster.tokens.principal_of(token).expires_at)
    new = cluster.tokens.derive(token, rights, expires_at)
    info = TokenInfo(id=cluster.tokens.principal_of(new).id, created_at=now, expires_at=expires_at)
    for operation, prefix in rights:
        getattr(info, operation).append(prefix)
    await cluster.ask(
        methods.NOTE_TOKEN, NoteTokenRequest(token=cluster.for_coordinator(new), info=info)
    )
    return info, new


async def list_tokens(cluster: Cluster, token: str) -> list[TokenInfo]:
    request = StatusRequest(token=cluster.for_coordinator(token))
    return list((await cluster.ask(methods.LIST_TOKENS, request)).tokens)
