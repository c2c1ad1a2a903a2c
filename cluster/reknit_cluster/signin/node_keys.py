"""The nodes' signatures, and the quorum that makes a statement or a login count.

A node signs with the key of its TLS certificate. A governed cluster's manifest pins those. In a
cluster with one admin, services pass the certificates on, and each checks them against the
authority.

The quorum is larger than the `hide` of every profile, so nodes that together learn nothing cannot
make a reader either.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, utils

from reknit_cluster import limits
from reknit_cluster.errors import Forbidden
from reknit_cluster.governance import certificates
from reknit_cluster.model.identity import Identity, Role, identity_among
from reknit_cluster.model.manifest import Manifest

_KEY_ID_BYTES = 4
SIGNATURE_BYTES = _KEY_ID_BYTES + 64
"""A signature is the start of its key's hash, which only helps to find the key, then r and s."""
_ECDSA = ec.ECDSA(hashes.SHA256())


class Signers(NamedTuple):
    """Whose signatures count: `quorum` nodes of one of the `groups`."""

    groups: tuple[str, ...]
    quorum: int


class _Key(NamedTuple):
    """One node's public key, with the certificate that vouches for it."""

    node: Identity
    key: ec.EllipticCurvePublicKey
    pem: str


def signers_of(manifest: Manifest) -> Signers:
    """The first group that is large enough signs. While it is drained, so does the next."""
    hide = max(s.hide for group in manifest.groups for s in manifest.schemes_of(group).values())
    groups = []
    for group in sorted(manifest.groups, key=lambda name: (len(name), name)):
        if len(manifest.groups[group]) > hide:
            groups.append(group)
            if group not in manifest.draining:
                break
    return Signers(tuple(groups), hide + 1)


def are_outgrown(manifest: Manifest, hide: int) -> bool:
    """Say whether a scheme with this `hide` would leave no present signing group large enough."""
    return all(len(manifest.groups[group]) <= hide for group in signers_of(manifest).groups)


def era_after(earlier: Iterable[Manifest], manifest: Manifest) -> int:
    """Return the era that a manifest must have. It follows one manifest, or several in a merge.

    A group that is no larger than some profile's `hide` must not make readers. Nor can it hand its
    statements over, since it could have made them up. So the era rises, and they all end.
    """
    hide = signers_of(manifest).quorum - 1
    eras = {each.era + are_outgrown(each, hide) for each in earlier}
    return max(eras) + (len(eras) > 1)


class Signer:
    """A node's own private key."""

    def __init__(self, pem: bytes) -> None:
        key = serialization.load_pem_private_key(pem, None)
        assert isinstance(key, ec.EllipticCurvePrivateKey)
        self._key, self.key_id = key, _key_id(key.public_key())

    def sign(self, signed_bytes: bytes) -> bytes:
        r, s = utils.decode_dss_signature(self._key.sign(signed_bytes, _ECDSA))
        return self.key_id + r.to_bytes(32) + s.to_bytes(32)


signer_with = lru_cache(maxsize=16)(Signer)


def split(signatures: bytes) -> list[bytes]:
    """Cut joined signatures apart."""
    starts = range(0, len(signatures) - SIGNATURE_BYTES + 1, SIGNATURE_BYTES)
    return [signatures[at : at + SIGNATURE_BYTES] for at in starts]


def key_ids(signatures: bytes) -> set[bytes]:
    return {signature[:_KEY_ID_BYTES] for signature in split(signatures)}


