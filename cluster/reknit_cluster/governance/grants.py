"""Grants: the operators' word that one key may do these things, as this subject, for this time.

The holder of that key makes a token from the grant: see `reknit_cluster.auth.tokens`.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from blake3 import blake3

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest
from reknit_cluster.governance.signatures import (
    Kind,
    Signatures,
    canonical,
    digest_of,
    statement,
    valid,
)
from reknit_cluster.model.governance import Governance
from reknit_cluster.model.manifest import Manifest
from reknit_cluster.model.names import normalise_fragment

RIGHTS = ("read", "write", "admin", "grant")
_TERMS = ("kind", "subject", "rights", "starts_at", "expires_at", "move")


class MoveTerms(NamedTuple):
    """The one move that a grant allows. The fields are those of a `MoveOrder`."""

    source: str
    destination: str
    prefix: str
    schemes: Mapping[str, str]

    @property
    def digest(self) -> str:
        """The text by which a token is narrowed to this move."""
        terms = [self.source, self.destination, self.prefix, sorted(self.schemes.items())]
        return blake3(json.dumps(terms).encode(), derive_key_context="reknit 1 move").hexdigest()


@dataclass(frozen=True, eq=False)
class Grant:
    """A grant, with the signatures that it has. Those are unchecked until `signers` is read."""

    kind: Kind
    cluster: str
    origin: str
    """As in `Governance`."""
    subject: str
    key: str
    """The holder's Ed25519 public key, in hex."""
    rights: Mapping[str, tuple[str, ...]]
    """For some of `RIGHTS`, the prefixes of the names on which the holder has it."""
    starts_at: int
    expires_at: int
    move: MoveTerms | None = None
    signatures: Signatures = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.@/-]{0,63}", self.subject):
            raise BadRequest("a subject is up to 64 letters, digits and any of _.@/-")
        if not 0 <= self.starts_at < self.expires_at <= limits.LAST_DATE_S:
            raise BadRequest("a grant must end after it starts")
        if self.expires_at - self.starts_at > limits.TOKEN_TTL_MAX_S:
            raise BadRequest(f"a grant lasts at most {limits.TOKEN_TTL_MAX_S // limits.DAY_S} days")
        prefixes = [prefix for each in self.rights.values() for prefix in each]
        if not prefixes:
            raise BadRequest(
                'a grant needs a prefix to read, write or administer; "" is every name'
            )
        prefixes += [self.move.prefix] if self.move else []
        hashes = f"{self.cluster} {self.origin} {self.key}"
        if (
            self.kind not in (Kind.GRANT, Kind.REVOCATION)
            or not self.rights.keys() <= set(RIGHTS)
            or not re.fullmatch("[0-9a-f]{16} [0-9a-f]{64} [0-9a-f]{64}", hashes)
            or any(normalise_fragment(prefix, "prefix") != prefix for prefix in prefixes)
        ):
            raise BadRequest("the grant is malformed")

    @classmethod
    def from_json(cls, body: Any, signatures: Signatures) -> "Grant":
        """Raises whatever `signatures.parsing` takes for damage."""
        move = None
        if terms := body["move"]:
            schemes = {old: str(new) for old, new in terms["schemes"].items()}
            move = MoveTerms(
                str(terms["source"]), str(terms["destination"]), str(terms["prefix"]), schemes
            )
        grant = cls(
            Kind(body["kind"]),
            str(body["cluster"]),
            str(body["origin"]),
            str(body["subject"]),
            str(body["key"]),
            {right: tuple(map(str, each)) for right, each in body["rights"].items()},
            int(body["starts_at"]),
            int(body["expires_at"]),
            move,
            dict(signatures),
        )
        # Anything that parsing skipped or changed would be signed without having been shown.
        if canonical(grant.body) != canonical(body):
            raise ValueError("the grant has an unknown field")
        return grant

    @cached_property
    def body(self) -> dict[str, Any]:
        plain = ("kind", "cluster", "origin", "subject", "key", "starts_at", "expires_at")
        body = {name: getattr(self, name) for name in plain}
        return body | {"rights": dict(self.rights), "move": self.move and self.move._asdict()}

    @cached_property
    def signed_bytes(self) -> bytes:
        return statement(self.kind, self.body)

    @cached_property
    def digest(self) -> str:
        return digest_of(self.signed_bytes)

    @property
    def id(self) -> str:
        """The id of every token that the holder makes from this grant, however it is signed."""
        return self.digest[:24]

    @cached_property
    def signers(self) -> frozenset[str]:
        return frozenset(valid(self.signatures, self.signed_bytes))

    @property
    def is_brief(self) -> bool:
        """Whether the grant is short enough to let its holder read or destroy under a guard."""
        return self.expires_at - self.starts_at <= limits.GUARDED_GRANT_S

    def with_signatures(self, more: Signatures) -> "Grant":
        """Return the grant with those of its signatures, and of `more`, that are good."""
        good = valid(self.signatures, self.signed_bytes) | valid(more, self.signed_bytes)
        return replace(self, signatures=good)

    def is_for(self, manifest: Manifest) -> bool:
        rules = manifest.governance
        return rules is not None and (self.cluster, self.origin) == (manifest.cluster, rules.origin)

    def is_approved_by(self, rules: Governance) -> bool:
        """Say whether enough of these operators have signed. One is enough to revoke."""
        if self.kind is Kind.REVOCATION:
            return not self.signers.isdisjoint(rules.keys)
        return not rules.quorum.lacks(self.signers)

    def packed(self) -> tuple[bytes, bytes]:
        """Return the grant as a token holds it: its terms as a JSON list, and the rest as bytes.

        Every request carries the token to each node, and a longer one measurably slows small gets.
        """
        signatures = (key + text for key, text in sorted(self.signatures.items()))
        raw = bytes.fromhex("".join([self.cluster, self.origin, self.key, *signatures]))
        return canonical([self.body[name] for name in _TERMS]), raw

    @classmethod
    def unpacked(cls, terms: bytes, raw: bytes) -> "Grant":
        body = dict(zip(_TERMS, json.loads(terms), strict=True))
        body |= {"cluster": raw[:8].hex(), "origin": raw[8:40].hex(), "key": raw[40:72].hex()}
        pairs = (raw[at : at + 96] for at in range(72, len(raw), 96))
        return cls.from_json(body, {each[:32].hex(): each[32:].hex() for each in pairs})
