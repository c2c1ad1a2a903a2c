"""Reads a token's rights from the text of its blocks, with no request to try it on.

Prefixes stay percent-encoded here, because a token's checks compare them in that form.
"""

import re
from collections.abc import Iterable, Sequence

OPERATIONS = ("read", "write", "admin")

_GRANT = re.compile(r'right\("(\w+)", "([^"]*)"\)')
_ALLOWANCE = re.compile(
    r'operation\("([^"]*)"\)(?:, name\(\$name\), \$name\.starts_with\("([^"]*)")?'
)


def prefixes_of(blocks: Sequence[str], *operations: str) -> set[str]:
    """Return the prefixes on which a token with these blocks has one of these operations."""
    first, *appended = blocks
    checks = [line for block in appended for line in block.splitlines() if "operation(" in line]
    found = set[str]()
    for operation in operations:
        prefixes = {prefix for kind, prefix in _GRANT.findall(first) if kind == operation}
        for check in checks:
            allowed = {prefix for kind, prefix in _ALLOWANCE.findall(check) if kind == operation}
            prefixes = _under(prefixes, allowed) | _under(allowed, prefixes)
        found |= prefixes
    return found


def lie_under(prefixes: Iterable[str], wider: Iterable[str]) -> bool:
    """Say whether each of the prefixes starts with one of the wider ones."""
    return _under(listed := set(prefixes), wider) == listed


def _under(prefixes: Iterable[str], wider: Iterable[str]) -> set[str]:
    starts = tuple(wider)
    return {prefix for prefix in prefixes if prefix.startswith(starts)}
