"""A value's segments, and the payload that is shared for each. docs/format.md is the specification.

The tag's key is inside the payload, so it is as hidden as the data. Nodes that cannot read a secret
can therefore neither test a guess at it nor alter it unnoticed.
"""

import hmac
import struct
from collections.abc import AsyncGenerator, AsyncIterable, Callable
from typing import NamedTuple

from blake3 import blake3

from reknit_cluster.errors import Corrupt, TooLarge
from reknit_cluster.labels import Label
from reknit_cluster.limits import BLOCKS_MAX, PADDING_BYTES, SEGMENT_BYTES
from reknit_coding.scheme import Scheme

FORMAT = 1
_KEY_BYTES = _TAG_BYTES = 32
_TAGGED_FROM = _KEY_BYTES + _TAG_BYTES
_PREFIX = struct.Struct(">HI")  # The format, and the data's length.
OVERHEAD_BYTES = _TAGGED_FROM + _PREFIX.size


class Segment(NamedTuple):
    number: int
    last: bool
    data: bytes


def block_width(scheme: Scheme) -> int:
    """Return the width at which neither a payload nor a node's block is larger than a segment."""
    paddings = SEGMENT_BYTES // max(scheme.message, scheme.alpha) // PADDING_BYTES
    return max(1, paddings) * PADDING_BYTES


def capacity(label: Label) -> int:
    """Return how many bytes of the value each segment but the last holds."""
    return label.block_width * label.scheme.message - OVERHEAD_BYTES


async def cut(
    source: AsyncIterable[bytes], label: Label, value_bytes_max: int
) -> AsyncGenerator[Segment, None]:
    """Yield at least one segment. Each waits for the next byte, to learn whether it is the last."""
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
    """Cut the start off, and give its memory back."""
    with memoryview(buffer) as view:
        data, rest = bytes(view[:size]), bytes(view[size:])
    buffer.clear()
    buffer += rest
    return data


def padded_bytes(segment: Segment) -> int:
    """Return all that anyone else may learn of a segment's length."""
    return -(-(OVERHEAD_BYTES + len(segment.data)) // PADDING_BYTES) * PADDING_BYTES


def encode(label: Label, segment: Segment, random: Callable[[int], bytes]) -> list[bytes]:
    """Return each slot's block for a segment."""
    scheme = label.scheme
    unpadded = OVERHEAD_BYTES + len(segment.data)
    width = -(-padded_bytes(segment) // scheme.message)
    key = random(_KEY_BYTES)
    tagged = (
        _PREFIX.pack(FORMAT, len(segment.data)),
        segment.data,
        bytes(width * scheme.message - unpadded),
    )
    payload = b"".join((key, _tag(key, label, segment.number, segment.last, *tagged), *tagged))
    return scheme.encode([payload], random(scheme.keys * width), width)


def open_payload(label: Label, number: int, last: bool, payload: bytes) -> bytes | None:
    """Return the data, or None if the tag fails. Nothing is parsed until the tag has passed."""
    key, tag = payload[:_KEY_BYTES], payload[_KEY_BYTES:_TAGGED_FROM]
    if len(payload) < OVERHEAD_BYTES or not hmac.compare_digest(
        tag, _tag(key, label, number, last, memoryview(payload)[_TAGGED_FROM:])
    ):
        return None
    found, length = _PREFIX.unpack_from(payload, _TAGGED_FROM)
    if found != FORMAT:
        raise Corrupt(f"the secret has format {found}, which needs a newer reknit")
    if length > len(payload) - OVERHEAD_BYTES or (not last and length != capacity(label)):
        raise Corrupt("the client that wrote the secret gave a segment a false length")
    return payload[OVERHEAD_BYTES : OVERHEAD_BYTES + length]


def _tag(key: bytes, label: Label, number: int, last: bool, *tagged: bytes | memoryview) -> bytes:
    name = label.name.encode()
    place = label.version_id + number.to_bytes(8) + bytes([last]) + len(name).to_bytes(2) + name
    tag = blake3(b"reknit segment\0" + place, key=key)
    for part in tagged:
        tag.update(part)
    return tag.digest(_TAG_BYTES)
