"""The terms of the providers and roles of the jwt, oidc and kubernetes auth methods.

Rule 22 starts here: terms that leave the issuer, the audience or the subject open are refused.
Every result reads back unchanged, which is how a node validates a statement.
"""

import re
from collections.abc import Mapping
from typing import Any

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from reknit_cluster.errors import BadRequest
from reknit_cluster.model import loose
from reknit_cluster.signin.provider_http import DISCOVERY_PATH, is_https
from reknit_cluster.signin.terms import (
    TOKEN_FIELDS,
    Field,
    Terms,
    merged,
    only,
    require_name,
    whole_seconds,
)

KUBERNETES = "kubernetes"
METHOD_TYPES = ("jwt", "oidc", KUBERNETES)

_RSA_BITS_MIN = 2048
_RSA_ALGORITHMS = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512")
_CURVE_ALGORITHMS = {"secp256r1": "ES256", "secp384r1": "ES384", "secp521r1": "ES512"}
ALGORITHMS = (*_RSA_ALGORITHMS, *_CURVE_ALGORITHMS.values(), "EdDSA")
_PEM_BLOCK = re.compile(rb"-----BEGIN ([A-Z ]{1,40})-----[^-]*-----END \1-----")

_BEARER_WARNING = (
    "This role takes JWTs that are not bound to a key, as stock Vault clients send them. Every "
    "node sees such a JWT, so a bad node that can reach a gateway can repeat the login until "
    "the JWT expires. To take only bound JWTs, write the role with allow_bearer_jwt=false."
)
_OIDC_BEARER_WARNING = "allow_bearer_jwt stays false: an OIDC login is always bound to a key."
_CLIENT_SECRET_WARNING = (
    "Every node and gateway can read oidc_client_secret. Use this client for nothing else, or "
    "register a public client, which needs no secret."
)
_DELETED_POD_WARNING = (
    "Reknit checks a service account token's signature, and makes no TokenReview. The token of a "
    "deleted pod or service account works until it expires, so give tokens a short life."
)
_ANONYMOUS_KEYS_WARNING = (
    "Every node fetches the cluster's keys from kubernetes_host, with no credential. Bind the "
    "ClusterRole system:service-account-issuer-discovery to the group system:unauthenticated, or "
    "give pem_keys and issuer."
)
_ISSUER_WARNING = "disable_iss_validation has no effect: Reknit always checks the issuer."


def provider_terms(method_type: str, given: Mapping[str, Any]) -> tuple[Terms, list[str]]:
    """Return the terms and warnings for `auth/MOUNT/config`. A write replaces the whole config."""
    if _is_kubernetes(method_type):
        return _kubernetes_provider(given)
    terms = merged(_JWT_PROVIDER_FIELDS, None, given)
    _require_one_key_source(terms)
    _require_issuer_and_client(terms)
    return terms, [_CLIENT_SECRET_WARNING] if terms["oidc_client_secret"] else []


def role_terms(
    method_type: str, old: Terms | None, given: Mapping[str, Any]
) -> tuple[Terms, list[str]]:
    """Return the terms and warnings for `auth/MOUNT/role/NAME`. A write edits the `old` role."""
    terms = _kubernetes_role(old, given) if _is_kubernetes(method_type) else _jwt_role(old, given)
    if 0 < terms["token_max_ttl"] < terms["token_ttl"]:
        raise BadRequest("token_ttl cannot be greater than token_max_ttl")
    if terms.get("role_type") == "oidc":
        asked = loose.flag(given.get("allow_bearer_jwt") or False, "allow_bearer_jwt")
        return terms | {"allow_bearer_jwt": False}, [_OIDC_BEARER_WARNING] if asked else []
    return terms, [_BEARER_WARNING] if terms["allow_bearer_jwt"] else []


def shown_provider(terms: Terms) -> Terms:
    """Return the config as a read gives it, which is without the client secret."""
    shown = {name: value for name, value in terms.items() if name != "oidc_client_secret"}
    if shown.pop("token_reviewer_jwt", None) is not None:
        shown["token_reviewer_jwt_set"] = False
    return shown


