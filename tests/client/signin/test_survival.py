"""Logins, policies and revocations outlive the nodes and the catalog that first held them."""

import asyncio
import shutil

import pytest

from reknit._core.admin.moving import start_move
from reknit_cli.governing import changes, joining
from reknit_cli.local.cluster_folder import ClusterFolder
from reknit_cli.local.rollout import roll_out
from reknit_cluster import limits
from reknit_cluster.errors import (
    BadRequest,
    Conflict,
    Forbidden,
    SetupError,
    TooFewNodes,
    Unauthenticated,
)
from reknit_cluster.model.governance import fingerprint_text
from reknit_cluster.signin import store
from tests.support.access import read_at, stored_label
from tests.support.clusters.governed import Governed
from tests.support.clusters.processes import NODES
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.revoking import assert_dead, id_of, renew_credentials
from tests.support.signin import Access


class Setup:
    """An edited policy, a role, and logins that are renewed, revoked and used up."""

    @classmethod
    async def on(cls, cluster):
        self, access = cls(), await Access(cluster).ready()
        self.cluster, self.access = cluster, access
        await cluster.put("app/key", b"value")
        await cluster.put("app/hidden", b"value")
        await access.policy("read", {"app/*": "read"})
        await access.policy("read", {"app/*": "read", "app/data/hidden": "deny"})
        self.ids = await access.approle("job", "read", token_ttl="10m")
        self.spent = await access.approle("once", "read", secret_id_num_uses=1)
        await access.login(**self.spent)
        self.token, *self.revoked = [await access.login(**self.ids) for _ in range(3)]
        await access.call("POST auth/token/renew-self", self.token, increment="10h")
        await access.call("POST auth/token/revoke-self", self.revoked[0])
        await access.call(
            "POST auth/token/revoke-accessor", accessor=id_of(cluster, self.revoked[1])
        )
        return self

    async def check(self, nodes=NODES, *, old_tokens=True):
        cluster, access = self.cluster, await self.access.ready()
        label, hidden = [(await cluster.extent(n)).label for n in ("app/key", "app/hidden")]
        for token in [await access.login(**self.ids), *[self.token] * old_tokens]:
            assert await cluster.client.get(token, "app/key") == b"value"
            for node in nodes:
                await read_at(cluster, node, label, token)
                with pytest.raises(Forbidden):
                    await read_at(cluster, node, hidden, token)
        if old_tokens:
            await assert_dead(cluster, label, *self.revoked, at=nodes)
        with pytest.raises(BadRequest, match="invalid role or secret ID"):
            await access.login(**self.spent)


async def replace_node(cluster, name):
    await cluster.wipe(name)
    authority = cluster.folder.replace_node(name)
    assert not (cluster.folder.credentials(name) / store.FILE).exists()
    await roll_out(authority, cluster.addresses["coordinator"], name)
    cluster.manifest = authority.manifest
    cluster.identities[name] = cluster.manifest.members[name].identity
    await cluster.start(name)
    await cluster.until(lambda status: status.health == "healthy" and not status.warnings)
    await asyncio.sleep(limits.REVOCATIONS_POLL_S)  # Until the others have its countersignatures.


@on_virtual_clock
async def test_everything_survives_a_wipe_of_each_node_and_the_coordinators_host(cluster):
    setup = await Setup.on(cluster)
    cluster.runtime.ahead_s = 3600  # Past the first lease, so only the renewal keeps the token.
    for node in NODES:
        await cluster.wipe(node)
        store.remove_from(cluster.folder.credentials(node))
        await cluster.start(node)
        await cluster.healthy()
    await setup.check()
    await cluster.wipe("coordinator")
    renew_credentials(cluster, "coordinator")
    await cluster.start("coordinator")
    await cluster.healthy()
    await setup.check()


@on_virtual_clock
async def test_statements_outlive_every_node_that_signed_them(cluster):
    setup = await Setup.on(cluster)
    for count, node in enumerate(NODES, 1):
        await replace_node(cluster, node)
        await setup.check(old_tokens=count <= 2)  # A token cannot be countersigned.
    with pytest.raises(Unauthenticated, match="present nodes"):
        await cluster.client.get(setup.token, "app/key")


