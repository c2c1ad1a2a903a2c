"""The keys and certificates in a service's credentials folder.

An admin's authority issues `identity.key` and `identity.crt`. In a governed cluster the service
makes `service.key` and `service.crt` on its own host. A converted cluster's folders have both.
"""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from reknit_cluster.auth.trust import KeyPair, identity_in
from reknit_cluster.disk.files import read_file
from reknit_cluster.errors import Forbidden, SetupError
from reknit_cluster.governance import certificates
from reknit_cluster.model.identity import Identity

KEY, CERTIFICATE, AUTHORITY = ISSUED_FILES = "identity.key", "identity.crt", "authority.crt"
OWN_KEY, OWN_CERTIFICATE = OWN_FILES = "service.key", "service.crt"
SEAL_KEY = "seal.key"


class Issued(NamedTuple):
    """What an admin's authority gave a service."""

    pair: KeyPair
    authority: bytes
    """The authority's certificate, in PEM."""
    identity: Identity
    expires_at: float


class Own(NamedTuple):
    """The key that a service made for itself."""

    pair: KeyPair
    certificate: certificates.Certificate


def read_issued(folder: Path) -> Issued:
    """Raises SetupError unless the three files are whole and belong together."""
    pair = KeyPair(
        read_file(folder / KEY, "the private key"),
        read_file(folder / CERTIFICATE, "the certificate"),
    )
    authority_pem = read_file(folder / AUTHORITY, "the authority's certificate")
    try:
        certificate = x509.load_pem_x509_certificate(pair.certificate)
        authority = x509.load_pem_x509_certificate(authority_pem)
        if not certificates.is_issued_by(certificate, authority):
            raise ValueError(folder)
        identity = identity_in(certificate)
    except (ValueError, x509.ExtensionNotFound, Forbidden):
        raise SetupError(
            f"the key and certificates in {folder} are damaged, or from different clusters"
        ) from None
    _require_pair(folder / KEY, pair.key, certificate)
    return Issued(pair, authority_pem, identity, certificate.not_valid_after_utc.timestamp())


def read_own(folder: Path) -> Own | None:
    """Return None if no key was made in this folder. Raises SetupError if its files are damaged."""
    if not (path := folder / OWN_CERTIFICATE).exists():
        return None
    key = read_file(folder / OWN_KEY, "the private key")
    try:
        certificate = certificates.parse(
            read_file(path, "the certificate").decode(errors="replace")
        )
    except SetupError as error:
        raise SetupError(f"{path}: {error}") from None
    _require_pair(folder / OWN_KEY, key, certificate.parsed)
    return Own(KeyPair(key, certificate.pem.encode()), certificate)


def read_seal_key(folder: Path) -> bytes:
    path = folder / SEAL_KEY
    with suppress(ValueError):
        if len(key := bytes.fromhex(read_file(path, "the seal key").decode("utf-8-sig"))) == 32:
            return key
    raise SetupError(f"{path} is damaged: remove this folder, and run `reknit init` again")


def signer_in(authority: bytes) -> ec.EllipticCurvePublicKey:
    """Return the key with which an authority, given by its certificate, signs manifests."""
    key = x509.load_pem_x509_certificate(authority).public_key()
    if not isinstance(key, ec.EllipticCurvePublicKey):
        raise SetupError("the authority's certificate is not for a P-256 key")
    return key


def _require_pair(path: Path, key_pem: bytes, certificate: x509.Certificate) -> None:
    try:
        key = serialization.load_pem_private_key(key_pem, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise SetupError(f"{path} is damaged") from None
    if key.public_key() != certificate.public_key():
        raise SetupError(f"{path} and the certificate beside it do not belong together")
