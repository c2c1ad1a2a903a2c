"""Decides what a caller may do. This module is pure: it has no token, clock or I/O.

`Tokens.authenticate` turns a credential into a `Principal`, and every decision about names is then
made here. Prefixes are percent-encoded, as tokens hold them.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TypeAlias
from urllib.parse import quote, unquote

from reknit_cluster.errors import Forbidden
from reknit_cluster.model.manifest import Manifest


class Operation(StrEnum):
    READ = "read"
    WRITE = "write"
    ADMIN = "admin"
    GRANT = "grant"
    STATUS = "status"


Right: TypeAlias = tuple[Operation, str]
"""An operation, on the names that start with a prefix."""

ALL_RIGHTS = ((Operation.READ, ""), (Operation.WRITE, ""), (Operation.ADMIN, ""))


@dataclass(frozen=True)
class Principal:
    """An authenticated caller: the ids, rights and expiry that were read from its token."""

    lineage: tuple[str, ...]
    """The ids of the root token, of each token derived on the way, and last the caller's own."""
    prefixes: Mapping[Operation, tuple[str, ...]]
    """For each operation, the percent-encoded name prefixes on which the caller may perform it."""
    expires_at: float
    subject: str = ""
    """Whom the operators' grant names. Empty for a token from an admin's token key."""
    brief_prefixes: Mapping[Operation, tuple[str, ...]] = field(default_factory=dict)
    """If the caller's grant is brief enough to open a guard, the prefixes that the grant names."""

    @property
    def id(self) -> str:
        return self.lineage[-1]

    def may(self, operation: Operation, name: str = "") -> bool:
        """Say whether the operation is allowed on `name`, and on every name under it."""
        return quote(name).startswith(self.prefixes.get(operation, ()))

    def require(self, operation: Operation, name: str = "") -> "Principal":
        """Return this principal if it may perform the operation on `name`. Else raise Forbidden."""
        if not self.may(operation, name):
            raise Forbidden(f"the token has no {operation} right on {name or 'everything'!r}")
        return self

    def may_pass(self, manifest: Manifest, operation: Operation, name: str) -> bool:
        """Say whether the guards over a name, if any, let the caller read it or destroy it.

        The grant must name the secret, or a prefix of it that lies inside all of those guards.
        """
        if not manifest.is_guarded(name):
            return True
        inner, encoded = quote(innermost_guard(manifest, name)), quote(name)
        named = self.brief_prefixes.get(operation, ())
        return any(prefix.startswith(inner) and encoded.startswith(prefix) for prefix in named)

    def may_destroy(self, manifest: Manifest, name: str) -> bool:
        return self.may(Operation.WRITE, name) and self.may_pass(manifest, Operation.WRITE, name)

    def require_pass(self, manifest: Manifest, operation: Operation, name: str) -> None:
        if not self.may_pass(manifest, operation, name):
            act = "reading" if operation is Operation.READ else "destroying"
            guard = innermost_guard(manifest, name)
            raise Forbidden(
                f"{name!r} is under the guard {guard!r}: {act} it takes a grant from the operators "
                f"that lasts at most an hour, to {operation} a prefix inside the guard",
                hint=f"reknit propose grant --{operation} NAME --ttl 1h ...",
            )

    def allowed_under(self, operation: Operation, prefix: str) -> list[str]:
        """Return the prefixes within `prefix` that the caller may act on, sorted and disjoint."""
        own = map(unquote, self.prefixes.get(operation, ()))
        found: list[str] = []
        for candidate in sorted({prefix, *(text for text in own if text.startswith(prefix))}):
            if not candidate.startswith(tuple(found)) and self.may(operation, candidate):
                found.append(candidate)
        return found


def innermost_guard(manifest: Manifest, name: str) -> str:
    return max((guard for guard in manifest.guards if name.startswith(guard)), key=len)


def lie_under(prefixes: Iterable[str], wider: Iterable[str]) -> bool:
    """Say whether each of the prefixes starts with one of the wider ones."""
    starts = tuple(wider)
    return all(prefix.startswith(starts) for prefix in prefixes)
