"""What the coordinator knows of each node right now. It is learnt again after a restart."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from reknit_cluster.credentials import Credentials
from reknit_cluster.errors import DiskFull, ReknitError, TooFewNodes, Unavailable
from reknit_cluster.limits import LIES_MAX, NODE_SILENCE_S, REBUILD_WAIT_S
from reknit_cluster.manifest import DEFAULT_PROFILE, Manifest, Member, write_quorum
from reknit_cluster.rpc import Link, Network
from reknit_cluster.runtime import Signal, monotonic, together
from reknit_coding.scheme import Slots
from reknit_protos.coordinator_pb2 import NodeState
from reknit_protos.shares_pb2 import Cursor

T = TypeVar("T")
log = logging.getLogger(__name__)


@dataclass(eq=False)
class Seat:
    member: Member
    up: bool = False
    """It sends heartbeats, and answers the coordinator's calls."""
    why_down: str = ""
    changed_at: float = 0.0
    """When it last came up or went down."""
    address: str = ""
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
    full: bool = False
    short_of_bytes: int = 0
    set_aside: tuple[str, ...] = ()
    drills: tuple[str, ...] = ()
    inventories_wanted: int = 0
    inventories_done: int = 0
    inventory_needed: int = 0
    """Until this one is done, the catalog may be wrong about what it holds."""
    inventory_failure: str = ""
    lies: int = 0
    """Wrong answers that were pinned on it."""
    certificate_expires_at: float = float("inf")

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
            problem=self._problem() if self.up else self.why_down,
        )

    def _problem(self) -> str:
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
        self.seats = {name: Seat(member) for name, member in self.manifest.members.items()}
        self.changed = Signal()
        self.is_current = False
        """Enough nodes have shown that the catalog lacks no change that was acknowledged."""
        self._heard_by = monotonic() + NODE_SILENCE_S

    @property
    def manifest(self) -> Manifest:
        """The latest: profiles are added while the coordinator runs."""
        return self.credentials.manifest

    def seat(self, group: str, slot: int) -> Seat:
        return self.seats[self.manifest.node(group, slot).name]

    def of_group(self, group: str) -> list[Seat]:
        return [self.seats[node.name] for node in self.manifest.groups[group]]

    def slots_up(self, group: str) -> Slots:
        return tuple(seat.member.slot for seat in self.of_group(group) if seat.up)

    def link(self, seat: Seat) -> Link:
        return self._network.link(seat.member.identity, seat.address)

    async def heard(self) -> None:
        """Just after a start, give every node the time to report before calling it down."""
        if (left_s := self._heard_by - monotonic()) > 0:
            seats = self.seats.values()
            await self.changed.until(lambda: all(s.up or s.why_down for s in seats), left_s)

    def ahead(self) -> list[Seat]:
        return [seat for seat in self.seats.values() if seat.up and seat.ahead]

    def has_witnesses(self, seats: Collection[Seat]) -> bool:
        """Say whether every acknowledged change must be known to one of these nodes."""
        quorum = write_quorum(self.manifest.profile(DEFAULT_PROFILE))
        seats = [seat for seat in seats if not seat.has_foreign_seal]
        with_history = sum(seat.has_history for seat in seats)
        return with_history >= self._witnesses() or len(seats) >= max(quorum, self._witnesses())

    def require_witnesses(self, seats: Collection[Seat]) -> None:
        if not self.has_witnesses(seats):
            raise self._too_few(seats)

    async def ask_witnesses(
        self, seats: Collection[Seat], ask: Callable[[Seat], Awaitable[T]]
    ) -> dict[Seat, T]:
        """Ask nodes at once. Raises unless enough answer. The rest then get as long again."""
        answers: dict[Seat, T] = {}
        began, deadline = monotonic(), asyncio.timeout(None)

        async def one(seat: Seat) -> None:
            try:
                answers[seat] = await ask(seat)
            except ReknitError as error:
                log.warning("%s is left out of a survey of the nodes: %s", seat.name, error)
            if deadline.when() is None and self.has_witnesses(answers):
                deadline.reschedule(monotonic() + max(monotonic() - began, NODE_SILENCE_S))

        with suppress(TimeoutError):
            async with deadline:
                await together(*map(one, seats))
        self.require_witnesses(answers)
        return answers

    def catalog_problem(self) -> str:
        return "" if self.is_current else str(self._why_not_current())

    async def settled(self) -> None:
        """Just after a start, wait for the nodes, and a little for a rebuild."""
        await self.heard()
        await self.changed.until(
            lambda: self.is_current or not self.has_witnesses(self.up()), REBUILD_WAIT_S
        )

    async def require_current_catalog(self) -> None:
        """Otherwise a stored key would read as absent, and its version numbers be used again."""
        if not self.is_current:
            await self.settled()
        if not self.is_current:
            raise self._why_not_current()

    def up(self) -> list[Seat]:
        return [seat for seat in self.seats.values() if seat.up]

    def _witnesses(self) -> int:
        schemes = [self.manifest.profile(name) for name in self.manifest.profiles]
        overlap = max(scheme.n - write_quorum(scheme) + 1 for scheme in schemes)
        return max(overlap, min(scheme.need for scheme in schemes))

    def _why_not_current(self) -> Unavailable:
        if self.has_witnesses(self.up()):
            return Unavailable("the catalog is being rebuilt from the nodes")
        return self._too_few(self.up())

    def _too_few(self, seats: Collection[Seat]) -> TooFewNodes:
        silent = {
            seat.name: f"{seat.name} {_why_no_witness(seat, is_heard=seat in seats)}"
            for seat in self.seats.values()
            if seat not in seats or not seat.has_history
        }
        answered = len(self.seats) - len(silent)
        return TooFewNodes.to("confirm the catalog", self._witnesses(), answered, silent)


def _why_no_witness(seat: Seat, *, is_heard: bool) -> str:
    if not is_heard:
        return "did not answer" if seat.up else "is down"
    return "has records that our seal.key did not seal" if seat.has_foreign_seal else "is empty"
