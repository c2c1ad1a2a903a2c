"""Runs a drill: ends real node processes, and proves with canary secrets that the cluster heals."""

import asyncio
import json
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

from reknit._core.client import ClusterClient
from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, Corrupt, NotFound, ReknitError, Unavailable
from reknit_cluster.model.names import CANARIES
from reknit_cluster.rpc import methods
from reknit_cluster.runtime import Background, monotonic, together
from reknit_protos import coordinator_pb2 as wire
from reknit_protos.node_pb2 import DrillRequest
from reknit_protos.shares_pb2 import CORRUPT, KILL, WIPE

FAULTS = {"kill": KILL, "wipe": WIPE, "corrupt": CORRUPT}


async def start_drill(
    client: ClusterClient, token: str, nodes: Sequence[str], fault: str
) -> wire.Job:
    """Start a drill in the background, and return its job once the coordinator accepts it."""
    if fault not in FAULTS:
        raise BadRequest("a drill's fault is kill, wipe or corrupt")
    cluster = client.cluster
    request = wire.BeginDrillRequest(
        token=cluster.for_coordinator(token), nodes=nodes, fault=FAULTS[fault]
    )
    await cluster.refresh()
    job = await cluster.ask_once(methods.BEGIN_DRILL, request)
    cluster.background.start(_Drill(client, token, job, nodes, fault).run())
    return job


class _Canary(NamedTuple):
    """A random secret that a drill writes, so that it can check what comes back."""

    value: bytes
    group: str
    need: int


