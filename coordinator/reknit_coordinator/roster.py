"""What the coordinator knows of each node right now. It is learnt again after a restart."""

from dataclasses import dataclass

from reknit_cluster.credentials import Credentials
from reknit_cluster.errors import Unavailable
from reknit_cluster.limits import LIES_MAX, NODE_SILENCE_S
from reknit_cluster.manifest import DEFAULT_PROFILE, Manifest, Member
from reknit_cluster.rpc import Link, Network
from reknit_cluster.runtime import Signal, monotonic
from reknit_coding.scheme import Slots
from reknit_protos.coordinator_pb2 import NodeState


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
    """The node has every record up to this sequence."""
    drills: tuple[str, ...] = ()
    inventories_wanted: int = 0
    inventories_done: int = 0
    inventory_failure: str = ""
    lies: int = 0
    """Wrong answers that were pinned on it."""
    certificate_expires_at: float = float("inf")
    is_ahead: bool = False
    """It has records that the catalog lacks."""

    @property
    def is_lying(self) -> bool:
        return self.lies >= LIES_MAX

    @property
    def inventory_due(self) -> bool:
        return self.inventories_done < self.inventories_wanted

    @property
    def name(self) -> str:
        return self.member.name

    def to_wire(self) -> NodeState:
        return NodeState(
            name=self.name,
            address=self.address,
            up=self.up,
            run=self.run,
            shares=self.shares,
            lying=self.is_lying,
            problem=self.inventory_failure if self.up else self.why_down,
        )


class Roster:
    def __init__(self, credentials: Credentials, network: Network) -> None:
        self.credentials, self._network = credentials, network
        self.seats = {name: Seat(member) for name, member in self.manifest.members.items()}
        self.changed = Signal()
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

    def catalog_problem(self) -> str:
        """Say why the catalog cannot be trusted for order, if more than `hide` nodes show it."""
        ahead = sum(seat.is_ahead for seat in self.seats.values())
        if ahead <= self.manifest.profile(DEFAULT_PROFILE).hide:
            return ""
        return f"the catalog was lost or is an old copy: {ahead} nodes have records that it lacks"

    async def require_current_catalog(self) -> None:
        """Otherwise a stored key would read as absent, and its version numbers be used again."""
        await self.heard()
        if problem := self.catalog_problem():
            raise Unavailable(f"{problem}; no share was erased")
