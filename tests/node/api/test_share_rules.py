"""Who may read and write whole shares: safety rules 2, 8 and 10."""

import asyncio
from contextlib import closing
from functools import partial

import grpc
import pytest

from reknit._core.write.share_stream import ShareStream
from reknit_cli.local.cluster_folder import ClusterFolder
from reknit_cluster.auth.access import Operation
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import (
    BadRequest,
    Conflict,
    Forbidden,
    Overloaded,
    Refused,
    Unauthenticated,
    Unavailable,
    Unreachable,
)
from reknit_cluster.limits import CALLS_MAX, MIB, NARROWED_TOKEN_S
from reknit_cluster.model.identity import Role
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Unary
from reknit_cluster.rpc.grpc_client import GrpcNetwork
from reknit_cluster.runtime import Background
from reknit_node.api.session import Session
from reknit_protos.coordinator_pb2 import AbortRequest, ChangeRequest, LocateRequest
from reknit_protos.node_pb2 import PutShareRequest, ReadBlockRequest, Records, WriteFrame
from tests.support import stored
from tests.support.access import stored_label
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.waiting import eventually


@pytest.fixture
async def label(cluster):
    return await stored_label(cluster)


async def read(cluster, access, caller="gateway", node="node-1"):
    return await cluster.link(caller, node).call(
        methods.READ_BLOCK, ReadBlockRequest(access=access)
    )


async def write(cluster, access, block=bytes(256)):
    request = PutShareRequest(access=access, block=block)
    return await cluster.link("gateway", "node-1").call(methods.PUT_SHARE, request)


async def write_as_a_stream(cluster, access):
    with closing(
        ShareStream(cluster.link("gateway", "node-1"), cluster.identities["node-1"])
    ) as stream:
        await stream.open(access)
        await stream.send(bytes(256))
        await stream.finish()


def first_write(cluster, node):
    return next(s.message.access for s in cluster.requests(methods.PUT_SHARE) if s.receiver == node)


@pytest.mark.parametrize("caller", ["coordinator", "node-2"])
async def test_rule_2_whole_shares_never_go_to_a_service_even_with_a_token(cluster, label, caller):
    access = cluster.access("node-1", label)
    assert len((await read(cluster, access)).data) == 256
    with pytest.raises(Forbidden, match="only this cluster's clients"):
        await read(cluster, access, caller)


async def test_rule_2_each_node_checks_the_token_against_the_name(cluster, label):
    def access(*rights):
        return cluster.access("node-1", label, cluster.authority.issue_token(rights))

    await read(cluster, access((Operation.READ, "app/")))
    for rights in [(Operation.READ, "other/"), (Operation.WRITE, ""), (Operation.ADMIN, "")]:
        with pytest.raises(Forbidden, match="no read right on 'app/key'"):
            await read(cluster, access(rights))
    without = access()
    without.token = ""
    with pytest.raises(Unauthenticated):
        await read(cluster, without)


@pytest.mark.parametrize("send", [write, write_as_a_stream])
async def test_rule_2_a_write_needs_the_right_the_slot_and_the_first_epoch(cluster, label, send):
    await send(cluster, cluster.access_to_new_version("node-1", label))
    reader = cluster.authority.issue_token([(Operation.READ, ""), (Operation.WRITE, "other/")])
    with pytest.raises(Forbidden, match="no write right"):
        await send(cluster, cluster.access_to_new_version("node-1", label, reader))
    for_slot_2 = cluster.access_to_new_version("node-2", label)
    for_slot_2.token = cluster.narrowed("node-1")
    with pytest.raises(Refused, match="holds slot 1"):
        await send(cluster, for_slot_2)
    later = label._replace(epoch=1, epoch_digest=bytes(32))
    with pytest.raises(Refused, match="first epoch"):
        await send(cluster, cluster.access_to_new_version("node-1", later))


@pytest.mark.parametrize("send", [write, write_as_a_stream])
async def test_rule_2_no_other_writer_can_fill_a_slot_that_a_version_missed(cluster, send):
    await cluster.stop("node-1")
    await cluster.put("key", b"value")
    label = (await cluster.extent("key")).label
    await cluster.stop("coordinator")
    await cluster.start("node-1")
    cluster.nodes["node-1"]._revocations.is_current = True  # With no coordinator to heal it.
    access = cluster.access("node-1", label)
    for proof in (first_write(cluster, "node-2"), cluster.access_to_new_version("node-1", label)):
        access.authorship.CopyFrom(proof.authorship)
        with pytest.raises(Refused, match="only the client that began a version"):
            await send(cluster, access)


