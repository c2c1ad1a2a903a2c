"""Moves a token's last blocks under another first block, which Biscuit's signatures allow."""

import base64
import struct
import time

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from reknit_cluster.auth import grant_tokens
from reknit_cluster.governance.grants import Grant
from reknit_cluster.governance.signatures import Kind, public_hex

# Field numbers in Biscuit's protobuf messages: a token, a signed block, a block and a key.
FIRST_BLOCK, LATER_BLOCK, PROOF = 2, 3, 4
CONTENT, NEXT_KEY, SIGNATURE = 1, 2, 3
SYMBOL, KEY_BYTES = 1, 2


def under_an_unsigned_grant(order, admin_prefix):
    """Return the order's last two blocks, under an admin's grant that no operator has signed."""
    key, now = Ed25519PrivateKey.generate(), int(time.time())
    rights = {"admin": (admin_prefix,)}
    grant = Grant(Kind.GRANT, "0" * 16, "0" * 64, "x", public_hex(key), rights, now, now + 3600)
    return under_a_grant(order, grant, key)


def under_a_grant(order, grant, key):
    token = _fields_of(order)
    *dropped, revoker, last = [v for field, v in token if field in (FIRST_BLOCK, LATER_BLOCK)]
    content = _get(dict(_fields_of(grant_tokens.mint(grant, key)))[FIRST_BLOCK], CONTENT)
    # Later blocks name symbols by position. The grant's own symbol takes the first one's place.
    symbols = [f for each in dropped for f in _decode(_get(each, CONTENT)) if f[0] == SYMBOL]
    content, next_key = _encode(_decode(content) + symbols[1:]), _get(dropped[-1], NEXT_KEY)
    signature = key.sign(content + struct.pack("<i", 0) + _get(next_key, KEY_BYTES))
    first = _encode([(CONTENT, content), (NEXT_KEY, next_key), (SIGNATURE, signature)])
    blocks = [(FIRST_BLOCK, first), (LATER_BLOCK, revoker), (LATER_BLOCK, last)]
    grafted = _encode([*blocks, (PROOF, dict(token)[PROOF])])
    return base64.urlsafe_b64encode(grafted).decode().rstrip("=")


def _fields_of(token):
    return _decode(base64.urlsafe_b64decode(token + "=="))


def _get(message, field):
    return dict(_decode(message))[field]


def _decode(message):
    at, fields = 0, []
    while at < len(message):
        tag, at = _read_varint(message, at)
        value, at = _read_varint(message, at)
        if tag & 7 == 2:
            value, at = message[at : at + value], at + value
        fields.append((tag >> 3, value))
    return fields


def _encode(fields):
    return b"".join(
        _varint(field << 3) + _varint(value)
        if isinstance(value, int)
        else _varint(field << 3 | 2) + _varint(len(value)) + value
        for field, value in fields
    )


def _read_varint(message, at):
    if message[at] < 128:
        return message[at], at + 1
    high, end = _read_varint(message, at + 1)
    return high << 7 | message[at] & 127, end


def _varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)
