"""Hears the nodes. A node is up while its beats flow, and it answers when it is called back."""

import asyncio
import logging
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import suppress
from functools import partial
from typing import NoReturn

from reknit_cluster import limits
from reknit_cluster.auth.revocations import Revocations
from reknit_cluster.errors import BadRequest, Conflict, Forbidden, Refused, ReknitError
from reknit_cluster.model.addresses import split_address
from reknit_cluster.model.clocks import ClockOffset
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.labels import VERSION_ID_BYTES
from reknit_cluster.rpc import methods
from reknit_cluster.runtime import Runtime, monotonic
from reknit_coordinator.catalog import placement, terms
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.seals import Seals
from reknit_coordinator.jobs.registry import Jobs
from reknit_coordinator.nodes.roster import Roster, Seat
from reknit_protos.coordinator_pb2 import Beat, BeatReply
from reknit_protos.node_pb2 import InventoryRequest
from reknit_protos.shares_pb2 import Cursor

log = logging.getLogger(__name__)


class Heartbeats:
    def __init__(
        self,
        database: Database,
        roster: Roster,
        jobs: Jobs,
        seals: Seals,
        runtime: Runtime,
        wake_repairs: Callable[[], None],
    ) -> None:
        self._database, self._roster, self._jobs = database, roster, jobs
        self._seals, self._runtime, self._wake_repairs = seals, runtime, wake_repairs
        self._heard: set[Seat] = set()

    async def hear(
        self, peer: Identity, beats: AsyncIterator[Beat]
    ) -> AsyncGenerator[BeatReply, None]:
        seat = self._roster.seats[peer.name]
        if seat in self._heard:
            # Two stores taking turns in one slot would each look like a wipe.
            raise Conflict(f"the coordinator still hears another process as {seat.name}")
        self._heard.add(seat)
        checking, told, sent_orders = None, dict[str, str](), set[tuple[str, str]]()
        try:
            while (beat := await _next(beats)) is not None:
                self._database.require_term()
                if beat.manifest and beat.manifest_number > self._roster.manifest.number:
                    await self._adopt(beat.manifest)
                member = self._roster.manifest.member(peer)
                if member is None:
                    raise Forbidden(f"this {peer.name} was replaced or drained: it is retired")
                if member != seat.member:
                    seat.member, seat.lies = member, 0
                revoked = self._roster.credentials.revoked
                if checking is None:
                    await self._admit(seat, beat)
                    checking = asyncio.create_task(self._call_back(seat))
                seat.clock.note(beat.now, self._runtime.now())
                await self._note(seat, beat)
                addresses = {name: other.address for name, other in self._roster.seats.items()}
                has_news, told = addresses != told, addresses
                yield BeatReply(
                    drill_succeeded={
                        d: await self._jobs.succeeded(d)
                        for d in beat.drills[:1]
                        if d not in self._jobs.running
                    },
                    newer_manifest=self._roster.credentials.manifest_after(beat.manifest_number),
                    revoked=revoked.ids if revoked.ids_digest != beat.revocations_digest else (),
                    revocation_orders=_orders_to_send(revoked, beat, sent_orders),
                    addresses=addresses if has_news else {},
                )
        finally:
            self._heard.remove(seat)
            if checking:
                checking.cancel()
            self._set_state(seat, why_down=f"{seat.name} is not reporting")

    async def _adopt(self, manifest: str) -> None:
        """With an old one, the catalog could be confirmed without a group that it lacks."""
        with suppress(Refused):  # Another node's was newer still.
            await self._runtime.offload(partial(self._roster.credentials.adopt, manifest))

    async def _call_back(self, seat: Seat) -> NoReturn:
        """Heartbeats go on when a node's address is wrong or its disk hangs. This call does not."""
        while True:
            try:
                await self._roster.link(seat).call(methods.INVENTORY, InventoryRequest())
            except ReknitError as error:
                self._set_state(seat, why_down=str(error))
            else:
                self._set_state(seat, why_down="")
            await asyncio.sleep(limits.CALL_BACK_S if seat.up else limits.HEARTBEAT_S)

    def _set_state(self, seat: Seat, why_down: str) -> None:
        if (seat.up, seat.why_down) != (not why_down, why_down):
            if seat.up == bool(why_down):
                seat.changed_at = monotonic()
                state = "down" if why_down else "up"
                self._jobs.tell_healing(state, f"{seat.name} is {state}")
            seat.up, seat.why_down = not why_down, why_down
            log.info("%s", why_down or f"{seat.name} is up at {seat.address}")
            self._roster.changed.notify()
            self._wake_repairs()

    async def _admit(self, seat: Seat, beat: Beat) -> None:
        """Record what a new store lacks before anyone can see the node as up."""
        split_address(beat.address)
        if not beat.incarnation or not beat.run:
            raise BadRequest("a beat names its store and its run")
        is_new = await self._database.write(
            partial(placement.register, node=seat.member, incarnation=beat.incarnation)
        )
        cursor = beat.cursor if self._seals.is_sealed(beat.cursor) else Cursor()
        is_covered = await self._database.read(partial(terms.covers, cursor=cursor))
        if not is_covered:
            log.warning("%s has records that this catalog lacks", seat.name)
        seat.address, seat.incarnation, seat.session = beat.address, beat.incarnation, beat.session
        seat.has_history, seat.ahead = bool(cursor.term), None if is_covered else cursor
        seat.cursor, seat.level = cursor.sequence if is_covered else 0, 0
        seat.has_foreign_seal = beat.cursor.term != cursor.term
        seat.admissions += 1
        seat.clock = ClockOffset()
        self._database.written.notify()
        if is_new:
            log.info("the store of %s is new to the catalog", seat.name)
            seat.inventory_failure = ""
        if is_new and not beat.shares:
            seat.run = beat.run  # There is nothing to take an inventory of.

    async def _note(self, seat: Seat, beat: Beat) -> None:
        if beat.run != seat.run:
            # A store that went back in time may have acknowledged a write that commits only later.
            seat.inventory_at = monotonic() + limits.RECOUNT_S
        if beat.run != seat.run and seat.run:
            seat.recount()
        elif beat.run != seat.run:  # It is the coordinator that is new.
            seat.inventories_wanted += 1
        if (seat.full or seat.short_of_bytes) and not (beat.full or beat.short_of_bytes):
            self._wake_repairs()
        seat.full, seat.short_of_bytes = beat.full, beat.short_of_bytes
        seat.awaits_revocations = beat.awaits_revocations
        seat.free_bytes, seat.disk_bytes = beat.free_bytes, beat.disk_bytes
        seat.set_aside = tuple(folder[:64] for folder in beat.set_aside[: limits.NAMED_MAX])
        seat.run, seat.shares, seat.drills = beat.run, beat.shares, tuple(beat.drills)
        seat.manifest_held = beat.manifest_number, beat.manifest_digest[:32]
        expiry = beat.certificate_expires_at  # A liar could give any number, or none.
        seat.certificate_expires_at = expiry if expiry > 0 else float("inf")
        self._roster.changed.notify()
        if beat.damaged:
            damaged = set(beat.damaged[: limits.PAGE_ROWS])
            ids = sorted(entry[:VERSION_ID_BYTES] for entry in damaged)
            member = seat.member
            shares = await self._database.read(
                partial(placement.with_version_ids, group=member.group, version_ids=ids)
            )
            labels = [share.extent.label for share in shares]
            shares = [
                s
                for s, label in zip(shares, labels, strict=True)
                if label.version_id + label.epoch_digest in damaged
            ]
            if found := await self._database.write(
                lambda db: placement.mark(db, member, beat.incarnation, shares, held=False)
            ):
                log.warning("%s reports %d damaged shares", seat.name, found)
                seat.found_damaged += found
                self._wake_repairs()


def _orders_to_send(revoked: Revocations, beat: Beat, sent: set[tuple[str, str]]) -> list[str]:
    """A node may lack them, with all its peers, after a restore. Adds them to `sent`."""
    if beat.revocation_orders_digest in ("", revoked.digest):
        return []
    orders = revoked.orders
    new = [orders[key] for key in sorted(orders.keys() - sent)]
    sent.update(orders)
    return [order.text for order in new if order.token_id not in revoked.ids]


async def _next(beats: AsyncIterator[Beat]) -> Beat | None:
    try:
        async with asyncio.timeout(limits.NODE_SILENCE_S):
            return await anext(beats, None)
    except TimeoutError:
        return None
