"""The routes for health, status, drills and jobs."""

import json
from datetime import UTC, datetime
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse

from reknit._direct.drill import start_drill
from reknit._gateway.requests import Query, client_of, json_of, token_of
from reknit_cluster.errors import BadRequest
from reknit_protos.coordinator_pb2 import Job, NodeState


def cluster_routes() -> APIRouter:
    router = APIRouter()
    router.add_api_route("/healthz", _alive, methods=["GET", "HEAD"])
    router.add_api_route("/readyz", _ready, methods=["GET", "HEAD"])
    router.add_api_route("/api/v1/status", _status, methods=["GET"])
    router.add_api_route("/api/v1/drills", _drill, methods=["POST"])
    router.add_api_route("/api/v1/jobs", _jobs, methods=["GET"])
    router.add_api_route("/api/v1/jobs/{job_id}", _job, methods=["GET"])
    return router


async def _alive() -> Response:
    return JSONResponse({"alive": True})


async def _ready(request: Request) -> Response:
    return JSONResponse({"ready": True, "silent": await client_of(request).require_writable()})


async def _status(request: Request) -> Response:
    client = client_of(request)
    status = await client.status(_plain_token(request))
    return JSONResponse(
        {
            "health": status.health,
            "problem": status.problem or None,
            "writable": status.writable,
            "shares_missing": status.shares_missing,
            "versions_unreadable": status.versions_unreadable,
            "nodes": [_node_json(node) for node in status.nodes],
            "profiles": dict(client.cluster.manifest.profiles),
        }
    )


async def _drill(request: Request) -> Response:
    token, body = _plain_token(request), await json_of(request, "nodes", "fault")
    nodes, fault = body["nodes"], body["fault"]
    if not isinstance(nodes, list) or not all(isinstance(text, str) for text in (*nodes, fault)):
        raise BadRequest('a drill looks like {"nodes": ["node-2"], "fault": "wipe"}')
    job = await start_drill(client_of(request), token, nodes, fault)
    return JSONResponse(_job_json(job), 202, {"Location": f"/api/v1/jobs/{job.id}"})


async def _jobs(request: Request) -> Response:
    jobs = await client_of(request).jobs(_plain_token(request))
    return JSONResponse({"jobs": [_job_json(job) for job in jobs]})


async def _job(request: Request, job_id: str) -> Response:
    jobs = await client_of(request).jobs(_plain_token(request), job_id)
    return JSONResponse(_job_json(jobs[0]))


def _plain_token(request: Request) -> str:
    """Return the token of a request that takes no parameters."""
    token = token_of(request)
    Query(request)
    return token


def _node_json(node: NodeState) -> dict[str, Any]:
    return {
        "name": node.name,
        "state": "down" if not node.up else "repairing" if node.shares_missing else "up",
        "shares": node.shares,
        "shares_missing": node.shares_missing,
        "address": node.address or None,
        "problem": node.problem or None,
    }


def _job_json(job: Job) -> dict[str, Any]:
    started_at = datetime.fromtimestamp(job.started_at, UTC)
    return {
        "id": job.id,
        "kind": job.kind,
        "state": job.state,
        "done": job.done,
        "total": job.total,
        "repaired_bytes": job.repaired_bytes,
        "wire_bytes": job.round_one_bytes + job.round_two_bytes,
        "round_one_bytes": job.round_one_bytes,
        "round_two_bytes": job.round_two_bytes,
        "plain_bytes": job.plain_bytes,
        "lower_bound_bytes": job.lower_bound_bytes,
        "upper_bound_bytes": job.upper_bound_bytes,
        "started_at": started_at.isoformat(timespec="seconds").replace("+00:00", "Z"),
        "seconds": round(job.seconds, 3),
        "error": job.error or None,
        "report": json.loads(job.report_json or "{}"),
    }
