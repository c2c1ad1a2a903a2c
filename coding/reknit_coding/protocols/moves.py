"""Moves a secret to another scheme or group of nodes, without putting the secret together.

Move. The message is a sum of `need` parts, one from each helper's share. Each helper shares its
part under the new scheme, and each new node adds up what it gets.

Check. A helper could add anything to its part. So each dealer (see `checks`) shares one random
message under both schemes, with independent keys, and the nodes of both sides add that to their
folds. The coordinator sees two codewords whose messages are uniform, and equal only if the move
changed nothing.

A plan's nodes are *places*: the source's slots, and then the destination's. Within one group, a
slot is one place on both sides.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from reknit_coding.algebra import linear
from reknit_coding.algebra.kernel import Matrix
from reknit_coding.protocols import checks
from reknit_coding.protocols.plan import Keys, Piece, Plan, Share, Step, UnsafePlan
from reknit_coding.protocols.read import read_plan
from reknit_coding.schemes.scheme import Scheme, Slots


@dataclass(frozen=True)
class Move:
    """The two schemes of a move, and whether the same group of nodes holds both."""

    source: Scheme
    destination: Scheme
    within_group: bool = False

    def __post_init__(self) -> None:
        if self.source.message != self.destination.message:
            raise UnsafePlan("the two schemes must have the same message size")
        if self.within_group and self.source.n != self.destination.n:
            raise UnsafePlan("within a group, the two schemes must have the same n")

    @property
    def arrivals(self) -> dict[int, int]:
        """By place (a node's number in the plan), the slot of each node of the destination."""
        offset = 0 if self.within_group else self.source.n
        return {offset + slot: slot for slot in self.destination.slots}

    @property
    def places(self) -> Slots:
        return tuple(sorted({*self.source.slots, *self.arrivals}))

    @property
    def fold_width(self) -> int:
        return min(map(checks.fold_width, (self.source, self.destination)))

    def rows(self, place: int) -> Matrix:
        """Return the generator rows of a node's old share, and then of its new share.

        The columns are the message, the old keys and the new keys.
        """
        old, new = self.source, self.destination
        parts = []
        if place in old.slots:
            parts.append(np.hstack([old.rows(place), linear.zeros(old.alpha, new.keys)]))
        if place in self.arrivals:
            message, keys = np.hsplit(new.rows(self.arrivals[place]), [new.message])
            parts.append(np.hstack([message, linear.zeros(new.alpha, old.keys), keys]))
        return np.vstack(parts)


@lru_cache(maxsize=32)
def move_plan(move: Move, helpers: Slots) -> Plan:
    old, new = move.source, move.destination
    if len(helpers) != old.need or len(set(helpers) & set(old.slots)) != old.need:
        raise UnsafePlan(f"a move has {old.need} different helpers, from 1 to {old.n}")
    parts = np.hsplit(read_plan(old, helpers).decoder, old.need)
    of_message, of_keys = np.hsplit(new.generator, [new.message])
    steps = [
        Step(
            helper,
            (Share(old.alpha), Keys(f"helper {helper}", new.keys)),
            np.hstack([linear.product(of_message, part), of_keys]),
            tuple(Piece(1, helper, place, new.alpha) for place in move.arrivals),
        )
        for helper, part in zip(helpers, parts, strict=True)
    ]
    add = np.hstack([linear.identity(new.alpha)] * old.need)
    for place in move.arrivals:
        pieces = tuple(Piece(1, helper, place, new.alpha) for helper in helpers)
        steps.append(Step(place, pieces, add, (Share(new.alpha),)))
    return Plan("move", old, 1, tuple(steps))


@lru_cache(maxsize=32)
def move_check_plan(move: Move, dealers: Slots) -> Plan:
    """Plan the check of a move. A place folds its old shares and its new ones, if it has both."""
    if not set(dealers) <= set(move.source.slots):
        raise UnsafePlan("the dealers must be of the source")
    rows = {place: move.rows(place) for place in move.places}
    old, new = Share(move.source.alpha), Share(move.destination.alpha, next_epoch=True)
    folded = {}
    for place in move.places:
        shares = (old,) * (place in move.source.slots) + (new,) * (place in move.arrivals)
        folded[place] = shares, linear.identity(len(rows[place]))
    return checks.masked_folds(move.source, rows, dealers, folded, move.fold_width)


def is_faithful(move: Move, results: Mapping[int, bytes]) -> bool:
    """Say whether a move's check passed: both sides' results encode the same message."""
    rows = np.vstack([move.rows(place) for place in move.places])
    return checks.is_spanned(rows, b"".join(results[place] for place in move.places))
