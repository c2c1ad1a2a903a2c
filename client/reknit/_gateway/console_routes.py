"""Serves the web console's files. They need no token, since all data comes through the API."""

from functools import cache
from importlib import resources

from fastapi import APIRouter, Response
from starlette.exceptions import HTTPException

_TYPES = {"css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
# The page's Content-Security-Policy. It allows no Trusted Types policy, so the browser refuses to
# turn any string, such as a secret's name, into markup or code.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)
_PAGE_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
}

router = APIRouter(include_in_schema=False)


@router.api_route("/", methods=["GET", "HEAD"])
async def _page() -> Response:
    return Response(_files()["index.html"], headers=_PAGE_HEADERS, media_type="text/html")


@router.get("/console/{name}")
async def _file(name: str) -> Response:
    if name not in _files() or not (media_type := _TYPES.get(name.rpartition(".")[2])):
        raise HTTPException(404)
    return Response(_files()[name], media_type=media_type)


@cache
def _files() -> dict[str, bytes]:
    folder = resources.files(__package__) / "console"
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}
