"""Finds the cluster's latest manifest, before the admin's command signs the next one.

The admin's folder may be an old copy. A manifest signed from that copy would undo every later
change, such as a node's retirement. No service can forge a signed manifest, so any service's copy
can be believed, and the only risk is to miss the newest.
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
from reknit_protos.transport_pb2 import ManifestRequest

_UNSIGNED = "nothing was signed; if this folder is surely the latest, --offline signs anyway"


class ManifestCopy(NamedTuple):
    """One holder's copy of a manifest: its signed document, and that document verified."""

    manifest: Manifest
    document: bytes

    @classmethod
    def of(cls, authority: Authority, document: bytes) -> "ManifestCopy":
        return cls(authority.verified(document), document)


@dataclass
class Replies:
    """What the running nodes and coordinators answered when asked for their manifests."""

    held: dict[str, ManifestCopy] = field(default_factory=dict)
    """The manifest that each service holds, by the service's name."""
    old_nodes: set[str] = field(default_factory=set)
    """The nodes of release 0.1, which answer but cannot say which manifest they hold."""
    silent: dict[str, str] = field(default_factory=dict)
    """For each node or coordinator that did not answer, the reason."""
    rosters: dict[str, Roster] = field(default_factory=dict)
    """Each coordinator's roster, which also names the clients of older releases."""


async def poll_services(authority: Authority, addresses: str) -> Replies:
    """Ask each coordinator and node for the manifest that it holds.

    Raises unless a coordinator answers, and so do enough nodes of one group: a majority, or the
    default profile's `need` if that is fewer.
    """
    replies, own = Replies(), ManifestCopy(authority.manifest, authority.signed_manifest)
    async with admin_network(authority) as network:
        states = await _poll_coordinators(replies, authority, addresses, network)
        asked: set[Identity] = set()
        # A later manifest may name nodes that this folder has never heard of.
        while nodes := {
            member.identity
            for signed in (own, *replies.held.values())
            for member in signed.manifest.members.values()
        }.difference(asked):
            asked |= nodes
            await asyncio.gather(
                *(_poll_node(replies, authority, network, n, states.get(n.name)) for n in nodes)
            )
    answered = replies.held.keys() | replies.old_nodes
    replies.silent = {name: why for name, why in replies.silent.items() if name not in answered}
    _require_enough(replies, latest_among(replies.held, own).manifest)
    return replies


def latest_among(
    held: Mapping[str, ManifestCopy], own: ManifestCopy, others: Iterable[ManifestCopy] = ()
) -> ManifestCopy:
    """Return the manifest that the fewest services would refuse.

    Among equals, prefer one that descends from `own`, and then the highest number.
    """
    return min(
        (own, *held.values(), *others),
        key=lambda signed: (
            len(services_refusing(signed.manifest, held)),
            not signed.manifest.extends(own.manifest),
            -signed.manifest.number,
        ),
    )


def services_refusing(manifest: Manifest, held: Mapping[str, ManifestCopy]) -> list[str]:
    """Return the services that would refuse this manifest, as not descending from theirs."""
    return sorted(name for name, signed in held.items() if not manifest.extends(signed.manifest))


def catch_up(
    authority: Authority, held: Mapping[str, ManifestCopy], others: Iterable[ManifestCopy]
) -> None:
    """Bring the admin's folder to the latest manifest. Raises Conflict if their histories fork."""
    own = ManifestCopy(authority.manifest, authority.signed_manifest)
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


def _require_no_unproven_replacement(manifest: Manifest, held: Mapping[str, ManifestCopy]) -> None:
    """Refuse a manifest that changes a node's identity, unless its history proves it newer.

    Release 0.1 kept no history, so its manifest could be putting a retired node back in its slot.
    """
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


async def _poll_coordinators(
    replies: Replies, authority: Authority, addresses: str, network: Network
) -> dict[str, NodeState]:
    coordinators = Coordinators(authority.manifest.coordinator, addresses, network)
    request = RosterRequest(payload_format=SIGNED_FORMAT)
    try:
        states = (await coordinators.ask(methods.GET_ROSTER, request, COORDINATOR_RETRY_S)).nodes
    except Unreachable as error:
        raise Unreachable(f"{error}, so the latest manifest is unknown: {_UNSIGNED}") from None

    async def poll(turn: int, name: str) -> None:
        try:
            roster = await coordinators.link(turn).call(methods.GET_ROSTER, request)
            replies.held[name] = ManifestCopy.of(authority, roster.newer_manifest.encode())
            replies.rosters[name] = roster
        except ReknitError as error:
            replies.silent[name] = str(error)

    names = [f"the coordinator at {address}" for address in coordinators.addresses]
    await asyncio.gather(*(poll(*each) for each in enumerate(names)))
    return {state.name: state for state in states}


async def _poll_node(
    replies: Replies,
    authority: Authority,
    network: Network,
    node: Identity,
    state: NodeState | None,
) -> None:
    try:
        if not (state and state.up):
            raise Unreachable(f"{node.name} is down")
        signed = await network.link(node, state.address).call(
            methods.GET_MANIFEST, ManifestRequest()
        )
        replies.held[node.name] = ManifestCopy.of(authority, signed.json.encode())
    except BadRequest:
        replies.old_nodes.add(node.name)
    except ReknitError as error:
        replies.silent[node.name] = str(error)


def _require_enough(replies: Replies, manifest: Manifest) -> None:
    """Raise unless enough nodes of one group answered.

    Every manifest goes to every group, so one group is enough, and another may not have started
    yet.
    """
    shortfalls = []
    for group, nodes in manifest.groups.items():
        need = min(len(nodes) // 2 + 1, manifest.profile(DEFAULT_PROFILE, group).need)
        silent = {n.name: replies.silent[n.name] for n in nodes if n.name in replies.silent}
        if len(nodes) - len(silent) >= need:
            return
        shortfalls.append(
            TooFewNodes.to("learn the latest manifest", need, len(nodes) - len(silent), silent)
        )
    raise TooFewNodes(f"{shortfalls[0]}: {_UNSIGNED}", **shortfalls[0].details)
