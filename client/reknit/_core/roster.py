"""A client's copy of the coordinator's list of nodes: which are up, where, and whether full."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from functools import partial

from reknit_cluster import limits
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import DiskFull, ReknitError, Unavailable, Unreachable
from reknit_cluster.model.clocks import ClockOffset, span_text
from reknit_cluster.model.manifest import SIGNED_FORMAT, Member
from reknit_cluster.runtime import Background, Runtime, monotonic
from reknit_protos import coordinator_pb2 as wire

log = logging.getLogger(__name__)


class Roster:
    """What the coordinator last said about the nodes and itself. Only `_fetch` changes it."""

    def __init__(
        self,
        credentials: Credentials,
        runtime: Runtime,
        background: Background,
        ask: Callable[[wire.RosterRequest], Awaitable[wire.Roster]],
    ) -> None:
        self._credentials, self._runtime = credentials, runtime
        self._background, self._ask = background, ask
        self._nodes: dict[str, wire.NodeState] = {}
        self.addresses = credentials.kept_addresses()
        """Each node's last known address, by name."""
        self.problem = ""
        """Why the coordinator refuses all writes, or empty if it takes them."""
        self._manifest_failure = ""
        self._fresh_until, self._coordinator_is_full = 0.0, False
        self._coordinator_clock, self._started_at = ClockOffset(), runtime.now()
        self._refreshing: asyncio.Task[None] | None = None

    def state(self, node: Member) -> wire.NodeState:
        """Return a node's last reported state. A node with no report yet counts as up."""
        return self._nodes.get(node.name) or wire.NodeState(name=node.name, up=True)

    def last_address(self, node: Member) -> str:
        """Return a node's last known address, which may date from before this process started."""
        return self.addresses.get(node.name, "")

    def down_error(self, node: Member) -> Unreachable:
        return Unreachable(self.state(node).problem or f"{node.name} is down", peer=node.name)

    def absent_from_writes(self, nodes: Iterable[Member]) -> dict[Member, ReknitError]:
        """Return the nodes that a write would miss, and why. Raises if no write could commit."""
        if self._coordinator_is_full:
            raise DiskFull.on("the coordinator")
        absent: dict[Member, ReknitError] = {}
        if (ahead_s := self._coordinator_clock.ahead_s) > limits.CLOCK_AHEAD_MAX_S:
            raise _too_far_ahead("the coordinator", ahead_s)
        for node in nodes:
            if not (state := self.state(node)).up or state.awaits_revocations:
                absent[node] = self.down_error(node)
            elif state.full:
                absent[node] = DiskFull.on(node.name)
            elif ahead_s + state.clock_ahead_s > limits.CLOCK_AHEAD_MAX_S:
                absent[node] = _too_far_ahead(node.name, ahead_s + state.clock_ahead_s)
        if self.problem:
            raise Unavailable(self.problem, silent=sorted(node.name for node in absent))
        return absent

    async def refresh(self, *, unless_fresh: bool = False) -> None:
        """Fetch the roster and any newer manifest, or with `unless_fresh` keep a recent roster.

        A roster that shows any trouble never counts as fresh: a node that was down may be back,
        and must not miss a write.
        """
        if not (unless_fresh and monotonic() < self._fresh_until):
            await asyncio.shield(self.refresh_soon())

    def refresh_soon(self) -> "asyncio.Task[None]":
        """Start a refresh in the background, unless one is running. Returns the running one."""
        if self._refreshing is None or self._refreshing.done():
            self._refreshing = self._background.start(self._fetch())
        return self._refreshing

    async def _fetch(self) -> None:
        credentials, runtime = self._credentials, self._runtime
        request = wire.RosterRequest(
            manifest_number=credentials.manifest.number,
            payload_format=SIGNED_FORMAT,
            uptime_s=runtime.now() - self._started_at,
            node_keys_digest=credentials.node_keys.digest,
        )
        roster = await self._ask(request)
        self._coordinator_clock.note(roster.now, runtime.now())
        if roster.newer_manifest:
            try:
                await runtime.offload(partial(credentials.adopt, roster.newer_manifest))
            except ReknitError as error:  # The client carries on with the manifest that it has.
                if str(error) != self._manifest_failure:
                    log.error("%s", error)
                self._manifest_failure = str(error)
        credentials.node_keys.learn(roster.node_certificates)
        self._nodes = {node.name: node for node in roster.nodes}
        addresses = self.addresses | {n.name: n.address for n in roster.nodes if n.address}
        if addresses != self.addresses:
            self.addresses = addresses
            self._background.start(runtime.offload(partial(credentials.keep_addresses, addresses)))
        self.problem, self._coordinator_is_full = roster.problem, roster.full
        is_well = not (roster.problem or roster.full) and all(
            n.up and not (n.full or n.awaits_revocations) for n in roster.nodes
        )
        self._fresh_until = monotonic() + self._runtime.limits.roster_fresh_s if is_well else 0


def _too_far_ahead(service: str, ahead_s: float) -> Unavailable:
    """Return the error for a service whose clock is so far ahead that tokens look expired."""
    return Unavailable(f"the clock of {service} is {span_text(ahead_s)} ahead of this client's")
