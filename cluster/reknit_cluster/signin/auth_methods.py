"""The terms of an auth method, and of a role under each type of method."""

from collections.abc import Mapping
from typing import Any

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest
from reknit_cluster.model import loose
from reknit_cluster.model.metadata import require_text
from reknit_cluster.signin import approle, jwt_terms, terms
from reknit_cluster.signin.login_grants import Lease
from reknit_cluster.signin.terms import Field, Terms

TYPES = (approle.TYPE, "jwt", "oidc", "kubernetes")


def _description(value: Any, what: str) -> str:
    require_text(text := loose.text(value, what), what, limits.CUSTOM_VALUE_BYTES_MAX)
    return text


_METHOD_FIELDS = {
    "type": Field(loose.text, ""),
    "description": Field(_description, ""),
    "default_lease_ttl": Field(terms.whole_seconds, 0),
    "max_lease_ttl": Field(terms.whole_seconds, 0),
    "token_type": terms.only("default-service", "service"),
    "listing_visibility": terms.only("hidden", "unauth"),
}


def method_terms(old: Terms | None, given: Mapping[str, Any]) -> Terms:
    found = terms.merged(_METHOD_FIELDS, old, given)
    if found["type"] not in TYPES:
        raise BadRequest(
            f"Reknit has no auth method of type {found['type'][:32]!r}: it has {', '.join(TYPES)}. "
            "It takes no passwords, at which one node could guess offline"
        )
    if old and old["type"] != found["type"]:
        raise BadRequest("an auth method's type cannot change")
    return found


def role_terms(
    method_type: str, old: Terms | None, given: Mapping[str, Any]
) -> tuple[Terms, list[str]]:
    """Return a role's terms, and warnings for its writer."""
    if method_type == approle.TYPE:
        found, warnings = approle.role_terms(old, given), list[str]()
    else:
        found, warnings = jwt_terms.role_terms(method_type, old, given)
    if 0 < found["token_max_ttl"] < found["token_ttl"]:
        raise BadRequest("token_ttl cannot be greater than token_max_ttl")
    return found, warnings


def life_of(starts_at: int, role: Mapping[str, Any], method: Terms) -> tuple[Lease, int]:
    """Return a new token's lease and expiry, from the `token_` fields of its role.

    A periodic token is renewed for as long as any token can live, unless it has an explicit limit.
    """
    period_s = role["token_period"]
    usual = [role["token_max_ttl"], method.get("max_lease_ttl")]
    usual = usual if any(usual) else [limits.LEASE_MAX_S]
    most = [limits.TOKEN_TTL_MAX_S, role["token_explicit_max_ttl"], *([] if period_s else usual)]
    life_s = min(filter(None, most))
    ttl_s = period_s or role["token_ttl"] or method.get("default_lease_ttl") or limits.LEASE_MAX_S
    return Lease(starts_at, min(ttl_s, life_s), bool(period_s)), starts_at + life_s
