"""The call by which clients learn which nodes are up, and by which old clients are noticed."""

from math import inf

from reknit_cluster import limits
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.manifest import SIGNED_FORMAT
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Service
from reknit_cluster.runtime import Runtime, monotonic
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.nodes import catalog_quorum
from reknit_coordinator.nodes.roster import Roster
from reknit_protos import coordinator_pb2 as wire

_READER = "that reads secrets"
"""Stands for a client's name, where the coordinator has none: look-ups are handled in batches."""


class RosterCalls:
    def __init__(self, database: Database, roster: Roster, runtime: Runtime) -> None:
        self._database, self._roster, self._runtime = database, roster, runtime
        self._old_clients: dict[str, float] = {}
        """When each client last called, if it then read only format 1."""

    def add_to(self, service: Service) -> None:
        service.unary(methods.GET_ROSTER, self._get_roster)

    def note_old_reader(self) -> None:
        self._old_clients[_READER] = monotonic()

    async def _get_roster(self, peer: Identity, request: wire.RosterRequest) -> wire.Roster:
        roster, since = self._roster, monotonic() - limits.OLD_CLIENT_S
        self._database.require_term()
        if request.payload_format < SIGNED_FORMAT:
            self._old_clients[peer.name] = monotonic()
        elif request.uptime_s:  # A client that started since may be the old one, upgraded.
            for name in (peer.name, _READER):
                if self._old_clients.get(name, inf) < monotonic() - request.uptime_s:
                    del self._old_clients[name]
        return wire.Roster(
            nodes=[node.to_wire() for node in roster.nodes.values()],
            problem=catalog_quorum.catalog_problem(roster),
            full=self._database.storage.is_full,
            newer_manifest=roster.credentials.manifest_after(request.manifest_number),
            now=self._runtime.now(),
            payload_format=SIGNED_FORMAT,
            old_clients=sorted(name for name, seen in self._old_clients.items() if seen > since),
        )
