import asyncio
from contextlib import contextmanager

import pytest

from reknit_cluster.disk.group_commit import GroupCommit
from reknit_cluster.errors import Conflict, Overloaded, Unreachable
from reknit_cluster.limits import SHIPPED, Limits
from reknit_cluster.runtime import Runtime


async def run_together(*works, limits=SHIPPED):
    commits = []

    @contextmanager
    def transaction():
        yield (written := [])
        commits.append(written)

    queue = GroupCommit(transaction, len, Runtime(limits))
    return await asyncio.gather(*map(queue.run, works), return_exceptions=True), commits


def writes(value, then=None):
    def work(written):
        written.append(value)
        if then:
            raise then
        return value

    return work


async def test_waiting_writes_share_one_commit_in_order():
    assert await run_together(writes(1), writes(2), writes(3)) == ([1, 2, 3], [[1, 2, 3]])


@pytest.mark.parametrize("error", [Conflict("no"), OSError("broken")])
async def test_work_that_raises_leaves_nothing_written_and_harms_no_other_write(error):
    assert await run_together(writes(1), writes(2, error), writes(3)) == ([1, error, 3], [[1], [3]])
    assert await run_together(writes(1, error)) == ([error], [])


async def test_a_refusal_before_any_write_does_not_split_the_batch():
    def refuses(_):
        raise refusal

    refusal = Conflict("no")
    assert await run_together(writes(1), refuses, writes(3)) == ([1, refusal, 3], [[1, 3]])


async def test_work_that_returns_an_error_keeps_its_writes():
    refusal = Conflict("no")
    assert await run_together(writes(refusal), writes(2)) == ([refusal, 2], [[refusal, 2]])


async def test_no_work_runs_again_after_a_commit_whose_fate_is_unknown():
    @contextmanager
    def transaction():
        yield written
        raise lost

    written, lost = [], Unreachable("the connection was lost")
    futures = GroupCommit(transaction, len, Runtime()).begin([writes(1), writes(2)])
    assert (await asyncio.gather(*futures, return_exceptions=True), written) == ([lost] * 2, [1, 2])


async def test_work_beyond_the_queues_limit_is_refused_and_not_done():
    works = [lambda written: written.append(1)] * 3
    outcomes, commits = await run_together(*works, limits=Limits(database_waiting_max=2))
    assert (isinstance(outcomes[2], Overloaded), commits) == (True, [[1, 1]])
