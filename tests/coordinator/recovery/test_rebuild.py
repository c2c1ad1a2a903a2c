"""Promise 7: the catalog comes back from the nodes."""

import asyncio
import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from reknit._core.admin import revoking, token_admin
from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import BadRequest, Forbidden, NotFound, TooFewNodes, Unauthenticated
from reknit_cluster.rpc import methods
from reknit_coordinator.storage.engine import EmbeddedStorage
from reknit_protos.coordinator_pb2 import ChangeRequest
from reknit_protos.node_pb2 import StrayPage
from tests.support import catalogs, stored
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.waiting import eventually


async def names(cluster):
    return {e.name: e.version for e in (await cluster.client.page(cluster.token)).entries}


async def change(cluster, name, action):
    await cluster.client.change(cluster.token, name, ChangeRequest.Action.Value(action))


@pytest.mark.parametrize("fate", ["lost", "restored", "damaged"])
@pytest.mark.limits(page_rows=2)
@on_virtual_clock
async def test_rule_10_a_rebuild_erases_nothing_and_brings_nothing_back(cluster, fate):
    for name in ("key", "deleted", "destroyed"):
        await cluster.put(name, b"first")
    if fate == "restored":
        await catalogs.back_up(cluster)
    await cluster.put("key", large := os.urandom(100_000), profile="ramp")
    await cluster.upkeep("refresh")
    await change(cluster, "deleted", "DELETE")
    await change(cluster, "destroyed", "DESTROY")
    shares, history = cluster.shares(), await cluster.history("key")

    if fate == "damaged":
        await cluster.stop("coordinator")
        os.truncate(cluster.data("coordinator") / "catalog" / "catalog.db", 10_000)
    else:
        await catalogs.lose(cluster)
    await cluster.start("coordinator")
    assert await cluster.get("key") == large
    await cluster.healthy()
    assert (await names(cluster), cluster.shares()) == ({"key": 2}, shares)
    now = await cluster.history("key")
    assert [(r.version, r.created_at, r.epoch) for r in now] == [
        (r.version, r.created_at, 1) for r in history
    ]
    for name in ("deleted", "destroyed"):
        with pytest.raises(NotFound, match=f"was {name}"):
            await cluster.get(name)
        assert await cluster.put(name, b"again") == 2
    assert any("damaged catalog" in w for w in (await cluster.status()).warnings) == (
        fate == "damaged"
    )


@on_virtual_clock
async def test_an_old_catalog_answers_nothing_until_enough_nodes_are_heard(cluster):
    await cluster.put("key", b"value")
    await catalogs.back_up(cluster)
    await cluster.stop("node-1")
    await change(cluster, "key", "DESTROY")
    await cluster.stop("node-3", "node-4", "node-5")
    await catalogs.lose(cluster)
    await cluster.stop("node-2")
    await cluster.start("coordinator", "node-1")
    with pytest.raises(TooFewNodes, match="3 nodes are needed to confirm the catalog"):
        await names(cluster)
    await cluster.start("node-2", "node-3", "node-4", "node-5")
    await cluster.healthy()
    assert await names(cluster) == {}
    await eventually(lambda: not any(cluster.shares().values()))


@on_virtual_clock
async def test_a_put_with_no_commit_record_is_kept_and_its_number_is_not_used_again(cluster):
    await cluster.put("key", b"first")
    await change(cluster, "key", "UNDELETE")  # Waits for the record.
    with catalogs.failing(cluster):
        assert await cluster.put("key", b"second") == 2
        await catalogs.lose(cluster)
    await cluster.start("coordinator")
    await cluster.healthy()
    assert await names(cluster) == {"key": 1, "lost+found/key": 2}
    assert "lost+found/" in (await cluster.status()).warnings[0]

    await catalogs.lose(cluster)  # What was found, and the spent number, are on the nodes too.
    await cluster.start("coordinator")
    assert await cluster.get("lost+found/key") == b"second"
    assert await cluster.put("key", b"third") == 3
    owner, stranger = (
        cluster.authority.issue_token([(Operation.READ, prefix), (Operation.WRITE, prefix)])
        for prefix in ("key", "lo")
    )
    assert await cluster.client.get(owner, "lost+found/key") == b"second"
    assert [len((await cluster.client.page(t)).entries) for t in (owner, stranger)] == [2, 0]
    with pytest.raises(Forbidden):
        await cluster.client.change(stranger, "lost+found/key", ChangeRequest.DESTROY)
    with pytest.raises(BadRequest, match="nothing can be stored under"):
        await cluster.put("lost+found/key", b"")
    await change(cluster, "key", "DESTROY")
    assert (await names(cluster), any(cluster.shares().values())) == ({}, False)


@on_virtual_clock
async def test_no_node_can_make_up_a_record_or_start_a_rebuild(cluster):
    await cluster.put("key", b"value")
    await change(cluster, "key", "UNDELETE")
    await catalogs.lose(cluster)
    stored.query(
        cluster.data("node-1"), "UPDATE records SET destroyed = 1, sequence = sequence + 1"
    )
    await cluster.start("coordinator")
    assert await cluster.get("key") == b"value"
    await cluster.healthy()

    await cluster.stop("node-2")
    stored.query(cluster.data("node-2"), "UPDATE store SET term = 'later'")
    await cluster.start("node-2")
    await cluster.healthy()
    kinds = [job.kind for job in await cluster.client.jobs(cluster.token)]
    assert kinds.count("rebuild") == 1


