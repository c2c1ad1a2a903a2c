"""The wall clock, randomness, threads and limits, passed in so that a simulation can replace them.

Timeouts and pauses use the event loop's own clock.
"""

import asyncio
import logging
import ssl
import time
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NoReturn, TypeVar

from reknit_cluster.errors import ReknitError
from reknit_cluster.limits import SHIPPED, WORKER_THREADS, Limits

T = TypeVar("T")
log = logging.getLogger(__name__)


class Runtime:
    """The real clock, random generator, thread pool and limits of one service."""

    def __init__(self, limits: Limits = SHIPPED) -> None:
        self.limits = limits
        self._threads = ThreadPoolExecutor(WORKER_THREADS, "reknit")

    def now(self) -> float:
        """Return seconds since 1970, for expiry and display. Nothing is ordered by this."""
        return time.time()

    def random(self, size: int) -> bytes:
        """Return uniform bytes, fit for keys."""
        return ssl.RAND_bytes(size)

    async def offload(self, work: Callable[[], T]) -> T:
        """Run blocking work. If the caller is cancelled, the work may still be going on."""
        return await asyncio.get_running_loop().run_in_executor(self._threads, work)

    async def compute(self, size: int, work: Callable[[], T]) -> T:
        """Run work on `size` bytes: inline if that is small, or else in a thread."""
        return work() if size <= self.limits.small_bytes else await self.offload(work)


def monotonic() -> float:
    return asyncio.get_running_loop().time()


class Signal:
    """A condition variable: `notify` makes every waiter in `until` test its condition again."""

    def __init__(self) -> None:
        self._changed = asyncio.Event()

    def notify(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    async def until(self, reached: Callable[[], object], timeout_s: float | None = None) -> bool:
        """Wait until `reached()` is true, and return whether that happened in time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not reached():
                    await self._changed.wait()
        return bool(reached())


class Background:
    """Tasks that outlive the call that started them, and end with their owner."""

    def __init__(self) -> None:
        # A dict serves as an ordered set, so that a simulation's seed replays exactly.
        self._tasks: dict[asyncio.Task[Any], None] = {}

    def __len__(self) -> int:
        return len(self._tasks)

    def start(self, work: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
        task = asyncio.create_task(work)
        self._tasks[task] = None
        task.add_done_callback(self._forget)
        return task

    def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def close(self) -> None:
        self.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _forget(self, task: "asyncio.Task[Any]") -> None:
        del self._tasks[task]
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, ReknitError):
            log.error("a background task failed", exc_info=error)


async def together(*works: Coroutine[Any, Any, T]) -> list[T]:
    """Run coroutines at once. The first to fail cancels the rest, and its error is raised.

    This is not a TaskGroup, which can swallow the caller's own cancellation when a child fails, and
    on early 3.11 releases turns the caller's next timeout into a cancellation.
    """
    tasks = [asyncio.create_task(work) for work in works]
    try:
        return await asyncio.gather(*tasks)
    finally:
        if unfinished := [task for task in tasks if task.cancel()]:
            await asyncio.gather(*unfinished, return_exceptions=True)


async def repeat(work: Callable[[], Awaitable[object]], pause_s: float, what: str) -> NoReturn:
    """Run `work` forever, with a pause in between. A failure that repeats is logged only once."""
    reported = ""
    while True:
        try:
            await work()
            reported = ""
        except Exception as error:
            if str(error) != reported:
                log.warning("%s: %s", what, error, exc_info=not isinstance(error, ReknitError))
            reported = str(error)
        await asyncio.sleep(pause_s)
