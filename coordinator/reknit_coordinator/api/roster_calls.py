"""The call by which clients learn which nodes are up."""

from dataclasses import dataclass, field
from math import inf

from reknit_cluster import limits
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.manifest import SIGNED_FORMAT
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Service
from reknit_cluster.runtime import monotonic
from reknit_coordinator.api.calls import Calls
from reknit_coordinator.nodes import catalog_quorum
from reknit_protos import coordinator_pb2 as wire

_READER = "that reads secrets"
"""Listed in place of the name of an outdated client that was seen in a look-up.

Look-ups are handled in batches, without the caller's identity.
"""


@dataclass
class RosterCalls(Calls):
    """Serves the list of nodes, and remembers clients too old to read the newest payload format."""

    _old_clients: dict[str, float] = field(default_factory=dict)
    """By name, when each client that reads only payload format 1 last called."""

    def add_to(self, service: Service) -> None:
        service.unary(methods.GET_ROSTER, self._get_roster)

    def note_old_reader(self) -> None:
        self._old_clients[_READER] = monotonic()

    async def _get_roster(self, peer: Identity, request: wire.RosterRequest) -> wire.Roster:
        roster, since = self._roster, monotonic() - limits.OLD_CLIENT_S
        self._database.require_term()
        if request.payload_format < SIGNED_FORMAT:
            self._old_clients[peer.name] = monotonic()
        elif request.uptime_s:
            # An old client last seen before this caller started may be the same client before its
            # upgrade, so forget the old one.
            for name in (peer.name, _READER):
                if self._old_clients.get(name, inf) < monotonic() - request.uptime_s:
                    del self._old_clients[name]
        keys = roster.credentials.node_keys
        return wire.Roster(
            node_certificates=keys.certificates if keys.digest != request.node_keys_digest else (),
            nodes=[node.to_wire() for node in roster.nodes.values()],
            problem=catalog_quorum.catalog_problem(roster),
            full=self._database.storage.is_full,
            newer_manifest=roster.credentials.manifest_after(request.manifest_number),
            now=self._runtime.now(),
            payload_format=SIGNED_FORMAT,
            old_clients=sorted(name for name, seen in self._old_clients.items() if seen > since),
        )
