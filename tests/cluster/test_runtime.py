import asyncio

import pytest

from reknit_cluster.runtime import Signal, together


async def fail():
    raise ValueError("first")


async def test_after_a_failure_the_caller_is_not_left_half_cancelled():
    with pytest.raises(ValueError, match="first"):
        await together(fail(), asyncio.Event().wait())
    assert not asyncio.current_task().cancelling()
    assert not await Signal().until(lambda: False, 0)


async def test_a_cancellation_during_the_clean_up_is_not_lost():
    cleaning = asyncio.Event()

    async def slow_to_stop():
        try:
            await asyncio.Event().wait()
        finally:
            cleaning.set()
            await asyncio.Event().wait()

    task = asyncio.create_task(together(slow_to_stop(), fail()))
    await cleaning.wait()
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()
