"""The OpenAPI page. Every file comes from the gateway, so it works offline."""

from importlib import metadata

from fastapi import APIRouter, Response
from fastapi.responses import FileResponse, HTMLResponse, JSONResponse
from starlette.exceptions import HTTPException

from reknit._gateway.rest.openapi import openapi

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Reknit's REST API</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="docs/swagger-ui.css">
<div id="page"></div>
<script src="docs/swagger-ui-bundle.js"></script>
<script src="docs/start.js"></script>
</html>
"""
_START = 'SwaggerUIBundle({url: "api/v1/openapi.json", dom_id: "#page", validatorUrl: null});\n'
_POLICY = (
    "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
)
_SWAGGER_UI = {"swagger-ui.css": "text/css", "swagger-ui-bundle.js": "text/javascript"}


def docs_routes() -> APIRouter:
    router = APIRouter()
    router.add_api_route("/docs", _page, methods=["GET"])
    router.add_api_route("/docs/{file}", _file, methods=["GET"])
    router.add_api_route("/openapi.json", _description, methods=["GET"])
    router.add_api_route("/api/v1/openapi.json", _description, methods=["GET"])
    return router


async def _page() -> Response:
    return HTMLResponse(_PAGE, headers={"Content-Security-Policy": _POLICY})


async def _file(file: str) -> Response:
    if file == "start.js":
        return Response(_START, media_type="text/javascript")
    if file not in _SWAGGER_UI:
        raise HTTPException(404)
    path = metadata.distribution("fastapi-offline").locate_file(f"fastapi_offline/static/{file}")
    return FileResponse(str(path), media_type=_SWAGGER_UI[file])


async def _description() -> Response:
    return JSONResponse(openapi())
