"""The cluster's status and its jobs, converted from protobuf to the REST API's JSON."""

import json
from typing import Any

from reknit._core.descriptions import group_json, timestamp
from reknit_cluster.model.governance import fingerprint_text
from reknit_cluster.model.manifest import Manifest
from reknit_protos.coordinator_pb2 import Job, NodeState, Status, Upkeep

VERSION_TROUBLES = ("at_risk", "unreadable", "unrecoverable", "disputed", "unverified")
"""The problems that a version can have. `Status` counts each as `versions_<trouble>`."""


def status_json(status: Status, manifest: Manifest) -> dict[str, Any]:
    return {
        "health": status.health,
        "summary": _summary(status),
        "problem": status.problem or None,
        **_fields(status, "scheduler", "writable", "spare_nodes", "hide", "shares_missing"),
        **_fields(status, *(f"versions_{trouble}" for trouble in VERSION_TROUBLES)),
        "unrecoverable": [{"name": e.name, "version": e.version} for e in status.unrecoverable],
        "warnings": list(status.warnings),
        **{kind: _upkeep_json(status.upkeep[kind]) for kind in ("scrub", "refresh")},
        "nodes": [_node_json(node) for node in status.nodes],
        "profiles": manifest.profiles,
        "format": manifest.payload_format,
        "governance": _governance_json(manifest, status.now),
        "groups": [group_json(manifest, group) for group in manifest.groups],
    }


def job_json(job: Job) -> dict[str, Any]:
    return {
        **_fields(job, "id", "kind", "state", "done", "total", "repaired_bytes"),
        "wire_bytes": job.round_one_bytes + job.round_two_bytes,
        **_fields(job, "round_one_bytes", "round_two_bytes", "plain_bytes"),
        **_fields(job, "lower_bound_bytes", "upper_bound_bytes"),
        "started_at": timestamp(job.started_at),
        "seconds": round(job.seconds, 3),
        "seconds_left": round(job.seconds_left, 1) if job.HasField("seconds_left") else None,
        "error": job.error or None,
        "report": json.loads(job.report_json or "{}"),
    }


def job_detail_json(job: Job) -> dict[str, Any]:
    """Return a job's summary, with its events and the bytes that each pair of nodes exchanged."""
    flows = sorted(job.flows, key=lambda flow: (flow.round, flow.sender, flow.receiver))
    return job_json(job) | {
        "events": [{"seconds": e.seconds, "kind": e.kind, "text": e.text} for e in job.events],
        "flows": [
            {"round": f.round, "from": f.sender, "to": f.receiver, "bytes": f.bytes} for f in flows
        ],
    }


def _governance_json(manifest: Manifest, now: float) -> dict[str, Any]:
    """Say who decides: one admin's folder, or the operators that the manifest lists."""
    rules = manifest.governance
    conversion = rules.conversion if rules and rules.is_converting(now) else None
    return {
        "kind": "converting" if conversion else "governed" if rules else "single-admin",
        "threshold": rules.threshold if rules else 1,
        "operators": sorted(rules.operators) if rules else [],
        "guards": sorted(manifest.guards),
        "manifest": manifest.number,
        "fingerprint": fingerprint_text(manifest.digest),
        "old_keys_end_at": timestamp(conversion.ends_at) if conversion else None,
    }


def _fields(message: object, *names: str) -> dict[str, Any]:
    """Return the fields of a protobuf message that go into JSON unchanged."""
    return {name: getattr(message, name) for name in names}


def _summary(status: Status) -> str:
    """Say in one line how many nodes the cluster can lose, and how many learn nothing."""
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
        **_fields(node, "shares", "shares_missing", "free_bytes", "disk_bytes", "lying"),
        "address": node.address or None,
        "problem": node.problem or None,
    }
