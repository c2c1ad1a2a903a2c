"""A get that starts from a cached location returns what any other get would, only sooner."""

import asyncio
import pickle
from unittest import mock

import pytest

from reknit._core.admin.revoking import revoke_token
from reknit._core.admin.token_admin import create_token
from reknit._core.read.fetch import Fetch
from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import Forbidden, NotFound, Unauthenticated, Unavailable, Unreachable
from reknit_cluster.rpc import methods
from reknit_cluster.runtime import monotonic
from reknit_protos.coordinator_pb2 import ChangeRequest
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.waiting import eventually


async def hinted(cluster, name="key", value=b"old"):
    await cluster.put(name, value)
    assert await cluster.get(name) == value
    cluster.traffic.clear()


def asked(cluster):
    return [seen.receiver for seen in cluster.requests(methods.READ_BLOCK)]


def answers(cluster):
    return [s for s in cluster.traffic if s.method is methods.READ_BLOCK and s.sender != "gateway"]


def look_up_only_after(cluster, reached):
    cluster.hooks["coordinator", methods.LOCATE] = lambda _: eventually(reached)


async def asks_early(cluster, name, **options):
    """Get a secret, and say whether any node was asked before the look-up was answered."""
    early = []

    async def note(_):
        early.append(begin.called)

    cluster.hooks["coordinator", methods.LOCATE] = note
    with mock.patch.object(Fetch, "begin", autospec=True, side_effect=Fetch.begin) as begin:
        await cluster.get(name, **options)
    del cluster.hooks["coordinator", methods.LOCATE]
    return early[0]


@on_virtual_clock
async def test_a_second_get_fetches_its_shares_again_while_it_looks_the_name_up(cluster):
    await hinted(cluster)
    look_up_only_after(cluster, lambda: len(answers(cluster)) == 3)
    assert await cluster.get("key") == b"old"
    assert len(asked(cluster)) == 3


@on_virtual_clock
async def test_what_another_client_did_is_seen_though_the_old_shares_have_come(cluster):
    await hinted(cluster)
    other = cluster.new_client()
    await other.put(cluster.token, "key", b"new")
    look_up_only_after(cluster, lambda: len(answers(cluster)) >= 3)
    assert await cluster.get("key") == b"new"

    await other.change(cluster.token, "key", ChangeRequest.DELETE)
    cluster.traffic.clear()
    with pytest.raises(NotFound, match="deleted"):
        await cluster.get("key")
    assert cluster.client.downloads.hints.guess("key", 0, cluster.client.cluster.manifest) is None


@on_virtual_clock
async def test_no_value_is_given_without_the_coordinator(cluster):
    async def refuse(_):
        await eventually(lambda: len(answers(cluster)) == 3)
        raise Unavailable("injected")

    await hinted(cluster)
    cluster.hooks["coordinator", methods.LOCATE] = refuse
    with pytest.raises(Unavailable, match="injected"):
        await cluster.get("key")


@on_virtual_clock
async def test_a_hint_from_before_a_refresh_costs_only_its_reads(cluster):
    await hinted(cluster)
    assert (await cluster.upkeep("refresh")).state == "succeeded"
    assert await cluster.get("key") == b"old"
    await eventually(lambda: len(asked(cluster)) == 6)
    epochs = [seen.message.access.label.epoch for seen in cluster.requests(methods.READ_BLOCK)]
    assert sorted(epochs) == [0, 0, 0, 1, 1, 1]


@on_virtual_clock
async def test_reads_that_failed_during_the_look_up_are_made_again(cluster):
    async def restarting(_):
        if len(asked(cluster)) <= 3:
            raise Unreachable("injected")

    await hinted(cluster)
    cluster.hooks.update({(node, methods.READ_BLOCK): restarting for node in cluster.nodes})
    look_up_only_after(cluster, lambda: len(asked(cluster)) >= 3)
    assert await cluster.get("key") == b"old"
    assert (len(asked(cluster)), len(cluster.requests(methods.LOCATE))) == (6, 1)


@pytest.mark.parametrize("fault", ["silent", "wrong", "short"])
@on_virtual_clock
async def test_after_trouble_the_good_blocks_are_kept_and_one_more_is_asked(
    cluster, monkeypatch, fault
):
    async def spoil_the_first(request):
        if len(asked(cluster)) == 1:
            if fault == "silent":
                await asyncio.Event().wait()
            size = 256 if fault == "wrong" else 255
            cluster.alter_reads(f"node-{request.access.slot}", lambda *_: bytes(size))

    await hinted(cluster)
    monkeypatch.setattr("reknit._core.read.download.Download._verify_soon", lambda _: None)
    cluster.hooks.update({(n, methods.READ_BLOCK): spoil_the_first for n in cluster.nodes})
    began = monotonic()
    assert await cluster.get("key") == b"old"
    assert len(asked(cluster)) == len(set(asked(cluster))) == 4
    assert (monotonic() - began >= limits.HEDGE_S) == (fault == "silent")


@on_virtual_clock
async def test_a_hint_is_no_use_to_a_token_without_the_right(cluster):
    await hinted(cluster)
    view = cluster.client.cluster
    _, stranger = await create_token(view, cluster.token, {Operation.READ: ["other/"]}, 60)
    with pytest.raises(Forbidden):
        await cluster.client.get(stranger, "key")
    assert await asks_early(cluster, "key")
    assert len(asked(cluster)) == 3

    info, revoked = await create_token(view, cluster.token, {Operation.READ: [""]}, 60)
    await revoke_token(view, cluster.token, info.id)
    with pytest.raises(Unauthenticated, match="revoked"):
        await cluster.client.get(revoked, "key")


