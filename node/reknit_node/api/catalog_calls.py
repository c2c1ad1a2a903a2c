"""The calls by which the coordinator keeps its catalog and a node's store in step."""

from collections.abc import Sequence

from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.limits import Limits
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.labels import Extent, Label
from reknit_cluster.model.records import first_page
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Service
from reknit_cluster.telemetry.audit_lines import Actor
from reknit_node.api.session import Session
from reknit_node.audit_log import AuditLog
from reknit_node.store.index import Index
from reknit_node.store.share_store import ShareStore
from reknit_protos import node_pb2 as wire
from reknit_protos.transport_pb2 import Empty


class CatalogCalls:
    """Takes the catalog's records, and tells the coordinator which records and shares are here.

    `arriving` is the live list of version ids whose shares clients are still uploading.
    """

    def __init__(
        self,
        credentials: Credentials,
        store: ShareStore,
        session: Session,
        audit: AuditLog,
        arriving: Sequence[bytes],
        limits: Limits,
    ) -> None:
        self._arriving, self._limits = arriving, limits
        self._credentials, self._store, self._audit = credentials, store, audit
        self._session = session

    def add_to(self, service: Service) -> None:
        service.unary(methods.APPLY_RECORDS, self._apply_records)
        service.unary(methods.LIST_RECORDS, self._list_records)
        service.unary(methods.LIST_STRAYS, self._list_strays)
        service.unary(methods.INVENTORY, self._inventory)
        service.unary(methods.DISPLACE, self._displace)

    async def _apply_records(self, _: Identity, records: wire.Records) -> Empty:
        # No await may come between this check and queuing the write, or a replaced coordinator's
        # records could be applied after the new session has begun.
        self._session.require(records.session)
        for record in await self._store.apply(records):
            self._audit.destroyed(record)
        return Empty()

    async def _list_records(self, _: Identity, request: wire.PageRequest) -> wire.RecordPage:
        """Return a page of this node's records, from which a lost catalog is rebuilt."""
        after, rows = request.after, self._limits.page_rows
        records = await self._store.transact(lambda ix: ix.records_after(after, rows, self._limits))
        page, is_full = first_page(records.values(), self._limits)
        return wire.RecordPage(
            incarnation=self._store.incarnation,
            records=page,
            next=list(records)[len(page) - 1] if is_full else b"",
            revoked=() if request.after else sorted(self._credentials.revoked.ids),
        )

    async def _list_strays(self, _: Identity, request: wire.PageRequest) -> wire.StrayPage:
        """Return a page of strays: shares whose version has no record from the catalog yet."""
        arriving = list(self._arriving)

        def page(index: Index) -> wire.StrayPage:
            terms = index.strays_after(request.after, self._limits.page_rows)
            return wire.StrayPage(
                incarnation=self._store.incarnation,
                strays=[
                    wire.Stray(extent=entry.extent.to_wire(), term=term)
                    for version, term in terms.items()
                    for entry in index.entries_of(version)
                ],
                arriving=arriving,
                next=max(terms) if len(terms) == self._limits.page_rows else b"",
            )

        return await self._store.transact(page)

    async def _inventory(self, _: Identity, request: wire.InventoryRequest) -> wire.InventoryReply:
        shares = [Extent.from_wire(share, self._credentials.manifest) for share in request.shares]
        return wire.InventoryReply(
            incarnation=self._store.incarnation,
            held=(await self._store.holds(shares)).held,
            displaced=self._store.displaced_among(shares),
        )

    async def _displace(self, _: Identity, request: wire.InventoryRequest) -> Empty:
        """Set aside shares that a blind check found wrong, so that a repair can replace them."""
        self._session.require(request.session)
        manifest = self._credentials.manifest
        await self._store.displace(
            [Label.from_wire(share.label, manifest) for share in request.shares]
        )
        for share in request.shares:
            self._audit.access("displaced", Actor(), share.label)
        return Empty()
