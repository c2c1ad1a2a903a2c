"""Narrower tokens, and the nodes' audit logs."""

import asyncio
import json

import pytest

from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import Forbidden, Refused, Unauthenticated
from reknit_protos.coordinator_pb2 import ChangeRequest
from reknit_protos.transport_pb2 import Batch, Call
from tests.support import stored
from tests.support.access import issue, read_at
from tests.support.conductor import Conductor, order_for
from tests.support.waiting import eventually


def audit(cluster, node):
    return [
        json.loads(line) for line in (cluster.data(node) / "audit.jsonl").read_text().splitlines()
    ]


async def test_each_node_holds_a_token_to_its_prefixes_and_its_expiry(cluster):
    odd = 'a "$b" \\%é/'
    for name in ("app/x", "app2/x", f"{odd}x"):
        await cluster.put(name, b"value")
    _, token = await issue(cluster, read=["app/", odd], write=["tmp/"])
    for name in ("app/x", f"{odd}x"):
        assert await cluster.client.get(token, name) == b"value"
    await cluster.client.put(token, "tmp/x", b"value")
    for name in ("app2/x", "tmp/x"):
        with pytest.raises(Forbidden):
            await read_at(cluster, "node-1", (await cluster.extent(name)).label, token)
    label = (await cluster.extent("app/x")).label
    cluster.runtime.ahead_s = 3602
    with pytest.raises(Unauthenticated, match="expired"):
        await read_at(cluster, "node-1", label, token)


async def test_a_token_can_issue_only_narrower_ones(cluster):
    await cluster.put("other", b"value")
    parent, token = await issue(cluster, read=["app/"])
    for wider in ({"read": ["ap"]}, {"write": ["app/"]}, {"admin": ["app/"]}):
        with pytest.raises(Forbidden):
            await issue(cluster, token, **wider)
    child, _ = await issue(cluster, token, ttl_s=10**6, read=["app/db/"])
    assert child.expires_at == parent.expires_at
    homemade = cluster.tokens.derive(token, [(Operation.READ, "")], parent.expires_at)
    with pytest.raises(Forbidden):
        await read_at(cluster, "node-1", (await cluster.extent("other")).label, homemade)


async def test_a_listing_shows_only_what_the_token_may_read(cluster):
    for name in ("a", "app/1", "app/db/1", "app2/x", "b/1", "b/2"):
        await cluster.put(name, b"")
    _, token = await issue(cluster, read=["b/", "app/", "app/db/"], write=[""])
    _, child = await issue(cluster, token, read=["app/db/"])

    async def listed(token, **options):
        return [entry.name for entry in (await cluster.client.page(token, **options)).entries]

    assert await listed(token) == ["app/1", "app/db/1", "b/1", "b/2"]
    assert await listed(token, after="app/1", limit=2) == ["app/db/1", "b/1"]
    assert await listed(token, prefix="app") == ["app/1", "app/db/1"]
    assert await listed(token, prefix="b/2") == ["b/2"]
    assert await listed(child) == ["app/db/1"]


async def test_each_node_logs_who_touched_which_name_and_each_plan(cluster):
    info, token = await issue(cluster, read=["app/"], write=["app/"])
    await cluster.client.put(token, "app/key", b"hunter2")
    await cluster.client.get(token, "app/key", only=["node-1", "node-2", "node-3"])
    extent = await cluster.extent("app/key")
    with pytest.raises(Forbidden):
        await read_at(cluster, "node-1", extent.label._replace(name="other"), token)
    with Conductor(cluster) as conductor:
        await conductor.run(order_for(cluster, extent))
        with pytest.raises(Refused):
            await conductor.give(order_for(cluster, extent, receivers=(1, 5)), 1)
    await cluster.client.change(token, "app/key", ChangeRequest.DESTROY)

    lines = audit(cluster, "node-1")
    assert [(line["event"], line["token"], line["name"]) for line in lines if "name" in line] == [
        ("write", info.id, "app/key"),
        ("read", info.id, "app/key"),
        ("denied", info.id, "other"),
        ("destroy-ordered", info.id, "app/key"),
        ("destroy", info.id, "app/key"),
    ]
    assert sorted(line["outcome"][:7] for line in lines if line["event"] == "plan") == [
        "ran",
        "refused",
    ]
    assert (
        sum(line["event"] == "read" for node in cluster.nodes for line in audit(cluster, node)) == 3
    )
    for secret in (b"hunter2", token[:60].encode()):
        assert not stored.files_holding(cluster.data("node-1"), secret)


async def test_an_idle_client_keeps_no_share_or_token_of_its_last_request(cluster):
    await cluster.put("key", b"value")
    assert await cluster.get("key") == b"value"

    def keeps_nothing():
        frames = []
        for task in asyncio.all_tasks():
            step = task.get_coro()
            if step.__qualname__.startswith("BatchedCalls."):
                while hasattr(step, "cr_frame"):
                    frames.append(step.cr_frame)
                    step = step.cr_await
        kept = [value for frame in frames for value in frame.f_locals.values()]
        assert len(frames) > 5
        return not any(isinstance(value, Batch | Call) for value in kept)

    await eventually(keeps_nothing)  # The coordinator, in this process too, may be in mid-call.
