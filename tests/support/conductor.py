"""Gives nodes repair orders with the coordinator's credentials, and none of its safety checks."""

import os
from contextlib import ExitStack
from unittest.mock import patch

from reknit_cluster.rpc import methods
from reknit_node.api.session import Session
from reknit_protos.node_pb2 import RepairCommand, RepairOrder
from reknit_protos.transport_pb2 import Empty

SLOTS = (1, 2, 3, 4, 5)


def order_for(cluster, *extents, **changes):
    fields = {
        "manifest_number": cluster.manifest.number,
        "attempt": os.urandom(16),
        "shares": [extent.to_wire() for extent in extents],
        "helpers": (1, 2, 3),
        "receivers": SLOTS,
        "targets": (5,),
        "addresses": {slot: cluster.addresses[f"node-{slot}"] for slot in SLOTS},
    }
    return RepairOrder(**fields | changes)


class Conductor(ExitStack):
    """Drives one plan by hand, and holds its stream to each node."""

    def __init__(self, cluster, *, fenced=False):
        """Unless `fenced`, nodes skip the check that orders come from their own scheduler."""
        super().__init__()
        if not fenced:
            self.enter_context(patch.object(Session, "require"))
        self._cluster, self._streams = cluster, {}

    async def give(self, order, *slots):
        """Returns the last node's answer."""
        for slot in slots or SLOTS:
            link = self._cluster.link("coordinator", f"node-{slot}")
            node = self._cluster.nodes[f"node-{slot}"]
            self._streams[slot] = self.enter_context(link.stream(methods.REPAIR))
            await self._streams[slot].send(RepairCommand(order=order, session=node.session.id))
            ready = await self.report(slot)
        return ready

    async def start(self, *slots):
        for slot in slots or SLOTS:
            await self._streams[slot].send(RepairCommand(start=Empty()))

    async def report(self, slot):
        return await self._streams[slot].receive()

    async def outcome(self, slot):
        while not ((report := await self.report(slot)).finished or report.unusable):
            pass
        return report

    async def check(self, order, challenge, slots=SLOTS):
        """Returns each node's masked folds."""
        await self.give(order, *slots)
        await self.start(*slots)
        for slot in slots:
            await self.open(slot, challenge)
        return {slot: (await self.outcome(slot)).masked_folds for slot in slots}

    async def open(self, slot, challenge):
        while not (await self.report(slot)).wants_challenge:
            pass
        await self._streams[slot].send(RepairCommand(challenge=challenge))

    async def run(self, order):
        await self.give(order)
        await self.start()
        for slot in SLOTS:
            assert (await self.outcome(slot)).finished
