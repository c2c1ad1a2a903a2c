"""Checks a JWT against a provider and a role, and says who is logging in (rule 22).

The signature is checked first, with the algorithms that the key allows. PyJWT does only that, and
is imported at the first login, since most nodes never need its memory. Anyone may try a login, so
a refusal quotes neither the JWT nor the values that the role expects.
"""

import json
import re
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest
from reknit_cluster.runtime import Runtime
from reknit_cluster.signin.jwt_terms import ALGORITHMS, KUBERNETES, as_list
from reknit_cluster.signin.key_binding import MARK, binding_of
from reknit_cluster.signin.terms import Terms
from reknit_node.signin.provider_keys import KeySet, ProviderKeys

Claims: TypeAlias = dict[str, Any]

_DEFAULT_LEEWAYS_S = {"clock_skew_leeway": 60, "not_before_leeway": 150}  # As in Vault.
_COMPACT_JWS = re.compile(r"[\w=-]+\.[\w=-]+\.[\w=-]*", re.ASCII)
_SERVICE_ACCOUNT = re.compile(r"system:serviceaccount:([^:]+):([^:]+)")
_MALFORMED = "the JWT is malformed"


class _Header(NamedTuple):
    algorithm: str
    key_id: str | None


class JwtChecker:
    """Checks the logins of the jwt, oidc and kubernetes auth methods on one node."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._keys = ProviderKeys(runtime)

    async def subject_of(
        self,
        method_type: str,
        provider: Terms,
        role: Terms,
        jwt: str,
        public_key: bytes,
        *,
        from_gateway: bool,
    ) -> str:
        """Return who `jwt` logs in as, for a token whose key is `public_key`.

        Raises BadRequest if the JWT is refused, and Unavailable if its key cannot be fetched.
        """
        issuer, claims = await self._verified(method_type, provider, jwt.strip())
        if not issuer or claims.get("iss") != issuer:
            raise BadRequest("the JWT's issuer (iss) is not the issuer of this auth method")
        _require_in_time(claims, role, self._runtime.now())
        audiences, bindings = _audiences_and_bindings(claims)
        _require_binding(bindings, role, public_key, from_gateway)
        if method_type == KUBERNETES:
            _require_audience(audiences, [role["audience"] or issuer])
            return _fit_subject(_service_account(claims, role))
        if role["role_type"] == "oidc":
            _require_id_token(claims, audiences, provider["oidc_client_id"], public_key)
        if role["role_type"] != "oidc" or role["bound_audiences"]:
            _require_audience(audiences, role["bound_audiences"])
        _require_bound_claims(claims | {"aud": audiences}, role)
        return _fit_subject(_claim(claims, role["user_claim"], role["user_claim_json_pointer"]))

    async def _verified(self, method_type: str, provider: Terms, jwt: str) -> tuple[str, Claims]:
        """Return the provider's issuer, and the claims of a JWT that one of its keys signed."""
        offload = self._runtime.offload
        header = await offload(lambda: _header_of(jwt))
        if header.algorithm not in (provider.get("jwt_supported_algs") or ALGORITHMS):
            raise BadRequest("the JWT's algorithm (alg) is not one that this auth method takes")
        keys = await self._keys.current(method_type, provider)
        payload = await offload(lambda: _signed_payload(jwt, header, keys))
        if payload is None:
            newest = await self._keys.refetched(method_type, provider)
            if newest and newest is not keys:
                keys = newest
                payload = await offload(lambda: _signed_payload(jwt, header, keys))
        if payload is None:
            raise BadRequest("the JWT's signature is not by any of the provider's keys")
        return keys.issuer, _claims_of(payload)


# --- The signature ---