class NodeKeys:
    """The nodes' public keys, as far as this process knows them."""

    def __init__(self, manifest: Callable[[], Manifest], authority: bytes) -> None:
        """`authority` is the admin's certificate, or empty if the cluster never had an admin."""
        self._manifest, self._authority = manifest, authority
        self._issued: dict[bytes, _Key] = {}
        """The keys that the authority has certified, by their hash. Replaced, never changed."""
        self.digest = ""
        """Changes whenever `learn` finds a new key."""

    @property
    def certificates(self) -> list[str]:
        return [each.pem for each in self._issued.values()]

    def learn(self, pems: Iterable[str]) -> None:
        """Keep the keys that the authority has certified for present nodes, and skip any other."""
        if not (pems := list(pems)):
            return
        manifest, known = self._manifest(), set(self.certificates)
        keys = {hashed: k for hashed, k in self._issued.items() if manifest.member(k.node)}
        for pem in pems[: limits.NODE_KEYS_MAX * len(manifest.members)]:
            if pem not in known and (new := _certified(pem, self._authority)):
                others = sum(each.node == new.node for each in keys.values())
                if manifest.member(new.node) and others < limits.NODE_KEYS_MAX:
                    keys.setdefault(_key_hash(new.key), new)
        self._issued = keys
        self.digest = hashlib.sha256(b"".join(sorted(keys))).hexdigest()[:16] if keys else ""

    def knows_a_quorum(self) -> bool:
        nodes = {key.node.name for _, key in self._keys(with_issued=True)}
        return self.is_quorum(nodes)

    def valid(self, signatures: bytes, signed: bytes, origin: str) -> dict[str, bytes]:
        """Return each present node's good signature, by the node's name."""
        return dict(self._good(signatures, signed, origin))

    def has_quorum(self, signatures: bytes, signed: bytes, origin: str) -> bool:
        """Like `is_quorum(valid(...))`, but check no more signatures than it takes."""
        nodes = set()
        for node, _ in self._good(signatures, signed, origin):
            nodes.add(node)
            if self.is_quorum(nodes):
                return True
        return False

    def is_quorum(self, nodes: Iterable[str]) -> bool:
        manifest = self._manifest()
        signers, groups = signers_of(manifest), [manifest.members[name].group for name in nodes]
        return any(groups.count(group) >= signers.quorum for group in signers.groups)

    def _good(self, signatures: bytes, signed: bytes, origin: str) -> Iterator[tuple[str, bytes]]:
        """The admin saw the keys that it issued, so those cannot sign for a governed cluster."""
        by_id = {signature[:_KEY_ID_BYTES]: signature for signature in split(signatures)}
        for key_id, (node, key, _) in self._keys(with_issued=not origin):
            if signature := by_id.get(key_id):
                r, s = signature[_KEY_ID_BYTES:-32], signature[-32:]
                der = utils.encode_dss_signature(int.from_bytes(r), int.from_bytes(s))
                try:
                    key.verify(der, signed, _ECDSA)
                except InvalidSignature:
                    continue
                yield node.name, signature

    def _keys(self, *, with_issued: bool) -> Iterator[tuple[bytes, _Key]]:
        manifest = self._manifest()
        if rules := manifest.governance:
            for name, member in manifest.members.items():
                yield _pinned(member.identity, rules.certificates[rules.nodes[name]])
        for hashed, key in self._issued.items() if with_issued else ():
            if manifest.member(key.node):
                yield hashed[:_KEY_ID_BYTES], key


@lru_cache(maxsize=1024)
def _pinned(node: Identity, pem: str) -> tuple[bytes, _Key]:
    key = certificates.parse(pem).key
    assert isinstance(key, ec.EllipticCurvePublicKey)
    return _key_id(key), _Key(node, key, pem)


def _certified(pem: str, authority: bytes) -> _Key | None:
    with suppress(ValueError, Forbidden, x509.ExtensionNotFound, x509.InvalidVersion):
        parsed = x509.load_pem_x509_certificate(pem.encode())
        if certificates.is_issued_by(parsed, x509.load_pem_x509_certificate(authority)):
            names = parsed.extensions.get_extension_for_class(x509.SubjectAlternativeName)
            node = identity_among(tuple(names.value.get_values_for_type(x509.DNSName)))
            key = parsed.public_key()
            if node.role is Role.NODE and isinstance(key, ec.EllipticCurvePublicKey):
                return _Key(node, key, parsed.public_bytes(serialization.Encoding.PEM).decode())
    return None


def _key_hash(key: ec.EllipticCurvePublicKey) -> bytes:
    form = serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint
    return hashlib.sha256(key.public_bytes(*form)).digest()


def _key_id(key: ec.EllipticCurvePublicKey) -> bytes:
    return _key_hash(key)[:_KEY_ID_BYTES]
