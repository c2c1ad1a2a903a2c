"""The routes that store, fetch, delete and list secrets."""

import logging
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial
from urllib.parse import quote

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.responses import JSONResponse, StreamingResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from reknit._core.descriptions import page_json
from reknit._gateway.http.admission import admit_transfer
from reknit._gateway.http.conditions import asks_for_all, condition_of, etag, range_of
from reknit._gateway.http.problems import internal_error, refusal
from reknit._gateway.http.requests import SECRETS, Query, body_of, client_of, name_of, token_of
from reknit_cluster.errors import BadRequest, PreconditionFailed, ReknitError
from reknit_cluster.limits import SMALL_BYTES
from reknit_cluster.model.manifest import DEFAULT_PROFILE
from reknit_protos.coordinator_pb2 import ChangeRequest

log = logging.getLogger(__name__)

_BYTES = "application/octet-stream"


def secret_routes() -> APIRouter:
    router = APIRouter(prefix=SECRETS)
    router.add_api_route("", _list, methods=["GET"])
    router.add_api_route("/{name:anytext}", _secret, methods=list(_BY_METHOD))
    return router


def straight_to_secrets(app: FastAPI) -> ASGIApp:
    """Serve values past FastAPI's routing, which takes longer than all the rest of a small get."""
    prefix = f"{SECRETS}/"

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        if not (scope["path"].startswith(prefix) and scope["method"] in _BY_METHOD):
            return await app(scope, receive, send)
        scope["app"] = app
        try:
            response = await _secret(Request(scope, receive))
        except ReknitError as error:
            response = refusal(scope["path"], error)
        except Exception:
            await refusal(scope["path"], internal_error())(scope, receive, send)
            raise
        return await response(scope, receive, send)

    return serve


async def _secret(request: Request) -> Response:
    return await _BY_METHOD[request.method](request, token_of(request), name_of(request))


async def _put(request: Request, token: str, name: str) -> Response:
    client = client_of(request)
    profile = Query(request, "profile").text("profile", DEFAULT_PROFILE)
    if "content-range" in request.headers:
        raise BadRequest("a value is stored whole, so a PUT cannot have a Content-Range")
    body = body_of(request, client.value_bytes_max)
    condition, key = condition_of(request.headers), request.headers.get("idempotency-key", "")
    version = (await client.put(token, name, body, profile, condition, key)).version
    headers = {"ETag": etag(version), "Location": f"{SECRETS}/{quote(name)}?version={version}"}
    return JSONResponse({"name": name, "version": version}, 201, headers)


async def _get(request: Request, token: str, name: str) -> Response:
    wanted = Query(request, "version").number("version")
    condition = None if asks_for_all(request.scope["headers"]) else condition_of(request.headers)
    download = await client_of(request).open(
        token, name, wanted, before_large=partial(admit_transfer, request)
    )
    version, size = download.version, download.size
    headers = {"ETag": etag(version), "Accept-Ranges": "bytes", "Content-Disposition": "attachment"}
    part = None
    if condition is not None:
        if condition.one_of and version not in condition.one_of:
            raise PreconditionFailed(f"{name!r} is at version {version}", version=version)
        if condition.absent or version in condition.none_of:
            return Response(None, 304, headers)
        part = range_of(request.headers, version, size) if request.method == "GET" else None
    start, end = part or (0, size)
    headers["Content-Length"] = str(end - start)
    if part:
        headers["Content-Range"] = f"bytes {start}-{end - 1}/{size}"
    status = 206 if part else 200
    if request.method == "HEAD":
        return Response(None, status, headers, _BYTES)
    if size <= SMALL_BYTES and (whole := download.whole) is not None:
        return Response(whole[start:end], status, headers, _BYTES)
    rest = download.read(start, end)
    first = await anext(rest, b"")  # Before the status is sent, while an error can still be one.
    if end - start > min(len(first), SMALL_BYTES):  # So its place is held until it is sent.
        return _Segments(first, rest, status, headers)
    await rest.aclose()
    return Response(first, status, headers, _BYTES)


async def _delete(request: Request, token: str, name: str) -> Response:
    query, condition = Query(request, "destroy", "version"), condition_of(request.headers)
    action = ChangeRequest.DESTROY if query.flag("destroy") else ChangeRequest.DELETE
    await client_of(request).change(token, name, action, query.versions(), condition)
    return Response(status_code=204)


async def _list(request: Request) -> Response:
    token, query = token_of(request), Query(request, "prefix", "after", "limit")
    page = await client_of(request).page(
        token, query.text("prefix"), query.text("after"), query.number("limit")
    )
    return JSONResponse(page_json(page))


_BY_METHOD = {"GET": _get, "HEAD": _get, "PUT": _put, "DELETE": _delete}


class _Segments(StreamingResponse):
    """A read that fails midway closes the connection short of its Content-Length."""

    def __init__(
        self, first: bytes, rest: AsyncGenerator[bytes, None], status: int, headers: dict[str, str]
    ) -> None:
        self._rest = rest
        super().__init__(self._all(first), status, headers, _BYTES)

    async def stream_response(self, send: Send) -> None:
        async with aclosing(self._rest):
            try:
                await super().stream_response(send)
            except ReknitError as error:
                log.warning("a read broke off: %s", error)

    async def _all(self, data: bytes) -> AsyncGenerator[bytes, None]:
        yield data
        async for data in self._rest:
            yield data
