"""Reports the requests that the gateway refused to the nodes, for their audit logs.

Anyone who can reach the gateway can be refused. So refusals have an allowance, beyond which they
are only counted, and they go to the nodes in one call a second at most.
"""

import asyncio
import json
import re
from contextlib import suppress
from contextvars import Context
from math import inf
from urllib.parse import unquote_to_bytes

from starlette.datastructures import Headers
from starlette.types import Scope

from reknit._core.cluster import Cluster
from reknit_cluster import limits
from reknit_cluster.errors import ReknitError
from reknit_cluster.model.names import normalise_name
from reknit_cluster.rpc import audit_reports
from reknit_cluster.runtime import monotonic
from reknit_cluster.telemetry import origins, request_ids
from reknit_cluster.telemetry.audit_lines import Actor, Allowance, Fields

# Only a secret's name is taken from a path. Any other path may hold a token.
_NAMED = re.compile(
    "/api/v1/(?:secrets|history|undelete|metadata|placement)/()(.+)"
    "|/v1/(?!sys/|auth/)(.+?/)(?:data|subkeys|metadata|delete|undelete|destroy)/(.+)"
)
_ADDED_BYTES = 200
"""More than a node adds to a line, so that a node has room for all that one gateway reports."""


class RefusalReporter:
    """Queues one gateway's refusals, and sends them in the background."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._queue = cluster, list[Fields]()
        # A flood from callers with no token must not hide the refusals of genuine tokens.
        self._with_a_token, self._with_none = Allowance(), Allowance()
        self._dropped, self._dropped_sent_at = 0, -inf
        self._sending: asyncio.Task[None] | None = None

    def note(self, scope: Scope, wanted: str, reason: str) -> None:
        """Queue the refusal of the current request. `wanted` has its method and route."""
        actor = self._actor(Headers(scope=scope))
        event = {"event": "refused", **actor.fields(), **_name_field(scope["raw_path"])}
        event |= {"wanted": wanted, "reason": reason, "request_id": request_ids.current.get()}
        event |= origins.source_fields(origins.source.get())
        allowance = self._with_a_token if actor.lineage else self._with_none
        if allowance.take(len(json.dumps(event)) + _ADDED_BYTES, monotonic()):
            self._queue.append(event)
        else:
            self._dropped += 1
        if self._sending is None or self._sending.done():
            # A task keeps its context, which must not be that of one request.
            self._sending = Context().run(self._cluster.background.start, self._send_all())

    def _actor(self, headers: Headers) -> Actor:
        bearer = headers.get("authorization", "").partition(" ")[2]
        with suppress(ReknitError):
            token = (headers.get("x-vault-token") or bearer).strip()
            return Actor.of(
                self._cluster.tokens.holder_of(token, self._cluster.credentials.identity)
            )
        return Actor()

    async def _send_all(self) -> None:
        while self._queue or self._dropped:
            events, self._queue = self._queue, []
            refusals, dropped = len(events), 0
            if (
                self._dropped
                and monotonic() - self._dropped_sent_at >= limits.AUDIT_DROPPED_EVERY_S
            ):
                dropped, self._dropped, self._dropped_sent_at = self._dropped, 0, monotonic()
                events.append({"event": "dropped", "count": dropped})
            if events and not await self._send(events):
                self._dropped += refusals + dropped
            await asyncio.sleep(limits.AUDIT_REPORT_PAUSE_S)

    async def _send(self, events: list[Fields]) -> int:
        cluster = self._cluster
        if not cluster.roster.addresses:
            with suppress(ReknitError):
                await cluster.refresh()
        addresses = {n: cluster.roster.last_address(n) for n in cluster.manifest.members.values()}
        links = (cluster.link(node, address) for node, address in addresses.items() if address)
        return await audit_reports.report(links, events)


def _name_field(raw_path: bytes) -> Fields:
    with suppress(ReknitError):
        if found := _NAMED.fullmatch(unquote_to_bytes(raw_path).decode(errors="surrogateescape")):
            return {"name": normalise_name("".join(found.groups("")))}
    return {}
