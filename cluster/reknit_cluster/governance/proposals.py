"""Proposals: manifests and grants that are gathering signatures, and the files that carry them."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import ClassVar

from reknit_cluster import limits
from reknit_cluster.errors import SetupError
from reknit_cluster.governance.chain import Chain, shortfall
from reknit_cluster.governance.grants import Grant
from reknit_cluster.governance.signatures import Kind, Signatures, parsing
from reknit_cluster.governance.succession import governance_of
from reknit_cluster.model.governance import Governance, Quorum
from reknit_cluster.model.manifest import GOVERNED_FORMAT, Manifest

_SIGNATURE_BYTES = 200  # A key and its signature, in JSON.


@dataclass(frozen=True)
class GrantProposal:
    """A grant, with the cluster's manifests, so that an operator who is offline can judge it."""

    kind: ClassVar = Kind.GRANT
    grant: Grant
    chain: Chain

    @property
    def digest(self) -> str:
        return self.grant.digest

    @property
    def signed_bytes(self) -> bytes:
        return self.grant.signed_bytes

    @property
    def signatures(self) -> Signatures:
        return self.grant.signatures

    @property
    def deciders(self) -> list[Quorum]:
        return [self.chain.rules.quorum]

    @property
    def has_its_signatures(self) -> bool:
        return self.grant.is_approved_by(self.chain.rules)

    def with_signatures(self, more: Signatures) -> "GrantProposal":
        """Add the good signatures. Only present operators' are kept, so that a token is short."""
        grant, keys = self.grant.with_signatures(more), self.chain.rules.keys
        listed = {key: text for key, text in grant.signatures.items() if key in keys}
        return replace(self, grant=replace(grant, signatures=listed))

    def to_bytes(self) -> bytes:
        document = {
            "format": GOVERNED_FORMAT,
            "kind": self.kind,
            "grant": self.grant.body,
            "signatures": self.signatures,
            "manifest": self.chain.to_json(),
        }
        return json.dumps(document, indent=1).encode() + b"\n"


Proposal = Chain | GrantProposal


def parse(content: bytes, what: str = "the proposal") -> Proposal:
    """Check a proposal of either kind, and drop any signature that is bad. Raises SetupError."""
    with parsing(what):
        document = json.loads(content)
        if document["kind"] == Kind.MANIFEST:
            return Chain.from_json(document)
        grant = Grant.from_json(document["grant"], document["signatures"])
        if (document["format"], document["kind"], grant.kind) != (
            GOVERNED_FORMAT,
            *[Kind.GRANT] * 2,
        ):
            raise ValueError(grant.kind)
        chain = Chain.from_json(document["manifest"]).approved()
    if not grant.is_for(chain.manifest):
        raise SetupError(f"{what} is a grant for another cluster than its manifest's")
    return GrantProposal(grant, chain).with_signatures({})


def id_of(proposal: Proposal) -> str:
    """Return the short name of a proposal. For a grant, it is also the id of the token."""
    return proposal.digest[:24]


def still_needed(proposal: Proposal) -> str:
    """Say whose signatures a proposal lacks, or return "" if it is approved."""
    return shortfall(proposal.deciders, proposal.signatures)


def merged(kept: Proposal, other: Proposal, now: float) -> Proposal:
    """Join two copies of one proposal, so that `other` takes nothing away from `kept`."""
    if isinstance(kept, GrantProposal) and isinstance(other, GrantProposal):
        chain = max(kept.chain, other.chain, key=lambda each: each.manifest.number)
        return replace(kept, chain=chain).with_signatures(other.signatures)
    assert isinstance(kept, Chain)
    assert isinstance(other, Chain)
    rivals: dict[str, Chain] = {}
    for rival in (*kept.rivals, *other.rivals):
        if rival.digest in kept.rules.supersedes:
            with suppress(SetupError):
                rivals.setdefault(rival.digest, rival.approved())
    document = replace(kept, rivals=tuple(rivals.values()), grants=()).to_json()
    document["certificates"] = other.to_json()["certificates"] | document["certificates"]
    joined = Chain.from_json(document).with_signatures(other.signatures)
    grants = with_grants(joined, (*kept.grants, *other.grants), now).grants
    # Room is counted for every signature, so that a grant which gains one pushes no other out.
    signature_bytes = _SIGNATURE_BYTES * len(_keys_of(joined))
    sizes = accumulate(len(grant.signed_bytes) + signature_bytes for grant in grants)
    return replace(joined, grants=grants[: sum(s <= limits.MANIFEST_BYTES_MAX for s in sizes)])


def with_grants(proposal: Chain, more: Iterable[Grant], now: float) -> Chain:
    """Return the proposal, listing those of its own grants and of `more` that it bears on.

    Each grant is judged by the signatures of all its copies.
    """
    keys, known = _keys_of(proposal), dict[str, Grant]()
    for grant in (*proposal.grants, *more):
        listed = {key: grant.signatures[key] for key in sorted(keys & grant.signatures.keys())}
        if grant.kind is Kind.GRANT:
            earlier = known.get(grant.digest) or replace(grant, signatures={})
            known[grant.digest] = earlier.with_signatures(listed)

    def bears_on(grant: Grant) -> bool:
        return any(
            effect(grant, before, proposal.rules, now)
            for before in proposal.replaced
            for effect in (would_end, would_start, outlives_its_holder)
        )

    return replace(proposal, grants=tuple(filter(bears_on, known.values())))


def changes_who_decides(proposal: Chain) -> bool:
    """Say whether the operators or the threshold change, without which no grant is affected."""
    return any(governance_of(each).quorum != proposal.rules.quorum for each in proposal.replaced)


def would_end(grant: Grant, before: Manifest, after: Governance, now: float) -> bool:
    is_live = grant.is_for(before) and grant.is_approved_by(governance_of(before))
    return is_live and now < grant.expires_at and not grant.is_approved_by(after)


def would_start(grant: Grant, before: Manifest, after: Governance, now: float) -> bool:
    """Say whether a grant that has ended, or was only partly signed, comes into force."""
    is_idle = grant.is_for(before) and not grant.is_approved_by(governance_of(before))
    return is_idle and now < grant.expires_at and grant.is_approved_by(after)


def outlives_its_holder(grant: Grant, before: Manifest, after: Governance, now: float) -> bool:
    """Say whether a grant goes on, though its subject is an operator whose key is removed."""
    operator = governance_of(before).operators.get(grant.subject)
    is_live = grant.is_for(before) and now < grant.expires_at and grant.is_approved_by(after)
    return is_live and operator is not None and operator.key not in after.keys


def _keys_of(proposal: Chain) -> set[str]:
    return {key for quorum in proposal.deciders for key in quorum.operators.values()}
