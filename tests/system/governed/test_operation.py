"""A governed cluster beside the other features: guards, jobs, lost hosts, forks and proposals."""

import os
from dataclasses import replace

import pytest

from reknit._core.admin import mounts
from reknit._core.admin.drill import start_drill
from reknit._core.admin.token_admin import list_tokens
from reknit._core.write.settings import settings_of
from reknit_cli.governing import changes, joining, keys
from reknit_cluster.auth.grant_tokens import mint
from reknit_cluster.errors import BadRequest, Conflict, Forbidden, Unavailable
from reknit_cluster.governance.certificates import Holder
from reknit_cluster.governance.signatures import Kind
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.revocation_sync import Round
from reknit_protos.coordinator_pb2 import ChangeRequest, MountRequest, ProposalsRequest
from reknit_protos.node_pb2 import RevocationList
from tests.support.access import read_at
from tests.support.clusters.processes import NODES
from tests.support.governance import signed
from tests.support.waiting import eventually


def guard_on(chain, prefix):
    return changes.change_guard(chain, prefix, remove=False)


async def test_rule_24_nothing_under_a_guard_is_destroyed_without_a_brief_grant(governed):
    client, founding, name = governed.client, governed.founding, "secret/root/key"
    await governed.put(name, b"0")
    await client.configure(governed.token, name, settings_of({"max_versions": 1}))
    await governed.decide(guard_on(founding.chain, "secret/root/"))
    await governed.put(name, b"1")
    assert not any(version.destroyed for version in await governed.history(name))

    for refused in (
        client.change(governed.token, name, ChangeRequest.DESTROY),
        client.change(governed.token, name, ChangeRequest.DESTROY, [1]),
        client.change(governed.token, f"lost+found/{name}", ChangeRequest.DESTROY),
        client.change(governed.token, f"lost+found/lost+found/{name}", ChangeRequest.DESTROY),
        client.change(founding.token_for(read=[name], ttl_s=60), name, ChangeRequest.DESTROY),
        client.configure(governed.token, name, settings_of({"max_versions": 2})),
        mounts.change(client.cluster, governed.token, "secret/", MountRequest.REMOVE),
        governed.link("gateway", "node-1").call(
            methods.DROP_DISPLACED, governed.access("node-1", (await governed.extent(name)).label)
        ),
    ):
        with pytest.raises(Forbidden):
            await refused
    brief = founding.token_for(read=[name], write=[name], ttl_s=3600)
    assert await client.get(brief, name, version=1) == b"0"
    await client.change(brief, name, ChangeRequest.DESTROY, [1])
    assert [version.destroyed for version in await governed.history(name)] == [True, False]


async def test_routine_work_heals_a_guarded_secret_on_a_grant_that_reads_nothing(governed):
    founding, client = governed.founding, governed.client
    await governed.decide(guard_on(founding.chain, ""))
    await governed.put("key", b"value")
    governed.token = routine = founding.token_for(admin=[""])
    with pytest.raises(Forbidden):
        await governed.get("key")
    drill = await governed.finished(await start_drill(client, routine, ["node-2"], "wipe"))
    jobs = [drill, await governed.upkeep("scrub"), await governed.upkeep("refresh")]
    assert [job.state for job in jobs] == ["succeeded"] * 3
    reader = founding.token_for(read=["key"], ttl_s=60)
    assert await client.get(reader, "key", only=NODES[:3]) == b"value"


async def test_a_new_coordinator_gets_the_seal_key_despite_two_false_shares(governed):
    await governed.put("key", b"value")
    folder = governed.folder.credentials("coordinator")
    true_key = (folder / "seal.key").read_text()
    await governed.wipe("coordinator")
    await governed.stop("node-1")
    (folder / "seal.key").write_text("00" * 32)
    for liar in ("node-4", "node-5"):
        governed.nodes[liar]._seal_key_shares = [bytes(32)]
    await governed.start("coordinator")
    await governed.until(
        lambda status: "4 nodes that it has heard are too few" in str(status.warnings)
    )
    await governed.start("node-1")
    await governed.healthy()
    assert (folder / "seal.key").read_text() == true_key
    assert await governed.get("key") == b"value"
    shares = {(governed.folder.credentials(node) / "seal.share").read_text() for node in NODES}
    assert len(shares - {true_key, "00" * 32 + "\n"}) == 5


