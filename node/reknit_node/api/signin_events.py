"""Describes logins and statements for the audit log.

A statement's terms and a login's proof are never logged: they may hold a client secret or a JWT.
"""

from reknit_cluster.errors import ReknitError
from reknit_cluster.signin.statements import Kind, Statement
from reknit_cluster.signin.store import Statements
from reknit_cluster.telemetry.audit_lines import Actor, Fields, safe_text
from reknit_node.audit_log import AuditLog
from reknit_node.signin.logins import Earned
from reknit_protos.signin_pb2 import LoginRequest


def event_of(statement: Statement) -> str:
    if statement.kind is Kind.LEASE:
        return "token-revoked" if statement.is_removal else "token-renewed"
    if statement.kind is Kind.CUTOFF:
        return "subject-revoked"
    return f"{statement.kind}-{'removed' if statement.is_removal else 'written'}"


def details_of(statement: Statement) -> Fields:
    details: Fields = {"target": statement.name}
    if statement.kind in (Kind.PROVIDER, Kind.ROLE, Kind.SECRET_ID):
        mount, _, rest = statement.name.partition("/")
        details["target"] = f"{mount}/{rest.partition('/')[2]}".removesuffix("/")
    if statement.kind is Kind.SECRET_ID and "role" in statement.terms:
        details["role"] = statement.terms["role"]
    if statement.kind not in (Kind.LEASE, Kind.CUTOFF):
        details["number"] = statement.number
    elif statement.kind is Kind.LEASE and not statement.is_removal:
        details["expires_at"] = statement.number
    return details


def log_login(audit: AuditLog, earned: Earned, is_repeat: bool) -> None:
    """Whoever carries a login's request can send it again, so repeats have an allowance."""
    grant, flood = earned.grant, "repeated login" * is_repeat
    terms: Fields = {"policies": grant.policies, "expires_at": grant.expires_at}
    if earned.maker:
        terms = {"target": grant.id, "detail": grant.subject} | terms
        audit.event("token-created", Actor.of(earned.maker), flood=flood, **terms)
    else:
        actor = Actor((grant.id,), grant.subject, grant.role, f"{grant.method}/{grant.role}")
        audit.event("login", actor, flood=flood, **terms)


def log_refused_login(
    audit: AuditLog, held: Statements, request: LoginRequest, error: ReknitError
) -> None:
    """Name only a method and a role that exist: a mistaken field may hold a credential."""
    if request.HasField("orphan"):
        return audit.denied(request.orphan.token, "token-created", error)
    login, role = "", request.role[:256].lower()
    details: Fields = {"reason": error.code}
    if method := held.live(Kind.METHOD, request.method[:256].lower()):
        has_role = bool(role and held.live(Kind.ROLE, method.child_name(role)))
        login = f"{method.name}/{role}" if has_role else method.name
        if has_role or not role:  # Otherwise the error quotes the unknown role.
            details["detail"] = safe_text(str(error)[:200])
    return audit.event("login-refused", Actor(login=login), flood="refused login", **details)