@pytest.mark.slow
async def test_a_governed_cluster_keeps_them_through_a_replaced_node_and_a_lost_catalog(tmp_path):
    async with Governed(tmp_path) as cluster:
        setup, founding = await Setup.on(cluster), cluster.founding
        await cluster.wipe("node-2", "coordinator")
        await cluster.start("coordinator")
        certificate, folder = founding.new_key("node", "node-2")
        await cluster.decide(changes.replace_node(founding.chain, certificate))
        (file := tmp_path / "applied.json").write_bytes(founding.chain.to_bytes())
        joining.join(file, folder, fingerprint_text(founding.chain.digest))
        shutil.rmtree(cluster.folder.credentials("node-2"))
        folder.rename(cluster.folder.credentials("node-2"))
        await cluster.start("node-2")
        del cluster._networks["gateway"]  # That network's manifest has the old node.
        await cluster.until(lambda status: status.health == "healthy" and not status.warnings)
        await setup.check()


@on_virtual_clock
async def test_logins_and_edits_go_on_with_nodes_down_and_those_nodes_catch_up(cluster):
    setup = await Setup.on(cluster)
    access, label = setup.access, (await cluster.extent("app/key")).label
    for down in (1, 2):
        await cluster.stop(NODES[-down])
        await setup.check(NODES[:-down])
    edit = await access.policy("read", {"app/*": "deny"})
    assert [warning.split()[0] for warning in edit.warnings] == ["node-4", "node-5"]
    await cluster.stop("node-3")
    with pytest.raises(TooFewNodes, match="3 nodes are needed to log in"):
        await access.login(**setup.ids)
    await cluster.start("node-5")
    with pytest.raises(Forbidden):
        await read_at(cluster, "node-5", label, setup.token)


@on_virtual_clock
async def test_an_edit_and_a_login_need_no_coordinator(cluster):
    setup = await Setup.on(cluster)
    label = (await cluster.extent("app/key")).label
    await cluster.stop("coordinator")
    token = await setup.access.login(**setup.ids)
    await read_at(cluster, "node-1", label, token)
    removal = await setup.access.call("DELETE sys/policy/read")
    assert "the coordinator at" in removal.warnings[0]
    await cluster.start("coordinator")
    with pytest.raises(Forbidden, match="does not exist"):
        await cluster.client.get(token, "app/key")


@pytest.mark.slow
@on_virtual_clock
async def test_a_new_group_takes_over_the_signing_when_the_first_is_drained(cluster):
    setup = await Setup.on(cluster)
    await cluster.add_group(5)
    await setup.check()
    await cluster.hand_out(cluster.folder.begin_draining("group-1", None, "")[0])
    job = await start_move(cluster.client.cluster, cluster.token, "group-1", "group-2", "", "")
    assert (await cluster.finished(job)).state == "succeeded"
    await asyncio.sleep(2 * limits.REVOCATIONS_POLL_S)
    await cluster.stop(*NODES)
    await cluster.hand_out(cluster.folder.retire_group("group-1"))
    await cluster.client.cluster.refresh()
    await replace_node(cluster, "node-6")
    await setup.check(["node-6"], old_tokens=False)


@on_virtual_clock
async def test_a_damaged_store_is_named_and_can_be_fetched_again(cluster):
    setup = await Setup.on(cluster)
    await cluster.stop("node-1")
    store.remove_from(cluster.folder.credentials("node-1"))
    (file := cluster.folder.credentials("node-1") / store.FILE).write_bytes(b"rot" * 2000)
    with pytest.raises(SetupError, match=r"statements\.db is damaged: remove it"):
        await cluster.start("node-1")
    file.unlink()
    await cluster.start("node-1")
    await cluster.healthy()
    await setup.check()


async def test_a_group_that_outgrows_the_signers_is_refused_while_there_are_policies(
    cluster, access
):
    await access.policy("kept", {"app/*": "read"})
    folder = ClusterFolder(cluster.folder.root, cluster.addresses["coordinator"])
    with pytest.raises(Conflict, match="ends every policy") as refusal:
        await asyncio.to_thread(folder.add_group, 11, {})
    assert "policy kept" in refusal.value.details["hint"]
    assert folder.manifest().number == 1


@pytest.mark.slow
@on_virtual_clock
async def test_statements_end_everywhere_alike_when_their_signers_are_outgrown(cluster):
    label, access = await stored_label(cluster), await Access(cluster).ready()
    await access.policy("test", {"app/*": "list"})
    login = await access.token_for({"app/*": "read"})
    child = await access.child(policies=["test"])
    await cluster.add_group(11)
    await asyncio.sleep(limits.REVOCATIONS_POLL_S)  # Until every node has the new nodes' keys.
    await access.ready()
    with pytest.raises(Unauthenticated):
        await read_at(cluster, "node-1", label, login)
    with pytest.raises(Forbidden, match="does not exist"):
        await read_at(cluster, "node-1", label, child)
    await read_at(cluster, "node-1", label, await access.token_for({"app/*": "read"}))
    await read_at(cluster, "node-1", label, child)
