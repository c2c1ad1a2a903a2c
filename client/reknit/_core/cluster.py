"""A client's view of the cluster: the coordinator, and which nodes are up and where."""

import asyncio
import logging
from collections.abc import Iterable
from functools import partial

from reknit._core.read.hints import Hints
from reknit._core.read.reader_rotation import Turns
from reknit_cluster import limits
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.tokens import Operation, Tokens
from reknit_cluster.errors import DiskFull, ReknitError, Unavailable, Unreachable
from reknit_cluster.model.clocks import ClockOffset, span_text
from reknit_cluster.model.manifest import SIGNED_FORMAT, Manifest, Member
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Answer, Ask, Link, Network, Unary
from reknit_cluster.rpc.coordinators import Coordinators
from reknit_cluster.runtime import Background, Runtime, monotonic
from reknit_protos.coordinator_pb2 import NodeState, RosterRequest

log = logging.getLogger(__name__)


class Cluster:
    def __init__(
        self, credentials: Credentials, coordinators: str, network: Network, runtime: Runtime
    ) -> None:
        self.credentials = credentials
        self.runtime = runtime
        self.background, self.aborts = Background(), Background()
        # Apart, so that writes which wait for a slow node hold up no read.
        self.segments_written = asyncio.Semaphore(limits.SEGMENTS_AT_ONCE)
        self.segments_read = asyncio.Semaphore(limits.SEGMENTS_AT_ONCE)
        self.readers: set[Background] = set()  # One for each read that is going on.
        self.verifying: set[bytes] = set()  # Version ids.
        self.hints, self.turns = Hints(), Turns()
        self.tokens = Tokens(self.manifest.token_key, runtime.now)
        self._me, self._network = credentials.identity, network
        self._coordinators = Coordinators(self.manifest.coordinator, coordinators, network)
        self._nodes: dict[str, NodeState] = {}
        self._addresses = credentials.kept_addresses()
        self.problem = self._manifest_failure = ""
        self._fresh_until, self._coordinator_is_full = 0.0, False
        self._coordinator_clock, self._started_at = ClockOffset(), runtime.now()
        self._refreshing: asyncio.Task[None] | None = None

    @property
    def manifest(self) -> Manifest:
        """The latest that was seen. `refresh` brings a newer one."""
        return self.credentials.manifest

    def authorize(self, token: str, operation: Operation, name: str = "") -> None:
        """Fail early and clearly. It grants nothing: every service checks the token for itself."""
        self.tokens.authorize(token, self._me, operation, name)

    def may(self, token: str, operation: Operation, name: str = "") -> bool:
        return self.tokens.may(token, self._me, operation, name)

    def for_coordinator(self, token: str) -> str:
        return self.tokens.narrow(token, self.manifest.coordinator)

    async def ask(
        self, method: Unary[Ask, Answer], request: Ask, retry_s: float = limits.COORDINATOR_RETRY_S
    ) -> Answer:
        """Make a call that is safe to repeat."""
        return await self._coordinators.ask(method, request, retry_s)

    async def ask_once(self, method: Unary[Ask, Answer], request: Ask) -> Answer:
        """For a call whose second try could undo another's work: wait first, and send it once."""
        await self.refresh(unless_fresh=True)
        return await self._coordinators.ask_once(method, request)

    def link(self, node: Member, address: str) -> Link:
        if not address:
            raise self._down(node)
        return self._network.link(node.identity, address)

    def last_address(self, node: Member) -> str:
        """Return where a node was last known to be, even before this process started."""
        return self._addresses.get(node.name, "")

    def coordinator_links(self) -> dict[str, Link]:
        """Return a link to each coordinator, by its address."""
        way = self._coordinators
        return {address: way.link(turn) for turn, address in enumerate(way.addresses)}

    def state(self, node: Member) -> NodeState:
        """Return the last that was heard of a node."""
        return self._nodes.get(node.name) or NodeState(name=node.name, up=True)

    async def refresh(self, *, unless_fresh: bool = False) -> None:
        """A node that was down may be back, and must not miss a write, so that is never fresh."""
        if not (unless_fresh and monotonic() < self._fresh_until):
            await asyncio.shield(self.refresh_soon())

    def absent_from_writes(self, nodes: Iterable[Member]) -> dict[Member, ReknitError]:
        """Return the nodes that a write would miss, and why. Raises if none could commit."""
        if self._coordinator_is_full:
            raise DiskFull.on("the coordinator")
        absent: dict[Member, ReknitError] = {}
        if (ahead_s := self._coordinator_clock.ahead_s) > limits.CLOCK_AHEAD_MAX_S:
            raise _too_far_ahead("the coordinator", ahead_s)
        for node in nodes:
            if not (state := self.state(node)).up or state.awaits_revocations:
                absent[node] = self._down(node)
            elif state.full:
                absent[node] = DiskFull.on(node.name)
            elif ahead_s + state.clock_ahead_s > limits.CLOCK_AHEAD_MAX_S:
                absent[node] = _too_far_ahead(node.name, ahead_s + state.clock_ahead_s)
        if self.problem:
            raise Unavailable(self.problem, silent=sorted(node.name for node in absent))
        return absent

    def _down(self, node: Member) -> Unreachable:
        return Unreachable(self.state(node).problem or f"{node.name} is down", peer=node.name)

    def refresh_soon(self) -> "asyncio.Task[None]":
        if self._refreshing is None or self._refreshing.done():
            self._refreshing = self.background.start(self._fetch_roster())
        return self._refreshing

    async def _fetch_roster(self) -> None:
        request = RosterRequest(
            manifest_number=self.manifest.number,
            payload_format=SIGNED_FORMAT,
            uptime_s=self.runtime.now() - self._started_at,
        )
        roster = await self.ask(methods.GET_ROSTER, request)
        self._coordinator_clock.note(roster.now, self.runtime.now())
        if roster.newer_manifest:
            try:
                await self.runtime.offload(partial(self.credentials.adopt, roster.newer_manifest))
            except ReknitError as error:  # The profiles that it has go on working.
                if str(error) != self._manifest_failure:
                    log.error("%s", error)
                self._manifest_failure = str(error)
        self._nodes = {node.name: node for node in roster.nodes}
        if (
            moved := {n.name: n.address for n in roster.nodes if n.address}.items()
            - self._addresses.items()
        ):
            self._addresses |= dict(moved)
            self.background.start(
                self.runtime.offload(
                    partial(self.credentials.keep_addresses, dict(self._addresses))
                )
            )
        self.problem, self._coordinator_is_full = roster.problem, roster.full
        is_well = not (roster.problem or roster.full) and all(
            n.up and not (n.full or n.awaits_revocations) for n in roster.nodes
        )
        self._fresh_until = monotonic() + limits.ROSTER_FRESH_S if is_well else 0


def _too_far_ahead(service: str, ahead_s: float) -> Unavailable:
    """Such a service takes a token that was just narrowed for one that has expired."""
    return Unavailable(f"the clock of {service} is {span_text(ahead_s)} ahead of this client's")
