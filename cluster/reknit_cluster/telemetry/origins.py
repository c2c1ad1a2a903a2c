"""Where the request that is being served came from, for the audit log.

A gateway sends a *source* with each call: the address of its own caller. If that caller chose the
request's id, a space and the gateway's own id for the request follow, since a caller may reuse ids.
"""

import re
from contextvars import ContextVar

from reknit_cluster.model.gateways import is_gateway
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.model.manifest import Manifest

HEADER = "x-reknit-source"
"""The gRPC metadata key that carries the source of a call outside any batch."""

source: ContextVar[str] = ContextVar("source", default="")
"""In a service, this is whatever the caller sent. `source_fields` checks it."""
peer: ContextVar[Identity | None] = ContextVar("peer", default=None)
"""The holder of the certificate that made the call."""
_SOURCE = re.compile(r"([0-9A-Za-z.:%_-]{0,64})(?: ([0-9a-f-]{1,32}))?")


def checked(claimed: object) -> str:
    """Return a source, or "" if that source is not safe to pass on."""
    return claimed if isinstance(claimed, str) and _SOURCE.fullmatch(claimed) else ""


def source_fields(claimed: str) -> dict[str, str]:
    address, _, own_id = checked(claimed).partition(" ")
    fields = {"source": address, "gateway_request_id": own_id}
    return {key: text for key, text in fields.items() if text}


def peer_fields(caller: Identity | None, manifest: Manifest) -> dict[str, str]:
    """Name the gateway or the direct client that called. Other services get no field."""
    if caller is None or caller.role is not Role.CLIENT:
        return {}
    if is_gateway(caller, manifest):
        return {"gateway": caller.name}
    return {"client": f"{caller.name}.{caller.serial}"}


def current_fields(manifest: Manifest) -> dict[str, str]:
    """Describe the origin of the call that is being served. Only a gateway's source is believed."""
    fields = peer_fields(peer.get(), manifest)
    return fields | source_fields(source.get()) if "gateway" in fields else fields
