"""Vault's `auth/token/`: creates, looks up, renews and revokes tokens. An accessor is an id."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from reknit._core.admin import token_admin
from reknit._core.admin.revoking import Revoked
from reknit._core.descriptions import timestamp
from reknit._core.signin import leases, logins
from reknit._core.signin.call import Call, Document, Reply
from reknit._core.signin.method_routes import missing_policies
from reknit_cluster import limits
from reknit_cluster.auth.access import ADMIN_SUBJECT, Operation
from reknit_cluster.auth.token_info import info_of
from reknit_cluster.errors import BadRequest, Forbidden, Unauthenticated
from reknit_cluster.model import loose
from reknit_cluster.signin import auth_methods, terms
from reknit_cluster.signin.login_grants import ORPHAN
from reknit_cluster.signin.terms import DEFAULT_POLICY, ROOT_POLICY, Field, Terms
from reknit_protos.coordinator_pb2 import TokenInfo

_CREATE_FIELDS = {
    "policies": Field(loose.texts, []),
    "display_name": Field(loose.text, ""),
    "ttl": Field(terms.whole_seconds, 0, "lease"),
    "explicit_max_ttl": Field(terms.whole_seconds, 0),
    "period": Field(terms.whole_seconds, 0),
    "renewable": Field(loose.flag, True),
    "no_parent": Field(loose.flag, False),
    "no_default_policy": Field(loose.flag, False),
    "meta": Field(loose.mapping, {}),
    "num_uses": terms.only(0),
    "type": terms.only("service"),
}


async def create(call: Call, *, is_orphan: bool = False) -> Reply:
    parent = call.cluster.caller(call.token)
    asked = terms.merged(_CREATE_FIELDS, None, call.fields)
    is_root = ROOT_POLICY in map(str.lower, asked["policies"])
    policies = [] if is_root else terms.policy_names(asked["policies"], "policies")
    own = {*(parent.policies[-1] if parent.policies else policies), DEFAULT_POLICY}
    if (is_root and parent.policies) or not own.issuperset(policies):
        raise BadRequest("child policies must be subset of parent")
    name = re.sub(r"[^a-z0-9_.@-]+", "-", asked["display_name"].lower()).strip("-.@")[:128]
    role = _as_a_role(asked, policies)
    if is_orphan or asked["no_parent"]:
        if not policies:
            raise BadRequest("a token with no parent needs policies, and cannot have `root`")
        token = await logins.as_orphan(call.cluster, call.token, name or "token", role)
    else:
        token = await _child(call, name, role, is_renewable=asked["renewable"])
    info = info_of(call.cluster.tokens.principal_of(token), now := call.cluster.runtime.now())
    ttl_s = info.lease_s or round(info.expires_at - now)
    warnings = leases.life_warnings(call.cluster, token, asked["period"] or asked["ttl"], ttl_s)
    warnings += ["Reknit keeps no metadata of a token, only its name"] * bool(asked["meta"])
    if parent.giveable["grant"]:
        warnings += await missing_policies(call, policies)
    return Reply(auth=auth_json(token, info, ttl_s), warnings=warnings)


async def create_orphan(call: Call) -> Reply:
    return await create(call, is_orphan=True)


async def look_up_self(call: Call) -> Reply:
    return Reply(_token_json(call, call.token, await _own_info(call)))


async def look_up(call: Call) -> Reply:
    await _own_info(call)
    with as_bad_token():
        info = (await token_admin.check(call.cluster, token := call.required("token"))).info
    return Reply(_token_json(call, token, info))


async def look_up_accessor(call: Call) -> Reply:
    return Reply(_token_json(call, "", await _listed(call)))


async def list_accessors(call: Call) -> Reply:
    listed = await token_admin.list_tokens(call.cluster, call.token)
    return Reply({"keys": [info.id for info in listed if not info.revoked]})


async def renew_self(call: Call) -> Reply:
    return await _renew(call, call.token, await _own_info(call), call.token)


async def renew(call: Call) -> Reply:
    await _own_info(call)
    with as_bad_token():
        info = (await token_admin.check(call.cluster, token := call.required("token"))).info
        return await _renew(call, token, info, token)


async def renew_accessor(call: Call) -> Reply:
    return await _renew(call, call.token, await _listed(call), "")


async def revoke_self(call: Call) -> Reply:
    own_id = call.cluster.tokens.principal_of(call.token).id
    return _revoked(await leases.revoke(call.cluster, call.token, own_id))


async def revoke(call: Call) -> Reply:
    """Whoever holds a token may revoke it, so the given token does that itself."""
    await _own_info(call)
    with as_bad_token():
        call.cluster.tokens.require_genuine(token := call.required("token"))
    with suppress(Unauthenticated):  # The token is dead already.
        own_id = call.cluster.tokens.principal_of(token).id
        return _revoked(await leases.revoke(call.cluster, token, own_id))
    return Reply()


async def revoke_accessor(call: Call) -> Reply:
    outcome = await leases.revoke(call.cluster, call.token, call.required("accessor"))
    return _revoked(outcome, by_id=True)


async def revoke_subject(call: Call) -> Reply:
    count, warnings = await leases.revoke_subject(
        call.cluster, call.token, call.required("subject")
    )
    return Reply({"revoked": count}, warnings=warnings)


async def refuse_revoke_orphan(_: Call) -> Reply:
    raise BadRequest("a child is made from its parent, and always dies with it: use `revoke`")


def auth_json(token: str, info: TokenInfo, ttl_s: int) -> Document:
    """Return the `auth` of an answer that gives or renews a token."""
    return {
        "client_token": token,
        "accessor": info.id,
        "policies": policies_of(info),
        "token_policies": policies_of(info),
        "metadata": _metadata(info),
        "lease_duration": ttl_s,
        "renewable": bool(info.lease_s),
        "entity_id": "",
        "token_type": "service",
        "orphan": not info.issued_by,
        "mfa_requirement": None,
        "num_uses": 0,
    }


def _as_a_role(asked: Terms, policies: list[str]) -> Terms:
    """Return the `token_` fields of a role whose logins would get the token that was asked for."""
    ttl_s, most_s = asked["ttl"], asked["explicit_max_ttl"]
    if not asked["renewable"]:
        most_s = min(most_s or limits.TOKEN_TTL_MAX_S, ttl_s or limits.LEASE_MAX_S)
    return {
        "token_policies": policies,
        "token_ttl": ttl_s,
        "token_max_ttl": max(ttl_s, most_s, limits.LEASE_MAX_S),
        "token_explicit_max_ttl": most_s,
        "token_period": asked["period"],
    }


async def _child(call: Call, name: str, role: Terms, *, is_renewable: bool) -> str:
    cluster, parent = call.cluster, call.cluster.caller(call.token)
    lease, expires_at = auth_methods.life_of(int(cluster.runtime.now()), role, {})
    rights = [(op, prefix) for op in Operation for prefix in parent.allowed_under(op, "")]
    life_s = int(min(expires_at, parent.expires_at)) - lease.starts_at
    lease = lease._replace(ttl_s=min(lease.ttl_s, life_s) * is_renewable)
    policies = sorted(set(role["token_policies"]) - {DEFAULT_POLICY}) or role["token_policies"]
    return await token_admin.derive(cluster, call.token, rights, expires_at, name, lease, policies)


async def _renew(call: Call, by: str, info: TokenInfo, shown: str) -> Reply:
    increment_s = terms.whole_seconds(call.fields.get("increment") or 0, "increment")
    left_s, warnings = await leases.renew(call.cluster, by, info, increment_s)
    return Reply(auth=auth_json(shown, info, left_s), warnings=warnings)


async def _own_info(call: Call) -> TokenInfo:
    """Raises if the caller's token is dead, which only a service can tell."""
    return (await token_admin.check(call.cluster, call.token)).info


