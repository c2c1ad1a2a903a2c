"""Reads a request's fields as loosely as Vault does: a number or a flag may come as text.

In each function, `what` names the field in an error message.
"""

import re
from collections.abc import Callable
from typing import Any

from reknit._core.write.settings import settings_of
from reknit._gateway.vault.documents import Document, Number
from reknit_cluster.errors import BadRequest
from reknit_cluster.limits import DAY_S
from reknit_protos.coordinator_pb2 import Settings

RETENTION = ("max_versions", "cas_required", "delete_version_after")

_UNITS_S = {
    "ns": 1e-9,
    "us": 1e-6,
    "\u00b5s": 1e-6,
    "ms": 1e-3,
    "s": 1,
    "m": 60,
    "h": 3600,
    "d": DAY_S,
}
_AMOUNT = r"[0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20}"
_SPAN = re.compile(rf"({_AMOUNT})({'|'.join(_UNITS_S)})")
_FLAGS = dict.fromkeys(("true", "t", "1"), True) | dict.fromkeys(("false", "f", "0", ""), False)


def text(value: Any, what: str) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Number):
        return str(value.encoded_json)
    if not isinstance(value, str):
        raise BadRequest(f"{what} must be a single value")
    return value


def integer(value: Any, what: str) -> int:
    if not (match := re.fullmatch(r"\s*([+-]?[0-9]{1,18})(?:\.0*)?\s*", text(value, what) or "0")):
        raise BadRequest(f"{what} must be a whole number")
    return int(match[1])


def flag(value: Any, what: str) -> bool:
    if (found := _FLAGS.get(text(value, what).lower())) is None:
        raise BadRequest(f"{what} must be true or false")
    return found


def seconds(value: Any, what: str) -> float:
    given = text(value, what).strip() or "0"
    if re.fullmatch(_AMOUNT, given):
        return float(given)
    if len(given) > 100 or _SPAN.sub("", given):
        raise BadRequest(f"{what} must be a number of seconds, or a duration such as 3h25m19s")
    return sum(float(amount) * _UNITS_S[unit] for amount, unit in _SPAN.findall(given))


def mapping(value: Any, what: str) -> Document:
    if not isinstance(value, dict | None):
        raise BadRequest(f"{what} must be a JSON object")
    return value or {}


def versions(value: Any) -> list[int]:
    """Parse a list of version numbers. Those below 1 are dropped, so the result may be empty."""
    if value in (None, [], ""):
        raise BadRequest("no version number provided")
    given = value if isinstance(value, list) else text(value, "versions").split(",")
    return [number for item in given if (number := integer(item, "a version")) > 0]


def settings(body: Document, *, custom: bool = False, is_patch: bool = False) -> Settings:
    """Convert Vault's retention fields, and with `custom` its custom metadata, to Reknit's."""
    readers: dict[str, tuple[str, Callable[[Any, str], Any]]] = {
        "max_versions": ("max_versions", integer),
        "cas_required": ("cas_required", flag),
        "delete_version_after": ("delete_after_s", seconds),
    }
    if custom:
        readers["custom_metadata"] = ("custom", _texts)
    found = settings_of(
        {
            ours: None if body[key] is None else read(body[key], key)
            for key, (ours, read) in readers.items()
            if key in body
        }
    )
    found.replaces_custom |= custom and not is_patch and "custom_metadata" in body
    return found


def ignored(body: Document, *known: str) -> list[str]:
    """Return Vault's warning about the body's unknown fields, or no warning if all are known."""
    unknown = " ".join(key[:64] for key in sorted(set(body) - set(known))[:20])
    return [f"Endpoint ignored these unrecognized parameters: [{unknown}]"] * bool(unknown)


def _texts(value: Any, what: str) -> dict[str, str | None]:
    return {
        key: None if item is None else text(item, f"a value of {what}")
        for key, item in mapping(value, what).items()
    }
