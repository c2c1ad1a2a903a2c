"""Turns errors into responses: `application/problem+json` (RFC 9457), or Vault's under /v1/."""

from collections.abc import Mapping
from contextvars import ContextVar
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.routing import Match

from reknit._gateway.http import vault_errors
from reknit_cluster import errors
from reknit_cluster.limits import HEAD_BYTES_MAX

METHODS = ("GET", "HEAD", "PUT", "POST", "PATCH", "DELETE", "LIST")
"""Every method that some route takes."""
refusal: ContextVar[str] = ContextVar("refusal", default="")
"""The error's code, once the current request has been refused for its token."""
_STATUSES = {
    errors.BadRequest: 400,
    errors.Unauthenticated: 401,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    errors.Conflict: 409,
    errors.PreconditionRequired: 428,
    errors.PreconditionFailed: 412,
    errors.HeadTooLarge: 431,
    errors.TooLarge: 413,
    errors.BadRange: 416,
    errors.Unavailable: 503,
    errors.DiskFull: 507,
    errors.ReknitError: 500,
}


def handle_errors(app: FastAPI) -> None:
    app.exception_handler(errors.ReknitError)(_on_error)
    app.exception_handler(HTTPException)(_on_no_route)
    app.exception_handler(Exception)(_on_error)  # Starlette then re-raises, for the log.


def head_too_large() -> errors.HeadTooLarge:
    return errors.HeadTooLarge(f"the request line and headers are over {HEAD_BYTES_MAX:,} bytes")


def error_response(path: str, error: Exception) -> Response:
    """Return the response for an error, in the format of the API that `path` belongs to."""
    # Hide an unexpected error's message, which may hold a secret.
    if not isinstance(error, errors.ReknitError):
        error = errors.ReknitError("the gateway hit an internal error: see its log")
    status = next(status for kind, status in _STATUSES.items() if isinstance(error, kind))
    if status in (401, 403):
        refusal.set(error.code)
    if path.startswith(vault_errors.PREFIX):
        return vault_errors.response_for(error, status)
    headers = {
        401: {"WWW-Authenticate": "Bearer"},
        416: {"Content-Range": f"bytes */{error.details.get('size')}"},
        503: {"Retry-After": "1"},
    }
    return _problem(status, error.code, str(error), headers.get(status), error.details)


async def _on_error(request: Request, error: Exception) -> Response:
    return error_response(request.scope["path"], error)


async def _on_no_route(request: Request, error: HTTPException) -> Response:
    """Answer a 404 or a 405 from the router."""
    if error.status_code == 404:
        return _problem(
            404, "no-route", "there is no such route: secrets are under /api/v1/secrets/"
        )
    detail = f"this route does not take {request.method}"
    if request.scope["path"].startswith(vault_errors.PREFIX):
        unsupported = f"unsupported operation: {detail}"
        return error_response(vault_errors.PREFIX, vault_errors.VaultError(405, unsupported))
    allowed = (method for method in METHODS if _has_route(request, method))
    return _problem(405, errors.BadRequest.code, detail, {"Allow": ", ".join(allowed)})


def _has_route(request: Request, method: str) -> bool:
    """Say whether the path takes `method`. Starlette's own Allow header covers only one route."""
    scope = {**request.scope, "method": method}
    return any(route.matches(scope)[0] is Match.FULL for route in request.app.routes)


def _problem(
    status: int,
    code: str,
    detail: str,
    headers: Mapping[str, str] | None = None,
    details: Mapping[str, Any] | None = None,
) -> JSONResponse:
    title = HTTPStatus(status).phrase
    body = {"type": "about:blank", "title": title, "status": status, "detail": detail, "code": code}
    extra = {key: value for key, value in (details or {}).items() if key not in body}
    return JSONResponse(body | extra, status, headers, "application/problem+json")
