"""An event loop whose time jumps to the next timer, and processes on it that can be killed."""

import asyncio
import contextvars

from reknit_cluster.limits import SHIPPED
from reknit_cluster.runtime import Runtime

PROCESS = contextvars.ContextVar("process", default=None)
START = 1_800_000_000


class Loop(asyncio.BaseEventLoop):
    """An event loop with no I/O. Where a real loop would sleep, this one advances its clock."""

    def __init__(self):
        super().__init__()
        self._now, self._selector = 0.0, self
        self.set_task_factory(_owned_task)

    def time(self):
        return self._now

    def select(self, timeout):
        assert timeout is not None, "every task is waiting, and no timer is set"
        self._now += timeout

    def _process_events(self, events):
        pass

    def _write_to_self(self):
        pass


def _owned_task(loop, work, context=None):
    task = asyncio.Task(work, loop=loop, context=context)
    if process := (context.get(PROCESS) if context else PROCESS.get()):
        process.tasks[task] = None
        task.add_done_callback(process.tasks.pop)
    return task


class Process(Runtime):
    """One run of a service. The process owns every task that it starts, and is its `Runtime`."""

    def __init__(self, host, dice, limits=SHIPPED):
        self.limits = limits
        self.host, self.alive, self.tasks, self.on_exit = host, True, {}, {}
        self._dice, self._context = dice, contextvars.Context()
        self._context.run(PROCESS.set, self)

    def start(self, work):
        return asyncio.get_running_loop().create_task(work, context=self._context.copy())

    def kill(self, *, silently=False):
        """Cancel every task. While they unwind, they reach neither the disk nor the network."""
        if self.alive:
            self.alive = False
            for task in list(self.tasks):
                task.cancel()
            for tell in list(self.on_exit):
                tell(silently)

    def now(self):
        return START + asyncio.get_running_loop().time() + self.host.skew_s

    def random(self, size):
        return self._dice.bytes(size)

    async def offload(self, work):
        """As in a thread, the work is done even if the caller is cancelled."""
        loop = asyncio.get_running_loop()
        result = loop.create_future()

        def run():
            try:
                outcome, deliver = work(), result.set_result
            except Exception as error:
                outcome, deliver = error, result.set_exception
            loop.call_later(self._pause_s(), lambda: result.done() or deliver(outcome))

        loop.call_later(self._pause_s(), run)
        return await result

    def _pause_s(self):
        return self._dice.between(0, 0.001) * self.host.slowness
