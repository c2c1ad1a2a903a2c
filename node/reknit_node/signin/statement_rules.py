"""Who may write which statement. A node signs a statement only if it passes here."""

from collections.abc import Callable
from dataclasses import replace

from reknit_cluster import limits
from reknit_cluster.auth.access import Operation, Principal, lie_under
from reknit_cluster.errors import BadRequest, Conflict, Forbidden
from reknit_cluster.model.manifest import Manifest
from reknit_cluster.model.token_ids import TOKEN_ID
from reknit_cluster.signin import approle, auth_methods, jwt_terms, policy_rules, terms
from reknit_cluster.signin.login_grants import ORPHAN
from reknit_cluster.signin.statements import (
    RIGHTS,
    Kind,
    Statement,
    following,
    lease_account,
)
from reknit_cluster.signin.store import Statements
from reknit_cluster.signin.terms import Terms


def require_allowed(
    new: Statement, caller: Principal, held: Statements, manifest: Manifest, now: float
) -> None:
    """Raise unless this caller may write this statement, as this node sees things."""
    caller.require(Operation.STATUS)  # An order to move or to revoke has not even this right.
    is_callers = (list(new.writer), new.subject, list(new.reach), new.origin) == (
        list(caller.lineage),
        caller.shown_subject,
        caller.giveable["grant"],
        caller.origin(manifest),
    )
    if not is_callers or (new.is_removal and new.terms and new.kind is not Kind.LEASE):
        raise BadRequest("the statement does not name its writer, or removes and sets at once")
    if new.era != manifest.era:
        raise Conflict("the writer and the node have different manifests")
    if abs(new.written_at - now) > limits.CLOCK_AHEAD_MAX_S:
        raise BadRequest("the writer's clock and the node's are more than four minutes apart")
    try:
        if new.kind is Kind.LEASE:
            _require_lease(new, caller, held)
        elif new.kind is Kind.CUTOFF:
            _require_cutoff(new, caller, manifest)
        else:
            _require_next(new, caller, held.latest(new.kind, new.name), manifest, now)
            if not new.is_removal and _TERMS[new.kind](new, caller, held) != new.terms:
                raise ValueError(new.name)
    except (ValueError, TypeError, LookupError, AttributeError):
        raise BadRequest(f"the {new.kind} is malformed") from None


def may_see(statement: Statement, caller: Principal) -> bool:
    """Anyone who may write statements sees auth methods and removals, to build on them."""
    is_open = statement.is_removal or statement.kind is Kind.METHOD
    return is_open or _covers(caller, statement, "grant")


def _covers(caller: Principal, statement: Statement, *rights: str) -> bool:
    return all(lie_under(statement.rights.get(r, ()), caller.giveable[r]) for r in rights)


def _require_next(
    new: Statement, caller: Principal, held: Statement | None, manifest: Manifest, now: float
) -> None:
    """Require a statement to follow the one held, from a writer with no less reach than its own."""
    old = held if held and held.counts(manifest, now) else None
    is_used_up = caller.login and new.name == caller.login.secret_id_name
    if not (is_used_up and new.kind is Kind.SECRET_ID and new.is_removal):
        if not caller.giveable["grant"]:
            raise Forbidden(f"writing a {new.kind} takes the right `grant`, which the token lacks")
        if old and not _covers(caller, old, *(["grant"] if new.is_removal else RIGHTS)):
            raise Forbidden(f"the {new.kind} was last written by someone with wider rights")
    if old and old.origin and not new.origin:
        raise Forbidden(f"the {new.kind} was written under the operators, and the token was not")
    if new.is_removal and not old:
        raise Conflict(f"there is no such {new.kind} here")
    expiry = new.expires_at if new.kind is Kind.SECRET_ID else 0
    right = following(replace(new, rights=caller.giveable, expires_at=expiry), held, manifest, now)
    if (new.number, new.since) != (right.number, right.since):
        raise Conflict(f"someone else has changed the {new.kind} meanwhile")
    if new.body != right.body:
        raise ValueError(new.name)


def _require_lease(new: Statement, caller: Principal, held: Statements) -> None:
    if not TOKEN_ID.fullmatch(new.name) or new.rights or new.since:
        raise ValueError(new.name)
    if new.is_removal:
        # Only a login's token revokes itself this way: it needs the same signers as the removal.
        is_own = caller.login is not None and new.name == caller.id == caller.login.id
        account, ends = caller.id, (limits.LAST_DATE_S, caller.own_expires_at)
        is_right = is_own and (new.number, new.expires_at) == ends
    elif new.name == caller.id and (lease := caller.leases.get(caller.id)):
        _require_role(caller, held)
        account = lease_account(caller.lineage, bool(caller.login))
        if not held.latest(Kind.LEASE, caller.id) and held.count_in(account) >= limits.LEASES_MAX:
            raise BadRequest(f"{limits.LEASES_MAX:,} tokens of one ancestor are being renewed")
        ends_by = new.written_at + lease.ttl_s if lease.is_periodic else caller.own_expires_at
        is_right = new.expires_at == new.number <= ends_by
    elif caller.may(Operation.GRANT):
        # Such a caller could give the token's holder any rights anyway.
        account = ""
        is_right = new.expires_at == new.number <= new.written_at + limits.TOKEN_TTL_MAX_S
    else:
        raise Forbidden("renewing another's token takes the right `grant` on every name")
    if not is_right or new.terms != {"account": account}:
        raise ValueError(new.name)