def _header_of(jwt: str) -> _Header:
    if len(jwt) > limits.JWT_BYTES_MAX:
        raise BadRequest(f"a JWT is at most {limits.JWT_BYTES_MAX} bytes")
    if not _COMPACT_JWS.fullmatch(jwt):
        raise BadRequest(_MALFORMED)
    from jwt import PyJWTError, get_unverified_header

    try:
        header = get_unverified_header(jwt)
    except (PyJWTError, ValueError, TypeError, RecursionError):
        raise BadRequest(_MALFORMED) from None
    if "crit" in header or "b64" in header:
        raise BadRequest("the JWT's header asks for an extension (crit), and Reknit knows none")
    return _Header(str(header.get("alg")), header.get("kid"))


def _signed_payload(jwt: str, header: _Header, keys: KeySet) -> bytes | None:
    """Return the JWT's payload if one of the keys signed it. A key in its header is never used."""
    from jwt import PyJWS, PyJWTError

    for key, algorithms, key_id in keys.keys:
        has_other_id = key_id and header.key_id and key_id != header.key_id
        if header.algorithm in algorithms and not has_other_id:
            try:
                return bytes(PyJWS().decode(jwt, key, algorithms=list(algorithms)))
            except PyJWTError:
                continue
    return None


def _claims_of(payload: bytes) -> Claims:
    try:
        claims = json.loads(payload)
    except (ValueError, RecursionError):
        raise BadRequest(_MALFORMED) from None
    if not isinstance(claims, dict):
        raise BadRequest(_MALFORMED)
    return claims


# --- Time ---


def _require_in_time(claims: Claims, role: Terms, now: float) -> None:
    """Check the JWT's times as Vault does, except that an expiry is required."""
    if (expiry := _time(claims, "exp")) is None:
        raise BadRequest("the JWT has no expiry (exp): ask its issuer for one that expires")
    skew_s = _leeway_s(role, "clock_skew_leeway")
    if now >= expiry + skew_s:
        raise BadRequest("the JWT has expired (exp)")
    starts = [time for name in ("nbf", "iat") if (time := _time(claims, name)) is not None]
    if starts and now + skew_s < max(starts):
        raise BadRequest("the JWT is not valid yet (nbf or iat): check the clocks")
    if not starts and now + skew_s < expiry - _leeway_s(role, "not_before_leeway"):
        raise BadRequest(
            "the JWT has no nbf or iat, so it is valid only for not_before_leeway before it expires"
        )


def _time(claims: Claims, name: str) -> float | None:
    if (time := claims.get(name)) is None:
        return None
    if type(time) not in (int, float) or not 0 <= time <= limits.LAST_DATE_S:
        raise BadRequest(f"the JWT's {name} claim is not a time")
    return float(time)


def _leeway_s(role: Terms, name: str) -> int:
    return max(0, int(role.get(name) or _DEFAULT_LEEWAYS_S[name]))


# --- The audience, and the binding to a key ---


def _audiences_and_bindings(claims: Claims) -> tuple[list[str], list[str]]:
    """Return the JWT's audiences without their bindings, and every binding that it has."""
    nonce = claims.get("nonce")
    bindings = [nonce] if isinstance(nonce, str) and nonce.startswith(MARK) else []
    audiences = []
    for audience in as_list(claims.get("aud", [])):
        if not isinstance(audience, str):
            raise BadRequest("the JWT's audience (aud) is not text")
        plain, separator, suffix = audience.rpartition("#")
        if separator and suffix.startswith(MARK):
            bindings.append(suffix)
            audiences.append(plain)
        else:
            audiences.append(audience)
    return audiences, bindings


def _require_binding(
    bindings: list[str], role: Terms, public_key: bytes, from_gateway: bool
) -> None:
    """Refuse a JWT that a node could have seen in another login, and be replaying."""
    if bindings:
        if set(bindings) != {binding_of(public_key)}:
            raise BadRequest("the JWT is bound to a key other than this login's")
    elif not role["allow_bearer_jwt"]:
        raise BadRequest("the JWT is not bound to a key, and the role has allow_bearer_jwt=false")
    elif not from_gateway:
        raise BadRequest("the JWT is not bound to a key, so it can log in only through a gateway")


