"""Only the nodes' own word proves that a refresh or a destroy has erased shares."""

import asyncio

import pytest

from reknit import AsyncDirectClient
from reknit_cluster import limits
from reknit_cluster.errors import Forbidden
from reknit_cluster.rpc import methods
from reknit_protos.node_pb2 import ListSharesRequest
from tests.support.access import issue
from tests.support.clusters.processes import NODES
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.waiting import eventually

pytestmark = pytest.mark.limits(scanned_at_once=2, scans_in_a_page=2)


def connect(cluster, token=None):
    folder = cluster.folder.credentials("gateway")
    address = cluster.addresses["coordinator"]
    return cluster.closing(AsyncDirectClient(address, token or cluster.token, credentials=folder))


async def filled(cluster):
    """Store six versions, and return a client once every node has their records."""
    client = connect(cluster)
    for name in ("a", "app/db", "app/db", "app/db2", "b", "x/app/db"):
        await client.put(name, b"value")
    await eventually(lambda: all(gauge(cluster, n, "unrecorded_versions") == 0 for n in NODES))
    await recorded(client)
    return client


async def recorded(client):
    async def is_clean():
        return (await client.verify()).confirmed_by == NODES

    await eventually(is_clean)


def gauge(cluster, node, name):
    found = [m for m in cluster.nodes[node].metrics() if m.name == f"reknit_node_{name}"]
    return found[0].samples[0].value if found else None


def withhold_records(cluster):
    async def withhold(records):
        del records.records[:]

    cluster.hooks |= {(node, methods.APPLY_RECORDS): withhold for node in NODES}


@on_virtual_clock
async def test_the_nodes_confirm_a_true_refresh_and_a_true_destroy(cluster):
    client = await filled(cluster)
    before = await client.survey("app/")
    assert len(before.is_recorded) == 3
    assert len((await client.confirm_erased(before)).problems) == 5  # Nothing is refreshed yet.
    await cluster.upkeep("refresh")
    verdicts = [await client.confirm_erased(before)]
    for version in (1, None):
        before = await client.survey(name="app/db")
        await client.delete("app/db", version=version, destroy=True)
        verdicts.append(await client.confirm_erased(before, version=version))
    for verdict in (*verdicts, await client.verify()):
        assert vars(verdict) == {"confirmed_by": NODES, "problems": [], "warnings": []}


@on_virtual_clock
async def test_a_coordinator_that_withholds_records_cannot_fake_a_refresh(cluster):
    client = await filled(cluster)
    withhold_records(cluster)
    before = await client.survey()
    for _ in range(2):
        assert (await cluster.upkeep("refresh")).state == "succeeded"
    verdict = await client.confirm_erased(before)
    assert not verdict.confirmed_by
    assert verdict.problems[0].startswith("node-1 holds 6 shares from before the refresh")
    assert (
        "node-1 holds 12 shares that the catalog calls superseded"
        in (await client.verify()).problems[0]
    )
    await asyncio.sleep(limits.SURPLUS_EVERY_S)
    await eventually(lambda: gauge(cluster, "node-1", "surplus_shares") == 12)


@pytest.mark.parametrize("version", [None, 2])
@on_virtual_clock
async def test_a_coordinator_that_withholds_records_cannot_fake_a_destroy(cluster, version):
    client = await filled(cluster)
    withhold_records(cluster)
    await client.put("new", b"value")
    _, writer = await issue(cluster, write=["app/", "new"])
    async with connect(cluster, writer) as destroyer:
        before = await destroyer.survey(name="app/db")
        await destroyer.delete("app/db", version=version, destroy=True)
        verdict = await destroyer.confirm_erased(before, version=version)
        count = "a share" if version else "2 shares"
        assert verdict.problems == [
            f"{node} holds {count} that should have been destroyed ('app/db')" for node in NODES
        ]
        assert "whose record it was never sent ('new')" in (await client.verify("new")).problems[0]
        await asyncio.sleep(limits.SURPLUS_EVERY_S)
        await eventually(lambda: gauge(cluster, "node-1", "unrecorded_versions") == 1)
        before = await destroyer.survey(name="new")
        await destroyer.delete("new", destroy=True)
        assert len((await destroyer.confirm_erased(before)).problems) == 5
    assert "that the catalog calls destroyed" in (await client.verify("app/")).problems[0]


@on_virtual_clock
async def test_a_node_that_is_down_is_named_and_most_nodes_down_confirm_nothing(cluster):
    client = await filled(cluster)
    await cluster.stop("node-5")
    await cluster.down("node-5")
    before = await client.survey(name="a")
    await client.delete("a", destroy=True)
    verdict = await client.confirm_erased(before)
    assert (verdict.confirmed_by, verdict.problems) == (NODES[:4], [])
    assert [warning[:22] for warning in verdict.warnings] == ["node-5 was not checked"]
    await cluster.stop("node-1", "node-2")
    verdict = await client.confirm_erased(before)
    assert verdict.problems == ["only 2 of the 5 nodes of group-1 answered"]


@on_virtual_clock
async def test_a_node_lists_only_names_that_the_token_has_a_right_to(cluster):
    await filled(cluster)
    _, token = await issue(cluster, read=["app/"], write=["b"], admin=["x/"])

    async def listed(prefix, exact=False):
        request = ListSharesRequest(
            token=cluster.narrowed("node-1", token), prefix=prefix, exact=exact
        )
        names = []
        while True:
            page = await cluster.link("gateway", "node-1").call(methods.LIST_SHARES, request)
            names += [share.label.name for share in page.shares]
            if not page.next:
                return names
            request.after = page.next

    assert await listed("app/") == ["app/db", "app/db", "app/db2"]
    assert await listed("b", exact=True) == ["b"]
    for prefix in ("", "a", "b", "x/"):
        with pytest.raises(Forbidden):
            await listed(prefix)
