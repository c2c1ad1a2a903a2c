"""Assembles the gateway's ASGI application from its routers and its middleware."""

from importlib import metadata

from fastapi import FastAPI
from starlette.types import ASGIApp

from reknit._core.client import ClusterClient
from reknit._core.signin.api import SigninApi
from reknit._gateway import console_routes
from reknit._gateway.http.admission import AdmissionControl
from reknit._gateway.http.error_responses import handle_errors
from reknit._gateway.http.instrumentation import Instrumentation
from reknit._gateway.http.refusals import RefusalReporter
from reknit._gateway.rest import (
    cluster_routes,
    docs_page,
    profile_routes,
    secret_routes,
    token_routes,
    version_routes,
)
from reknit._gateway.rest.metrics_route import metrics_route
from reknit._gateway.rest.trail_route import trail_route
from reknit._gateway.vault import routes as vault_routes
from reknit_cluster.telemetry.metrics import Metrics


def create_app(client: ClusterClient, *, private_metrics: bool = False) -> ASGIApp:
    app = FastAPI(
        title="Reknit",
        version=metadata.version("reknit"),
        description="Press **Authorize**, and give the token from `.reknit/client.env`. "
        "The Vault-compatible API, under `/v1/`, is not described here.",
        openapi_url=None,  # FastAPI's own page loads scripts from a CDN: see `docs_page`.
        redirect_slashes=False,
    )
    app.state.client, app.state.reports = client, profile_routes.ReportCache(client.cluster)
    app.state.signin = SigninApi(client.cluster)
    metrics = Metrics(client.cluster.credentials)
    for router in (
        vault_routes.router,
        secret_routes.router,
        version_routes.router,
        cluster_routes.router,
        cluster_routes.probes,
        token_routes.router,
        trail_route(),
        profile_routes.router,
        metrics_route(client.cluster, metrics, is_private=private_metrics),
        console_routes.router,
        docs_page.router,
    ):
        app.include_router(router)
    handle_errors(app)
    admitting = AdmissionControl(secret_routes.with_fast_path(app), client.cluster.runtime.limits)
    return Instrumentation(admitting, metrics, RefusalReporter(client.cluster))
