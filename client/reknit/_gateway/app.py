"""The gateway's FastAPI application."""

from fastapi import FastAPI
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.types import ASGIApp

from reknit._core.client import ClusterClient
from reknit._gateway.console_routes import console_routes
from reknit._gateway.http.admission import Admission
from reknit._gateway.http.observing import Observed
from reknit._gateway.http.problems import handle_errors
from reknit._gateway.rest.cluster_routes import cluster_routes
from reknit._gateway.rest.docs_page import docs_routes
from reknit._gateway.rest.metrics_route import metrics_route
from reknit._gateway.rest.profile_routes import profile_routes
from reknit._gateway.rest.secret_routes import secret_routes, straight_to_secrets
from reknit._gateway.rest.token_routes import token_routes
from reknit._gateway.rest.version_routes import version_routes
from reknit._gateway.vault.routes import vault_routes
from reknit_cluster.telemetry.metrics import Metrics


class _AnyText(PathConvertor):
    regex = "(?s:.*)"  # A line break too, so that it gets the error about names and not a 404.


def create_app(client: ClusterClient, *, private_metrics: bool = False) -> ASGIApp:
    # The built-in docs pages would load scripts from a third party onto this origin.
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.state.client, metrics = client, Metrics(client.cluster.credentials)
    register_url_convertor("anytext", _AnyText())
    for routes in (
        secret_routes(),
        vault_routes(),
        version_routes(),
        cluster_routes(),
        token_routes(),
        profile_routes(client.cluster),
        metrics_route(client.cluster, metrics, is_private=private_metrics),
        console_routes(),
        docs_routes(),
    ):
        app.include_router(routes)
    handle_errors(app)
    return Observed(Admission(straight_to_secrets(app)), metrics)
