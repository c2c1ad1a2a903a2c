"""The cluster's status and its jobs, as the REST API gives them."""

import json
from typing import Any

from reknit._core.descriptions import group_json, timestamp
from reknit_cluster.model.manifest import Manifest
from reknit_protos.coordinator_pb2 import Job, NodeState, Status, Upkeep


def status_json(status: Status, manifest: Manifest) -> dict[str, Any]:
    return {
        "health": status.health,
        "summary": _summary(status),
        "problem": status.problem or None,
        "scheduler": status.scheduler,
        "writable": status.writable,
        "spare_nodes": status.spare_nodes,
        "hide": status.hide,
        "shares_missing": status.shares_missing,
        "versions_at_risk": status.versions_at_risk,
        "versions_unreadable": status.versions_unreadable,
        "versions_unrecoverable": status.versions_unrecoverable,
        "unrecoverable": [{"name": e.name, "version": e.version} for e in status.unrecoverable],
        "versions_disputed": status.versions_disputed,
        "versions_unverified": status.versions_unverified,
        "warnings": list(status.warnings),
        **{kind: _upkeep_json(status.upkeep[kind]) for kind in ("scrub", "refresh")},
        "nodes": [_node_json(node) for node in status.nodes],
        "profiles": manifest.profiles,
        "format": manifest.payload_format,
        "groups": [group_json(manifest, group) for group in manifest.groups],
    }


def job_json(job: Job) -> dict[str, Any]:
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
        "started_at": timestamp(job.started_at),
        "seconds": round(job.seconds, 3),
        "seconds_left": round(job.seconds_left, 1) if job.HasField("seconds_left") else None,
        "error": job.error or None,
        "report": json.loads(job.report_json or "{}"),
    }


def whole_job_json(job: Job) -> dict[str, Any]:
    flows = sorted(job.flows, key=lambda flow: (flow.round, flow.sender, flow.receiver))
    return job_json(job) | {
        "events": [{"seconds": e.seconds, "kind": e.kind, "text": e.text} for e in job.events],
        "flows": [
            {"round": f.round, "from": f.sender, "to": f.receiver, "bytes": f.bytes} for f in flows
        ],
    }


def _summary(status: Status) -> str:
    spare, hide = status.spare_nodes, status.hide
    if status.health == "unavailable" and status.problem:
        redundancy = "nothing can be read until the catalog is ready"
    elif spare < 0:
        redundancy = "too few nodes or shares are left to read every secret"
    elif spare == 0:
        redundancy = "cannot lose another node"
    else:
        redundancy = f"can lose {spare} more node{'s' * (spare > 1)}"
    if hide == 0:
        return f"{redundancy}; one node may be enough to learn something"
    secrecy = f"any {hide} nodes learn nothing" if hide > 1 else "any one node learns nothing"
    return f"{redundancy}; {secrecy}"


def _upkeep_json(upkeep: Upkeep) -> dict[str, str | None]:
    times = {"finished_at": upkeep.finished_at, "due_at": upkeep.due_at}
    return {key: timestamp(time) if time else None for key, time in times.items()}


def _node_json(node: NodeState) -> dict[str, Any]:
    return {
        "name": node.name,
        "state": "down" if not node.up else "repairing" if node.shares_missing else "up",
        "shares": node.shares,
        "shares_missing": node.shares_missing,
        "free_bytes": node.free_bytes,
        "disk_bytes": node.disk_bytes,
        "address": node.address or None,
        "lying": node.lying,
        "problem": node.problem or None,
    }
