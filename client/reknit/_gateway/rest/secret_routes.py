"""The routes that store, fetch, delete and list secrets."""

import logging
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import FastAPI, Query, Response
from fastapi.responses import JSONResponse, StreamingResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from reknit._core.descriptions import page_json
from reknit._gateway.http.admission import admit_transfer
from reknit._gateway.http.conditions import condition_of, etag, range_of, wants_whole
from reknit._gateway.http.error_responses import error_response
from reknit._gateway.http.requests import SECRETS, body_of, name_of
from reknit._gateway.rest import request_models as given
from reknit._gateway.rest import response_models as models
from reknit._gateway.rest.routing import ApiRequest, ApiRoute, api_router
from reknit_cluster.errors import BadRequest, PreconditionFailed, ReknitError
from reknit_cluster.limits import SMALL_BYTES
from reknit_cluster.model.manifest import DEFAULT_PROFILE
from reknit_protos.coordinator_pb2 import ChangeRequest

log = logging.getLogger(__name__)

_VALUE_PATH = "/secrets/{name:anytext}"
_BYTES = "application/octet-stream"
_VALUE = {"content": {_BYTES: {"schema": {"type": "string", "format": "binary"}}}}
_CONDITIONS = {
    "If-Match": 'Only on this version, such as `"3"`.',
    "If-None-Match": "`*`: only if there is no current version.",
}
_PUT_HEADERS = _CONDITIONS | {"Idempotency-Key": "Random. A repeat of it stores nothing."}
_GET_DOCS: dict[str, Any] = {
    "response_class": Response,
    "responses": {200: _VALUE, 206: _VALUE, 304: {}},
    "openapi_extra": given.header_docs(_CONDITIONS | {"Range": "Such as `bytes=0-3`."}),
}

router = api_router("Secrets")


def with_fast_path(app: FastAPI) -> ASGIApp:
    """Wrap the app so that requests for one secret's value skip FastAPI's routing, for speed.

    Measured side by side, with the cluster's own work left out, a small get takes 10 µs of
    processor time this way and 100 µs through FastAPI's routing; a put takes 25 µs and 115 µs. The
    gateway spends about 350 µs on a whole get, and its one thread sets the pace.
    """
    prefix = f"{SECRETS}/"
    routes = [r for r in router.routes if isinstance(r, ApiRoute) and r.path.startswith(prefix)]
    by_method = {method: route for route in routes for method in route.methods or ()}

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        if not (scope["path"].startswith(prefix) and (route := by_method.get(scope["method"]))):
            return await app(scope, receive, send)
        scope["app"] = app
        response: Response
        try:
            request = ApiRequest(scope, receive)
            response = await route.endpoint(request, name_of(request), **route.parse_query(request))
        except ReknitError as error:
            response = error_response(scope["path"], error)
        except Exception as error:
            await error_response(scope["path"], error)(scope, receive, send)
            raise
        return await response(scope, receive, send)

    return serve


@router.put(
    _VALUE_PATH,
    status_code=201,
    response_model=models.Secret,
    openapi_extra=given.header_docs(_PUT_HEADERS) | {"requestBody": _VALUE},
)
async def put_secret(
    request: ApiRequest, name: given.Name, profile: str = DEFAULT_PROFILE
) -> Response:
    """Store the body as a new version."""
    client, profile = request.store, profile or DEFAULT_PROFILE
    if "content-range" in request.headers:
        raise BadRequest("a value is stored whole, so a PUT cannot have a Content-Range")
    body = body_of(request, client.value_bytes_max)
    condition, key = condition_of(request.headers), request.headers.get("idempotency-key", "")
    version = (await client.put(request.token, name, body, profile, condition, key)).version
    headers = {"ETag": etag(version), "Location": f"{SECRETS}/{quote(name)}?version={version}"}
    return JSONResponse({"name": name, "version": version}, 201, headers)


@router.head(_VALUE_PATH, summary="Find a version and its size", **_GET_DOCS)
@router.get(_VALUE_PATH, **_GET_DOCS)
async def get_secret(
    request: ApiRequest, name: given.Name, version: given.Version = None
) -> Response:
    condition = None if wants_whole(request.scope["headers"]) else condition_of(request.headers)
    download = await request.store.open(
        request.token, name, version or 0, before_large=partial(admit_transfer, request)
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
    first = await anext(rest, b"")  # Read now, while a failure can still set the status.
    if end - start > min(len(first), SMALL_BYTES):
        # A large value is streamed, so that its admission permit is held until it has been sent.
        return _StreamedValue(first, rest, status, headers)
    await rest.aclose()
    return Response(first, status, headers, _BYTES)


@router.delete(_VALUE_PATH, status_code=204, openapi_extra=given.header_docs(_CONDITIONS))
async def delete_secret(
    request: ApiRequest,
    name: given.Name,
    destroy: Annotated[given.Flag, Query(description="Erase the version, or all.")] = False,
    version: given.VersionToChange = None,
) -> Response:
    """Hide a version until it is undeleted, or erase its shares for good."""
    action = ChangeRequest.DESTROY if destroy else ChangeRequest.DELETE
    versions, condition = [version] if version else [], condition_of(request.headers)
    await request.store.change(request.token, name, action, versions, condition)
    return Response(status_code=204)


@router.get("/secrets", response_model=models.SecretPage)
async def list_secrets(
    request: ApiRequest,
    prefix: given.Prefix = "",
    after: given.Prefix = "",
    limit: given.Number = None,
) -> Response:
    page = await request.store.page(request.token, prefix, after, limit or 0)
    return JSONResponse(page_json(page))


class _StreamedValue(StreamingResponse):
    """Streams a large value, one segment at a time.

    If the read fails midway, the connection closes short of the Content-Length, so that the client
    cannot take part of the value for the whole.
    """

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
