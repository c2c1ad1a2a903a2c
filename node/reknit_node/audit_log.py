"""A node's own account of who touched which name, and of each plan, as JSON lines.

A read takes `need` nodes and each logs it, so no single server can hide one.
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
    def __init__(self, disk: Disk, runtime: Runtime) -> None:
        self._disk, self._runtime = disk, runtime
        self._failing = False
        self._unwritten: list[str] = []

    def access(
        self, event: str, lineage: Sequence[str], label: AnyLabel, **details: str | int
    ) -> None:
        self.note_access(event, lineage, label, **details)
        self.flush()

    def note_access(
        self, event: str, lineage: Sequence[str], label: AnyLabel, **details: str | int
    ) -> None:
        """The caller must `flush` before it serves the request.

        A holder can derive a token that nobody noted, so the whole lineage is logged.
        """
        name, version_id = _quoted(label.name[:NAME_BYTES_MAX]), label.version_id[:16].hex()
        fields = f'{_token_fields(tuple(lineage))}, "name": {name}, "version_id": "{version_id}"'
        for key, value in details.items():
            fields += f', "{key}": {_quoted(value) if isinstance(value, str) else value}'
        self._add(event, fields)

    def destroyed(self, record: Record) -> None:
        """The token is the one that the coordinator names: a destroy reaches nodes as a record."""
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
        """Every read and write comes through here, so the line is put together from parts."""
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
        except OSError as error:  # A full disk must not lock people out of their keys.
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
