"""Errors as Vault sends them: the statuses and texts that its clients expect under /v1/."""

import json
from urllib.parse import quote

from fastapi import Response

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
    body = json.dumps({"errors": texts}, ensure_ascii=False, separators=(",", ":"))
    headers = {"Retry-After": "1"} if status == 503 else None
    return Response(body.encode(errors="backslashreplace"), status, headers, "application/json")
