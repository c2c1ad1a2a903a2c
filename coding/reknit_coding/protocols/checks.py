"""The blind check and the refresh: plans in which *dealer* nodes hand out random codewords.

Check. Each node *folds* its shares: it sums them into a few stripes, with weights that come from
the coordinator's random challenge. Folding is linear, so right shares fold into a codeword. The
node adds its part of every dealer's random codeword (its *masks*), and shows the sum to the
coordinator, which sees a uniform codeword plus any errors. The masks are dealt before the challenge
is revealed, so no dealer can choose a mask that cancels an error.

Refresh. The dealers' codewords have the message zero, and each node adds them to its share. The
secret stays the same, but old shares cannot be combined with new ones.
"""

from collections.abc import Collection, Mapping
from functools import lru_cache
from itertools import combinations, islice
from typing import TypeAlias

import numpy as np
from blake3 import blake3

from reknit_coding.algebra import linear
from reknit_coding.algebra.kernel import Matrix
from reknit_coding.protocols.plan import (
    COORDINATOR,
    SCRATCH,
    Fold,
    Keys,
    Piece,
    Plan,
    Share,
    Step,
    UnsafePlan,
)
from reknit_coding.schemes.scheme import Scheme, Slots

Code: TypeAlias = Mapping[int, Matrix]
"""A linear code, as each node's rows of the generator."""
Folded: TypeAlias = tuple[tuple[Share, ...], Matrix]
"""What a node folds: some of its shares, and the matrix that combines their rows."""

FOLDS = 16  # Weighted sums in one check. An error escapes each with probability 1/256.
_FOLD_BYTES = 512  # Bytes in one sum: enough to fill SIMD loops, few enough to keep masks small.
_EXPLANATIONS_MAX = 2000  # Sets of suspects that `outvoted` tries before it gives up.


