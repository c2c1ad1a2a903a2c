"""The calls of a repair: the coordinator's order, and the two rounds from other nodes."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from functools import partial

from reknit_cluster import limits, methods
from reknit_cluster.credentials import Credentials
from reknit_cluster.errors import BadRequest, Refused, Unavailable
from reknit_cluster.identity import Identity
from reknit_cluster.rpc import Network, Service
from reknit_cluster.runtime import Background, Runtime
from reknit_node.attempt import ROUNDS, Attempt, WirePiece
from reknit_node.orders import accept_order
from reknit_node.store import ShareStore
from reknit_protos.node_pb2 import RepairCommand, RepairProgress
from reknit_protos.transport_pb2 import Empty


class RepairCalls:
    def __init__(
        self, credentials: Credentials, store: ShareStore, network: Network, runtime: Runtime
    ) -> None:
        self._credentials, self._store = credentials, store
        self._network, self._runtime = network, runtime
        self._attempts: dict[bytes, Attempt] = {}

    def add_to(self, service: Service) -> None:
        service.streaming(methods.REPAIR, self._repair)
        for number, method in ROUNDS.items():
            service.streaming(method, partial(self._round, number))

    async def _repair(
        self, _: Identity, commands: AsyncIterator[RepairCommand]
    ) -> AsyncGenerator[RepairProgress, None]:
        me, manifest = self._credentials.member, self._credentials.manifest
        wire = (await _next(commands, "order")).order
        order = await self._runtime.offload(partial(accept_order, wire, manifest, me))
        if order.digest in self._attempts:
            raise Refused(f"{me.name} is running this attempt already")
        if len(self._attempts) >= limits.REPAIRS_AT_ONCE_MAX:
            raise Unavailable(f"{me.name} is busy with other repairs")
        attempt = Attempt(order, me, manifest, self._store, self._network, self._runtime)
        self._attempts[order.digest] = attempt
        progress, work = attempt.progress, Background()
        try:
            await attempt.check_shares()
            yield progress
            if progress.unusable:
                return
            await _next(commands, "start")
            running = work.start(attempt.run())
            while not progress.finished and not progress.unusable:
                await asyncio.wait([running], timeout=limits.HEARTBEAT_S)
                if running.done() and not progress.unusable:
                    running.result()
                    progress.finished = True
                yield progress
        finally:
            del self._attempts[order.digest]
            await work.close()

    async def _round(
        self, number: int, peer: Identity, pieces: AsyncIterator[WirePiece]
    ) -> AsyncGenerator[Empty, None]:
        first = await anext(pieces, None)
        if first is not None:
            attempt = self._attempts.get(first.plan_digest)
            if attempt is None:
                me = self._credentials.identity
                raise Refused(f"{me.name} has no order with the plan digest that {peer.name} sent")
            await attempt.take(number, self._credentials.manifest.members[peer.name], first, pieces)
            yield Empty()


async def _next(commands: AsyncIterator[RepairCommand], kind: str) -> RepairCommand:
    try:
        async with asyncio.timeout(limits.STREAM_TIMEOUT_S):
            command = await anext(commands, None)
    except TimeoutError:
        command = None
    if command is None or command.WhichOneof("command") != kind:
        raise BadRequest(f"the repair's {kind} did not come")
    return command
