"""The two ways to wait: on the caller's event loop, or by blocking its thread."""

import asyncio
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")
Runner: TypeAlias = Callable[[Awaitable[Any]], Any]


class AsyncWaiting:
    """How an asyncio client sleeps and calls blocking code: without holding up the loop."""

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def call(self, work: Callable[[], T]) -> T:
        """Run caller-supplied code that may block, such as a file's `read`."""
        return await asyncio.to_thread(work)


class BlockingWaiting(AsyncWaiting):
    """How a blocking client waits. These coroutines never suspend, so they need no event loop."""

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def call(self, work: Callable[[], T]) -> T:
        return work()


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
