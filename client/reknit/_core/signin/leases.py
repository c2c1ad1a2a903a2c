"""Renews and revokes tokens. A lease is a statement, so every node enforces it for itself."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from reknit._core.admin import revoking, token_admin
from reknit._core.admin.revoking import Revoked
from reknit._core.cluster import Cluster
from reknit._core.signin.statements import Statements
from reknit_cluster import limits
from reknit_cluster.auth.access import ADMIN_SUBJECT, Principal
from reknit_cluster.errors import BadRequest, Unauthenticated, Unavailable
from reknit_cluster.model.clocks import span_text
from reknit_cluster.signin.statements import Kind, lease_account
from reknit_protos.coordinator_pb2 import TokenInfo


class Renewed(NamedTuple):
    """The time that a token has left after a renewal."""

    left_s: int
    warnings: list[str]


async def renew(cluster: Cluster, token: str, info: TokenInfo, increment_s: int) -> Renewed:
    """Renew the token that `info` describes, as the holder of `token`. No lease is shortened."""
    if not info.lease_s:
        raise BadRequest("lease is not renewable: issue a new token with `reknit token create`")
    statements, caller = Statements(cluster, token), cluster.tokens.principal_of(token)
    account = lease_account(caller.lineage, bool(caller.login)) if caller.id == info.id else ""
    draft = statements.draft(Kind.LEASE, info.id, terms={"account": account})
    wanted_s = info.lease_s if info.is_periodic else increment_s or info.lease_s
    ends_at = min(draft.written_at + wanted_s, int(info.expires_at))
    written = await statements.publish(replace(draft, number=ends_at, expires_at=ends_at))
    left_s = int(max(ends_at, info.lease_ends_at)) - draft.written_at
    return Renewed(left_s, [*cut_short(wanted_s, left_s), *written.warnings])


def life_warnings(cluster: Cluster, token: str, wanted_s: float, given_s: float) -> list[str]:
    """Return warnings if a new token gets less time than was asked for, or may."""
    new = cluster.tokens.principal_of(token)
    depends = "the token also ends if the lease of the token that it came from is not renewed"
    return [*cut_short(wanted_s, given_s), *[depends] * bool(new.leases.keys() - {new.id})]


def cut_short(wanted_s: float, given_s: float) -> list[str]:
    """Return a warning if a token gets less time than was asked for."""
    return [
        f"TTL of {span_text(wanted_s)} exceeded the effective max_ttl, so the token ends after "
        f"{span_text(given_s)}: that is the limit of its role, or of the token that it came from"
    ] * (given_s + 1 < wanted_s)


async def revoke(cluster: Cluster, token: str, token_id: str) -> Revoked:
    """Revoke a token by its id. A login's own token revokes itself by giving up its lease.

    Every CI job may revoke its token as it ends, and orders from holders have little room.
    """
    caller = cluster.tokens.principal_of(token)
    if caller.login and caller.login.id == caller.id == token_id.lower():
        # If the lease has lapsed, an order is needed: a renewal could still turn up.
        with suppress(Unauthenticated):
            return await _give_up_lease(cluster, token, caller)
    return await revoking.revoke_token(cluster, token, token_id)


async def _give_up_lease(cluster: Cluster, token: str, caller: Principal) -> Revoked:
    statements, descendants = Statements(cluster, token), None
    with suppress(Unavailable):
        children = await token_admin.list_tokens(cluster, token, issued_by=caller.id, retry_s=0)
        descendants = sum(not each.revoked for each in children)
    fields = {"number": limits.LAST_DATE_S, "expires_at": int(caller.own_expires_at)}
    removal = statements.draft(Kind.LEASE, caller.id, is_removal=True, **fields)
    written = await statements.publish(replace(removal, terms={"account": caller.id}))
    return Revoked(caller.id, None, descendants, written.unconfirmed)


async def revoke_subject(cluster: Cluster, token: str, subject: str) -> tuple[int, list[str]]:
    """Revoke a subject's logins, listed or not, and its listed grants from the operators.

    Returns how many listed tokens died, and warnings.
    """
    if subject == ADMIN_SUBJECT and not cluster.manifest.governance:
        raise BadRequest("every token from the admin's key has that subject: revoke them by id")
    listed = await token_admin.list_tokens(cluster, token, subject=subject)
    statements = Statements(cluster, token)
    draft = statements.draft(Kind.CUTOFF, subject)
    # A login names its own time, which may be this far ahead of the nodes' clocks.
    ends_at = draft.written_at + limits.CLOCK_AHEAD_MAX_S
    cutoff = replace(draft, number=ends_at, expires_at=ends_at + limits.TOKEN_TTL_MAX_S)
    warnings = (await statements.publish(cutoff)).warnings
    for info in listed:
        if not (info.login or info.issued_by or info.revoked):
            await revoking.revoke_token(cluster, token, info.id)
    unknown = [f"no listed token has the subject {subject!r}: check its spelling"] * (not listed)
    return sum(not info.revoked for info in listed), [*unknown, *warnings]
