"""Runs a plan on a batch of versions, and records the shares that nodes turn out to lack.

Clients go on destroying versions meanwhile, and a node refuses an order that lists a share which it
has erased. So each order lists only versions that the catalog still keeps. If a destroy makes an
attempt fail all the same, no node is blamed, and the next order is half as long. The failed order's
versions go last, or a client that destroys the oldest first would break every order.
"""

import asyncio
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from reknit_cluster.errors import ReknitError, ShareUnusable, Unavailable
from reknit_cluster.model.labels import Extent
from reknit_cluster.runtime import Runtime
from reknit_coding.protocols.checks import commitment_to
from reknit_coding.protocols.repair import Roles
from reknit_coordinator.catalog import placement
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.nodes import inventory
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.plans.attempt import Attempt, Nodes, OnProgress
from reknit_protos.node_pb2 import RepairOrder, RepairProgress


class AttemptFailed(Unavailable):
    """An attempt at a plan failed. `suspects` names the nodes that may have caused the failure."""

    def __init__(self, message: str, suspects: set[str]) -> None:
        super().__init__(message)
        self.suspects = suspects


class OrderResult(NamedTuple):
    """A finished `RepairOrder`: the secrets' versions in it, and each slot's last report."""

    shares: list[Placement]
    reports: dict[int, RepairProgress]

    @property
    def plan_digest(self) -> bytes | None:
        """The digest of the plan that ran, or None unless all nodes report the same one."""
        digest, *others = {report.plan_digest for report in self.reports.values()}
        return digest if len(digest) == 32 and not others else None

    def folds(self, sizes: Mapping[int, int]) -> dict[int, bytes]:
        """Return each slot's check result, cut or padded to `sizes`: a liar may send any length."""
        return {slot: self.reports[slot].masked_folds[:n].ljust(n) for slot, n in sizes.items()}


class PlanRunner:
    """Turns a batch and its roles into orders, and has the nodes carry the orders out."""

    def __init__(
        self, database: Database, roster: Roster, runtime: Runtime, bytes_per_s: int
    ) -> None:
        self.batch_lock = asyncio.Lock()
        """Every job holds this lock for one batch, so that only one plan runs at a time."""
        self._database, self._roster, self._runtime = database, roster, runtime
        self._bytes_per_s = bytes_per_s
        self._listed: tuple[list[Extent], RepairOrder] = [], RepairOrder()
        self._series = b""

    @contextmanager
    def series(self) -> Iterator[None]:
        """Give all orders in the `with` block one id, so nodes may cache small shares for them."""
        self._series = self._runtime.random(16)
        try:
            yield
        finally:
            self._series = b""

    async def run(
        self,
        batch: Sequence[Placement],
        roles: Roles,
        count: OnProgress = None,
        nodes: Nodes | None = None,
        **fields: Any,
    ) -> list[OrderResult]:
        """Return results that cover the batch, except for versions that were destroyed meanwhile.

        `fields` go into each RepairOrder. `nodes` is for a move, whose roles do not name every
        node. Raises ShareUnusable if a share turned out to be missing, and AttemptFailed for any
        other failure.
        """
        slots = sorted({*roles.helpers, *roles.receivers, *roles.targets})
        nodes = nodes or {slot: self._roster.node(batch[0].label.group, slot) for slot in slots}
        fields |= {"helpers": roles.helpers, "receivers": roles.receivers, "targets": roles.targets}
        parts, waiting, size = list[OrderResult](), list(batch), len(batch)
        while waiting:
            shares, waiting = await self._still_kept(waiting[:size]), waiting[size:]
            if not shares:
                continue
            if part := await self._attempt(shares, nodes, count, fields):
                parts.append(part)
                size += -(-size // 2)
            else:
                waiting, size = waiting + shares, -(-len(shares) // 2)
        return parts

    async def _attempt(
        self, batch: list[Placement], nodes: Nodes, count: OnProgress, fields: Mapping[str, Any]
    ) -> OrderResult | None:
        """Run one order. Returns None if the attempt failed because a version was destroyed."""
        challenge = self._runtime.random(32)
        order = RepairOrder(
            manifest_number=self._roster.manifest.number,
            attempt=self._runtime.random(16),
            commitment=commitment_to(challenge),
            shares=self._on_the_wire(batch),
            addresses={slot: node.liveness.address for slot, node in nodes.items()},
            bytes_per_s=self._bytes_per_s,
            series=self._series,
            **fields,
        )
        attempt = Attempt(order, challenge, nodes, self._roster, count)
        try:
            await attempt.run()
        except ReknitError as error:
            lacking = {
                slot: [batch[place] for place in report.unusable if place < len(batch)]
                for slot, report in attempt.reports.items()
            }

            news = 0
            for slot, shares in lacking.items():
                # In a move, the nodes of the destination are not expected to hold the shares.
                is_holder = nodes[slot].member.group == batch[0].label.group
                # In the check of a refresh or a move, the node may lack only the new share, so the
                # old one must not be marked as missing.
                if shares and is_holder and not order.epoch_digest:
                    store = attempt.reports[slot].incarnation
                    news += await inventory.note_missing(self._database, nodes[slot], store, shares)
            if news:
                raise ShareUnusable(str(error)) from None
            if attempt.broke_off and await self._was_overtaken(batch, lacking):
                return None
            raise AttemptFailed(str(error), attempt.suspects) from None
        return OrderResult(batch, attempt.reports)

    async def _was_overtaken(
        self, batch: Sequence[Placement], lacking: Mapping[int, list[Placement]]
    ) -> bool:
        """Say whether a destroy explains a failed attempt.

        It does if a version of the batch was destroyed, and no node named a share of any other. The
        nodes need not have named any share at all, since a peer's error can arrive before the
        report that explains it.
        """
        kept = {share.id for share in await self._still_kept(batch)}
        named = {share.id for shares in lacking.values() for share in shares}
        return len(kept) < len(batch) and not named & kept

    async def _still_kept(self, shares: Sequence[Placement]) -> list[Placement]:
        return await self._database.read(placement.still_kept, shares)

    def _on_the_wire(self, batch: Sequence[Placement]) -> Any:
        """Return the batch in wire form, cached because a repair and its two checks share it."""
        if (extents := [share.extent for share in batch]) != self._listed[0]:
            self._listed = extents, (order := RepairOrder())
            for extent in extents:
                extent.fill(order.shares.add())
        return self._listed[1].shares
