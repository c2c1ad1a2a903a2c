"""Lists the shares that a node holds, for clients and for metrics.

The coordinator sends the records that erase shares, and could withhold them. So only a listing that
comes straight from the nodes proves that a refresh or a destroy has erased anything.
"""

import asyncio
from collections import Counter
from collections.abc import Collection, Iterator
from functools import partial
from typing import NoReturn

from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.disk.data_file import set_aside_in
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.labels import KEY_PART_BYTES, Label, version_key
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Service
from reknit_cluster.runtime import monotonic, repeat
from reknit_cluster.signin.policies import Action
from reknit_cluster.telemetry.metrics import Metric, gauge
from reknit_node.api.drills import DrillCalls
from reknit_node.store.index import Index
from reknit_node.store.share_store import ShareStore
from reknit_protos.node_pb2 import HeldShare, ListSharesRequest, SharePage


class ListingCalls:
    """Answers ListShares, and counts surplus and unrecorded shares in the background.

    A share is surplus when the node also holds a later epoch of the same version.
    """

    def __init__(
        self,
        credentials: Credentials,
        disk: Disk,
        store: ShareStore,
        drills: DrillCalls,
        tokens: Tokens,
        own_limits: limits.Limits,
    ) -> None:
        self._me, self._disk, self._store = credentials.identity, disk, store
        self._drills, self._tokens, self._limits = drills, tokens, own_limits
        self._counts: tuple[int, int] | None = None
        """The latest counts of surplus shares and of unrecorded versions. None before the first."""

    def add_to(self, service: Service) -> None:
        service.unary(methods.LIST_SHARES, self._list)

    def metrics(self) -> Iterator[Metric]:
        if self._counts:
            surplus, unrecorded = self._counts
            meaning = "Shares that this node holds beside their version's newest epoch."
            yield gauge("node_surplus_shares", meaning, surplus)
            meaning = "Versions of which this node has a share, and no record from the catalog."
            yield gauge("node_unrecorded_versions", meaning, unrecorded)

    async def run(self) -> NoReturn:
        await repeat(self._count, limits.SURPLUS_EVERY_S, "counting surplus shares")

    async def _count(self) -> None:
        began, surplus, after = monotonic(), 0, b""
        while True:
            count = partial(_count_surplus, after, self._limits.scanned_at_once)
            found, after = await self._store.transact(count)
            surplus += found
            if not after:
                break
        self._counts = surplus, await self._store.transact(Index.count_strays)
        await asyncio.sleep(limits.INVENTORY_REST * (monotonic() - began))

    async def _list(self, _: Identity, request: ListSharesRequest) -> SharePage:
        """Return a page of the shares under a prefix. The token must allow reading that prefix.

        An admin may list anything, to verify a refresh. A writer may list one exact name, to verify
        a destroy.
        """
        caller = self._tokens.authenticate(request.token, self._me)
        actions = (Action.READ_METADATA, Action.DESTROY, Action.ERASE) if request.exact else ()
        may_verify = any(caller.can(action, request.prefix) for action in actions)
        if not (may_verify or caller.may(Operation.ADMIN)):
            caller.require(Operation.READ, request.prefix)
        page = SharePage(next=min(request.after, limits.VERSION_MAX))
        for _scan in range(self._limits.scans_in_a_page):
            room = self._limits.page_rows - len(page.shares)
            shares, page.next = await self._store.transact(
                partial(_scan_rows, request, page.next, self._limits.scanned_at_once, room)
            )
            page.shares.extend(shares)
            if not page.next or len(shares) == room:
                break
        page.set_aside.extend([*set_aside_in(self._disk), *self._drills.folders])
        return page


def _scan_rows(
    request: ListSharesRequest, after: int, scanned: int, room: int, index: Index
) -> tuple[list[HeldShare], int]:
    """Return up to `room` shares that match the request, and the row to resume after (0: done)."""
    labels, last = index.labels_with(request.prefix.encode(), after, scanned)
    shares = []
    for row, label in labels.items():
        if label.name == request.prefix if request.exact else label.name.startswith(request.prefix):
            version = version_key(label.name, label.version_id)
            share = HeldShare(label=label.to_wire())
            share.surplus = label in _surplus_among(index.labels_of(version))
            if record := index.record(version):
                share.version, share.found = record.version, record.found
            shares.append(share)
            if len(shares) == room:
                return shares, row
    return shares, last


def _count_surplus(after: bytes, scanned: int, index: Index) -> tuple[int, bytes]:
    """Count surplus shares in one batch of keys. Also returns where to resume (empty: done)."""
    keys = index.keys_after(after, scanned)
    counts = Counter(key[:KEY_PART_BYTES] for key in keys)
    last = keys[-1][:KEY_PART_BYTES] if len(keys) == scanned else b""
    several = [version for version, count in counts.items() if count > 1 or version == last]
    surplus = sum(len(_surplus_among(index.labels_of(version))) for version in several)
    return surplus, last and last + b"\xff" * KEY_PART_BYTES


def _surplus_among(labels: Collection[Label]) -> list[Label]:
    """Given the labels of one version's shares, return all but the newest epoch's."""
    return sorted(labels, key=lambda label: (label.epoch, label))[:-1]
