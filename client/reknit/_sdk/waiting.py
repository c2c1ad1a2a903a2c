"""The two ways to wait: on the caller's event loop, or by blocking its thread."""

import asyncio
import threading
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Iterator
from typing import Any, Protocol, TypeAlias, TypeVar

T = TypeVar("T")
Runner: TypeAlias = Callable[[Awaitable[Any]], Any]
Errand: TypeAlias = Callable[[], Coroutine[Any, Any, None]]

_errands: set[asyncio.Task[None]] = set()  # An event loop keeps only weak references to its tasks.


class Lock(Protocol):
    """A lock that coroutines take with `async with`."""

    def locked(self) -> bool: ...

    async def __aenter__(self) -> None: ...

    async def __aexit__(self, kind: Any, error: Any, traceback: Any, /) -> None: ...


class AsyncWaiting:
    """How an asyncio client sleeps and calls blocking code: without holding up the loop."""

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def call(self, work: Callable[[], T]) -> T:
        """Run caller-supplied code that may block, such as a file's `read`."""
        return await asyncio.to_thread(work)

    def new_lock(self) -> Lock:
        return asyncio.Lock()

    def later(self, seconds: float, work: Errand) -> Callable[[], object]:
        """Run `work` in the background after a while. Returns a way to call it off."""

        def begin() -> None:
            _errands.add(task := asyncio.create_task(work()))
            task.add_done_callback(_errands.discard)

        return asyncio.get_running_loop().call_later(seconds, begin).cancel


class BlockingWaiting(AsyncWaiting):
    """How a blocking client waits. These coroutines never suspend, so they need no event loop."""

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def call(self, work: Callable[[], T]) -> T:
        return work()

    def new_lock(self) -> Lock:
        return _ThreadLock()

    def later(self, seconds: float, work: Errand) -> Callable[[], object]:
        seconds = min(seconds, threading.TIMEOUT_MAX)
        timer = threading.Timer(seconds, lambda: run_without_loop(work()))
        timer.daemon = True
        timer.start()
        return timer.cancel


class _ThreadLock:
    def __init__(self) -> None:
        self._lock = threading.Lock()

    def locked(self) -> bool:
        return self._lock.locked()

    async def __aenter__(self) -> None:
        self._lock.acquire()

    async def __aexit__(self, *_: object) -> None:
        self._lock.release()


def run_without_loop(work: Awaitable[T]) -> T:
    """Run a coroutine that never suspends, and return its result."""
    steps = work.__await__()
    try:
        next(steps)
    except StopIteration as end:
        result: T = end.value
        return result
    steps.close()
    raise TypeError("a blocking client cannot wait for an event loop: use reknit.AsyncClient")


def iterate(items: AsyncGenerator[T, None], run: Runner = run_without_loop) -> Iterator[T]:
    """Turn an asynchronous generator into a blocking iterator, running each step with `run`."""
    try:
        while True:
            try:
                item = run(items.__anext__())
            except StopAsyncIteration:
                return
            yield item
    finally:
        if not items.ag_running:  # type: ignore[attr-defined]
            run(items.aclose())
