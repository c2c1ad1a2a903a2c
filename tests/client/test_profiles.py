"""Other schemes on a running cluster: their fallbacks, and adding one."""

import asyncio
import os
from dataclasses import replace

import pytest

from reknit_cli.local.rollout import roll_out
from reknit_cluster.auth.authority import Authority
from reknit_cluster.errors import BadRequest, Refused, SetupError
from reknit_cluster.rpc import methods
from reknit_coding.schemes import parse_spec
from reknit_protos.coordinator_pb2 import ChangeRequest
from reknit_protos.node_pb2 import ReadBlockRequest
from reknit_protos.transport_pb2 import SignedManifest
from tests.support import stored
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.conductor import Conductor, order_for
from tests.support.waiting import eventually

PROFILES = {
    "msr": "msr:n=5,need=3,hide=1,helpers=4,readers=5",
    "trace": "trace:n=5,need=3",
    "mbr": "mbr:n=5,need=3,hide=2,helpers=4",
    "mbcr": "mbcr:n=5,need=3,hide=1,helpers=3,together=2",
    "mscr": "mscr:n=5,need=3,hide=1,watched=1,together=2",
    "pair": "mscr-pair:n=5,watched=1",
    "unwatched": "mscr-pair:n=5,watched=0",
}
with_every_scheme = on_virtual_clock(profiles=list(map("=".join, PROFILES.items())))


async def put_under_each_profile(cluster):
    values = {profile: os.urandom(150_000) for profile in PROFILES}
    for profile, value in values.items():
        await cluster.put(profile, value, profile=profile)
    return values


@with_every_scheme
async def test_with_fewer_helpers_than_a_scheme_likes_it_still_heals_and_reads(cluster):
    values = await put_under_each_profile(cluster)
    before = stored.share_digests(cluster.data("node-2"))
    await cluster.stop("node-1")
    await cluster.wipe("node-2")
    await cluster.start("node-2")
    await eventually(lambda: stored.share_digests(cluster.data("node-2")) == before)
    await cluster.stop("node-3")
    for name, value in values.items():
        assert await cluster.get(name) == value


@pytest.mark.parametrize("trouble", ["is wrong", "fails", "stalls"])
@with_every_scheme
async def test_a_cheap_read_falls_back_on_whole_shares(cluster, trouble):
    values = await put_under_each_profile(cluster)

    async def spoil(request):
        if request.readers and trouble == "stalls":
            await asyncio.Event().wait()
        elif request.readers and trouble == "fails":
            raise Refused("injected")

    cluster.hooks["node-2", methods.READ_BLOCK] = spoil
    if trouble == "is wrong":
        cluster.alter_reads("node-2", lambda _, block: block[::-1])
    assert await cluster.get("msr") == values["msr"]
    asked = [bool(seen.message.readers) for seen in cluster.requests(methods.READ_BLOCK)]
    assert asked[:8] == [True] * 5 + [False] * 3


@with_every_scheme
async def test_a_node_refuses_a_malformed_cheap_read(cluster):
    await put_under_each_profile(cluster)
    access = cluster.access("node-1", (await cluster.extent("mbr")).label)
    for readers in [(1, 2), (1, 1, 2), (2, 3, 4), (1, 2, 9)]:
        request = ReadBlockRequest(access=access, readers=readers)
        with pytest.raises(BadRequest, match="a cheap read names 3 slots"):
            await cluster.link("gateway", "node-1").call(methods.READ_BLOCK, request)


@with_every_scheme
async def test_rule_3_a_node_runs_a_schemes_own_repair_only_where_that_is_safe_for_life(cluster):
    await put_under_each_profile(cluster)

    async def give(name, helpers, targets):
        order = order_for(
            cluster, await cluster.extent(name), helpers=helpers, receivers=(), targets=targets
        )
        with Conductor(cluster) as conductor:
            return await conductor.give(order, 1)

    assert not (await give("pair", (1, 2, 3), (4, 5))).unusable
    for name, helpers, targets in [("msr", (1, 2, 3, 4), (5,)), ("unwatched", (1, 2, 3), (4, 5))]:
        with pytest.raises(Refused, match="own repair leaks"):
            await give(name, helpers, targets)
    with pytest.raises(Refused, match="not for 3 helpers"):
        await give("mbr", (1, 2, 3), (5,))


async def test_an_added_profile_reaches_every_service_even_one_that_was_away(cluster):
    await cluster.stop("node-4")
    await cluster.down("node-4")
    reader = cluster.new_client()
    cluster.authority.add_profiles({"mbr": PROFILES["mbr"], "strict": "shamir:n=5,need=4"})
    missed = await roll_out(cluster.authority, cluster.addresses["coordinator"])
    assert missed == {"node-4": "node-4 is down; it will be sent the manifest when it reports"}

    await cluster.put("key", b"value", profile="mbr")
    assert await reader.get(cluster.token, "key") == b"value"
    await cluster.client.change(cluster.token, "key", ChangeRequest.DELETE)  # Needs 4, not 5.
    await cluster.start("node-4")
    await cluster.healthy()
    assert {cluster.credentials(name).manifest.number for name in cluster.identities} == {2}


async def test_rule_12_manifests_only_move_forward_and_only_the_admin_signs_them(cluster, tmp_path):
    async def hand(signed):
        manifest = SignedManifest(json=signed.decode())
        await cluster.link("gateway", "node-1").call(methods.UPDATE_NODE, manifest)

    first = cluster.authority.signed_manifest
    rival = Authority(cluster.folder.admin)
    cluster.folder.add_profiles({"mbr": parse_spec(PROFILES["mbr"])})
    await hand(Authority(cluster.folder.admin).signed_manifest)
    rival.add_profiles({"other": PROFILES["msr"]})
    await cluster.stop("node-1")
    await cluster.start("node-1")
    for signed in (first, rival.signed_manifest):
        with pytest.raises(Refused, match="has manifest 2"):
            await hand(signed)
    stranger = Authority.create(tmp_path / "stranger", 5, {}, drills=False)
    with pytest.raises(SetupError, match="from another cluster"):
        await hand(replace(cluster.manifest, number=9).signed(stranger._key))
