"""Describes a token for lists and look-ups, by what the token itself says."""

from math import isfinite
from urllib.parse import unquote

from reknit_cluster import limits
from reknit_cluster.auth.access import Operation, Principal
from reknit_cluster.governance.grants import RIGHTS
from reknit_cluster.signin.statements import common_prefixes
from reknit_protos.coordinator_pb2 import TokenInfo


def info_of(caller: Principal, now: float) -> TokenInfo:
    """`now` stands in for the time of its creation, which only a token with a lease has."""
    lease, login = caller.leases.get(caller.id), caller.login
    info = TokenInfo(
        id=caller.id,
        dated_id=caller.dated_id,
        issued_by=caller.lineage[:-1],
        name=caller.name,
        subject=caller.subject,
        policies=caller.policies[-1] if caller.policies else (),
        created_at=lease.starts_at if lease else now,
        expires_at=caller.own_expires_at if isfinite(caller.own_expires_at) else limits.LAST_DATE_S,
        lease_s=lease.ttl_s if lease else 0,
        is_periodic=bool(lease and lease.is_periodic),
        lease_ends_at=min(caller.lease_ends_at, caller.own_expires_at) if caller.leases else 0,
        is_governed=caller.is_governed,
    )
    if login:
        info.login, info.login_at = f"{login.method}/{login.role}", login.lease.starts_at
        info.method_since = login.method_since
    for right in RIGHTS:
        encoded = caller.prefixes.get(Operation(right), ())
        getattr(info, right).extend(common_prefixes(list(map(unquote, encoded))))
    return info
