"""Turns the operators' grant, or a login's, into a token, and reads the grant back out of one.

The grant's holder signs the token's first block, so that block proves nothing by itself. It must be
exactly one grant, and whatever the token may do is read from that grant.
"""

import re
from datetime import UTC, datetime
from functools import lru_cache
from typing import TypeAlias
from urllib.parse import quote

from biscuit_auth import Biscuit, BiscuitBuilder, PrivateKey, PublicKey
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.auth.token_blocks import policies_line
from reknit_cluster.errors import BadRequest
from reknit_cluster.governance.grants import Grant
from reknit_cluster.model.names import TEST_PREFIXES
from reknit_cluster.signin.login_grants import LoginGrant

AnyGrant: TypeAlias = Grant | LoginGrant

_FIRST_BLOCK = re.compile(r"(grant|login)\(hex:([0-9a-f]+), hex:([0-9a-f]*)\);\n")


def mint(grant: AnyGrant, holder_key: Ed25519PrivateKey) -> str:
    """Return a token for a grant. Every token of one grant has the same id."""
    fact = "grant" if isinstance(grant, Grant) else "login"
    terms, raw = grant.packed() if isinstance(grant, Grant) else (grant.body, grant.signatures)
    key = PrivateKey(f"ed25519-private/{holder_key.private_bytes_raw().hex()}")
    builder = BiscuitBuilder(fact + "({terms}, {raw});", {"terms": terms, "raw": raw})
    return unpadded(builder.build(key))


def require_fits(grant: Grant, signers: int) -> None:
    """Raise BadRequest if a token of this grant would leave no room to be narrowed."""
    if (
        sum(map(len, grant.packed())) + 96 * signers
    ) * 4 // 3 > limits.TOKEN_BYTES_MAX - 2 * limits.KIB:
        raise BadRequest("the token would be too long: give the grant fewer or shorter prefixes")


def unpadded(biscuit: Biscuit) -> str:
    """`vault login` takes an argument with `=` in it for a setting. Either form is accepted."""
    return biscuit.to_base64().rstrip("=")


def grant_in(first_block: str) -> AnyGrant | None:
    """Return the grant, if a first block is one. Raises any error for a malformed grant."""
    if not (found := _FIRST_BLOCK.fullmatch(first_block)):
        return None
    return _unpacked(*found.groups())


@lru_cache(limits.TOKENS_CACHED)
def _unpacked(fact: str, terms: str, raw: str) -> AnyGrant:
    """One object for each grant, so that its signatures are checked once for all of its tokens."""
    unpacked = Grant.unpacked if fact == "grant" else LoginGrant.unpacked
    return unpacked(bytes.fromhex(terms), bytes.fromhex(raw))


def holder_key(grant: AnyGrant) -> PublicKey:
    return PublicKey(f"ed25519/{grant.key if isinstance(grant, Grant) else grant.key.hex()}")


def prefixes_of(grant: AnyGrant) -> dict[Operation, tuple[str, ...]]:
    """Return a grant's rights, encoded as in a token.

    An admin of every name runs drills and soaks, and so may read and write their test secrets.
    """
    if isinstance(grant, LoginGrant):
        return {Operation.READ: grant.read, Operation.WRITE: grant.write}
    rights = {Operation(right): prefixes for right, prefixes in grant.rights.items()}
    if "" in rights.get(Operation.ADMIN, ()):
        for operation in (Operation.READ, Operation.WRITE):
            rights[operation] = (*rights.get(operation, ()), *TEST_PREFIXES)
    return {operation: tuple(map(quote, prefixes)) for operation, prefixes in rights.items()}


def as_first_block(grant: AnyGrant) -> str:
    """Return the first block that an admin's token key would sign for the same rights."""
    rights = prefixes_of(grant).items()
    lines = [f'right("{operation}", "{p}");' for operation, prefixes in rights for p in prefixes]
    if isinstance(grant, LoginGrant):
        lines.append(policies_line(grant.policies))
    expiry = datetime.fromtimestamp(grant.expires_at, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    return "\n".join([*lines, f"check if time($now), $now < {expiry};", ""])
