"""Reads an env, JSON or YAML file into names and values. Every value stays as it was typed.

An error gives a line's number and never its text, since even what looks like a key may be part of a
secret.
"""

import base64
import binascii
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import simplejson
import yaml

from reknit import _env_file
from reknit._gateway.vault.documents import Number, encode
from reknit_cli.failures import with_hint
from reknit_cli.transfer.folders import as_folder
from reknit_cluster.errors import BadRequest
from reknit_cluster.limits import DOCUMENT_ITEMS_MAX
from reknit_cluster.model.names import normalise_name, require_writable

_BY_SUFFIX = {".json": "json", ".yaml": "yaml", ".yml": "yaml", ".env": "env"}
_JSON_TEXT = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"(\s*:)?|\n')
# Matches the last line of an unquoted base64 value, such as `Zm9vYg==`. Read as KEY=, that line
# would make part of a secret into a name. With one `=`, only mixed case with digits matches.
_BASE64_TAIL = re.compile(
    r"(?:[A-Za-z0-9]{4})*[A-Za-z0-9]{2}==|(?=.*[a-z])(?=.*[A-Z])(?=.*[0-9].*[0-9])"
    r"(?:[A-Za-z0-9]{4}){2,}[A-Za-z0-9]{3}="
)
_YAML_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = {
    _YAML_TAG + kind for kind in ("str", "int", "float", "bool", "null", "timestamp", "map", "seq")
}


class _Member(NamedTuple):
    """One key of a file with its value, and the number of the line that the key is on."""

    key: str
    value: "_Tree"
    line: int


class _Members(list[_Member]):
    """The members of one JSON object or YAML mapping. Unlike a dict, it keeps repeated keys."""


_Tree: TypeAlias = str | bytes | Number | bool | _Members | list["_Tree"] | None


class _BadLine(Exception):
    """A fault in the file. `fault` completes a sentence that begins "line N of FILE"."""

    def __init__(self, line: int, fault: str) -> None:
        self.line, self.fault = line, fault


def values_of(
    content: bytes, source: str, prefix: str, file_format: str | None, encoding: str | None
) -> dict[str, bytes]:
    """Return each name's value, or raise BadRequest for the first fault in the file."""
    folder = as_folder(prefix)
    try:
        text = _env_file.text_of(content, source, encoding)
    except _env_file.NotText as error:
        raise with_hint(
            error, "save it as UTF-8, or name its encoding: --encoding cp1252"
        ) from None
    guess = "json" if text.lstrip().startswith("{") else "env"
    file_format = file_format or _BY_SUFFIX.get(Path(source).suffix.lower(), guess)
    hint = f"nothing was stored: mend the file, or give --format if it is not {file_format}"
    try:
        tree = _env(text, source) if file_format == "env" else _READERS[file_format](text)
        if type(tree) is list:
            raise BadRequest(f"{source} is a list, and must be keys with values")
        if not isinstance(tree, _Members) or not tree:
            raise BadRequest(f"{source} has no keys with values")
        return _flattened(tree, folder)
    except _BadLine as bad:
        raise with_hint(BadRequest(f"line {bad.line} of {source} {bad.fault}"), hint) from None
    except RecursionError:
        raise with_hint(BadRequest(f"{source} is nested too deep"), hint) from None
    except BadRequest as error:
        raise with_hint(error, hint) from None


def _env(text: str, source: str) -> _Members:
    members = _Members(_Member(*entry) for entry in _env_file.entries(text, source))
    for member in members:
        if not re.fullmatch(r"[\w.-]+", member.key):
            raise _BadLine(member.line, "has a key that is not letters, digits, '_', '.' and '-'")
        if member.value in ("", "=") and _BASE64_TAIL.fullmatch(f"{member.key}={member.value}"):
            raise _BadLine(member.line, "looks like the end of a wrapped value: put that in quotes")
    return members


def _json(text: str) -> _Tree:
    try:
        parsed = simplejson.loads(
            text, parse_int=Number, parse_float=Number, object_pairs_hook=tuple, allow_nan=False
        )
    except simplejson.JSONDecodeError as error:
        raise _BadLine(
            error.lineno, "is not valid JSON, which has no comments or trailing commas"
        ) from None
    lines = _lines_of_keys(text)

    def placed(value: Any) -> Any:
        if isinstance(value, tuple):
            return _Members(_Member(key, line=next(lines), value=placed(v)) for key, v in value)
        return list(map(placed, value)) if isinstance(value, list) else value

    return placed(parsed)  # type: ignore[no-any-return]


def _lines_of_keys(text: str) -> Iterator[int]:
    """Yield the line number of each key in a JSON text, in order."""
    line = 1
    for token in _JSON_TEXT.finditer(text):
        if token[1]:
            yield line
        line += token[0].count("\n")


