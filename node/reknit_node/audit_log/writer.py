"""Formats the audit log's lines, and appends them to the live file."""

import json
import logging
from collections import defaultdict
from datetime import UTC, datetime
from functools import lru_cache
from json.encoder import encode_basestring_ascii as _quoted
from math import inf
from typing import TypeAlias

from reknit_cluster import limits
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.errors import Forbidden, ReknitError
from reknit_cluster.limits import NAME_BYTES_MAX, TOKENS_CACHED
from reknit_cluster.model import labels
from reknit_cluster.model.identity import Identity
from reknit_cluster.runtime import Runtime
from reknit_cluster.telemetry import origins, request_ids
from reknit_cluster.telemetry.audit_lines import Actor, Allowance, Fields
from reknit_node.audit_log.segments import LIVE_FILE, Segments
from reknit_protos.node_pb2 import RepairOrder
from reknit_protos.shares_pb2 import Label, Record

log = logging.getLogger(__name__)

FORMAT = 1
KINDS = {number: name.lower().replace("_", "-") for name, number in RepairOrder.Kind.items()}

AnyLabel: TypeAlias = Label | labels.Label


class AuditLog:
    """Buffers audit lines, and appends them to the file in the data folder on `flush`.

    A line that a caller with no live token can cause has a `flood`: the name of the `Allowance`
    that it counts against. Lines beyond an allowance are only counted.
    """

    def __init__(
        self, disk: Disk, credentials: Credentials, tokens: Tokens, runtime: Runtime
    ) -> None:
        self._disk, self._runtime = disk, runtime
        self._credentials, self._tokens = credentials, tokens
        self.segments = Segments(disk, runtime)
        self._failing = False
        self._unwritten: list[str] = []
        self._allowances = defaultdict[str, Allowance](Allowance)
        self._dropped, self._dropped_noted_at = 0, -inf
        self._peer: tuple[Identity | None, str, bool] = None, "", False
        """The last caller, its fields, and whether it is a gateway. A batch has one caller."""
        self._manifest_number = credentials.manifest.number

    def event(self, event: str, actor: Actor, *, flood: str = "", **details: object) -> None:
        """Log what this node has seen for itself, and write the line at once."""
        self._add(event, _fields(actor.fields() | details) + self._origin(), flood)
        self.flush()

    def access(self, event: str, actor: Actor, label: AnyLabel, **details: str | int) -> None:
        """Log an access to a share, and write the line at once."""
        self.note_access(event, actor, label, **details)
        self.flush()

    def note_access(self, event: str, actor: Actor, label: AnyLabel, **details: str | int) -> None:
        """Queue a line for an access. The caller must `flush` before it serves the request."""
        name, version_id = _quoted(label.name[:NAME_BYTES_MAX]), label.version_id[:16].hex()
        fields = f'{_actor_fields(actor)}, "name": {name}, "version_id": "{version_id}"'
        for key, value in details.items():
            fields += f', "{key}": {_quoted(value) if isinstance(value, str) else value}'
        self._add(event, fields + self._origin())

    def denied(self, token: str, wanted: str, error: ReknitError, **details: object) -> None:
        """Log a refusal. A token that proves no holder gives its ids, and never a subject."""
        actor, flood = Actor(), "no token"
        try:
            actor = Actor(self._tokens.principal_of(token).lineage)
            actor = Actor.of(self._tokens.holder_of(token, self._credentials.identity))
            flood = "" if isinstance(error, Forbidden) else "dead token"
        except ReknitError:
            pass
        self.event("denied", actor, flood=flood, **details, wanted=wanted, reason=error.code)

    def reported(self, event: str, fields: Fields, reporter: str, flood: str) -> None:
        """Queue a line that is only the word of a gateway or of the coordinator."""
        self._add(event, _fields(fields | {"reported_by": reporter}), flood)

    def destroyed(self, record: Record) -> None:
        """Log a destroy or an abort, with the token ids in its record: the node sees no token."""
        label = Label(name=record.name, version_id=record.version_id)
        actor = Actor(tuple(record.changed_by[:NAME_BYTES_MAX].split()))
        event = "destroy" if record.version else "abort"
        self.access(event, actor, label, version=record.version, reported_by="coordinator")

    def plan(self, order: RepairOrder, outcome: str) -> None:
        fields = {
            "kind": KINDS.get(order.kind, "unknown"),
            "outcome": outcome,
            "attempt": order.attempt[:16].hex(),
            "shares": len(order.shares),
            **({"to": order.move.destination[:64]} if order.HasField("move") else {}),
            **{role: getattr(order, role)[:255] for role in ("helpers", "receivers", "targets")},
        }
        self._add("plan", _fields(fields) + self._origin())
        self.flush()

    async def tend(self) -> None:
        """Log a new manifest and the count of dropped lines, and rotate the live file if due."""
        self.note_manifest()
        if abs(self._runtime.now() - self._dropped_noted_at) >= limits.AUDIT_DROPPED_EVERY_S:
            self.note_dropped()
        self.flush()
        await self.segments.tend()

    def note_manifest(self) -> None:
        """Queue a line for the node's manifest, if it is a new one."""
        if (manifest := self._credentials.manifest).number != self._manifest_number:
            self._manifest_number = manifest.number
            self._add("manifest", _fields({"number": manifest.number, "target": manifest.digest}))

    def note_dropped(self) -> None:
        """Queue a line that says how many lines were dropped since the last such line."""
        if self._dropped:
            self._add("dropped", _fields({"count": self._dropped}))
            self._dropped, self._dropped_noted_at = 0, self._runtime.now()

    def flush(self) -> None:
        if not self._unwritten:
            return
        lines, self._unwritten = "".join(self._unwritten), []
        try:
            self._disk.append(LIVE_FILE, lines.encode())
        except OSError as error:  # A full disk must not stop people from reading secrets.
            if not self._failing:
                log.error("the audit log cannot be written, and has a gap: %s", error.strerror)
            self._failing = True
            self.segments.note_gap()
        else:
            self._failing = False

    def _origin(self) -> str:
        """Return `origins.current_fields` and the request's id, as the end of a line."""
        if (peer := origins.peer.get()) is not self._peer[0]:
            named = origins.peer_fields(peer, self._credentials.manifest)
            self._peer = peer, _more_fields(named), "gateway" in named
        _, fields, is_gateway = self._peer
        if is_gateway:
            fields += _source_fields(origins.source.get()[:128])
        if request_id := request_ids.current.get():
            fields += f', "request_id": {_quoted(request_id)}'
        return fields

    def _add(self, event: str, fields: str, flood: str = "") -> None:
        """Queue one line. Every read and write is logged, so this avoids `json.dumps` for speed."""
        second, millisecond = divmod(int(1000 * self._runtime.now()), 1000)
        time = f"{_second(second)}.{millisecond:03}+00:00"
        line = f'{{"format": {FORMAT}, "time": "{time}", "event": "{event}", {fields}}}\n'
        if flood and not self._allowances[flood].take(len(line), second):
            self._dropped += 1
        else:
            self._unwritten.append(line)


def _fields(fields: Fields) -> str:
    return json.dumps(fields)[1:-1]


def _more_fields(fields: Fields) -> str:
    return f", {_fields(fields)}" if fields else ""


@lru_cache(TOKENS_CACHED)
def _actor_fields(actor: Actor) -> str:
    return _fields(actor.fields())


@lru_cache(limits.AUDIT_SOURCES_CACHED)
def _source_fields(source: str) -> str:
    return _more_fields(origins.source_fields(source))


@lru_cache(1)
def _second(second: int) -> str:
    return datetime.fromtimestamp(second, UTC).strftime("%Y-%m-%dT%H:%M:%S")
