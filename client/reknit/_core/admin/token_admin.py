"""Issues, checks and lists tokens. A new token is only ever a narrowing of the caller's."""

from collections.abc import Iterable, Mapping, Sequence
from math import ceil

from reknit._core.admin.trail import show_new_token
from reknit._core.cluster import Cluster
from reknit_cluster import limits
from reknit_cluster.auth.access import Operation, Right
from reknit_cluster.auth.token_info import info_of
from reknit_cluster.errors import BadRequest
from reknit_cluster.model.manifest import SIGNED_FORMAT
from reknit_cluster.model.metadata import require_text
from reknit_cluster.model.names import normalise_fragment
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import malformed
from reknit_cluster.signin import terms
from reknit_cluster.signin.login_grants import Lease
from reknit_cluster.signin.statements import require_upgraded
from reknit_protos import coordinator_pb2 as wire
from reknit_protos.coordinator_pb2 import TokenInfo


async def create_token(
    cluster: Cluster,
    token: str,
    prefixes: Mapping[Operation, Sequence[str]],
    ttl_s: float,
    name: str = "",
    policies: Sequence[str] = (),
) -> tuple[TokenInfo, str]:
    """Return a new token's description, and the token. It never outlives the caller's.

    With `policies` and no prefixes, the token may do whatever both they and the caller allow.
    """
    if not 0 < ttl_s <= limits.TOKEN_TTL_MAX_S:
        raise BadRequest(f"ttl_s must be from 1 to {limits.TOKEN_TTL_MAX_S:,} seconds")
    rights = [
        (op, normalise_fragment(text, "prefix")) for op, texts in prefixes.items() for text in texts
    ]
    for operation, prefix in rights:
        cluster.authorize(token, operation, prefix)
    if policies := terms.policy_names(list(policies), "policies"):
        secrets, caller = (Operation.READ, Operation.WRITE), cluster.caller(token)
        if any(operation not in secrets for operation, _ in rights):
            raise BadRequest("a token with policies cannot have the right admin or grant")
        rights = rights or [
            (op, prefix) for op in secrets for prefix in caller.allowed_under(op, "")
        ]
    if not rights:
        raise BadRequest('a token needs a prefix to read, write or administer; "" is every name')
    now = cluster.runtime.now()
    no_lease = Lease(int(now), 0, False)
    new = await derive(cluster, token, rights, ceil(now + ttl_s), name, no_lease, policies)
    return info_of(cluster.tokens.principal_of(new), now), new


async def derive(
    cluster: Cluster,
    token: str,
    rights: Iterable[Right],
    expires_at: float,
    name: str,
    lease: Lease,
    policies: Sequence[str],
) -> str:
    """Narrow a token, and have the catalog list the result."""
    require_text(name, "the token's name", limits.TOKEN_NAME_BYTES_MAX)
    name = normalise_fragment(name, "token's name")
    await cluster.refresh(unless_fresh=True)
    if name or lease.ttl_s or policies:
        require_upgraded(cluster.manifest)
    # Before `reknit upgrade`, a service may be too old to take a token with a label.
    label = (name or "token", lease) if cluster.manifest.payload_format >= SIGNED_FORMAT else None
    expires_at = min(expires_at, cluster.tokens.principal_of(token).expires_at)
    await note(cluster, new := cluster.tokens.derive(token, rights, expires_at, label, policies))
    await show_new_token(cluster, new)
    return new


async def note(cluster: Cluster, token: str, retry_s: float = limits.COORDINATOR_RETRY_S) -> None:
    """Add a token to the catalog's list. A coordinator of release 0.1 lists what `info` says."""
    info = info_of(cluster.tokens.principal_of(token), cluster.runtime.now())
    request = wire.NoteTokenRequest(token=cluster.for_coordinator(token), info=info)
    await cluster.ask(methods.NOTE_TOKEN, request, retry_s)


async def check(
    cluster: Cluster, token: str, places: Iterable[wire.TokenCheck.Place] = ()
) -> wire.TokenStanding:
    """Ask the coordinator about a token. Raises Unauthenticated if the token is dead."""
    await cluster.refresh(unless_fresh=True)
    request = wire.TokenCheck(token=cluster.for_coordinator(token), places=places)
    standing = await cluster.ask(methods.CHECK_TOKEN, request)
    if not standing.info.id:  # A coordinator of release 0.1 says only that the token is good.
        standing.info.CopyFrom(info_of(cluster.caller(token), 0))
    return standing


async def page(
    cluster: Cluster,
    token: str,
    query: wire.TokensRequest,
    retry_s: float = limits.COORDINATOR_RETRY_S,
) -> wire.TokenList:
    query.token, query.limit = cluster.for_coordinator(token), query.limit or limits.TOKENS_LISTED
    listed = await cluster.ask(methods.LIST_TOKENS, query, retry_s)
    if listed.next and listed.next <= query.after:
        raise malformed(cluster.manifest.coordinator)
    # A coordinator of release 0.1 ignores the query, and lists every token.
    wanted = [
        info
        for info in listed.tokens
        if query.id in ("", info.id) and query.issued_by in ("", *info.issued_by)
    ]
    return wire.TokenList(tokens=wanted, next=listed.next)


async def find(
    cluster: Cluster, token: str, token_id: str, retry_s: float = limits.COORDINATOR_RETRY_S
) -> TokenInfo | None:
    query = wire.TokensRequest(id=token_id[:64])
    return next(iter((await page(cluster, token, query, retry_s)).tokens), None)


async def list_tokens(
    cluster: Cluster,
    token: str,
    *,
    subject: str = "",
    issued_by: str = "",
    retry_s: float = limits.COORDINATOR_RETRY_S,
) -> list[TokenInfo]:
    """Return every listed token that the caller may see, oldest first."""
    query, found = wire.TokensRequest(subject=subject, issued_by=issued_by), list[TokenInfo]()
    while True:
        listed = await page(cluster, token, query, retry_s)
        found += listed.tokens
        if not listed.next:
            return sorted(found, key=lambda info: info.created_at)
        query.after = listed.next
