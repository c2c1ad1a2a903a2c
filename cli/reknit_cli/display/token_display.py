"""Describes tokens for people: who holds each, what it may do, and where it came from."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from reknit_cli.failures import one_line

Token: TypeAlias = Mapping[str, Any]
"""A token's JSON. An older gateway gives only its id, rights and times."""

_RIGHTS = ("read", "write", "admin", "grant")
_COLUMN_MAX = 60  # One token with many rights must not widen every line.


def lines(tokens: Sequence[Token]) -> Iterator[str]:
    """Yield a table. Scripts rely on its first three columns."""
    rows = [("ID", "EXPIRES", "RIGHTS", "NAME", "FROM")]
    for token in tokens:
        end = "revoked" if token["revoked"] else token["expires_at"] or "never"
        rights = rights_of(token) + (f" (as {token['subject']})" if "subject" in token else "")
        rows.append((token["id"], end, rights, token.get("name", ""), origin_of(token)))
    fitted = (min(max(len(row[column]) for row in rows), _COLUMN_MAX) for column in (2, 3))
    widths = (24, 20, *fitted, 0)
    for row in rows:
        yield one_line("  ".join(map(str.ljust, row, widths)).rstrip())


def facts(token: Token) -> dict[str, str]:
    """Return what `reknit whoami` shows."""
    renewal = ", unless it is renewed" if token.get("renewable") else ""
    return {
        "subject": token.get("subject", ""),
        "name": token.get("name", ""),
        "id": token["id"],
        "from": origin_of(token),
        "rights": rights_of(token) or "none",
        "expires": (token["expires_at"] or "never") + renewal,
    }


def rights_of(token: Token) -> str:
    prefixes = ", ".join(f"{right} {each}*" for right in _RIGHTS for each in token.get(right, ()))
    if not (policies := ", ".join(f"policy {name}" for name in token.get("policies", ()))):
        return prefixes
    is_bounded = not ("" in token["read"] and "" in token["write"])
    return f"{policies}, within {prefixes}" if is_bounded and prefixes else policies


def origin_of(token: Token) -> str:
    if parents := token.get("issued_by"):
        return f"token {parents[-1]}"
    return f"login {token['login']}" if token.get("login") else ""