def algorithms_of(key: object) -> tuple[str, ...]:
    """Return the JWT algorithms that a public key verifies: none, if it is weak or unknown."""
    if isinstance(key, rsa.RSAPublicKey) and key.key_size >= _RSA_BITS_MIN:
        return _RSA_ALGORITHMS
    if isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name in _CURVE_ALGORITHMS:
        return (_CURVE_ALGORITHMS[key.curve.name],)
    return ("EdDSA",) if isinstance(key, ed25519.Ed25519PublicKey) else ()


def public_keys(pem: str) -> list[PublicKeyTypes]:
    """Return the key of each public key or certificate in a PEM text. Raises ValueError."""
    blocks = list(_PEM_BLOCK.finditer(pem.encode("ascii", "ignore")))
    if not blocks or len(blocks) != pem.count("-----BEGIN"):
        raise ValueError("the text is not PEM")
    return [
        x509.load_pem_x509_certificate(block[0]).public_key()
        if block[1] == b"CERTIFICATE"
        else load_pem_public_key(block[0])
        for block in blocks
    ]


def as_list(value: Any) -> list[Any]:
    """Return the values of a claim, which is either one value or a list."""
    return value if isinstance(value, list) else [value]


def _is_kubernetes(method_type: str) -> bool:
    if method_type not in METHOD_TYPES:
        raise BadRequest(f"an auth method of the type {method_type[:64]!a} does not take JWTs")
    return method_type == KUBERNETES


# --- Providers ---


def _require_one_key_source(terms: Terms) -> None:
    sources = ("jwt_validation_pubkeys", "jwks_url", "oidc_discovery_url")
    if sum(bool(terms[source]) for source in sources) != 1:
        raise BadRequest(f"exactly one of these must be set: {', '.join(sources)}")
    for ca, url in (("jwks_ca_pem", "jwks_url"), ("oidc_discovery_ca_pem", "oidc_discovery_url")):
        if terms[ca] and not terms[url]:
            raise BadRequest(f"{ca} is used only with {url}: leave it out")


def _require_issuer_and_client(terms: Terms) -> None:
    if not terms["bound_issuer"] and not terms["oidc_discovery_url"]:
        raise BadRequest(
            "bound_issuer is required without oidc_discovery_url: set it to the JWTs' iss claim"
        )
    if terms["oidc_client_secret"] and not terms["oidc_client_id"]:
        raise BadRequest("oidc_client_secret needs oidc_client_id")
    if terms["oidc_client_id"] and not terms["oidc_discovery_url"]:
        raise BadRequest("oidc_client_id needs oidc_discovery_url")


def _kubernetes_provider(given: Mapping[str, Any]) -> tuple[Terms, list[str]]:
    terms = merged(_KUBERNETES_PROVIDER_FIELDS, None, given)
    if not terms["pem_keys"] and not terms["kubernetes_host"]:
        raise BadRequest("give kubernetes_host, or else pem_keys and issuer")
    if terms["pem_keys"] and not terms["issuer"]:
        raise BadRequest(
            "issuer is required with pem_keys: set it to the issuer that "
            f"`kubectl get --raw {DISCOVERY_PATH}` shows"
        )
    warnings = [_DELETED_POD_WARNING]
    if not terms["pem_keys"]:
        warnings.append(_ANONYMOUS_KEYS_WARNING)
    if terms["disable_iss_validation"]:
        warnings.append(_ISSUER_WARNING)
    return terms, warnings


# --- Roles ---


def _jwt_role(old: Terms | None, given: Mapping[str, Any]) -> Terms:
    terms = merged(_JWT_ROLE_FIELDS, old, given)
    if terms["role_type"] == "oidc" and not terms["allowed_redirect_uris"]:
        raise BadRequest(
            "allowed_redirect_uris must be set if role_type is oidc or unspecified: "
            "for a machine's JWT, give role_type=jwt"
        )
    if terms["role_type"] == "jwt" and not terms["bound_audiences"]:
        raise BadRequest("bound_audiences is required, or a JWT for another service could log in")
    if not terms["user_claim"]:
        raise BadRequest(
            "user_claim is required: name the claim that says who logs in, such as sub"
        )
    if terms["user_claim_json_pointer"] and not terms["user_claim"].startswith("/"):
        raise BadRequest("with user_claim_json_pointer, user_claim must start with /")
    _require_subject_or_claim(terms)
    return terms


