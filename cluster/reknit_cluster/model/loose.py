"""Reads a request's fields as loosely as Vault does: a number or a flag may come as text.

In each function, `what` names the field in an error message.
"""

import re
from typing import Any

from reknit_cluster.errors import BadRequest
from reknit_cluster.limits import DAY_S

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
    if isinstance(value, int | float):
        return str(value)
    # The gateway's JSON parser keeps a number's digits, as text in this attribute.
    value = getattr(value, "encoded_json", value)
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


def mapping(value: Any, what: str) -> dict[str, Any]:
    if not isinstance(value, dict | None):
        raise BadRequest(f"{what} must be a JSON object")
    return value or {}


def texts(value: Any, what: str) -> list[str]:
    """Read a list, which may also come as one text with commas. Empty items are dropped."""
    given = value if isinstance(value, list) else text(value or "", what).split(",")
    return [item for each in given if (item := text(each, f"an item of {what}").strip())]
