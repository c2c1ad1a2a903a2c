"""A governed cluster's manifests, from the first to the latest, each with its signatures.

Each manifest names the digest of the one before it. As with the root of The Update Framework, it
needs the threshold of the previous manifest's operators, and the threshold of its own. A chain
whose last manifest still lacks signatures is a proposal.

A chain proves only that its manifests follow from its first one. Whoever takes a chain must also
know that it is the right one: by a fingerprint, or because it extends the manifest already held.
"""

import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from reknit_cluster import limits
from reknit_cluster.errors import SetupError
from reknit_cluster.governance import succession
from reknit_cluster.governance.certificates import Certificate
from reknit_cluster.governance.grants import Grant
from reknit_cluster.governance.signatures import (
    Kind,
    Signatures,
    canonical,
    digest_of,
    parsing,
    statement,
    valid,
)
from reknit_cluster.governance.succession import governance_of
from reknit_cluster.model.governance import Governance, Quorum
from reknit_cluster.model.manifest import GOVERNED_FORMAT, Manifest


class Entry(NamedTuple):
    """One manifest of a chain."""

    manifest: Manifest
    body: dict[str, Any]
    """The manifest as it is signed."""
    signatures: Signatures
    """The good signatures of those who decide on the manifest."""


@dataclass(frozen=True)
class Chain:
    """A checked line of manifests. All are approved, except perhaps the last."""

    kind: ClassVar = Kind.MANIFEST
    entries: tuple[Entry, ...]
    admin_signature: str = ""
    """In a converted cluster, the old admin key's signature on the first manifest, in hex."""
    rivals: tuple["Chain", ...] = ()
    """In a proposal that ends a fork, the chains that it supersedes, for operators to see."""
    grants: tuple[Grant, ...] = ()
    """In a proposal that changes the operators, the known grants that it bears on. Nobody signs
    this list, so it may lack any."""

    @classmethod
    def parse(cls, document: bytes) -> "Chain":
        """Parse a chain from a file, or a proposal. Raises SetupError."""
        with parsing("the manifest"):
            return cls.from_json(json.loads(document))

    @classmethod
    def from_peer(cls, document: bytes, is_ours: Callable[["Chain"], bool]) -> "Chain":
        """Parse an approved chain, and drop all that is not signed. Raises SetupError.

        `is_ours` is given the first manifest alone. The checks that take time come only after
        that, and after the signatures, so that a stranger's chain costs little.
        """
        with parsing("the manifest"):
            chain = cls._linked(json.loads(document), is_ours).approved()
            succession.require_usable(chain.manifest, chain.previous)
        return chain

    @classmethod
    def from_json(cls, document: Any) -> "Chain":
        """Raises SetupError, or whatever `parsing` takes for damage."""
        chain = cls._linked(document, lambda _: True)
        succession.require_usable(chain.manifest, chain.previous)
        listed = document["rivals"][: limits.RIVALS_MAX]
        rivals = (cls.from_json(each | {"rivals": []}) for each in listed)
        grants = (Grant.from_json(each["grant"], each["signatures"]) for each in document["grants"])
        return replace(chain, rivals=tuple(rivals), grants=tuple(grants))

    @classmethod
    def _linked(cls, document: Any, is_ours: Callable[["Chain"], bool]) -> "Chain":
        if (document["format"], document["kind"]) != (GOVERNED_FORMAT, cls.kind):
            raise ValueError(document["kind"])
        first, *later = document["manifests"]
        pool = dict(document["certificates"])
        chain = cls(())._then(first["manifest"], first["signatures"], pool)
        signed = replace(chain, admin_signature=bytes.fromhex(document["admin_signature"]).hex())
        if chain.awaits_admin and not signed.awaits_admin:
            chain = signed
        if not is_ours(chain):
            raise SetupError("the manifest is from another cluster")
        for entry in later:
            chain = chain._then(entry["manifest"], entry["signatures"], pool)
        return chain

    def to_json(self) -> dict[str, Any]:
        """Only the last two manifests need their certificates, which keeps a long chain small."""
        pool, last_two = self.rules.certificates, self.entries[-2:]
        listed = (f for entry in last_two for f in governance_of(entry.manifest).fingerprints)
        return {
            "format": GOVERNED_FORMAT,
            "kind": self.kind,
            "manifests": [{"manifest": e.body, "signatures": e.signatures} for e in self.entries],
            "admin_signature": self.admin_signature,
            "certificates": {each: pool[each] for each in listed if each in pool},
            "rivals": [rival.to_json() for rival in self.rivals],
            "grants": [{"grant": g.body, "signatures": g.signatures} for g in self.grants],
        }

    def to_bytes(self) -> bytes:
        return json.dumps(self.to_json(), indent=1).encode() + b"\n"

    @property
    def manifest(self) -> Manifest:
        return self.entries[-1].manifest

    @property
    def rules(self) -> Governance:
        return governance_of(self.manifest)

    @property
    def previous(self) -> Manifest | None:
        return self.entries[-2].manifest if len(self.entries) > 1 else None

    @property
    def digest(self) -> str:
        return self.manifest.digest

    @property
    def signed_bytes(self) -> bytes:
        return statement(Kind.MANIFEST, self.entries[-1].body)

    @property
    def signatures(self) -> Signatures:
        return self.entries[-1].signatures

    @property
    def authority(self) -> str:
        """The certificate authority that the cluster had before it was converted, if it was."""
        conversion = governance_of(self.entries[0].manifest).conversion
        return conversion.authority if conversion else ""

    @property
    def deciders(self) -> list[Quorum]:
        """Each set of operators whose threshold the last manifest needs."""
        return _deciders(self.previous, self.rules)

    @property
    def has_its_signatures(self) -> bool:
        """Whether the operators have approved the last manifest."""
        return not any(quorum.lacks(self.signatures) for quorum in self.deciders)

    @property
    def awaits_admin(self) -> bool:
        """Whether the last manifest converts a cluster whose admin has yet to agree."""
        if self.previous or not self.authority:
            return False
        with suppress(InvalidSignature, UnsupportedAlgorithm, ValueError, x509.InvalidVersion):
            key = x509.load_pem_x509_certificate(self.authority.encode()).public_key()
            if isinstance(key, ec.EllipticCurvePublicKey):
                signature = bytes.fromhex(self.admin_signature)
                key.verify(signature, self.signed_bytes, ec.ECDSA(hashes.SHA256()))
                return False
        return True

    def approved(self) -> "Chain":
        """Return the chain as services keep it. Raises SetupError while it is only a proposal."""
        if not self.has_its_signatures:
            lacking = shortfall(self.deciders, self.signatures)
            raise SetupError(
                f"manifest {self.manifest.number} still needs {lacking}",
                hint="each of those operators runs `reknit approve` on it",
            )
        if self.awaits_admin:
            raise SetupError(
                "the cluster's admin has not yet applied this conversion",
                hint="the admin runs `reknit apply FILE --dir FOLDER`",
            )
        return replace(self, rivals=(), grants=())

    @property
    def replaced(self) -> list[Manifest]:
        """The manifests whose place the last one takes: the previous one, and any rivals."""
        earlier = [self.previous] if self.previous else []
        return earlier + [rival.manifest for rival in self.rivals]

    def before_last(self) -> "Chain":
        """Return the approved chain that a proposal builds on."""
        base = Chain(self.entries[:-1], self.admin_signature)
        succession.require_usable(base.manifest, base.previous)
        return base

    def with_signatures(self, more: Signatures) -> "Chain":
        """Add the good signatures to the last manifest."""
        document = self.to_json()
        document["manifests"][-1]["signatures"] = {
            **self.signatures,
            **valid(more, self.signed_bytes),
        }
        return Chain.from_json(document)

    def proposing(
        self, manifest: Manifest, new: Iterable[Certificate] = (), rivals: Iterable["Chain"] = ()
    ) -> "Chain":
        """Return the proposal that `manifest` comes next. On an empty chain, it comes first."""
        pool, rivals = {each.fingerprint: each.pem for each in new}, tuple(rivals)
        rules = replace(
            governance_of(manifest), supersedes={r.digest: r.rules.quorum for r in rivals}
        )
        manifest = replace(manifest, governance=rules)
        if self.entries:
            pool = {**self.rules.certificates, **pool}
            manifest = replace(manifest, number=self.manifest.number + 1, history=(self.digest,))
        proposal = self._then(json.loads(canonical(manifest.to_json())), {}, pool)
        succession.require_usable(proposal.manifest, proposal.previous)
        if len(proposal.to_bytes()) > limits.CHAIN_BYTES_MAX:
            raise SetupError("the cluster's manifests would be too long to pass between services")
        return replace(proposal, rivals=rivals)

    def _then(self, body: Any, signatures: Signatures, pool: Mapping[str, str]) -> "Chain":
        """Check one more manifest, and return the longer chain."""
        if len(signed_bytes := statement(Kind.MANIFEST, body)) > limits.MANIFEST_BYTES_MAX:
            raise SetupError("the manifest is too long")
        manifest = Manifest.from_json(body)
        # Anything that parsing skipped or changed would be signed without having been shown.
        if canonical(manifest.to_json()) != canonical(body):
            raise ValueError("the manifest has an unknown field")
        succession.require_well_formed(manifest)
        rules, digest = governance_of(manifest), digest_of(signed_bytes)
        deciders = _deciders(self.manifest if self.entries else None, rules)
        keys = {key for quorum in deciders for key in quorum.operators.values()}
        signatures = valid(
            {k: signatures[k] for k in sorted(keys & signatures.keys())}, signed_bytes
        )
        origin, superseded, history = digest, {}, manifest.history
        if self.entries:
            succession.require_successor(self.approved().manifest, manifest)
            origin, superseded = self.rules.origin, dict(self.rules.superseded)
            history = (self.digest, *(self.manifest.history or ()))
        else:
            succession.require_first(manifest)
        superseded |= rules.supersedes
        rules = replace(rules, origin=origin, superseded=superseded, certificates=pool)
        manifest = replace(manifest, governance=rules, history=history, digest=digest)
        return Chain((*self.entries, Entry(manifest, body, signatures)), self.admin_signature)


def is_chain(document: bytes) -> bool:
    """Tell a governed cluster's manifest from one of format 1, without checking either."""
    with suppress(ValueError, TypeError, RecursionError):
        return "manifests" in json.loads(document)
    return False


def _deciders(previous: Manifest | None, rules: Governance) -> list[Quorum]:
    earlier = [governance_of(previous).quorum] if previous else []
    return [*earlier, rules.quorum, *rules.supersedes.values()]


def shortfall(deciders: Iterable[Quorum], signatures: Signatures) -> str:
    """Say who must still sign, as in `1 more signature from among alice, bob`."""
    parts: dict[str, None] = {}
    for quorum in deciders:
        if count := quorum.lacks(signatures):
            names = sorted(name for name, key in quorum.operators.items() if key not in signatures)
            parts[f"{count} more signature{'s' * (count > 1)} from among {', '.join(names)}"] = None
    return ", and ".join(parts)
