"""Operators' Ed25519 signatures on statements. A statement is a JSON body of some kind.

The signed bytes begin with the kind, and every body names its cluster. So a signature cannot pass
for one on another kind of statement, or for another cluster.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import StrEnum
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from reknit_cluster.errors import BadRequest, SetupError

Signatures = Mapping[str, str]
"""Each signature by its public key, both in hex."""


class Kind(StrEnum):
    MANIFEST = "manifest"
    GRANT = "grant"
    REVOCATION = "revocation"
    """A grant that one operator signs alone, and that can only revoke tokens."""


def canonical(body: Any) -> bytes:
    return json.dumps(body, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


def statement(kind: Kind, body: Any) -> bytes:
    """Return the bytes that operators sign."""
    return f"reknit 2 {kind}\0".encode() + canonical(body)


def digest_of(signed_bytes: bytes) -> str:
    return hashlib.sha256(signed_bytes).hexdigest()


def public_hex(key: Ed25519PrivateKey) -> str:
    return key.public_key().public_bytes_raw().hex()


def sign(key: Ed25519PrivateKey, signed_bytes: bytes) -> Signatures:
    return {public_hex(key): key.sign(signed_bytes).hex()}


def valid(signatures: Signatures, signed_bytes: bytes) -> dict[str, str]:
    """Return the signatures that are good. Each key is spelt one way, and so counts once."""
    good = {}
    for key, signature in signatures.items():
        with suppress(InvalidSignature, ValueError, TypeError):
            raw_key, raw = bytes.fromhex(key), bytes.fromhex(signature)
            Ed25519PublicKey.from_public_bytes(raw_key).verify(raw, signed_bytes)
            good[raw_key.hex()] = raw.hex()
    return good


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Turn whatever odd JSON makes a parser raise into a SetupError that names `what`."""
    try:
        yield
    except BadRequest as error:
        raise SetupError(f"{what} is damaged: {error}") from None
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
        raise SetupError(f"{what} is damaged, or needs a newer reknit") from None
