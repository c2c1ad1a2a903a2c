"""Reads what a token's blocks say. The blocks are Datalog, of which Reknit accepts only a little.

The first block grants rights. Each later block holds checks, and every check must pass, so a block
can only narrow a token. Anyone can append a block, and a few Datalog joins would stall a service
for hours, so any statement but these is refused:

    right("read", "app/");                                    in the first block only
    check if operation("read"), name($name), $name.starts_with("app/") or operation("status");
    check if time($now), $now < 2030-01-01T00:00:00Z;
    check if audience("...");    check if move("...");    check if revoke("...");
    check if policy("billing") or policy("default");          only what these policies allow
    token("name", 1900000000, 3600, false);                   a name, and the terms of a lease

The tests compare what is read here with the verdicts of the Biscuit library's own authorizer.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from math import inf
from typing import NamedTuple
from urllib.parse import quote, unquote

from reknit_cluster.auth.access import Operation, lie_under
from reknit_cluster.errors import Unauthenticated
from reknit_cluster.limits import LAST_DATE_S
from reknit_cluster.signin.login_grants import Lease

_TEXT = r'"([\w.~/%-]*)"'
_GRANT = re.compile(r'right\("(\w+)", "([^"]*)"\);')
_OPERATION = re.compile(
    rf"operation\({_TEXT}\)(?:, name\(\$name\), \$name\.starts_with\({_TEXT}\))?"
)
_OPERATIONS = re.compile(rf"check if {_OPERATION.pattern}(?: or {_OPERATION.pattern})*;")
_EXPIRY = re.compile(r"check if time\((\$\w+)\), \1 <(=?) ([0-9-]+T[0-9:]+Z);")
_USE = re.compile(rf"check if (audience|move|revoke)\({_TEXT}\);")
_POLICY = re.compile(rf"policy\({_TEXT}\)")
_POLICIES = re.compile(rf"check if {_POLICY.pattern}(?: or {_POLICY.pattern})*;")
_LABEL = re.compile(r'token\("([\w.~/%-]{1,768})", ([0-9]{1,12}), ([0-9]{1,10}), (true|false)\);')
_UNKNOWN = "the token was narrowed in a way that Reknit does not accept"

Scope = frozenset[str]
"""The encoded prefixes on which a token allows anything but a look at the status."""


class Terms(NamedTuple):
    """The rights, expiry and uses that a sequence of a token's blocks allows."""

    prefixes: dict[Operation, tuple[str, ...]]
    """For each operation, the percent-encoded prefixes of the names on which it is allowed."""
    expires_at: float
    uses: dict[str, set[str]]
    """The values that `audience`, `move` and `revoke` checks demand, by kind of check."""
    policies: tuple[tuple[str, ...], ...]
    """The names in each check of policies."""

    @property
    def scope(self) -> Scope:
        rights = (own for kind, own in self.prefixes.items() if kind != Operation.STATUS)
        return frozenset().union(*rights)


def read_terms(blocks: Sequence[str]) -> Terms:
    """Combine a token's blocks into `Terms`. Raises Unauthenticated for unsupported Datalog."""
    grants, checks = [("status", "")], []
    expires_at, uses = inf, defaultdict[str, set[str]](set)
    policies = dict[tuple[str, ...], None]()
    for number, block in enumerate(blocks):
        if (number or block) and not block.endswith("\n"):
            raise Unauthenticated(_UNKNOWN)
        for line in block.split("\n")[:-1]:
            if not number and (grant := _GRANT.fullmatch(line)):
                grants.append((grant[1], grant[2]))
            elif use := _USE.fullmatch(line):
                uses[use[1]].add(use[2])
            elif expiry := _EXPIRY.fullmatch(line):
                last_s = _seconds(expiry[3]) + len(expiry[2])  # `<=` allows that second too.
                expires_at = min(expires_at, last_s, LAST_DATE_S)
            elif _OPERATIONS.fullmatch(line):
                checks.append(_OPERATION.findall(line))
            elif _POLICIES.fullmatch(line):
                policies[tuple(map(printable, _POLICY.findall(line)))] = None
            elif number and _LABEL.fullmatch(line):
                continue
            elif number or line.startswith(("check", "reject")):
                # Any other line of the first block is skipped, which can only take rights away.
                raise Unauthenticated(_UNKNOWN)
    prefixes = {kind: _prefixes_allowed(kind, grants, checks) for kind in Operation}
    if policies:  # Policies are about secrets alone.
        prefixes[Operation.ADMIN] = prefixes[Operation.GRANT] = ()
    return Terms(prefixes, expires_at, dict(uses), tuple(policies))


def label_in(block: str) -> tuple[str, Lease] | None:
    """Return the name and the lease that a block gives its token, if it gives any."""
    if not (found := _LABEL.match(block)):
        return None
    starts_at = min(int(found[2]), LAST_DATE_S)
    return printable(found[1]), Lease(starts_at, int(found[3]), found[4] == "true")


def printable(encoded: str) -> str:
    """Decode a token's text, unless that gives a character which could upset a terminal."""
    return text if (text := unquote(encoded)).isprintable() else encoded


def label_line(name: str, lease: Lease) -> str:
    is_periodic = str(lease.is_periodic).lower()
    return f'token("{quote(name)}", {lease.starts_at}, {lease.ttl_s}, {is_periodic});'


def policies_line(names: Sequence[str]) -> str:
    return "check if " + " or ".join(f'policy("{quote(name)}")' for name in names) + ";"


def _prefixes_allowed(
    operation: Operation, grants: list[tuple[str, str]], checks: list[list[tuple[str, str]]]
) -> tuple[str, ...]:
    """Return the prefixes that lie under a grant of `operation`, and pass every check."""
    lists = [[text for kind, text in pairs if kind == operation] for pairs in (grants, *checks)]
    candidates = {prefix for prefixes in lists for prefix in prefixes}
    return tuple(sorted(p for p in candidates if all(lie_under([p], each) for each in lists)))


def _seconds(date: str) -> float:
    try:
        return datetime.fromisoformat(date).timestamp()
    except ValueError:
        raise Unauthenticated("the token has an expiry that is not a date") from None
