"""The OpenAPI page. The gateway serves Swagger UI's files itself, so the page works offline."""

from importlib import metadata

from fastapi import APIRouter, Request, Response
from fastapi.responses import FileResponse, HTMLResponse, JSONResponse
from starlette.exceptions import HTTPException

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

router = APIRouter(include_in_schema=False)


@router.get("/docs")
async def _page() -> Response:
    return HTMLResponse(_PAGE, headers={"Content-Security-Policy": _POLICY})


@router.get("/docs/{file}")
async def _file(file: str) -> Response:
    if file == "start.js":
        return Response(_START, media_type="text/javascript")
    if file not in _SWAGGER_UI:
        raise HTTPException(404)
    path = metadata.distribution("fastapi-offline").locate_file(f"fastapi_offline/static/{file}")
    return FileResponse(str(path), media_type=_SWAGGER_UI[file])


@router.get("/openapi.json")
@router.get("/api/v1/openapi.json")
async def _description(request: Request) -> Response:
    return JSONResponse(request.app.openapi())
