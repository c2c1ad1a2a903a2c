"""The cluster's health, from the nodes' state and the catalog's counts of missing shares."""

from collections import Counter
from collections.abc import Iterator, Mapping

from reknit_cluster.disk.data_file import OWNED_BY
from reknit_cluster.model.manifest import DEFAULT_PROFILE, Manifest, write_quorum
from reknit_cluster.model.names import LOST_AND_FOUND
from reknit_coding.schemes.scheme import Slots
from reknit_coordinator.catalog import lookups, placement, repair_queue
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.repair_queue import Gap
from reknit_coordinator.nodes import catalog_quorum, triage
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.nodes.version_counts import VersionCounts
from reknit_protos.coordinator_pb2 import Page, Status

HEALTHY, DEGRADED, UNAVAILABLE = "healthy", "degraded", "unavailable"


async def cluster_status(database: Database, roster: Roster, counts: VersionCounts) -> Status:
    await catalog_quorum.settled(roster)
    manifest = roster.manifest
    # Read the nodes' state before counting missing shares. A wiped node counts as up only once its
    # shares are recorded as missing, so in this order a wipe never looks healthy.
    nodes = {name: node.in_detail() for name, node in roster.nodes.items()}
    up = {group: roster.slots_up(group) for group in manifest.groups}
    problem, is_behind = catalog_quorum.catalog_problem(roster), not roster.is_current
    gaps = {g: count for g, count in (await counts.gaps()).items() if g.group in up}
    spare = {gap: triage.spare_shares(gap, up[gap.group]) for gap in gaps}
    for gap, count in gaps.items():
        for slot in gap.missing:
            nodes[manifest.node(gap.group, slot).name].shares_missing += count
    by_spare = await _versions_by_spare_shares(manifest, up, gaps, counts)
    hopeless = [gap for gap in gaps if gap.is_hopeless]
    named = await database.scan(repair_queue.names_in, hopeless) if hopeless else []
    (disputed, unverified), has_found = await database.scan(
        lambda db: (placement.doubts(db), lookups.has_found(db))
    )
    missing = sum(node.shares_missing for node in nodes.values())
    schemes = {group: manifest.profile(DEFAULT_PROFILE, group) for group in up}
    unreadable = [group for group in up if len(up[group]) < schemes[group].need]
    is_out_of_reach = len(unreadable) == len(up) or any(
        s.report.shares for g in unreadable for s in roster.of_group(g)
    )
    is_writable = any(
        sum(node.takes_puts for node in roster.of_group(group)) >= write_quorum(scheme)
        for group, scheme in schemes.items()
        if group not in manifest.draining
    )
    if database.storage.is_full:
        problem = problem or "the disk of the coordinator is full"
    if is_behind or is_out_of_reach:
        health = UNAVAILABLE
    elif problem or missing or disputed or any(n.problem or not n.up for n in nodes.values()):
        health = DEGRADED
    else:
        health = HEALTHY
    return Status(
        health=health,
        scheduler=roster.credentials.identity.name,
        problem=problem,
        writable=not problem and is_writable,
        shares_missing=missing,
        versions_disputed=disputed,
        versions_unverified=unverified,
        versions_unreadable=sum(count for shares, count in by_spare.items() if shares < 0),
        versions_at_risk=by_spare[0],
        spare_nodes=min([*spare.values(), await _spare_if_whole(manifest, up, counts)]),
        hide=min(scheme.hide for group in up for scheme in manifest.schemes_of(group).values()),
        certificate_expires_at=roster.credentials.expires_at,
        versions_unrecoverable=sum(gaps[gap] for gap in hopeless),
        unrecoverable=[Page.Entry(name=name, version=version) for name, version in named],
        nodes=nodes.values(),
        warnings=_leftovers(database, roster, has_found=has_found),
    )


async def _versions_by_spare_shares(
    manifest: Manifest, up: Mapping[str, Slots], gaps: Mapping[Gap, int], counts: VersionCounts
) -> Counter[int]:
    """Count versions by how many more shares each could lose and still be read.

    Versions with no missing share are slow to count. So they are left out as long as enough nodes
    are up for each of them to have a share to spare.
    """
    if any(len(up[g]) <= scheme.need for g in up for scheme in manifest.schemes_of(g).values()):
        gaps = {**gaps, **await counts.whole(gaps)}
    by_spare = Counter[int]()
    for gap, count in gaps.items():
        if gap.group in up:
            by_spare[triage.spare_shares(gap, up[gap.group])] += count
    return by_spare


async def _spare_if_whole(
    manifest: Manifest, up: Mapping[str, Slots], counts: VersionCounts
) -> int:
    """Return how many more nodes could fail before a version with all its shares is unreadable.

    Profiles under which nothing is stored are ignored.
    """
    spare = {
        (group, scheme.spec): len(slots) - scheme.need
        for group, slots in up.items()
        for scheme in manifest.schemes_of(group).values()
    }
    stored = await counts.totals() if len(set(spare.values())) > 1 else {}
    usual = max(spare[group, manifest.profile(DEFAULT_PROFILE, group).spec] for group in up)
    return min((spare[kind] for kind in stored.keys() & spare.keys()), default=usual)


def _leftovers(database: Database, roster: Roster, *, has_found: bool) -> Iterator[str]:
    """Yield a warning for each kind of leftover data that the operator should deal with."""
    if has_found:
        yield f"{LOST_AND_FOUND} has puts that may have been acknowledged: copy or destroy them"
    for folder in database.storage.set_aside():
        yield f"the coordinator has a damaged catalog in {folder}, which can be removed"
    for node in roster.nodes.values():
        for folder in node.report.set_aside:
            advice = "remove it once the cluster is healthy"
            if owner := folder.partition(OWNED_BY)[2]:
                advice = f"if it was given the data folder of {owner}, put that back; else {advice}"
            yield f"{node.name} has shares in {folder}: {advice}"
