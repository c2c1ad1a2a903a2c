"""Cuts a value into segments, and wraps each segment in the payload that is split into shares.

A payload holds a random key, a tag under that key, the data and random padding. The key is as
hidden as the data, so nodes that cannot read a secret can neither test a guess at the secret nor
alter it unnoticed. A reader does learn the key, so format 2 adds the writer's signature, which a
reader can check and cannot make. docs/format.md is the specification.
"""

import hmac
import struct
from collections.abc import AsyncGenerator, AsyncIterable, Callable
from typing import NamedTuple

from blake3 import blake3

from reknit_cluster.errors import Corrupt, TooLarge
from reknit_cluster.limits import BLOCKS_MAX, PADDING_BYTES, SEGMENT_BYTES
from reknit_cluster.model.authorship import (
    CREDENTIAL_BYTES,
    SIGNATURE_BYTES,
    Author,
    is_signed_by_author,
)
from reknit_cluster.model.labels import Label, payload_format
from reknit_cluster.model.manifest import SIGNED_FORMAT
from reknit_coding.schemes.scheme import Scheme

_KEY_BYTES = _TAG_BYTES = 32
_TAGGED_FROM = _KEY_BYTES + _TAG_BYTES
_PREFIX = struct.Struct(">HI")  # The payload's format number, and the data's length.
_DATA_FROM = _TAGGED_FROM + _PREFIX.size
_TRAILER_BYTES = CREDENTIAL_BYTES + SIGNATURE_BYTES


class Segment(NamedTuple):
    """A piece of a value, about a megabyte at most, that is tagged and split on its own."""

    number: int
    last: bool
    data: bytes


def block_width(scheme: Scheme, format_number: int, segment_bytes: int = SEGMENT_BYTES) -> int:
    """Return the stripes per block that keep a payload and a node's block near `segment_bytes`.

    The result is even for format 1 and odd for format 2, so a label shows which format it has.
    """
    paddings = segment_bytes // max(scheme.message, scheme.alpha) // PADDING_BYTES
    return max(1, paddings) * PADDING_BYTES + (format_number >= SIGNED_FORMAT)


def capacity(label: Label) -> int:
    """Return how many bytes of the value each segment but the last holds."""
    return (label.block_width - label.is_signed) * label.scheme.message - _overhead_bytes(label)


async def cut(
    source: AsyncIterable[bytes], label: Label, value_bytes_max: int
) -> AsyncGenerator[Segment, None]:
    """Yield a value's segments: at least one, even for an empty value.

    A full segment is held back until the next byte arrives, since the last one must be marked.
    """
    size = capacity(label)
    limit = min(value_bytes_max, size * BLOCKS_MAX)
    buffer, number = bytearray(), 0
    async for piece in source:
        if number * size + len(buffer) + len(piece) > limit:
            raise TooLarge(f"the value is larger than the limit of {limit:,} bytes")
        buffer += piece
        while len(buffer) > size:
            yield Segment(number, False, _take(buffer, size))
            number += 1
    yield Segment(number, True, _take(buffer, len(buffer)))


def _take(buffer: bytearray, size: int) -> bytes:
    """Remove and return the first `size` bytes of the buffer, freeing their memory."""
    with memoryview(buffer) as view:
        data, rest = bytes(view[:size]), bytes(view[size:])
    buffer.clear()
    buffer += rest
    return data


def padded_bytes(label: Label, segment: Segment) -> int:
    """Return a segment's size after padding. Nodes may learn this size, but not the exact one."""
    return -(-(_overhead_bytes(label) + len(segment.data)) // PADDING_BYTES) * PADDING_BYTES


def encode(author: Author, segment: Segment, random: Callable[[int], bytes]) -> list[bytes]:
    """Return each slot's block for a segment.

    The padding is random. Where a scheme's stripe has several message symbols, known padding in
    one symbol would let more than `hide` nodes, though fewer than `need`, work out another symbol.
    """
    label, scheme = author.label, author.label.scheme
    width = (
        -(-padded_bytes(label, segment) // scheme.message) if segment.last else label.block_width
    )
    key = random(_KEY_BYTES)
    tagged = [
        _PREFIX.pack(payload_format(label.block_width), len(segment.data)),
        segment.data,
        random(width * scheme.message - _overhead_bytes(label) - len(segment.data)),
        _masked(author.credential, key) if label.is_signed else b"",
    ]
    tag = _begin_tag(key, label, segment.number, segment.last)
    for part in tagged:
        tag.update(part)
    if label.is_signed:
        tagged.append(signature := author.sign(key + tag.digest()))
        tag.update(signature)
    payload = b"".join((key, tag.digest(_TAG_BYTES), *tagged))
    return scheme.encode([payload], random(scheme.keys * width), width)


def open_payload(label: Label, number: int, last: bool, payload: bytes) -> bytes | None:
    """Return a payload's data, or None if its tag or signature fails. Checks before parsing."""
    if not _is_authentic(label, number, last, payload):
        return None
    found, length = _PREFIX.unpack_from(payload, _TAGGED_FROM)
    if found != payload_format(label.block_width):
        raise Corrupt(f"the secret has format {found}, which needs a newer reknit")
    if length > len(payload) - _overhead_bytes(label) or (not last and length != capacity(label)):
        raise Corrupt("the client that wrote the secret gave a segment a false length")
    return payload[_DATA_FROM : _DATA_FROM + length]


def _is_authentic(label: Label, number: int, last: bool, payload: bytes) -> bool:
    """Check the tag, and the signature if the label is of the signed format.

    The label decides, not the payload's own format number, which a forger could lower.
    """
    if len(payload) < _overhead_bytes(label):
        return False
    key, signed_to = payload[:_KEY_BYTES], len(payload) - SIGNATURE_BYTES * label.is_signed
    tag = _begin_tag(key, label, number, last).update(memoryview(payload)[_TAGGED_FROM:signed_to])
    message, signature = key + tag.digest(), payload[signed_to:]
    if not hmac.compare_digest(
        payload[_KEY_BYTES:_TAGGED_FROM], tag.update(signature).digest(_TAG_BYTES)
    ):
        return False
    # Ed25519 verifies in variable time, but sees only values that are independent of the data.
    credential = payload[signed_to - CREDENTIAL_BYTES : signed_to]
    return not label.is_signed or is_signed_by_author(
        label, _masked(credential, key), signature, message
    )


def _masked(credential: bytes, key: bytes) -> bytes:
    """XOR the writer's credential with a mask drawn from the key. A second call undoes the first.

    Nodes know part of a credential, and it is the same in every segment. Unmasked, the credential
    would be known plaintext, and would leak as known padding does (see `encode`).
    """
    mask = blake3(b"reknit credential mask", key=key).digest(CREDENTIAL_BYTES)
    return (int.from_bytes(credential) ^ int.from_bytes(mask)).to_bytes(CREDENTIAL_BYTES)


def _begin_tag(key: bytes, label: Label, number: int, last: bool) -> blake3:
    name = label.name.encode()
    place = label.version_id + number.to_bytes(8) + bytes([last]) + len(name).to_bytes(2) + name
    return blake3(b"reknit segment\0" + place, key=key)


def _overhead_bytes(label: Label) -> int:
    return _DATA_FROM + _TRAILER_BYTES * label.is_signed