class _Drill:
    """One running drill. `_perform` lists its phases.

    The coordinator holds the drill's job, under a lease that this object renews with each report.
    """

    def __init__(
        self, client: ClusterClient, token: str, job: wire.Job, victims: Sequence[str], fault: str
    ) -> None:
        self._client, self._cluster, self._token, self._job = client, client.cluster, token, job
        self._victims, self._fault = list(victims), fault
        self._manifest = client.cluster.manifest
        self._canaries: dict[str, _Canary] = {}
        self._report: dict[str, Any] = {"nodes": self._victims, "fault": fault}

    async def run(self) -> None:
        lease, error = Background(), "it was interrupted"
        lease.start(self._keep_lease())
        try:
            await self._perform()
            error = ""
        except ReknitError as failure:
            error = f"while {self._report['phase']}: {failure}"
        finally:
            await lease.close()
            with suppress(TimeoutError):
                async with asyncio.timeout(limits.DRILL_LEASE_S if not error else 1):
                    await self._update("failed" if error else "succeeded", error)
        if error:
            await self._destroy(self._canaries)

    async def _perform(self) -> None:
        await self._enter("writing canaries")
        await self._destroy_leftovers()
        await self._write_canaries()
        before = await self._until(lambda status: status.health == "healthy")
        runs = {node.name: node.run for node in before.nodes if node.name in self._victims}

        def old_processes(status: wire.Status) -> list[str]:
            return [
                node.name for node in status.nodes if node.up and runs.get(node.name) == node.run
            ]

        self._report["phase"] = "striking the nodes"
        await self._update("running")  # Confirm the drill's lease before any node is harmed.
        self._require_running()
        struck_at = monotonic()
        await together(*(self._inject_fault(n) for n in before.nodes if n.name in self._victims))
        if self._fault != "corrupt":
            await self._until(lambda status: not old_processes(status))

        await self._enter("reading during the outage")
        self._report["read_during_outage"] = await self._read()

        if self._fault == "corrupt":
            await self._enter("scrubbing the canaries")
            await self._scrub()
        await self._enter("waiting for the nodes to heal")
        await self._until(lambda status: status.health == "healthy")
        self._report["heal_seconds"] = round(monotonic() - struck_at, 3)

        await self._enter("reading through the repaired nodes")
        self._report["read_after_repair"] = sum(
            [await self._read(victim) for victim in self._victims]
        )
        await self._enter("destroying the canaries")
        await self._destroy(self._canaries)
        self._report["phase"] = "done"

    async def _enter(self, phase: str) -> None:
        self._report["phase"] = phase
        with suppress(Unavailable):
            await self._update("running")

    async def _write_canaries(self) -> None:
        small_bytes = self._cluster.runtime.limits.small_bytes
        for group in sorted({self._manifest.members[name].group for name in self._victims}):
            for profile, scheme in self._manifest.schemes_of(group).items():
                if scheme.need > len(self._survivors(group)):
                    # This profile could not be read during the outage. It holds no secrets, or the
                    # coordinator would have refused the drill.
                    continue
                in_a_file = small_bytes * scheme.message // scheme.alpha + 1
                for kind, size in {"small": 32, "large": in_a_file}.items():
                    name = f"{CANARIES}{self._job.id}/{group}/{profile}/{kind}"
                    value = self._cluster.runtime.random(size)
                    self._canaries[name] = _Canary(value, group, scheme.need)
                    await self._client.put(self._token, name, value, profile, group=group)

    def _survivors(self, group: str) -> list[str]:
        return [n.name for n in self._manifest.nodes_of(group) if n.name not in self._victims]

    def _canaries_on(self, victim: str) -> dict[str, _Canary]:
        group = self._manifest.members[victim].group
        return {name: canary for name, canary in self._canaries.items() if canary.group == group}

    async def _scrub(self) -> None:
        job = await self._client.begin_upkeep(self._token, "scrub", f"{CANARIES}{self._job.id}/")
        while job.state == "running":
            await asyncio.sleep(limits.DRILL_POLL_S)
            (job,) = await self._client.jobs(self._token, job.id)
        skipped = json.loads(job.report_json or "{}").get("skipped", {})
        skipped_only_others = (
            skipped and job.done == job.total and not skipped.keys() & self._victims
        )
        if job.error and not skipped_only_others:
            # A scrub that skipped only nodes outside the drill is no failure: the next phase waits
            # for them.
            raise Unavailable(job.error)

    async def _inject_fault(self, state: wire.NodeState) -> None:
        labels = []
        for name in self._canaries_on(state.name) if self._fault == "corrupt" else ():
            labels.append((await self._client.locate(self._token, name)).extent.label)
        node = self._cluster.manifest.members[state.name]
        request = DrillRequest(
            token=self._cluster.tokens.narrow(self._token, node.identity),
            drill_id=self._job.id,
            fault=FAULTS[self._fault],
            canaries=labels,
        )
        await self._cluster.link(node, state.address).call(methods.DRILL, request)

    async def _read(self, victim: str = "") -> int:
        """Check the canaries, and return how many were read.

        With no `victim`, only the surviving nodes are asked. With one, exactly `need` nodes are
        asked, including the victim, so that a read succeeds only if the victim's share is right.
        """
        canaries = self._canaries_on(victim) if victim else self._canaries
        for name, canary in canaries.items():
            nodes = self._survivors(canary.group)
            only = [victim, *nodes[: canary.need - 1]] if victim else nodes
            if await self._client.get(self._token, name, only=only) != canary.value:
                raise Corrupt(f"the canary {name} came back changed")
        return len(canaries)

    async def _until(self, reached: Callable[[wire.Status], bool]) -> wire.Status:
        """Poll the status until `reached` holds. Raises if repairs stall for DRILL_STALL_S."""
        progress, moved_at = None, 0.0
        while not reached(status := await self._status()):
            self._require_running()
            if progress != (self._job.done, self._job.repaired_bytes):
                progress = self._job.done, self._job.repaired_bytes
                moved_at = monotonic()
            elif monotonic() - moved_at > limits.DRILL_STALL_S:
                down = [f"{node.name} is down" for node in status.nodes if not node.up]
                reason = ", ".join(down) or f"{status.shares_missing} shares are missing"
                raise Unavailable(f"nothing happened for {limits.DRILL_STALL_S:.0f} s: {reason}")
            await asyncio.sleep(limits.DRILL_POLL_S)
        return status

    async def _status(self) -> wire.Status:
        """Fetch the status, waiting out a restart of the coordinator, which a drill survives."""
        request = wire.StatusRequest(token=self._cluster.for_coordinator(self._token))
        return await self._cluster.ask(methods.GET_STATUS, request, limits.DRILL_LEASE_S)

    def _require_running(self) -> None:
        if self._job.state != "running":
            raise Unavailable(self._job.error)

    async def _destroy_leftovers(self) -> None:
        """Destroy the canaries that failed drills left behind, and no other names."""
        failed = {job.id for job in await self._client.jobs(self._token) if job.state == "failed"}
        names = [entry.name for entry in (await self._client.page(self._token, CANARIES)).entries]
        await self._destroy([n for n in names if n.removeprefix(CANARIES).split("/")[0] in failed])

    async def _destroy(self, names: Collection[str]) -> None:
        for name in names:
            with suppress(NotFound):
                await self._client.change(self._token, name, wire.ChangeRequest.DESTROY)

    async def _keep_lease(self) -> NoReturn:
        while True:
            with suppress(Unavailable):
                await self._update("running")
            await asyncio.sleep(limits.HEARTBEAT_S)

    async def _update(self, state: str, error: str = "") -> None:
        request = wire.UpdateDrillRequest(
            token=self._cluster.for_coordinator(self._token),
            id=self._job.id,
            state=state,
            error=error,
            report_json=json.dumps(self._report),
            phase=self._report.get("phase", "") if state == "running" else "",
        )
        self._job = await self._cluster.ask(methods.UPDATE_DRILL, request)
