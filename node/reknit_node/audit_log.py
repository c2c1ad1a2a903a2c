"""A node's own account of who touched which name, and of each plan, as JSON lines.

A read takes `need` nodes and each logs it, so no single server can hide one.
"""

import json
import logging
from collections.abc import Sequence
from datetime import UTC, datetime

from reknit_cluster import request_ids
from reknit_cluster.disk import Disk
from reknit_cluster.limits import NAME_BYTES_MAX
from reknit_cluster.runtime import Runtime
from reknit_protos.node_pb2 import RepairOrder
from reknit_protos.shares_pb2 import Label, Record

log = logging.getLogger(__name__)

FILE = "audit.jsonl"
FORMAT = 1
KINDS = {number: name.lower().replace("_", "-") for name, number in RepairOrder.Kind.items()}


class AuditLog:
    def __init__(self, disk: Disk, runtime: Runtime) -> None:
        self._disk, self._runtime = disk, runtime
        self._failing = False

    def access(self, event: str, lineage: Sequence[str], label: Label, **details: object) -> None:
        """A holder can derive a token that nobody noted, so the whole lineage is logged."""
        token = {"token": lineage[-1] if lineage else None, "issued_by": lineage[:-1]}
        name, version_id = label.name[:NAME_BYTES_MAX], label.version_id[:16].hex()
        self._add(event, **token, name=name, version_id=version_id, **details)

    def destroyed(self, record: Record) -> None:
        """The token is the one that the coordinator names: a destroy reaches nodes as a record."""
        label = Label(name=record.name, version_id=record.version_id)
        event = "destroy" if record.version else "abort"
        self.access(
            event, record.changed_by[:NAME_BYTES_MAX].split(), label, version=record.version
        )

    def plan(self, order: RepairOrder, outcome: str) -> None:
        self._add(
            "plan",
            kind=KINDS.get(order.kind, "unknown"),
            outcome=outcome,
            attempt=order.attempt[:16].hex(),
            shares=len(order.shares),
            **({"to": order.move.destination[:64]} if order.HasField("move") else {}),
            **{role: getattr(order, role)[:255] for role in ("helpers", "receivers", "targets")},
        )

    def _add(self, event: str, **fields: object) -> None:
        time = datetime.fromtimestamp(self._runtime.now(), UTC).isoformat(timespec="milliseconds")
        if request_id := request_ids.current.get():
            fields["request_id"] = request_id
        line = json.dumps({"format": FORMAT, "time": time, "event": event, **fields})
        try:
            self._disk.append(FILE, f"{line}\n".encode())
        except OSError as error:  # A full disk must not lock people out of their keys.
            if not self._failing:
                log.error("the audit log cannot be written, and has a gap: %s", error.strerror)
            self._failing = True
        else:
            self._failing = False
