"""What the coordinator knows of each node right now. It is learnt again after a restart."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from math import isfinite
from typing import NoReturn

from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import DiskFull, Unavailable
from reknit_cluster.limits import HEARTBEAT_S, LIES_MAX, NODE_SILENCE_S
from reknit_cluster.model.clocks import ClockOffset
from reknit_cluster.model.manifest import Manifest, Member
from reknit_cluster.rpc.calls import Link, Network
from reknit_cluster.runtime import Background, Signal, monotonic, repeat
from reknit_coding.schemes.scheme import Slots
from reknit_protos.coordinator_pb2 import NodeState
from reknit_protos.shares_pb2 import Cursor

_MIRRORED = (
    *("up", "why_down", "address", "run", "full", "free_bytes"),
    *("lies", "has_history", "has_foreign_seal", "awaits_revocations"),
)


@dataclass(eq=False)
class Seat:
    member: Member
    up: bool = False
    """It sends heartbeats, and answers the coordinator's calls."""
    why_down: str = ""
    changed_at: float = 0.0
    """When it last came up or went down."""
    address: str = ""
    session: bytes = b""
    """Of its heartbeats. It takes orders only from the coordinator that knows this."""
    incarnation: str = ""
    run: str = ""
    shares: int = 0
    cursor: int = 0
    """It has been sent the records up to this sequence."""
    level: int = 0
    """It knows at least what the catalog knew at this sequence."""
    admissions: int = 0
    """How often it has begun to report. Each time, it says where its cursor is."""
    has_history: bool = False
    """Its store has records, so it was not just wiped."""
    has_foreign_seal: bool = False
    ahead: Cursor | None = None
    """Its cursor, if it has records that the catalog lacks."""
    awaits_revocations: bool = False
    """The node refuses clients, since too few other nodes have said which tokens are revoked."""
    full: bool = False
    free_bytes: int = 0
    disk_bytes: int = 0
    short_of_bytes: int = 0
    set_aside: tuple[str, ...] = ()
    drills: tuple[str, ...] = ()
    inventories_wanted: int = 0
    inventories_done: int = 0
    inventory_needed: int = 0
    """Until this one is done, the catalog may be wrong about what it holds."""
    inventory_at: float = float("inf")
    """When another is owed, however many come before then."""
    inventory_took_s: float = 0.0
    inventory_failure: str = ""
    lies: int = 0
    """Wrong answers that were pinned on it."""
    found_damaged: int = 0
    found_wrong: int = 0
    certificate_expires_at: float = float("inf")
    manifest_held: tuple[int, str] = (0, "")
    """Its number and digest."""
    clock: ClockOffset = field(default_factory=ClockOffset)

    @property
    def is_lying(self) -> bool:
        return self.lies >= LIES_MAX

    @property
    def inventory_due(self) -> bool:
        return self.inventories_done < self.inventories_wanted

    @property
    def name(self) -> str:
        return self.member.name

    def recount(self) -> None:
        self.inventories_wanted += 1
        self.inventory_needed = self.inventories_wanted

    def require_same_store(self, *incarnations: str) -> None:
        if set(incarnations) != {self.incarnation}:
            raise Unavailable(f"{self.name} has changed its store")

    def to_wire(self) -> NodeState:
        return NodeState(
            name=self.name,
            address=self.address,
            up=self.up,
            run=self.run,
            shares=self.shares,
            lying=self.is_lying,
            full=self.full,
            awaits_revocations=self.awaits_revocations,
            free_bytes=self.free_bytes,
            clock_ahead_s=self.clock.ahead_s if self.up else 0,
            problem=self._problem() if self.up else self.why_down,
        )

    def in_detail(self) -> NodeState:
        state, expiry = self.to_wire(), self.certificate_expires_at
        state.disk_bytes, state.certificate_expires_at = (
            self.disk_bytes,
            expiry if isfinite(expiry) else 0,
        )
        state.found_damaged, state.found_wrong = self.found_damaged, self.found_wrong
        return state

    def _problem(self) -> str:
        if self.awaits_revocations:
            return f"{self.name} has reached too few other nodes to know which tokens are revoked"
        if self.full:
            return str(DiskFull.on(self.name))
        if self.short_of_bytes:
            return f"{DiskFull.on(self.name)}: a repair needs {self.short_of_bytes:,} bytes"
        if self.ahead:
            return "it has records that the catalog has not taken in yet"
        is_uncounted = self.inventories_done < self.inventory_needed
        return self.inventory_failure or ("its shares are being counted" if is_uncounted else "")


