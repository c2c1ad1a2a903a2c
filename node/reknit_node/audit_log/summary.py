"""What a query needs in order to skip a closed segment: its time range, and a Bloom filter.

The filter holds each line's subject and name, and each folder of that name. They go in as the bytes
of the line, such as `"name": "prod/`, so no line has to be parsed.
"""

import json
import re
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from blake3 import blake3

from reknit_cluster.telemetry.audit_lines import Selection, time_text

_FILTER_BYTES = 32 * 1024  # A full segment of distinct names gives about 1% of false matches.
_HEAD = struct.Struct("8s29s29s")
_MAGIC = b"RKNTAUD1"
_CHECKSUM_BYTES = 16
SIZE_BYTES = _HEAD.size + _FILTER_BYTES + _CHECKSUM_BYTES

TIME = re.compile(rb'"time": "([0-9T:.+-]{29})"')
_TEXT = rb'": "[^"\\\n]*(?:\\.[^"\\\n]*)*"'
_NAME, _SUBJECT = re.compile(rb'"name' + _TEXT), re.compile(rb'"subject' + _TEXT)


class Summary(NamedTuple):
    """The earliest and latest times of a segment's lines, as lines have them, and its filter."""

    first: bytes
    last: bytes
    bits: bytes

    @classmethod
    def of(cls, chunks: Iterable[bytes]) -> "Summary":
        """Summarise a segment, which comes in chunks of whole lines."""
        times, bits = list[bytes](), bytearray(_FILTER_BYTES)
        for chunk in chunks:
            if times := times + TIME.findall(chunk):
                times = [min(times), max(times)]
            names = set(_NAME.findall(chunk))
            for key in names.union(_SUBJECT.findall(chunk), *map(_folders, names)):
                for bit in _bits(key):
                    bits[bit >> 3] |= 1 << (bit & 7)
        return cls(min(times, default=b""), max(times, default=b""), bytes(bits))

    @classmethod
    def parse(cls, content: bytes) -> "Summary | None":
        """Return None for a file that is damaged, or of another format."""
        body, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
        if len(content) != SIZE_BYTES or not body.startswith(_MAGIC) or checksum != _checksum(body):
            return None
        _, first, last = _HEAD.unpack_from(body)
        return cls(first, last, body[_HEAD.size :])

    def to_bytes(self) -> bytes:
        body = _HEAD.pack(_MAGIC, self.first, self.last) + self.bits
        return body + _checksum(body)

    def may_hold(self, wanted: Selection) -> bool:
        since, until = time_text(wanted.since).encode(), time_text(wanted.until).encode()
        bits = (bit for key in keys_of(wanted) for bit in _bits(key))
        is_in_range = self.first <= until and since <= self.last
        return is_in_range and all(self.bits[bit >> 3] >> (bit & 7) & 1 for bit in bits)


def keys_of(wanted: Selection) -> list[bytes]:
    """Return byte strings that every selected line contains, and that the filter then holds."""
    keys = [f'"subject": {json.dumps(wanted.subject)}'] if wanted.subject else []
    if wanted.name:
        key = f'"name": {json.dumps(wanted.name)}'
        keys.append(key[:-1] if wanted.name.endswith("/") else key)
    return [key.encode() for key in keys]


def _folders(key: bytes) -> Iterator[bytes]:
    end = 0
    while end := key.find(b"/", end) + 1:
        yield key[:end]


def _bits(key: bytes) -> list[int]:
    return [word % (8 * _FILTER_BYTES) for word in struct.unpack("<4I", blake3(key).digest(16))]


def _checksum(body: bytes) -> bytes:
    return blake3(body).digest(_CHECKSUM_BYTES)