def _require_subject_or_claim(terms: Terms) -> None:
    claims = [as_list(values) for values in terms["bound_claims"].values()]
    if terms["bound_claims_type"] == "glob":
        if not all(isinstance(value, str) for values in claims for value in values):
            raise BadRequest("with bound_claims_type glob, each value in bound_claims must be text")
        claims = [globs for globs in claims if not _matches_anything(globs)]
    if not terms["bound_subject"] and not claims:
        raise BadRequest(
            "bound_subject, or a claim in bound_claims that is more than *, is required: "
            "without one, everyone who has an account at the provider could log in"
        )


def _kubernetes_role(old: Terms | None, given: Mapping[str, Any]) -> Terms:
    terms = merged(_KUBERNETES_ROLE_FIELDS, old, given)
    bounds = ("bound_service_account_names", "bound_service_account_namespaces")
    for bound in bounds:
        if not terms[bound]:
            raise BadRequest(f"{bound} cannot be empty")
    if all(_matches_anything(terms[bound]) for bound in bounds):
        raise BadRequest(f"{' and '.join(bounds)} cannot both be *: every pod could log in")
    return terms


def _matches_anything(globs: list[str]) -> bool:
    return any(set(glob) == {"*"} for glob in globs)


# --- Fields ---


def _refused(empty: Any, reason: str) -> Field:
    """Return a field that clients may send and read back, as long as it is empty."""

    def read(value: Any, what: str) -> Any:
        if value not in ("", [], {}):
            raise BadRequest(f"Reknit does not take {what}: {reason}")
        return empty

    return Field(read, empty)


def _url(value: Any, what: str) -> str:
    if (url := loose.text(value, what).strip()) and not is_https(url):
        raise BadRequest(f"{what} must be an https:// URL, with no password or fragment")
    return url


def _base_url(value: Any, what: str) -> str:
    if "?" in (url := _url(value, what)) or DISCOVERY_PATH in url:
        raise BadRequest(f"{what} must be a base URL, with no query and no {DISCOVERY_PATH}")
    return url


def _ca_pem(value: Any, what: str) -> str:
    _refuse_private_key(pem := loose.text(value, what), what)
    try:
        if pem:
            x509.load_pem_x509_certificates(pem.encode("ascii", "ignore"))
    except (ValueError, x509.InvalidVersion):
        raise BadRequest(f"{what} must be one or more certificates in PEM") from None
    return pem


def _key_pems(value: Any, what: str) -> list[str]:
    pems = loose.texts(value, what)
    _refuse_private_key("".join(pems), what)
    try:
        keys = [key for pem in pems for key in public_keys(pem)]
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise BadRequest(f"{what} must be public keys or certificates in PEM") from None
    if not all(algorithms_of(key) for key in keys):
        raise BadRequest(
            f"each key in {what} must be RSA of at least {_RSA_BITS_MIN} bits, "
            "P-256, P-384, P-521 or Ed25519"
        )
    return pems


def _refuse_private_key(pem: str, what: str) -> None:
    if "PRIVATE KEY" in pem:
        raise BadRequest(f"{what} holds a private key, which every node would see: leave it out")


def _algorithms(value: Any, what: str) -> list[str]:
    if not set(names := loose.texts(value, what)) <= set(ALGORITHMS):
        raise BadRequest(f"{what} can name only {', '.join(ALGORITHMS)}")
    return names


def _response_mode(value: Any, what: str) -> str:
    if (mode := loose.text(value, what)) not in ("", "query"):
        raise BadRequest(f"{what} must be query: Reknit takes the code only from a redirect")
    return mode


def _response_types(value: Any, what: str) -> list[str]:
    if (types := loose.texts(value, what)) not in ([], ["code"]):
        raise BadRequest(f"{what} must be code: Reknit uses only the authorization code flow")
    return types


def _role_name(value: Any, what: str) -> str:
    return (name := loose.text(value, what)) and require_name(name, "a role")


