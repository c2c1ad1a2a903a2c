"""Decides what a caller may do. This module is pure: it has no token, clock or I/O.

`Tokens.authenticate` turns a credential into a `Principal`, and every decision about names is then
made here. Prefixes are percent-encoded, as tokens hold them.

A token has rights on prefixes, and may also name policies. Both must allow an action on a name.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from math import inf
from typing import TypeAlias
from urllib.parse import quote, unquote

from reknit_cluster.errors import Forbidden
from reknit_cluster.model.manifest import Manifest
from reknit_cluster.signin.login_grants import Lease, LoginGrant
from reknit_cluster.signin.policies import READING, SUDO, WRITING, Acl, Action
from reknit_cluster.signin.statements import RIGHTS, common_prefixes

ADMIN_SUBJECT = "admin"
"""The subject that is shown for a token from an admin's token key."""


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
    """Whom the token's grant names. Empty for a token from an admin's token key."""
    brief_prefixes: Mapping[Operation, tuple[str, ...]] = field(default_factory=dict)
    """If the caller's grant is brief enough to open a guard, the prefixes that the grant names."""
    name: str = ""
    """What the token's maker called it. Unlike the subject, nobody vouches for the name."""
    dated_id: str = ""
    """Only a named token has one: see `token_ids`."""
    own_expires_at: float = inf
    """The token's expiry before it was narrowed for a service."""
    is_governed: bool = False
    """Whether the token rests on the operators' word alone, and not on an admin's token key."""
    login: LoginGrant | None = None
    policies: tuple[tuple[str, ...], ...] = ()
    """The sets of policies that the token and its ancestors name. Each set must allow an action."""
    leases: Mapping[str, Lease] = field(default_factory=dict)
    """By id, the lease of each token in the lineage that has one."""

    # Only nodes and coordinators hold statements, so a client never fills in the fields below.
    acls: tuple[Acl, ...] = ()
    """What each set of `policies` allows."""
    missing_policies: tuple[str, ...] = ()
    """The policies that this service does not hold. Any of them may deny, so nothing is allowed."""
    lease_ends_at: float = inf

    @property
    def id(self) -> str:
        return self.lineage[-1]

    def may(self, operation: Operation, name: str = "") -> bool:
        """Say whether the operation is allowed on `name`, and on every name under it.

        Policies allow an action on one name at a time, and never this much: see `can`.
        """
        if self.acls and operation is not Operation.STATUS:
            return False
        return self._reaches(operation, name)

    def can(self, action: Action, name: str) -> bool:
        """Say whether the action is allowed on this one name, leaving guards aside."""
        if not self._reaches(_operation_of(action), name) or self.missing_policies:
            return False
        return all(acl.allows(action, name) for acl in self.acls)

    def capabilities(self, route: str, name: str) -> frozenset[str]:
        """Return the capabilities that the caller has on a path, as Vault would report them."""
        found = frozenset() if self.missing_policies else READING | WRITING | {SUDO}
        for operation, words in ((Operation.READ, READING), (Operation.WRITE, WRITING)):
            if not self._reaches(operation, name):
                found -= words
        return found.intersection(*(acl.capabilities(route, name) for acl in self.acls))

    def require_any(self, actions: Iterable[Action], name: str) -> None:
        """Raise Forbidden unless the caller can do one of the actions to this name."""
        for action in actions:
            if self.can(action, name):
                return
        raise self.refusal(next(iter(actions)), name)

    def refusal(self, action: Action, name: str) -> Forbidden:
        """Return the error for an action that the caller cannot do."""
        if not self._reaches(operation := _operation_of(action), name):
            return Forbidden(f"the token has no {operation} right on {name or 'everything'!r}")
        if self.missing_policies:
            return Forbidden(
                f"the token names the policy {self.missing_policies[0]!r}, which does not exist. "
                "A missing policy might deny, so the token gets nothing"
            )
        return Forbidden(
            f"the token's policies do not allow `{action.capability}` on {action.route}/ for "
            f"{name!r}"
        )

    @property
    def shown_subject(self) -> str:
        return self.subject or ADMIN_SUBJECT

    @cached_property
    def giveable(self) -> dict[str, list[str]]:
        """The prefixes that the caller may hand out through policies and roles, for each right."""
        grant = self.prefixes.get(Operation.GRANT, ())
        return {r: common_prefixes(self.prefixes.get(Operation(r), ()), grant) for r in RIGHTS}

    def origin(self, manifest: Manifest) -> str:
        """Return the `origin` of the statements that this caller writes."""
        return manifest.governance.origin if self.is_governed and manifest.governance else ""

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
        """A client cannot see what a token's policies allow, and then assumes that they do not."""
        is_known = len(self.acls) == len(self.policies)
        can = is_known and (self.can(Action.DESTROY, name) or self.can(Action.ERASE, name))
        return can and self.may_pass(manifest, Operation.WRITE, name)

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
        """Return the prefixes within `prefix` that the caller may act on, sorted and disjoint.

        For a caller with policies, these cover what is allowed, and `can` has the last word.
        """
        own = list(map(unquote, self.prefixes.get(operation, ())))
        wanted = READING if operation is Operation.READ else WRITING
        return common_prefixes([prefix], own, *(list(acl.prefixes(wanted)) for acl in self.acls))

    def _reaches(self, operation: Operation, name: str) -> bool:
        return quote(name).startswith(self.prefixes.get(operation, ()))


def _operation_of(action: Action) -> Operation:
    return Operation.WRITE if action.is_write else Operation.READ


def innermost_guard(manifest: Manifest, name: str) -> str:
    return max((guard for guard in manifest.guards if name.startswith(guard)), key=len)


def lie_under(prefixes: Iterable[str], wider: Iterable[str]) -> bool:
    """Say whether each of the prefixes starts with one of the wider ones."""
    starts = tuple(wider)
    return all(prefix.startswith(starts) for prefix in prefixes)