async def _listed(call: Call) -> TokenInfo:
    info = await token_admin.find(call.cluster, call.token, call.required("accessor").lower())
    if not info or info.revoked:
        raise BadRequest("invalid accessor: no live token that this one may see has that id")
    return info


@contextmanager
def as_bad_token() -> Iterator[None]:
    """Keep a fault in the token that is asked about from looking like one in the caller's own."""
    try:
        yield
    except Unauthenticated as error:
        raise Forbidden(f"bad token: {error}") from None


def _revoked(outcome: Revoked, *, by_id: bool = False) -> Reply:
    silent = outcome.unconfirmed.items()
    warnings = [
        f"{name} has not confirmed it, and will ask the nodes ({why})" for name, why in silent
    ]
    if by_id and outcome.listed is False:
        warnings.append("no listed token has this id: check it, unless the token is unlisted")
    return Reply(warnings=warnings)


def policies_of(info: TokenInfo) -> list[str]:
    is_root = not info.policies and all("" in each for each in (info.read, info.write, info.admin))
    return [ROOT_POLICY] if is_root else sorted({DEFAULT_POLICY, *info.policies})


def _metadata(info: TokenInfo) -> Document:
    """Vault gives the role as `role_name` after an AppRole login, and as `role` after others."""
    mount, _, role = info.login.partition("/")
    roles = {"role": role, "role_name": role} if mount not in ("", ORPHAN) else {}
    return {"subject": info.subject or ADMIN_SUBJECT} | roles


def _token_json(call: Call, token: str, info: TokenInfo) -> Document:
    ends_at, now = info.lease_ends_at or info.expires_at, call.cluster.runtime.now()
    expires, mount = ends_at < limits.LAST_DATE_S, info.login.partition("/")[0]
    return {
        "id": token,
        "accessor": info.id,
        "policies": policies_of(info),
        "ttl": max(1, int(ends_at - now)) if expires else 0,
        "expire_time": timestamp(ends_at) if expires else None,
        "creation_time": int(info.created_at),
        "creation_ttl": info.lease_s,
        "issue_time": timestamp(info.created_at),
        "renewable": bool(info.lease_s),
        "type": "service",
        "display_name": info.name or "token",
        "entity_id": "",
        "explicit_max_ttl": 0,
        "meta": _metadata(info),
        "num_uses": 0,
        "orphan": bool(info.login and not info.issued_by),
        "path": f"auth/{mount}/login" if mount not in ("", ORPHAN) else "auth/token/create",
    } | ({"period": info.lease_s} if info.is_periodic else {})
