"""The call by which a client finds a version, and learns which nodes to ask for it."""

from collections.abc import Callable
from typing import NamedTuple

import sqlalchemy as sa

from reknit_cluster.auth.tokens import Operation
from reknit_cluster.errors import NotFound, Unavailable
from reknit_cluster.model.manifest import SIGNED_FORMAT
from reknit_cluster.model.names import require_normal
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Gatherer, Service
from reknit_cluster.runtime import Runtime
from reknit_coordinator.api.rights import Rights, require_versions
from reknit_coordinator.catalog import lookups
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.nodes.roster import Roster
from reknit_protos.coordinator_pb2 import LocateRequest, Location, Reader


class _Wanted(NamedTuple):
    name: str
    version: int


class LocateCalls:
    def __init__(
        self,
        database: Database,
        roster: Roster,
        rights: Rights,
        runtime: Runtime,
        note_old_reader: Callable[[], None],
    ) -> None:
        self._database, self._roster = database, roster
        self._rights, self._runtime = rights, runtime
        self._note_old_reader = note_old_reader

    def add_to(self, service: Service) -> None:
        service.unary(methods.LOCATE, Gatherer(self._admit, self._locate))

    def _admit(self, request: LocateRequest) -> _Wanted:
        self._rights.require(request.token, Operation.READ, name := request.name)
        if request.payload_format < SIGNED_FORMAT:
            self._note_old_reader()
        require_versions(version := request.version)
        return _Wanted(require_normal(name), version)

    async def _locate(self, wanted: list[_Wanted]) -> list[Location | Exception]:
        def look_up(db: sa.Connection) -> list[lookups.Located | NotFound]:
            found: list[lookups.Located | NotFound] = []
            for name, version in wanted:
                try:
                    found.append(lookups.locate(db, name, version, now))
                except NotFound as reason:
                    found.append(reason)
            return found

        now, ways = self._runtime.now(), dict[object, Location]()
        return [
            found if isinstance(found, NotFound) else self._location(name, *found, ways)
            for (name, _), found in zip(wanted, await self._database.read(look_up), strict=True)
        ]

    def _location(
        self, name: str, version: int, share: Placement, ways: dict[object, Location]
    ) -> Location | Unavailable:
        """Most versions are read in one of a few ways, which `ways` keeps for one batch."""
        label = share.label
        if not (nodes := self._roster.manifest.groups.get(label.group)):
            return Unavailable(
                f"version {version} of {name!r} is in {label.group}, which was retired"
            )
        first = int.from_bytes(label.version_id) % len(nodes)  # Spreads the load.
        kind = label.group, first, share.missing, share.unverified, share.disputed, share.displaced
        if kind not in ways:
            ways[kind] = self._way_to_read(share, first)
        (location := Location()).CopyFrom(ways[kind])
        location.version = version
        share.extent.fill(location.extent)
        return location

    def _way_to_read(self, share: Placement, first: int) -> Location:
        nodes = self._roster.of_group(share.label.group)
        ready = {node for node in nodes if node.up and node.slot not in share.missing}
        nodes = sorted(
            nodes[first:] + nodes[:first],
            key=lambda node: (node not in ready, node.reputation.is_lying),
        )
        unverified = any(node.slot in share.unverified for node in ready)
        return Location(
            readers=[
                Reader(
                    slot=s.slot,
                    address=s.liveness.address,
                    ready=s in ready,
                    unverified=s.slot in share.unverified,
                    missing=s.slot in share.missing,
                    lying=s.reputation.is_lying,
                )
                for s in nodes
            ],
            in_doubt=share.disputed or unverified or (share.displaced and len(ready) == len(nodes)),
            manifest_number=self._roster.manifest.number,
        )
