"""Sends a new manifest to the running services.

Each node gets the manifest directly, so that a coordinator cannot withhold it.
"""

import asyncio
from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import aclosing, asynccontextmanager, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from reknit_cluster.auth.authority import Authority
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import Refused, ReknitError
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Network
from reknit_cluster.rpc.coordinators import Coordinators
from reknit_cluster.rpc.grpc_client import GrpcNetwork
from reknit_protos.coordinator_pb2 import NodeState, RosterRequest
from reknit_protos.transport_pb2 import SignedManifest

ADMIN_TOOL = "admin"
FORK_ADVICE = "stop it, put admin/manifest.json in its credentials folder, and start it again"
_LATER = "it will be sent the manifest when it reports"


@contextmanager
def admin_credentials(authority: Authority) -> Iterator[Credentials]:
    """Issue client credentials for this command alone."""
    with TemporaryDirectory() as folder:
        identity = Identity(authority.manifest.cluster, Role.CLIENT, ADMIN_TOOL)
        authority.issue_credentials(identity, Path(folder))
        yield Credentials(Path(folder), Role.CLIENT)


@asynccontextmanager
async def admin_network(authority: Authority) -> AsyncIterator[Network]:
    with admin_credentials(authority) as credentials:
        async with aclosing(GrpcNetwork(credentials)) as network:
            yield network


async def roll_out(
    authority: Authority, addresses: str, skip: Collection[str] = ()
) -> dict[str, str]:
    """Send the manifest, and return the reason for each node that did not take it.

    Raises if no coordinator takes the manifest.
    """
    signed = SignedManifest(json=authority.signed_manifest.decode())
    async with admin_network(authority) as network:
        coordinators = Coordinators(authority.manifest.coordinator, addresses, network)
        request = RosterRequest(manifest_number=authority.manifest.number)
        nodes = (await coordinators.ask(methods.GET_ROSTER, request, 0)).nodes
        states = {name: NodeState() for name in authority.manifest.members} | {
            n.name: n for n in nodes
        }
        members = {name: m for name, m in authority.manifest.members.items() if name not in skip}
        reasons = await asyncio.gather(
            *(_send_to(network, m.identity, states[name], signed) for name, m in members.items())
        )
        # The coordinator comes after the nodes, because gateways learn the manifest from the
        # coordinator and then write under its new profiles.
        await coordinators.ask(methods.UPDATE_COORDINATOR, signed, 0)
        retired = [node for nodes in authority.manifest.retired.values() for node in nodes]
        await asyncio.gather(  # A retired node stops when it gets the manifest.
            *(_send_to(network, n, states[n.name], signed) for n in retired if n.name in states)
        )
    return {name: reason for name, reason in zip(members, reasons, strict=True) if reason}


async def _send_to(
    network: Network, node: Identity, state: NodeState, signed: SignedManifest
) -> str:
    """Send the manifest to one node. Return "", or the reason why the node did not take it."""
    if not state.up:
        return f"{node.name} is down; {_LATER}"
    try:
        await network.link(node, state.address).call(methods.UPDATE_NODE, signed)
    except Refused as error:
        return f"{error}; {FORK_ADVICE}"
    except ReknitError as error:
        return f"{error}; {_LATER}"
    return ""
