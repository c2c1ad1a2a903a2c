"""The coordinator's view of all the nodes. It is learnt afresh after a restart."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NoReturn

from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import TooFewNodes
from reknit_cluster.limits import HEARTBEAT_S, NODE_SILENCE_S
from reknit_cluster.model.manifest import Manifest, Member
from reknit_cluster.rpc.calls import Link, Network
from reknit_cluster.runtime import Background, Signal, monotonic, repeat
from reknit_coding.schemes.scheme import Slots
from reknit_coordinator.nodes.state import NodeState


class Roster:
    """Holds a `NodeState` for each node of the manifest, and the signals that report changes."""

    def __init__(self, credentials: Credentials, network: Network) -> None:
        self.credentials, self._network = credentials, network
        self._nodes: dict[str, NodeState] = {}
        self._manifest_number = 0
        self.changed = Signal()
        """Notified whenever a node's state or `is_current` changes."""
        self.repair_wakeup = asyncio.Event()
        """Wakes the repair job. Set when a share goes missing, or a node becomes able to help."""
        self.is_current = False
        """Whether enough nodes have confirmed that the catalog lacks no acknowledged change."""
        self._heard_by = monotonic() + NODE_SILENCE_S

    @property
    def manifest(self) -> Manifest:
        """The latest manifest. Profiles and groups come and go while the coordinator runs."""
        return self.credentials.manifest

    @property
    def nodes(self) -> dict[str, NodeState]:
        if (manifest := self.manifest).number != self._manifest_number:
            self._nodes = {
                n: self._nodes.get(n) or NodeState(m) for n, m in manifest.members.items()
            }
            self._manifest_number = manifest.number
        return self._nodes

    async def for_each_node(
        self, work: Callable[[NodeState], Awaitable[None]], what: str
    ) -> NoReturn:
        """Repeat `work` for each node, for as long as the manifest lists that node."""
        background, tasks = Background(), dict[NodeState, asyncio.Task[NoReturn]]()
        try:
            while True:
                nodes = self.nodes
                for node in (node for node in nodes.values() if node not in tasks):
                    again = repeat(partial(work, node), HEARTBEAT_S, f"{what} {node.name}")
                    tasks[node] = background.start(again)
                for node in [node for node in tasks if node.name not in nodes]:
                    tasks.pop(node).cancel()
                await self.changed.until(partial(self._has_other_nodes_than, nodes))
        finally:
            await background.close()

    def _has_other_nodes_than(self, nodes: dict[str, NodeState]) -> bool:
        return self.nodes is not nodes

    def node(self, group: str, slot: int) -> NodeState:
        return self.nodes[self.manifest.node(group, slot).name]

    def of_group(self, group: str) -> list[NodeState]:
        return [self.nodes[node.name] for node in self.manifest.groups.get(group, ())]

    def slots_up(self, group: str) -> Slots:
        return tuple(node.slot for node in self.of_group(group) if node.up)

    def link(self, node: NodeState) -> Link:
        return self._network.link(node.member.identity, node.liveness.address)

    async def heard(self) -> None:
        """Just after a start, give every node time to report before it is treated as down."""
        if (left_s := self._heard_by - monotonic()) > 0:
            await self.changed.until(
                lambda: all(node.up or node.liveness.why_down for node in self.nodes.values()),
                left_s,
            )

    def confirm_catalog(self) -> None:
        self.is_current = True
        self.changed.notify()

    def ahead(self) -> list[NodeState]:
        """Return the live nodes that have records which the catalog lacks."""
        return [node for node in self.nodes.values() if node.up and node.cursor.ahead]

    def up(self) -> list[NodeState]:
        return [node for node in self.nodes.values() if node.up]

    def addresses(self) -> dict[Member, str]:
        """Return the addresses of the nodes that are up."""
        return {node.member: node.liveness.address for node in self.up()}

    def require_quorum(
        self, group: str, quorum: int, action: str, failed: list[NodeState], problem: str
    ) -> None:
        """Raise TooFewNodes, naming the `failed` nodes, unless the group has `quorum` others."""
        if (others := len(self.of_group(group)) - len(failed)) < quorum:
            problems = {node.name: f"{node.name} {problem}" for node in failed}
            raise TooFewNodes.to(action, quorum, others, problems)

    def to_json(self, now: float) -> str:
        """Return the nodes' state, for the scheduler to share with the other coordinators.

        Coordinators of older releases read this JSON too, so its keys cannot change.
        """
        nodes = {name: node.mirrored() for name, node in self.nodes.items()}
        clocks = {name: node.clock.ahead_s for name, node in self.nodes.items()}
        return json.dumps(
            {"is_current": self.is_current, "seats": nodes, "clocks": clocks, "now": now}
        )

    def mirror(self, text: str, now: float) -> None:
        """In a coordinator that is not the scheduler, adopt what the scheduler's `to_json` gave."""
        known = json.loads(text)
        self.is_current = known["is_current"]
        for name in self.nodes.keys() & known["seats"]:
            self.nodes[name].mirror(known["seats"][name])
            if "now" in known:  # A scheduler of release 0.1 sends no clock readings.
                self.nodes[name].clock.note(known["now"] + known["clocks"][name], now)
        self.changed.notify()
