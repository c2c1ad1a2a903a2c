"""Drills run one at a time, on a healthy cluster, and a failed drill puts a wiped store back."""

import asyncio
import json
import os

import pytest

from reknit._core.admin.drill import start_drill
from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import BadRequest, Conflict, Forbidden, Unavailable
from reknit_cluster.rpc import methods
from reknit_protos.coordinator_pb2 import ChangeRequest, UpdateDrillRequest
from reknit_protos.node_pb2 import DrillRequest, PutShareRequest
from reknit_protos.shares_pb2 import CORRUPT, WIPE
from tests.support import stored
from tests.support.clusters.embedded import Embedded
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.waiting import eventually


async def begin(cluster, *nodes, fault="wipe", client=None):
    return await start_drill(client or cluster.client, cluster.token, nodes, fault)


def set_aside(cluster, node):
    return [
        p for p in cluster.data(node).iterdir() if p.is_dir() and p.name not in ("store", "audit")
    ]


async def stalled_wipe(cluster, client=None):
    """Wipe node-2, which then cannot be repaired."""

    async def refuse(_):
        raise Unavailable("injected")

    cluster.hooks["node-2", methods.REPAIR] = refuse
    job = await begin(cluster, "node-2", client=client)
    await cluster.until(lambda status: status.nodes[1].up and status.nodes[1].shares_missing)
    return job


async def test_a_drill_reads_canaries_without_its_victim_and_then_through_it(cluster):
    job = await cluster.finished(await begin(cluster, "node-2"))
    report = json.loads(job.report_json)
    assert (job.state, report["read_during_outage"], report["read_after_repair"]) == (
        "succeeded",
        4,
        4,
    )
    readers = [seen.receiver for seen in cluster.requests(methods.READ_BLOCK)]
    assert "node-2" not in readers[:-12]
    assert readers[-12:].count("node-2") == 4
    assert not (await cluster.client.page(cluster.token)).entries
    await eventually(lambda: not set_aside(cluster, "node-2"))
    assert not stored.share_digests(cluster.data("node-2"))


@on_virtual_clock
async def test_rule_13_drills_run_one_at_a_time_on_a_healthy_cluster(cluster):
    with pytest.raises(Conflict, match="would leave 2 good shares"):
        await begin(cluster, "node-1", "node-2", "node-3")
    job = await begin(cluster, "node-1", fault="kill")
    with pytest.raises(Conflict, match="one at a time"):
        await begin(cluster, "node-2")
    assert (await cluster.finished(job)).state == "succeeded"
    await cluster.stop("node-4")
    await cluster.down("node-4")
    with pytest.raises(Conflict, match="healthy cluster, and node-4 is down"):
        await begin(cluster, "node-2")


@on_virtual_clock
async def test_rule_13_the_store_is_set_aside_unread_and_put_back_if_the_drill_fails(cluster):
    values = {"small": b"value", "large": os.urandom(100_000), "doomed": os.urandom(100_000)}
    for name, value in values.items():
        await cluster.put(name, value)
    job = await stalled_wipe(cluster)
    through_victim = ["node-1", "node-2", "node-3"]
    assert set_aside(cluster, "node-2")
    with pytest.raises(Unavailable, match="node-2 does not hold"):
        await cluster.get("small", only=through_victim)
    await cluster.put("meanwhile", b"written")
    await cluster.client.change(cluster.token, "doomed", ChangeRequest.DESTROY)

    await cluster.ask(methods.UPDATE_DRILL, UpdateDrillRequest(id=job.id, state="failed"))
    await cluster.healthy()
    for name, value in {
        "small": b"value",
        "large": values["large"],
        "meanwhile": b"written",
    }.items():
        assert await cluster.get(name, only=through_victim) == value
    await eventually(lambda: not set_aside(cluster, "node-2"))
    assert not stored.shares_named(cluster.data("node-2"), "doomed")


@on_virtual_clock
async def test_rule_13_a_drill_whose_client_dies_fails_and_the_next_cleans_up(cluster):
    await cluster.put("key", b"value")
    await cluster.put(".reknit/drills/mine", b"not a canary")
    doomed = cluster.new_client()
    job = await stalled_wipe(cluster, doomed)
    doomed.cluster._coordinators.addresses = [cluster.addresses["node-1"]]  # No coordinator.
    await doomed.aclose()
    assert "stopped reporting" in (await cluster.finished(job)).error
    await cluster.healthy()
    assert await cluster.get("key", only=["node-1", "node-2", "node-3"]) == b"value"

    assert (
        await cluster.finished(await begin(cluster, "node-1", fault="kill"))
    ).state == "succeeded"
    names = [entry.name for entry in (await cluster.client.page(cluster.token)).entries]
    assert names == [".reknit/drills/mine", "key"]


