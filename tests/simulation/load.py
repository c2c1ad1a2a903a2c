"""Clients that work on a few names at once, and note what each was told."""

import asyncio
from contextlib import suppress

from reknit_cluster.errors import NotFound, PreconditionFailed, ReknitError
from reknit_protos.coordinator_pb2 import ChangeRequest, Condition
from tests.simulation.model import ABSENT, DONE, NO_VALUE, REFUSED, Operation

NAMES = ("a", "b", "c/d")
ACTIONS = ("put",) * 6 + ("get",) * 4 + ("delete", "delete", "undelete", "destroy")


class Load:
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
                profile = self._dice.pick(list(self._world.manifest.profiles))
                operation.version = await client.put(
                    token, name, operation.value, profile, condition
                )
            elif operation.action == "get":
                download = await client.open(token, name)
                operation.value = b"".join([d async for d in download.read(0, download.size)])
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
        if self.on_acknowledged and operation.outcome == DONE and operation.action != "get":
            self.on_acknowledged(operation)

    async def _work(self, client):
        dice, seen = self._dice, {}
        while not self.stopping:
            await asyncio.sleep(dice.between(0, 1) if dice.chance(0.6) else 0)
            operation, condition = Operation(dice.pick(ACTIONS), dice.pick(NAMES)), None
            if dice.chance(0.04):
                with suppress(ReknitError):
                    await client.begin_upkeep(
                        self._world.token, dice.pick(["refresh"] * 3 + ["scrub"])
                    )
            if operation.action == "put":
                operation.value = dice.bytes(dice.pick([16, 16, 1200]))
                if dice.chance(0.2):
                    operation.on_top_of, condition = NO_VALUE, Condition(absent=True)
                elif dice.chance(0.3) and (old := seen.get(operation.name)):
                    operation.on_top_of, condition = old.value, Condition(one_of=[old.version])
            await self.perform(client, operation, condition)
            if operation.version:
                seen[operation.name] = operation
