"""The route that reads the audit trail from the nodes."""

import asyncio
from datetime import datetime
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from reknit._core.admin.trail import read_trail
from reknit._gateway.rest.request_models import Number
from reknit._gateway.rest.routing import ApiRequest, api_router
from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import BadRequest, Overloaded
from reknit_cluster.telemetry.audit_lines import time_of

_Name = Annotated[str, Query(description="A secret's name, or a folder if it ends in a slash.")]
_Time = Annotated[str, Query(description="A time with its zone, such as `2026-12-01T00:00:00Z`.")]


class TrailEntry(BaseModel):
    """One request, with the fields of its audit lines, and the nodes that logged it."""

    time: datetime
    event: str
    nodes: list[str]


class TrailNode(BaseModel):
    """How one node answered. Its lines from `covers_from` on are all there."""

    name: str
    state: Literal["complete", "short", "cut-off", "silent"]
    covers_from: datetime | None
    problem: str | None


class Trail(BaseModel):
    """The entries, oldest first. `prefixes` has those of which the caller is an admin."""

    entries: list[TrailEntry]
    nodes: list[TrailNode]
    complete_since: datetime | None
    prefixes: list[str]


def trail_route() -> APIRouter:
    router, permits = api_router("Audit trail"), asyncio.Semaphore(limits.TRAILS_AT_ONCE)

    @router.get("/trail", response_model=Trail)
    async def read_audit_trail(
        request: ApiRequest,
        name: _Name = "",
        subject: str = "",
        since: _Time = "",
        until: _Time = "",
        limit: Number = None,
    ) -> Response:
        """Merge the nodes' audit logs, taking the newest `limit` requests from each node."""
        cluster, start, end = request.store.cluster, _time(since, "since"), _time(until, "until")
        if not (caller := cluster.caller(request.token)).allowed_under(Operation.ADMIN, ""):
            caller.require(Operation.ADMIN, name)  # Only an admin may take up a permit.
        if permits.locked():
            raise Overloaded(f"the gateway is reading {limits.TRAILS_AT_ONCE} trails already")
        async with permits:
            limit = limit or limits.TRAIL_REQUESTS
            trail = await read_trail(cluster, request.token, name, subject, start or 0, end, limit)
            return await cluster.runtime.offload(lambda: JSONResponse(trail))

    return router


def _time(text: str, parameter: str) -> float | None:
    if (seconds := time_of({"time": text})) is None and text:
        raise BadRequest(f"{parameter} must be a time with its zone, such as 2026-12-01T00:00:00Z")
    return seconds
