"""The routes that report each profile's costs, and its audit."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Annotated

from fastapi import Path, Response
from fastapi.responses import JSONResponse

from reknit._core.cluster import Cluster
from reknit._gateway.rest import response_models as models
from reknit._gateway.rest.routing import ApiRequest, api_router
from reknit_cluster.errors import NotFound
from reknit_coding.analysis import reports
from reknit_coding.schemes.scheme import Scheme

_Report = Callable[[Scheme], reports.Document]

router = api_router("Cluster")


class ReportCache:
    """Computes each report on a scheme once, off the event loop, and one at a time.

    Only the schemes in the manifest are reported on, so the cache stays small.
    """

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._lock = cluster, asyncio.Lock()
        self._tasks: dict[tuple[_Report, str], asyncio.Task[reports.Document]] = {}

    async def get(self, report: _Report, scheme: Scheme) -> reports.Document:
        if (key := (report, scheme.spec)) not in self._tasks:
            self._tasks[key] = self._cluster.background.start(self._compute(report, scheme))
        return await asyncio.shield(self._tasks[key])

    async def _compute(self, report: _Report, scheme: Scheme) -> reports.Document:
        async with self._lock:
            return await self._cluster.runtime.offload(partial(report, scheme))


@router.get("/profiles", response_model=models.Profiles)
async def list_profiles(request: ApiRequest) -> Response:
    """List the profiles, with what each costs in storage and traffic."""
    await request.store.require_unrevoked(request.token)
    manifest, groups = request.store.cluster.manifest, dict[tuple[str, str], list[str]]()
    for group in manifest.groups:
        for name, scheme in manifest.schemes_of(group).items():
            groups.setdefault((name, scheme.spec), []).append(group)
    listed = [
        {"name": name, "groups": among}
        | await request.app.state.reports.get(reports.description, manifest.profile(name, among[0]))
        for (name, _), among in groups.items()
    ]
    return JSONResponse({"profiles": listed})


@router.get("/profiles/{name}/audit", response_model=models.Audit)
async def audit_profile(
    request: ApiRequest, name: Annotated[str, Path(examples=["default"])], group: str = ""
) -> Response:
    """Work out what coalitions of nodes can learn."""
    await request.store.require_unrevoked(request.token)
    manifest = request.store.cluster.manifest
    for candidate in manifest.groups:
        if group in ("", candidate) and (scheme := manifest.schemes_of(candidate).get(name)):
            return JSONResponse(await request.app.state.reports.get(reports.audit, scheme))
    raise NotFound(f"there is no profile {name[:64]!a}" + " in that group" * bool(group))
