"""Proposals: manifests and grants that are gathering signatures, and the files that carry them."""

import json
from dataclasses import dataclass, replace
from typing import ClassVar

from reknit_cluster.errors import SetupError
from reknit_cluster.governance.chain import Chain, shortfall
from reknit_cluster.governance.grants import Grant
from reknit_cluster.governance.signatures import Kind, Signatures, parsing
from reknit_cluster.model.governance import Quorum
from reknit_cluster.model.manifest import GOVERNED_FORMAT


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