@on_virtual_clock
async def test_no_hint_is_followed_that_is_known_to_be_wrong(cluster):
    await hinted(cluster)
    assert await asks_early(cluster, "key")
    await cluster.put("key", b"new")
    assert not await asks_early(cluster, "key")
    assert not await asks_early(cluster, "key", version=1)
    assert not await asks_early(cluster, "key")
    assert await asks_early(cluster, "key", version=2)

    await cluster.get("key")
    for action in (ChangeRequest.DELETE, ChangeRequest.UNDELETE):
        await cluster.client.change(cluster.token, "key", action)
    assert not await asks_early(cluster, "key")

    await cluster.add_group(5)  # After any new manifest, a hint might name a retired node.
    assert not await asks_early(cluster, "key")

    await hinted(cluster, "large", bytes(limits.SMALL_BYTES + 1))
    assert not await asks_early(cluster, "large")

    await cluster.put("other", b"value", group=(await cluster.extent("key")).label.group)
    await cluster.stop("node-1")
    await cluster.down("node-1")
    await cluster.get("other")
    assert not await asks_early(cluster, "key", version=2)
    assert await asks_early(cluster, "key", version=2)


@on_virtual_clock
async def test_after_a_quiet_spell_the_coordinator_is_asked_first(cluster):
    """A node may have been retired meanwhile, and a retired node must see no more reads."""
    await hinted(cluster)
    await asyncio.sleep(limits.HINTS_FRESH_S)
    assert not await asks_early(cluster, "key")


@on_virtual_clock
async def test_old_hints_do_not_bring_back_a_node_that_was_caught_lying(cluster):
    names = list(map(str, range(5)))
    for name in names:
        await cluster.put(name, b"value")
        await cluster.get(name)
    liar = asked(cluster)[-1]
    cluster.node_states[liar].reputation.lies = limits.LIES_MAX
    cluster.traffic.clear()
    look_up_only_after(cluster, lambda: len(asked(cluster)) >= 3)
    for name in names:
        assert await cluster.get(name) == b"value"
    assert (asked(cluster).count(liar), len(asked(cluster))) == (1, 3 + 3 * len(names))


@on_virtual_clock
async def test_the_reads_of_a_wrong_hint_are_given_up(cluster):
    async def stall_the_old(request):
        if request.access.label.version_id == old.version_id:
            await asyncio.Event().wait()

    await hinted(cluster)
    old = (await cluster.extent("key")).label
    await cluster.new_client().put(cluster.token, "key", b"new")
    cluster.hooks.update({(node, methods.READ_BLOCK): stall_the_old for node in cluster.nodes})
    begun, begin = [], Fetch.begin
    with mock.patch.object(Fetch, "begin", lambda *of: begun.append(begin(*of)) or begun[-1]):
        assert await cluster.get("key") == b"new"
    assert [call.cancelled() for call in begun] == [True] * 3 + [False] * 3


@on_virtual_clock
async def test_a_holder_that_failed_is_asked_again_before_nodes_that_are_down(cluster):
    async def fail_once(_):
        if len(asked(cluster)) == 1:
            raise Unreachable("injected")

    await cluster.put("key", b"value")
    await cluster.stop("node-4", "node-5")
    await cluster.down("node-4", "node-5")
    await cluster.get("key")
    cluster.traffic.clear()
    cluster.hooks.update({(node, methods.READ_BLOCK): fail_once for node in cluster.nodes})
    with mock.patch.object(Fetch, "begin", autospec=True, side_effect=Fetch.begin) as begin:
        assert await cluster.get("key") == b"value"
    assert begin.call_count == len(asked(cluster)) == 4


@pytest.mark.limits(hints_max=2)
@on_virtual_clock
async def test_hints_are_bounded_and_hold_no_share_value_or_token(cluster):
    manifest, shared = cluster.client.cluster.manifest, cluster.client.downloads
    a, b, c, long, wide = names = ["a", "b", "c", "d" * 400, "e" * 120 + "🔑"]
    for name in names:
        await cluster.put(name, b"a value" * 9)
    for name in (a, b, a, c, long, wide):
        await cluster.get(name)
    assert [name for name in names if shared.hints.guess(name, 0, manifest)] == [a, c]
    kept = pickle.dumps((shared.hints._hints, shared.hints._readers, shared.rotation))
    blocks = [seen.message.data[:32] for seen in answers(cluster)]
    assert blocks
    assert not [data for data in (b"a value", cluster.token[:40].encode(), *blocks) if data in kept]


@on_virtual_clock
async def test_small_reads_keep_to_three_nodes_for_a_turn_and_then_spread(cluster):
    names = list(map(str, range(40)))
    await asyncio.gather(*(cluster.put(name, b"value") for name in names))
    await asyncio.gather(*map(cluster.get, names))
    assert len(set(asked(cluster))) == 3
    cluster.traffic.clear()
    for name in names:
        await asyncio.sleep(limits.READ_TURN_S)
        await cluster.get(name)
    assert len(set(asked(cluster))) == 5
