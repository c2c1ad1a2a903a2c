"""The blind check and the refresh: two plans in which dealers hand out random codewords.

Check. Each node folds its shares into a few stripes, by coefficients that come from a challenge.
Folding is linear, so right shares fold into a codeword. The node adds its part of every dealer's
random codeword, and shows the sum to the coordinator, which sees a uniform codeword plus any
errors. The masks are dealt before the challenge is opened, so they cannot be made to cancel one.

Refresh. The dealers' codewords have the message zero, and each node adds them to its share. The
secret stays, and shares from before are of no use with shares from after.
"""

from collections.abc import Collection, Mapping
from functools import lru_cache
from itertools import combinations, islice

import numpy as np
from blake3 import blake3

from reknit_coding.algebra import kernel, linear
from reknit_coding.algebra.kernel import Matrix
from reknit_coding.protocols.plan import (
    COORDINATOR,
    Input,
    Keys,
    Output,
    Piece,
    Plan,
    Share,
    Step,
    UnsafePlan,
)
from reknit_coding.schemes.scheme import Scheme, Slots

FOLDS = 16  # An error survives each with probability 1/256.
_FOLD_BYTES = 512  # Wide enough for the vector kernels, and the masks stay small.
_EXPLANATIONS_MAX = 2000


def fold_width(scheme: Scheme) -> int:
    """Return the stripes in one fold."""
    return -(-_FOLD_BYTES // scheme.alpha)


def commitment_to(challenge: bytes) -> bytes:
    return blake3(b"reknit challenge\0" + challenge).digest()


def fold(alpha: int, challenge: bytes, chunk: int, rows: bytes, so_far: bytes) -> bytes:
    """Add a chunk of `alpha` rows, a whole number of folds wide, to the folds so far."""
    width = len(so_far) // (alpha * FOLDS)
    blocks = np.frombuffer(rows, np.uint8).reshape(alpha, -1, width).transpose(1, 0, 2)
    seed = blake3(b"reknit fold\0" + chunk.to_bytes(8) + challenge)
    weights = np.frombuffer(seed.digest(FOLDS * len(blocks)), np.uint8).reshape(FOLDS, -1)
    [sums] = kernel.multiply(weights, [np.ascontiguousarray(blocks)], alpha * width, [FOLDS])
    by_symbol = np.frombuffer(sums, np.uint8).reshape(FOLDS, alpha, width).transpose(1, 0, 2)
    return (by_symbol.ravel() ^ np.frombuffer(so_far, np.uint8)).tobytes()


@lru_cache(maxsize=32)
def check_plan(scheme: Scheme, dealers: Slots, nodes: Slots, *, of_zero: bool = False) -> Plan:
    """Here a node's Share is its folds. With `of_zero`, the masks have the message zero."""
    results = {node: Piece(2, node, COORDINATOR, scheme.alpha) for node in nodes}
    return dealing("check", scheme, _code(scheme, nodes, of_zero), dealers, results)


@lru_cache(maxsize=32)
def refresh_plan(scheme: Scheme, dealers: Slots) -> Plan:
    results = dict.fromkeys(scheme.slots, Share(scheme.alpha))
    return dealing("refresh", scheme, _code(scheme, scheme.slots, True), dealers, results)


def agree(scheme: Scheme, results: Mapping[int, bytes], *, of_zero: bool = False) -> bool:
    """Say whether these slots' rows are all part of one codeword."""
    rows = np.vstack(list(_code(scheme, tuple(results), of_zero).values()))
    return is_spanned(rows, b"".join(results.values()))


def is_spanned(rows: Matrix, results: bytes) -> bool:
    seen = np.frombuffer(results, np.uint8).reshape(len(rows), -1)
    return not linear.product(linear.annihilator(rows), seen).any()


def outvoted(
    scheme: Scheme, results: Mapping[int, bytes], unverified: Collection[int], fresh: Slots = ()
) -> Slots | None:
    """Return the slots whose results are wrong, or None if the others cannot tell which are.

    Beyond the `need` that fix a codeword, it takes one verified share to outvote each verified one.
    Any `need` shares agree, so alone they can disown only `fresh` ones, just rebuilt from them.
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


def dealing(
    protocol: str,
    scheme: Scheme,
    code: Mapping[int, Matrix],
    dealers: Slots,
    results: Mapping[int, Output],
) -> Plan:
    """Each dealer deals a random codeword, of which `code` has each node's rows."""
    if len(set(dealers)) != len(dealers):
        raise UnsafePlan("a slot is repeated among the dealers")
    if not set(dealers) <= set(code):
        raise UnsafePlan("the dealers must be among the nodes")
    if len(dealers) <= scheme.hide:
        raise UnsafePlan(
            f"{scheme.hide + 1} dealers are needed, so that one is honest, not {len(dealers)}"
        )
    deal, sizes = np.vstack(list(code.values())), {node: len(rows) for node, rows in code.items()}
    steps = [
        Step(
            d,
            (Keys(f"dealer {d}", deal.shape[1]),),
            deal,
            tuple(Piece(1, d, node, size) for node, size in sizes.items()),
        )
        for d in dealers
    ]
    adders = {n: np.hstack([linear.identity(n)] * (len(dealers) + 1)) for n in {*sizes.values()}}
    for node, size in sizes.items():
        # The share comes last: a node asks for the challenge only once it has every mask.
        inputs: tuple[Input, ...] = (*(Piece(1, d, node, size) for d in dealers), Share(size))
        steps.append(Step(node, inputs, adders[size], (results[node],)))
    return Plan(protocol, scheme, 1, tuple(steps))


def _code(scheme: Scheme, nodes: Slots, of_zero: bool) -> dict[int, Matrix]:
    if len(set(nodes)) != len(nodes):
        raise UnsafePlan("a slot is repeated among the nodes")
    if not set(nodes) <= set(scheme.slots):
        raise UnsafePlan(f"the nodes must be from 1 to {scheme.n}")
    return {node: scheme.rows(node)[:, scheme.message * of_zero :] for node in nodes}
