"""A service's credentials folder: its key, its certificate, the authority's, and the manifest."""

import asyncio
import json
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from reknit_cluster.auth.revocations import Revocations
from reknit_cluster.disk.files import read_file, write_file
from reknit_cluster.errors import Forbidden, Refused, ReknitError, SetupError, Unavailable
from reknit_cluster.limits import CREDENTIALS_POLL_S, DAY_S, EXPIRY_WARNING_S, SHIPPED, Limits
from reknit_cluster.model.identity import Role, identity_among
from reknit_cluster.model.manifest import Manifest, Member
from reknit_cluster.runtime import Runtime

KEY = "identity.key"
CERTIFICATE = "identity.crt"
AUTHORITY = "authority.crt"
MANIFEST = "manifest.json"
ADDRESSES = "addresses.json"
SEAL_KEY = "seal.key"


class Credentials:
    """One service's identity, its latest manifest and its revocations, as kept in its folder."""

    def __init__(self, folder: Path, role: Role, limits: Limits = SHIPPED) -> None:
        """Load and check the folder. Raises SetupError unless it is whole and is for `role`."""
        if not folder.is_dir():
            raise SetupError(f"there are no credentials at {folder}; `reknit init` makes them")
        self.key_pem = read_file(folder / KEY, "the private key")
        self.certificate_pem = read_file(folder / CERTIFICATE, "the certificate")
        self.authority_pem = read_file(folder / AUTHORITY, "the authority's certificate")
        try:
            key = serialization.load_pem_private_key(self.key_pem, None)
            certificate = x509.load_pem_x509_certificate(self.certificate_pem)
            authority = x509.load_pem_x509_certificate(self.authority_pem)
            certificate.verify_directly_issued_by(authority)
            names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
            self.identity = identity_among(tuple(names.value.get_values_for_type(x509.DNSName)))
        except (ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound, Forbidden):
            raise SetupError(
                f"the key and certificates in {folder} are damaged, or from different clusters"
            ) from None
        signer = authority.public_key()
        self.expires_at = certificate.not_valid_after_utc.timestamp()
        self.revoked = Revocations(folder, limits)
        if key.public_key() != certificate.public_key() or not isinstance(
            signer, ec.EllipticCurvePublicKey
        ):
            raise SetupError(f"the key and certificates in {folder} do not belong together")
        if self.identity.role is not role:
            raise SetupError(f"{folder} holds a {self.identity.role}'s credentials, not a {role}'s")
        self._folder, self._signer, self._updating = folder, signer, threading.Lock()
        try:
            self._signed_manifest = read_file(folder / MANIFEST, "the manifest")
            self.manifest = Manifest.verified(self._signed_manifest, signer)
        except SetupError as error:
            raise SetupError(f"{folder / MANIFEST}: {error}") from None

    def verified(self, signed: str) -> Manifest:
        """Parse a manifest. Raises SetupError unless this cluster's admin signed it."""
        return Manifest.verified(signed.encode(), self._signer)

    def adopt(self, signed: str) -> None:
        """Keep a newer manifest, durably. Raises Refused for an older one or a fork. Blocks."""
        manifest = self.verified(signed)
        with self._updating:
            self._take_manifest_from_folder()
            if not manifest.extends(self.manifest):
                raise Refused(
                    f"{self.identity.name} has manifest {self.manifest.number}, and will not go to "
                    f"another that is numbered {manifest.number} and does not follow from it"
                )
            if manifest.number > self.manifest.number:
                try:
                    write_file(self._folder / MANIFEST, signed.encode())
                except OSError as error:
                    reason = f"{self.identity.name} cannot keep the new manifest: {error.strerror}"
                    raise Unavailable(reason) from None
                self._signed_manifest, self.manifest = signed.encode(), manifest

    def _take_manifest_from_folder(self) -> None:
        """Load the folder's manifest if it is newer, so that `adopt` cannot overwrite it.

        The admin's commands may write a manifest straight into the folder.
        """
        with suppress(SetupError):
            signed = read_file(self._folder / MANIFEST, "the manifest")
            if (manifest := Manifest.verified(signed, self._signer)).extends(self.manifest):
                self._signed_manifest, self.manifest = signed, manifest

    async def follow(self, runtime: Runtime) -> NoReturn:
        """Poll the folder for a new certificate or manifest, for as long as the service runs.

        Raises SetupError once this service is a node that the manifest no longer lists.
        """
        seen = None
        while True:
            with suppress(OSError):
                stamps = [
                    (self._folder / name).stat().st_mtime_ns for name in (CERTIFICATE, MANIFEST)
                ]
                if stamps != seen and await runtime.offload(self._reload):
                    seen = stamps
            if self.identity.role is Role.NODE and self.manifest.member(self.identity) is None:
                raise SetupError(
                    f"this {self.identity.name} was replaced or drained: it is retired"
                )
            await asyncio.sleep(CREDENTIALS_POLL_S)

    def _reload(self) -> bool:
        """Read the folder again. Returns False while the folder is half written."""
        try:
            fresh = Credentials(self._folder, self.identity.role)
            if fresh.manifest.number > self.manifest.number:
                self.adopt(fresh.manifest_after(0))
        except ReknitError:
            return False
        if fresh.identity == self.identity and fresh.key_pem == self.key_pem:
            self.certificate_pem, self.expires_at = fresh.certificate_pem, fresh.expires_at
        return True

    def seal_key(self) -> bytes:
        """Return the key that authenticates (seals) catalog records. Only coordinators hold it."""
        path = self._folder / SEAL_KEY
        with suppress(ValueError):
            if len(key := bytes.fromhex(read_file(path, "the seal key").decode("utf-8-sig"))) == 32:
                return key
        raise SetupError(f"{path} is damaged: remove this folder, and run `reknit init` again")

    def keep_addresses(self, addresses: Mapping[str, str]) -> None:
        """Save the nodes' addresses, for when no coordinator answers. Blocks; ignores errors."""
        with suppress(OSError):
            if self._folder.is_dir() and addresses != self.kept_addresses():
                write_file(self._folder / ADDRESSES, json.dumps(addresses).encode())

    def kept_addresses(self) -> dict[str, str]:
        """Return the nodes' last addresses. A wrong one is harmless: nodes prove who they are."""
        try:
            kept = json.loads((self._folder / ADDRESSES).read_bytes())
            return {name: text for name, text in kept.items() if isinstance(text, str)}
        except (OSError, ValueError, AttributeError, RecursionError):
            return {}

    def manifest_after(self, number: int) -> str:
        """Return the signed manifest if its number is above `number`, or else ""."""
        return self._signed_manifest.decode() if self.manifest.number > number else ""

    @property
    def member(self) -> Member:
        """This node's place in the manifest."""
        member = self.manifest.member(self.identity)
        if member is None:
            raise SetupError(f"{self.identity.name} has no slot in the manifest")
        return member


def expiry_warning(service: str, expires_at: float, now: float) -> str:
    """Return a warning if a certificate has little time left, and else nothing."""
    if expires_at - now > EXPIRY_WARNING_S:
        return ""
    days = max(0, int((expires_at - now) // DAY_S))
    return f"the certificate of {service} expires in {days} days: run `reknit renew`"
