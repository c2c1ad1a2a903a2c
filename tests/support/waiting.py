"""Waiting on conditions. The time limits only turn a hang into a failure."""

import asyncio
import inspect
import time

PATIENCE_S = 60


def wait_for(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


async def eventually(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE_S
    while True:
        result = condition()
        if result := await result if inspect.isawaitable(result) else result:
            return result
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        await asyncio.sleep(0.02)
