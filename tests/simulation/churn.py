"""Jobs must finish while clients go on writing, pruning and destroying, over slow links."""

import asyncio
from operator import itemgetter

from reknit._core.admin.moving import start_move
from reknit_cluster.runtime import Background, monotonic
from reknit_protos.coordinator_pb2 import ChangeRequest, Settings
from tests.simulation.world import INDEX

JOBS = ("repair", "scrub", "refresh")
SMALL, LARGE = 16, 1200  # A large share is a file, which a node reads only as a plan runs.


class Churn:
    """Stores secrets, and then takes their versions away at a steady rate while a job runs."""

    def __init__(self, world, secrets=150, size=SMALL, per_s=None, *, prunes=False, in_order=False):
        self._world, self._size, self._prunes = world, size, prunes
        self._pick = itemgetter(0) if in_order else world.dice.pick
        self._per_s = per_s or (4 if size == SMALL else 2)
        self._client, self._token = world.new_client("churn"), world.token
        self._values = {f"churn/{number}": world.dice.bytes(size) for number in range(secrets)}
        self._untouched = list(self._values)

    async def finishes(self, kind):
        """Return the job's seconds. It has until three quarters of the versions are gone."""
        world, client = self._world, self._client
        secrets = list(self._values.items())
        for start in range(0, len(secrets), 10):  # So that their ids are nearly in order.
            await asyncio.gather(*(self._store(*secret) for secret in secrets[start : start + 10]))
        earlier = {job.id for job in await client.jobs(self._token)}
        findings = await self._findings()
        world.wires.distance_s, load, requests = 0.1, Background(), []
        load.start(self._take_versions_away(requests))
        began, patience_s = monotonic(), 0.75 * len(self._values) / self._per_s
        await self._start(kind)
        while not (job := await self._ended(kind, earlier)):
            assert monotonic() - began < patience_s, f"a {kind} did not finish under load"
            await asyncio.sleep(0.2)
        seconds = monotonic() - began
        await load.close()
        assert max(await asyncio.gather(*requests)) < 3, f"a {kind} held up a client"
        world.wires.distance_s = 0
        assert job.state == "succeeded", f"a {kind} failed under load: {job.error}"
        setbacks = [event.text for event in job.events if event.kind == "setback"]
        assert not setbacks, f"a {kind} took a destroy for a fault: {setbacks}"
        assert await self._findings() == findings, f"a {kind} blamed a healthy node"
        await self._nothing_is_lost_or_left_over(is_renewed=kind in ("refresh", "move"))
        return seconds

    async def _store(self, name, value):
        if self._prunes:
            await self._client.configure(self._token, name, Settings(max_versions=1))
        await self._client.put(self._token, name, value)

    async def _take_versions_away(self, requests):
        while self._untouched:
            self._untouched.remove(name := self._pick(self._untouched))
            requests.append(asyncio.create_task(self._take_away(name)))
            await asyncio.sleep(self._world.dice.between(0.5, 1.5) / self._per_s)

    async def _take_away(self, name):
        began = monotonic()
        if self._prunes:
            await self._client.put(self._token, name, self._world.dice.bytes(self._size))
        else:
            await self._client.change(self._token, name, ChangeRequest.DESTROY)
        return monotonic() - began

    async def _start(self, kind):
        if kind == "repair":
            self._world.kill(victim := self._world.dice.pick(self._world.nodes))
            victim.drive.files = {}
        elif kind == "move":
            await start_move(self._client.cluster, self._token, "group-1", "group-1", "other", "")
        else:
            await self._client.begin_upkeep(self._token, kind)

    async def _ended(self, kind, earlier):
        for job in await self._client.jobs(self._token):
            if job.kind == kind and job.id not in earlier and job.state != "running":
                return (await self._client.jobs(self._token, job.id))[0]
        return None

    async def _findings(self):
        nodes = (await self._client.status(self._token)).nodes
        return [(node.found_damaged, node.found_wrong, node.lying) for node in nodes]

    async def _nothing_is_lost_or_left_over(self, *, is_renewed):
        await asyncio.sleep(3)  # For the last puts' records, and any repair of those puts.
        count = self._world.query_catalog
        kept = count("SELECT count(*) FROM versions WHERE NOT destroyed")
        names = ", ".join(f"x'{name.encode().hex()}'" for name in self._untouched)
        epochs = count(f"SELECT DISTINCT epoch FROM versions WHERE name IN ({names}) AND version")
        assert epochs == [(int(is_renewed),)], f"the versions are in epochs {epochs}"
        for node in self._world.nodes:
            query = "SELECT count(DISTINCT substr(key, 1, 16)) FROM shares"
            assert node.drive.query(INDEX, query) == kept, f"{node.name} differs from the catalog"
            query = "SELECT count(*) FROM shares WHERE instr(label, CAST('churn/' AS BLOB))"
            expected = len(self._values if self._prunes else self._untouched)
            assert node.drive.query(INDEX, query) == [(expected,)], f"{node.name} has extra shares"
        for name in self._untouched[:5]:
            assert await self._client.get(self._token, name) == self._values[name]
