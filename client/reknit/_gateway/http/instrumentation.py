"""Middleware that gives every request an id, security headers, metrics and perhaps a log line."""

import itertools
import logging
import re
import secrets
import time

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from reknit._gateway.http.error_responses import METHODS, refusal
from reknit._gateway.http.refusals import RefusalReporter
from reknit_cluster.telemetry import origins, request_ids
from reknit_cluster.telemetry.logs import FIELDS
from reknit_cluster.telemetry.metrics import Metrics

log = logging.getLogger(__name__)

POLICY = b"content-security-policy"
_SANDBOX_POLICY = (POLICY, b"default-src 'none'; frame-ancestors 'none'; sandbox")
_SECURITY_HEADERS = ((b"cache-control", b"no-store"), (b"x-content-type-options", b"nosniff"))
_ID = request_ids.HEADER.encode()
# The routes that may appear as metric labels. The rest of a path may hold a secret's name.
_ROUTE = re.compile(
    "/(?:api/v1/(secrets|history|undelete|metadata|browse|placement|status|profiles|drills|scrubs"
    "|refreshes|moves|rebuilds|jobs|tokens|trail)|(v1|healthz|readyz|metrics|docs|console))(?:/|$)"
)
_RENAMED = {"v1": "vault"}
_CLIENT_CLOSED = 499
"""The status recorded if the client left before a response began, as in nginx's logs."""


def route_of(path: str) -> str:
    """Return the metrics label for a path: one of a fixed set of words."""
    if found := _ROUTE.match(path):
        return found[1] or _RENAMED.get(found[2], found[2])
    return "console" if path == "/" else "other"


class Instrumentation:
    """Wraps the application, to time and count each request and add its response's headers.

    It also says where each request came from, and which were refused, for the audit logs.
    """

    def __init__(self, app: ASGIApp, metrics: Metrics, refusals: RefusalReporter) -> None:
        self._refusals = refusals
        self._app, self._count = app, metrics.requests("http", "route", "method", "status")
        self._run, self._numbers = secrets.token_hex(5), itertools.count(1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        began, status, request_id = time.perf_counter(), _CLIENT_CLOSED, ""
        for key, value in scope["headers"]:
            if key == _ID:
                request_id = request_ids.checked(value.decode("latin-1"))
        own_id, address = f"{self._run}-{next(self._numbers):x}", (scope["client"] or [""])[0]
        origins.source.set(f"{address} {own_id}" if request_id else address)
        request_ids.current.set(request_id := request_id or own_id)

        async def with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, headers = message["status"], message["headers"]
                message["headers"] = [*headers, *_SECURITY_HEADERS, (_ID, request_id.encode())]
                if POLICY not in dict(headers):
                    message["headers"].append(_SANDBOX_POLICY)
            await send(message)

        try:
            await self._app(scope, receive, with_headers)
        finally:
            route, method = route_of(scope["path"]), scope["method"]
            method, seconds = method if method in METHODS else "other", time.perf_counter() - began
            self._count((route, method, str(status)), seconds)
            if status in (401, 403):
                self._refusals.note(scope, f"{method} {route}", refusal.get() or "forbidden")
            level = logging.INFO if status >= 500 and route != "readyz" else logging.DEBUG
            if log.isEnabledFor(level):
                fields = {"route": route, "method": method, "status": status}
                log.log(
                    level,
                    "a request ended",
                    extra={FIELDS: fields | {"seconds": round(seconds, 6)}},
                )
