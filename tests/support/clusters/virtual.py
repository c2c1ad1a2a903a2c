"""The embedded cluster on the simulation's clock and network, for tests of logic.

Timeouts and pauses take no real time, so a test can keep the shipped limits. Disks are real.
A test of TLS, addresses or threads, or one that starts a gateway, needs the real fixture.
"""

import asyncio
import contextvars
import functools
import inspect
import time
from contextlib import asynccontextmanager
from unittest.mock import patch

from blake3 import blake3

from reknit_cluster.limits import SHIPPED
from tests.simulation.clock import Loop, Process
from tests.simulation.dice import Dice
from tests.simulation.network import Network, Wires
from tests.simulation.world import Host
from tests.support.clusters.embedded import PROFILES, Embedded, ShiftedClock
from tests.support.clusters.tap import Tap


def on_virtual_clock(test=None, *, profiles=PROFILES):
    """Run an async test on the virtual clock. Its `cluster` argument is a `VirtualCluster`.

    The test can use no async fixture, since those run on the real event loop.
    """
    if test is None:
        return functools.partial(on_virtual_clock, profiles=profiles)
    parameters = inspect.signature(test).parameters

    async def run(fixtures):
        async with VirtualCluster(fixtures["tmp_path"], profiles, fixtures["cluster_limits"]) as up:
            await test(**{name: {**fixtures, "cluster": up}[name] for name in parameters})

    @functools.wraps(test)
    def blocking(**fixtures):
        with asyncio.Runner(loop_factory=Loop) as runner:
            runner.run(run(fixtures))

    del blocking.__wrapped__  # Or pytest would take it for an async test.
    names = sorted({*parameters, "tmp_path", "cluster_limits"} - {"cluster"})
    blocking.__signature__ = inspect.Signature(
        [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
    )
    return blocking


class _VirtualRuntime(ShiftedClock):
    """A wall clock that follows the event loop's, and blocking work with no threads."""

    def __init__(self, dice, limits):
        super().__init__(limits)
        self._started_at, self._loop = time.time(), asyncio.get_running_loop()
        self.offload = Process(Host("threads"), dice).offload

    def now(self):
        return self._started_at + self._loop.time() + self.ahead_s


class VirtualCluster(Embedded):
    """An `Embedded` whose services talk over the simulation's network."""

    def __init__(self, root, profiles=(), limits=SHIPPED):
        self.wires = Wires(Dice(0), blake3())
        super().__init__(root, profiles, runtime=_VirtualRuntime(self.wires.dice, limits))
        self.addresses["coordinator"] = "coordinator:1"

    async def __aenter__(self):
        """Manifest roll-outs and `AsyncDirectClient` make their own networks: give them ours."""
        for target, replacement in {
            "reknit_cli.local.rollout.GrpcNetwork": self._new_network,
            "reknit._sdk.direct.GrpcNetwork": self._new_network,
            "reknit._sdk.direct.Runtime": lambda: self.runtime,
        }.items():
            self._resources.enter_context(patch(target, replacement))
        return await super().__aenter__()

    def _new_network(self, credentials):
        return Network(self.wires, self._new_process(credentials))

    @asynccontextmanager
    async def _serving(self, name, service, credentials):
        process = self._new_process(credentials)
        self.wires.listen(process, service, functools.partial(Tap, self))
        try:
            yield f"{name}:1"
        finally:
            process.kill()
            await asyncio.gather(*process.tasks, return_exceptions=True)
            await asyncio.sleep(0.01)  # Until the peers have seen their connections close.

    def _die(self, name):
        """Stop and restart the node from outside its process, whose tasks are all cancelled."""
        contextvars.Context().run(super()._die, name)

    def _new_process(self, credentials):
        return Process(Host(credentials.identity.name, credentials.identity), self.wires.dice)
