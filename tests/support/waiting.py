"""Waiting on conditions. The time limits only turn a hang into a failure."""

import asyncio
import inspect
import time

PATIENCE_S = 60


def _pauses(first_s, what, clock):
    """Yield growing pauses, because asking a busy cluster often only slows it down."""
    began = clock()
    while True:
        waited_s = clock() - began
        assert waited_s < PATIENCE_S, f"gave up waiting for {what}"
        yield min(0.3, max(first_s, waited_s / 5))


def wait_for(condition, what="the condition"):
    pauses = _pauses(0.05, what, time.monotonic)
    while not (result := condition()):
        time.sleep(next(pauses))
    return result


async def eventually(condition, what="the condition"):
    pauses = _pauses(0.02, what, asyncio.get_running_loop().time)
    while True:
        result = condition()
        if result := await result if inspect.isawaitable(result) else result:
            return result
        await asyncio.sleep(next(pauses))