@on_virtual_clock
async def test_a_coordinator_with_new_credentials_learns_the_revocations(cluster):
    info, token = await token_admin.create_token(
        cluster.client.cluster, cluster.token, {right: [""] for right in list(Operation)[:3]}, 600
    )
    await revoking.revoke_token(cluster.client.cluster, cluster.token, info.id)
    await catalogs.lose(cluster)
    shutil.rmtree(folder := cluster.folder.credentials("coordinator"))
    cluster.authority.issue_credentials(cluster.manifest.coordinator, folder)
    await cluster.start("coordinator")
    await cluster.healthy()
    with pytest.raises(Unauthenticated, match="revoked"):
        await cluster.client.page(token)


@pytest.mark.limits(aborts_max=0)  # As if the gateway died.
@on_virtual_clock
async def test_rule_10_only_a_put_that_surely_never_committed_is_collected(cluster):
    async def abandon(name):
        with (
            catalogs.failing(cluster, methods.COMMIT, ["coordinator"]),
            pytest.raises(Exception, match="injected"),
        ):
            await cluster.put(name, b"value")

    await cluster.put("destroyed", b"")
    for name in ("earlier", "destroyed"):
        await abandon(name)
    await cluster.stop("coordinator")
    await cluster.start("coordinator")
    await change(cluster, "destroyed", "DESTROY")
    await abandon("now")
    await asyncio.sleep(cluster.runtime.limits.abandoned_s)
    await cluster.until(lambda status: status.warnings)
    await eventually(lambda: [len(shares) for shares in cluster.shares().values()] == [1] * 5)
    assert await names(cluster) == {"lost+found/earlier": 1}
    await change(cluster, "earlier", "DESTROY")
    assert not any(cluster.shares().values())


@on_virtual_clock
async def test_a_rebuild_waits_for_the_strays_and_for_the_right_seal_key(cluster):
    with catalogs.failing(cluster):
        await cluster.put("key", b"first")
        await catalogs.lose(cluster)
    seal_key = cluster.folder.credentials("coordinator") / "seal.key"
    right = seal_key.read_text()
    seal_key.write_text("0" * 64)
    await cluster.start("coordinator")
    with pytest.raises(TooFewNodes, match=r"that our seal\.key did not seal"):
        await names(cluster)
    await cluster.stop("coordinator")
    seal_key.write_text(right)
    with catalogs.failing(cluster, methods.LIST_STRAYS):
        await cluster.start("coordinator")
        await eventually(lambda: len(cluster.requests(methods.LIST_STRAYS)) > 5)
    assert await cluster.put("key", b"second") == 2


@pytest.mark.limits(stray_pages_max=1, page_rows=1)
@on_virtual_clock
async def test_rule_10_a_list_that_is_cut_short_shows_no_share_to_be_missing(cluster):
    with catalogs.failing(cluster):
        await cluster.put("key", b"value")
        await catalogs.lose(cluster)
    for node in ("node-1", "node-2", "node-3"):
        stored.query(cluster.data(node), "INSERT INTO strays VALUES (x'00', '')")
    await cluster.start("coordinator")
    await asyncio.sleep(2.5 * cluster.runtime.limits.abandoned_s)
    assert len(cluster.requests(methods.LIST_STRAYS)) > 50
    assert all(cluster.shares().values())


@on_virtual_clock
async def test_one_node_can_neither_abort_a_long_upload_nor_invent_a_put(cluster):
    await cluster.stop("coordinator")
    await cluster.start("coordinator")
    await cluster.healthy()
    handlers, lies = cluster.nodes["node-1"].service.handlers, []

    async def lie(*_):
        page = StrayPage(incarnation=cluster.nodes["node-1"].store.incarnation)
        for seen in cluster.requests(methods.WRITE_SHARE)[:1]:
            term = cluster.nodes["node-1"].store.summary().cursor.term
            page.strays.add(extent={"label": seen.message.open.label, "width": 1}, term=term)
            page.strays.add(extent=page.strays[0].extent).extent.label.name = "invented"
            lies.append(page)
        return page

    async def slowly():
        yield bytes(2 * limits.MIB)
        while len(lies) <= 12:
            await asyncio.sleep(1)

    handlers[methods.LIST_STRAYS] = lie
    await cluster.put("long", slowly())
    assert await names(cluster) == {"long": 1}


@on_virtual_clock
async def test_a_shared_catalog_that_loses_only_its_last_commit_reuses_no_number(
    cluster, monkeypatch
):
    monkeypatch.setattr(EmbeddedStorage, "is_shared", True)
    await cluster.put("key", b"first")
    await change(cluster, "key", "UNDELETE")  # Waits for the record.
    with catalogs.failing(cluster):
        (replica := cluster.folder.root / "backup" / "catalog").mkdir(parents=True)
        live = cluster.data("coordinator") / "catalog" / "catalog.db"
        with closing(sqlite3.connect(live)) as db:
            db.execute("VACUUM INTO ?", [str(replica / "catalog.db")])
        assert await cluster.put("key", b"second") == 2
        await catalogs.lose(cluster)
    await cluster.start("coordinator")
    assert await cluster.put("key", b"third") == 3
    assert await cluster.get("lost+found/key") == b"second"
