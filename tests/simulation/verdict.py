"""What must hold once the faults have stopped."""

import asyncio
import math
from contextlib import suppress

from reknit._core.admin.moving import start_move
from reknit_cluster.disk.data_file import SET_ASIDE
from reknit_cluster.errors import NotFound, ReknitError
from reknit_cluster.limits import FAILOVER_S, LEASE_S
from reknit_cluster.model.labels import Label
from reknit_cluster.model.names import LOST_AND_FOUND
from reknit_coding.schemes import parse_spec
from reknit_protos.coordinator_pb2 import ChangeRequest
from tests.simulation.load import NAMES, PRUNED
from tests.simulation.model import DONE, UNKNOWN, Operation, is_linearizable
from tests.simulation.world import INDEX

_LABELS = "SELECT label FROM shares"
PATIENCE_S = 150
TAKEOVER_S = LEASE_S + FAILOVER_S


class Judge:
    """Checks the cluster through a client of its own, and by reading the hosts' drives."""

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

    async def a_move_takes_every_version(self):
        """Finish whatever moves the storms began, and leave no old share behind."""
        world = self._world
        source, destination, profile = world.layout.move

        async def has_moved():
            job = await start_move(self._client.cluster, self._token, *world.layout.move, "")
            return await self._succeeds(job)

        await self._until("a move", has_moved)
        wanted = destination, world.manifest.profile(profile or "default", destination).spec
        found = world.query_catalog("SELECT group_name, scheme FROM versions WHERE NOT destroyed")
        assert set(found) <= {wanted}, f"a move from {source} left versions in {set(found)}"
        await self._nothing_is_left_behind(has_moved=True)

    async def a_standby_takes_over(self):
        """With the scheduler's host off, calls that only a scheduler serves must work again."""
        world = self._world
        world.kill(old := world.scheduler(), power=True, for_s=math.inf)
        await self._until("a standby to take over", self._is_healthy, TAKEOVER_S)
        assert world.scheduler() not in (old, None)
        old.down_until = 0

    async def _nothing_is_left_behind(self, *, has_moved=False):
        """Each node has every record, and shares of just its group's versions.

        Until a move has finished, its destination may also hold what a failed attempt left there.
        After it, no node may hold a share from before its version's epoch.
        """
        world = self._world

        def untidiness(node, group):
            cursor = "SELECT term, sequence FROM "
            if node.drive.query(INDEX, cursor + "store") != world.query_catalog(cursor + "catalog"):
                return f"{node.name} lacks records"
            columns = "version_id, epoch, group_name, also_in"
            rows = world.query_catalog(f"SELECT {columns} FROM versions WHERE NOT destroyed")
            epochs = {id_: epoch for id_, epoch, home, _ in rows if home == group}
            guests = {id_ for id_, _, _, also_in in rows if group in also_in.split()}
            labels = [Label.decode(raw) for (raw,) in node.drive.query(INDEX, _LABELS)]
            held = {label.version_id for label in labels}
            if (held if has_moved else held - guests) != epochs.keys():
                return f"{node.name} has {len(held)} versions, not {len(epochs)}"
            if has_moved and any(label.epoch < epochs[label.version_id] for label in labels):
                return f"{node.name} has a share from before the move"
            return ""

        def is_tidy(group):
            self._last = " ".join(untidiness(node, group) for node in world.nodes_of(group))
            return not self._last.strip()

        async def check():
            return await self._is_healthy() and all(map(is_tidy, world.manifest.groups))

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
        for record in records:
            nodes = [node.name for node in self._world.nodes_of(record.group)]
            need = parse_spec(record.scheme).need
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
        return await self._succeeds(await self._client.begin_upkeep(self._token, "scrub"))

    async def _succeeds(self, job):
        for _ in range(5 * PATIENCE_S):
            await asyncio.sleep(0.2)
            (self._last,) = await self._client.jobs(self._token, job.id)
            if self._last.state != "running":
                break
        return self._last.state == "succeeded"

    async def _until(self, what, reached, patience_s=PATIENCE_S):
        self._last = None
        with suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                while True:
                    try:
                        if await reached():
                            return
                    except ReknitError as error:
                        self._last = error
                    await asyncio.sleep(0.4)
        raise AssertionError(f"gave up waiting for {what}: {' '.join(str(self._last).split())}")