def _yaml(text: str) -> _Tree:
    """Parse only YAML's structure, so that no value is converted to a number, a date or a flag."""
    try:
        documents = [node for node in yaml.compose_all(text, yaml.BaseLoader) if node.value]
    except yaml.reader.ReaderError as error:
        raise _BadLine(text[: error.position].count("\n") + 1, "has a control character") from None
    except yaml.MarkedYAMLError as error:
        is_open = "end of stream" in (error.problem or "") or "expected ':'" in (
            error.problem or ""
        )
        mark = error.context_mark if is_open and error.context_mark else error.problem_mark
        raise _BadLine(
            mark.line + 1 if mark else 1, "is not valid YAML: check its indent and quotes"
        ) from None
    except (ValueError, OverflowError):
        raise BadRequest("the file has an escape that is no character") from None
    if len(documents) > 1:
        raise _BadLine(documents[1].start_mark.line + 1, "begins a second document")
    budget = iter(range(max(DOCUMENT_ITEMS_MAX, len(text))))
    return _from_node(documents[0], budget) if documents else None


def _from_node(node: yaml.Node, budget: Iterator[int]) -> _Tree:
    """Convert a YAML node. Each takes one item of `budget`, which stops an alias bomb."""
    line = node.start_mark.line + 1
    if next(budget, None) is None:
        raise _BadLine(line, "is repeated by too many aliases")
    if node.tag == _YAML_TAG + "binary":
        try:
            return base64.b64decode("".join(node.value.split()), validate=True)
        except (binascii.Error, ValueError, AttributeError):
            raise _BadLine(line, "has !!binary that is not base64") from None
    if node.tag not in _PLAIN_TAGS:
        raise _BadLine(line, "has a tag: quote a value that starts with '!'")
    if isinstance(node, yaml.ScalarNode):
        if not node.value and not node.style and node.end_mark.index > node.start_mark.index:
            raise _BadLine(line, "has an anchor or a tag and no value: quote it if it is the value")
        return str(node.value)
    if isinstance(node, yaml.SequenceNode):
        return [_from_node(item, budget) for item in node.value]
    members, inherited = _Members(), list[_Member]()
    for key, value in node.value:
        tree, line = _from_node(value, budget), key.start_mark.line + 1
        if not isinstance(key, yaml.ScalarNode):
            raise _BadLine(line, "has a key that is not text: quote a value that starts with '{'")
        if getattr(node, "flow_style", False) and tree == "" and not value.style:
            raise _BadLine(line, "has a key with no value: quote a value that starts with '{'")
        if key.value != "<<" or key.style:
            members.append(_Member(key.value, tree, line))
            continue
        for base in tree if type(tree) is list else [tree]:
            if not isinstance(base, _Members):
                raise _BadLine(line, "merges something that has no keys")
            inherited += base
    own = {member.key for member in members}
    first = {member.key: member for member in reversed(inherited) if member.key not in own}
    return _Members([*reversed(first.values()), *members])


def _flattened(tree: _Members, folder: str) -> dict[str, bytes]:
    values: dict[str, bytes] = {}
    lines: dict[str, int] = {}
    for path, leaf, line in _leaves(tree, folder):
        try:
            name = require_writable(normalise_name(path))
        except BadRequest as error:
            raise _BadLine(line, f"has a key that cannot be a name: {error}") from None
        if values.setdefault(name, value := _as_bytes(leaf, line)) != value:
            raise _BadLine(line, f"gives another value to the key of line {lines[name]}")
        lines.setdefault(name, line)
    return values


def _leaves(members: _Members, folder: str) -> Iterator[_Member]:
    for key, value, line in members:
        if isinstance(value, _Members) and value:
            yield from _leaves(value, f"{folder}{key}/")
        else:
            yield _Member(folder + key, value, line)


def _as_bytes(leaf: _Tree, line: int) -> bytes:
    """Return the bytes to store for a value. A list is stored as one secret, in JSON."""
    if isinstance(leaf, bytes):
        return leaf
    if not isinstance(leaf, str):
        return encode(_plain(leaf, line))
    try:
        return leaf.encode()
    except UnicodeEncodeError:
        raise _BadLine(line, "has half of a surrogate pair") from None


def _plain(tree: Any, line: int) -> Any:
    if isinstance(tree, bytes):
        raise _BadLine(line, "has !!binary inside a list")
    if isinstance(tree, _Members):
        return {member.key: _plain(member.value, line) for member in tree}
    return [_plain(item, line) for item in tree] if isinstance(tree, list) else tree


_READERS = {"json": _json, "yaml": _yaml}
