"""The routes for health, status, drills, upkeep and jobs."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse

from reknit._core.admin.drill import start_drill
from reknit._core.admin.moving import start_move
from reknit._core.admin.node_shares import shares_page
from reknit._gateway.http.requests import Query, client_of, json_of, plain_token_of, token_of
from reknit._gateway.rest.cluster_json import job_json, status_json, whole_job_json
from reknit_cluster.errors import BadRequest, DiskFull, Unavailable
from reknit_protos.coordinator_pb2 import Job


def cluster_routes() -> APIRouter:
    router = APIRouter()
    router.add_api_route("/healthz", _alive, methods=["GET", "HEAD"])
    router.add_api_route("/readyz", _ready, methods=["GET", "HEAD"])
    router.add_api_route("/api/v1/status", _status, methods=["GET"])
    router.add_api_route("/api/v1/drills", _drill, methods=["POST"])
    router.add_api_route("/api/v1/scrubs", _upkeep, methods=["POST"])
    router.add_api_route("/api/v1/refreshes", _upkeep, methods=["POST"])
    router.add_api_route("/api/v1/moves", _move, methods=["POST"])
    router.add_api_route("/api/v1/rebuilds", _rebuild, methods=["POST"])
    router.add_api_route("/api/v1/nodes/{node}/shares", _shares, methods=["GET"])
    router.add_api_route("/api/v1/jobs", _jobs, methods=["GET"])
    router.add_api_route("/api/v1/jobs/{job_id}", _job, methods=["GET"])
    return router


async def _alive() -> Response:
    return JSONResponse({"alive": True})


async def _ready(request: Request) -> Response:
    try:
        return JSONResponse({"ready": True, **await client_of(request).require_writable()})
    except DiskFull as error:  # Probes know only 503.
        raise Unavailable(str(error), **error.details) from None


async def _status(request: Request) -> Response:
    client = client_of(request)
    status = await client.status(plain_token_of(request))
    return JSONResponse(status_json(status, client.cluster.manifest))


async def _shares(request: Request, node: str) -> Response:
    token, query = token_of(request), Query(request, "prefix", "after", "exact", "fates")
    page = await shares_page(
        client_of(request).cluster,
        token,
        node,
        query.text("prefix"),
        query.number("after"),
        exact=query.flag("exact"),
        fates=query.flag("fates"),
    )
    return JSONResponse(page)


async def _drill(request: Request) -> Response:
    token, body = plain_token_of(request), await json_of(request, "nodes", "fault")
    nodes, fault = body["nodes"], body["fault"]
    if not isinstance(nodes, list) or not all(isinstance(text, str) for text in (*nodes, fault)):
        raise BadRequest('a drill looks like {"nodes": ["node-2"], "fault": "wipe"}')
    return _accepted(await start_drill(client_of(request), token, nodes, fault))


async def _upkeep(request: Request) -> Response:
    token, body = plain_token_of(request), await json_of(request, optional=("prefix",))
    if not isinstance(prefix := body.get("prefix", ""), str):
        raise BadRequest("prefix must be text")
    kind = "scrub" if request.url.path.endswith("scrubs") else "refresh"
    return _accepted(await client_of(request).begin_upkeep(token, kind, prefix))


async def _move(request: Request) -> Response:
    token = plain_token_of(request)
    body = await json_of(request, "from", "to", optional=("profile", "prefix"))
    terms = [body.get(key, "") for key in ("from", "to", "profile", "prefix")]
    if not all(isinstance(text, str) for text in terms):
        raise BadRequest('a move looks like {"from": "group-1", "to": "group-2"}')
    return _accepted(await start_move(client_of(request).cluster, token, *terms))


async def _rebuild(request: Request) -> Response:
    token, _ = plain_token_of(request), await json_of(request)
    return _accepted(await client_of(request).begin_upkeep(token, "rebuild"))


def _accepted(job: Job) -> Response:
    return JSONResponse(whole_job_json(job), 202, {"Location": f"/api/v1/jobs/{job.id}"})


async def _jobs(request: Request) -> Response:
    jobs = await client_of(request).jobs(plain_token_of(request))
    return JSONResponse({"jobs": [job_json(job) for job in jobs]})


async def _job(request: Request, job_id: str) -> Response:
    jobs = await client_of(request).jobs(plain_token_of(request), job_id)
    return JSONResponse(whole_job_json(jobs[0]))
