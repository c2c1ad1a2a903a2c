"""The routes for what each profile costs, and for its audit."""

import asyncio
from collections.abc import Callable
from functools import partial

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse

from reknit._core.cluster import Cluster
from reknit._gateway.http.requests import Query, client_of, plain_token_of, token_of
from reknit_cluster.errors import NotFound
from reknit_coding.analysis import reports
from reknit_coding.schemes.scheme import Scheme

_Report = Callable[[Scheme], reports.Document]


def profile_routes(cluster: Cluster) -> APIRouter:
    """Each report is worked out once, off the event loop, and only for the manifest's schemes."""
    made: dict[tuple[_Report, str], asyncio.Task[reports.Document]] = {}
    turn = asyncio.Lock()

    async def work_out(report: _Report, scheme: Scheme) -> reports.Document:
        async with turn:
            return await cluster.runtime.offload(partial(report, scheme))

    async def report_of(report: _Report, scheme: Scheme) -> reports.Document:
        if (key := (report, scheme.spec)) not in made:
            made[key] = cluster.background.start(work_out(report, scheme))
        return await asyncio.shield(made[key])

    async def profiles(request: Request) -> Response:
        await client_of(request).require_unrevoked(plain_token_of(request))
        manifest, groups = cluster.manifest, dict[tuple[str, str], list[str]]()
        for group in manifest.groups:
            for name, scheme in manifest.schemes_of(group).items():
                groups.setdefault((name, scheme.spec), []).append(group)
        listed = [
            {"name": name, "groups": among}
            | await report_of(reports.description, manifest.profile(name, among[0]))
            for (name, _), among in groups.items()
        ]
        return JSONResponse({"profiles": listed})

    async def audit(request: Request, name: str) -> Response:
        token, wanted = token_of(request), Query(request, "group").text("group")
        await client_of(request).require_unrevoked(token)
        for group in cluster.manifest.groups:
            if wanted in ("", group) and (scheme := cluster.manifest.schemes_of(group).get(name)):
                return JSONResponse(await report_of(reports.audit, scheme))
        raise NotFound(f"there is no profile {name[:64]!a}" + " in that group" * bool(wanted))

    router = APIRouter(prefix="/api/v1/profiles")
    router.add_api_route("", profiles, methods=["GET"])
    router.add_api_route("/{name}/audit", audit, methods=["GET"])
    return router
