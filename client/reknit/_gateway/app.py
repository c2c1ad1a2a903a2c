"""The gateway's FastAPI application."""

from fastapi import FastAPI
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from reknit._direct.client import ClusterClient
from reknit._gateway.admission import Admission
from reknit._gateway.cluster_routes import cluster_routes
from reknit._gateway.docs_page import docs_routes
from reknit._gateway.problems import handle_errors
from reknit._gateway.secret_routes import secret_routes
from reknit._gateway.token_routes import token_routes
from reknit._gateway.vault.routes import vault_routes
from reknit._gateway.version_routes import version_routes

_HEADERS = [(b"cache-control", b"no-store"), (b"x-content-type-options", b"nosniff")]


class _AnyText(PathConvertor):
    regex = "(?s:.*)"  # A line break too, so that it gets the error about names and not a 404.


def create_app(client: ClusterClient) -> ASGIApp:
    # The built-in docs pages would load scripts from a third party onto this origin.
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.state.client = client
    register_url_convertor("anytext", _AnyText())
    for routes in (
        secret_routes,
        vault_routes,
        version_routes,
        cluster_routes,
        token_routes,
        docs_routes,
    ):
        app.include_router(routes())
    handle_errors(app)
    admitted = Admission(app)

    async def never_cached(scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_HEADERS]
            await send(message)

        await admitted(scope, receive, with_headers)

    return never_cached