async def test_rule_2_a_client_sends_a_share_only_to_its_slots_certificate(cluster):
    link = cluster.network("gateway").link(
        cluster.identities["node-1"], cluster.addresses["node-2"]
    )
    with pytest.raises(Unreachable, match="node-1 failed the certificate check"):
        await link.call(methods.PUT_SHARE, PutShareRequest())
    assert not cluster.requests(methods.PUT_SHARE)


async def test_a_caller_without_this_clusters_certificate_is_not_heard(cluster, tmp_path):
    other = ClusterFolder(tmp_path / "other")
    other.prepare(None, (), None)
    stranger = Credentials(other.credentials("gateway"), Role.CLIENT)
    stranger.trust._authority = ours = cluster.credentials("gateway").issued.authority
    network, node = GrpcNetwork(stranger), cluster.identities["node-1"]
    with pytest.raises(Unreachable):
        await network.link(node, cluster.addresses["node-1"]).call(
            methods.PUT_SHARE, PutShareRequest()
        )
    await network.aclose()

    options = [("grpc.ssl_target_name_override", node.host), ("grpc.enable_http_proxy", 0)]
    for channel in (
        grpc.aio.insecure_channel(cluster.addresses["node-1"], options),
        grpc.aio.secure_channel(
            cluster.addresses["node-1"], grpc.ssl_channel_credentials(ours), options
        ),
    ):
        async with channel:
            with pytest.raises(grpc.aio.AioRpcError, match="UNAVAILABLE"):
                await channel.unary_unary(f"/{methods.NODE}/PutShare")(b"")


async def test_rule_8_a_token_that_one_service_saw_is_useless_at_any_other(cluster, label):
    await cluster.get("app/key", only=["node-1", "node-2", "node-3"])
    seen_by_node = next(s for s in cluster.requests(methods.READ_BLOCK) if s.receiver == "node-2")
    seen_by_coordinator = cluster.requests(methods.COMMIT)[0]
    for token in (seen_by_node.message.access.token, seen_by_coordinator.message.token):
        for shown in (token, cluster.narrowed("node-1", token)):
            access = cluster.access("node-1", label)
            access.token = shown
            with pytest.raises(Unauthenticated, match="another service"):
                await read(cluster, access)
    request = LocateRequest(token=seen_by_node.message.access.token, name="app/key")
    with pytest.raises(Unauthenticated):
        await cluster.link("gateway", "coordinator").call(methods.LOCATE, request)


async def test_rule_8_no_service_takes_a_token_that_was_not_narrowed(cluster, label):
    """So any call that the client forgot to narrow its token for would fail its own tests."""
    access = cluster.access("node-1", label)
    access.token = cluster.token
    with pytest.raises(Unauthenticated, match="narrowed for it"):
        await read(cluster, access)


async def test_rule_8_every_call_of_a_client_to_the_coordinator_checks_its_token(cluster):
    calls = [
        m
        for m in vars(methods).values()
        if isinstance(m, Unary) and m.service == methods.COORDINATOR
    ]
    calls.remove(methods.FIND_SCHEDULER)
    calls.remove(methods.GET_ROSTER)
    calls.remove(methods.GET_HEALTH)
    calls.remove(methods.UPDATE_COORDINATOR)
    calls.remove(methods.KEEP_AT_COORDINATOR)  # The nodes' signatures are checked instead.
    calls.remove(methods.COUNT_USE)  # Only nodes may call it.
    for for_operators in (methods.POST_PROPOSAL, methods.GET_PROPOSALS):
        calls.remove(for_operators)
        with pytest.raises(Forbidden, match="only the operators"):
            await cluster.link("gateway", "coordinator").call(
                for_operators, for_operators.request()
            )
    no_rights = cluster.narrowed("coordinator", cluster.authority.issue_token([]))
    for method in calls:
        fields = method.request.DESCRIPTOR.fields_by_name
        name = {key: value for key, value in (("name", "key"), ("path", "m/")) if key in fields}
        if "labels" in fields:
            name["labels"] = [{"name": "key"}]
        link = cluster.link("gateway", "coordinator")
        with pytest.raises(Unauthenticated):
            await link.call(method, method.request(token=cluster.token, **name))
        if method not in (
            methods.GET_STATUS,
            methods.CHECK_TOKEN,
            methods.GET_MOUNTS,
            methods.LIST,
            methods.LIST_TOKENS,
            methods.NOTE_TOKEN,
        ):
            with pytest.raises(Forbidden):
                await link.call(method, method.request(token=no_rights, **name))


