"""JSON as the Vault API stores it. A number is never converted, so that it keeps its digits."""

import base64
from collections.abc import Iterable
from typing import Any, TypeAlias

import simplejson

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, TooLarge

Document: TypeAlias = dict[str, Any]
Number = simplejson.RawJSON


def parse(text: str) -> Any:
    """Parse JSON of limited size and depth. Raises TooLarge, or BadRequest quoting no input."""
    _require_few_items(text)
    try:
        value = simplejson.loads(text, parse_int=Number, parse_float=Number, allow_nan=False)
    except ValueError as error:
        place = f" at character {error.pos:,}" if hasattr(error, "pos") else ""
        raise BadRequest(f"failed to parse JSON input{place}") from None
    except RecursionError:
        raise _too_deep() from None
    level = _containers([value])
    for _ in range(limits.DOCUMENT_DEPTH_MAX):
        if not level:
            return value
        level = [
            inner
            for outer in level
            for inner in _containers(outer.values() if isinstance(outer, dict) else outer)
        ]
    raise _too_deep()


def encode(value: Any) -> bytes:
    """Return compact JSON in UTF-8. A lone surrogate, which UTF-8 cannot hold, stays escaped."""
    text = simplejson.dumps(value, ensure_ascii=False, separators=(",", ":"))
    return text.encode(errors="backslashreplace")


def of_value(value: bytes) -> Document:
    """Return any stored value as a JSON object, since Vault's clients can read nothing else.

    A value that is no JSON object becomes `{"value": text}`, or `{"base64": ...}` if it is binary.
    """
    try:
        text = value.decode()
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(value).decode()}
    try:
        document = parse(text) if text.lstrip("\ufeff \t\r\n").startswith("{") else None
    except BadRequest:
        document = None
    return document if isinstance(document, dict) else {"value": text}


def merged(target: Any, patch: Any) -> Any:
    """Apply a JSON merge patch (RFC 7396)."""
    if not isinstance(patch, dict):
        return patch
    result = dict(target) if isinstance(target, dict) else {}
    for key, value in patch.items():
        if value is None:
            result.pop(key, None)
        else:
            result[key] = merged(result.get(key), value)
    return result


def subkeys(document: Document, depth: int) -> Document:
    """Return a document's keys with null values, down to `depth` levels, or all levels for 0."""
    return {
        key: subkeys(value, depth - 1) if isinstance(value, dict) and value and depth != 1 else None
        for key, value in document.items()
    }


def require_storable(value: bytes) -> bytes:
    """Refuse a value that this API could not read back, as when patches have made it grow."""
    if len(value) > limits.DOCUMENT_BYTES_MAX:
        raise too_large(len(value))
    _require_few_items(value.decode())
    return value


def too_large(size: int) -> TooLarge:
    return TooLarge(
        f"the value is {size:,} bytes, and this API moves at most {limits.DOCUMENT_BYTES_MAX:,}: "
        "use /api/v1/secrets/"
    )


def _require_few_items(text: str) -> None:
    """Raise TooLarge if JSON has too many items, which parsing could inflate fiftyfold.

    A quick count of commas and opening brackets includes those inside strings. Only if that count
    is over the limit are they counted again without the strings.
    """
    most = limits.DOCUMENT_ITEMS_MAX
    if sum(map(text.count, ",[{")) > most:
        parts = text.replace("\\\\", "").replace('\\"', "").split('"', 4 * most)
        if len(parts) > 4 * most or sum(map("".join(parts[::2]).count, ",[{")) > most:
            raise TooLarge(f"the JSON has more than {most:,} items")


def _containers(values: Iterable[Any]) -> list[Any]:
    return [value for value in values if isinstance(value, dict | list)]


def _too_deep() -> TooLarge:
    return TooLarge(f"the JSON is nested more than {limits.DOCUMENT_DEPTH_MAX} deep")
