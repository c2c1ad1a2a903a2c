"""Fetches newer manifests from the nodes of a governed cluster.

The coordinator hands out manifests too. But it may withhold the one that retires a key, and it
cannot deliver the one that replaces it.
"""

import asyncio
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NoReturn

from reknit_cluster import limits
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import ReknitError
from reknit_cluster.model.manifest import Member
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Network
from reknit_cluster.runtime import Runtime, together
from reknit_protos.transport_pb2 import ManifestRequest

log = logging.getLogger(__name__)


class ManifestSync:
    """Asks the nodes for a manifest that extends this process's own, and adopts it."""

    def __init__(
        self,
        credentials: Credentials,
        network: Network,
        runtime: Runtime,
        addresses: Callable[[], Mapping[str, str]] = dict,
    ) -> None:
        """`addresses` returns the nodes' last known addresses, by name."""
        self._credentials, self._network, self._runtime = credentials, network, runtime
        self._addresses = addresses
        self._refusals: dict[str, str] = {}
        """For each node, why its manifest was last refused, so that the log says it once."""

    async def follow(self) -> NoReturn:
        """Ask one node after another, for as long as the process runs."""
        turn = 0
        while True:
            await asyncio.sleep(limits.MANIFEST_POLL_S)
            if nodes := self._nodes():
                await self._ask(nodes[(turn := turn + 1) % len(nodes)])

    async def pull(self) -> None:
        """Ask every node at once."""
        await together(*map(self._ask, self._nodes()))

    def _nodes(self) -> list[Member]:
        manifest, addresses = self._credentials.manifest, self._addresses()
        members = manifest.members.values() if manifest.governance else ()
        me = self._credentials.identity
        return [node for node in members if addresses.get(node.name) and node.identity != me]

    async def _ask(self, node: Member) -> None:
        with suppress(ReknitError):
            await self.fetch(node, self._addresses().get(node.name, ""))

    async def fetch(self, node: Member, address: str) -> None:
        """Adopt a node's manifest if it extends this one. Raises if the node does not answer."""
        manifest = self._credentials.manifest
        # The new keys are used even early in a conversion, which operators may have cut short.
        pin = manifest.governance.nodes.get(node.name, "") if manifest.governance else ""
        link = self._network.link(replace(node.identity, anchor=pin), address)
        request = ManifestRequest(after=manifest.number)
        answer = await link.call(methods.GET_MANIFEST, request, timeout_s=limits.NODE_SILENCE_S)
        try:
            if answer.json:
                await self._runtime.offload(partial(self._credentials.adopt, answer.json))
        except ReknitError as error:
            if self._refusals.get(node.name) != str(error):
                log.warning("the manifest of %s is not taken: %s", node.name, error)
            self._refusals[node.name] = str(error)
