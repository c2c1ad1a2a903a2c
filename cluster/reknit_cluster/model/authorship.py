"""Ties a version id to the client that made it, so that nobody else can forge that version.

Against other writers, the author draws a key for each slot, and the id commits to the keys' hashes.
Each node is shown its own key and no other, so not even a node can write to another's slot.
Otherwise anyone with a write right could fill an empty slot of a stored version with a share that
they know. A repair with that slot as a helper would then reveal one more true share to `hide`
colluding nodes, which can be enough to read the secret.

Against readers, the id of a format-2 version also commits to an Ed25519 key. That key signs the
version's segments, and is then dropped. A reader learns only its public half.
"""

from collections.abc import Callable

from blake3 import blake3
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from reknit_cluster.model.labels import VERSION_ID_BYTES, Label
from reknit_protos.node_pb2 import Authorship

_KEY_BYTES = 16
_PUBLIC_KEY_BYTES = 32
CREDENTIAL_BYTES = _KEY_BYTES + _PUBLIC_KEY_BYTES
SIGNATURE_BYTES = 64


class Author:
    """The keys of one new version. They exist only while that version is being written."""

    def __init__(self, draft: Label, random: Callable[[int], bytes]) -> None:
        """`draft` is the version's label with a placeholder id. `label` gets the real id."""
        drawn = random(draft.scheme.n * _KEY_BYTES)
        keys = [drawn[start : start + _KEY_BYTES] for start in range(0, len(drawn), _KEY_BYTES)]
        hashes, signer = b"".join(map(_slot_key_hash, keys)), b""
        if draft.is_signed:
            self._signing_key = Ed25519PrivateKey.from_private_bytes(random(32))
            public_key = self._signing_key.public_key().public_bytes_raw()
            self.credential = _slots_hash(hashes) + public_key
            """What a reader needs in order to tie a signature to the version id."""
            signer = _signer_hash(public_key)
        self.label = draft._replace(version_id=_version_id(draft, hashes, signer))
        self.proofs = [Authorship(key=key, key_hashes=hashes, signer=signer) for key in keys]
        """For each slot in order, the proof of authorship to send with its share."""

    def sign(self, message: bytes) -> bytes:
        return self._signing_key.sign(message)


def is_author(proof: Authorship, label: Label, slot: int) -> bool:
    """Say whether `proof` holds the key for `slot` that the label's version id commits to."""
    own = proof.key_hashes[(slot - 1) * _KEY_BYTES : slot * _KEY_BYTES]
    version_id = _version_id(label, proof.key_hashes, proof.signer)
    return own == _slot_key_hash(proof.key) and label.version_id == version_id


def is_signed_by_author(label: Label, credential: bytes, signature: bytes, message: bytes) -> bool:
    slots_hash, public_key = credential[:_KEY_BYTES], credential[_KEY_BYTES:]
    if label.version_id != _signed_version_id(label.name, slots_hash, _signer_hash(public_key)):
        return False
    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, message)
    except (InvalidSignature, ValueError):
        return False
    return True


def _version_id(label: Label, key_hashes: bytes, signer: bytes) -> bytes:
    if label.is_signed:
        return _signed_version_id(label.name, _slots_hash(key_hashes), signer)
    return _slots_hash(key_hashes)


def _signed_version_id(name: str, slots_hash: bytes, signer: bytes) -> bytes:
    committed = slots_hash + signer + name.encode()
    return blake3(b"reknit signed version id\0" + committed).digest(VERSION_ID_BYTES)


def _slot_key_hash(key: bytes) -> bytes:
    return blake3(b"reknit slot key\0" + key).digest(_KEY_BYTES)


def _slots_hash(key_hashes: bytes) -> bytes:
    return blake3(b"reknit version id\0" + key_hashes).digest(VERSION_ID_BYTES)


def _signer_hash(public_key: bytes) -> bytes:
    """Hash the public key for the nodes. The key itself is in the payload, which is secret."""
    return blake3(b"reknit signer\0" + public_key).digest()
