"""Ties a version id to the client that drew it, so that no other can write a share under it.

Otherwise anyone with a write right could fill an empty slot of a stored version with a share that
they know. One repair with that slot as a helper would then show a third true share to two nodes.

The writer draws a key for each slot, and the id is a hash of the keys' hashes. Each node is shown
its own key and no other, so not even a node can write to another's slot.
"""

from collections.abc import Callable

from blake3 import blake3

from reknit_cluster.labels import VERSION_ID_BYTES
from reknit_protos.node_pb2 import Authorship

_BYTES = 16


def new_version(slots: int, random: Callable[[int], bytes]) -> tuple[bytes, list[Authorship]]:
    """Return a fresh version id, and the proof to show to each slot in turn."""
    drawn = random(slots * _BYTES)
    keys = [drawn[start : start + _BYTES] for start in range(0, len(drawn), _BYTES)]
    hashes = b"".join(map(_hash, keys))
    return _version_id(hashes), [Authorship(key=key, key_hashes=hashes) for key in keys]


def is_author(proof: Authorship, version_id: bytes, slot: int) -> bool:
    own = proof.key_hashes[(slot - 1) * _BYTES : slot * _BYTES]
    return own == _hash(proof.key) and version_id == _version_id(proof.key_hashes)


def _hash(key: bytes) -> bytes:
    return blake3(b"reknit slot key\0" + key).digest(_BYTES)


def _version_id(hashes: bytes) -> bytes:
    return blake3(b"reknit version id\0" + hashes).digest(VERSION_ID_BYTES)
