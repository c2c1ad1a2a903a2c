"""The folder of an operator, or of anyone else who asks for grants."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from reknit_cli.governing import keys
from reknit_cluster.auth import grant_tokens
from reknit_cluster.auth.credentials import MANIFEST
from reknit_cluster.disk.files import read_file, write_file
from reknit_cluster.errors import Conflict, SetupError
from reknit_cluster.governance import proposals, signatures
from reknit_cluster.governance.certificates import Certificate, Holder
from reknit_cluster.governance.chain import Chain
from reknit_cluster.governance.grants import Grant
from reknit_cluster.governance.proposals import GrantProposal, Proposal
from reknit_cluster.model.governance import fingerprint_text

_HOLDERS_MANIFEST = "holder-manifest.json"
"""A mere holder's manifest may be unchecked, so it is not kept where services and clients look."""


class OperatorFolder:
    """One person's part in one cluster. A folder with no `operator.key` can only hold grants."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.coordinator_file = path / "coordinator"
        """Where the coordinators were when a command last reached them."""

    @property
    def is_operator(self) -> bool:
        return (self.path / keys.OPERATOR_KEY).exists()

    @cached_property
    def certificate(self) -> Certificate:
        if not self.is_operator:
            raise SetupError(
                f"there is no {keys.OPERATOR_KEY} in {self.path}",
                hint="give --as the folder that `reknit operator new` made",
            )
        return keys.read_public(self.path / keys.OPERATOR_PUBLIC, Holder.OPERATOR)

    @cached_property
    def _unlocked(self) -> tuple[Ed25519PrivateKey, str]:
        wanted = self.certificate.key_hex
        key, passphrase = keys.read_signing_key(self.path / keys.OPERATOR_KEY)
        if signatures.public_hex(key) != wanted:
            raise SetupError(f"the key and {keys.OPERATOR_PUBLIC} in {self.path} do not match")
        return key, passphrase

    @property
    def key(self) -> Ed25519PrivateKey:
        """The operator's signing key. The first use asks for the passphrase."""
        return self._unlocked[0]

    @property
    def _manifest_file(self) -> Path:
        joined = self.path / MANIFEST
        return joined if self.is_operator or joined.exists() else self.path / _HOLDERS_MANIFEST

    def held(self) -> Chain | None:
        if not self._manifest_file.exists():
            return None
        return read_chain(self._manifest_file).approved()

    def latest(self, given: Chain | None = None) -> Chain:
        """Return the later of this folder's chain and `given`. Raises if they are not in line.

        With no manifest in the folder, `given` is returned unchecked: see `require_known`.
        """
        held = self.held()
        if not (held and given):
            if found := held or given:
                return found
            raise SetupError(
                f"{self.path} has no manifest yet",
                hint="give --manifest FILE to `propose`, or run `reknit join FILE --credentials "
                f"{self.path} --fingerprint F` with the latest manifest",
            )
        if given.rules.origin != held.rules.origin:
            raise SetupError(
                f"that is for another cluster than the one that {self.path} belongs to",
                hint=f"use one folder for each; if the first is gone, remove {self._manifest_file}",
            )
        if held.manifest.extends(given.manifest):
            return held
        if given.manifest.extends(held.manifest):
            return given
        raise Conflict(
            f"the manifests have forked: {self.path} has {_named(held)}, which is not in the line "
            f"of {_named(given)}",
            hint="reknit propose merge --help",
        )

    def knows_cluster_of(self, chain: Chain) -> bool:
        """Say whether the folder holds a manifest of this cluster, or has signed its first.

        Only the first manifest shows every key, so a signature on a later one vouches for nothing.
        Nor does being listed: anyone can list an operator's public file.
        """
        held, origin = self.held(), chain.rules.origin
        return held.rules.origin == origin if held else origin in self.signed_manifests()

    def require_known(self, chain: Chain) -> None:
        """Raise if `chain` would be an operator's first manifest, and nothing vouches for it."""
        if not self.is_operator or self.held() or self.knows_cluster_of(chain):
            return
        raise SetupError(
            f"that manifest is not of the cluster whose founding {self.certificate.name} signed: "
            "someone may have swapped the file"
            if () in self.signed_manifests().values()
            else f"{self.path} has no manifest yet, and nothing to check that one against",
            hint="get the manifest's fingerprint from another operator, and not from the file's "
            f"sender; then run `reknit join FILE --credentials {self.path} --fingerprint F`",
        )

    def keep(self, chain: Chain, *, is_checked: bool = False) -> Chain:
        """Remember an approved chain, unless the folder has a later one. Returns the later.

        `is_checked` says that the caller knows it to be the right cluster's, as by a fingerprint.
        """
        if not is_checked:
            self.require_known(chain)
        if (latest := self.latest(chain)) is chain:
            write_file(self._manifest_file, chain.to_bytes())
        return latest

    def signed_manifests(self) -> dict[str, tuple[str, ...]]:
        """Return the digest of each manifest that this operator signed, with its predecessor's."""
        files = (self.path / "signed").glob("*")
        return {path.name: tuple(path.read_text(errors="replace").split()) for path in files}

    def sign(self, proposal: Proposal) -> Proposal:
        """Add the operator's signature. The caller must have shown the proposal: see `explain`."""
        signed = proposal.with_signatures(signatures.sign(self.key, proposal.signed_bytes))
        if isinstance(signed, Chain):
            previous = signed.previous.digest if signed.previous else ""
            write_file(self.path / "signed" / signed.digest, f"{previous}\n".encode())
        else:
            self._note(signed)
        return signed

    def new_holder_key(self) -> str:
        """Make the key for a grant, and return its public half. An operator's is encrypted."""
        key, passphrase = (
            Ed25519PrivateKey.generate(),
            self._unlocked[1] if self.is_operator else "",
        )
        keys.write_signing_key(self._holder_key_file(signatures.public_hex(key)), key, passphrase)
        return signatures.public_hex(key)

    def token_of(self, proposal: GrantProposal) -> str:
        if not (path := self._holder_key_file(proposal.grant.key)).exists():
            raise SetupError(
                f"the key of this grant is not in {self.path}",
                hint="whoever proposed the grant applies it, from the folder that they gave then",
            )
        token = grant_tokens.mint(proposal.grant, keys.read_signing_key(path)[0])
        self._note(proposal)
        return token

    def grants(self) -> Iterator[Grant]:
        """Yield the grants that were signed or applied here, with the signatures seen then."""
        for path in sorted((self.path / "grants").glob("*.json")):
            with suppress(SetupError):
                if isinstance(found := read_proposal(path), GrantProposal):
                    yield found.grant

    def _note(self, proposal: GrantProposal) -> None:
        """Record a grant. A copy with fewer signatures takes none from the record."""
        path = self.path / "grants" / f"{proposal.grant.id}.json"
        with suppress(SetupError):
            proposal = proposal.with_signatures(read_proposal(path).signatures)
        write_file(path, proposal.to_bytes())

    def _holder_key_file(self, public_hex: str) -> Path:
        return self.path / "grants" / f"{public_hex[:32]}.key"


def read_proposal(path: Path) -> Proposal:
    content = read_file(path, "the file")
    try:
        return proposals.parse(content, "the file")
    except SetupError as error:
        hint = "give a file that `reknit found`, `propose` or `govern` wrote, as it was written"
        raise SetupError(f"{path}: {error}", **{"hint": hint} | error.details) from None


def read_chain(path: Path) -> Chain:
    if isinstance(found := read_proposal(path), GrantProposal):
        raise SetupError(f"{path} is a grant, and this takes a manifest")
    return found


def _named(chain: Chain) -> str:
    return f"manifest {chain.manifest.number} ({fingerprint_text(chain.digest)[:11]})"
