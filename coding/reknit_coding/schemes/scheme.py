"""The one interface behind every code.

A scheme maps `message` secret symbols and `keys` random ones to `alpha` symbols on each of `n`
nodes. It gives only its generator and, where it has something cheaper than whole shares, what each
helper or reader sends. Every decoder and repair map is solved for from those.
"""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from inspect import signature
from typing import ClassVar, TypeAlias

import numpy as np

from reknit_coding.algebra import field, kernel, linear
from reknit_coding.algebra.kernel import Block, Matrix

Slots: TypeAlias = tuple[int, ...]
Projections: TypeAlias = Mapping[int, Matrix]
"""For each slot, the combinations of its `alpha` symbols that it sends."""
Settings: TypeAlias = Mapping[str, int | str]

# Size limits. Plans and the auditor use dense matrices, which grow with the squares of these.
ALPHA_MAX = 256
STORED_SYMBOLS_MAX = 2048
INPUT_SYMBOLS_MAX = 1024


class BadSpec(ValueError):
    """A spec that names no usable scheme. The message gives the rule that it breaks."""


class Scheme:
    """A linear code on `n` nodes: any `need` shares give the message, and any `hide` give nothing.

    Each family is a subclass, whose docstring is its summary in `reknit codes`. Get instances from
    `parse_spec`.
    """

    family: ClassVar[str]
    examples: ClassVar[tuple[str, ...]] = ()
    together = 1
    """How many lost nodes the scheme's own repair rebuilds at once."""

    spec: str
    """The canonical spec, which `parse_spec` sets. Stored shares name their scheme by it."""

    def __init__(self, *, n: int, need: int, hide: int, message: int, generator: Matrix) -> None:
        """`generator` has `alpha` rows for each node in turn, and its message columns first."""
        self.n, self.need, self.hide, self.message = n, need, hide, message
        self.keys: int = generator.shape[1] - message
        self.alpha = len(generator) // n
        self.slots: Slots = tuple(range(1, n + 1))
        self.cheap_helpers = need
        """How many helpers the scheme's own repair takes."""
        self.cheap_readers = need
        """How many nodes the scheme's cheap read takes: see `reader_projections`."""
        self.generator = np.ascontiguousarray(generator)
        self.generator.flags.writeable = False

    @classmethod
    def candidates(cls, n: int, need: int, hide: int) -> Iterator[Settings]:
        """Yield the family's settings that are worth comparing at this size, valid or not."""
        size = {"n": n, "need": need, "hide": hide}
        yield {key: size[key] for key in signature(cls).parameters if key in size}

    def __repr__(self) -> str:
        return f"<{self.spec}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scheme) and self.spec == other.spec

    def __hash__(self) -> int:
        return hash(self.spec)

    def helper_projection(self, helper: int, target: int) -> Matrix:
        """Return the matrix that a helper applies to its own share, to help rebuild the target's.

        Neither this nor `exchange` may depend on who else takes part, so that a node can see
        nothing new by being repaired again.
        """
        return linear.identity(self.alpha)

    def exchange(self, sender: int, receiver: int) -> Matrix:
        """Return what one lost node sends another in a cooperative repair, as generator rows."""
        return self.generator[:0]

    def reader_projections(self, readers: Slots) -> Projections:
        """Return what each of `cheap_readers` nodes sends to a client."""
        return self.whole_shares(readers)

    def capacities(self) -> dict[str, Fraction]:
        """Return upper bounds on `message`, by the kind of scheme for which each holds."""
        return {"any scheme": Fraction((self.need - self.hide) * self.alpha)}

    def whole_shares(self, slots: Slots) -> Projections:
        return dict.fromkeys(slots, linear.identity(self.alpha))

    def rows(self, *slots: int) -> Matrix:
        """Return the generator's rows for these slots."""
        return np.vstack([self.generator[(s - 1) * self.alpha : s * self.alpha] for s in slots])

    def projected_rows(self, projections: Projections) -> Matrix:
        """Return the symbols that these nodes send, as rows over the message and keys."""
        return np.vstack([linear.product(p, self.rows(slot)) for slot, p in projections.items()])

    def projection_onto(self, slot: int, wanted: Matrix) -> Matrix:
        """Return X with `X @ self.rows(slot) == wanted`. Raises Unsolvable if there is none."""
        return linear.solve(self.rows(slot), wanted)

    def encode(self, message: Sequence[Block], keys: Block, width: int) -> list[bytes]:
        """Return each slot's share of `width` stripes. `keys` must be uniform and used once."""
        return kernel.multiply(self.generator, [*message, keys], width, [self.alpha] * self.n)


def require(condition: bool, rule: str) -> None:
    if not condition:
        raise BadSpec(rule)


def require_threshold(n: int, need: int, hide: int) -> None:
    """Check the rules that every scheme shares."""
    require(2 <= n <= field.POINTS_MAX, f"n must be from 2 to {field.POINTS_MAX}")
    require(need >= 2, "need must be at least 2, or one node would hold the secret")
    require(need <= n, "need must be at most n")
    require(hide >= 1, "hide must be at least 1, or nothing is secret")
    require(hide < need, "hide must be less than need")


def require_usable(n: int, alpha: int, inputs: int) -> None:
    """Check a scheme's size, before anything of that size is built."""
    for what, size, limit in (
        ("alpha, the symbols on each node,", alpha, ALPHA_MAX),
        ("n times alpha", n * alpha, STORED_SYMBOLS_MAX),
        ("message plus keys", inputs, INPUT_SYMBOLS_MAX),
    ):
        shown = f"{size:,}" if size < 10**12 else "over a trillion"
        require(size <= limit, f"{what} would be {shown}, and must be at most {limit:,}")


def message_first(is_message: Sequence[bool]) -> Matrix:
    """Return the permutation matrix that maps (message, keys) to a code's inputs.

    `is_message` says which of the inputs are message symbols. The others are keys.
    """
    order = np.argsort(~np.array(is_message), kind="stable")
    return linear.identity(len(order))[:, order]
