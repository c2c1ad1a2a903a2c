"""Answers and errors in Vault's shapes."""

import uuid
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote

from fastapi import Response

from reknit._gateway.vault import documents
from reknit_cluster import errors

PREFIX = "/v1/"
# Vault Agent and Vault Proxy log in again when a 403 has these words, and only then.
_INVALID_TOKEN = "invalid token"


class Declined(errors.ReknitError):
    """An error that clients know by its exact status or text."""

    code = "declined"

    def __init__(self, status: int, text: str) -> None:
        super().__init__(text)
        self.status = status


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


def failure(error: errors.ReknitError, status: int) -> Response:
    """`status` is the one that the REST API would give."""
    texts = [str(error)]
    if isinstance(error, Declined):
        status = error.status
    elif isinstance(error, errors.PreconditionRequired):
        status, texts = 400, ["check-and-set parameter required for this call"]
    elif isinstance(error, errors.PreconditionFailed):
        status, texts = 400, ["check-and-set parameter did not match the current version"]
    elif isinstance(error, errors.Conflict):
        status = 400
    elif isinstance(error, errors.NotFound):
        texts = []
    elif isinstance(error, errors.Unauthenticated):
        status, texts = 403, [f"permission denied: {_INVALID_TOKEN}: {error}"]
    elif status == 403:  # The message may quote a name, and a name may have any words.
        reason = str(error).replace(_INVALID_TOKEN, quote(_INVALID_TOKEN))
        texts = [f"permission denied: {reason}"]
    response = answer({"errors": texts}, status)
    if status == 503:
        response.headers["Retry-After"] = "1"
    return response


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