def fold_width(scheme: Scheme) -> int:
    """Return how many stripes wide each sum of a fold is."""
    return -(-_FOLD_BYTES // scheme.alpha)


def commitment_to(challenge: bytes) -> bytes:
    return blake3(b"reknit challenge\0" + challenge).digest()


@lru_cache(maxsize=32)
def check_plan(scheme: Scheme, dealers: Slots, nodes: Slots) -> Plan:
    """Plan the blind check of the shares that `nodes` hold."""
    folded = (Share(scheme.alpha),), linear.identity(scheme.alpha)
    code = _code(scheme, nodes, of_zero=False)
    return masked_folds(scheme, code, dealers, dict.fromkeys(nodes, folded), fold_width(scheme))


@lru_cache(maxsize=32)
def refresh_check_plan(scheme: Scheme, dealers: Slots, nodes: Slots) -> Plan:
    """Plan the check that a refresh added a codeword of the zero message.

    The masks have the message zero too, so they would not hide a secret. Each node therefore folds
    the difference between its old and new shares, and never a share itself.
    """
    epochs = Share(scheme.alpha), Share(scheme.alpha, next_epoch=True)
    folded, code = (epochs, _adder(scheme.alpha, 2)), _code(scheme, nodes, of_zero=True)
    return masked_folds(scheme, code, dealers, dict.fromkeys(nodes, folded), fold_width(scheme))


@lru_cache(maxsize=32)
def refresh_plan(scheme: Scheme, dealers: Slots) -> Plan:
    """Plan a refresh: every slot adds each dealer's codeword of the zero message to its share."""
    steps = _deal(scheme, _code(scheme, scheme.slots, of_zero=True), dealers)
    share, add = Share(scheme.alpha), _adder(scheme.alpha, len(dealers) + 1)
    for slot in scheme.slots:
        dealt = (Piece(1, dealer, slot, scheme.alpha) for dealer in dealers)
        steps.append(Step(slot, (*dealt, share), add, (share,)))
    return Plan("refresh", scheme, 1, tuple(steps))


def agree(scheme: Scheme, results: Mapping[int, bytes], *, of_zero: bool = False) -> bool:
    """Say whether these slots' results lie on one codeword (with `of_zero`: of message zero)."""
    rows = np.vstack(list(_code(scheme, tuple(results), of_zero).values()))
    return is_spanned(rows, b"".join(results.values()))


def is_spanned(rows: Matrix, results: bytes) -> bool:
    """Say whether `results` could be `rows` times some input."""
    seen = np.frombuffer(results, np.uint8).reshape(len(rows), -1)
    return not linear.product(linear.annihilator(rows), seen).any()


def outvoted(
    scheme: Scheme, results: Mapping[int, bytes], unverified: Collection[int], fresh: Slots = ()
) -> Slots | None:
    """Return the slots whose check results are wrong, or None if the others cannot tell which.

    `need` verified shares fix a codeword, and one more must agree for each verified share that is
    to be called wrong. `unverified` shares do not count towards this. Any `need` shares agree with
    each other, so on their own they can overrule only `fresh` shares, which were just rebuilt from
    them.
    """
    if agree(scheme, results):
        return ()
    voters = set(results) - {*unverified, *fresh}
    explanations = (
        wrong
        for size in range(1, len(results) - scheme.need + 1)
        for wrong in combinations(results, size)
    )
    for wrong in islice(explanations, _EXPLANATIONS_MAX):
        rest = {slot: result for slot, result in results.items() if slot not in wrong}
        has_votes = len(voters & set(rest)) >= scheme.need + len(voters & set(wrong))
        if (
            has_votes
            and (len(rest) > scheme.need or set(wrong) <= set(fresh))
            and agree(scheme, rest)
        ):
            return wrong
    return None


def masked_folds(
    scheme: Scheme, code: Code, dealers: Slots, folded: Mapping[int, Folded], width: int
) -> Plan:
    """Plan a check: each node shows the coordinator its fold plus random codewords of `code`."""
    steps = _deal(scheme, code, dealers)
    for node, (shares, matrix) in folded.items():
        size = len(matrix)
        masks = tuple(Piece(1, dealer, node, size) for dealer in dealers)
        sums, result = Piece(SCRATCH, node, node, size), Piece(2, node, COORDINATOR, size)
        steps.append(Fold(node, shares, matrix, (sums,), masks, FOLDS, width))
        steps.append(Step(node, (*masks, sums), _adder(size, len(masks) + 1), (result,)))
    return Plan("check", scheme, 1, tuple(steps))


def _deal(scheme: Scheme, code: Code, dealers: Slots) -> list[Step]:
    """Return the steps in which each dealer sends every node its part of a random codeword."""
    if len(set(dealers)) != len(dealers):
        raise UnsafePlan("a slot is repeated among the dealers")
    if not set(dealers) <= set(code):
        raise UnsafePlan("the dealers must be among the nodes")
    if len(dealers) <= scheme.hide:
        raise UnsafePlan(
            f"{scheme.hide + 1} dealers are needed, so that one is honest, not {len(dealers)}"
        )
    deal, sizes = np.vstack(list(code.values())), {node: len(rows) for node, rows in code.items()}
    return [
        Step(
            d,
            (Keys(f"dealer {d}", deal.shape[1]),),
            deal,
            tuple(Piece(1, d, node, size) for node, size in sizes.items()),
        )
        for d in dealers
    ]


@lru_cache(maxsize=32)
def _adder(rows: int, terms: int) -> Matrix:
    return np.hstack([linear.identity(rows)] * terms)


def _code(scheme: Scheme, nodes: Slots, of_zero: bool) -> Code:
    """Return the nodes' rows of the generator. With `of_zero`, only the columns for keys."""
    if len(set(nodes)) != len(nodes):
        raise UnsafePlan("a slot is repeated among the nodes")
    if not set(nodes) <= set(scheme.slots):
        raise UnsafePlan(f"the nodes must be from 1 to {scheme.n}")
    return {node: scheme.rows(node)[:, scheme.message * of_zero :] for node in nodes}
