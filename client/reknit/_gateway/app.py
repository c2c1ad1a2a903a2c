"""The gateway's FastAPI application."""

from fastapi import FastAPI
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from reknit._direct.client import DirectClient
from reknit._gateway.admission import Admission
from reknit._gateway.cluster_routes import cluster_routes
from reknit._gateway.problems import handle_errors
from reknit._gateway.secret_routes import secret_routes
from reknit._gateway.token_routes import token_routes

_HEADERS = [(b"cache-control", b"no-store"), (b"x-content-type-options", b"nosniff")]


def create_app(client: DirectClient) -> ASGIApp:
    # The built-in docs pages would load scripts from a third party onto this origin.
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.state.client = client
    app.include_router(secret_routes())
    app.include_router(cluster_routes())
    app.include_router(token_routes())
    handle_errors(app)
    admitted = Admission(app)

    async def never_cached(scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_HEADERS]
            await send(message)

        await admitted(scope, receive, with_headers)

    return never_cached
