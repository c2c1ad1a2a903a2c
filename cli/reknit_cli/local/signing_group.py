"""Keeps a change of groups or profiles from ending a cluster's policies and roles unasked."""

from collections.abc import Iterable
from contextlib import aclosing

from reknit_cli.failures import warn
from reknit_cli.local import event_loop
from reknit_cli.local.rollout import admin_credentials
from reknit_cluster.auth.authority import Authority
from reknit_cluster.errors import Conflict
from reknit_cluster.model.manifest import SIGNED_FORMAT
from reknit_cluster.signin.node_keys import are_outgrown
from reknit_cluster.signin.statements import Kind
from reknit_coding.schemes import parse_spec


def require_statements_survive(
    authority: Authority, coordinator: str | None, specs: Iterable[str]
) -> None:
    """Raise if these schemes would outgrow the group that signed the cluster's policies and roles.

    No profile may hide from as many nodes as that group has: see `node_keys.era_after`.
    """
    manifest, hide = authority.manifest, max((parse_spec(spec).hide for spec in specs), default=0)
    if manifest.payload_format < SIGNED_FORMAT or not are_outgrown(manifest, hide):
        return
    problem = f"a scheme that hides from {hide} nodes ends every policy, role and login"
    if not coordinator:
        warn(f"{problem}, if the cluster has any")
    elif names := event_loop.run(_written(authority, coordinator)):
        raise Conflict(
            f"{problem}, since fewer nodes signed them. Nothing was changed",
            hint=f"save and remove them first, and write them again afterwards: {', '.join(names)}",
        )


async def _written(authority: Authority, coordinator: str) -> list[str]:
    """Return the first few policies and auth methods that the cluster has."""
    # Imported late, since these load gRPC.
    from reknit._core.cluster import Cluster
    from reknit._core.signin.statements import Statements
    from reknit_cluster.rpc.grpc_client import GrpcNetwork
    from reknit_cluster.runtime import Runtime

    with admin_credentials(authority) as credentials:
        async with aclosing(GrpcNetwork(credentials)) as network:
            cluster = Cluster(credentials, coordinator, network, Runtime())
            statements = Statements(cluster, authority.issue_token())
            try:
                found = [await statements.under(kind) for kind in (Kind.METHOD, Kind.POLICY)]
            finally:
                await cluster.background.close()
    return [f"{each.kind} {each.name}" for listed in found for each in listed[:5]]