def _require_audience(audiences: list[str], allowed: list[str]) -> None:
    if not set(audiences) & set(allowed):
        raise BadRequest("the JWT's audience (aud) is not one that the role takes")


def _require_id_token(
    claims: Claims, audiences: list[str], client_id: str, public_key: bytes
) -> None:
    if not client_id:
        raise BadRequest("the role's type is oidc, but its auth method has no oidc_client_id")
    if claims.get("nonce") != binding_of(public_key):
        raise BadRequest("the role's type is oidc, so the JWT's nonce must name this login's key")
    _require_audience(audiences, [client_id])
    if claims.get("azp", client_id) != client_id:
        raise BadRequest("the JWT was issued to another client (azp)")


# --- The subject and the bound claims ---


def _service_account(claims: Claims, role: Terms) -> str:
    subject = claims.get("sub")
    if not isinstance(subject, str) or not (match := _SERVICE_ACCOUNT.fullmatch(subject)):
        raise BadRequest("the JWT's subject (sub) is not a Kubernetes service account")
    if not _matches_a_glob(match[1], role["bound_service_account_namespaces"]):
        raise BadRequest("the service account's namespace is not authorized for the role")
    if not _matches_a_glob(match[2], role["bound_service_account_names"]):
        raise BadRequest("the service account's name is not authorized for the role")
    return subject


def _require_bound_claims(claims: Claims, role: Terms) -> None:
    if not role["bound_subject"] and not role["bound_claims"]:
        raise BadRequest("the role binds no subject and no claim, so nobody can log in with it")
    if role["bound_subject"] and claims.get("sub") != role["bound_subject"]:
        raise BadRequest("the JWT's subject (sub) is not the role's bound_subject")
    matches = _matches_a_glob if role["bound_claims_type"] == "glob" else _equals_any
    for name, allowed in role["bound_claims"].items():
        values = as_list(_claim(claims, name, is_pointer=name.startswith("/")))
        if not any(matches(value, as_list(allowed)) for value in values):
            raise BadRequest(
                f"the JWT's claim {name[:64]!a} does not match the role's bound_claims"
            )


def _claim(claims: Claims, name: str, is_pointer: bool) -> Any:
    """Return the claim with this name, or at this JSON pointer (RFC 6901). None if it is absent."""
    if not is_pointer:
        return claims.get(name)
    found: Any = claims
    for step in name.split("/")[1:]:
        if isinstance(found, list):
            found = {str(index): item for index, item in enumerate(found)}
        if not isinstance(found, dict):
            return None
        found = found.get(step.replace("~1", "/").replace("~0", "~"))
    return found


def _equals_any(value: Any, allowed: Iterable[Any]) -> bool:
    """Compare as JSON does, where true is not 1."""
    is_flag = isinstance(value, bool)
    return any(value == each and is_flag == isinstance(each, bool) for each in allowed)


def _matches_a_glob(value: Any, globs: Iterable[str]) -> bool:
    return isinstance(value, str) and any(_matches_glob(value, glob) for glob in globs)


def _matches_glob(text: str, glob: str) -> bool:
    """Match as Vault does: `*` is any text, with slashes too, and nothing else is special."""
    if "*" not in glob:
        return text == glob
    first, *middle, last = glob.split("*")
    if not text.startswith(first):
        return False
    position = len(first)
    for part in middle:
        if (found := text.find(part, position)) < 0:
            return False
        position = found + len(part)
    return text[position:].endswith(last)


def _fit_subject(subject: Any) -> str:
    """Return a subject that is fit for a token and for a line of the audit log."""
    if not isinstance(subject, str) or not subject:
        raise BadRequest("the claim that the role's user_claim names is missing, or is not text")
    if not subject.isprintable() or len(subject.encode()) > limits.SUBJECT_BYTES_MAX:
        raise BadRequest(
            f"the JWT's user must be printable text of at most {limits.SUBJECT_BYTES_MAX} bytes"
        )
    return subject
