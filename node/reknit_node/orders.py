"""An order for a repair, a check or a refresh, as a node accepts it.

The coordinator is not trusted to have got it right.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from blake3 import blake3

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, Refused
from reknit_cluster.labels import Extent
from reknit_cluster.manifest import Manifest, Member
from reknit_coding.checks import check_plan, refresh_plan
from reknit_coding.plan import Plan, UnsafePlan
from reknit_coding.repair import Roles, repair_plan
from reknit_coding.scheme import Scheme
from reknit_protos.node_pb2 import RepairOrder


@dataclass(frozen=True)
class Order:
    kind: int
    plan: Plan
    shares: tuple[Extent, ...]
    addresses: Mapping[int, str]
    commitment: bytes
    refresh_digest: bytes
    bytes_per_s: int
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
    plan = _plan(wire, scheme, roles)
    if me.slot not in plan.nodes:
        raise BadRequest("it gives this node no role")
    if not set(plan.nodes) <= set(wire.addresses):
        raise BadRequest("it lacks a node's address")
    digest = _digest(manifest, wire, roles, shares)
    return Order(
        wire.kind,
        plan,
        shares,
        dict(wire.addresses),
        wire.commitment,
        wire.refresh_digest,
        wire.bytes_per_s,
        digest,
    )


def _plan(wire: RepairOrder, scheme: Scheme, roles: Roles) -> Plan:
    if wire.kind == RepairOrder.REPAIR:
        plan = repair_plan(scheme, roles)
        if roles.receivers and not set(roles.targets) <= set(roles.receivers):
            # A target then hears from every helper itself. Otherwise the few receivers that a weak
            # profile allows could plant a share that no helper holds, and so forge any name.
            raise BadRequest("every target must also be a receiver")
        return plan
    of_refresh = wire.kind == RepairOrder.CHECK_REFRESH
    if roles.targets or len(wire.refresh_digest) != 32 * of_refresh:
        raise BadRequest("it has fields that are not of its kind")
    if wire.kind == RepairOrder.REFRESH and roles.receivers == scheme.slots:
        return refresh_plan(scheme, roles.helpers)
    if wire.kind == RepairOrder.CHECK or of_refresh:
        return check_plan(scheme, roles.helpers, roles.receivers, of_zero=of_refresh)
    raise BadRequest("it is neither a repair, a check, nor a refresh of every slot")


def _digest(
    manifest: Manifest, wire: RepairOrder, roles: Roles, shares: tuple[Extent, ...]
) -> bytes:
    fields = [
        manifest.cluster.encode(),
        manifest.number.to_bytes(8),
        wire.kind.to_bytes(1),
        wire.attempt,
        wire.commitment,
        wire.refresh_digest,
        bytes(roles.helpers),
        bytes(roles.receivers),
        bytes(roles.targets),
        *(share.label.encoded + share.width.to_bytes(8) for share in shares),
    ]
    framed = b"".join(len(field).to_bytes(4) + field for field in fields)
    return blake3(framed, derive_key_context="reknit 1 repair plan").digest()
