"""The certificates of a governed cluster. Each is made where its key is, and signed by that key.

A service's certificate names no cluster, since it is made before the cluster is. The manifest pins
it whole. An operator's certificate is also the authority for the direct clients that this operator
admits, so those clients go when the operator goes.
"""

import hashlib
import re
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from functools import lru_cache
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from reknit_cluster.errors import SetupError

NAME = re.compile("[a-z0-9](?:[a-z0-9-]{0,30}[a-z0-9])?")
COORDINATORS_HOST = "coordinator.reknit"
"""The DNS name that every coordinator's certificate has, since a caller takes any of them."""
_NEVER = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)  # RFC 5280's date for no expiry.
BACKDATING = timedelta(days=1)  # For hosts whose clocks are behind.
_PEM_CHARS_MAX = 2048
_SEAL = "reknit:seal:"

_PublicKey = ec.EllipticCurvePublicKey | Ed25519PublicKey


class Holder(StrEnum):
    """Whose key a certificate is for."""

    OPERATOR = "operator"
    NODE = "node"
    COORDINATOR = "coordinator"
    GATEWAY = "gateway"
    CLIENT = "client"


class Certificate(NamedTuple):
    """A certificate of one of the forms that this module makes."""

    holder: Holder
    name: str
    fingerprint: str
    key: _PublicKey
    seal_key_hash: str
    """Only for a coordinator: the hash of the seal key that was made with the certificate."""
    parsed: x509.Certificate

    @property
    def pem(self) -> str:
        return self.parsed.public_bytes(serialization.Encoding.PEM).decode()

    @property
    def key_hex(self) -> str:
        return _key_bytes(self.key).hex()

    def is_issued_by(self, issuer: "Certificate") -> bool:
        return is_issued_by(self.parsed, issuer.parsed)


def host_of(holder: Holder, name: str) -> str:
    return f"{name}.{holder}.reknit"


def require_name(name: str, holder: Holder) -> str:
    if not NAME.fullmatch(name):
        raise SetupError(f"the {holder}'s name must be up to 32 of a-z, 0-9 and inner dashes")
    return name


def self_signed(
    holder: Holder,
    name: str,
    key: ec.EllipticCurvePrivateKey | Ed25519PrivateKey,
    seal_key_hash: str = "",
) -> Certificate:
    """Return the certificate for a new key: Ed25519 for an operator, and else P-256."""
    subject = _subject(holder, require_name(name, holder), key.public_key())
    builder = _builder(holder, name, key.public_key(), subject, seal_key_hash)
    return _read(builder.sign(key, None if holder is Holder.OPERATOR else hashes.SHA256()))


def certify(client: Certificate, operator: Certificate, key: Ed25519PrivateKey) -> Certificate:
    """Return a certificate with which a direct client can open connections, and nothing more."""
    builder = _builder(Holder.CLIENT, client.name, client.key, operator.parsed.subject, "")
    return _read(builder.sign(key, None))


@lru_cache(maxsize=1024)
def parse(pem: str) -> Certificate:
    """Raises SetupError for any certificate that this module would not have made."""
    try:
        if len(pem) > _PEM_CHARS_MAX:
            raise ValueError(len(pem))
        return _read(x509.load_pem_x509_certificate(pem.encode()))
    except (
        ValueError,
        TypeError,
        IndexError,
        UnsupportedAlgorithm,
        x509.ExtensionNotFound,
        x509.DuplicateExtension,
        x509.InvalidVersion,
        x509.UnsupportedGeneralNameType,
    ):
        raise SetupError("a certificate is damaged, or was not made by reknit") from None


@lru_cache(maxsize=1024)
def parse_self_signed(pem: str) -> Certificate:
    """Parse a certificate, and check that the holder of its key made it."""
    if not (certificate := parse(pem)).is_issued_by(certificate):
        raise SetupError(f"the certificate of {certificate.name} is not signed by its own key")
    return certificate


def is_issued_by(certificate: x509.Certificate, issuer: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def fingerprint_of(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()


def seal_key_hash(seal_key: bytes) -> str:
    return hashlib.sha256(b"reknit 2 seal key\0" + seal_key).hexdigest()


def key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def _read(parsed: x509.Certificate) -> Certificate:
    """Every service takes each pinned certificate as a root of TLS. So one with another's subject,
    or with extensions of its own, could upset others' handshakes, and is refused.
    """
    names = parsed.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    name, holder_text, _ = names.get_values_for_type(x509.DNSName)[0].split(".")
    holder, key = Holder(holder_text), parsed.public_key()
    seal = "".join(names.get_values_for_type(x509.UniformResourceIdentifier)).removeprefix(_SEAL)
    is_p256 = isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1)
    if not (
        isinstance(key, _PublicKey)
        and (isinstance(key, Ed25519PublicKey) if holder is Holder.OPERATOR else is_p256)
        and NAME.fullmatch(name)
        and re.fullmatch("[0-9a-f]{64}" if holder is Holder.COORDINATOR else "", seal)
        and parsed.subject == _subject(holder, name, key)
        and parsed.not_valid_after_utc == _NEVER
        and [(e.value, e.critical) for e in parsed.extensions] == _extensions(holder, name, seal)
    ):
        raise ValueError(name)
    return Certificate(holder, name, fingerprint_of(parsed), key, seal, parsed)


def _builder(
    holder: Holder, name: str, key: _PublicKey, issuer: x509.Name, seal: str
) -> x509.CertificateBuilder:
    start, serial = datetime.now(UTC) - BACKDATING, x509.random_serial_number()
    builder = x509.CertificateBuilder(
        issuer, _subject(holder, name, key), key, serial, start, _NEVER
    )
    for extension, is_critical in _extensions(holder, name, seal):
        builder = builder.add_extension(extension, is_critical)
    return builder


def _extensions(holder: Holder, name: str, seal: str) -> list[tuple[x509.ExtensionType, bool]]:
    names: list[x509.GeneralName] = [x509.DNSName(host_of(holder, name))]
    uses, is_authority = [ExtendedKeyUsageOID.CLIENT_AUTH], holder is Holder.OPERATOR
    if holder is Holder.COORDINATOR:
        names += [x509.DNSName(COORDINATORS_HOST), x509.UniformResourceIdentifier(_SEAL + seal)]
    if holder in (Holder.NODE, Holder.COORDINATOR):
        uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
    return [
        (x509.BasicConstraints(ca=is_authority, path_length=0 if is_authority else None), True),
        (x509.SubjectAlternativeName(names), False),
        (x509.ExtendedKeyUsage(uses), False),
    ]


def _subject(holder: Holder, name: str, key: _PublicKey) -> x509.Name:
    key_hash = hashlib.sha256(_key_bytes(key)).hexdigest()[:16]
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, f"{holder} {name} {key_hash}")])


def _key_bytes(key: _PublicKey) -> bytes:
    if isinstance(key, Ed25519PublicKey):
        return key.public_bytes_raw()
    return key.public_bytes(serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint)
