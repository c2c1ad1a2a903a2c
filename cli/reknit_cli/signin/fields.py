"""Reads text files and KEY=VALUE arguments. No error quotes a value, which may be secret."""

import json
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from reknit import _env_file
from reknit_cli.display.terminal import prompt_hidden, standard_input
from reknit_cli.failures import with_hint
from reknit_cluster.errors import BadRequest
from reknit_cluster.limits import POLICY_BYTES_MAX

_FILE_BYTES_MAX = 4 * POLICY_BYTES_MAX + 4  # The largest policy, in UTF-32 with a BOM.
_SECRET_FIELDS = ("oidc_client_secret", "token_reviewer_jwt")
_JSON_FIELDS = ("bound_claims",)


def read_text(file: str) -> str:
    """Return the text of a file, or of standard input for `-`, with LF at each line's end."""
    source = "standard input" if file == "-" else file
    if file == "-":
        content = standard_input().read(_FILE_BYTES_MAX + 1)
    else:
        with Path(file).open("rb") as opened:
            content = opened.read(_FILE_BYTES_MAX + 1)
    if len(content) > _FILE_BYTES_MAX:
        raise BadRequest(f"{source} has over {_FILE_BYTES_MAX:,} bytes")
    text = re.sub(r"\r+\n?", "\n", _env_file.text_of(content, source))
    if not text.strip():
        raise BadRequest(f"{source} is empty")
    return text


def read_credential(what: str) -> str:
    """Return a credential from standard input. At a terminal, ask for it and do not echo it."""
    if sys.stdin and sys.stdin.isatty():
        return prompt_hidden(f"{what}: ").decode(errors="replace")
    return read_text("-")


def parse(arguments: Sequence[str]) -> dict[str, Any]:
    """Return the fields of KEY=VALUE arguments. `@FILE` is a file's text, and `-` the input's."""
    fields: dict[str, Any] = {}
    for number, argument in enumerate(arguments, 1):
        key, equals, value = argument.partition("=")
        if not (equals and re.fullmatch(r"[a-z][a-z0-9_]{0,63}", key)):
            raise BadRequest(f"field number {number} is not of the form KEY=VALUE")
        if key in fields:
            raise with_hint(BadRequest(f"{key} is given twice"), "join a list's items with commas")
        if value == "-":
            value = read_credential(key).strip()
        elif value.startswith("@"):
            value = read_text(value[1:]).strip()
        elif value and key in _SECRET_FIELDS:
            error = BadRequest(f"{key} cannot be an argument, which other users can see")
            raise with_hint(error, f"give {key}=@FILE, or {key}=- for standard input")
        fields[key] = _json(key, value) if key in _JSON_FIELDS and value else value
    return fields


def claims(arguments: Sequence[str]) -> dict[str, str | list[str]]:
    """Return `bound_claims` for NAME=VALUE arguments. A repeated name allows any of its values."""
    found: dict[str, list[str]] = {}
    for name, _, value in (argument.partition("=") for argument in arguments):
        if not (name and value):
            raise BadRequest("--claim takes NAME=VALUE, such as repository=acme/shop")
        found.setdefault(name, []).append(value)
    return {name: values if values[1:] else values[0] for name, values in found.items()}


def merged(fields: Mapping[str, Any], from_options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of the arguments, and of those options that were given."""
    given = {key: value for key, value in from_options.items() if value not in (None, [], {})}
    for key in given:
        if key in fields or key.removeprefix("token_") in fields:
            raise BadRequest(f"{key} is given both as a field and by an option")
    return {**fields, **given}


def _json(key: str, text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        error = BadRequest(f"{key} must be a JSON object")
        raise with_hint(error, "or give each claim as --claim NAME=VALUE") from None
