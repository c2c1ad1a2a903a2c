"""Labels and extents: which share is meant, and how it is cut into blocks.

A share is `width` stripes. It is stored and sent in blocks of `block_width` stripes, one for each
segment of the value; the last block may be narrower. A block is `alpha` rows of its width.

`block_width` also gives the format of the version's payloads: it is even in format 1, and odd in
format 2. Every share's header and key covers that number, so no honest node serves a share of a
signed version under a label that calls it unsigned.
"""

import struct
from functools import lru_cache
from typing import NamedTuple

from blake3 import blake3

from reknit_cluster.errors import BadRequest
from reknit_cluster.limits import BLOCK_BYTES_MAX, BLOCKS_MAX, LABELS_CACHED, VERSION_MAX
from reknit_cluster.model.manifest import SIGNED_FORMAT, Manifest
from reknit_cluster.model.names import require_normal, require_writable
from reknit_cluster.model.records import METADATA_ID, MOUNT_ID
from reknit_coding.schemes import parse_spec
from reknit_coding.schemes.scheme import Scheme
from reknit_protos import shares_pb2

VERSION_ID_BYTES = 16
KEY_PART_BYTES = 16
_FIXED = struct.Struct(f">{VERSION_ID_BYTES}sQI")


def version_key(name: str, version_id: bytes) -> bytes:
    """Return the prefix of the index keys of all of a version's shares.

    The hash covers the name, so that a right to one name gives no power over another name's
    versions.
    """
    return blake3(version_id + name.encode()).digest(KEY_PART_BYTES)


def payload_format(block_width: int) -> int:
    return 1 + block_width % 2


class Label(NamedTuple):
    """Names one version of a secret, at one epoch, under one scheme. With a slot, names a share.

    `epoch` counts the refreshes and moves that the version has been through, and `epoch_digest`
    identifies the plan that made this epoch.
    """

    name: str
    version_id: bytes
    group: str
    spec: str
    block_width: int
    epoch: int = 0
    epoch_digest: bytes = b""

    @property
    def scheme(self) -> Scheme:
        return parse_spec(self.spec)

    @property
    def is_signed(self) -> bool:
        return payload_format(self.block_width) >= SIGNED_FORMAT

    def refreshed(self, plan_digest: bytes) -> "Label":
        """Return the label of the next epoch, which depends on both the plan and this whole label.

        The check of a refresh reveals the difference between the old and new epochs' values, which
        is normally zero. If a plan on another label could make shares that pass for this label's
        next epoch, its helpers could make them shares of zero, and the check would reveal the
        secret.
        """
        digest = blake3(plan_digest + self.encoded, derive_key_context="reknit 1 epoch").digest()
        return self._replace(epoch=self.epoch + 1, epoch_digest=digest)

    def moved(self, group: str, spec: str, plan_digest: bytes) -> "Label":
        return self.refreshed(plan_digest)._replace(group=group, spec=spec)

    @property
    def encoded(self) -> bytes:
        """The label's canonical bytes, as used in share headers and digests."""
        return _encoded(self)

    @classmethod
    def decode(cls, encoded: bytes) -> "Label":
        """Undo `encoded`. Raises ValueError unless these are exactly the bytes of a label."""
        version_id, epoch, block_width = _FIXED.unpack(encoded[: _FIXED.size].ljust(_FIXED.size))
        texts, rest = [], encoded[_FIXED.size :]
        for _ in range(4):
            end = 2 + int.from_bytes(rest[:2])
            texts.append(rest[2:end])
            rest = rest[end:]
        name, group, spec = (text.decode() for text in texts[1:])
        label = cls(name, version_id, group, spec, block_width, epoch, texts[0])
        if label.encoded != encoded or not block_width:
            raise ValueError("the label is malformed")
        return label

    def to_wire(self) -> shares_pb2.Label:
        self.fill(wire := shares_pb2.Label())
        return wire

    def fill(self, wire: shares_pb2.Label) -> None:
        """Set the fields of `wire` in place, which is far faster than copying a message into it."""
        wire.name, wire.version_id, wire.group, wire.scheme, wire.block_width, epoch, digest = self
        if epoch or digest:
            wire.epoch, wire.epoch_digest = epoch, digest

    @classmethod
    def from_wire(cls, wire: shares_pb2.Label, manifest: Manifest) -> "Label":
        """Check a peer's label against the manifest. Raises BadRequest."""
        version_id, group, spec = wire.version_id, wire.group, wire.scheme
        block_width, epoch, digest = wire.block_width, wire.epoch, wire.epoch_digest
        scheme = manifest.scheme(group, spec)
        if len(version_id) != VERSION_ID_BYTES:
            raise BadRequest(f"a version id is {VERSION_ID_BYTES} bytes")
        if version_id in (METADATA_ID, MOUNT_ID):
            raise BadRequest("that version id is reserved")
        if not 0 < block_width * max(scheme.alpha, scheme.message) <= BLOCK_BYTES_MAX:
            raise BadRequest(f"a block is 1 to {BLOCK_BYTES_MAX:,} bytes")
        if epoch >= VERSION_MAX or len(digest) != (32 if epoch else 0):
            raise BadRequest("an epoch is below 2**63, and all but the first have a 32-byte digest")
        name = require_writable(require_normal(wire.name))
        return cls(name, version_id, group, spec, block_width, epoch, digest)


class Extent(NamedTuple):
    """A label, with the size of each of its shares in stripes (`width`)."""

    label: Label
    width: int

    @property
    def blocks(self) -> int:
        return -(-self.width // self.label.block_width)

    @property
    def share_bytes(self) -> int:
        return self.width * self.label.scheme.alpha

    def refreshed(self, plan_digest: bytes) -> "Extent":
        return Extent(self.label.refreshed(plan_digest), self.width)

    def width_of(self, block: int) -> int:
        return min(self.label.block_width, self.width - block * self.label.block_width)

    def to_wire(self) -> shares_pb2.Extent:
        self.fill(wire := shares_pb2.Extent())
        return wire

    def fill(self, wire: shares_pb2.Extent) -> None:
        self.label.fill(wire.label)
        wire.width = self.width

    @classmethod
    def from_wire(cls, wire: shares_pb2.Extent, manifest: Manifest) -> "Extent":
        extent = cls(Label.from_wire(wire.label, manifest), wire.width)
        if not 0 < extent.blocks <= BLOCKS_MAX:
            raise BadRequest(f"a share has 1 to {BLOCKS_MAX:,} blocks")
        return extent


@lru_cache(LABELS_CACHED)
def _encoded(label: Label) -> bytes:
    name, version_id, group, spec, block_width, epoch, digest = label
    encoded = _FIXED.pack(version_id, epoch, block_width)
    for text in (digest, name.encode(), group.encode(), spec.encode()):
        encoded += len(text).to_bytes(2) + text
    return encoded
