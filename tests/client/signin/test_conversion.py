"""Promise 10. What an admin's keys wrote, or could write, ends with the cluster's conversion."""

import asyncio
from dataclasses import replace
from functools import partial

import pytest

from reknit_cli.governing import changes, conversion, keys, trial
from reknit_cli.governing.operator_folder import OperatorFolder
from reknit_cli.local.cluster_folder import ClusterFolder
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import BadRequest, Forbidden, NotFound, SetupError, Unauthenticated
from reknit_cluster.governance.certificates import Holder
from reknit_cluster.model.identity import Role
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.statement_sync import page_of
from reknit_cluster.signin import node_keys
from reknit_cluster.signin.statements import Kind
from tests.support.access import read_at, stored_label
from tests.support.clusters.processes import NODES
from tests.support.governance import signed
from tests.support.signin import Access

GRACE_S = 3600
READ = {"app/*": "read"}


async def convert(cluster, operator_folder):
    """Convert the cluster for one operator. Returns that operator's folder, and the chain."""
    certificate = keys.new_operator("me", operator_folder, "")
    me = OperatorFolder(operator_folder)
    folder = ClusterFolder(cluster.folder.root, cluster.addresses["coordinator"])
    propose = partial(conversion.propose, folder, [certificate], 1, GRACE_S, force=True)
    proposal, published = trial.signed_by([me], await asyncio.to_thread(propose)), []
    await asyncio.to_thread(conversion.apply, folder, proposal, published.append, force=False)
    del cluster._networks["gateway"]  # That network has no new key.
    cluster.manifest, cluster.client = published[0].manifest, cluster.new_client()
    return me, me.keep(published[0])


async def test_the_admins_roles_and_logins_end_and_the_operators_go_on(cluster, access, tmp_path):
    label = await stored_label(cluster)
    await access.policy("old", READ)
    old_ids = await access.approle("old", "old")
    old_login, old_keys = (
        await access.login(**old_ids),
        [cluster.credentials(n).issued for n in NODES],
    )
    await access.call("POST sys/auth/new", type="approle")
    await access.call("POST auth/new/role/dead", policies="old", role_id="dead")
    dead_id = (await access.call("POST auth/new/role/dead/secret-id")).data["secret_id"]
    await access.call("DELETE sys/auth/new")
    me, chain = await convert(cluster, tmp_path / "me")
    access = Access(cluster)
    rights = dict.fromkeys(("read", "write", "admin", "grant"), ("",))
    old_admin, cluster.token = (
        cluster.token,
        trial.token_for(chain, [me], "me", rights, 10 * GRACE_S),
    )

    await access.call("POST sys/auth/new", type="approle")
    await access.policy("new", READ)
    await access.call("POST auth/new/role/job", policies="new", role_id="job")
    secret_id = (await access.call("POST auth/new/role/job/secret-id")).data["secret_id"]
    new_login = await access.login("new", role_id="job", secret_id=secret_id)
    await read_at(cluster, "node-1", label, old_login)
    with pytest.raises(BadRequest, match="invalid role or secret ID"):
        await access.login("new", role_id="dead", secret_id=dead_id)
    with pytest.raises(Forbidden, match="ends with the conversion"):
        await access.call("POST auth/token/revoke-subject", old_admin, subject="new/job")
    with pytest.raises(Forbidden, match="under the operators"):
        await access.policy("new", {"*": "read"}, old_admin)

    # The admin's machine made every node's old key.
    own = cluster.nodes["node-1"]._credentials
    true = own.statements.latest(Kind.POLICY, "new")
    false = replace(true, number=true.number + 1)
    signatures = (
        node_keys.Signer(k.pair.key).sign(false.signed_bytes(cluster.manifest)) for k in old_keys
    )
    page = page_of([replace(false, signatures=b"".join(signatures))], own)
    with pytest.raises(BadRequest, match="too few good signatures"):
        await cluster.link("gateway", "node-1").call(methods.KEEP_AT_NODE, page)

    cluster.runtime.ahead_s = GRACE_S + 1
    await cluster.healthy()
    await read_at(cluster, "node-1", label, new_login)
    with pytest.raises(Unauthenticated, match="converted"):
        await read_at(cluster, "node-1", label, old_login)
    with pytest.raises(NotFound, match="no auth method"):
        await access.login(**old_ids)
    assert (await access.call("LIST sys/policy")).data["keys"] == ["default", "new", "root"]

    new_gateway = keys.new_service(Holder.GATEWAY, "gateway", tmp_path / "gateway")
    chain = signed(changes.change_services(chain, Holder.GATEWAY, [new_gateway], ()), me).approved()
    retired = Credentials(
        cluster.folder.credentials("gateway"), Role.CLIENT, now=cluster.runtime.now
    )
    retired.adopt(chain.to_bytes().decode())
    with pytest.raises(SetupError, match="it is retired"):
        await retired.follow(cluster.runtime)
