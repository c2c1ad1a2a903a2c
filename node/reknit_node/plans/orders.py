"""Checks an order for a repair, a check, a refresh or a move, and derives its plan.

The coordinator is not trusted with secrecy. So an order names only which node has which role, and
each node refuses roles that could leak a secret.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from blake3 import blake3

from reknit_cluster.auth import move_orders
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import BadRequest, Forbidden, Refused, Unauthenticated
from reknit_cluster.model.labels import Extent
from reknit_cluster.model.manifest import Manifest, Member
from reknit_coding.protocols.checks import check_plan, refresh_check_plan, refresh_plan
from reknit_coding.protocols.moves import Move, move_check_plan, move_plan
from reknit_coding.protocols.plan import Plan, UnsafePlan
from reknit_coding.protocols.repair import Roles, repair_plan
from reknit_coding.schemes.scheme import Scheme
from reknit_node.plans.order_shares import OrderShares, order_shares
from reknit_protos.node_pb2 import RepairOrder

_MOVING = (RepairOrder.MOVE, RepairOrder.CHECK_MOVE)
_CHECKING_AN_EPOCH = (RepairOrder.CHECK_REFRESH, RepairOrder.CHECK_MOVE)


@dataclass(frozen=True)
class Order:
    """An order that this node has accepted, with the plan that follows from it."""

    wire: RepairOrder
    """The coordinator's message, kept for its kind, addresses, commitment, rate and series."""
    plan: Plan
    nodes: Mapping[int, Member]
    """The nodes by slot. In a move, the destination's come after the source's: see `Move`."""
    shares: tuple[Extent, ...]
    results: tuple[Extent, ...]
    """The new shares that a refresh or a move makes, or its check reads. Otherwise `shares`."""
    digest: bytes
    """A hash of the order. Every piece carries it, so pieces of different orders never mix."""

    @property
    def stripe_bytes(self) -> int:
        """The bytes that a node stores for one stripe, under the larger of a move's schemes."""
        return max(side[0].label.scheme.alpha for side in (self.shares, self.results))

    def place_of(self, node: Member) -> int | None:
        return next((place for place, member in self.nodes.items() if member == node), None)


def accept_order(wire: RepairOrder, manifest: Manifest, me: Member, tokens: Tokens) -> Order:
    """Derive the plan from the order's roles. Raises Refused, naming any rule that they break."""
    try:
        if wire.kind in _MOVING:
            move_orders.require_signed(wire.move, tokens, me.identity)
        return _accept(wire, manifest, me)
    except (BadRequest, Forbidden, Unauthenticated, UnsafePlan) as reason:
        raise Refused(f"{me.name} refuses the order: {reason}") from None


def _accept(wire: RepairOrder, manifest: Manifest, me: Member) -> Order:
    listed = order_shares(wire, manifest)
    shares = listed.shares
    first, move = shares[0].label, None
    roles = Roles(tuple(wire.helpers), tuple(wire.receivers), tuple(wire.targets))
    if len(wire.epoch_digest) != 32 * (wire.kind in _CHECKING_AN_EPOCH):
        raise BadRequest("it has fields that are not of its kind")
    nodes = {node.slot: node for node in manifest.nodes_of(first.group)}
    digest, results = _digest(manifest, wire, roles, listed), shares
    if wire.kind in _MOVING:
        (move,) = {move_orders.move_of(wire.move, share.label, manifest) for share in shares}
        arriving = manifest.nodes_of(wire.move.destination)
        nodes |= {place: arriving[slot - 1] for place, slot in move.arrivals.items()}
        moved = (move_orders.moved(wire.move, s, wire.epoch_digest or digest) for s in shares)
        results = tuple(Extent.from_wire(share.to_wire(), manifest) for share in moved)
    elif wire.kind in (RepairOrder.REFRESH, RepairOrder.CHECK_REFRESH):
        results = tuple(share.refreshed(wire.epoch_digest or digest) for share in shares)
    if me not in nodes.values():
        raise BadRequest("its shares must all be of this node's group, and of one scheme")
    plan = _move_plan(wire, move, roles) if move else _plan(wire, first.scheme, roles)
    if me not in [nodes[place] for place in plan.nodes]:
        raise BadRequest("it gives this node no role")
    if not set(plan.nodes) <= set(wire.addresses):
        raise BadRequest("it lacks a node's address")
    return Order(wire, plan, nodes, shares, results, digest)


def _move_plan(wire: RepairOrder, move: Move, roles: Roles) -> Plan:
    if roles.receivers or roles.targets:
        raise BadRequest("it has fields that are not of its kind")
    return (move_plan if wire.kind == RepairOrder.MOVE else move_check_plan)(move, roles.helpers)


def _plan(wire: RepairOrder, scheme: Scheme, roles: Roles) -> Plan:
    if wire.kind == RepairOrder.REPAIR:
        plan = repair_plan(scheme, roles)
        if roles.receivers and not set(roles.targets) <= set(roles.receivers):
            # A target that is a receiver gets a piece straight from every helper. A target that is
            # not would rely on the receivers alone, and under a profile with a low `hide` they can
            # be very few. They could then plant a share that no helper holds, and so forge any
            # secret.
            raise BadRequest("every target must also be a receiver")
        return plan
    if roles.targets:
        raise BadRequest("it has fields that are not of its kind")
    if wire.kind == RepairOrder.REFRESH and roles.receivers == scheme.slots:
        return refresh_plan(scheme, roles.helpers)
    if wire.kind == RepairOrder.CHECK:
        return check_plan(scheme, roles.helpers, roles.receivers)
    if wire.kind == RepairOrder.CHECK_REFRESH:
        return refresh_check_plan(scheme, roles.helpers, roles.receivers)
    raise BadRequest("it is neither a repair, a check, nor a refresh of every slot")


def _digest(manifest: Manifest, wire: RepairOrder, roles: Roles, listed: OrderShares) -> bytes:
    """Hash everything that decides the plan. Nodes of every release must get the same digest."""
    fields = [
        manifest.cluster.encode(),
        manifest.number.to_bytes(8),
        wire.kind.to_bytes(1),
        wire.attempt,
        wire.commitment,
        wire.epoch_digest,
        wire.move.destination.encode(),
        wire.move.schemes.get(listed.shares[0].label.spec, "").encode(),
        *(repr(slots).encode() for slots in (roles.helpers, roles.receivers, roles.targets)),
    ]
    framed = b"".join(len(field).to_bytes(4) + field for field in fields) + listed.framed
    return blake3(framed, derive_key_context="reknit 1 repair plan").digest()
