"""Jobs go on after a restart, and past what cannot be repaired."""

import asyncio
import os
from contextlib import aclosing

import pytest

from reknit_cluster import limits
from reknit_cluster.errors import Unavailable
from reknit_cluster.rpc import methods
from reknit_cluster.runtime import Runtime
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.jobs.registry import JobRegistry
from reknit_node.plans.rate_limit import RateLimiter
from tests.support import stored
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.waiting import eventually


@pytest.mark.limits(page_rows=1)
@on_virtual_clock
async def test_a_scrub_goes_on_from_where_it_was_after_a_restart(cluster):
    for name in "abc":
        await cluster.put(name, b"value")

    async def stall_at_c(command):
        if [share.label.name for share in command.order.shares] == ["c"]:
            await asyncio.Event().wait()

    def is_saved():
        return stored.catalog(cluster.data("coordinator"), "SELECT place ->> 'done' FROM jobs")

    cluster.hooks["node-1", methods.REPAIR] = stall_at_c
    job = await cluster.client.begin_upkeep(cluster.token, "scrub")
    await eventually(lambda: is_saved() == [(2,)])
    await cluster.stop("coordinator")
    cluster.hooks.clear()
    cluster.traffic.clear()
    await cluster.start("coordinator")
    job = await cluster.finished(job)
    assert (job.state, job.done, job.total) == ("succeeded", 3, 3)
    orders = [seen.message.order for seen in cluster.requests(methods.REPAIR)]
    assert {share.label.name for order in orders for share in order.shares} == {"c"}


async def test_a_job_whose_caller_leaves_as_it_begins_does_not_run_for_ever(new_storage):
    async with aclosing(Database.alone(new_storage(), "c", runtime := Runtime())) as database:
        jobs = JobRegistry(database, runtime)
        starting = asyncio.create_task(jobs.start("scrub"))
        await asyncio.sleep(0)
        starting.cancel()
        await database.written.until(lambda: database.writes_done)
        await jobs.save()
        assert [job.state for job in await JobRegistry(database, runtime).find("")] == ["failed"]


@on_virtual_clock
async def test_an_unrecoverable_secret_is_named_and_stops_no_other_repair(cluster):
    for name in ("before", "doomed", "later"):
        await cluster.put(name, os.urandom(500))
    for node in ("node-2", "node-3"):
        stored.flip_a_bit(cluster.data(node), "doomed")
    await cluster.wipe("node-1")
    await cluster.start("node-1")
    status = await cluster.until(lambda s: s.nodes[0].shares == 2 and s.shares_missing == 3)
    assert [(e.name, e.version) for e in status.unrecoverable] == [("doomed", 1)]
    job = await cluster.finished((await cluster.client.jobs(cluster.token))[0])
    assert (job.state, job.done) == ("failed", 2)
    assert "'doomed' version 1" in job.error


@on_virtual_clock
async def test_a_share_that_spoils_every_attempt_holds_up_no_other(cluster):

    async def choke(command):
        if any(share.label.name == "a" for share in command.order.shares):
            raise Unavailable("injected")

    for name in "abcd":
        await cluster.put(name, b"value")
    await cluster.wipe("node-1")
    cluster.hooks["node-1", methods.REPAIR] = choke
    await cluster.start("node-1")
    await asyncio.sleep(2 * limits.REPAIR_RETRY_S[1])  # Each failed attempt is followed by a pause.
    await cluster.until(lambda status: (status.nodes[0].shares, status.shares_missing) == (3, 1))


async def test_a_node_holds_repairs_to_the_rate_and_slows_down_for_clients(monkeypatch):
    pauses, pace = [], RateLimiter()

    async def pause(seconds):
        pauses.append(seconds)

    monkeypatch.setattr("reknit_node.plans.rate_limit.monotonic", lambda: 0)
    monkeypatch.setattr("reknit_node.plans.rate_limit.asyncio", type("", (), {"sleep": pause}))
    for step in range(4):
        if step == 2:
            pace.note_client()
        await pace.spend(8 * limits.MIB, 16 * limits.MIB, 4, lag=0.25 * (step % 2 == 0))
    assert pauses == [0, 0.5, 1 + 0.5, 1 + 0.5 + 2]


@on_virtual_clock
async def test_every_byte_that_a_plan_reads_is_paced(cluster, monkeypatch):
    spent = []

    async def spend(_, size, bytes_per_s, slowdown, lag):
        spent.append((size, bytes_per_s, lag))

    monkeypatch.setattr(RateLimiter, "spend", spend)
    await cluster.put("key", b"value")
    await cluster.upkeep("scrub")
    assert sorted(spent) == [(256, limits.REPAIR_BYTES_PER_S, turn / 5) for turn in range(5)]
