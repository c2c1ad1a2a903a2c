"""One node's part in a blind check: its shares go in folded, and the result is reported."""

from functools import partial

import numpy as np

from reknit_cluster.errors import Refused
from reknit_coding import checks
from reknit_coding.plan import COORDINATOR, Piece
from reknit_node.attempt import Attempt
from reknit_node.chunks import Chunk, chunks_of


class Check(Attempt):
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
        scheme, order = self._order.plan.scheme, self._order
        refreshed = [
            share.refreshed(order.refresh_digest) for share in order.shares if order.refresh_digest
        ]
        folds = bytes(scheme.alpha * checks.FOLDS * checks.fold_width(scheme))
        for number in range(len(self._chunks)):
            rows = await self._packed(number, order.shares)
            if refreshed:
                # What was dealt, and never a share: these masks would not hide a message.
                new = np.frombuffer(await self._packed(number, refreshed), np.uint8)
                rows = (new ^ np.frombuffer(rows, np.uint8)).tobytes()
            fold = partial(checks.fold, scheme, self._challenge or b"", number, rows, folds)
            folds = await self._runtime.compute(len(rows), fold)
            self.progress.folded_bytes += len(rows)
        return folds

    async def send(self, piece: Piece, chunk: int, data: bytes) -> None:
        if piece.receiver == COORDINATOR:
            self.progress.masked_folds = data
        else:
            await super().send(piece, chunk, data)

    def _layout(self) -> tuple[list[Chunk], list[int]]:
        width = checks.fold_width(self._order.plan.scheme)
        return list(chunks_of(self._order.shares, width)), [checks.FOLDS * width]
