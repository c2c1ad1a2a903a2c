"""Clients that work on a few names at once, and note what each was told."""

import asyncio
from contextlib import suppress
from functools import partial

from reknit._core.admin.moving import start_move
from reknit_cluster.errors import NotFound, PreconditionFailed, ReknitError, Unavailable
from reknit_cluster.model.metadata import Metadata
from reknit_cluster.runtime import together
from reknit_protos.coordinator_pb2 import ChangeRequest, Condition, Settings
from tests.simulation.model import ABSENT, DONE, NO_VALUE, READS, REFUSED, Operation

PRUNED = "c/d"  # Once this name is annotated, each put destroys the version before.
NAMES = ("a", "b", PRUNED)
ACTIONS = (
    ("put",) * 6
    + ("get",) * 4
    + ("delete", "delete", "undelete", "destroy", "annotate", "describe")
)
# Bytes, which in a run with large blocks are: kept in the index; one block in a file; streamed.
SIZES = (16, 16, 16, 300, 1200)


class Load:
    """The clients' work, and its history for the checks afterwards."""

    def __init__(self, world):
        self.history, self.stopping, self.on_acknowledged = [], False, None
        self._world, self._dice = world, world.dice

    async def run(self, name):
        """Be one client. If it is killed, another takes its place."""
        while not self.stopping:
            client = self._world.new_client(name)
            work = self._world.clients[name].process.start(self._work(client))
            await asyncio.wait([work])
            if not work.cancelled():
                work.result()

    async def perform(self, client, operation, condition=None):
        token, name, loop = self._world.token, operation.name, asyncio.get_running_loop()
        operation.began = loop.time()
        self.history.append(operation)
        try:
            if operation.action == "put":
                operation.version = await self._put(client, operation, condition)
            elif operation.action == "annotate":
                note = {"note": operation.value.hex()}
                await client.configure(
                    token, name, Settings(custom=note, max_versions=int(name == PRUNED))
                )
            elif operation.action == "describe":
                found = await client.describe(token, name, only=0)
                note = Metadata.from_json(found.metadata_json).custom.get("note")
                operation.value = note and bytes.fromhex(note)
            elif operation.action == "get":
                download = await client.open(token, name)
                try:
                    operation.value = b"".join([d async for d in download.read(0, download.size)])
                except NotFound:
                    return  # The version went in mid-read. The SDK would begin again.
                operation.version = download.version
            else:
                await client.change(
                    token, name, ChangeRequest.Action.Value(operation.action.upper())
                )
            operation.outcome = DONE
        except PreconditionFailed:
            operation.outcome = REFUSED
        except NotFound:
            operation.outcome = ABSENT
        except ReknitError:
            return
        operation.ended = loop.time()
        if self.on_acknowledged and operation.outcome == DONE and operation.action not in READS:
            self.on_acknowledged(operation)

    async def _put(self, client, operation, condition):
        """Try again under one idempotency key, as the SDK does."""
        profile = self._dice.pick(list(self._world.manifest.profiles))
        put = partial(
            client.put,
            self._world.token,
            operation.name,
            operation.value,
            profile,
            condition,
            self._dice.bytes(8).hex(),
        )
        try:
            return (await put()).version
        except Unavailable:
            if self._dice.chance(0.5):
                raise
        try:
            return (await put()).version
        except PreconditionFailed:
            raise Unavailable("the first try may yet commit") from None

    async def _work(self, client):
        dice, seen = self._dice, {}
        while not self.stopping:
            await asyncio.sleep(dice.between(0, 1) if dice.chance(0.6) else 0)
            if dice.chance(0.1 if self._world.layout.move else 0.04):
                with suppress(ReknitError):
                    await self._start_a_job(client)
            action = dice.pick(ACTIONS)
            # Requests that one client makes together share batches, and are gathered.
            is_burst = action in ("put", "get") and dice.chance(0.2)
            names = [dice.pick(NAMES) for _ in range(3 if is_burst else 1)]
            await together(*(self._act(client, Operation(action, name), seen) for name in names))

    async def _start_a_job(self, client):
        token, move = self._world.token, self._world.layout.move
        if move and self._dice.chance(0.7):
            await start_move(client.cluster, token, *move, "")
            self._world.wires.counts["move in a storm"] += 1
        else:
            await client.begin_upkeep(token, self._dice.pick(["refresh"] * 3 + ["scrub"]))

    async def _act(self, client, operation, seen):
        """`seen` has, by name, the client's last operation that returned a version."""
        dice, condition = self._dice, None
        if operation.action == "annotate":
            operation.value = dice.bytes(4)
        if operation.action == "put":
            operation.value = dice.bytes(dice.pick(SIZES))
            if dice.chance(0.2):
                operation.on_top_of, condition = NO_VALUE, Condition(absent=True)
            elif dice.chance(0.3) and (old := seen.get(operation.name)):
                operation.on_top_of, condition = old.value, Condition(one_of=[old.version])
        await self.perform(client, operation, condition)
        if operation.version:
            seen[operation.name] = operation
