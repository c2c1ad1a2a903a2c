"""The admin's keys. They issue identities, manifests and tokens, and decrypt nothing."""

import secrets
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from biscuit_auth import KeyPair, PrivateKey
from blake3 import blake3
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from reknit_cluster.auth import credentials, key_files, tokens
from reknit_cluster.auth.access import ALL_RIGHTS, Right
from reknit_cluster.disk.files import read_file, write_file
from reknit_cluster.errors import SetupError
from reknit_cluster.governance.certificates import BACKDATING, key_pem
from reknit_cluster.governance.chain import Chain, is_chain
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.model.manifest import SIGNED_FORMAT, Manifest
from reknit_cluster.signin import store
from reknit_cluster.signin.node_keys import era_after

AUTHORITY_KEY = "authority.key"
TOKEN_KEY = "token.key"
AUTHORITY_LIFE = timedelta(days=30 * 365)
CERTIFICATE_LIFE = timedelta(days=10 * 365)


class Authority:
    """The admin's folder: the cluster's signing keys, and the last manifest that they signed."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.certificate_pem = read_file(folder / key_files.AUTHORITY, "the authority")
        try:
            pem = read_file(folder / AUTHORITY_KEY, "the admin key")
            key = serialization.load_pem_private_key(pem, None)
            self._certificate = x509.load_pem_x509_certificate(self.certificate_pem)
            token_key = read_file(folder / TOKEN_KEY, "the token key").decode().strip()
            self._token_key = PrivateKey(token_key)
        except (ValueError, TypeError):
            raise SetupError(f"the keys in {folder} are damaged") from None
        if not isinstance(key, ec.EllipticCurvePrivateKey):
            raise SetupError(f"{folder / AUTHORITY_KEY} is not a P-256 key")
        self._key = key
        self.signed_manifest = read_file(folder / credentials.MANIFEST, "the manifest")
        if is_chain(self.signed_manifest):
            raise SetupError(
                f"the cluster is governed now, and the keys in {folder} decide nothing",
                hint="`reknit propose --help` lists the changes that operators can agree on",
            )
        self.manifest = Manifest.verified(self.signed_manifest, key.public_key())

    @classmethod
    def create(
        cls, folder: Path, nodes: int, profiles: Mapping[str, str], *, drills: bool, groups: int = 1
    ) -> "Authority":
        """Make a new cluster's keys and first manifest in `folder`.

        The manifest is written last, so its presence marks the folder as complete.
        """
        cluster = secrets.token_hex(8)
        key, token_keys = ec.generate_private_key(ec.SECP256R1()), KeyPair()
        name = _common_name(f"Reknit {cluster}")
        certificate = (
            _certificate(name, name, key, AUTHORITY_LIFE)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .sign(key, hashes.SHA256())
        )
        manifest = Manifest(cluster, 1, str(token_keys.public_key), drills, {}, {})
        manifest = replace(manifest, payload_format=SIGNED_FORMAT, history=())
        for _ in range(groups):
            manifest = _with_group(manifest, nodes).with_profiles(profiles)
        write_file(folder / AUTHORITY_KEY, key_pem(key))
        write_file(folder / TOKEN_KEY, str(token_keys.private_key).encode())
        write_file(folder / key_files.AUTHORITY, _certificate_pem(certificate))
        write_file(folder / credentials.MANIFEST, manifest.signed(key))
        return cls(folder)

    def add_profiles(self, profiles: Mapping[str, str]) -> None:
        self._sign_next(self.manifest.with_profiles(profiles))

    def add_group(self, nodes: int, profiles: Mapping[str, str]) -> str:
        """Sign a manifest with one more group of `nodes` nodes, and return the group's name."""
        self._sign_next(_with_group(self.manifest, nodes).with_profiles(profiles))
        return list(self.manifest.groups)[-1]

    def begin_draining(self, group: str) -> None:
        self._sign_next(replace(self.manifest, draining=self.manifest.draining | {group}))

    def retire_group(self, group: str) -> None:
        self._sign_next(self.manifest.without_group(group))

    def replace_node(self, name: str) -> None:
        """Give a node's slot to a new identity of the same name."""
        groups = {
            group: tuple(
                replace(n, serial=secrets.token_hex(4)) if n.name == name else n for n in nodes
            )
            for group, nodes in self.manifest.groups.items()
        }
        count = self.manifest.replacements + 1
        self._sign_next(replace(self.manifest, groups=groups, replacements=count))

    def upgrade(self) -> None:
        """Have clients write new versions in the newest format."""
        self._sign_next(replace(self.manifest, payload_format=SIGNED_FORMAT))

    def verified(self, signed: bytes) -> Manifest:
        """Parse a manifest. Raises SetupError unless this admin key signed it."""
        return Manifest.verified(signed, self._key.public_key())

    def keep(self, signed: bytes) -> None:
        """Store a signed manifest as the current one, on which the next change builds."""
        manifest = self.verified(signed)
        write_file(self._folder / credentials.MANIFEST, signed)
        self.manifest, self.signed_manifest = manifest, signed

    def issue_credentials(self, identity: Identity, folder: Path) -> None:
        """Fill a service's credentials folder. The manifest, written last, marks it complete."""
        store.remove_from(folder)  # A replacement must not believe what the old service stored.
        key = ec.generate_private_key(ec.SECP256R1())
        write_file(folder / key_files.KEY, key_pem(key))
        write_file(folder / key_files.CERTIFICATE, self._certify(identity, key, CERTIFICATE_LIFE))
        write_file(folder / key_files.AUTHORITY, self.certificate_pem)
        if identity.role is Role.COORDINATOR:
            write_file(folder / key_files.SEAL_KEY, f"{self.seal_key().hex()}\n".encode())
        write_file(folder / credentials.MANIFEST, self.signed_manifest)

    def renew(self, identity: Identity, folder: Path, life: timedelta = CERTIFICATE_LIFE) -> None:
        """Replace the certificate alone, so that a running service never sees half of a change."""
        own = key_files.read_issued(folder)
        key = serialization.load_pem_private_key(own.pair.key, None)
        if own.identity != identity or not isinstance(key, ec.EllipticCurvePrivateKey):
            raise SetupError(f"{folder} does not hold the present identity of {identity.name}")
        write_file(folder / key_files.CERTIFICATE, self._certify(identity, key, life))

    def issue_token(self, rights: Iterable[Right] = ALL_RIGHTS) -> str:
        """Return a root token with these rights, each an operation on a prefix of names."""
        return tokens.issue(self._token_key, rights)

    def seal_key(self) -> bytes:
        """The key is derived, so that a coordinator with new credentials knows the old records."""
        secret = self._key.private_numbers().private_value.to_bytes(32)
        return blake3(secret, derive_key_context="reknit 1 seal key").digest()

    def hand_over(self, conversion: Chain) -> Chain:
        """Sign the operators' first manifest, after which services take no other from this key."""
        signature = self._key.sign(conversion.signed_bytes, ec.ECDSA(hashes.SHA256()))
        return replace(conversion, admin_signature=signature.hex())

    def _sign_next(self, manifest: Manifest) -> None:
        """Number, sign and store a manifest. Storing it at once keeps its number from reuse."""
        manifest = replace(manifest, era=era_after([self.manifest], manifest))
        history = (self.manifest.digest, *(self.manifest.history or ()))
        self.keep(replace(manifest, number=manifest.number + 1, history=history).signed(self._key))

    def _certify(
        self, identity: Identity, key: ec.EllipticCurvePrivateKey, life: timedelta
    ) -> bytes:
        hosts = [x509.DNSName(host) for host in sorted({identity.host, identity.audience})]
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
        if identity.role is not Role.CLIENT:
            uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
        return _certificate_pem(
            _certificate(_common_name(identity.name), self._certificate.subject, key, life)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.SubjectAlternativeName(hosts), critical=False)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .sign(self._key, hashes.SHA256())
        )


def _with_group(manifest: Manifest, nodes: int) -> Manifest:
    earlier = [*manifest.groups.values(), *manifest.retired.values()]
    first = sum(map(len, earlier)) + 1
    group = tuple(
        Identity(manifest.cluster, Role.NODE, f"node-{number}", secrets.token_hex(4))
        for number in range(first, first + nodes)
    )
    return manifest.with_group(group)


def _common_name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _certificate(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, life: timedelta
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    serial = x509.random_serial_number()
    return x509.CertificateBuilder(
        issuer, subject, key.public_key(), serial, now - BACKDATING, now + life
    )


def _certificate_pem(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.PEM)
