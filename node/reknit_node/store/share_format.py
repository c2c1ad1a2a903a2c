"""The bytes of a stored share: a header, then each block followed by its checksum.

The bytes are the same in a file and in the index, and depend on nothing but the share, so a rebuilt
share is identical to the lost one. docs/format.md is the specification.
"""

import hmac
import struct
from functools import lru_cache

from blake3 import blake3

from reknit_cluster.limits import LABELS_CACHED
from reknit_cluster.model.labels import KEY_PART_BYTES, Extent, Label, version_key

MAGIC = b"RKNS"
FORMAT = 1
CHECKSUM_BYTES = 16
_START = struct.Struct(">4sHHH")


@lru_cache(LABELS_CACHED)
def share_key(label: Label) -> bytes:
    """Return a share's key in the index: its version's key, and then a hash of its label."""
    return version_key(label.name, label.version_id) + blake3(label.encoded).digest(KEY_PART_BYTES)


def displaced_key(label: Label) -> bytes:
    """Return the key under which a share is kept once a check has found it wrong."""
    tail = blake3(label.encoded + b"displaced").digest(KEY_PART_BYTES)
    return version_key(label.name, label.version_id) + tail


def parse_header(start: bytes) -> tuple[Label, int]:
    """Return the label and the slot that a share's first bytes name. Raises ValueError."""
    found, slot, size = (int.from_bytes(start[at : at + 2]) for at in (4, 6, 8))
    if not start.startswith(MAGIC):
        raise ValueError("it is not a share")
    if found != FORMAT:
        raise ValueError(f"it has format {found}, which needs a newer reknit")
    label = Label.decode(start[10 : 10 + size])
    if slot not in label.scheme.slots:
        raise ValueError("its slot is not one of its scheme's")
    return label, slot


class ShareFormat:
    """Lays out, and verifies, the stored bytes of the share with one label and slot."""

    def __init__(self, label: Label, slot: int) -> None:
        self._label, encoded = label, label.encoded
        self.header = _START.pack(MAGIC, FORMAT, slot, len(encoded)) + encoded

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

    def width_in(self, stored_bytes: int) -> int:
        """Return the width of a share that is stored in this many bytes."""
        alpha, block_width = self._label.scheme.alpha, self._label.block_width
        whole, rest = divmod(stored_bytes - len(self.header), block_width * alpha + CHECKSUM_BYTES)
        return whole * block_width + max(0, rest - CHECKSUM_BYTES) // alpha

    def unframed(self, index: int, framed: bytes) -> bytes | None:
        """Return the block in `framed`, or None if it is damaged or belongs somewhere else."""
        header = b"" if index else self.header
        block, checksum = framed[len(header) : -CHECKSUM_BYTES], framed[-CHECKSUM_BYTES:]
        intact = hmac.compare_digest(checksum, self._checksum(index, block))
        return block if intact and framed.startswith(header) else None

    def _checksum(self, index: int, block: bytes) -> bytes:
        """Hash a block with its header and position.

        The result must never leave the node: with it, `hide` other nodes could test guesses at the
        secret.
        """
        return blake3(self.header + index.to_bytes(8)).update(block).digest(CHECKSUM_BYTES)
