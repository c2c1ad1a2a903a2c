"""Reads a policy's rules from its text, which is HCL or JSON, as Vault takes it."""

import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest
from reknit_cluster.model.metadata import require_text

_OLD_POLICIES = {
    "deny": ["deny"],
    "read": ["read", "list"],
    "write": ["create", "read", "update", "delete", "list"],
    "sudo": ["create", "read", "update", "delete", "list", "sudo"],
}
"""What each value of Vault's older `policy = "..."` stands for."""
_PARSERS_OWN = ("__is_block__", "__comments__", "__inline_comments__")
_TOKEN = re.compile(
    r'(?P<key>"capabilities"(?= *=))|"(?:[^"\\\n]|\\.)*"?|(?:#|//).*|/\*(?s:.*?)(?:\*/|\Z)|[\[\],]'
)
"""A text in quotes, a comment, a bracket or a comma."""


def parse(text: str) -> dict[str, list[str]]:
    """Return the capabilities for each path. Raises BadRequest for anything else in the text."""
    require_text(text, "the policy", limits.POLICY_BYTES_MAX)
    text, rules = text.removeprefix("\ufeff"), defaultdict[str, set[str]](set)
    try:
        document = _from_json(text) if text.lstrip().startswith("{") else _from_hcl(text)
        if unknown := document.keys() - {"path", "name"}:
            raise _invalid(f"a policy has only `path` blocks, and not {min(unknown)[:64]!r}")
        for path, block in _blocks(document.get("path", [])):
            require_text(path, "a rule's path", 2 * limits.NAME_BYTES_MAX)
            path = unicodedata.normalize("NFC", path.removeprefix("/"))
            rules[path].update(_capabilities(path, block))
    except RecursionError:
        raise _invalid("it is nested too deeply") from None
    return {path: sorted(capabilities) for path, capabilities in rules.items()}


def to_text(rules: dict[str, list[str]]) -> str:
    """Return rules as a policy in JSON."""
    paths = {path: {"capabilities": capabilities} for path, capabilities in rules.items()}
    return json.dumps({"path": paths}, indent=2, ensure_ascii=False)


def _blocks(paths: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each path with its block. In HCL's JSON form, any level may be wrapped in a list."""
    for each in paths if isinstance(paths, list) else [paths]:
        if not isinstance(each, dict):
            raise _invalid("`path` must be followed by a path and a block")
        for path, blocks in each.items():
            for block in blocks if isinstance(blocks, list) else [blocks]:
                if not isinstance(block, dict):
                    raise _invalid("`path` must be followed by a path and a block")
                yield path, block


def _capabilities(path: str, block: dict[str, Any]) -> list[str]:
    for key in block.keys() - {"capabilities", "policy", "comment"}:
        raise BadRequest(
            f"the rule for {path[:200]!r} cannot be enforced: Reknit takes `capabilities`, and not "
            f"{key[:64]!r}. No node sees a request's parameters"
        )
    given, old = block.get("capabilities", []), block.get("policy")
    if not (isinstance(given, list) and all(isinstance(each, str) for each in given)):
        raise _invalid(f"the capabilities for {path[:200]!r} must be a list of quoted words")
    if old is not None and not (isinstance(old, str) and old in _OLD_POLICIES):
        raise _invalid(f"`policy` must be one of {', '.join(_OLD_POLICIES)}")
    return [*given, *_OLD_POLICIES.get(old or "", [])]


def _from_json(text: str) -> dict[str, Any]:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            raise _invalid("an object has one key twice, and one of the two would be ignored")
        return found

    try:
        return dict(json.loads(text, object_pairs_hook=unique))
    except json.JSONDecodeError as error:
        raise _invalid(f"its JSON is wrong at line {error.lineno}, column {error.colno}") from None
    except ValueError:
        raise _invalid("it has a number that is too long") from None


def _from_hcl(text: str) -> dict[str, Any]:
    # The parser takes memory, and few gateways ever write a policy.
    import hcl2
    from lark.exceptions import LarkError

    try:
        tree = hcl2.parses_to_tree(text := _as_hcl_2(text))
        for body in tree.find_data("body"):
            attributes = (
                each for each in body.children if getattr(each, "data", "") == "attribute"
            )
            names = [str(each.children[0].children[0]) for each in attributes]
            if len(set(names)) < len(names):
                raise _invalid("a block sets one field twice, and one of the two would be ignored")
        return dict(_unquoted(hcl2.loads(text)))
    except (LarkError, RuntimeError) as error:
        line, column = getattr(error, "line", "?"), getattr(error, "column", "?")
        raise _invalid(f"its HCL is wrong at line {line}, column {column}") from None


def _as_hcl_2(text: str) -> str:
    """Blank out what only Vault's HCL 1 allows: commas between fields, and quotes around a key."""
    depth = 0

    def replacement(token: re.Match[str]) -> str:
        nonlocal depth
        depth += {"[": 1, "]": -1}.get(token[0], 0)
        if token["key"]:
            return token[0].replace('"', " ")
        return " " if token[0] == "," and not depth else token[0]

    return _TOKEN.sub(replacement, text)


def _unquoted(value: Any) -> Any:
    """Turn the HCL parser's output, in which strings keep their quotes, into plain JSON."""
    if isinstance(value, list):
        return list(map(_unquoted, value))
    if isinstance(value, dict):
        if value.keys() == {"\n"}:  # The parser takes a line break before `{` for a label.
            return _unquoted(value["\n"])
        return {_unquoted(k): _unquoted(v) for k, v in value.items() if k not in _PARSERS_OWN}
    if isinstance(value, str) and value.startswith('"'):
        try:
            return json.loads(value)
        except ValueError:
            raise _invalid(f"the text {value[:64]} has an escape that is not valid") from None
    return value


def _invalid(reason: str) -> BadRequest:
    return BadRequest(f"failed to parse policy: {reason}")
