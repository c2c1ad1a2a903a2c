"""Calls that are handled together succeed or fail each by itself."""

import asyncio
import gc
import json
import weakref

import pytest

from reknit_cluster.errors import (
    BadRequest,
    Conflict,
    Forbidden,
    NotFound,
    Overloaded,
    PreconditionFailed,
    Refused,
    ShareUnusable,
    Unauthenticated,
    Unavailable,
)
from reknit_cluster.limits import BATCH_CALLS_MAX, SMALL_BYTES
from reknit_cluster.rpc import methods
from reknit_cluster.telemetry import request_ids
from reknit_coordinator.catalog import commits
from reknit_node.store.draft import Draft
from reknit_node.store.share_store import ShareStore
from reknit_protos.coordinator_pb2 import ChangeRequest, Condition, LocateRequest, Location
from reknit_protos.node_pb2 import Block, PutShareRequest, ReadBlockRequest, WriteReply
from tests.support import stored
from tests.support.clusters.virtual import on_virtual_clock


async def in_one_batch(cluster, server, method, requests, caller="gateway"):
    link, calls = cluster.link(caller, server), []
    for number, request in enumerate(requests):
        with request_ids.working_on(f"call-{number}"):
            calls.append(link.begin(method, request))
    return await asyncio.gather(*calls, return_exceptions=True)


def audited(cluster):
    lines = map(json.loads, (cluster.data("node-1") / "audit.jsonl").read_text().splitlines())
    return {
        line["request_id"]: (line["event"], line["name"])
        for line in lines
        if line.get("request_id", "").startswith("call-")
    }


async def test_each_read_gets_its_own_block_or_refusal_and_is_logged_first(cluster, monkeypatch):
    values = {"a": b"one", "b": bytes(300), "rotten": b"two", "file": bytes(SMALL_BYTES + 1)}
    for name, value in values.items():
        await cluster.put(name, value)
    labels = {name: (await cluster.extent(name)).label for name in values}
    labels["absent"] = labels["a"]._replace(name="absent")
    store = cluster.nodes["node-1"].store
    blocks = {name: await store.read_block(labels[name], 0) for name in values}
    stored.flip_a_bit(cluster.data("node-1"), "rotten")
    names = ["a", "a", "rotten", "b", "absent", "file", "b", "a"]
    accesses = [cluster.access("node-1", labels[name]) for name in names]
    accesses[1].token, accesses[6].slot = cluster.narrowed("node-2"), 2
    looks, small_shares = [], ShareStore.small_shares

    def watched(store, wanted):
        looks.append((len(wanted), audited(cluster)))
        return small_shares(store, wanted)

    monkeypatch.setattr(ShareStore, "small_shares", watched)
    requests = [ReadBlockRequest(access=access) for access in accesses]
    outcomes = await in_one_batch(cluster, "node-1", methods.READ_BLOCK, requests)
    assert [o.data if isinstance(o, Block) else type(o) for o in outcomes] == [
        *(blocks["a"], Unauthenticated, ShareUnusable, blocks["b"]),
        *(ShareUnusable, blocks["file"], Refused, blocks["a"]),
    ]
    lines = {f"call-{n}": ("denied" if n == 1 else "read", name) for n, name in enumerate(names)}
    assert looks == [(6, lines)]


async def test_rule_10_a_share_that_comes_twice_in_a_batch_is_written_once(cluster):
    await cluster.put("key", b"value")
    label = (await cluster.extent("key")).label
    small, large, empty, forged = (cluster.access_to_new_version("node-1", label) for _ in range(4))
    forged.authorship.key = bytes(16)
    puts = [
        (empty, b""),
        (small, b"1" * 256),
        (forged, b"2" * 256),
        (large, b"3" * 2 * SMALL_BYTES),
        (small, b"4" * 256),
        (large, b"3" * 2 * SMALL_BYTES),
    ]
    requests = [PutShareRequest(access=access, block=block) for access, block in puts]
    outcomes = await in_one_batch(cluster, "node-1", methods.PUT_SHARE, requests)
    kinds = list(map(type, outcomes))
    assert (kinds[:3], kinds[4]) == ([BadRequest, WriteReply, Refused], Conflict)
    assert {kinds[3], kinds[5]} == {WriteReply, Conflict}
    store = cluster.nodes["node-1"].store
    kept = await store.read_block(label._replace(version_id=small.label.version_id), 0)
    assert (kept, store.summary().shares, len(audited(cluster))) == (b"1" * 256, 3, 6)


@on_virtual_clock
async def test_a_hook_delays_or_fails_one_call_and_the_rest_are_still_gathered(
    cluster, monkeypatch
):
    await cluster.put("key", b"value")
    access = cluster.access("node-1", (await cluster.extent("key")).label)
    gate, sizes, small_shares = asyncio.Event(), [], ShareStore.small_shares
    fates = iter(["pass", "wait", "fail", "pass"])

    async def hook(_):
        if (fate := next(fates)) == "fail":
            raise Refused("injected")
        if fate == "wait":
            await gate.wait()

    def watched(store, wanted):
        sizes.append(len(wanted))
        gate.set()
        return small_shares(store, wanted)

    monkeypatch.setattr(ShareStore, "small_shares", watched)
    cluster.hooks["node-1", methods.READ_BLOCK] = hook
    requests = [ReadBlockRequest(access=access)] * 4
    outcomes = await in_one_batch(cluster, "node-1", methods.READ_BLOCK, requests)
    assert (list(map(type, outcomes)), sizes) == ([Block, Block, Refused, Block], [2, 1])
    assert len(cluster.requests(methods.READ_BLOCK)) == 4


