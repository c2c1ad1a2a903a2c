"""Finds wrong shares by blind checks, in a way that lets no single lying node frame another.

In a blind check, each node sends a few *folds*: random linear combinations of its shares. The folds
are masked by random values, which a few of the nodes (the *dealers*) handed out. The folds show
whether the shares agree, and nothing of the secrets.
"""

import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from reknit_cluster import limits
from reknit_cluster.errors import ReknitError
from reknit_cluster.rpc import methods
from reknit_coding.protocols import checks
from reknit_coding.protocols.repair import Roles
from reknit_coding.schemes.scheme import Scheme, Slots
from reknit_coordinator.catalog import share_health
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.plans.plan_runner import PlanRunner
from reknit_protos.node_pb2 import InventoryRequest, RepairOrder

log = logging.getLogger(__name__)


@dataclass
class Findings:
    """The outcome of checking one batch. `wrong` has, by slot, the versions with a wrong share."""

    passed: list[Placement] = field(default_factory=list)
    disputed: list[Placement] = field(default_factory=list)
    """Versions with a wrong share that the check could not single out. A client's read can."""
    wrong: dict[int, list[Placement]] = field(default_factory=dict)
    splits: int = 0

    @property
    def checked(self) -> set[int]:
        """The row ids of the versions checked. One destroyed before its check is left out."""
        lists = (self.passed, self.disputed, *self.wrong.values())
        return {share.id for shares in lists for share in shares}


class ShareChecker:
    """Checks that shares agree, without seeing them, and records which ones do not."""

    def __init__(self, database: Database, roster: Roster, runner: PlanRunner) -> None:
        self._database, self._roster, self._runner = database, roster, runner
        self._turns = itertools.count()

    async def check(self, batch: Sequence[Placement], slots: Slots, fresh: Slots = ()) -> Findings:
        """Check these slots' shares, and record the result. `fresh` slots were just rebuilt."""
        findings, group = Findings(), batch[0].label.group
        await self._judge(batch, slots, fresh, findings)
        if doubted := [share for share in findings.passed if share.unverified or share.disputed]:
            await self._database.write(share_health.passed, doubted, slots, fresh)
        if findings.disputed:
            log.warning(
                "the shares of %d versions disagree, and too few vote", len(findings.disputed)
            )
            await self._database.write(share_health.dispute, findings.disputed)
        await self.displace(group, findings.wrong, blameless=fresh, fresh=fresh)
        return findings

    async def fully_verified(self, batch: Sequence[Placement]) -> list[Placement]:
        """Check every slot, and return the versions that may go on to a new epoch.

        A version with a share set aside is held back: that share may be the right one, and a new
        epoch would erase it.
        """
        findings = await self.check(batch, batch[0].label.scheme.slots)
        return [share for share in findings.passed if not share.displaced]

    async def displace(
        self, group: str, wrong: Mapping[int, list[Placement]], blameless: Slots, fresh: Slots = ()
    ) -> None:
        """Have nodes set their wrong shares aside, and mark those shares as missing.

        All are marked in one transaction, so that no wrong share is used to rebuild another.
        """
        for slot, shares in wrong.items():
            node = self._roster.node(group, slot)
            log.warning("%s has %d wrong shares with good checksums", node.name, len(shares))
            node.reputation.gave_wrong_shares(len(shares), is_to_blame=slot not in blameless)
            # If the node keeps the share, a later check finds it again.
            with suppress(ReknitError):
                extents = [share.extent.to_wire() for share in shares]
                request = InventoryRequest(shares=extents, session=node.liveness.session)
                await self._roster.link(node).call(methods.DISPLACE, request)
        if wrong:
            await self._database.write(share_health.displace, wrong, fresh)
            self._roster.repair_wakeup.set()

    async def folds(
        self, batch: Sequence[Placement], dealers: Slots, slots: Slots, epoch_digest: bytes = b""
    ) -> list[tuple[list[Placement], dict[int, bytes]]]:
        """Run one blind check of the shares or, with `epoch_digest`, of what a refresh added.

        A batch may take several orders. Returns the versions of each, with each slot's folds.
        """
        kind = RepairOrder.CHECK_REFRESH if epoch_digest else RepairOrder.CHECK
        parts = await self._runner.run(
            batch, Roles(dealers, slots, ()), kind=kind, epoch_digest=epoch_digest
        )
        scheme = batch[0].label.scheme
        size = scheme.alpha * checks.FOLDS * checks.fold_width(scheme)
        return [(part.shares, part.folds(dict.fromkeys(slots, size))) for part in parts]

    def dealers(self, scheme: Scheme, slots: Slots) -> Iterator[Slots]:
        """Yield sets of `hide + 1` dealers, such that a lying node is absent from at least one.

        With only `hide + 1` slots, there is just one set.
        """
        start = next(self._turns) % len(slots)
        pool = (slots[start:] + slots[:start])[: scheme.hide + 2]
        return (tuple(sorted(chosen)) for chosen in itertools.combinations(pool, scheme.hide + 1))

    async def _judge(
        self, batch: Sequence[Placement], slots: Slots, fresh: Slots, findings: Findings
    ) -> None:
        """Check a batch, halving it to find the bad versions, and add the verdicts to `findings`.

        A lying dealer can make any node look wrong, but cannot make a check pass. So a share counts
        as wrong only if every set of dealers gives the same verdict.
        """
        scheme = batch[0].label.scheme
        unverified = {slot for share in batch for slot in share.unverified}
        splitting = len(batch) > 1 and findings.splits < limits.SPLITS_MAX
        verdicts = set()
        for dealers in self.dealers(scheme, slots):
            failed = []
            for shares, folds in await self.folds(batch, dealers, slots):
                if (verdict := checks.outvoted(scheme, folds, unverified, fresh)) == ():
                    findings.passed += shares
                else:
                    verdicts.add(verdict)
                    failed += shares
            if not (batch := failed):
                return
            if splitting and findings.splits:
                break
        # `batch` has shrunk to the versions that failed. Check its halves even if it has only one:
        # that one may have failed beside a bad version which a client has since destroyed.
        if splitting:
            findings.splits += 1
            for half in filter(None, (batch[: len(batch) // 2], batch[len(batch) // 2 :])):
                await self._judge(half, slots, fresh, findings)
        elif len(verdicts) == 1 and (wrong := verdicts.pop()):
            for slot in wrong:
                findings.wrong.setdefault(slot, []).extend(batch)
        else:
            findings.disputed += batch
