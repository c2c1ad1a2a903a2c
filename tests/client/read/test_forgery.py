"""A node and a reader together cannot change what a version reads as."""

from dataclasses import replace

import pytest

from reknit._core.admin.token_admin import create_token
from reknit._core.segments import Segment
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import Corrupt, Forbidden, ReknitError, Unavailable
from reknit_cluster.rpc import methods
from reknit_protos.coordinator_pb2 import ReadReport, RosterRequest
from tests.support import forgery, stored
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.waiting import eventually

FIRST_THREE = ["node-1", "node-2", "node-3"]


async def reader_of(cluster, name):
    return (
        await create_token(cluster.client.cluster, cluster.token, {Operation.READ: [name]}, 600)
    )[1]


async def forge_with_node_1(cluster, known, label):
    forged = forgery.payload_of(forgery.impostor(label), Segment(0, True, b"never written"))
    forgery.shift_first_share(cluster, label, known, forged)


async def report(cluster, token, label, right, wrong):
    """Send a reader's report, and return once the coordinator has acted on the report."""
    await cluster.put("marker", b"value")
    await cluster.forge("marker", "node-3")
    marker, count = (
        (await cluster.extent("marker")).label,
        cluster.node_states["node-3"].reputation.found_wrong,
    )
    link = cluster.link("gateway", "coordinator")
    for by, about, good, bad in ((token, label, right, wrong), (None, marker, (1, 2, 4), (3,))):
        claim = ReadReport(label=about.to_wire(), right=good, wrong=bad)
        claim.token = cluster.narrowed("coordinator", by)
        await link.call(methods.REPORT_READ, claim)
    await eventually(lambda: cluster.node_states["node-3"].reputation.found_wrong > count)


def displaced(cluster, name):
    requests = cluster.requests(methods.DISPLACE)
    return [seen.receiver for seen in requests if seen.message.shares[0].label.name == name]


@on_virtual_clock
async def test_rule_14_a_false_report_gets_the_forging_node_displaced_and_no_other(cluster):
    await cluster.put("db", b"written")
    extent, token = await cluster.extent("db"), await reader_of(cluster, "db")
    known = await forgery.payload_from_nodes(cluster, extent, token)
    await forge_with_node_1(cluster, known, extent.label)
    with pytest.raises(Corrupt):
        await cluster.get("db", only=FIRST_THREE)

    await report(cluster, token, extent.label, right=(1, 2, 3), wrong=(4, 5))
    assert displaced(cluster, "db") == ["node-1"]
    await cluster.healthy()
    assert await cluster.get("db", only=FIRST_THREE) == b"written"


@on_virtual_clock
async def test_rule_14_what_a_reader_once_knew_forges_nothing_after_a_refresh(cluster):
    await cluster.put("db", b"written")
    known = await forgery.payload_from_nodes(cluster, await cluster.extent("db"), cluster.token)
    assert (await cluster.upkeep("refresh")).state == "succeeded"
    await forge_with_node_1(cluster, known, (await cluster.extent("db")).label)
    with pytest.raises(Corrupt):
        await cluster.get("db", only=FIRST_THREE)
    assert await cluster.get("db") == b"written"


@on_virtual_clock
async def test_rule_14_no_report_displaces_a_share_that_passes_its_check(cluster):
    await cluster.put("db", b"written")
    label = (await cluster.extent("db")).label
    for token in (await reader_of(cluster, "db"), cluster.token):
        await report(cluster, token, label, right=(1, 2, 3), wrong=(4, 5))
    assert not displaced(cluster, "db")
    assert (
        cluster.node_states["node-4"].reputation.lies,
        cluster.node_states["node-5"].reputation.lies,
    ) == (0, 0)


@on_virtual_clock
async def test_rule_14_a_reader_cannot_break_a_tie_between_shares(cluster):
    await cluster.put("db", b"written")
    label = (await cluster.extent("db")).label
    await cluster.forge("db", "node-1", "node-2")
    await report(cluster, await reader_of(cluster, "db"), label, right=(1, 2, 3), wrong=(4, 5))
    assert (displaced(cluster, "db"), (await cluster.status()).versions_disputed) == ([], 1)

    assert await cluster.get("db") == b"written"  # This token could destroy it anyway.
    await cluster.healthy()
    assert displaced(cluster, "db") == ["node-1", "node-2"]


@on_virtual_clock
async def test_rule_14_a_reader_cannot_erase_a_share_that_was_set_aside(cluster):
    await cluster.put("db", b"written")
    access = cluster.access(
        "node-1", (await cluster.extent("db")).label, await reader_of(cluster, "db")
    )
    with pytest.raises(Forbidden):
        await cluster.link("gateway", "node-1").call(methods.DROP_DISPLACED, access)


@on_virtual_clock
async def test_rule_14_no_node_serves_a_signed_version_as_an_unsigned_one(cluster):
    await cluster.put("db", b"written")
    extent = await cluster.extent("db")
    unsigned = extent._replace(
        label=extent.label._replace(block_width=extent.label.block_width - 1)
    )
    assert (extent.label.is_signed, unsigned.label.is_signed) == (True, False)
    stored.catalog(cluster.data("coordinator"), "UPDATE versions SET block_width = block_width - 1")
    assert await cluster.extent("db") == unsigned
    with pytest.raises(Unavailable, match="does not hold the share"):
        await cluster.get("db")


@on_virtual_clock
async def test_a_read_of_one_version_refuses_the_location_of_another(cluster):
    await cluster.put("db", b"one")
    await cluster.put("db", b"two")

    async def swap(request):
        request.version = 1

    cluster.hooks["coordinator", methods.LOCATE] = swap
    with pytest.raises(Corrupt, match="gave version 1, and not 2"):
        await cluster.get("db", version=2)


@on_virtual_clock
async def test_nodes_refuse_unsigned_versions_from_a_client_that_missed_the_upgrade(cluster):
    credentials = cluster.client.cluster.credentials
    credentials.manifest = replace(credentials.manifest, payload_format=1)
    with pytest.raises(ReknitError, match="takes only signed versions"):
        await cluster.put("key", b"value")


@on_virtual_clock
async def test_an_old_client_is_forgotten_only_for_one_that_started_later(cluster):
    async def old_clients(**request):
        link = cluster.link("gateway", "coordinator")
        return list((await link.call(methods.GET_ROSTER, RosterRequest(**request))).old_clients)

    await cluster.put("key", b"value")
    await cluster.get("key")
    assert await old_clients() == ["gateway"]
    await cluster.extent("key")  # This look-up does not say which formats it reads.
    for uptime_s in (0, 3600):
        assert len(await old_clients(payload_format=2, uptime_s=uptime_s)) == 2
    assert not await old_clients(payload_format=2, uptime_s=1e-9)