async def test_a_slow_read_holds_up_no_other(cluster, monkeypatch):
    requests, gate = [], asyncio.Event()
    for name, value in {"file": bytes(SMALL_BYTES + 1), "small": b"value"}.items():
        await cluster.put(name, value)
        access = cluster.access("node-1", (await cluster.extent(name)).label)
        requests.append(ReadBlockRequest(access=access))

    async def stalled(*_, **__):
        await gate.wait()
        return b"late"

    monkeypatch.setattr(ShareStore, "read_block", stalled)
    link = cluster.link("gateway", "node-1")
    slow, quick = (link.begin(methods.READ_BLOCK, request) for request in requests)
    assert len((await quick).data) == 256
    gate.set()
    assert (await slow).data == b"late"


@pytest.mark.parametrize("size", [256, 2 * SMALL_BYTES])
async def test_a_refused_put_leaves_nothing_for_the_collector(cluster, monkeypatch, size):
    await cluster.put("key", b"value")
    access = cluster.access_to_new_version("node-1", (await cluster.extent("key")).label)
    request, drafts = PutShareRequest(access=access, block=bytes(size)), weakref.WeakSet()

    async def refuse(draft, _):
        drafts.add(draft)
        raise Conflict("refused")

    monkeypatch.setattr(Draft, "append", refuse)
    gc.disable()
    try:
        outcomes = await in_one_batch(cluster, "node-1", methods.PUT_SHARE, [request] * 2)
        with pytest.raises(Conflict):
            await cluster.link("gateway", "node-1").call(methods.PUT_SHARE, request, batched=False)
        assert (list(map(type, outcomes)), len(drafts)) == ([Conflict] * 2, 0)
    finally:
        gc.enable()


@pytest.mark.limits(database_waiting_max=20)
@on_virtual_clock
async def test_each_share_of_a_batch_counts_towards_what_may_wait(cluster):
    await cluster.put("key", b"value")
    label = (await cluster.extent("key")).label
    accesses = [cluster.access_to_new_version("node-1", label) for _ in range(21)]
    requests = [PutShareRequest(access=access, block=bytes(256)) for access in accesses]
    outcomes = await in_one_batch(cluster, "node-1", methods.PUT_SHARE, requests)
    assert set(map(type, outcomes)) == {Overloaded}


async def test_rule_2_a_batch_gives_no_share_to_a_node_or_the_coordinator(cluster):
    await cluster.put("key", b"value")
    request = ReadBlockRequest(access=cluster.access("node-1", (await cluster.extent("key")).label))
    for caller in ("coordinator", "node-2"):
        outcomes = await in_one_batch(cluster, "node-1", methods.READ_BLOCK, [request] * 2, caller)
        assert list(map(type, outcomes)) == [Forbidden] * 2


@on_virtual_clock
async def test_look_ups_in_a_batch_find_what_they_would_alone(cluster):
    for name in ("a", "a", "gone", *map(str, range(10))):
        await cluster.put(name, b"value")
    await cluster.client.change(cluster.token, "gone", ChangeRequest.DELETE)
    wanted = [("a", 0), ("a", 1), ("a", 3), ("gone", 0), ("a/", 0), ("lost+found/a", 0)]
    wanted += [(str(number), 0) for number in range(10)]
    token = cluster.narrowed("coordinator")
    requests = [LocateRequest(token=token, name=name, version=number) for name, number in wanted]
    outcomes = await in_one_batch(cluster, "coordinator", methods.LOCATE, requests)
    found = [o.version if isinstance(o, Location) else type(o) for o in outcomes]
    assert found == [2, 1, NotFound, NotFound, BadRequest, NotFound, *[1] * 10]
    for request, outcome in zip(requests[6:], outcomes[6:], strict=True):
        assert outcome == await cluster.ask(methods.LOCATE, request)


@on_virtual_clock
async def test_one_commit_that_fails_takes_no_other_with_it(cluster, monkeypatch):
    commit = commits.commit

    def faulty(db, put, now):
        committed = commit(db, put, now)
        if put.extent.label.name == "faulty":
            raise RuntimeError("a bug")
        return committed

    monkeypatch.setattr(commits, "commit", faulty)
    names = ["a", "faulty", "a", "b", "a"]
    puts = [cluster.put(name, b"value", condition=Condition(absent=True)) for name in names]
    outcomes = await asyncio.gather(*puts, return_exceptions=True)
    found = [outcome if isinstance(outcome, int) else type(outcome) for outcome in outcomes]
    assert (found[1], found[3]) == (Unavailable, 1)
    assert sorted(found[::2], key=str) == [1, PreconditionFailed, PreconditionFailed]
    with pytest.raises(NotFound):
        await cluster.get("faulty")


async def test_a_batch_with_more_calls_than_may_be_unanswered_is_served(cluster):
    await cluster.put("key", b"value")
    requests = [LocateRequest(token=cluster.narrowed("coordinator"), name="key")]
    outcomes = await in_one_batch(
        cluster, "coordinator", methods.LOCATE, requests * (BATCH_CALLS_MAX + 100)
    )
    assert {outcome.version for outcome in outcomes} == {1}