async def test_rule_8_a_narrowed_token_lapses_but_a_long_upload_still_commits(cluster, label):
    old = cluster.access("node-1", label)

    async def slowly():
        for _ in range(3):
            yield bytes(MIB)
            cluster.runtime.ahead_s += NARROWED_TOKEN_S

    await cluster.put("slow", slowly())
    assert await cluster.get("slow") == bytes(3 * MIB)
    with pytest.raises(Unavailable, match="or the request is that old"):
        await read(cluster, old)


async def test_rule_10_a_share_is_written_once(cluster, label):
    before = stored.share_digests(cluster.data("node-1"))
    with pytest.raises(Conflict, match="written once"):
        await write(cluster, first_write(cluster, "node-1"))
    assert stored.share_digests(cluster.data("node-1")) == before


async def test_rule_10_a_destroyed_share_cannot_come_back(cluster, label):
    await cluster.client.change(cluster.token, "app/key", ChangeRequest.DESTROY)
    with pytest.raises(Conflict, match="destroyed"):
        await write(cluster, first_write(cluster, "node-1"))


async def test_rule_10_an_abort_erases_neither_a_committed_version_nor_another_name(cluster, label):
    await cluster.ask(methods.ABORT, AbortRequest(label=label.to_wire()))
    await cluster.ask(methods.ABORT, AbortRequest(label=label._replace(name="mine").to_wire()))
    await cluster.put("marker", b"")
    await cluster.client.change(cluster.token, "marker", ChangeRequest.DELETE)  # Waits for records.
    assert await cluster.get("app/key") == b"value"


async def test_records_for_another_store_late_or_after_a_gap_do_not_move_the_cursor(
    cluster, monkeypatch
):
    monkeypatch.setattr(Session, "require", lambda *_: None)
    store, link = cluster.nodes["node-1"].store, cluster.link("coordinator", "node-1")
    await eventually(lambda: store.summary().cursor.term)
    late = Records(incarnation=store.incarnation, cursor={"term": "any", "sequence": 9})
    await link.call(methods.APPLY_RECORDS, late)
    for reason, fields in {
        "earlier store": {"incarnation": "earlier"},
        "went back": {"incarnation": store.incarnation, "follows": 2**60},
    }.items():
        records = Records(cursor={"term": "any", "sequence": 9}, **fields)
        with pytest.raises(Conflict, match=reason):
            await link.call(methods.APPLY_RECORDS, records)
    assert store.summary().cursor.term != "any"


@pytest.mark.parametrize("block", [b"", bytes(MIB + 2)])
async def test_a_block_must_fit_its_label(cluster, label, block):
    with pytest.raises(BadRequest, match="does not fit"):
        await write(cluster, cluster.access_to_new_version("node-1", label), block)


async def test_a_share_that_breaks_off_is_not_kept(cluster, label):
    access = cluster.access_to_new_version("node-1", label)
    with cluster.link("gateway", "node-1").stream(methods.WRITE_SHARE) as stream:
        await stream.send(WriteFrame(open=access))
        await stream.receive()
        await stream.send(WriteFrame(block=bytes(MIB)))
        await stream.finish()
        assert "broke off" in (await stream.receive()).fault.message
    assert cluster.nodes["node-1"].store.summary().shares == 1
    await eventually(lambda: not any(cluster.data("node-1").glob("store/incoming/*")))


@on_virtual_clock
async def test_a_node_drops_a_stalled_upload(cluster):
    label = await stored_label(cluster)
    link = cluster.link("gateway", "node-1")
    with link.stream(methods.WRITE_SHARE) as stream:
        await stream.send(WriteFrame(open=cluster.access_to_new_version("node-1", label)))
        await stream.receive()
        await stream.send(WriteFrame(block=bytes(MIB)))
        await cluster.stop("coordinator", *list(cluster.nodes)[1:])  # To spare their heartbeats.
        assert "broke off" in (await stream.receive()).fault.message
        assert not any(cluster.data("node-1").glob("store/incoming/*"))


async def test_a_node_limits_its_open_calls(cluster):
    link, calls = cluster.link("gateway", "node-1"), Background()
    cluster.hooks["node-1", methods.READ_BLOCK] = lambda _: asyncio.Event().wait()
    read = partial(link.call, methods.READ_BLOCK, ReadBlockRequest(), timeout_s=60, batched=False)
    for _ in range(CALLS_MAX // 128):  # In waves, because gRPC drops a burst of them all.
        for _ in range(128):
            calls.start(read())
        await eventually(lambda: len(cluster.requests(methods.READ_BLOCK)) == len(calls))
    with pytest.raises(Overloaded, match=f"node-1 has {CALLS_MAX:,} calls open"):
        await read()
    await calls.close()
