"""AppRole logins. A secret id is the seed of a signing key, and nodes hold only the public half.

The caller signs the key of its new token with that key. A node that sees the signature can repeat
the login only for the same new key, which it does not have.
"""

from collections.abc import Mapping
from typing import Any

from blake3 import blake3
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from reknit_cluster.errors import BadRequest
from reknit_cluster.governance.signatures import canonical
from reknit_cluster.model import loose
from reknit_cluster.model.metadata import require_custom, require_text
from reknit_cluster.signin import terms
from reknit_cluster.signin.statements import Kind, Statement
from reknit_cluster.signin.store import Statements
from reknit_cluster.signin.terms import Field, Terms
from reknit_protos.signin_pb2 import LoginRequest

TYPE = "approle"
REFUSAL = "invalid role or secret ID"  # Vault's words. They do not say which of the two is wrong.


def _role_id(value: Any, what: str) -> str:
    require_text(role_id := loose.text(value, what), what, 256)
    return role_id


def _metadata(value: Any, what: str) -> dict[str, str]:
    require_custom(found := loose.mapping(value, what))
    return found


_ROLE_FIELDS = terms.TOKEN_FIELDS | {
    "role_id": Field(_role_id, ""),
    "bind_secret_id": terms.only(True),
    "secret_id_ttl": Field(terms.whole_seconds, 0),
    "secret_id_num_uses": Field(terms.count, 0),
}
_SECRET_ID_FIELDS = {
    "public_key": Field(loose.text, ""),
    "role": Field(loose.text, ""),
    "role_since": Field(terms.count, 0),
    "num_uses": Field(terms.count, 0),
    "metadata": Field(_metadata, {}),
}


def role_terms(old: Terms | None, given: Mapping[str, Any]) -> Terms:
    if not (found := terms.merged(_ROLE_FIELDS, old, given))["role_id"]:
        raise BadRequest("role_id cannot be empty")
    return found


def secret_id_terms(given: Mapping[str, Any]) -> Terms:
    return terms.merged(_SECRET_ID_FIELDS, None, given)


def key_of(secret_id: str) -> Ed25519PrivateKey:
    given = secret_id.encode(errors="surrogatepass")
    seed = blake3(given, derive_key_context="reknit 2 secret id").digest()
    return Ed25519PrivateKey.from_private_bytes(seed)


def accessor_of(public_key: bytes) -> str:
    """Return the name by which admins know a secret id. It is no use for logging in."""
    return blake3(public_key, derive_key_context="reknit 2 secret id accessor").hexdigest(16)


def prove(request: LoginRequest, cluster: str, role_id: str, secret_id: str) -> None:
    """Add the proof to a request whose other fields are filled in."""
    key, proof = key_of(secret_id), request.approle
    proof.role_id, proof.public_key = role_id, key.public_key().public_bytes_raw()
    proof.signature = key.sign(_signed_bytes(request, cluster))


def verified(
    request: LoginRequest, cluster: str, method: Statement, held: Statements
) -> tuple[Statement, Statement]:
    """Return the role and the secret id that a login proves. Raises BadRequest."""
    proof = request.approle
    try:
        key = Ed25519PublicKey.from_public_bytes(proof.public_key)
        key.verify(proof.signature, _signed_bytes(request, cluster))
    except (ValueError, InvalidSignature):
        raise BadRequest(REFUSAL) from None
    secret_id = held.live(Kind.SECRET_ID, method.child_name(accessor_of(proof.public_key)))
    role = secret_id and held.live(Kind.ROLE, method.child_name(secret_id.terms["role"]))
    if not (secret_id and role) or (role.since, role.terms["role_id"]) != (
        secret_id.terms["role_since"],
        proof.role_id,
    ):
        raise BadRequest(REFUSAL)
    return role, secret_id


def _signed_bytes(request: LoginRequest, cluster: str) -> bytes:
    signed = [cluster, request.method, request.approle.role_id, request.key.hex()]
    return b"reknit 2 approle\0" + canonical([*signed, request.starts_at])
