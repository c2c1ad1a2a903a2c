"""Finds the manifest that a cluster is at, before the admin's tool signs the next.

The admin's folder may be an old copy. A manifest signed from it would undo every change since, such
as a node's retirement. Any signed manifest can be believed, so the risk is only to miss one.
"""

import asyncio
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from reknit_cli.local.rollout import admin_network
from reknit_cluster.auth.authority import Authority
from reknit_cluster.errors import BadRequest, Conflict, ReknitError, TooFewNodes, Unreachable
from reknit_cluster.limits import COORDINATOR_RETRY_S
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.manifest import DEFAULT_PROFILE, SIGNED_FORMAT, Manifest
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Network
from reknit_cluster.rpc.coordinators import Coordinators
from reknit_protos.coordinator_pb2 import NodeState, Roster, RosterRequest
from reknit_protos.transport_pb2 import Empty

_UNSIGNED = "nothing was signed; if this folder is surely the latest, --offline signs anyway"


class Signed(NamedTuple):
    manifest: Manifest
    document: bytes

    @classmethod
    def of(cls, authority: Authority, document: bytes) -> "Signed":
        return cls(authority.verified(document), document)


@dataclass
class Heard:
    """What the running services say."""

    held: dict[str, Signed] = field(default_factory=dict)
    """By service. A node of release 0.1 does not say which manifest it holds."""
    old_nodes: set[str] = field(default_factory=set)
    silent: dict[str, str] = field(default_factory=dict)
    """Why each other node or coordinator gave no answer."""
    rosters: dict[str, Roster] = field(default_factory=dict)
    """By coordinator."""


async def hear_services(authority: Authority, addresses: str) -> Heard:
    """Ask each coordinator and each node. Raises unless enough nodes of some group answer."""
    heard, own = Heard(), Signed(authority.manifest, authority.signed_manifest)
    async with admin_network(authority) as network:
        states = await _hear_coordinators(heard, authority, addresses, network)
        asked: set[Identity] = set()
        # A later manifest may name nodes that this folder has never heard of.
        while nodes := {
            member.identity
            for signed in (own, *heard.held.values())
            for member in signed.manifest.members.values()
        }.difference(asked):
            asked |= nodes
            await asyncio.gather(
                *(_hear_node(heard, authority, network, n, states.get(n.name)) for n in nodes)
            )
    answered = heard.held.keys() | heard.old_nodes
    heard.silent = {name: why for name, why in heard.silent.items() if name not in answered}
    _require_enough(heard, latest_among(heard.held, own).manifest)
    return heard


def latest_among(held: Mapping[str, Signed], own: Signed, others: Iterable[Signed] = ()) -> Signed:
    """Return the manifest that fewest services would refuse, and of those the furthest on."""
    return min(
        (own, *held.values(), *others),
        key=lambda signed: (
            len(rivals_of(signed.manifest, held)),
            not signed.manifest.extends(own.manifest),
            -signed.manifest.number,
        ),
    )


def rivals_of(manifest: Manifest, held: Mapping[str, Signed]) -> list[str]:
    """Return the services that would refuse this manifest, and so all that follow from it."""
    return sorted(name for name, signed in held.items() if not manifest.extends(signed.manifest))


def catch_up(authority: Authority, held: Mapping[str, Signed], others: Iterable[Signed]) -> None:
    """Bring the admin's folder to the latest manifest. Raises Conflict if it is on a fork."""
    own = Signed(authority.manifest, authority.signed_manifest)
    latest = latest_among(held, own, others)
    if not latest.manifest.extends(own.manifest):
        raise Conflict(
            f"this folder's manifest {own.manifest.number} is not in the line of the cluster's "
            f"manifest {latest.manifest.number}, which another copy of the folder signed. Nothing "
            "was signed now: run `reknit manifest pull`, and make this folder's changes again"
        )
    if held:
        _require_no_unproven_replacement(latest.manifest, held)
    if latest.manifest.number > own.manifest.number:
        authority.keep(latest.document)


def _require_no_unproven_replacement(manifest: Manifest, held: Mapping[str, Signed]) -> None:
    """Release 0.1 kept no history, so a node that it put in a slot may be one that was retired."""
    running = max((signed.manifest for signed in held.values()), key=lambda each: each.number)
    changed = [
        name
        for name, member in manifest.members.items()
        if name in running.members and not running.member(member.identity)
    ]
    if changed and not manifest.has_history_to(running):
        raise Conflict(
            f"this folder's manifest {manifest.number} has another {changed[0]} than the cluster, "
            "and release 0.1 signed that change, perhaps from an old copy of the folder. Nothing "
            "was signed now: run `reknit manifest pull`, and make this folder's changes again"
        )


async def _hear_coordinators(
    heard: Heard, authority: Authority, addresses: str, network: Network
) -> dict[str, NodeState]:
    way = Coordinators(authority.manifest.coordinator, addresses, network)
    request = RosterRequest(payload_format=SIGNED_FORMAT)
    try:
        states = (await way.ask(methods.GET_ROSTER, request, COORDINATOR_RETRY_S)).nodes
    except Unreachable as error:
        raise Unreachable(f"{error}, so the latest manifest is unknown: {_UNSIGNED}") from None

    async def hear(turn: int, name: str) -> None:
        try:
            roster = await way.link(turn).call(methods.GET_ROSTER, request)
            heard.held[name] = Signed.of(authority, roster.newer_manifest.encode())
            heard.rosters[name] = roster
        except ReknitError as error:
            heard.silent[name] = str(error)

    names = [f"the coordinator at {address}" for address in way.addresses]
    await asyncio.gather(*(hear(*each) for each in enumerate(names)))
    return {state.name: state for state in states}


async def _hear_node(
    heard: Heard, authority: Authority, network: Network, node: Identity, state: NodeState | None
) -> None:
    try:
        if not (state and state.up):
            raise Unreachable(f"{node.name} is down")
        signed = await network.link(node, state.address).call(methods.GET_MANIFEST, Empty())
        heard.held[node.name] = Signed.of(authority, signed.json.encode())
    except BadRequest:
        heard.old_nodes.add(node.name)
    except ReknitError as error:
        heard.silent[node.name] = str(error)


def _require_enough(heard: Heard, manifest: Manifest) -> None:
    """Every manifest goes to every group. So one will do, as when another has yet to start."""
    shortfalls = []
    for group, nodes in manifest.groups.items():
        need = min(len(nodes) // 2 + 1, manifest.profile(DEFAULT_PROFILE, group).need)
        silent = {n.name: heard.silent[n.name] for n in nodes if n.name in heard.silent}
        if len(nodes) - len(silent) >= need:
            return
        shortfalls.append(
            TooFewNodes.to("learn the latest manifest", need, len(nodes) - len(silent), silent)
        )
    raise TooFewNodes(f"{shortfalls[0]}: {_UNSIGNED}", **shortfalls[0].details)
