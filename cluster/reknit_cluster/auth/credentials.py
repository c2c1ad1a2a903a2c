"""A service's credentials folder: its keys, its latest manifest, and its revoked tokens."""

import asyncio
import json
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from math import inf
from pathlib import Path
from typing import NoReturn

from reknit_cluster.auth import key_files
from reknit_cluster.auth.key_files import CERTIFICATE, OWN_CERTIFICATE, Issued, Own
from reknit_cluster.auth.revocations import Revocations
from reknit_cluster.auth.trust import Trust, certified_identity, pinned_identity
from reknit_cluster.disk.files import read_file, write_file
from reknit_cluster.errors import Refused, ReknitError, SetupError, Unavailable
from reknit_cluster.governance.chain import Chain, is_chain
from reknit_cluster.governance.succession import require_schemes
from reknit_cluster.limits import CREDENTIALS_POLL_S, DAY_S, EXPIRY_WARNING_S, SHIPPED, Limits
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.model.manifest import Manifest, Member
from reknit_cluster.runtime import Runtime
from reknit_cluster.signin import node_keys
from reknit_cluster.signin.store import Statements

MANIFEST = "manifest.json"
ADDRESSES = "addresses.json"
SEAL_KEY_SHARE = "seal.share"


class Credentials:
    """One service's identity, its latest manifest and its revocations, as kept in its folder."""

    def __init__(
        self,
        folder: Path,
        role: Role,
        limits: Limits = SHIPPED,
        now: Callable[[], float] = time.time,
    ) -> None:
        """Load and check the folder. Raises SetupError unless it is whole and is for `role`."""
        if not folder.is_dir():
            raise SetupError(f"there are no credentials at {folder}; `reknit init` makes them")
        self.folder, self._now, self._updating = folder, now, threading.Lock()
        self._own = key_files.read_own(folder)
        if self._own and not (folder / MANIFEST).exists():
            raise SetupError(
                f"{self._own.certificate.name} has a key in {folder}, but has joined no cluster",
                hint="once the operators have approved a manifest that lists it, run `reknit join`",
            )
        self._document = read_file(folder / MANIFEST, "the manifest")
        is_governed = is_chain(self._document)
        self.issued: Issued | None = None
        """What an admin's authority issued to this service, unless the cluster never had one."""
        if not is_governed or (folder / CERTIFICATE).exists():
            self.issued = key_files.read_issued(folder)
        self._authority = self.issued.authority if self.issued else b""
        try:
            if is_governed:
                chain = Chain.parse(self._document).approved()
                self.manifest, self._document = chain.manifest, chain.to_bytes()
                self._authority = self._authority or chain.authority.encode()
            else:
                self.manifest = self._verified_format_1(self._document)
        except SetupError as error:
            raise SetupError(f"{folder / MANIFEST}: {error}") from None
        self.identity = self._identity_under(self.manifest)
        if self.identity.role is not role:
            raise SetupError(f"{folder} holds a {self.identity.role}'s credentials, not a {role}'s")
        self.revoked = Revocations(folder, limits)
        self._renew_trust()
        self.node_keys = node_keys.NodeKeys(lambda: self.manifest, self._authority)
        self.node_keys.learn([self.issued_certificate] if role is Role.NODE else [])

    @cached_property
    def statements(self) -> Statements:
        """The policies, roles and leases that this node or coordinator holds."""
        return Statements(self.folder, lambda: self.manifest, self.node_keys, self._now)

    @property
    def issued_certificate(self) -> str:
        """The certificate that an admin's authority issued to this service, or else ""."""
        return self.issued.pair.certificate.decode() if self.issued else ""

    @property
    def signer(self) -> node_keys.Signer:
        """The key with which this node signs: its own, if the manifest pins one."""
        pair = self._trust.own or (self.issued.pair if self.issued else None)
        assert pair  # A service has started only with one or the other.
        return node_keys.signer_with(pair.key)

    def sign(self, signed_bytes: bytes) -> bytes:
        return self.signer.sign(signed_bytes)

    @property
    def trust(self) -> Trust:
        """The certificates that this service shows and accepts now."""
        if self._trust.until < inf and self._now() >= self._trust.until:
            with self._updating:
                self._renew_trust()
        return self._trust

    @property
    def expires_at(self) -> float:
        """When this service's certificate expires. A pinned one never does: it says year 9999."""
        if own := self._listed(self._own, self.manifest):
            return own.certificate.parsed.not_valid_after_utc.timestamp()
        ends_at = self.issued.expires_at if self.issued else 0
        if rules := self.manifest.governance:
            return min(ends_at, rules.conversion.ends_at if rules.conversion else 0)
        return ends_at

    def verified(self, signed: str) -> Manifest:
        """Parse a manifest. Raises SetupError unless it is this cluster's, and is fully signed.

        The result may be older than the manifest held here, or a rival of it: see `extends`.
        """
        return self._parse(signed.encode())[0]

    def _parse(self, document: bytes) -> tuple[Manifest, bytes]:
        """Return a manifest, and its document without whatever else a peer put there."""
        if not is_chain(document):
            return self._verified_format_1(document), document
        return (chain := self.chain_in(document)).manifest, chain.to_bytes()

    def chain_in(self, document: bytes) -> Chain:
        """Parse a governed cluster's manifests. Raises SetupError as `verified` does."""
        return Chain.from_peer(document, self._begins_ours)

    def _begins_ours(self, first: Chain) -> bool:
        if rules := self.manifest.governance:
            return first.digest == rules.origin
        # Only this cluster's admin can hand it over to operators.
        return first.authority.encode() == self._authority and not first.awaits_admin

    def require_adoptable(self, signed: str) -> None:
        """Raise as `adopt` would, and keep nothing."""
        self._require_successor(self.verified(signed))

    def _require_successor(self, manifest: Manifest) -> None:
        name = self.identity.name
        if not manifest.extends(self.manifest):
            raise Refused(
                f"{name} has manifest {self.manifest.number}, and will not go to "
                f"another that is numbered {manifest.number} and does not follow from it"
            )
        if manifest.governance:
            require_schemes(manifest)
        is_conversion = manifest.governance and not self.manifest.governance
        if is_conversion and self.identity.role is not Role.CLIENT:
            own = self._listed(key_files.read_own(self.folder), manifest)
            if not own or own.certificate.name != name:
                raise Refused(f"{name} does not have the key that the conversion lists for it")

    def adopt(self, signed: str) -> None:
        """Keep a newer manifest, durably. This blocks.

        Raises Refused for an older one or a fork, or for a conversion that lists a key which this
        node or coordinator does not have.
        """
        manifest, document = self._parse(signed.encode())
        with self._updating:
            self._take_manifest_from_folder()
            self._require_successor(manifest)
            if manifest.number > self.manifest.number:
                try:
                    write_file(self.folder / MANIFEST, document)
                except OSError as error:
                    reason = f"{self.identity.name} cannot keep the new manifest: {error.strerror}"
                    raise Unavailable(reason) from None
                self._hold(manifest, document)

    def _take_manifest_from_folder(self) -> None:
        """A command on this host may have written a newer manifest, which must not be lost."""
        with suppress(SetupError, Refused):
            if (signed := read_file(self.folder / MANIFEST, "the manifest")) != self._document:
                manifest, document = self._parse(signed)
                self._require_successor(manifest)
                self._hold(manifest, document)

    def _hold(self, manifest: Manifest, document: bytes) -> None:
        with suppress(SetupError):  # For a conversion, the key was made after this process began.
            self._own = self._listed(self._own, manifest) or key_files.read_own(self.folder)
        self._document, self.manifest = document, manifest
        self._renew_trust()

    def _renew_trust(self) -> None:
        """A key that was made for a conversion is of no use until a manifest lists it."""
        own = self._listed(self._own, self.manifest) if self.issued else self._own
        pairs = self.issued.pair if self.issued else None, own.pair if own else None
        self._trust = Trust(self.manifest, self.identity, self._now(), self._authority, *pairs)

    def _verified_format_1(self, document: bytes) -> Manifest:
        if not self._authority:
            raise SetupError("the manifest is damaged, or from another cluster")
        return Manifest.verified(document, key_files.signer_in(self._authority))

    @staticmethod
    def _listed(own: Own | None, manifest: Manifest) -> Own | None:
        return own if own and _identity_of(own, manifest) else None

    def _identity_under(self, manifest: Manifest) -> Identity:
        if self._own and (identity := _identity_of(self._own, manifest)):
            return identity
        if self.issued and (not manifest.governance or self.issued.identity.role is Role.CLIENT):
            return self.issued.identity
        raise SetupError(
            f"manifest {manifest.number} does not list the key in {self.folder}: it is retired",
            hint="make a new key in a new folder with `init`, and have the operators approve it",
        )

    async def follow(self, runtime: Runtime) -> NoReturn:
        """Take up a new certificate or manifest from the folder. Raises once this is retired."""
        paths = [self.folder / name for name in (CERTIFICATE, OWN_CERTIFICATE, MANIFEST)]
        seen = None
        while True:
            with suppress(OSError):
                stamps = [path.exists() and path.stat().st_mtime_ns for path in paths]
                if stamps != seen and await runtime.offload(self._reload):
                    seen = stamps
            if self._is_retired():
                raise SetupError(
                    f"this {self.identity.name} was replaced or drained: it is retired"
                )
            await asyncio.sleep(CREDENTIALS_POLL_S)

    def _is_retired(self) -> bool:
        me, manifest = self.identity, self.manifest
        if me.role is Role.NODE:
            return manifest.member(me) is None
        is_spared = me.role is Role.CLIENT and manifest.takes_old_keys(self._now())
        if self.issued and (is_spared or not manifest.governance):
            return False
        return not self._listed(self._own, manifest)

    def _reload(self) -> bool:
        """Read the folder again. Returns False while the folder is half written."""
        with self._updating:
            self._take_manifest_from_folder()
            try:
                fresh = Credentials(self.folder, self.identity.role, now=self._now)
            except ReknitError:
                return False
            if fresh.identity == self.identity:
                self.issued, self._own = fresh.issued, fresh._own
                self._renew_trust()
        return True

    def seal_key(self) -> bytes:
        """Return the key with which coordinators, and nobody else, seal their records."""
        return key_files.read_seal_key(self.folder)

    def seal_key_shares(self) -> list[bytes]:
        """Return the first share of the seal key that this node was given, and any later one."""
        with suppress(OSError, ValueError):
            return list(map(bytes.fromhex, (self.folder / SEAL_KEY_SHARE).read_text().split()))
        return []

    def keep_seal_key_share(self, share: bytes) -> list[bytes]:
        """A node cannot check a share, so it keeps the first: a hostile coordinator may follow."""
        shares = [*self.seal_key_shares()[:1], share]
        write_file(self.folder / SEAL_KEY_SHARE, "".join(f"{s.hex()}\n" for s in shares).encode())
        return shares

    def keep_addresses(self, addresses: Mapping[str, str]) -> None:
        """Save the nodes' addresses, for when no coordinator answers. Blocks; ignores errors."""
        with suppress(OSError):
            if self.folder.is_dir() and addresses != self.kept_addresses():
                write_file(self.folder / ADDRESSES, json.dumps(addresses).encode())

    def kept_addresses(self) -> dict[str, str]:
        """Return the nodes' last addresses. A wrong one is harmless: nodes prove who they are."""
        try:
            kept = json.loads((self.folder / ADDRESSES).read_bytes())
            return {name: text for name, text in kept.items() if isinstance(text, str)}
        except (OSError, ValueError, AttributeError, RecursionError):
            return {}

    def manifest_after(self, number: int) -> str:
        """Return the signed manifest if its number is above `number`, or else ""."""
        return self._document.decode() if self.manifest.number > number else ""

    @property
    def member(self) -> Member:
        """This node's place in the manifest."""
        member = self.manifest.member(self.identity)
        if member is None:
            raise SetupError(f"{self.identity.name} has no slot in the manifest")
        return member


def _identity_of(own: Own, manifest: Manifest) -> Identity | None:
    certificate = own.certificate
    return pinned_identity(manifest, certificate.fingerprint) or certified_identity(
        manifest, certificate
    )


def expiry_warning(service: str, expires_at: float, now: float) -> str:
    """Return a warning if a certificate has little time left, and else nothing."""
    if expires_at - now > EXPIRY_WARNING_S:
        return ""
    days = max(0, int((expires_at - now) // DAY_S))
    return f"the certificate of {service} expires in {days} days: run `reknit renew`"
