"""Tells the nodes who asked for a change that only the coordinator saw, for their audit logs."""

from collections.abc import Collection

from reknit_cluster.rpc import audit_reports
from reknit_cluster.telemetry import origins, request_ids
from reknit_cluster.telemetry.audit_lines import Fields
from reknit_coordinator.nodes.roster import Roster


async def report(roster: Roster, event: Fields, groups: Collection[str]) -> None:
    """Report the event of the call that is being served, to the live nodes of these groups."""
    event = event | origins.current_fields(roster.manifest)
    if request_id := request_ids.current.get():
        event["request_id"] = request_id
    nodes = (node for node in roster.up() if node.member.group in groups)
    await audit_reports.report(map(roster.link, nodes), [event])
