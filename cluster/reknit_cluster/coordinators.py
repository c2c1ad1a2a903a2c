"""The way to a cluster's coordinators, by a list of addresses. Callers fail over between them."""

import asyncio
from dataclasses import replace

from reknit_cluster import limits, methods
from reknit_cluster.addresses import split_addresses
from reknit_cluster.errors import NotScheduler, Unreachable
from reknit_cluster.identity import Identity
from reknit_cluster.rpc import Answer, Ask, Link, Network, Unary
from reknit_cluster.runtime import monotonic
from reknit_protos.transport_pb2 import Empty


class Coordinators:
    def __init__(self, identity: Identity, addresses: str, network: Network) -> None:
        self.addresses = split_addresses(addresses)
        self._identities = [replace(identity, serial=str(n)) for n in range(len(self.addresses))]
        self._network, self._are_several = network, len(self.addresses) > 1
        self._turns = {False: 0, True: 0}
        """Which to ask: for any call, and for one that only the scheduler takes."""

    def link(self, turn: int) -> Link:
        place = turn % len(self.addresses)
        return self._network.link(self._identities[place], self.addresses[place])

    async def ask(self, method: Unary[Ask, Answer], request: Ask, retry_s: float) -> Answer:
        """For a call that is safe to repeat. Each coordinator gets at least one try."""
        kind, began, tries = method in methods.FOR_THE_SCHEDULER, monotonic(), 0
        while True:
            turn, tries = self._turns[kind], tries + 1
            # One whose host has died says nothing, so the first is given little time.
            is_hasty = self._are_several and tries == 1
            try:
                timeout_s = limits.LEASE_S if is_hasty else limits.CALL_TIMEOUT_S
                return await self.link(turn).call(method, request, timeout_s=timeout_s)
            except (Unreachable, NotScheduler) as error:
                if isinstance(error, NotScheduler):
                    retry_s = max(retry_s, limits.FAILOVER_S)
                if self._turns[kind] == turn:
                    self._turns[kind] += 1
                if tries >= len(self.addresses) and monotonic() - began >= retry_s:
                    raise
            if not tries % len(self.addresses):
                await asyncio.sleep(limits.RETRY_PAUSE_S)

    async def ask_once(self, method: Unary[Ask, Answer], request: Ask) -> Answer:
        """For a call whose second try could undo another's work. Only the scheduler takes those."""
        deadline = monotonic() + limits.FAILOVER_S
        while True:
            if self._are_several:
                await self.ask(methods.FIND_SCHEDULER, Empty(), limits.COORDINATOR_RETRY_S)
            try:
                return await self.link(self._turns[True]).call(method, request)
            except NotScheduler:
                if monotonic() >= deadline:
                    raise
            await asyncio.sleep(limits.RETRY_PAUSE_S)