class Roster:
    def __init__(self, credentials: Credentials, network: Network) -> None:
        self.credentials, self._network = credentials, network
        self._seats: dict[str, Seat] = {}
        self._seated_by = 0
        self.changed = Signal()
        self.is_current = False
        """Enough nodes have shown that the catalog lacks no change that was acknowledged."""
        self._heard_by = monotonic() + NODE_SILENCE_S

    @property
    def manifest(self) -> Manifest:
        """The latest: profiles and groups come and go while the coordinator runs."""
        return self.credentials.manifest

    @property
    def seats(self) -> dict[str, Seat]:
        if (manifest := self.manifest).number != self._seated_by:
            self._seats = {n: self._seats.get(n) or Seat(m) for n, m in manifest.members.items()}
            self._seated_by = manifest.number
        return self._seats

    async def for_each_seat(self, work: Callable[[Seat], Awaitable[None]], what: str) -> NoReturn:
        """Repeat some work for each node, for as long as the manifest has it."""
        background, tasks = Background(), dict[Seat, asyncio.Task[NoReturn]]()
        try:
            while True:
                seats = self.seats
                for seat in (seat for seat in seats.values() if seat not in tasks):
                    again = repeat(partial(work, seat), HEARTBEAT_S, f"{what} {seat.name}")
                    tasks[seat] = background.start(again)
                for seat in [seat for seat in tasks if seat.name not in seats]:
                    tasks.pop(seat).cancel()
                await self.changed.until(partial(self._has_other_seats_than, seats))
        finally:
            await background.close()

    def _has_other_seats_than(self, seats: dict[str, Seat]) -> bool:
        return self.seats is not seats

    def seat(self, group: str, slot: int) -> Seat:
        return self.seats[self.manifest.node(group, slot).name]

    def of_group(self, group: str) -> list[Seat]:
        return [self.seats[node.name] for node in self.manifest.groups.get(group, ())]

    def slots_up(self, group: str) -> Slots:
        return tuple(seat.member.slot for seat in self.of_group(group) if seat.up)

    def link(self, seat: Seat) -> Link:
        return self._network.link(seat.member.identity, seat.address)

    async def heard(self) -> None:
        """Just after a start, give every node the time to report before calling it down."""
        if (left_s := self._heard_by - monotonic()) > 0:
            await self.changed.until(
                lambda: all(seat.up or seat.why_down for seat in self.seats.values()), left_s
            )

    def ahead(self) -> list[Seat]:
        return [seat for seat in self.seats.values() if seat.up and seat.ahead]

    def up(self) -> list[Seat]:
        return [seat for seat in self.seats.values() if seat.up]

    def addresses(self) -> dict[Member, str]:
        """Return those of the nodes that are up."""
        return {seat.member: seat.address for seat in self.up()}

    def to_json(self, now: float) -> str:
        """Return what another coordinator needs in order to serve puts and gets."""
        seats = {n: {key: getattr(s, key) for key in _MIRRORED} for n, s in self.seats.items()}
        clocks = {name: seat.clock.ahead_s for name, seat in self.seats.items()}
        return json.dumps(
            {"is_current": self.is_current, "seats": seats, "clocks": clocks, "now": now}
        )

    def mirror(self, text: str, now: float) -> None:
        known = json.loads(text)
        self.is_current = known["is_current"]
        for name in self.seats.keys() & known["seats"]:
            vars(self.seats[name]).update(known["seats"][name])
            if "now" in known:  # A scheduler of release 0.1 gives no times.
                self.seats[name].clock.note(known["now"] + known["clocks"][name], now)
        self.changed.notify()
