"""The routes for health, status, a node's shares, and jobs."""

from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response
from fastapi.responses import JSONResponse

from reknit._core.admin import drill, moving
from reknit._core.admin.node_shares import shares_page
from reknit._gateway.http.requests import client_of
from reknit._gateway.rest import request_models as given
from reknit._gateway.rest import response_models as models
from reknit._gateway.rest.cluster_json import job_detail_json, job_json, status_json
from reknit._gateway.rest.routing import ApiRequest, api_router, error_docs
from reknit_cluster.errors import DiskFull, Unavailable
from reknit_protos.coordinator_pb2 import Job

router = api_router("Cluster")
probes = APIRouter(tags=["Cluster"], responses=error_docs())
"""The routes for load balancers and orchestrators, which need no token."""


@probes.head("/healthz", include_in_schema=False)
@probes.get("/healthz")
async def check_alive() -> Response:
    """Answer as long as the gateway itself runs."""
    return JSONResponse({"alive": True})


@probes.head("/readyz", include_in_schema=False)
@probes.get("/readyz")
async def check_ready(request: Request) -> Response:
    """Answer 200 if a put would succeed, and otherwise 503."""
    try:
        return JSONResponse({"ready": True, **await client_of(request).require_writable()})
    except DiskFull as error:  # Elsewhere a full disk is a 507, but probes know only 503.
        raise Unavailable(str(error), **error.details) from None


@router.get("/status", response_model=models.Status)
async def read_status(request: ApiRequest) -> Response:
    status = await request.store.status(request.token)
    return JSONResponse(status_json(status, request.store.cluster.manifest))


@router.get("/nodes/{node}/shares", response_model=models.SharePage)
async def list_shares(
    request: ApiRequest,
    node: Annotated[str, Path(examples=["node-1"])],
    prefix: given.Prefix = "",
    after: given.Number = None,
    exact: Annotated[given.Flag, Query(description="The prefix is a whole name.")] = False,
    fates: Annotated[given.Flag, Query(description="Add what the catalog says.")] = False,
) -> Response:
    """Ask one node for its own list of its shares."""
    cluster, token = request.store.cluster, request.token
    page = await shares_page(cluster, token, node, prefix, after or 0, exact=exact, fates=fates)
    return JSONResponse(page)


@router.post("/drills", status_code=202, response_model=models.Job)
async def start_drill(request: ApiRequest, body: given.DrillBody) -> Response:
    job = await drill.start_drill(request.store, request.token, body.nodes, body.fault)
    return _accepted(job)


@router.post("/scrubs", status_code=202, response_model=models.Job)
async def start_scrub(request: ApiRequest, body: given.PrefixBody) -> Response:
    """Check every share, and have the bad ones repaired."""
    return _accepted(await request.store.begin_upkeep(request.token, "scrub", body.prefix))


@router.post("/refreshes", status_code=202, response_model=models.Job)
async def start_refresh(request: ApiRequest, body: given.PrefixBody) -> Response:
    """Re-randomise every share."""
    return _accepted(await request.store.begin_upkeep(request.token, "refresh", body.prefix))


@router.post("/moves", status_code=202, response_model=models.Job)
async def start_move(request: ApiRequest, body: given.MoveBody) -> Response:
    """Move versions to another group or profile."""
    terms = (body.source, body.destination, body.profile, body.prefix)
    return _accepted(await moving.start_move(request.store.cluster, request.token, *terms))


@router.post("/rebuilds", status_code=202, response_model=models.Job)
async def start_rebuild(request: ApiRequest, body: given.Body) -> Response:
    """Rebuild the catalog from the nodes."""
    return _accepted(await request.store.begin_upkeep(request.token, "rebuild"))


@router.get("/jobs", response_model=models.Jobs)
async def list_jobs(request: ApiRequest) -> Response:
    jobs = await request.store.jobs(request.token)
    return JSONResponse({"jobs": [job_json(job) for job in jobs]})


@router.get("/jobs/{id}", response_model=models.Job)
async def read_job(request: ApiRequest, job_id: given.Id) -> Response:
    jobs = await request.store.jobs(request.token, job_id)
    return JSONResponse(job_detail_json(jobs[0]))


def _accepted(job: Job) -> Response:
    return JSONResponse(job_detail_json(job), 202, {"Location": f"/api/v1/jobs/{job.id}"})
