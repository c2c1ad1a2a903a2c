"""The routes about names and versions: folders, history, metadata, placement and undeleting."""

from fastapi import Response
from fastapi.responses import JSONResponse

from reknit._core.descriptions import folder_json, history_json, metadata_json, placement_json
from reknit._core.write.settings import settings_of
from reknit._gateway.http.conditions import condition_of
from reknit._gateway.rest import response_models as models
from reknit._gateway.rest.request_models import Name, Number, Prefix, SettingsBody, VersionToChange
from reknit._gateway.rest.routing import ApiRequest, api_router
from reknit_protos.coordinator_pb2 import ChangeRequest

router = api_router("Secrets")


@router.get("/browse", response_model=models.FolderPage)
async def list_folder(
    request: ApiRequest, prefix: Prefix = "", after: Prefix = "", limit: Number = None
) -> Response:
    page = await request.store.page(request.token, prefix, after, limit or 0, kv=True)
    return JSONResponse(folder_json(page))


@router.get("/placement/{name:anytext}", response_model=models.Placement)
async def locate_shares(request: ApiRequest, name: Name, version: Number = None) -> Response:
    location = await request.store.locate(request.token, name, version or 0)
    return JSONResponse(placement_json(location, request.store.cluster.manifest))


@router.get("/history/{name:anytext}", response_model=models.HistoryPage)
async def list_versions(request: ApiRequest, name: Name, after: Number = None) -> Response:
    history = await request.store.describe(request.token, name, after=after or 0)
    return JSONResponse(history_json(history))


@router.post("/undelete/{name:anytext}", response_model=models.Secret)
async def undelete(request: ApiRequest, name: Name, version: VersionToChange = None) -> Response:
    """Bring back a version that was deleted or has expired."""
    versions, condition = [version] if version else [], condition_of(request.headers)
    (restored,) = await request.store.change(
        request.token, name, ChangeRequest.UNDELETE, versions, condition
    )
    return JSONResponse({"name": name, "version": restored})


@router.get("/metadata/{name:anytext}", response_model=models.Settings)
async def read_settings(request: ApiRequest, name: Name) -> Response:
    history = await request.store.describe(request.token, name, only=0)
    return JSONResponse(metadata_json(history))


@router.patch("/metadata/{name:anytext}", status_code=204)
async def change_settings(request: ApiRequest, name: Name, body: SettingsBody) -> Response:
    settings = settings_of(body.model_dump(exclude_unset=True))
    await request.store.configure(request.token, name, settings)
    return Response(status_code=204)
