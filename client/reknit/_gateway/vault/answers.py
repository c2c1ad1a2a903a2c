"""Answers and errors in Vault's shapes."""

import uuid
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from fastapi import Response

from reknit._gateway.vault import documents


def answer(document: Any, status: int = 200) -> Response:
    return Response(documents.encode(document), status, media_type="application/json")


def envelope(data: Any, warnings: Sequence[str] = ()) -> documents.Document:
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


def done(warnings: Sequence[str] = ()) -> Response:
    return answer(envelope(None, warnings)) if warnings else Response(status_code=204)


def time_text(seconds: float) -> str:
    moment = datetime.fromtimestamp(seconds, UTC)
    return moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ") if seconds else ""


def duration_text(seconds: float) -> str:
    """As Go prints a duration."""
    if 0 < seconds < 1:
        return f"{_decimal(seconds * 1000)}ms"
    minutes, rest = divmod(seconds, 60)
    hours, minute = divmod(int(minutes), 60)
    return f"{hours}h" * bool(hours) + f"{minute}m" * bool(minutes) + f"{_decimal(rest)}s"


def _decimal(number: float) -> str:
    return f"{number:.6f}".rstrip("0").rstrip(".")
