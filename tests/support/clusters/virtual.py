"""The embedded cluster on the simulation's clock and network, for tests of logic.

Timeouts and pauses take no real time, so a test can keep the shipped limits. Disks are real.
Anything that opens a real connection, such as `add_group` or a gateway, needs the real fixture.
"""

import asyncio
import functools
import inspect
import time
from contextlib import asynccontextmanager

from blake3 import blake3

from tests.simulation.clock import Loop, Process
from tests.simulation.dice import Dice
from tests.simulation.network import Network, Wires
from tests.simulation.world import Host
from tests.support.clusters.embedded import PROFILES, Embedded, ShiftedClock
from tests.support.clusters.tap import Tap


def on_virtual_clock(test):
    """Run an async test on the virtual clock. Its `cluster` argument is a `VirtualCluster`."""
    parameters = inspect.signature(test).parameters

    async def run(root, fixtures):
        async with VirtualCluster(root, PROFILES) as cluster:
            await test(cluster=cluster, **fixtures)

    @functools.wraps(test)
    def blocking(tmp_path, **fixtures):
        if "tmp_path" in parameters:
            fixtures["tmp_path"] = tmp_path
        with asyncio.Runner(loop_factory=Loop) as runner:
            runner.run(run(tmp_path, fixtures))

    del blocking.__wrapped__  # Or pytest would take it for an async test.
    names = sorted({*parameters, "tmp_path"} - {"cluster"})
    blocking.__signature__ = inspect.Signature(
        [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
    )
    return blocking


class _VirtualRuntime(ShiftedClock):
    """A wall clock that follows the event loop's, and blocking work with no threads."""

    def __init__(self, dice):
        self._started_at, self._loop = time.time(), asyncio.get_running_loop()
        self.offload = Process(Host("threads"), dice).offload

    def now(self):
        return self._started_at + self._loop.time() + self.ahead_s


class VirtualCluster(Embedded):
    """An `Embedded` whose services talk over the simulation's network."""

    def __init__(self, root, profiles=()):
        self.wires = Wires(Dice(0), blake3())
        super().__init__(root, profiles, runtime=_VirtualRuntime(self.wires.dice))
        self.addresses["coordinator"] = "coordinator:1"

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

    def _new_process(self, credentials):
        return Process(Host(credentials.identity.name, credentials.identity), self.wires.dice)
