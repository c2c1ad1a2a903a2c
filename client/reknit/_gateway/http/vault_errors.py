"""Errors as Vault sends them: the statuses and texts that its clients expect under /v1/."""

import json
from urllib.parse import quote

from fastapi import Response

from reknit_cluster import errors

PREFIX = "/v1/"
# Vault Agent and Vault Proxy log in again if, and only if, a 403 contains these words.
_INVALID_TOKEN = "invalid token"


class VaultError(errors.ReknitError):
    """An error with the exact status or text that Vault's clients look for."""

    code = "declined"

    def __init__(self, status: int, text: str) -> None:
        super().__init__(text)
        self.status = status


def response_for(error: errors.ReknitError, status: int) -> Response:
    """Return the response that Vault would give. `status` is what the REST API would give."""
    texts = [str(error)]
    if isinstance(error, VaultError):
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
    # The error may quote a secret's name that contains "invalid token". Escape those words, or
    # Vault Agent would log in again.
    elif status == 403:
        reason = str(error).replace(_INVALID_TOKEN, quote(_INVALID_TOKEN))
        texts = [f"permission denied: {reason}"]
    body = json.dumps({"errors": texts}, ensure_ascii=False, separators=(",", ":"))
    headers = {"Retry-After": "1"} if status == 503 else None
    return Response(body.encode(errors="backslashreplace"), status, headers, "application/json")
