"""One node's part in a blind check: its shares go in folded, and the result is reported."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from reknit_cluster import limits
from reknit_cluster.errors import Refused
from reknit_cluster.model.labels import Extent
from reknit_coding.protocols import checks
from reknit_coding.protocols.plan import COORDINATOR, Piece
from reknit_node.plans.attempt import Attempt
from reknit_protos.node_pb2 import RepairOrder


class Check(Attempt):
    _BUSY_SLOWDOWN = limits.BUSY_SLOWDOWN_OF_CHECKS
    _challenge: bytes | None = None

    def open(self, challenge: bytes) -> None:
        """Nodes that folded by different challenges would show parts of their true shares."""
        if checks.commitment_to(challenge) != self._order.commitment:
            raise Refused(f"{self._me.name} was given a challenge that the order did not commit to")
        self._challenge, self.progress.wants_challenge = challenge, False
        self.changed.notify()

    async def read_share(self, chunk: int) -> bytes:
        self.progress.wants_challenge = True
        self.changed.notify()
        await self.changed.until(lambda: self._challenge is not None)
        order = self._order
        sides = (order.shares, order.results) if order.move else (order.shares,)
        return b"".join([await self._folds(side) for side in sides if self._is_mine(side)])

    async def _folds(self, shares: Sequence[Extent]) -> bytes:
        alpha = shares[0].label.scheme.alpha
        folds = bytes(alpha * checks.FOLDS * self._lanes())
        for number in range(len(self._chunks)):
            rows = await self._packed(number, shares)
            if self._order.kind == RepairOrder.CHECK_REFRESH:
                # What was dealt, and never a share: these masks would not hide a message.
                new = np.frombuffer(await self._packed(number, self._order.results), np.uint8)
                rows = (new ^ np.frombuffer(rows, np.uint8)).tobytes()
            fold = partial(checks.fold, alpha, self._challenge or b"", number, rows, folds)
            folds = await self._runtime.compute(len(rows), fold)
            self.progress.folded_bytes += len(rows)
        return folds

    async def send(self, piece: Piece, chunk: int, data: bytes) -> None:
        if piece.receiver == COORDINATOR:
            self.progress.masked_folds = data
        else:
            await super().send(piece, chunk, data)

    def _lanes(self) -> int:
        move = self._order.move
        return move.fold_width if move else checks.fold_width(self._order.plan.scheme)

    def _widths(self) -> list[int]:
        return [checks.FOLDS * self._lanes()]
