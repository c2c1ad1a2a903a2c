"""The fields of the audit log's lines, for those who write them, report them and read them.

docs/format.md says what each field means.
"""

import json
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple, TypeAlias

from reknit_cluster import limits
from reknit_cluster.auth.access import Principal

Fields: TypeAlias = dict[str, Any]

_TEXTS = (
    *("event", "name", "target", "subject", "token", "token_name", "login"),
    *("gateway", "client", "source", "request_id", "gateway_request_id", "reported_by"),
    *("version_id", "wanted", "reason", "detail", "role", "kind", "outcome", "attempt", "to"),
)
_NUMBERS = ("block", "page", "version", "number", "count", "shares", "expires_at")
_LISTS = ("issued_by", "versions", "settings", "policies", "helpers", "receivers", "targets")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


class Actor(NamedTuple):
    """Who made a request, as far as is known."""

    lineage: tuple[str, ...] = ()
    subject: str = ""
    token_name: str = ""
    login: str = ""

    @classmethod
    def of(cls, caller: Principal) -> "Actor":
        """The caller's token must be genuine, or its holder could name any subject."""
        login = f"{caller.login.method}/{caller.login.role}" if caller.login else ""
        return cls(caller.lineage, caller.shown_subject, caller.name, login)

    def fields(self) -> Fields:
        """A holder can derive a new token without telling anyone, so the whole lineage is given."""
        ids = {"token": self.lineage[-1] if self.lineage else None, "issued_by": self.lineage[:-1]}
        names = {"subject": self.subject, "token_name": self.token_name, "login": self.login}
        return ids | {key: text for key, text in names.items() if text}


class Selection(NamedTuple):
    """Which lines a query asks for. An empty name or subject selects every line."""

    name: str
    """A secret's name, or a folder if it ends in a slash."""
    subject: str
    since: float
    until: float

    def has(self, fields: Fields, time: float) -> bool:
        name = fields.get("name", "")
        is_named = name.startswith(self.name) if self.name[-1:] in "/" else name == self.name
        is_by = self.subject in ("", fields.get("subject"))
        return is_named and is_by and self.since <= time <= self.until


class Allowance:
    """Limits the bytes of one kind of line, so that a flood of it cannot flush the logs."""

    def __init__(self) -> None:
        self._left_bytes, self._filled_at = float(limits.AUDIT_REFUSALS_BURST_BYTES), 0.0

    def take(self, size: int, now: float) -> bool:
        """Count a line if there is room for it, and say whether there was."""
        earned = max(0, now - self._filled_at) * limits.AUDIT_REFUSALS_BYTES_PER_S
        self._left_bytes = min(limits.AUDIT_REFUSALS_BURST_BYTES, self._left_bytes + earned)
        self._filled_at, fits = now, size <= self._left_bytes
        self._left_bytes -= size * fits
        return fits


def parse(line: bytes | str) -> Fields:
    """Return a line's JSON object, or an empty one if the line is anything else."""
    try:
        found = json.loads(line) if len(line) <= limits.AUDIT_LINE_BYTES_MAX else None
    except (ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}


def cleaned(given: Fields) -> Fields:
    """Return the known fields of a line that is not trusted, each bounded and of its right type."""
    fields: Fields = {k: safe_text(given[k]) for k in _TEXTS if isinstance(given.get(k), str)}
    fields |= {key: given[key] for key in _NUMBERS if _is_number(given.get(key))}
    return fields | {k: _items(given[k]) for k in _LISTS if isinstance(given.get(k), list)}


def safe_text(text: str) -> str:
    """Return text of a bounded length, with its control characters written as escapes."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text[: limits.NAME_BYTES_MAX])


def time_of(fields: Fields) -> float | None:
    """Return a line's time in seconds since 1970, or None if it has no good one."""
    try:
        moment = datetime.fromisoformat(fields["time"])
        seconds = moment.timestamp() if moment.tzinfo else -1
    except (LookupError, TypeError, ValueError, OverflowError):
        return None
    return seconds if 0 <= seconds <= limits.LAST_DATE_S else None


def time_text(seconds: float) -> str:
    """Return a time as lines have it. Such texts sort in the order of their times."""
    return datetime.fromtimestamp(round(seconds, 3), UTC).isoformat(timespec="milliseconds")


def _items(given: Sequence[Any]) -> list[str | int]:
    kept = (item for item in given[: limits.PAGE_ROWS] if isinstance(item, str) or _is_number(item))
    return [safe_text(item) if isinstance(item, str) else item for item in kept]


def _is_number(value: object) -> bool:
    return type(value) is int and 0 <= value <= limits.VERSION_MAX
