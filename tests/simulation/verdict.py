"""What must hold once the faults have stopped."""

import asyncio
from contextlib import suppress

from reknit_cluster.disk.data_file import SET_ASIDE
from reknit_cluster.errors import NotFound, ReknitError
from reknit_cluster.model.names import LOST_AND_FOUND
from reknit_protos.coordinator_pb2 import ChangeRequest
from tests.simulation.faults import CATALOG, INDEX
from tests.simulation.load import NAMES, PRUNED
from tests.simulation.model import DONE, UNKNOWN, Operation, is_linearizable

PATIENCE_S = 150


class Judge:
    def __init__(self, world, load):
        self._world, self._load, self._token = world, load, world.token
        self._client = world.new_client("judge")
        del world.clients["judge"]  # No fault strikes it.

    async def full_health_returns(self):
        """A stray stays hidden until it is swept, and rot until a scrub."""
        await self._until("health", self._is_healthy)
        for drive in (node.drive for node in self._world.nodes):  # As `status` says to.
            drive.files = {p: f for p, f in drive.files.items() if not p.startswith(SET_ASIDE)}
        await self._nothing_is_left_behind()
        await self._until("a scrub", self._is_scrubbed)
        await self._until("health after a scrub", self._is_healthy)

    async def _nothing_is_left_behind(self):
        def is_tidy():
            query = "SELECT count(*) FROM versions WHERE NOT destroyed"
            query = f"SELECT term, sequence, ({query}) FROM catalog"
            kept = self._world.coordinator.drive.query(CATALOG, query)
            query = "SELECT count(DISTINCT substr(key, 1, 16)) FROM shares"
            query = f"SELECT term, sequence, ({query}) FROM store"
            return all(node.drive.query(INDEX, query) == kept for node in self._world.nodes)

        async def check():
            return await self._is_healthy() and is_tidy()

        await self._until("the nodes to hold just what the catalog lists", check)

    async def each_name_is_linearizable(self):
        for name in NAMES:
            await self._load.perform(self._client, last := Operation("get", name))
            assert last.outcome != UNKNOWN, f"{name} cannot be read"
            await self._load.perform(self._client, Operation("describe", name))
            history = [o for o in self._load.history if o.name == name]
            assert is_linearizable(history), "no order fits:\n" + "\n".join(map(str, history))

    def no_number_is_used_twice(self):
        values = {}
        for o in (o for o in self._load.history if o.version):
            assert values.setdefault((o.name, o.version), o.value) == o.value, f"reused: {o}"

    async def no_write_is_lost_or_brought_back(self, *, lost_and_found):
        history = self._load.history
        for name in NAMES:
            held = await self._values(name)
            found = await self._values(LOST_AND_FOUND + name)
            puts = [o for o in history if (o.action, o.name) == ("put", name)]
            destroys = [o for o in history if (o.action, o.name) == ("destroy", name)]
            assert {*held.values(), *found.values()} <= {put.value for put in puts}
            assert lost_and_found or len(set(held.values())) == len(held), "written twice"
            for put in (put for put in puts if put.outcome == DONE):
                is_kept = held.get(put.version) == put.value or put.value in found.values()
                if any(d.outcome == DONE and d.began > put.ended for d in destroys):
                    assert not is_kept, f"brought back: {put}"
                elif name == PRUNED and any(o is not put and o.ended >= put.began for o in puts):
                    continue
                elif not any(destroy.ended >= put.began for destroy in destroys):
                    assert is_kept or (lost_and_found and put.value in held.values()), (
                        f"lost: {put}"
                    )
                    assert lost_and_found or put.version in held, f"in lost+found: {put}"

    async def _values(self, name):
        """Read every version that is not destroyed, so that each node's share is used."""
        client, values = self._client, {}
        try:
            history = await client.describe(self._token, name)
        except NotFound:
            return {}
        records = [record for record in history.versions if not record.destroyed]
        if deleted := [record.version for record in records if record.HasField("deleted_at")]:
            await client.change(self._token, name, ChangeRequest.UNDELETE, deleted)
        nodes, need = (
            list(self._world.manifest.members),
            self._world.manifest.profile("default").need,
        )
        for record in records:
            first, last = [
                await client.get(self._token, name, record.version, only)
                for only in (nodes[:need], nodes[-need:])
            ]
            assert first == last
            values[record.version] = first
        return values

    async def _is_healthy(self):
        self._last = status = await self._client.status(self._token)
        for entry in status.unrecoverable:
            # A put that was cut short, and kept because a node that might have had it was away.
            if entry.name.startswith(LOST_AND_FOUND):
                destroy = ChangeRequest.DESTROY
                await self._client.change(self._token, entry.name, destroy, [entry.version])
        if status.health != "healthy":
            return False
        self._last = [job for job in await self._client.jobs(self._token) if job.state == "running"]
        return not self._last

    async def _is_scrubbed(self):
        self._last = job = await self._client.begin_upkeep(self._token, "scrub")
        for _ in range(5 * PATIENCE_S):
            await asyncio.sleep(0.2)
            (self._last,) = await self._client.jobs(self._token, job.id)
            if self._last.state != "running":
                break
        return self._last.state == "succeeded"

    async def _until(self, what, reached):
        self._last = None
        with suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE_S):
                while True:
                    try:
                        if await reached():
                            return
                    except ReknitError as error:
                        self._last = error
                    await asyncio.sleep(0.4)
        raise AssertionError(f"gave up waiting for {what}: {' '.join(str(self._last).split())}")
