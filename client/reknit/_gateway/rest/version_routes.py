"""The routes about names and versions: folders, history, metadata, placement and undeleting."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse

from reknit._core.descriptions import folder_json, history_json, metadata_json, placement_json
from reknit._core.write.settings import settings_of
from reknit._gateway.http.conditions import condition_of
from reknit._gateway.http.requests import (
    Query,
    client_of,
    json_of,
    name_of,
    plain_token_of,
    token_of,
)
from reknit_cluster.limits import DOCUMENT_SMALL_BYTES
from reknit_protos.coordinator_pb2 import ChangeRequest

_SETTINGS = ("max_versions", "cas_required", "delete_after_s", "custom")


def version_routes() -> APIRouter:
    router = APIRouter(prefix="/api/v1")
    router.add_api_route("/history/{name:anytext}", _history, methods=["GET"])
    router.add_api_route("/undelete/{name:anytext}", _undelete, methods=["POST"])
    router.add_api_route("/metadata/{name:anytext}", _metadata, methods=["GET", "PATCH"])
    router.add_api_route("/placement/{name:anytext}", _placement, methods=["GET"])
    router.add_api_route("/browse", _browse, methods=["GET"])
    return router


async def _browse(request: Request) -> Response:
    token, query = token_of(request), Query(request, "prefix", "after", "limit")
    page = await client_of(request).page(
        token, query.text("prefix"), query.text("after"), query.number("limit"), kv=True
    )
    return JSONResponse(folder_json(page))


async def _placement(request: Request) -> Response:
    token, version = token_of(request), Query(request, "version").number("version")
    client = client_of(request)
    location = await client.locate(token, name_of(request), version)
    return JSONResponse(placement_json(location, client.cluster.manifest))


async def _history(request: Request) -> Response:
    token, after = token_of(request), Query(request, "after").number("after")
    history = await client_of(request).describe(token, name_of(request), after=after)
    return JSONResponse(history_json(history))


async def _undelete(request: Request) -> Response:
    token, name, query = token_of(request), name_of(request), Query(request, "version")
    (version,) = await client_of(request).change(
        token, name, ChangeRequest.UNDELETE, query.versions(), condition_of(request.headers)
    )
    return JSONResponse({"name": name, "version": version})


async def _metadata(request: Request) -> Response:
    token, name, client = plain_token_of(request), name_of(request), client_of(request)
    if request.method == "GET":
        return JSONResponse(metadata_json(await client.describe(token, name, only=0)))
    body = await json_of(request, optional=_SETTINGS, bytes_max=DOCUMENT_SMALL_BYTES)
    await client.configure(token, name, settings_of(body))
    return Response(status_code=204)
