"""What the scheduler knows about one node. None of this is stored: a restart learns it again.

`NodeState` is made of parts. Any module may read a part's fields, but only the part's own methods
write them, and each method is named for the event that causes the change.
"""

from dataclasses import dataclass
from math import inf, isfinite
from typing import Any

from reknit_cluster import limits
from reknit_cluster.errors import DiskFull, ReknitError, Unavailable
from reknit_cluster.model.clocks import ClockOffset
from reknit_cluster.model.manifest import Member
from reknit_cluster.runtime import monotonic
from reknit_protos import coordinator_pb2 as wire
from reknit_protos.shares_pb2 import Cursor

_MIRRORED = {
    "liveness": ("up", "why_down", "address", "run"),
    "capacity": ("full", "free_bytes"),
    "reputation": ("lies",),
    "cursor": ("has_history", "has_foreign_seal"),
    "report": ("awaits_revocations",),
}
"""By part, the fields that the scheduler shares with other coordinators through the lease row.

Coordinators of other releases read and write the same JSON keys, so these fields keep their names.
"""


@dataclass
class Liveness:
    """Whether the node can be used, and how to reach it. Driven by `api.heartbeats`."""

    up: bool = False
    """The node sends heartbeats, and answers the coordinator's calls."""
    why_down: str = ""
    changed_at: float = 0.0
    """Monotonic time at which the node last came up or went down."""
    address: str = ""
    session: bytes = b""
    """Id of the node's heartbeat stream. The node obeys only orders that carry this id."""
    incarnation: str = ""
    """Id of the node's store. A wipe gives the store a new id."""
    run: str = ""
    """Random id that the node changes when it restarts, or otherwise needs a new inventory."""

    def connected(self, beat: wire.Beat) -> None:
        self.address, self.incarnation, self.session = beat.address, beat.incarnation, beat.session

    def started(self, run: str) -> None:
        self.run = run

    def probed(self, why_down: str) -> bool:
        """Mark the node down for a reason, or up if there is none. Returns whether `up` changed."""
        if has_flipped := self.up == bool(why_down):
            self.changed_at = monotonic()
        self.up, self.why_down = not why_down, why_down
        return has_flipped


@dataclass
class RecordCursor:
    """How far the node has got in the catalog's sequence of records. Driven by `record_feed`."""

    sent: int = 0
    """The node has been sent the records up to this sequence number."""
    confirmed: int = 0
    """The node has every change that the catalog had at this sequence number."""
    connections: int = 0
    """How many heartbeat streams the node has opened. Each one reports the cursor afresh."""
    has_history: bool = False
    """The node's store has records, so the node was not just wiped."""
    has_foreign_seal: bool = False
    """The node's cursor was authenticated with a key other than this coordinator's."""
    ahead: Cursor | None = None
    """The cursor that the node reported, if the node has records that the catalog lacks."""

    def connected(self, cursor: Cursor, *, is_covered: bool, is_foreign: bool) -> None:
        """Resume from the cursor in a node's first heartbeat.

        `is_covered` says that the catalog has every record up to that cursor, and `is_foreign` that
        the cursor failed authentication.
        """
        self.has_history, self.ahead = bool(cursor.term), None if is_covered else cursor
        self.sent, self.confirmed = cursor.sequence if is_covered else 0, 0
        self.has_foreign_seal = is_foreign
        self.connections += 1

    def page_accepted(self, sequence: int, *, is_last: bool) -> None:
        """Note that the node has stored a page of records.

        Only the last page advances `confirmed`. A row that changed again has moved to a later page,
        so until the end the node may lack that row's earlier change too.
        """
        self.sent = sequence
        if is_last:
            self.confirmed, self.has_history, self.has_foreign_seal = sequence, True, False

    def page_refused(self) -> None:
        self.sent = 0

    def merged(self, cursor: Cursor | None) -> None:
        """Note that a rebuild took in the node's records up to `cursor`."""
        if self.ahead is cursor:  # Otherwise the node has reconnected, perhaps with more records.
            self.ahead = None


@dataclass
class InventoryState:
    """When the node's store must next be compared with the catalog. Driven by `inventory`."""

    requested: int = 0
    """How many inventories have been requested. One run answers all requests made before it."""
    answered: int = 0
    needed: int = 0
    """While `answered` is below this number, the catalog may be wrong about the node's shares."""
    recheck_at: float = inf
    """Time of the second inventory after a restart, which finds shares lost before their commit."""
    took_s: float = 0.0
    failure: str = ""

    @property
    def is_due(self) -> bool:
        return self.answered < self.requested

    def request(self) -> None:
        self.requested += 1

    def invalidate(self) -> None:
        """Request an inventory, and have the node count as degraded until that has finished."""
        self.needed = self.requested = self.requested + 1

    def node_started(self, *, is_restart: bool) -> None:
        """Note a new run id. `is_restart` is false if this scheduler had not yet seen the node."""
        self.recheck_at = monotonic() + limits.RECOUNT_S
        (self.invalidate if is_restart else self.request)()

    def timer_fired(self) -> None:
        self.request()
        if self.recheck_at <= monotonic() + limits.HEARTBEAT_S:
            self.recheck_at = inf

    def finished(self, request: int, took_s: float) -> None:
        self.answered, self.took_s, self.failure = request, took_s, ""

    def failed(self, error: ReknitError) -> None:
        self.failure = f"its shares cannot be checked: {error}"

    def store_replaced(self) -> None:
        self.failure = ""


