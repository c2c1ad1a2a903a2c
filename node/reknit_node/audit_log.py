"""A node's audit log, as JSON lines: who touched which name, and how each plan ended.

A read takes `need` nodes, each of which logs it, so no single server can hide a read.
"""

import json
import logging
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import lru_cache
from json.encoder import encode_basestring_ascii as _quoted
from typing import TypeAlias

from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.limits import NAME_BYTES_MAX, TOKENS_CACHED
from reknit_cluster.model import labels
from reknit_cluster.runtime import Runtime
from reknit_cluster.telemetry import request_ids
from reknit_protos.node_pb2 import RepairOrder
from reknit_protos.shares_pb2 import Label, Record

log = logging.getLogger(__name__)

FILE = "audit.jsonl"
FORMAT = 1
KINDS = {number: name.lower().replace("_", "-") for name, number in RepairOrder.Kind.items()}

AnyLabel: TypeAlias = Label | labels.Label


class AuditLog:
    """Buffers audit lines, and appends them to the file in the data folder on `flush`."""

    def __init__(self, disk: Disk, runtime: Runtime) -> None:
        self._disk, self._runtime = disk, runtime
        self._failing = False
        self._unwritten: list[str] = []

    def access(
        self, event: str, lineage: Sequence[str], label: AnyLabel, **details: str | int
    ) -> None:
        """Log an access to a share, and write the line at once."""
        self.note_access(event, lineage, label, **details)
        self.flush()

    def note_access(
        self, event: str, lineage: Sequence[str], label: AnyLabel, **details: str | int
    ) -> None:
        """Queue a line for an access. The caller must `flush` before it serves the request.

        `lineage` has the ids of the token and of the tokens that it came from. All are logged,
        because a holder can derive a new token without telling anyone.
        """
        name, version_id = _quoted(label.name[:NAME_BYTES_MAX]), label.version_id[:16].hex()
        fields = f'{_token_fields(tuple(lineage))}, "name": {name}, "version_id": "{version_id}"'
        for key, value in details.items():
            fields += f', "{key}": {_quoted(value) if isinstance(value, str) else value}'
        self._add(event, fields)

    def destroyed(self, record: Record) -> None:
        """Log a destroy or an abort, with the token ids in its record: the node sees no token."""
        label = Label(name=record.name, version_id=record.version_id)
        event = "destroy" if record.version else "abort"
        self.access(
            event, record.changed_by[:NAME_BYTES_MAX].split(), label, version=record.version
        )

    def plan(self, order: RepairOrder, outcome: str) -> None:
        fields = _fields(
            kind=KINDS.get(order.kind, "unknown"),
            outcome=outcome,
            attempt=order.attempt[:16].hex(),
            shares=len(order.shares),
            **({"to": order.move.destination[:64]} if order.HasField("move") else {}),
            **{role: getattr(order, role)[:255] for role in ("helpers", "receivers", "targets")},
        )
        self._add("plan", fields)
        self.flush()

    def _add(self, event: str, fields: str) -> None:
        """Queue one line. Every read and write is logged, so this avoids `json.dumps` for speed."""
        second, millisecond = divmod(int(1000 * self._runtime.now()), 1000)
        time = f"{_second(second)}.{millisecond:03}+00:00"
        if request_id := request_ids.current.get():
            fields += f', "request_id": {_quoted(request_id)}'
        self._unwritten.append(
            f'{{"format": {FORMAT}, "time": "{time}", "event": "{event}", {fields}}}\n'
        )

    def flush(self) -> None:
        if not self._unwritten:
            return
        lines, self._unwritten = "".join(self._unwritten), []
        try:
            self._disk.append(FILE, lines.encode())
        except OSError as error:  # A full disk must not stop people from reading secrets.
            if not self._failing:
                log.error("the audit log cannot be written, and has a gap: %s", error.strerror)
            self._failing = True
        else:
            self._failing = False


def _fields(**fields: object) -> str:
    return json.dumps(fields)[1:-1]


@lru_cache(TOKENS_CACHED)
def _token_fields(lineage: tuple[str, ...]) -> str:
    return _fields(token=lineage[-1] if lineage else None, issued_by=lineage[:-1])


@lru_cache(1)
def _second(second: int) -> str:
    return datetime.fromtimestamp(second, UTC).strftime("%Y-%m-%dT%H:%M:%S")