def _leeway(value: Any, what: str) -> int:
    """Read a leeway in seconds. As in Vault, 0 asks for the default, and -1 for none."""
    given = loose.text(value, what).strip()
    seconds = whole_seconds(given.removeprefix("-"), what)
    return -1 if seconds and given.startswith("-") else seconds


def _bound_claims(value: Any, what: str) -> dict[str, Any]:
    claims = loose.mapping(None if value == "" else value, what)
    if "" in claims or [] in claims.values():
        raise BadRequest(f"each claim in {what} needs a name and at least one value")
    return {name: _claim_values(values, f"a value in {what}") for name, values in claims.items()}


def _claim_values(values: Any, what: str) -> Any:
    """Read one claim's values. Each keeps its JSON type, since true does not match "true"."""
    read = [
        value if isinstance(value, str | bool) else loose.integer(value, what)
        for value in as_list(values)
    ]
    return read if isinstance(values, list) else read[0]


_TEXT, _TEXTS, _FLAG = Field(loose.text, ""), Field(loose.texts, []), Field(loose.flag, False)
_NO_IDENTITIES = "it has no identity engine. Use bound_claims, with a role for each set of policies"

_JWT_PROVIDER_FIELDS = {
    "jwt_validation_pubkeys": Field(_key_pems, []),
    "jwks_url": Field(_url, ""),
    "jwks_ca_pem": Field(_ca_pem, ""),
    "oidc_discovery_url": Field(_base_url, ""),
    "oidc_discovery_ca_pem": Field(_ca_pem, ""),
    "bound_issuer": _TEXT,
    "jwt_supported_algs": Field(_algorithms, []),
    "default_role": Field(_role_name, ""),
    "oidc_client_id": _TEXT,
    "oidc_client_secret": _TEXT,
    "oidc_response_mode": Field(_response_mode, ""),
    "oidc_response_types": Field(_response_types, []),
    "namespace_in_state": Field(loose.flag, True),  # No effect, since there are no namespaces.
    "jwks_pairs": _refused([], "enable one auth method for each jwks_url"),
    "provider_config": _refused({}, "it reads only the JWT, so put what a role needs in a claim"),
}
_KUBERNETES_PROVIDER_FIELDS = {
    "kubernetes_host": Field(_base_url, ""),
    "kubernetes_ca_cert": Field(_ca_pem, ""),
    "pem_keys": Field(_key_pems, []),
    "issuer": _TEXT,
    "disable_iss_validation": _FLAG,
    "disable_local_ca_jwt": _FLAG,  # No effect, since a node never reads its own pod's files.
    "use_annotations_as_alias_metadata": only(False),
    "token_reviewer_jwt": _refused(
        "",
        "it makes no TokenReview, since that credential would be on every node. Leave it out, "
        "and tokens are checked with the cluster's public keys",
    ),
}
_ROLE_FIELDS = TOKEN_FIELDS | {"allow_bearer_jwt": Field(loose.flag, True)}
_JWT_ROLE_FIELDS = _ROLE_FIELDS | {
    "role_type": only("oidc", "jwt"),
    "user_claim": _TEXT,
    "user_claim_json_pointer": _FLAG,
    "bound_audiences": _TEXTS,
    "bound_subject": _TEXT,
    "bound_claims": Field(_bound_claims, {}),
    "bound_claims_type": only("string", "glob"),
    "clock_skew_leeway": Field(_leeway, 0),
    "expiration_leeway": Field(_leeway, 0),
    "not_before_leeway": Field(_leeway, 0),
    "allowed_redirect_uris": _TEXTS,
    "oidc_scopes": _TEXTS,
    "max_age": only(0),
    "verbose_oidc_logging": only(False),
    "groups_claim": _refused("", _NO_IDENTITIES),
    "claim_mappings": _refused({}, _NO_IDENTITIES),
}
_KUBERNETES_ROLE_FIELDS = _ROLE_FIELDS | {
    "bound_service_account_names": _TEXTS,
    "bound_service_account_namespaces": _TEXTS,
    "audience": _TEXT,  # When it is empty, the audience is the cluster's issuer.
    "alias_name_source": only("serviceaccount_uid", "serviceaccount_name"),
    "bound_service_account_namespace_selector": _refused(
        "", "it cannot read a namespace's labels. Use bound_service_account_namespaces"
    ),
}
