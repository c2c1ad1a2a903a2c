"""The cluster's health, from the roster and the catalog's gaps."""

from reknit_cluster.manifest import DEFAULT_PROFILE, write_quorum
from reknit_coordinator import placement, triage
from reknit_coordinator.database import Database
from reknit_coordinator.roster import Roster
from reknit_protos.coordinator_pb2 import Status

HEALTHY, DEGRADED, UNAVAILABLE = "healthy", "degraded", "unavailable"


async def cluster_status(database: Database, roster: Roster) -> Status:
    await roster.heard()
    manifest = roster.manifest
    # Nodes first: one that is seen as up has had its gaps recorded, so a wipe never looks healthy.
    nodes = {name: seat.to_wire() for name, seat in roster.seats.items()}
    up = {group: roster.slots_up(group) for group in manifest.groups}
    unreadable = 0
    for gap, count in (await database.scan(placement.gaps)).items():
        unreadable += count if triage.spare_shares(gap, up[gap.group]) < 0 else 0
        for slot in gap.missing:
            nodes[manifest.node(gap.group, slot).name].shares_missing += count
    disputed, unverified = await database.scan(placement.doubts)
    missing = sum(node.shares_missing for node in nodes.values())
    scheme, fewest_up = manifest.profile(DEFAULT_PROFILE), min(map(len, up.values()))
    problem = roster.catalog_problem()
    if problem or fewest_up < scheme.need:
        health = UNAVAILABLE
    elif missing or disputed or any(node.problem or not node.up for node in nodes.values()):
        health = DEGRADED
    else:
        health = HEALTHY
    return Status(
        health=health,
        problem=problem,
        writable=not problem and fewest_up >= write_quorum(scheme),
        shares_missing=missing,
        versions_disputed=disputed,
        versions_unverified=unverified,
        versions_unreadable=unreadable,
        nodes=nodes.values(),
    )
