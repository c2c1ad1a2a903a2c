"""Statements: policies, auth methods, providers, roles, secret ids, leases and cut-offs.

A quorum of nodes signs each statement, and each of those nodes has checked the writer's token. A
statement never changes. An edit or a removal is a new statement of the same kind and name with a
higher number, and every service keeps only the highest that it has seen.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import StrEnum
from functools import cached_property
from typing import Any

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest
from reknit_cluster.governance.signatures import canonical, digest_of
from reknit_cluster.model.manifest import SIGNED_FORMAT, Manifest
from reknit_cluster.signin.policies import Policy
from reknit_cluster.signin.terms import Terms

Rights = Mapping[str, Sequence[str]]
"""Percent-encoded prefixes, for each of `RIGHTS`."""
RIGHTS = ("read", "write", "grant")
_GOVERNED_FROM = 10**9


class Kind(StrEnum):
    """What a statement is about, which also fixes the form of its name."""

    POLICY = "policy"
    METHOD = "method"
    """An auth method, named by its mount under `auth/`."""
    PROVIDER = "provider"
    """A method's issuer of JWTs. Its name, like those of the next two, comes from `child_name`."""
    ROLE = "role"
    SECRET_ID = "secret-id"
    LEASE = "lease"
    """A token's renewal, named by the token's id. The number is the time at which the lease ends.
    A removal is the holder's revocation of the token."""
    CUTOFF = "cutoff"
    """Ends every login of the subject that it is named by, up to the time that is its number."""


@dataclass(frozen=True, eq=False)
class Statement:
    """One statement. Its signatures are unchecked until `NodeKeys` has looked at them."""

    kind: Kind
    name: str
    number: int
    since: int
    """The number of the statement that created the thing, or created it again after a removal."""
    origin: str
    """As in `Governance`. Empty if the writer's token came from an admin's token key."""
    era: int
    """The manifest's era when the statement was written: see `node_keys.era_after`."""
    writer: Sequence[str]
    """The lineage of the writer's token."""
    subject: str
    """The subject of the writer's token."""
    reach: Sequence[str]
    """The encoded prefixes on which the writer has the right `grant`."""
    rights: Rights
    """What the writer could give away. No login that rests on this statement gets more."""
    written_at: int
    expires_at: int
    """When the statement stops mattering, and may be dropped. 0 for never."""
    is_removal: bool
    terms: Terms
    signatures: bytes = field(default=b"", compare=False)

    @classmethod
    def parse(cls, body: bytes, signatures: bytes = b"") -> "Statement":
        """Raises BadRequest unless `body` is exactly what a statement would encode to."""
        try:
            if len(body) > limits.STATEMENT_BYTES_MAX:
                raise ValueError(len(body))
            given = json.loads(body)
            statement = cls(
                Kind(given["kind"]),
                str(given["name"]),
                _number(given["number"]),
                _number(given["since"]),
                str(given["origin"]),
                _number(given["era"]),
                [str(each) for each in given["writer"]],
                str(given["subject"]),
                [str(each) for each in given["reach"]],
                {right: list(map(str, each)) for right, each in given["rights"].items()},
                _number(given["written_at"]),
                _number(given["expires_at"]),
                bool(given["is_removal"]),
                dict(given["terms"]),
                signatures,
            )
            statement.name.encode()  # Fails on a lone surrogate, which SQLite could not store.
            if statement.body == body:
                return statement
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
            pass
        raise BadRequest("the statement is malformed or too long, or needs a newer reknit")

    @cached_property
    def body(self) -> bytes:
        return canonical({each.name: getattr(self, each.name) for each in fields(self)[:-1]})

    def signed_bytes(self, manifest: Manifest) -> bytes:
        return f"reknit 2 statement\0{manifest.cluster}\0".encode() + self.body

    @cached_property
    def rank(self) -> tuple[Any, ...]:
        """Of two statements of one name, the one with the higher rank holds.

        Of two with the same number, that of the wider admin holds, then a removal, then the later.
        A lease's origin does not count, or the operators' renewal could undo a revocation.
        """
        is_governed = bool(self.origin) and self.kind is not Kind.LEASE
        # A reach that holds another has a shorter prefix where the two first differ, or one more.
        width = tuple(-size for size in sorted(map(len, self.reach or [""])))
        ties = width, self.is_removal, self.written_at, digest_of(self.body)
        return self.era, is_governed, self.number, *ties

    def counts(self, manifest: Manifest, now: float) -> bool:
        is_present = self.era == manifest.era and has_origin(manifest, self.origin, now)
        return is_present and not 0 < self.expires_at <= now

    def child_name(self, name: str = "") -> str:
        """Name something of this auth method's, which a later method of its name will not have."""
        return f"{self.name}/{self.since}/{name}"

    @cached_property
    def policy(self) -> Policy:
        return Policy(self.terms["rules"], self.terms["mounts"])


def following(new: Statement, old: Statement | None, manifest: Manifest, now: float) -> Statement:
    """Return `new` with the `number`, `since`, `rights` and expiry that it must have after `old`.

    `new` comes with its writer's rights, and with the expiry that the writer asks for.
    """
    is_same_line = old is not None and (old.origin, old.era) == (new.origin, new.era)
    is_live = old is not None and old.counts(manifest, now) and not old.is_removal
    # The operators' numbers start afresh, and far from those of the admin, whose keys they replace.
    number = old.number + 1 if old and is_same_line else 1 + _GOVERNED_FROM * bool(new.origin)
    # An edit of a role or an auth method keeps the fields that it does not name. So it keeps the
    # rights too: a wider admin who changes one field must not widen what a narrower one wrote.
    is_edit = is_same_line and is_live and new.kind in (Kind.ROLE, Kind.METHOD)
    return replace(
        new,
        number=number,
        since=old.since if old and is_live else number,
        rights=old.rights if old and (is_edit or new.is_removal) else new.rights,
        # A removal lasts as long as what it removes.
        expires_at=old.expires_at if old and new.is_removal else new.expires_at,
    )


def lease_account(lineage: Sequence[str], is_login: bool) -> str:
    """Return the token that a lease counts against: a login, or else a child of a root token."""
    return lineage[0] if is_login else lineage[:2][-1]


def has_origin(manifest: Manifest, origin: str, now: float) -> bool:
    """Say whether an origin counts. What an admin's tokens wrote ends with a conversion."""
    if origin:
        return manifest.governance is not None and origin == manifest.governance.origin
    return manifest.takes_old_keys(now)


def require_upgraded(manifest: Manifest) -> None:
    if manifest.payload_format < SIGNED_FORMAT:
        raise BadRequest(
            "policies and logins need every service to know them: "
            "upgrade every service, and then run `reknit upgrade`"
        )


def common_prefixes(*lists: Sequence[str]) -> list[str]:
    """Return the fewest prefixes that cover the names which every one of the lists covers."""
    found: list[str] = []
    for prefix in sorted({prefix for each in lists for prefix in each}):
        if all(prefix.startswith(tuple(each)) for each in lists):
            found += [] if prefix.startswith(tuple(found)) else [prefix]
    return found


def _number(value: Any) -> int:
    if not 0 <= (number := int(value)) <= limits.LAST_DATE_S:
        raise ValueError(value)
    return number