@dataclass
class Capacity:
    """The room on the node's disk, as of the latest heartbeat."""

    full: bool = False
    free_bytes: int = 0
    disk_bytes: int = 0
    short_of_bytes: int = 0
    """The size of a repair that the node refused for lack of room, or 0."""

    def reported(self, beat: wire.Beat) -> bool:
        """Take a heartbeat's figures. Returns whether the node has just regained room."""
        lacked_room = self.full or self.short_of_bytes
        self.full, self.short_of_bytes = beat.full, beat.short_of_bytes
        self.free_bytes, self.disk_bytes = beat.free_bytes, beat.disk_bytes
        return bool(lacked_room) and not (self.full or self.short_of_bytes)


@dataclass
class Reputation:
    """The bad shares found on the node. Driven by checks, repairs and inventories."""

    found_damaged: int = 0
    """Shares that the node had lost, or that failed their checksum."""
    found_wrong: int = 0
    """Shares with good checksums that a blind check or a reader found wrong."""
    lies: int = 0
    """Wrong shares that were the node's own fault, and did not come from a faulty repair."""

    @property
    def is_lying(self) -> bool:
        return self.lies >= limits.LIES_MAX

    def lost_shares(self, count: int) -> None:
        self.found_damaged += count

    def gave_wrong_shares(self, count: int, *, is_to_blame: bool) -> None:
        self.found_wrong += count
        self.lies += count if is_to_blame else 0

    def spoiled_repairs(self) -> None:
        """Mark the node as lying: repairs came out wrong until it was left out."""
        self.lies += limits.LIES_MAX

    def node_replaced(self) -> None:
        self.lies = 0


@dataclass
class SelfReport:
    """The rest of the node's latest heartbeat, for `status` and drills. None of it is verified."""

    shares: int = 0
    awaits_revocations: bool = False
    """The node refuses clients, since too few other nodes have said which tokens are revoked."""
    set_aside: tuple[str, ...] = ()
    """Folders of shares that the node no longer serves."""
    drills: tuple[str, ...] = ()
    """Ids of the drills whose outcome the node is waiting to hear."""
    certificate_expires_at: float = inf
    manifest_held: tuple[int, str] = (0, "")
    """The number and digest of the node's manifest."""

    def reported(self, beat: wire.Beat) -> None:
        self.shares, self.awaits_revocations = beat.shares, beat.awaits_revocations
        self.set_aside = tuple(folder[:64] for folder in beat.set_aside[: limits.NAMED_MAX])
        self.drills = tuple(beat.drills)
        self.manifest_held = beat.manifest_number, beat.manifest_digest[:64]
        expiry = beat.certificate_expires_at  # A lying node could give any number, or none.
        self.certificate_expires_at = expiry if expiry > 0 else inf


class NodeState:
    """One node of the manifest, with everything that the coordinator has learnt about the node."""

    def __init__(self, member: Member) -> None:
        self.member, self.name, self.clock = member, member.name, ClockOffset()
        self.liveness, self.cursor, self.inventory = Liveness(), RecordCursor(), InventoryState()
        self.capacity, self.reputation, self.report = Capacity(), Reputation(), SelfReport()

    @property
    def slot(self) -> int:
        return self.member.slot

    @property
    def up(self) -> bool:
        return self.liveness.up

    @property
    def takes_puts(self) -> bool:
        return self.up and not (self.capacity.full or self.report.awaits_revocations)

    def connected(self, beat: wire.Beat) -> None:
        """Note a new heartbeat stream. Samples of the clock from an earlier one are dropped."""
        self.liveness.connected(beat)
        self.clock = ClockOffset()

    def replaced_by(self, member: Member) -> None:
        """Note that the manifest has given the node's name and slot to a new identity."""
        self.member = member
        self.reputation.node_replaced()

    def require_same_store(self, *incarnations: str) -> None:
        if set(incarnations) != {self.liveness.incarnation}:
            raise Unavailable(f"{self.name} has changed its store")

    def mirrored(self) -> dict[str, Any]:
        """Return the fields that other coordinators need in order to serve puts and gets."""
        return {k: getattr(getattr(self, part), k) for part, ks in _MIRRORED.items() for k in ks}

    def mirror(self, fields: dict[str, Any]) -> None:
        """Adopt the scheduler's `mirrored` fields. An older scheduler sends only some of them."""
        for part, keys in _MIRRORED.items():
            vars(getattr(self, part)).update({key: fields[key] for key in keys if key in fields})

    def to_wire(self) -> wire.NodeState:
        """Return what any client may know of the node."""
        return wire.NodeState(
            name=self.name,
            address=self.liveness.address,
            up=self.up,
            run=self.liveness.run,
            shares=self.report.shares,
            lying=self.reputation.is_lying,
            full=self.capacity.full,
            awaits_revocations=self.report.awaits_revocations,
            free_bytes=self.capacity.free_bytes,
            clock_ahead_s=self.clock.ahead_s if self.up else 0,
            problem=self._problem() if self.up else self.liveness.why_down,
        )

    def in_detail(self) -> wire.NodeState:
        """Return `to_wire` with the figures that only `status` shows."""
        state, expiry = self.to_wire(), self.report.certificate_expires_at
        state.disk_bytes = self.capacity.disk_bytes
        state.certificate_expires_at = expiry if isfinite(expiry) else 0
        state.found_damaged = self.reputation.found_damaged
        state.found_wrong = self.reputation.found_wrong
        return state

    def _problem(self) -> str:
        if self.report.awaits_revocations:
            return f"{self.name} has reached too few other nodes to know which tokens are revoked"
        if self.capacity.full:
            return str(DiskFull.on(self.name))
        if needed := self.capacity.short_of_bytes:
            return f"{DiskFull.on(self.name)}: a repair needs {needed:,} bytes"
        if self.cursor.ahead:
            return "it has records that the catalog has not taken in yet"
        is_uncounted = self.inventory.answered < self.inventory.needed
        return self.inventory.failure or ("its shares are being counted" if is_uncounted else "")
