"""Serves `/metrics`: the gateway's own metrics, and the cluster's health from the coordinator."""

import asyncio
from collections.abc import Callable, Iterator

from fastapi import APIRouter, Request, Response

from reknit._core.clock_skew import judge_clocks
from reknit._core.cluster import Cluster
from reknit._gateway.http.requests import client_of, token_of
from reknit._gateway.rest.cluster_json import VERSION_TROUBLES
from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import ReknitError, Unavailable
from reknit_cluster.rpc import methods
from reknit_cluster.runtime import monotonic
from reknit_cluster.telemetry.metrics import CONTENT_TYPE, Metric, Metrics, counter, gauge
from reknit_protos.coordinator_pb2 import NodeState, Status
from reknit_protos.transport_pb2 import Empty

_HEALTHS = ("healthy", "degraded", "unavailable")
_JOBS = ("repair", "drill", "scrub", "refresh", "move", "rebuild")


def metrics_route(cluster: Cluster, metrics: Metrics, *, is_private: bool) -> APIRouter:
    async def scrape(request: Request) -> Response:
        if is_private:
            await _require_token(request)
        await health.update()
        return Response(metrics.text(), media_type=CONTENT_TYPE)

    health, router = _ClusterHealth(cluster), APIRouter(include_in_schema=False)
    metrics.add(health.metrics)
    router.add_api_route("/metrics", scrape, methods=["GET"])
    return router


async def _require_token(request: Request) -> None:
    """Require a token that may read the status, and that is not known to be revoked.

    Only a coordinator can tell of a revocation. If none answers, the scrape is allowed, since
    metrics matter most in an outage.
    """
    client, token = client_of(request), token_of(request)
    client.cluster.authorize(token, Operation.STATUS)
    try:
        async with asyncio.timeout(limits.HEALTH_WAIT_S):
            await client.require_unrevoked(token)
    except (Unavailable, TimeoutError):
        return


class _ClusterHealth:
    """The coordinator's latest report on the cluster, cached so that scrapes add little load."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._fresh_until = cluster, 0.0
        self._status: Status | None = None
        self._offsets: dict[str, float] = {}
        self._lock = asyncio.Lock()

    async def update(self) -> None:
        """Fetch a new report unless the cached one is fresh. A failed fetch leaves no report."""
        async with self._lock:
            if monotonic() >= self._fresh_until:
                try:
                    async with asyncio.timeout(limits.HEALTH_WAIT_S):
                        self._status = await self._cluster.ask(methods.GET_HEALTH, Empty())
                    self._offsets = judge_clocks(self._status, self._cluster)
                except (ReknitError, TimeoutError):
                    self._status = None
                self._fresh_until = monotonic() + limits.HEALTH_FRESH_S

    def metrics(self) -> Iterator[Metric]:
        status = self._status
        health = status.health if status else "unavailable"
        yield gauge("cluster_scheduler_up", "1 if the scheduler answered.", status is not None)
        states = {state: state == health for state in _HEALTHS}
        yield gauge("cluster_health", "1 for the state that the cluster is in.", states, "state")
        yield gauge(
            "cluster_writable", "1 if a put would succeed.", bool(status and status.writable)
        )
        if status:
            yield from _redundancy(status)
            yield from _work(status)
            meaning = "How far a service's clock is ahead of the median."
            yield gauge("clock_offset_seconds", meaning, self._offsets, "service")
            members = self._cluster.manifest.members
            yield from _nodes([node for node in status.nodes if node.name in members])


def _redundancy(status: Status) -> Iterator[Metric]:
    yield gauge("cluster_shares_missing", "Shares that some node lacks.", status.shares_missing)
    meaning = "How many more nodes can be lost with every version readable."
    yield gauge("cluster_spare_nodes", meaning, status.spare_nodes)
    yield gauge("cluster_hidden_from_nodes", "How many nodes together learn nothing.", status.hide)
    counts = {state: getattr(status, f"versions_{state}") for state in VERSION_TROUBLES}
    yield gauge("cluster_troubled_versions", "Versions that are not well.", counts, "state")
    expiries = [status.certificate_expires_at, *(n.certificate_expires_at for n in status.nodes)]
    meaning = "When the first certificate of the scheduler and the nodes expires."
    yield gauge(
        "cluster_certificate_expiry_timestamp_seconds",
        meaning,
        min(filter(None, expiries), default=0),
    )


def _work(status: Status) -> Iterator[Metric]:
    sent = {"1": status.repairs.round_one_bytes, "2": status.repairs.round_two_bytes}
    yield counter("cluster_repair_sent_bytes", "Bytes of pieces sent in repairs.", sent, "round")
    yield counter(
        "cluster_repaired_bytes", "Bytes of shares rebuilt.", status.repairs.repaired_bytes
    )
    running = {kind: status.jobs_running.get(kind, 0) for kind in _JOBS}
    yield gauge("cluster_jobs_running", "Jobs that are running.", running, "kind")
    upkeep = {kind: status.upkeep[kind] for kind in ("scrub", "refresh")}
    for name, meaning, times in (
        ("finished", "the last whole one finished", {k: u.finished_at for k, u in upkeep.items()}),
        ("due", "the next is due", {kind: job.due_at for kind, job in upkeep.items()}),
    ):
        known = {kind: time for kind, time in times.items() if time}
        yield gauge(f"cluster_upkeep_{name}_timestamp_seconds", f"When {meaning}.", known, "kind")


def _nodes(nodes: list[NodeState]) -> Iterator[Metric]:
    def each(
        name: str, meaning: str, value: Callable[[NodeState], float], among: list[NodeState] = nodes
    ) -> Metric:
        return gauge(f"cluster_node_{name}", meaning, {n.name: value(n) for n in among}, "node")

    up = [node for node in nodes if node.up]
    yield each("up", "1 if the scheduler hears the node.", lambda node: node.up)
    yield each("lying", "1 if it has given too many wrong answers.", lambda node: node.lying)
    yield each("shares", "Shares that it last reported.", lambda node: node.shares)
    yield each("shares_missing", "Shares that it lacks.", lambda node: node.shares_missing)
    yield each("disk_free_bytes", "Room on its disk.", lambda node: node.free_bytes, up)
    yield each("disk_size_bytes", "The size of its disk.", lambda node: node.disk_bytes, up)
    found = {(n.name, "damaged"): n.found_damaged for n in nodes}
    found |= {(n.name, "wrong"): n.found_wrong for n in nodes}
    meaning = "Bad shares that scrubs, checks and reads have found."
    yield counter("cluster_findings", meaning, found, "node", "kind")