@on_virtual_clock
async def test_a_drill_and_its_repair_go_on_when_the_coordinator_restarts(cluster):
    await cluster.put("key", b"value")
    job = await stalled_wipe(cluster)

    async def repairs():
        return [j for j in await cluster.client.jobs(cluster.token) if j.kind == "repair"]

    (repair,) = await eventually(repairs)
    await cluster.stop("coordinator")
    cluster.hooks.clear()
    await cluster.start("coordinator")
    assert [(await cluster.finished(j)).state for j in (job, repair)] == ["succeeded"] * 2
    await cluster.healthy()
    assert await cluster.get("key", only=["node-1", "node-2", "node-3"]) == b"value"


@on_virtual_clock
async def test_rule_13_a_drill_that_has_ended_strikes_nobody(cluster):
    release = asyncio.Event()
    cluster.hooks["node-5", methods.PUT_SHARE] = lambda _: release.wait()
    job = await begin(cluster, "node-1", "node-2")
    await eventually(lambda: cluster.requests(methods.PUT_SHARE))
    await cluster.ask(methods.UPDATE_DRILL, UpdateDrillRequest(id=job.id, state="failed"))
    release.set()
    await eventually(lambda: len(cluster.requests(methods.CHANGE)) == 4, "the canaries' end")
    assert not cluster.requests(methods.DRILL)


@on_virtual_clock
async def test_rule_13_a_failed_drill_puts_back_a_share_that_was_rebuilt_wrongly(cluster):
    await cluster.put("key", b"value")
    before = stored.shares_named(cluster.data("node-2"), "key")
    await cluster.forge("key", "node-1")
    job = await begin(cluster, "node-2")
    await cluster.until(lambda status: status.versions_disputed and not status.shares_missing)
    await cluster.forge("key", "node-2")
    await cluster.ask(methods.UPDATE_DRILL, UpdateDrillRequest(id=job.id, state="failed"))
    await eventually(lambda: stored.shares_named(cluster.data("node-2"), "key") == before)


@on_virtual_clock
async def test_a_corrupt_drill_rots_its_canaries_and_a_scrub_has_them_repaired(cluster):
    await cluster.put("key", b"value")
    before = cluster.shares()
    job = await cluster.finished(await begin(cluster, "node-2", "node-4", fault="corrupt"))
    assert (job.state, job.done, cluster.shares()) == ("succeeded", 8, before)
    label = (await cluster.extent("key")).label.to_wire()
    request = DrillRequest(
        token=cluster.narrowed("node-1"), drill_id=job.id, fault=CORRUPT, canaries=[label]
    )
    with pytest.raises(BadRequest, match="only its own canaries"):
        await cluster.link("gateway", "node-1").call(methods.DRILL, request)


@on_virtual_clock
async def test_a_drill_fails_when_nothing_restarts_its_node(cluster):
    cluster.restart_after_drill = False
    job = await begin(cluster, "node-2", fault="kill")
    await cluster.down("node-2")
    await asyncio.sleep(limits.DRILL_STALL_S)
    assert "node-2 is down" in (await cluster.finished(job)).error


@on_virtual_clock
async def test_rule_10_a_drill_does_not_erase_shares_that_the_catalog_does_not_know(cluster):
    await cluster.put("key", b"value")
    unlisted = cluster.access_to_new_version("node-2", (await cluster.extent("key")).label)
    request = PutShareRequest(access=unlisted, block=os.urandom(100_000))
    await cluster.link("gateway", "node-2").call(methods.PUT_SHARE, request)
    before = stored.share_digests(cluster.data("node-2"))
    assert (await cluster.finished(await begin(cluster, "node-2"))).state == "succeeded"
    await eventually(lambda: not set_aside(cluster, "node-2"))
    assert stored.share_digests(cluster.data("node-2")) == before


async def order_wipe(cluster, token=None, caller="gateway", drill_id="0" * 16):
    request = DrillRequest(token=cluster.narrowed("node-1", token), drill_id=drill_id, fault=WIPE)
    await cluster.link(caller, "node-1").call(methods.DRILL, request)


@on_virtual_clock
async def test_a_node_obeys_only_a_client_with_an_admin_token(cluster):
    token = cluster.authority.issue_token([(Operation.READ, ""), (Operation.WRITE, "")])
    with pytest.raises(Forbidden, match="no admin right"):
        await order_wipe(cluster, token)
    with pytest.raises(Forbidden, match="no admin right"):
        await start_drill(cluster.client, token, ["node-1"], "kill")
    with pytest.raises(Forbidden, match="only this cluster's clients"):
        await order_wipe(cluster, caller="coordinator")
    with pytest.raises(BadRequest):
        await order_wipe(cluster, drill_id="../elsewhere")


async def test_a_manifest_can_forbid_drills(tmp_path):
    async with Embedded(tmp_path, drills=False) as cluster:
        for attempt in (order_wipe(cluster), begin(cluster, "node-1")):
            with pytest.raises(Forbidden, match="does not allow drills"):
                await attempt
