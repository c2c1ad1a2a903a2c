"""Vault's policies, applied to secrets' names. This module is pure.

A policy's rules match Vault's paths, such as `secret/data/app/db`, which is the name
`secret/app/db` with a route after its mount. Nodes do not know the mounts, and must not take the
coordinator's word for them. So a name's mount is its first part, unless one of the token's policies
lists a longer mount. A name with no `/` has no mount: its path is `data/NAME`.

Of the patterns that match a path, only the most specific counts, by Vault's order. Rules with the
same pattern are merged, and `deny` wins among those.
"""

import re
from collections.abc import Iterable, Mapping
from enum import Enum
from operator import attrgetter
from typing import NamedTuple

DENY = "deny"
SUDO = "sudo"  # It has no effect: in Vault too, no path of a KV mount asks for it.
READING = frozenset({"read", "list"})
WRITING = frozenset({"create", "update", "patch", "delete"})
ROUTES = ("data", "metadata", "delete", "undelete", "destroy")
CONFIG = "config"
_WILDCARD = re.compile(r"(?:^|(?<=/))\+(?=/|\*?$)|\*$")


class Action(Enum):
    """Something that a caller does to a name: a route of Vault's, and the capability it takes."""

    READ = "data", "read"
    CREATE = "data", "create"
    UPDATE = "data", "update"
    PATCH = "data", "patch"
    DELETE_LATEST = "data", "delete"
    DELETE = "delete", "update"
    UNDELETE = "undelete", "update"
    DESTROY = "destroy", "update"
    READ_METADATA = "metadata", "read"
    LIST = "metadata", "list"
    CREATE_METADATA = "metadata", "create"
    UPDATE_METADATA = "metadata", "update"
    PATCH_METADATA = "metadata", "patch"
    ERASE = "metadata", "delete"
    READ_CONFIG = CONFIG, "read"
    CONFIGURE_MOUNT = CONFIG, "update"

    def __init__(self, route: str, capability: str) -> None:
        self.route, self.capability = route, capability
        self.is_write = capability in WRITING


PUTS = (Action.CREATE, Action.UPDATE, Action.PATCH)
"""Any of these lets a caller store shares. The coordinator then decides which the put needs."""


class Pattern:
    """The path of a rule. `+` stands for one part of a path, and a last `*` for any ending."""

    def __init__(self, text: str) -> None:
        self.text, self.is_open = text, text.endswith("*")
        self.parts = text.removesuffix("*").split("/")
        wildcard = _WILDCARD.search(text)
        self.start = text[: wildcard.start()] if wildcard else text
        self._pluses = self.parts.count("+")
        # Once any part starts with `+`, Vault ranks the path as if its first `+` were a wildcard.
        has_plus = bool(self._pluses) or "/+" in text
        self.is_exact, body = not (has_plus or self.is_open), text.removesuffix("*").encode()
        first = body.index(b"+") if has_plus else len(body)
        self.rank = (self.is_exact, first, not self.is_open, -self._pluses, len(body), body)
        """Vault's order: a later wildcard, then no `*`, fewer `+`, a longer path, a later one."""

    def matches(self, path: str) -> bool:
        if self.start == self.text:
            return path == self.text
        if not (self._pluses and path.startswith(self.start)):
            return path.startswith(self.start)
        found, (*first, last) = path.split("/"), self.parts
        if len(found) <= len(first) or not (self.is_open or len(found) == len(self.parts)):
            return False
        end = found[len(first)]
        return (last in ("+", end) or (self.is_open and end.startswith(last))) and all(
            part in ("+", other) for part, other in zip(first, found, strict=False)
        )


class _Rule(NamedTuple):
    """A pattern, and the capabilities that it gives."""

    pattern: Pattern
    capabilities: frozenset[str]


