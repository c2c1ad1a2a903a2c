"""The text by which a JWT names the key of the token that it is to become, as in OpenPubkey.

Every node sees the JWT. Since the JWT names a key that no node has, no node can log in with it.
"""

import base64
import hashlib

MARK = "reknit-key:"


def binding_of(public_key: bytes) -> str:
    """Return what a JWT must have as its `nonce`, or after a `#` at the end of an audience."""
    digest = hashlib.sha256(b"reknit 2 key binding\0" + public_key).digest()
    return MARK + base64.urlsafe_b64encode(digest).decode().rstrip("=")
