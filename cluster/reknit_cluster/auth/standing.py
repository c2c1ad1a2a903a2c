"""Applies a service's statements to a token: its leases, its auth method and its policies."""

from collections.abc import Mapping
from dataclasses import replace
from math import inf

from reknit_cluster.auth.access import Operation, Principal
from reknit_cluster.errors import Unauthenticated
from reknit_cluster.signin.login_grants import ORPHAN, Lease
from reknit_cluster.signin.policies import Acl
from reknit_cluster.signin.statements import Kind, common_prefixes
from reknit_cluster.signin.store import Statements
from reknit_cluster.signin.terms import DEFAULT_POLICY


def under_statements(caller: Principal, held: Statements) -> Principal:
    """Return the caller with its `acls` and `lease_ends_at`. Raises if a statement has ended it."""
    if login := caller.login:
        if login.method != ORPHAN and not login.is_from(held.live(Kind.METHOD, login.method)):
            raise Unauthenticated(f"the token's auth method, {login.method}, was disabled")
        if is_cut_off(held, login.subject, login.lease.starts_at):
            raise Unauthenticated("the token was revoked, with every login of its subject")
    if 0 in (ends := lease_ends(held, caller.leases)):
        raise Unauthenticated("the token was revoked")
    names = {name for each in caller.policies for name in each} - {DEFAULT_POLICY}
    found = {name: policy for name in names if (policy := held.live(Kind.POLICY, name))}
    # No token gets more than the writer of each of its policies had. Otherwise a prefix's admin
    # could write a policy that a wider role names, and so decide what its tokens get elsewhere.
    prefixes: dict[Operation, tuple[str, ...]] = {
        right: tuple(common_prefixes(own, *(p.rights.get(right, ()) for p in found.values())))
        for right, own in caller.prefixes.items()
        if right is not Operation.STATUS
    }
    return replace(
        caller,
        prefixes={**caller.prefixes, **prefixes},
        acls=tuple(Acl(found[n].policy for n in each if n in found) for each in caller.policies),
        missing_policies=tuple(sorted(names - found.keys())),
        lease_ends_at=min(ends, default=inf),
    )


def lease_ends(held: Statements, leases: Mapping[str, Lease]) -> list[float]:
    return [lease_end(held, key, each.starts_at + each.ttl_s) for key, each in leases.items()]


def lease_end(held: Statements, token_id: str, first_end: float) -> float:
    """Return when a token's own lease ends, or 0 if its holder has revoked the token."""
    renewal = held.latest(Kind.LEASE, token_id)
    if renewal and renewal.is_removal:
        return 0
    return max(first_end, renewal.number if renewal else 0)


def is_cut_off(held: Statements, subject: str, starts_at: float) -> bool:
    cutoff = held.live(Kind.CUTOFF, subject)
    return cutoff is not None and starts_at <= cutoff.number