async def test_a_hostile_coordinator_cannot_overwrite_the_shares_of_the_seal_key(governed):
    await governed.put("key", b"value")
    await governed.wipe("coordinator")
    await governed.stop(*NODES)
    for node in NODES:
        for _ in range(2):
            governed.credentials(node).keep_seal_key_share(os.urandom(32))
    for node in NODES[:2]:  # These two had a false share first, and node-5 has none that is true.
        file = governed.folder.credentials(node) / "seal.share"
        file.write_text("\n".join(reversed(file.read_text().split())))
    (governed.folder.credentials("node-5") / "seal.share").unlink()
    (governed.folder.credentials("coordinator") / "seal.key").unlink()
    await governed.start("coordinator", *NODES)
    await governed.healthy()
    assert await governed.get("key") == b"value"


async def test_a_lost_catalog_does_not_forget_that_a_refresh_is_owed(governed):
    await governed.put("key", b"value")
    chain = governed.founding.chain
    await governed.wipe("coordinator")
    owing = governed.founding.agreed(chain.proposing(replace(chain.manifest, replacements=1)))
    governed.credentials("coordinator").adopt(owing.to_bytes().decode())
    await governed.start("coordinator")
    await governed.until(lambda status: status.upkeep["refresh"].finished_at)
    assert (await governed.extent("key")).label.epoch == 1


async def test_a_manifest_spreads_from_one_node_with_no_coordinator(governed, tmp_path):
    await governed.client.cluster.refresh()
    await governed.stop("coordinator")
    (file := tmp_path / "manifest").write_bytes(
        governed.founding.agreed(guard_on(governed.founding.chain, "a")).to_bytes()
    )
    joining.join(file, governed.folder.credentials("node-3"), None)
    await governed.until_all_hold(2, *NODES)
    await governed.client.cluster.manifests.pull()
    await governed.start("coordinator")
    await governed.until_all_hold(2, "coordinator", "gateway")


async def test_a_node_that_was_down_has_the_new_guard_before_it_serves(governed):
    async def withhold(beat):
        beat.manifest_number = 1000

    await governed.put("key", b"value")
    label = (await governed.extent("key")).label
    await governed.stop("node-1")
    await governed.decide(guard_on(governed.founding.chain, "key"))
    governed.hooks["coordinator", methods.HEARTBEAT] = withhold
    await governed.start("node-1")
    with pytest.raises(Forbidden, match="under the guard"):
        await read_at(governed, "node-1", label, governed.token)


async def test_a_manifest_that_too_few_nodes_took_is_not_reported_as_applied(governed):
    async with governed.connected():
        await governed.stop(*NODES[:3])
    with pytest.raises(Unavailable, match="node-1, node-2, node-3 do not"):
        await governed.decide(guard_on(governed.founding.chain, "key"))


async def test_rule_18_status_names_a_fork_and_a_merge_ends_it(governed):
    founding = governed.founding
    await governed.put("key", b"value")
    ours, theirs = (founding.agreed(guard_on(founding.chain, prefix)) for prefix in "ab")
    await governed.stop(*NODES)
    for node in NODES:
        governed.credentials(node).adopt((theirs if node == "node-5" else ours).to_bytes().decode())
    await governed.start(*NODES[:4])
    await governed.until_all_hold(2, "coordinator")
    await governed.start("node-5")
    await governed.until(
        lambda status: "have forked: node-5 has manifest 2" in str(status.warnings)
    )
    with pytest.raises(Conflict, match="has manifest 2"):
        await governed.decide(guard_on(theirs, "c"))
    assert list(await governed.decide(guard_on(ours, "c"))) == ["node-5"]  # It blocks nothing.

    assert await governed.decide(changes.merge(founding.chain, [theirs])) == {}
    await governed.until(lambda status: status.health == "healthy" and not status.warnings)
    assert governed.credentials("node-5").manifest.guards == ("a", "b", "c")
    assert await governed.get("key") == b"value"


