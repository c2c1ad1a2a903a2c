"""Turns the fields of a Vault request into a statement's terms: JSON, under Vault's own names.

A field that Reknit cannot enforce is refused, and so is an unknown one: if a misspelt
`bound_claims` were ignored, the role would let everyone in.
"""

import re
from collections.abc import Callable, Mapping
from math import ceil
from typing import Any, NamedTuple, TypeAlias

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest
from reknit_cluster.model import loose

Terms: TypeAlias = dict[str, Any]

DEFAULT_POLICY, ROOT_POLICY = BUILT_IN_POLICIES = "default", "root"
_NAME = re.compile(r"[a-z0-9_][a-z0-9_.@-]{0,127}")


class Field(NamedTuple):
    """One field of a statement's terms."""

    read: Callable[[Any, str], Any]
    """Takes the given value and the field's name. Its result must read back unchanged."""
    default: Any
    alias: str = ""
    """An older name for the field, which Vault still takes."""


def merged(fields: Mapping[str, Field], old: Terms | None, given: Mapping[str, Any]) -> Terms:
    """Return every one of the `fields`: from `given`, or else from `old`, or else its default.

    Clients send every field that Vault has, so an unknown field that is empty or false is skipped.
    """
    terms = {name: (old or {}).get(name, field.default) for name, field in fields.items()}
    aliases = {field.alias: name for name, field in fields.items() if field.alias}
    for key, value in given.items():
        if (name := aliases.get(key, key)) not in fields:
            if value not in (None, False, "", "false", "0", [], {}):
                raise BadRequest(f"Reknit does not know or cannot enforce the field {key[:64]!a}")
        elif value is not None and (key == name or given.get(name) is None):
            terms[name] = fields[name].read(value, key)
    return terms


def only(*allowed: Any) -> Field:
    """Return a field that takes only the values that Reknit enforces. The first is its default."""

    def read(value: Any, what: str) -> Any:
        readers = {bool: loose.flag, int: loose.integer, str: loose.text}
        if (found := readers[type(allowed[0])](value, what)) == "":
            return allowed[0]
        if found not in allowed:
            choices = " or ".join(loose.text(each, what) for each in allowed)
            raise BadRequest(f"{what} must be {choices}: Reknit cannot enforce any other value")
        return found

    return Field(read, allowed[0])


def whole_seconds(value: Any, what: str) -> int:
    if (seconds := ceil(loose.seconds(value, what))) > limits.TOKEN_TTL_MAX_S:
        raise BadRequest(f"{what} is at most {limits.TOKEN_TTL_MAX_S // limits.DAY_S} days")
    return seconds


def count(value: Any, what: str) -> int:
    if (number := loose.integer(value, what)) < 0:
        raise BadRequest(f"{what} cannot be negative")
    return number


def require_name(name: str, what: str) -> str:
    """Return the name of a policy, role or auth method. As in Vault, case does not matter."""
    if not _NAME.fullmatch(name := name.lower()):
        raise BadRequest(f"the name of {what} is up to 128 letters, digits and any of _.@-")
    return name


def policy_names(value: Any, what: str) -> list[str]:
    names = sorted({require_name(name, "a policy") for name in loose.texts(value, what)})
    if ROOT_POLICY in names:
        raise BadRequest("a login cannot have the root policy: write a policy for what it needs")
    if len(names) > limits.TOKEN_POLICIES_MAX:
        raise BadRequest(f"a token has at most {limits.TOKEN_POLICIES_MAX} policies")
    return names


TOKEN_FIELDS = {
    "token_policies": Field(policy_names, [], "policies"),
    "token_ttl": Field(whole_seconds, 0, "ttl"),
    "token_max_ttl": Field(whole_seconds, 0, "max_ttl"),
    "token_explicit_max_ttl": Field(whole_seconds, 0),
    "token_period": Field(whole_seconds, 0, "period"),
    "token_type": only("default", "service", "default-service"),
    "token_num_uses": only(0),
    "token_no_default_policy": Field(loose.flag, False),
}
"""The fields of every role, which say what token a login gets."""
