"""Tells nodes of an event for their audit logs, without letting a slow node hold up the teller."""

import asyncio
import json
from collections.abc import Iterable

from reknit_cluster.limits import HEDGE_S
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Link
from reknit_cluster.telemetry.audit_lines import Fields
from reknit_protos.node_pb2 import AuditReport
from reknit_protos.transport_pb2 import Empty


async def report(links: Iterable[Link], events: Iterable[Fields]) -> int:
    """Send events that no node has seen for itself. Returns how many nodes took them in time."""
    request = AuditReport(events_json=map(json.dumps, events))
    return await count_answers([link.begin(methods.REPORT_EVENTS, request) for link in links])


async def count_answers(calls: "list[asyncio.Future[Empty]]") -> int:
    """Wait briefly for calls, and count those that succeeded. The slower ones go on.

    A failure is not an error: a node of release 0.1 has no such calls.
    """
    for call in calls:
        call.add_done_callback(_has_succeeded)  # Or asyncio would log an unread failure.
    if calls:
        await asyncio.wait(calls, timeout=HEDGE_S)
    return sum(call.done() and _has_succeeded(call) for call in calls)


def _has_succeeded(call: "asyncio.Future[Empty]") -> bool:
    return not (call.cancelled() or call.exception())