@pytest.mark.slow
async def test_rule_18_a_merge_keeps_the_secrets_in_a_shorter_rivals_group(governed):
    founding, far = governed.founding, ("far-1", "far-2", "far-3")
    longer = founding.chain
    for prefix in "abc":
        longer = founding.agreed(guard_on(longer, prefix))
    nodes = [keys.new_service(Holder.NODE, n, governed.folder.credentials(n)) for n in far]
    await governed.stop("node-5")
    governed.credentials("node-5").adopt(longer.to_bytes().decode())
    await governed.decide(changes.add_group(founding.chain, nodes, {}))
    for name in far:
        folder = governed.folder.credentials(name)
        joining.join(founding.alice.path / "manifest.json", folder, founding.chain.digest)
    await governed.start(*far)
    await governed.down("node-5")
    del governed._networks["gateway"]  # It knows only the nodes of the first manifest.
    governed.client = governed.new_client()
    await governed.decide(changes.drain_group(founding.chain, "group-1"))
    await governed.put("key", b"value")
    assert (await governed.extent("key")).label.group == "group-2"
    await governed.start("node-5")
    await governed.until(lambda status: "have forked" in str(status.warnings))

    await governed.decide(changes.merge(longer, [founding.chain]))
    await governed.until_all_hold(5, *NODES, *far, "coordinator")
    await governed.healthy()
    assert await governed.get("key") == b"value"


async def test_the_coordinator_merges_signatures_and_carries_only_operators_proposals(governed):
    founding = governed.founding
    proposal = guard_on(founding.chain, "a")
    for person in (founding.alice, founding.bob):
        async with governed.connected(person) as connection:
            await connection.post(signed(proposal, person))
    async with governed.connected(founding.mallory) as connection:
        assert (await connection.proposal(proposal.digest[:24])).has_its_signatures
        with pytest.raises(Forbidden, match="only the operators"):
            await governed.link("gateway", "coordinator").call(
                methods.GET_PROPOSALS, ProposalsRequest()
            )
        await governed.decide(guard_on(founding.chain, "b"))
        with pytest.raises(BadRequest, match="does not follow"):
            await connection.post(proposal)
        assert [each.kind for each in await connection.proposals()] == ["grant"]


async def test_a_grant_that_went_by_files_is_listed_once_it_is_used(governed):
    token = governed.founding.token_for(read=["app/"])
    await governed.client.status(token)

    async def is_listed():
        found = await list_tokens(governed.client.cluster, governed.token)
        return ("someone", ["app/"]) in [(info.subject, info.read) for info in found]

    await eventually(is_listed)


async def test_a_removed_operators_revocation_stays_and_a_new_one_of_theirs_does_not_count(
    governed,
):
    founding = governed.founding
    revoked, spared = (founding.token_for(read=[""]) for _ in range(2))
    await governed.stop("node-1")
    async with governed.connected(founding.mallory) as connection:
        await connection.revoke(founding.mallory, governed.tokens.principal_of(revoked).id)
    await governed.decide(changes.change_operators(founding.chain, [], ["operator-3"], None))
    await governed.start("node-1")
    await governed.healthy()
    assert governed.tokens.principal_of(revoked).id in governed.credentials("node-1").revoked

    grant, key = founding.grant(admin=[""])
    revoker = mint(signed(replace(grant, kind=Kind.REVOCATION), founding.mallory), key)
    order = governed.tokens.for_revocation(revoker, governed.tokens.principal_of(spared).id)
    sync = governed.nodes["node-1"]._revocations._sync
    await sync.note(governed.manifest.members["node-5"], RevocationList(digest="x", orders=[order]))
    await sync.judge(Round())
    governed.nodes["node-1"]._tokens.authenticate(
        governed.narrowed("node-1", spared), governed.identities["node-1"]
    )
