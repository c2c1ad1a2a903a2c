"""The calls by which a client finds a version and its nodes, or learns what became of a share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import BadRequest, NotFound, Unavailable
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.manifest import SIGNED_FORMAT
from reknit_cluster.model.names import require_normal
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Gatherer, Service
from reknit_cluster.signin.policies import Action
from reknit_coordinator.api.calls import Calls
from reknit_coordinator.api.rights import require_versions
from reknit_coordinator.catalog import lookups, version_rows
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.storage.tables import versions
from reknit_protos.coordinator_pb2 import Fates, FatesRequest, LocateRequest, Location, Reader
from reknit_protos.shares_pb2 import Label

_LOCATING = (Action.READ, Action.READ_METADATA)


class _Wanted(NamedTuple):
    """An authorized look-up. Version 0 means the latest."""

    name: str
    version: int


@dataclass
class LocateCalls(Calls):
    """Handles look-ups. Those that arrive together are answered from one catalog snapshot."""

    _note_old_reader: Callable[[], None]

    def add_to(self, service: Service) -> None:
        service.unary(methods.LOCATE, Gatherer(self._admit, self._locate))
        service.unary(methods.GET_FATES, self._get_fates)

    def _admit(self, request: LocateRequest) -> _Wanted:
        self._rights.require_any(request.token, _LOCATING, name := request.name)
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
        """Return where to read a version. `ways` caches the lists of nodes built for this batch."""
        label = share.label
        if not (nodes := self._roster.manifest.groups.get(label.group)):
            return Unavailable(
                f"version {version} of {name!r} is in {label.group}, which was retired"
            )
        first = int.from_bytes(label.version_id) % len(nodes)  # Spreads reads over the nodes.
        kind = label.group, first, share.missing, share.unverified, share.disputed, share.displaced
        if kind not in ways:
            ways[kind] = self._way_to_read(share, first)
        (location := Location()).CopyFrom(ways[kind])
        location.version = version
        share.extent.fill(location.extent)
        return location

    def _way_to_read(self, share: Placement, first: int) -> Location:
        """List the nodes to read from, rotated to start at index `first`.

        Nodes that are up and hold the share go in front, and known liars after honest nodes.
        """
        nodes = self._roster.of_group(share.label.group)
        ready = {node for node in nodes if node.up and node.slot not in share.missing}
        nodes = nodes[first:] + nodes[:first]
        nodes.sort(key=lambda node: (node not in ready, node.reputation.is_lying))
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

    async def _get_fates(self, _: Identity, request: FatesRequest) -> Fates:
        """For each share that a node listed to a client, say whether the share should exist."""
        if len(request.labels) > limits.PAGE_ROWS:
            raise BadRequest(f"give up to {limits.PAGE_ROWS:,} labels")
        if not self._rights.may(request.token, Operation.ADMIN, ""):
            for label in request.labels:
                self._rights.require_any(request.token, _LOCATING, label.name)
        return Fates(fates=await self._database.scan(_fates_of, request.labels))


def _fates_of(db: sa.Connection, labels: Sequence[Label]) -> list[Fates.Fate]:
    ids = [label.version_id for label in labels]
    query = sa.select(versions).where(versions.c.version_id.in_(ids))
    rows = {(row.name, row.version_id): row for row in version_rows.select(db, query)}

    def fate_of(label: Label) -> Fates.Fate:
        if (row := rows.get((label.name.encode(), label.version_id))) is None:
            return Fates.UNKNOWN
        if row.destroyed:
            return Fates.DESTROYED
        if (label.epoch, label.epoch_digest) == (row.epoch, row.epoch_digest):
            return Fates.CURRENT
        return Fates.UNFINISHED if label.epoch > row.epoch else Fates.SUPERSEDED

    return list(map(fate_of, labels))
