"""Proves by rank that a move gives the new group the same message, and that it leaks none of it."""

from functools import cached_property, lru_cache, partial
from math import comb, prod
from typing import NamedTuple

import numpy as np

from reknit_coding.algebra import linear
from reknit_coding.protocols.audit import Transcript
from reknit_coding.protocols.moves import Move, move_check_plan, move_plan
from reknit_coding.protocols.plan import Plan
from reknit_coding.schemes.scheme import Slots


class MoveAudit:
    """A move and then its check, run on matrices in place of bytes to show what each node sees."""

    def __init__(self, move: Move, moving: Plan, checking: Plan) -> None:
        self._move, self._moving = move, Transcript(moving)
        self._checking = Transcript(checking, self._moving)

    @classmethod
    def of(cls, move: Move, helpers: Slots, dealers: Slots) -> "MoveAudit":
        return cls(move, move_plan(move, helpers), move_check_plan(move, dealers))

    @cached_property
    def keeps_the_message(self) -> bool:
        """Whether the new shares encode the same message in the new scheme, under uniform keys."""
        new = self._move.destination
        rebuilt = np.vstack([self._moving.rebuilt[place] for place in self._move.arrivals])
        try:
            inputs = linear.solve(new.generator.T, rebuilt.T).T
        except linear.Unsolvable:
            return False
        message = linear.identity(inputs.shape[1])[self._moving.key_columns :][: new.message]
        is_same = np.array_equal(inputs[: new.message], message)
        return is_same and linear.rank(inputs) == len(inputs)

    def leak(self, coalition: Slots) -> int:
        """Return how many message symbols these nodes and the coordinator learn together."""
        return self._checking.leak(coalition)


class Survey(NamedTuple):
    """The worst result over `tried` of the `cases` choices of helpers, dealers and coalition."""

    keeps_the_message: bool
    leak: int
    tried: int
    cases: int


def survey(move: Move, cases_max: int = 2000) -> Survey:
    """Audit a move for each choice of helpers, dealers and colluding nodes (`hide` per side).

    If there are more than `cases_max` such choices, an evenly spaced sample is tried.
    """
    old, new = move.source, move.destination
    choices = [(old.slots, old.need), (old.slots, old.hide + 1)]
    if move.within_group:
        choices.append((old.slots, min(old.hide, new.hide)))
    else:
        choices += [(old.slots, old.hide), (tuple(move.arrivals), new.hide)]
    counts = [comb(len(among), size) for among, size in choices]
    cases = prod(counts)
    audit_of = lru_cache(maxsize=1)(partial(MoveAudit.of, move))
    keeps, leak, tried = True, 0, min(cases, cases_max)
    for turn in range(tried):
        number, chosen = turn * cases // tried, list[Slots]()
        for (among, size), count in zip(choices[::-1], counts[::-1], strict=True):
            number, rank = divmod(number, count)
            chosen.insert(0, _subset(among, size, rank))
        audit = audit_of(*chosen[:2])
        keeps, leak = keeps and audit.keeps_the_message, max(leak, audit.leak(sum(chosen[2:], ())))
    return Survey(keeps, leak, tried, cases)


def _subset(among: Slots, size: int, rank: int) -> Slots:
    """Return the subset that comes at this rank in lexicographic order."""
    chosen: list[int] = []
    for place, member in enumerate(among, 1):
        with_it = comb(len(among) - place, size - len(chosen) - 1) if len(chosen) < size else 0
        if rank < with_it:
            chosen.append(member)
        else:
            rank -= with_it
    return tuple(chosen)
