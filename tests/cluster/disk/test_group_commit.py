import asyncio
from contextlib import contextmanager

from reknit_cluster.disk.group_commit import GroupCommit
from reknit_cluster.errors import Conflict, Overloaded
from reknit_cluster.runtime import Runtime


async def run_together(*works):
    commits = []

    @contextmanager
    def transaction():
        yield (written := [])
        commits.append(written)

    queue = GroupCommit(transaction, Runtime())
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


async def test_a_decision_is_kept_and_a_failure_harms_no_other_write():
    decision, failure = Conflict("no"), OSError("broken")
    outcomes, commits = await run_together(writes(1, decision), writes(2, failure), writes(3))
    assert (outcomes, commits) == ([decision, failure, 3], [[1], [3]])


async def test_work_beyond_the_queues_limit_is_refused_and_not_done(monkeypatch):
    monkeypatch.setattr("reknit_cluster.disk.group_commit.DATABASE_WAITING_MAX", 2)
    outcomes, commits = await run_together(*[lambda written: written.append(1)] * 3)
    assert (isinstance(outcomes[2], Overloaded), commits) == (True, [[1, 1]])