class Policy:
    """One policy's rules, the most specific first, and its mounts of several parts."""

    def __init__(self, rules: Mapping[str, Iterable[str]], mounts: Iterable[str]) -> None:
        ranked = sorted(map(Pattern, rules), key=attrgetter("rank"), reverse=True)
        self.rules = [_Rule(pattern, frozenset(rules[pattern.text])) for pattern in ranked]
        self._exact = {rule.pattern.text: rule for rule in self.rules if rule.pattern.is_exact}
        self._others = self.rules[len(self._exact) :]
        self.mounts = tuple(mounts)

    def best(self, path: str) -> _Rule | None:
        """Return the most specific rule that matches a path."""
        matching = (rule for rule in self._others if rule.pattern.matches(path))
        return self._exact.get(path) or next(matching, None)


class Acl:
    """What a set of policies allows. No decision is cached, since any rule may deny one name."""

    def __init__(self, policies: Iterable[Policy]) -> None:
        self._policies = tuple(policies)
        self._mounts = [mount for policy in self._policies for mount in policy.mounts]

    def allows(self, action: Action, name: str) -> bool:
        """For `LIST`, `name` is a folder, and for the mount's configuration it is the mount."""
        return action.capability in self.capabilities(action.route, name)

    def capabilities(self, route: str, name: str) -> frozenset[str]:
        verdict = _verdict(self._policies, path := path_of(route, name, self._mounts))
        if path.endswith("/") and not (verdict and verdict.pattern.is_exact):
            # Vault tries a folder's wildcards without its last slash first. So `a/*` decides for
            # the folder `a/b/` ahead of `a/b/*`, which matches only with the slash.
            verdict = _verdict(self._policies, path[:-1]) or verdict
        return frozenset() if not verdict or DENY in verdict.capabilities else verdict.capabilities

    def prefixes(self, capabilities: frozenset[str] = READING | WRITING) -> set[str]:
        """Return prefixes that cover every name on which a rule gives any of `capabilities`."""
        return {
            prefix
            for policy in self._policies
            for pattern, given in policy.rules
            if given & capabilities and DENY not in given
            for prefix in name_prefixes(pattern, self._mounts)
        }


def path_of(route: str, name: str, mounts: Iterable[str] = ()) -> str:
    """Return Vault's path for a route and a name. `mounts` are those of more than one part."""
    if route == CONFIG:
        return name + CONFIG
    mount = max(filter(name.startswith, mounts), key=len, default=name[: name.find("/") + 1])
    return f"{mount}{route}/{name[len(mount) :]}"


def name_prefixes(pattern: Pattern, mounts: Iterable[str]) -> set[str]:
    """Return prefixes that cover every name whose path can match. Empty if no name's path can."""
    found = set()
    for mount in ([], ["+"], *(each.split("/")[:-1] for each in mounts)):
        if _can_match(pattern, mount):
            parts = pattern.text.split("/")
            if parts[len(mount) : len(mount) + 1] == ["+"]:  # A name does not hold its route.
                parts[len(mount)] = ROUTES[0]
            start = Pattern("/".join(parts)).start.split("/")
            key = start[len(mount) + 1 :]
            has_mount = len(start) > len(mount)
            found.add("/".join([*start[: len(mount)], *(key or [""])] if has_mount else start))
    return found


def _can_match(pattern: Pattern, mount: list[str]) -> bool:
    """Say whether the pattern matches any path in a mount, given by its parts. `+` is any mount."""
    last = len(pattern.parts) - 1

    def fits(at: int, word: str) -> bool:
        if at > last:
            return pattern.is_open
        part = pattern.parts[at]
        return "+" in (part, word) or part == word or (at == last and is_start(part, word))

    def is_start(part: str, word: str) -> bool:
        return pattern.is_open and word.startswith(part)

    depth = len(mount)
    routes = (*ROUTES, CONFIG) if mount and last <= depth else ROUTES
    if not mount and last > 1:  # A name with no mount has one part.
        return False
    return all(fits(*each) for each in enumerate(mount)) and any(fits(depth, r) for r in routes)


def _verdict(policies: Iterable[Policy], path: str) -> _Rule | None:
    """Return the most specific pattern for a path, with what all rules that have it give."""
    rules = [rule for policy in policies if (rule := policy.best(path))]
    if len(rules) < 2:
        return rules[0] if rules else None
    best = max((pattern for pattern, _ in rules), key=attrgetter("rank"))
    return _Rule(best, frozenset().union(*(given for p, given in rules if p.text == best.text)))
