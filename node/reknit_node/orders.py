"""A repair order, as a node accepts it. The coordinator is not trusted to have got it right."""

from collections.abc import Mapping
from dataclasses import dataclass

from blake3 import blake3

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, Refused
from reknit_cluster.labels import Extent
from reknit_cluster.manifest import Manifest, Member
from reknit_coding.plan import Plan, UnsafePlan
from reknit_coding.repair import Roles, repair_plan
from reknit_protos.node_pb2 import RepairOrder


@dataclass(frozen=True)
class Order:
    plan: Plan
    shares: tuple[Extent, ...]
    addresses: Mapping[int, str]
    digest: bytes
    """Every piece carries this, so nodes that were given different orders never combine pieces."""


def accept_order(wire: RepairOrder, manifest: Manifest, me: Member) -> Order:
    """Derive the plan from the order's roles. Raises Refused with the rule that it breaks."""
    try:
        return _accept(wire, manifest, me)
    except (BadRequest, UnsafePlan) as reason:
        raise Refused(f"{me.name} refuses the order: {reason}") from None


def _accept(wire: RepairOrder, manifest: Manifest, me: Member) -> Order:
    if wire.manifest_number != manifest.number:
        raise BadRequest(f"it is for manifest {wire.manifest_number}, not {manifest.number}")
    if not 0 < len(wire.shares) <= limits.REPAIR_SHARES_MAX:
        raise BadRequest(f"it must list 1 to {limits.REPAIR_SHARES_MAX} shares")
    shares = tuple(Extent.from_wire(share, manifest) for share in wire.shares)
    scheme = shares[0].label.scheme
    if {(share.label.group, share.label.spec) for share in shares} != {(me.group, scheme.spec)}:
        raise BadRequest("its shares must all be of this node's group, and of one scheme")
    if len({share.label for share in shares}) != len(shares):
        raise BadRequest("it lists a share twice")
    if sum(share.blocks for share in shares) > limits.BLOCKS_MAX:
        raise BadRequest("it is too large")
    roles = Roles(tuple(wire.helpers), tuple(wire.receivers), tuple(wire.targets))
    plan = repair_plan(scheme, roles)
    if roles.receivers and not set(roles.targets) <= set(roles.receivers):
        # A target then hears from every helper itself. Otherwise the few receivers that a weak
        # profile allows could plant a share that no helper holds, and so forge any name.
        raise BadRequest("every target must also be a receiver")
    if me.slot not in plan.nodes:
        raise BadRequest("it gives this node no role")
    if not set(plan.nodes) <= set(wire.addresses):
        raise BadRequest("it lacks a node's address")
    return Order(plan, shares, dict(wire.addresses), _digest(manifest, wire.attempt, roles, shares))


def _digest(manifest: Manifest, attempt: bytes, roles: Roles, shares: tuple[Extent, ...]) -> bytes:
    fields = [
        manifest.cluster.encode(),
        manifest.number.to_bytes(8),
        attempt,
        bytes(roles.helpers),
        bytes(roles.receivers),
        bytes(roles.targets),
        *(share.label.encoded + share.width.to_bytes(8) for share in shares),
    ]
    framed = b"".join(len(field).to_bytes(4) + field for field in fields)
    return blake3(framed, derive_key_context="reknit 1 repair plan").digest()
