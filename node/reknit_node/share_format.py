"""The bytes of a stored share: a header, then each block followed by its checksum.

The bytes are the same in a file and in the index, and depend on nothing but the share, so a rebuilt
share is identical to the lost one. docs/format.md is the specification.
"""

import hmac
from functools import cached_property

from blake3 import blake3

from reknit_cluster.labels import Extent, Label

MAGIC = b"RKNS"
FORMAT = 1
CHECKSUM_BYTES = 16
KEY_PART_BYTES = 16


def version_key(name: str, version_id: bytes) -> bytes:
    """Return what the keys of a version's shares start with.

    It covers the name, so that a right to one name gives no power over another's version ids.
    """
    return blake3(version_id + name.encode()).digest(KEY_PART_BYTES)


def share_key(label: Label) -> bytes:
    return version_key(label.name, label.version_id) + blake3(label.encoded).digest(KEY_PART_BYTES)


def displaced_key(label: Label) -> bytes:
    """Return where a share is kept once a check has set it aside."""
    tail = blake3(label.encoded + b"displaced").digest(KEY_PART_BYTES)
    return version_key(label.name, label.version_id) + tail


class ShareFormat:
    def __init__(self, label: Label, slot: int) -> None:
        self._label = label
        self._slot = slot

    @cached_property
    def header(self) -> bytes:
        label = self._label.encoded
        return MAGIC + FORMAT.to_bytes(2) + self._slot.to_bytes(2) + len(label).to_bytes(2) + label

    def framed(self, index: int, block: bytes) -> list[bytes]:
        """Return the bytes to append for a block. The first block brings the header."""
        parts = [block, self._checksum(index, block)]
        return parts if index else [self.header, *parts]

    def span(self, width: int, index: int) -> tuple[int, int]:
        """Return the offset and size of what `framed` gave for a block."""
        alpha = self._label.scheme.alpha
        size = Extent(self._label, width).width_of(index) * alpha + CHECKSUM_BYTES
        if not index:
            return 0, len(self.header) + size
        return len(self.header) + index * (self._label.block_width * alpha + CHECKSUM_BYTES), size

    def stored_bytes(self, width: int) -> int:
        return sum(self.span(width, Extent(self._label, width).blocks - 1))

    def unframed(self, index: int, framed: bytes) -> bytes | None:
        """Return the block, or None if it is damaged or is some other block."""
        header = b"" if index else self.header
        block, checksum = framed[len(header) : -CHECKSUM_BYTES], framed[-CHECKSUM_BYTES:]
        intact = hmac.compare_digest(checksum, self._checksum(index, block))
        return block if intact and framed.startswith(header) else None

    def _checksum(self, index: int, block: bytes) -> bytes:
        """This never leaves the node: with it, `hide` other nodes could test guesses offline."""
        return blake3(self.header + index.to_bytes(8)).update(block).digest(CHECKSUM_BYTES)