def _require_role(caller: Principal, held: Statements) -> None:
    if (login := caller.login) and login.method != ORPHAN:
        role = held.live(Kind.ROLE, login.role_name)
        if not role or role.since != login.role_since:
            raise BadRequest(f"the role {login.role!r} was removed, so its tokens are not renewed")


def _require_cutoff(new: Statement, caller: Principal, manifest: Manifest) -> None:
    if not caller.may(Operation.GRANT):
        raise Forbidden("ending a subject's logins takes the right `grant` on every name")
    if manifest.governance and not new.origin:
        raise Forbidden(
            "what the old admin's tokens write ends with the conversion: use an operators' grant"
        )
    ends_at = new.written_at + limits.CLOCK_AHEAD_MAX_S
    is_right = (new.number, new.expires_at) == (ends_at, ends_at + limits.TOKEN_TTL_MAX_S)
    if not is_right or new.is_removal or new.terms or new.rights or new.since:
        raise ValueError(new.name)


def _policy(new: Statement, caller: Principal, _: Statements) -> Terms:
    if terms.require_name(new.name, "a policy") != new.name or new.name in terms.BUILT_IN_POLICIES:
        raise ValueError(new.name)
    rules = {path: sorted(map(str, each)) for path, each in new.terms["rules"].items()}
    mounts = [mount for mount in new.terms["mounts"] if mount.endswith("/")]
    policy_rules.require_enforceable(rules, mounts, caller.giveable)
    return {"text": str(new.terms["text"]), "rules": rules, "mounts": mounts}


def _method(new: Statement, _: Principal, held: Statements) -> Terms:
    if terms.require_name(new.name, "an auth method") != new.name or new.name == ORPHAN:
        raise ValueError(new.name)
    old = held.live(Kind.METHOD, new.name)
    return auth_methods.method_terms(
        old.terms if old and old.origin == new.origin else None, new.terms
    )


def _provider(new: Statement, _: Principal, held: Statements) -> Terms:
    method, rest = _method_of(new, held)
    if rest or method.terms["type"] == approle.TYPE:
        raise ValueError(new.name)
    return jwt_terms.provider_terms(method.terms["type"], new.terms)[0]


def _role(new: Statement, _: Principal, held: Statements) -> Terms:
    method, name = _method_of(new, held)
    if terms.require_name(name, "a role") != name:
        raise ValueError(new.name)
    return auth_methods.role_terms(method.terms["type"], None, new.terms)[0]


def _secret_id(new: Statement, caller: Principal, held: Statements) -> Terms:
    (method, accessor), found = _method_of(new, held), approle.secret_id_terms(new.terms)
    role = held.live(Kind.ROLE, method.child_name(found["role"]))
    if not role or role.since != found["role_since"] or method.terms["type"] != approle.TYPE:
        raise Conflict("the role has changed meanwhile")
    # A narrower writer's secret id would get less than the role, but would log in under its name.
    if not _covers(caller, role, "grant"):
        raise Forbidden("the role was written by someone with wider rights")
    ttl_s, uses = role.terms["secret_id_ttl"], role.terms["secret_id_num_uses"]
    if (ttl_s and not 0 < new.expires_at <= new.written_at + ttl_s) or (
        uses and not 0 < found["num_uses"] <= uses
    ):
        raise BadRequest("a secret id cannot last longer, or have more uses, than its role allows")
    if held.latest(new.kind, new.name) or accessor != approle.accessor_of(
        bytes.fromhex(found["public_key"])
    ):
        raise ValueError(new.name)
    return found


def _method_of(child: Statement, held: Statements) -> tuple[Statement, str]:
    """Return the auth method that a statement belongs to, and the rest of the statement's name."""
    method = held.live(Kind.METHOD, child.name.partition("/")[0])
    if not method or not child.name.startswith(method.child_name()):
        raise Conflict("the auth method has changed meanwhile")
    return method, child.name.removeprefix(method.child_name())


_TERMS: dict[Kind, Callable[[Statement, Principal, Statements], Terms]] = {
    Kind.POLICY: _policy,
    Kind.METHOD: _method,
    Kind.PROVIDER: _provider,
    Kind.ROLE: _role,
    Kind.SECRET_ID: _secret_id,
}
"""For each kind, what checks a statement's terms and returns them in their one right form."""
