"""The calls by which clients order, find and list versions."""

import asyncio
from collections.abc import Callable
from functools import partial

from reknit_cluster import limits, methods
from reknit_cluster.errors import BadRequest, TooFewNodes
from reknit_cluster.identity import Identity
from reknit_cluster.labels import Extent, Label
from reknit_cluster.names import LOST_AND_FOUND, normalise_fragment, require_normal
from reknit_cluster.rpc import Service
from reknit_cluster.runtime import Runtime
from reknit_cluster.tokens import Operation, Tokens
from reknit_coordinator import catalog, placement, witnesses
from reknit_coordinator.database import Database
from reknit_coordinator.examiner import Examiner
from reknit_coordinator.records import RecordFeed
from reknit_coordinator.roster import Roster
from reknit_protos import coordinator_pb2 as wire
from reknit_protos.transport_pb2 import Empty

_ACTIONS = (wire.ChangeRequest.DELETE, wire.ChangeRequest.UNDELETE, wire.ChangeRequest.DESTROY)


class SecretCalls:
    def __init__(
        self,
        database: Database,
        roster: Roster,
        feed: RecordFeed,
        examiner: Examiner,
        tokens: Tokens,
        runtime: Runtime,
        wake_repairs: Callable[[], None],
    ) -> None:
        self._database, self._roster, self._feed = database, roster, feed
        self._examiner, self._reporting = examiner, asyncio.Lock()
        self._tokens, self._runtime, self._wake_repairs = tokens, runtime, wake_repairs

    def add_to(self, service: Service) -> None:
        service.unary(methods.COMMIT, self._commit)
        service.unary(methods.ABORT, self._abort)
        service.unary(methods.LOCATE, self._locate)
        service.unary(methods.CHANGE, self._change)
        service.unary(methods.LIST, self._list)
        service.unary(methods.GET_HISTORY, self._history)
        service.unary(methods.REPORT_READ, self._report_read)

    async def _commit(self, _: Identity, request: wire.CommitRequest) -> wire.CommitReply:
        self._authorize(request.token, Operation.WRITE, request.extent.label.name)
        extent = Extent.from_wire(request.extent, self._roster.manifest)
        if extent.label.epoch:
            raise BadRequest("a version begins in its first epoch")
        await witnesses.require_current_catalog(self._roster)
        self._database.file.reserve.require_room()
        stored, now = dict(request.stored), self._runtime.now()
        committed = await self._database.write(
            lambda db: catalog.commit(db, extent, stored, request.condition, now)
        )
        if any(self._roster.seat(extent.label.group, slot).up for slot in committed.missing):
            self._wake_repairs()
        return wire.CommitReply(version=committed.version)

    async def _abort(self, _: Identity, request: wire.AbortRequest) -> Empty:
        self._authorize(request.token, Operation.WRITE, request.label.name)
        label = Label.from_wire(request.label, self._roster.manifest)
        await witnesses.require_current_catalog(
            self._roster
        )  # An old one may not know of the commit.
        await self._database.write(partial(catalog.abort, label=label, now=self._runtime.now()))
        return Empty()

    async def _locate(self, _: Identity, request: wire.LocateRequest) -> wire.Location:
        self._authorize(request.token, Operation.READ, request.name)
        _require_versions(request.version)
        await witnesses.require_current_catalog(self._roster)
        version, share = await self._database.read(
            partial(catalog.locate, name=require_normal(request.name), version=request.version)
        )
        seats = self._roster.of_group(share.extent.label.group)
        ready = {seat for seat in seats if seat.up and seat.member.slot not in share.missing}
        first = int.from_bytes(share.extent.label.version_id) % len(seats)  # Spreads the load.
        seats = sorted(
            seats[first:] + seats[:first], key=lambda seat: (seat not in ready, seat.is_lying)
        )
        unverified = any(seat.member.slot in share.unverified for seat in ready)
        return wire.Location(
            version=version,
            extent=share.extent.to_wire(),
            readers=[
                wire.Reader(
                    slot=s.member.slot,
                    address=s.address,
                    ready=s in ready,
                    unverified=s.member.slot in share.unverified,
                )
                for s in seats
            ],
            in_doubt=share.disputed or unverified or (share.displaced and len(ready) == len(seats)),
            manifest_number=self._roster.manifest.number,
        )

    async def _report_read(self, _: Identity, report: wire.ReadReport) -> Empty:
        self._authorize(report.token, Operation.READ, report.label.name)
        label = Label.from_wire(report.label, self._roster.manifest)
        right, wrong = set(report.right), set(report.wrong)
        if (
            len(right) < label.scheme.need
            or right & wrong
            or not right | wrong <= set(label.scheme.slots)
        ):
            raise BadRequest("a report names at least `need` right slots, and each slot once")
        await witnesses.require_current_catalog(self._roster)
        found = partial(
            placement.with_version_ids, group=label.group, version_ids=[label.version_id]
        )
        async with self._reporting:
            for share in await self._database.read(found):
                # Whatever a client says, `need` shares stay in place.
                if (
                    share.extent.label == label
                    and len(right - set(share.missing)) >= label.scheme.need
                ):
                    by_slot = {slot: [share] for slot in wrong - set(share.missing)}
                    await self._examiner.displace(label.group, by_slot, blameless=share.unverified)
                    verified = partial(placement.read_in_full, share=share, right=tuple(right))
                    await self._database.write(
                        partial(verified, displaced_dropped=report.displaced_dropped)
                    )
        return Empty()

    async def _change(self, _: Identity, request: wire.ChangeRequest) -> Empty:
        self._authorize(request.token, Operation.WRITE, require_normal(request.name))
        by = " ".join(self._tokens.verify(request.token).lineage)
        _require_versions(*request.versions)
        if request.action not in _ACTIONS:
            raise BadRequest("a change is a delete, an undelete or a destroy")
        await witnesses.require_current_catalog(self._roster)
        quorums = await self._database.read(partial(catalog.quorums, name=request.name))
        for group, quorum in quorums.items():
            seats = self._roster.of_group(group)
            down = {seat.name: f"{seat.name} is down" for seat in seats if not seat.up}
            if len(seats) - len(down) < quorum:
                raise TooFewNodes.to("record a change", quorum, len(seats) - len(down), down)
        now = self._runtime.now()
        # The quorums are taken again, because a put may have come between.
        sequence, quorums = await self._database.write(
            lambda db: (catalog.change(db, request, now, by), catalog.quorums(db, request.name))
        )
        for group, quorum in quorums.items():
            await self._feed.deliver(sequence, group, quorum)
        return Empty()

    async def _list(self, _: Identity, request: wire.ListRequest) -> wire.Page:
        prefix = normalise_fragment(request.prefix, "prefix")
        readable = self._readable(request.token, prefix)
        after = normalise_fragment(request.after, "page marker")
        await witnesses.require_current_catalog(self._roster)
        limit = min(request.limit or limits.LIST_DEFAULT, limits.LIST_MAX)
        found = await self._database.scan(
            lambda db: [
                row for part in readable for row in catalog.live_names(db, part, after, limit + 1)
            ]
        )
        found.sort(key=lambda entry: entry[0].encode())
        entries = [wire.Page.Entry(name=name, version=version) for name, version in found[:limit]]
        return wire.Page(entries=entries, more=len(found) > limit)

    async def _history(self, _: Identity, request: wire.HistoryRequest) -> wire.History:
        self._authorize(request.token, Operation.READ, require_normal(request.name))
        _require_versions(request.after)
        await witnesses.require_current_catalog(self._roster)
        limit = limits.PAGE_ROWS
        found = await self._database.scan(
            partial(catalog.history, name=request.name, after=request.after, limit=limit + 1)
        )
        return wire.History(versions=found[:limit], more=len(found) > limit)

    def _authorize(self, token: str, operation: Operation, name: str) -> None:
        me = self._roster.manifest.coordinator
        self._tokens.authorize(token, me, operation, name.removeprefix(LOST_AND_FOUND))

    def _readable(self, token: str, prefix: str) -> list[str]:
        """What is under lost+found/ goes by the rights on its own name."""
        readable = partial(self._tokens.readable, token, self._roster.manifest.coordinator)
        parts = [part for part in readable(prefix) if not part.startswith(LOST_AND_FOUND)]
        if prefix.startswith(LOST_AND_FOUND) or LOST_AND_FOUND.startswith(prefix):
            parts += [LOST_AND_FOUND + part for part in readable(prefix[len(LOST_AND_FOUND) :])]
        return parts


def _require_versions(*versions: int) -> None:
    if len(versions) > limits.PAGE_ROWS or any(v > limits.VERSION_MAX for v in versions):
        raise BadRequest(f"give up to {limits.PAGE_ROWS} versions, each below 2**63")
