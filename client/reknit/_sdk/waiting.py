"""The two ways to wait: on the caller's event loop, or by blocking its thread."""

import asyncio
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")
Runner: TypeAlias = Callable[[Awaitable[Any]], Any]


class OnLoop:
    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def call(self, work: Callable[[], T]) -> T:
        """Run something of the caller's that may block, such as a file's `read`."""
        return await asyncio.to_thread(work)


class InThread(OnLoop):
    """These never suspend, so a coroutine that awaits only such as these needs no loop."""

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def call(self, work: Callable[[], T]) -> T:
        return work()


def run_unsuspended(work: Awaitable[T]) -> T:
    steps = work.__await__()
    try:
        next(steps)
    except StopIteration as end:
        result: T = end.value
        return result
    steps.close()
    raise TypeError("a blocking client cannot wait for an event loop: use reknit.AsyncClient")


def iterate(items: AsyncGenerator[T, None], run: Runner = run_unsuspended) -> Iterator[T]:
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
