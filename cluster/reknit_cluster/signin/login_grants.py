"""A login's grant: the nodes' word that one key may use these policies, as this subject.

Each node works the grant out for itself from the role, so all honest nodes sign the same bytes. The
holder of the key then makes a token from it, as from the operators' grant.
"""

import json
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import NamedTuple
from urllib.parse import quote, unquote

from reknit_cluster.governance.signatures import canonical, digest_of
from reknit_cluster.limits import LAST_DATE_S
from reknit_cluster.model import token_ids
from reknit_cluster.model.manifest import Manifest
from reknit_cluster.signin.statements import Statement

ORPHAN = "token"
"""The `method` of a token that someone with the right `grant` made, and that has no parent."""


class Lease(NamedTuple):
    """The terms on which a token is renewed. Renewals never take it past its expiry."""

    starts_at: int
    ttl_s: int
    """How long the first lease lasts, and a renewal by default. 0 if the token has no lease."""
    is_periodic: bool
    """Whether a renewal is always for `ttl_s`."""


@dataclass(frozen=True, eq=False)
class LoginGrant:
    """What a login was given. Its signatures are unchecked until `NodeKeys` has looked at them."""

    subject: str
    method: str
    """The auth method's mount."""
    method_since: int
    """The method's `Statement.since`. The token dies when that method is removed."""
    role: str
    """The role's name, which is also the token's name."""
    role_since: int
    secret_id: str
    """For an AppRole login with a secret id that counts its uses, that id's accessor."""
    policies: tuple[str, ...]
    read: tuple[str, ...]
    """The encoded prefixes beyond which no policy lets this login read. `write` is the same."""
    write: tuple[str, ...]
    lease: Lease
    expires_at: int
    is_governed: bool
    """Whether operators' grants wrote every statement behind the login."""
    key: bytes
    """The holder's Ed25519 public key."""
    signatures: bytes = field(default=b"", compare=False)

    @cached_property
    def body(self) -> bytes:
        """The grant as a token holds it. Every request carries this, so it has no field names."""
        return self.key + canonical([getattr(self, each.name) for each in fields(self)[:-2]])

    @classmethod
    def unpacked(cls, body: bytes, signatures: bytes) -> "LoginGrant":
        """Raises any error unless `body` is exactly what a grant would encode to."""
        subject, method, since, role, role_since, secret_id, *rest = json.loads(body[32:])
        policies, read, write, (starts_at, ttl_s, is_periodic), expires_at, is_governed = rest
        grant = cls(
            str(subject),
            str(method),
            int(since),
            str(role),
            int(role_since),
            str(secret_id),
            tuple(map(str, policies)),
            tuple(map(str, read)),
            tuple(map(str, write)),
            Lease(int(starts_at), int(ttl_s), bool(is_periodic)),
            int(expires_at),
            bool(is_governed),
            body[:32],
            signatures,
        )
        # A prefix goes into the text of a block, so it must not hold a quote or a line break.
        is_encoded = all(each == quote(unquote(each)) for each in (*grant.read, *grant.write))
        is_in_range = 0 < grant.expires_at <= LAST_DATE_S and grant.lease.ttl_s > 0
        if not (grant.body == body and grant.policies and is_encoded and is_in_range):
            raise ValueError("the login's grant is malformed")
        return grant

    def origin(self, manifest: Manifest) -> str:
        """Return the origin to check the grant under. A governed grant is never taken for less."""
        if not self.is_governed:
            return ""
        return manifest.governance.origin if manifest.governance else "unknown"

    def signed_bytes(self, manifest: Manifest) -> bytes:
        context = manifest.cluster, self.origin(manifest), str(manifest.era)
        return "\0".join(["reknit 2 login", *context, ""]).encode() + self.body

    @cached_property
    def dated_id(self) -> str:
        """The id of every token that the holder makes from this grant, with its expiry."""
        return token_ids.dated(digest_of(self.body), self.expires_at)

    @property
    def id(self) -> str:
        return token_ids.plain(self.dated_id)

    @property
    def role_name(self) -> str:
        """The name of the role's statement."""
        return f"{self.method}/{self.method_since}/{self.role}"

    @property
    def secret_id_name(self) -> str:
        """The name of the secret id's statement, if the login was counted against one."""
        return f"{self.method}/{self.method_since}/{self.secret_id}"

    def is_from(self, method: Statement | None) -> bool:
        return method is not None and method.since == self.method_since
