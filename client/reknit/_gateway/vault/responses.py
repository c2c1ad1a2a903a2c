"""Successful responses, times and durations, in Vault's formats."""

import uuid
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from fastapi import Response

from reknit._gateway.vault import documents


def respond(document: Any, status: int = 200) -> Response:
    return Response(documents.encode(document), status, media_type="application/json")


def envelope(data: Any, warnings: Sequence[str] = ()) -> documents.Document:
    """Wrap a result in the fields that Vault puts around every result."""
    return {
        "request_id": str(uuid.uuid4()),
        "lease_id": "",
        "renewable": False,
        "lease_duration": 0,
        "data": data,
        "wrap_info": None,
        "warnings": list(warnings) or None,
        "auth": None,
    }


def no_result(warnings: Sequence[str] = ()) -> Response:
    """Return the response to a change with no result: 204, or 200 if there are warnings."""
    return respond(envelope(None, warnings)) if warnings else Response(status_code=204)


def time_text(seconds: float) -> str:
    """Format a time as RFC 3339. Vault shows an unset time, here 0, as ""."""
    moment = datetime.fromtimestamp(seconds, UTC)
    return moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ") if seconds else ""


def duration_text(seconds: float) -> str:
    """Format a duration as Go does, such as `1h30m0s`."""
    if 0 < seconds < 1:
        return f"{_decimal(seconds * 1000)}ms"
    minutes, rest = divmod(seconds, 60)
    hours, minute = divmod(int(minutes), 60)
    return f"{hours}h" * bool(hours) + f"{minute}m" * bool(minutes) + f"{_decimal(rest)}s"


def _decimal(number: float) -> str:
    return f"{number:.6f}".rstrip("0").rstrip(".")
